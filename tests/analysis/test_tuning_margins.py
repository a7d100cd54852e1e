"""Margins as a tuning's limits and objective, from unstable starts too."""

import numpy as np
import pytest
from plants import chain
from scipy.linalg import expm
from servo_axis import RIG, Axis, axis

import mfcjax
from mfcjax.analysis.tuning_problem import Task, weighted_sum

pytestmark = [pytest.mark.filterwarnings("ignore:.*sensitivity peak"), pytest.mark.usefixtures("no_unasked_margins")]

AXIS_BOUNDS = {"epsilon": [0.01, 1], "observer_epsilon": [2e-4, 0.05]}


def tune_axis(**study):
    limits = {"peak_input": 5, "sensitivity_peak": 2}
    return mfcjax.tune(axis(), "precision", AXIS_BOUNDS, limits=limits, set=RIG, metrics=["precision"], **study)


def axis_peak(epsilon, observer_epsilon, damping):
    """The largest |1 / (1 + L)| of the sampled ADRC loop, one sample late, with this further damping by friction."""
    period, b = RIG["sample_time"], 35.15 / Axis.mass
    plant = expm(period * np.array([[0, 1, 0], [0, -(Axis.viscous + damping) / Axis.mass, b], [0, 0, 0]]))
    chain, drive = expm(period * np.eye(3, k=1)), b * np.array([period**2 / 2, period, 0])
    observability = [np.linalg.matrix_power(chain, i)[0] for i in (1, 2, 3)]
    polynomial = np.linalg.matrix_power(chain - np.exp(-period / observer_epsilon) * np.eye(3), 3)
    correction = polynomial @ np.linalg.solve(observability, [0, 0, 1])  # Ackermann's formula
    gain = np.array([100 / epsilon**2, 20 / epsilon, 1]) / b
    observer = (np.eye(3) - np.outer(correction, [1, 0, 0])) @ (chain - np.outer(drive, gain))
    z = np.exp(1j * np.geomspace(1e-4, np.pi, 5000))[:, None, None]
    position = np.linalg.solve(z * np.eye(2) - plant[:2, :2], plant[:2, 2])[:, 0]
    command = np.linalg.solve(z * np.eye(3) - observer, correction) @ gain
    return 1 / np.abs(1 + position * command).min()


@pytest.mark.parametrize("starts", [8, [{"epsilon": 0.01, "observer_epsilon": 2e-4}]], ids=["spread", "unstable"])
def test_the_axis_keeps_its_sensitivity_peak_and_tracks_with_another_mass(starts):
    found = tune_axis(starts=starts)
    assert found["feasible"] and found["converged"] and found["precision"] <= 1.20e-5
    assert "sensitivity_peak limit" in found["active"].item()
    design = {name: found[name].item() for name in AXIS_BOUNDS}
    sliding_to_resting = np.linspace(0, Axis.dry / 1e-3, 12)
    assert 1.99 < max(axis_peak(**design, damping=damping) for damping in sliding_to_resting) <= 2

    masses = {"plant.mass": [0.8 * Axis.mass, 1.2 * Axis.mass]}
    study = {
        "set": RIG | design | {"model.mass": Axis.mass},
        "metrics": ["precision", "peak_input", "sensitivity_peak"],
    }
    others = mfcjax.sweep(axis(), masses, **study)
    assert (others["precision"] < 1e-4).all() and (others["sensitivity_peak"] < 4).all()


@pytest.mark.filterwarnings("ignore::mfcjax.StudyWarning")
def test_without_that_limit_the_axis_is_tuned_to_the_edge():
    found = mfcjax.tune(axis(), "precision", AXIS_BOUNDS, limits={"peak_input": 5}, set=RIG, metrics=["precision"])
    assert [found[name] for name in AXIS_BOUNDS] == pytest.approx([0.01, 0.002238], rel=1e-3) and found["feasible"]


def test_the_independent_peak_is_that_of_known_designs():
    assert axis_peak(0.3, 0.008, 0) == pytest.approx(1.888, abs=1e-3)
    assert axis_peak(0.05531, 0.0006823, 0) == pytest.approx(25.94, abs=1e-2)


LATE = {"controller": "single_loop", "sample_time": 0.1, "delay_samples": 1}
"""With ε = 0.1, L = k₁ / (z (z − 1)). Its gain margin is 1/k₁, and its phase margin 90° − 3 asin(k₁/2)."""
UNSTABLE_STARTS = [{"k1": 1.2}, {"k1": 90}]  # the second diverges


def tune_late(objective, limits, pushed=True, **study):
    """Its error is 0.1 · push / k₁."""
    values = LATE | ({"plant.push": 1.0} if pushed else {})
    return mfcjax.tune(
        chain(1), objective, {"k1": [0.05, 100]}, limits=limits, set=values, metrics=["precision"], **study
    )


def test_each_margin_is_a_lower_limit():
    """The tightest of the three sets the gain."""
    least = {"phase_margin": [1, 45], "gain_margin": [1.5, 4], "delay_margin": [0.001, 0.5]}
    found = tune_late("precision", {name: {"min": x} for name, x in least.items()}, starts=UNSTABLE_STARTS)
    assert found["feasible"].all() and found["converged"].all() and not found["dropped_starts"].any()
    by_phase = 2 * np.sin(np.radians(90 - found["phase_margin_lower_limit"]) / 3)
    by_delay = 2 * np.sin(np.pi / 2 / (3 + 20 * found["delay_margin_lower_limit"]))
    expected = np.minimum(np.minimum(by_phase, 1 / found["gain_margin_lower_limit"]), by_delay)
    np.testing.assert_allclose(found["k1"], expected, rtol=1e-3)


def test_a_margin_is_an_objective_with_and_without_draws():
    study = {"limits": {"precision": 0.25}, "maximise": True, "starts": UNSTABLE_STARTS}
    found = tune_late("gain_margin", **study)
    assert found["gain_margin"] == pytest.approx(2.5, rel=1e-3) and found["feasible"]
    drawn = {"sample": {"plant.push": {"uniform": [0.999, 1]}}, "samples": 64, "pushed": False}
    assert tune_late("gain_margin", **study, **drawn)["gain_margin"] == pytest.approx(2.5, rel=1e-3)
    with pytest.warns(mfcjax.StudyWarning, match="minimises gain_margin, although more of it is better"):
        tune_late("gain_margin", {"precision": 0.25}, starts=1)


def test_an_infinite_margin_does_not_hide_the_other_draws_in_a_mean():
    task = Task("gain_margin", box=None, limits=(), maximise=True, starts=1, iterations=1, tail=1.0, probability=1.0)
    margins = np.array([[2.0, np.inf, 4.0], [np.inf, np.inf, np.inf]])
    assert weighted_sum(task.tail_weights(-margins), margins).tolist() == [3, np.inf]


def test_an_infinite_margin_keeps_its_limit():
    """No gain makes the continuous loop unstable, so the limit on the input decides: k₁/(2ε) is its peak."""
    values = {"controller": "single_loop", "plant.push": 1.0, "plant.drift": 0.0, "model.drift": 0.0}
    limits = {"gain_margin": {"min": 2}, "peak_input": 10}
    found = mfcjax.tune(chain(1), "precision", {"k1": [0.05, 100]}, limits=limits, set=values, metrics=["precision"])
    assert found["gain_margin"] == np.inf and found["k1"] == pytest.approx(2, rel=1e-3)
    assert found["feasible"] and found["converged"] and found["active"] == "peak_input limit"
