"""The loop handed back, and the stability of sampled loops, against python-control."""

import control
import jax
import numpy as np
import pytest
from real_plants import CART, lag, mass

import mfcjax

s = control.tf("s")
PID = {"controller": "pid", "pid_kp": 6.0, "pid_ki": 3.0, "pid_kd": 3.0, "pid_filter": 0.02, "actuator.lag": 0.05}
SAMPLED = {"controller": "single_loop", "epsilon": 0.3, "sample_time": 0.02, "delay_samples": 0}


def test_the_margins_are_python_controls():
    expected = (6 + 3 / s + 3 * s / (0.02 * s + 1)) / (0.05 * s + 1) / (s + 1) ** 2
    found = control.ss(*mfcjax.open_loop(lag(), PID))
    assert control.margin(found) == pytest.approx(control.margin(expected), rel=1e-6)
    assert mfcjax.poles(lag(), PID) == pytest.approx(np.sort_complex(control.feedback(expected).poles())[::-1])


def sampled_by_python_control(values):
    """ÿ = −2ẏ − y + u, under u = y + 2ẏ − 9 y/ε² − 6 ẏ/ε."""
    time, epsilon = values["sample_time"], values["epsilon"]
    plant = control.ss([[0, 1], [-1, -2]], [[0], [1]], [[9 / epsilon**2 - 1, 6 / epsilon - 2]], 0)
    return control.c2d(plant, time) * control.ss(control.tf([1], [1] + [0] * values["delay_samples"], time))


@pytest.mark.parametrize("delay", [0, 1, 4])
def test_a_sampled_loop_is_python_controls(delay):
    values = SAMPLED | {"delay_samples": delay}
    expected, found = sampled_by_python_control(values), control.ss(*mfcjax.open_loop(lag(), values))
    z, points = control.feedback(expected).poles(), np.exp(1j * np.array([0.01, 0.3, 2]))
    assert found.dt == 0.02 and found(points) == pytest.approx(expected(points))
    assert np.poly(np.exp(0.02 * mfcjax.poles(lag(), values))) == pytest.approx(np.poly(z))
    margin = mfcjax.simulate(lag(), values, metrics=["stability_margin"]).metrics["stability_margin"]
    assert margin == pytest.approx(-np.log(abs(z).max()) / 0.02)


@pytest.mark.parametrize("delay", [0, 2])
def test_the_sampled_margins_gradient(delay):
    names, values = ["epsilon", "sample_time", "plant.den2"], SAMPLED | {"delay_samples": delay}

    def margin(x):
        given = values | {name: x[i] for i, name in enumerate(names)}
        return mfcjax.simulate(lag(), given, metrics=["stability_margin"]).metrics["stability_margin"]

    point = np.array([0.3, 0.02, 2.5])
    expected = [(margin(point + step) - margin(point - step)) / (2 * step.sum()) for step in 1e-6 * np.diag(point)]
    assert jax.grad(margin)(point) == pytest.approx(np.array(expected), rel=1e-5)


def test_the_cars_sampled_margin_tends_to_the_continuous_one():
    """Its observer's constant offset is a pole at z = 1, which must not count."""
    slowest = mfcjax.poles(mfcjax.cruise.acceleration(), {"controller": "single_loop", "sample_time": 1e-7})[0]
    assert slowest == pytest.approx(-1.861 + 2.984j, abs=5e-3)


def test_an_unstable_sampled_loop_is_warned_of():
    """Each of the grid's 1,000 points is checked, and each draw."""
    fixed = {"controller": "single_loop", "epsilon": 0.3, "delay_samples": 1, "t_end": 0.5, "settle_time": 0.1}
    times = np.linspace(0.01, 0.1, 1000)
    edge = next(
        i
        for i in range(400, 1000)
        if abs(control.feedback(sampled_by_python_control(fixed | {"sample_time": times[i]})).poles()).max() > 1
    )
    with pytest.warns(mfcjax.StudyWarning, match=f"unstable .* at {1000 - edge} of 1000 .* shorter sample_time"):
        mfcjax.sweep(lag(), {"sample_time": times}, set=fixed, metrics=["precision"])
    with pytest.warns(mfcjax.StudyWarning, match="sampled loop is unstable in .* of 64 draws"):
        draws = {"sample_time": {"uniform": [0.001, 0.07]}}
        mfcjax.monte_carlo(lag(), draws, samples=64, set=fixed, metrics=["precision"])


def test_an_equilibrium_is_found_from_a_saturated_start():
    """The single loop's poles are both at −1/ε. With less input than the load, the cart has no rest."""
    values = CART | {"controller": "single_loop"}
    assert mfcjax.poles(mass(), values) == pytest.approx([-20, -20], abs=1e-4)
    with pytest.raises(mfcjax.InputError, match="No equilibrium"):
        mfcjax.poles(mass(), values | {"actuator.max": 0.04})
