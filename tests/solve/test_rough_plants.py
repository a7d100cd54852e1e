"""Equations that jump, kink, cancel to zero or work far from their own zero."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from plants import chain
from scipy.integrate import solve_ivp

import mfcjax

EPSILON = 0.15


class Rough(mfcjax.AbstractNormalFormPlant):
    """ÿ = u + a table in y + Δ. Each part is off by default."""

    dip: float = 0.0
    load: float = 0.0
    coulomb: float = 0.0
    step: float = 0.0
    threshold: float = 0.5
    spring: float = 0.0
    travel: float = 0.3

    def xi0(self):
        return [0.0, 0.0]

    def a(self, xi, eta):
        return -self.dip * jnp.interp(xi[0], np.array([0.3, 0.5, 0.8]), np.array([0, 1.0, 0]))

    def b(self, xi, eta):
        return 1.0

    def delta(self, xi, eta, t):
        slack = (1 - jnp.clip(xi[0], 0, self.travel) / self.travel) ** 1.5  # exactly zero past the travel
        jumps = jnp.where(xi[0] > self.threshold, self.step, 0.0) - self.coulomb * jnp.sign(xi[1])
        return self.load + self.spring * slack + jumps


@functools.cache
def rough():
    return mfcjax.Scenario(Rough(), mfcjax.SetPoint([1.0]), epsilon=EPSILON, t_end=5)


def peak(values):
    return mfcjax.simulate(rough(), values, metrics=["peak_input"]).metrics["peak_input"]


def peak_by_scipy(delta, a=lambda y: 0.0, t_end=5):
    def control(y_model, v_model, y, v):
        return -(y_model - 1) - 2 * v_model - (y - y_model) / EPSILON**2 - 2 * (v - v_model) / EPSILON

    def rate(t, x):
        return [x[1], -(x[0] - 1) - 2 * x[1], x[3], control(*x) + delta(t, *x[2:])]

    x = solve_ivp(rate, (0, t_end), [0] * 4, "DOP853", np.linspace(0, t_end, 200_001), rtol=1e-9, atol=1e-12).y
    return abs(control(*x) - a(x[2])).max()


@pytest.mark.parametrize(
    ("values", "delta"),
    [
        ({"plant.coulomb": 0.5}, lambda t, y, v: -0.5),  # it moves forward throughout
        ({"plant.step": 2.0}, lambda t, y, v: 2.0 * (y > 0.5)),
        *(
            ({"plant.spring": 3.0, "plant.travel": to}, lambda t, y, v, to=to: 3 * max(1 - y / to, 0) ** 1.5)
            for to in (0.1, 0.3, 0.6, 0.9)
        ),
    ],
)
def test_a_jump_or_a_root_of_zero_is_crossed(values, delta):
    assert peak(values) == pytest.approx(peak_by_scipy(delta), rel=1e-3)


def test_a_peak_at_a_kink_has_its_gradient():
    def truth(load):
        return peak_by_scipy(lambda t, y, v: load, lambda y: -5 * np.interp(y, [0.3, 0.5, 0.8], [0, 1, 0]))

    slope = jax.grad(lambda load: peak({"plant.dip": 5.0, "plant.load": load}))(0.5)
    assert slope == pytest.approx((truth(0.6) - truth(0.4)) / 0.2, rel=0.02)  # at a fixed time it would be −1.375


def test_a_threshold_has_its_gradient():
    def truth(threshold):
        return peak_by_scipy(lambda t, y, v: 2.0 * (y > threshold))

    slope = jax.grad(lambda threshold: peak({"plant.step": 2.0, "plant.threshold": threshold}))(0.5)
    assert slope == pytest.approx((truth(0.51) - truth(0.49)) / 0.02, rel=0.01)


def test_sign_has_no_slope_at_zero():
    """The model's loop has both poles at −1, and the other loop's are faster."""
    margin = mfcjax.simulate(rough(), {"plant.coulomb": 500.0}, metrics=["stability_margin"])
    assert margin.metrics["stability_margin"] == pytest.approx(1, rel=1e-6)


def test_a_reference_that_starts_near_zero_is_no_runaway():
    bell = mfcjax.Function(lambda t: jnp.exp(-(((t - 5) / 0.5) ** 2)))
    scenario = mfcjax.Scenario(Rough(load=1.0), bell, epsilon=EPSILON, t_end=10)
    assert mfcjax.simulate(scenario).metrics["peak_input"] == pytest.approx(8 + 1, rel=1e-3)  # ÿ_d and the load


@pytest.mark.parametrize("epsilon", [0.5, 0.01])
def test_a_raised_cosine_from_rest_is_followed_although_it_starts_as_rounding_noise(epsilon):
    scenario = mfcjax.Scenario(chain(2).plant, mfcjax.Function(lambda t: 1 - jnp.cos(t)), k=(2, 3), t_end=2 * np.pi)
    found = mfcjax.simulate(scenario, {"epsilon": epsilon}, metrics=["peak_input", "precision"])
    assert found.metrics["peak_input"] == pytest.approx((1 + 0.5) / 2, rel=1e-3)  # (ÿ_d − drift) / gain
    assert found.metrics["precision"] < 2e-8 and found.steps < 2000


def test_a_sample_at_a_step_sees_it():
    """30 × 0.03 rounds to just under 0.9."""
    scenario = mfcjax.Scenario(chain(2).plant, mfcjax.SetPoint([0.0, 1.0], [0.9]), k=(2, 3), t_end=3)
    u = mfcjax.simulate(scenario, {"sample_time": 0.03, "epsilon": 0.5}, times=[0.89, 0.91]).signals["u"]
    np.testing.assert_allclose(u, [-0.5 / 2, (2 - 0.5) / 2])


class Offset(mfcjax.AbstractNormalFormPlant):
    """A lightly damped mode about an operating point. It pushes the output from about t = 5 on."""

    point: float = 0.0

    def xi0(self):
        return [0.0, 0.0]

    def eta0(self):
        return [self.point + 0.1, self.point]

    def a(self, xi, eta):
        return 0.0

    def b(self, xi, eta):
        return 1.0

    def q(self, xi, eta):
        first, second = eta - self.point
        return [-0.1 * first + 50 * second, -0.1 * second - 50 * first]

    def delta(self, xi, eta, t):
        return 100 * (eta[0] - self.point) * jax.nn.sigmoid(4 * (t - 5))


def test_a_small_swing_about_a_large_value_is_followed():
    truth = peak_by_scipy(lambda t, y, v: 10 * np.exp(-0.1 * t) * np.cos(50 * t) / (1 + np.exp(20 - 4 * t)), t_end=10)
    scenario = mfcjax.Scenario(Offset(), mfcjax.SetPoint([1.0]), epsilon=EPSILON, t_end=10)
    found = mfcjax.sweep(scenario, {"plant.point": [0.0, 300.0, 1e5]}, metrics=["peak_input"])
    np.testing.assert_allclose(found["peak_input"], truth, rtol=1e-3)
