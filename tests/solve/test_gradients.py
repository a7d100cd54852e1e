"""Derivatives through the one simulation path."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from plants import Internal, chain

import mfcjax
from mfcjax import cruise
from mfcjax.batch.batch import Batch
from mfcjax.batch.kernel import Request

REFERENCE = {  # ∂/∂k1, ∂/∂k2 and ∂/∂ε, by central differences on an independent implementation
    "mfc": {"peak_torque": [176.163, -78.271, -153.658], "precision": [-1.3586, -0.0012, 18.128]},
    "single_loop": {"peak_torque": [177.825, -71.594, -1416.42], "precision": [-1.3574, -0.0022, 18.128]},
}


def car_gradients(controller, **values):
    request = Request(("peak_torque", "precision"), ("k1", "k2", "epsilon"))
    return Batch.of(cruise.acceleration(), [controller], (), request, mfcjax.Options())(values).gradients


@pytest.mark.parametrize("tolerance", [1e-3, 1e-5])
@pytest.mark.parametrize("controller", REFERENCE)
def test_the_reference_gradients_hold_at_a_tighter_tolerance_too(controller, tolerance):
    found = car_gradients(controller, tolerance=tolerance)
    for metric, expected in REFERENCE[controller].items():
        np.testing.assert_allclose(found[metric][:, 0], expected, rtol=5e-3, atol=1e-3)


def test_a_lopsided_smooth_peak_is_not_taken_for_a_corner():
    """Each tolerance puts the steps elsewhere. As a corner, the torque peak would have gradients that are 1 % off."""
    found = car_gradients("mfc", tolerance=np.linspace(8e-4, 1.2e-3, 64))["peak_torque"]
    np.testing.assert_allclose(found.T, np.broadcast_to(REFERENCE["mfc"]["peak_torque"], found.T.shape), rtol=5e-3)


def test_gradients_are_finite_at_zero_slip_speed_and_inconsistency():
    """Every run starts at zero slip. An inconsistency of 90 km/h starts it at a standstill."""
    found = car_gradients("mfc", inconsistency_kmh=np.array([0.0, 90.0]), epsilon=0.02)
    assert all(np.isfinite(slopes).all() and slopes.all() for slopes in found.values())


NAMES = [
    "epsilon",
    "k1",
    "plant.push",
    "plant.pulse.times1",
    "plant.pulse.values2",
    "t_end",
    "settle_time",
    "plant.square",
]


def precision(values, **options):
    values = dict(zip(NAMES, values, strict=True)) | {"controller": "single_loop", "plant.y0": 1.0}
    return mfcjax.simulate(chain(1), values, metrics=["precision"], options=mfcjax.Options(**options)).metrics[
        "precision"
    ]


def rising(values):
    """The error of ė = −(k/ε) e + Δ at t_end, when Δ steps from `push` up by `size` at `switch`."""
    epsilon, k, push, switch, size, t_end, _, _ = values
    return (
        epsilon
        / k
        * (push * (1 - jnp.exp(-k / epsilon * t_end)) + size * (1 - jnp.exp(-k / epsilon * (t_end - switch))))
    )


POINT = jnp.array([0.8, 2.0, 1.0, 1.5, 3.0, 2.0, 1.0, 0.0])
slopes, exact_slopes = jax.jit(jax.vmap(jax.value_and_grad(precision))), jax.jit(jax.grad(rising))


def test_forward_and_reverse_mode_agree_with_the_closed_form():
    """The second run takes more steps, and the third has a segment fewer. So each waits for another."""
    points = jnp.array([POINT, POINT.at[0].set(0.2), POINT.at[3].set(2.5)])
    forwards = slopes(points)[1]
    reverse = jax.jit(jax.vmap(jax.grad(lambda p: precision(p, reverse_mode=True))))(points)
    forward = forwards[0]
    np.testing.assert_allclose(forward[:-1], exact_slopes(POINT)[:-1], rtol=1e-3, atol=1e-4)
    np.testing.assert_allclose(reverse, forwards, rtol=1e-8, atol=1e-12)
    np.testing.assert_allclose(jax.jacfwd(precision)(POINT), forward, rtol=1e-8, atol=1e-12)


def test_events_that_coincide_keep_their_own_derivatives():
    """The switch is at `settle_time`. In the second run the error falls, so the window's start is its peak."""
    tied, falling = POINT.at[6].set(1.5), POINT.at[6].set(1.7).at[4].set(-1.0)
    _, found = slopes(jnp.array([tied, falling, POINT]))
    np.testing.assert_allclose(found[0, :-1], exact_slopes(tied)[:-1], rtol=1e-3, atol=1e-4)
    assert found[1, 6] == pytest.approx(float(exact_slopes(falling.at[5].set(1.7))[5]), rel=1e-3)


def test_a_failed_run_does_not_poison_the_batch():
    values, found = slopes(jnp.array([POINT, POINT.at[7].set(1e3), POINT.at[0].set(-1.0)]))
    assert np.isnan(values[1:]).all() and not found[1:].any()
    np.testing.assert_array_equal(found[0], slopes(jnp.array([POINT] * 3))[1][0])


class Switching(Internal):
    start: float = 0.5

    def delta(self, xi, eta, t):
        return jnp.where(t < self.start, 0.0, 1.0)


class Declared(Switching):
    def breakpoints(self):
        return [self.start]


def test_a_switching_time_has_its_derivative_or_is_refused():
    def slope(plant, **options):
        scenario = mfcjax.Scenario(plant, mfcjax.SetPoint([0.0]), epsilon=0.5, t_end=1)
        asked = {"metrics": ["precision"], "options": mfcjax.Options(**options)}
        return jax.grad(lambda t: mfcjax.simulate(scenario, {"plant.start": t}, **asked).metrics["precision"])(0.5)

    assert slope(Declared()) == pytest.approx(-math.exp(-1), rel=1e-3)
    for reverse_mode in (False, True):
        with pytest.raises(mfcjax.InputError, match=r"plant\.start.*breakpoints"):
            slope(Switching(), reverse_mode=reverse_mode)


def test_the_margin_has_a_derivative():
    """The poles are −1/ε and −2/ε."""

    def margin(epsilon):
        values = {"epsilon": epsilon, "controller": "single_loop"}
        return mfcjax.simulate(chain(2), values, metrics=["stability_margin"]).metrics["stability_margin"]

    assert jax.value_and_grad(margin)(0.25) == pytest.approx((4, -16))


def test_reverse_mode_needs_memory_linear_in_the_knots_and_in_the_times():
    """The size of what the backward pass keeps, as JAX traces it. The bound is two bytes for each pair."""

    def kept(count):
        spline = mfcjax.Spline.pchip(np.linspace(0, 10, count), np.sin(np.arange(count)))
        scenario, options = mfcjax.Scenario(Internal(), spline, t_end=10), mfcjax.Options(reverse_mode=True)

        def final(epsilon):
            run = mfcjax.simulate(scenario, {"epsilon": epsilon}, metrics=["precision"], times=count, options=options)
            return run.signals["y"][-1]

        residuals = jax.eval_shape(lambda epsilon: jax.vjp(final, epsilon)[1], 0.1)
        return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(residuals))

    assert kept(1001) < 2_000_000
