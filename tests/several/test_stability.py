"""The poles and the open loop of plants with several inputs, against python-control."""

import control
import jax
import numpy as np
import pytest
from several import alone, both
from square_loops import random_loop, scenario

import mfcjax
from mfcjax import Options
from mfcjax.analysis.stability import Stability
from mfcjax.batch.experiment import Experiment

RIGS = [
    (3, None, ()),
    (2, 0.02, (0.0, 0.0)),
    (2, 0.02, (0.007, 0.065)),
    (2, 0.01, (0.605, 0.0)),
    (2, 0.01, (0.523, 0.9)),
]


def margin(inputs, values):
    return mfcjax.simulate(scenario(inputs), values, metrics=["stability_margin"]).metrics["stability_margin"]


@pytest.mark.parametrize(("inputs", "time", "delays"), RIGS)
def test_the_loop_is_python_controls(inputs, time, delays):
    for seed in range(3):
        values, expected = random_loop(seed, inputs, time, delays)
        s = 1j * np.array([0.1, 2, 30])
        points = np.exp(s * time) if time else s
        found = control.ss(*mfcjax.open_loop(scenario(inputs), values))
        np.testing.assert_allclose(found(points), expected(points), rtol=1e-7)
        poles = control.feedback(expected, np.eye(inputs)).poles()
        growths = np.sort(np.log(abs(poles[abs(poles) > 1e-9])) / time if time else poles.real)[::-1]
        assert mfcjax.poles(scenario(inputs), values)[:4].real == pytest.approx(growths[:4], rel=1e-6)
        assert margin(inputs, values) == pytest.approx(-growths[0], rel=1e-6)


@pytest.mark.parametrize(("inputs", "time", "delays"), [RIGS[0], (2, 0.02, (0.107, 0.265))])
def test_the_margins_gradient_is_that_of_its_differences(inputs, time, delays):
    values, _ = random_loop(1, inputs, time, delays)
    names = ["y1.pid_kp", "y2.pid_ki", "u2.actuator.lag", "plant.B12"]
    names += ["sample_time", "u1.actuator.delay", "u2.actuator.delay"] if time else []

    def of(x):
        return margin(inputs, values | {name: x[i] for i, name in enumerate(names)})

    point = np.array([values[name] for name in names])
    expected = [(of(point + step) - of(point - step)) / (2 * step.sum()) for step in 1e-5 * np.diag(point)]
    assert jax.grad(of)(point) == pytest.approx(np.array(expected), rel=1e-5)


def test_two_loops_that_do_not_touch_have_the_poles_of_each():
    values = {"controller": "single_loop_observer", "epsilon": 0.3, "sample_time": 0.002, "delay_samples": 1}
    expected = np.concatenate([mfcjax.poles(alone(output), values) for output in ("angle", "level")])
    found = mfcjax.poles(both(), values)
    assert np.poly(np.exp(0.002 * found)) == pytest.approx(np.poly(np.exp(0.002 * expected)), rel=1e-9, abs=1e-12)
    assert found[0].real == pytest.approx(expected.real.max(), rel=1e-6)


def test_dead_times_too_long_for_a_matrix_leave_stability_unknown():
    values, _ = random_loop(0, 2, 0.01, (6.0, 5.0))
    with pytest.raises(mfcjax.InputError, match=r"dead times add up to 1,100 samples.*longer sample_time"):
        margin(2, values)
    del values["u1.actuator.delay"]
    stability = Stability.of(
        Experiment(scenario(2), values, {"u1.actuator.delay": np.array([6.0, 7.0])}, None, (), Options())
    )
    (warning,) = stability.warnings()
    assert "unknown at 2 of 2 grid points, since the inputs' dead times add up to more than 1,000" in warning
