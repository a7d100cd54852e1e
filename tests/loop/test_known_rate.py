"""A controller that is told of the actuator's rate limit, against loops that are written out in NumPy and SciPy."""

import shutil

import jax
import numpy as np
import pytest
from real_plants import mass
from scipy.integrate import odeint
from scipy.linalg import expm

import mfcjax

pytestmark = pytest.mark.usefixtures("no_unasked_margins")

LAG, RATE, EPSILON_0, PERIOD = 0.02, 2.0, 0.02, 0.01
LOOP = {"controller": "mfc_observer", "k1": 4, "k2": 4, "observer_epsilon": EPSILON_0, "t_end": 20, "settle_time": 15}
LOOP |= {"actuator.min": -2, "actuator.max": 2, "actuator.lag": LAG, "actuator.rate": RATE, "actuator.initial": 0.3}
TIMES = np.linspace(0, 20, 2001)


def design(epsilon, hedge, known):
    return LOOP | {"epsilon": epsilon, "hedge": hedge, "actuator.rate_known": known}


def simulated(values):
    return mfcjax.simulate(mass(), values, metrics=["precision"], times=len(TIMES))


def request(star, z, epsilon):
    """And the model loop's own acceleration."""
    model = 4 * (1 - star[0]) - 4 * star[1]
    return model - z[2] - 4 / epsilon**2 * (z[0] - star[0]) - 4 / epsilon * (z[1] - star[1]), model


def continuous_output(epsilon, hedge, known):
    def rate(x, t):
        star, z, innovation = x[3:5], x[5:], x[0] - x[5]
        u, model = request(star, z, epsilon)
        command = np.clip(u, -2, 2)
        slope = np.clip((command - x[2]) / LAG, -RATE, RATE)
        told = x[2] + LAG * slope if known else command
        observer = [z[1], z[2] + told, 0] + innovation * np.array([3, 3, 1]) / EPSILON_0 ** np.arange(1, 4)
        return [x[1], x[2] - x[1] - 0.2, slope, star[1], model + hedge * (told - u), *observer]

    return odeint(rate, [0, 0, 0.3, 0, 0, 0, 0, 0], TIMES, rtol=1e-9, atol=1e-11)[:, 0]


def sampled_output(epsilon, hedge, lag, samples):
    """The law is told the mean of a + lag · ȧ, which is taken from the true actuator, by integrating it."""
    q = np.exp(-PERIOD / EPSILON_0)
    gain = np.array([1 - q**3, 1.5 * (1 - q) ** 2 * (1 + q) / PERIOD, (1 - q) ** 3 / PERIOD**2])
    chain = expm(PERIOD * np.array([[0, 1, 0, 0], [0, 0, 1, 1], [0, 0, 0, 0], [0, 0, 0, 0]]))[:3]
    model_loop = expm(PERIOD * np.array([[0, 1, 0], [-4, -4, 1], [0, 0, 0]]))[:2]

    def rate(x, t, command):
        return [x[1], x[2] - x[1] - 0.2, np.clip((command - x[2]) / lag, -RATE, RATE), x[2]]

    x, star, z, outputs = np.array([0, 0, 0.3]), np.zeros(2), np.zeros(3), []
    for _ in range(samples):
        outputs.append(x[0])
        u, _ = request(star, z, epsilon)
        *later, area = odeint(rate, [*x, 0], [0, PERIOD], (np.clip(u, -2, 2),), rtol=1e-10, atol=1e-12)[1]
        told, x = (area + lag * (later[2] - x[2])) / PERIOD, later
        star, predicted = model_loop @ [*star, 4 + hedge * (told - u)], chain @ [*z, told]
        z = predicted + gain * (x[0] - predicted[0])
    return outputs


@pytest.mark.parametrize(("epsilon", "hedge"), [(1.0, 0.0), (0.5, 1.0)])
def test_an_observer_behind_a_rate_limit_oscillates_until_it_is_told(epsilon, hedge):
    untold, told = (simulated(design(epsilon, hedge, known)) for known in (0, 1))
    oscillation = np.abs(continuous_output(epsilon, hedge, False)[TIMES >= 15] - 1).max()
    assert oscillation > 0.04 and untold.metrics["precision"] == pytest.approx(oscillation, rel=2e-3)
    assert told.metrics["precision"] < 1e-9
    np.testing.assert_allclose(told.signals["y"], continuous_output(epsilon, hedge, True), atol=1e-4)


@pytest.mark.parametrize("lag", [LAG, PERIOD / 50])
def test_a_sampled_controller_works_out_where_the_actuator_is(lag):
    run = simulated(design(0.5, 1, 1) | {"sample_time": PERIOD, "actuator.lag": lag})
    np.testing.assert_allclose(run.signals["y"][:400], sampled_output(0.5, 1, lag, 400), atol=1e-5)
    assert run.metrics["precision"] < 1e-9


@pytest.mark.parametrize("sampling", [{}, {"sample_time": PERIOD}], ids=["continuous", "sampled"])
def test_a_limit_that_is_never_reached_changes_nothing(sampling):
    values = [design(0.5, 1, known) | sampling | {"actuator.rate": rate} for known, rate in ((0, 1e3), (1, np.inf))]
    untold, told = (simulated(one).signals["y"] for one in values)
    np.testing.assert_allclose(told, untold, atol=1e-6)


def test_a_sampled_loop_has_gradients_in_what_it_is_told():
    def iae(x):
        values = design(0.5, 1, 1) | {"sample_time": PERIOD, "t_end": 4, "settle_time": 0}
        values |= {"actuator.rate": x[0], "actuator.lag": x[1]}
        return mfcjax.simulate(mass(), values, metrics=["iae"], options=mfcjax.Options(tolerance=1e-7)).metrics["iae"]

    point = np.array([RATE, LAG])
    expected = [float(iae(point + step) - iae(point - step)) / (2 * step.sum()) for step in 1e-3 * np.diag(point)]
    assert np.all(expected) and jax.grad(iae)(point) == pytest.approx(expected, rel=1e-2)


@pytest.mark.skipif(not shutil.which("gcc"), reason="gcc is not installed")
def test_the_exported_c_is_told_too(tmp_path):
    values = design(0.5, 1, 1) | {"sample_time": PERIOD, "t_end": 4, "settle_time": 0}
    result = mfcjax.export(mass(), values, tmp_path, metrics=["iae"])
    expected = np.trapezoid(np.abs(np.subtract(sampled_output(0.5, 1, LAG, 401), 1)), dx=PERIOD)
    assert result.verdict == "passed" and result.code["iae"] == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"actuator.lag": LAG, "actuator.rate_known": 1}, "needs an actuator.rate"),
        (design(1, 0, 5), "whole number at least 0 and at most 1"),
    ],
)
def test_a_wrong_setting_names_its_remedy(values, message):
    with pytest.raises(mfcjax.InputError, match=message):
        mfcjax.simulate(mass(), values)
