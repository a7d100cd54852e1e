"""The tuner, against the reference optimum, dense grids and closed forms."""

import drawn
import numpy as np
import pytest
from plants import chain

import mfcjax
from mfcjax.analysis.tuning import Tuner
from mfcjax.study.api import read_study
from mfcjax.study.source import Source

BOUNDS = {"k1": [0.05, 20], "k2": [0.05, 20], "epsilon": [0.05, 0.05 + 1e-12]}  # this shares the gradient tests' kernel
METRICS = ["peak_torque", "precision"]
pytestmark = [
    pytest.mark.filterwarnings("ignore:The nominal loop is unstable", "ignore:Not every run"),
    pytest.mark.usefixtures("no_unasked_margins"),
]


def test_the_reference_problem():
    found = mfcjax.tune("acceleration", "peak_torque", BOUNDS, limits={"precision": 0.2}, metrics=METRICS)
    assert found["peak_torque"] == pytest.approx(297.23, rel=5e-3)
    assert found["precision"] <= 0.2 and found["feasible"] and found["converged"]
    assert [found["k1"], found["k2"]] == pytest.approx([0.7695, 1.8268], rel=0.02)
    assert "precision limit" in found["active"].item() and "k1" not in found["active"].item()
    assert found["untuned"] == pytest.approx(318.8117, rel=1e-3)  # at the default ε


@pytest.mark.parametrize(
    ("scenario", "values", "limit"),
    [
        ("deceleration", {}, 0.2),
        ("acceleration", {"mu": 0.5}, 0.1),
        ("overtaking", {"settle_time": 15}, 0.15),
        ("acceleration", {}, 0.03),  # far away, in the valley of overdamped gains
    ],
)
def test_no_point_of_a_dense_grid_is_better(scenario, values, limit):
    found = mfcjax.tune(scenario, "peak_torque", BOUNDS, limits={"precision": limit}, set=values, metrics=METRICS)
    axis = {"log": [0.05, 20], "n": 96}
    grid = mfcjax.sweep(
        scenario, {"k1": axis, "k2": axis}, set=values | {"epsilon": 0.05}, metrics=METRICS, solver={"max_steps": 3000}
    )
    assert found["precision"] <= limit
    assert found["peak_torque"] <= 1.005 * grid["peak_torque"].where(grid["precision"] <= limit).min()


SINGLE = {"controller": "single_loop", "plant.push": 1.0, "plant.drift": 0.0, "model.drift": 0.0}


def tune_chain(**study):
    """The first-order loop has the peak input k₁/(2ε) and the error ε·push/k₁."""
    study = {"set": SINGLE, "metrics": ["peak_input", "precision"]} | study
    return mfcjax.tune(chain(1), "peak_input", {"k1": [0.1, 100]}, **study)


def test_a_list_of_limits_gives_the_pareto_front_at_each_grid_point(tmp_path):
    found = tune_chain(limits={"precision": [0.01, 0.03, 0.1]}, sweep={"epsilon": [0.1, 0.2]}, out=tmp_path)
    assert found["k1"].dims == ("epsilon", "precision_limit")
    np.testing.assert_allclose(found["k1"], found["epsilon"] / found["precision_limit"], rtol=1e-3)
    np.testing.assert_allclose(found["peak_input"], [[50, 50 / 3, 5]] * 2, rtol=1e-3)
    figures = drawn.figures(tmp_path)
    (front,), (landscape,) = figures["pareto_precision"].axes, figures["landscape"].axes
    assert drawn.axis_labels(front) == ("limit on precision", "peak input")
    np.testing.assert_allclose(drawn.curve(front, "single loop, tuned"), [[0.01, 0.03, 0.1], [50, 50 / 3, 5]], 1e-3)
    epsilon = mfcjax.findings(found)["best"][0]["epsilon"]  # either gives the same peak
    assert landscape.get_title() == f"epsilon = {epsilon}, precision_limit = 0.1"
    np.testing.assert_allclose(drawn.curve(landscape, "design found")[0], epsilon / 0.1, rtol=1e-3)
    searches = [line.get_ydata() for line in figures["convergence"].axes[0].lines]
    np.testing.assert_allclose([path[np.isfinite(path)][-1] for path in searches], 5, rtol=1e-2)
    errors = [drawn.curve(figures["signals"].axes[0], run)[1, -1] - 1 for run in ("before", "after")]
    np.testing.assert_allclose(errors, [epsilon / 2, 0.1], rtol=1e-3)
    assert (tmp_path / "results.csv").read_text().startswith("epsilon,precision_limit,k1,status,peak_input,precision,")


def planned(bounds, **tables):
    study = {"scenario": chain(1), "metrics": ["peak_input", "precision"], **tables}
    return read_study(Source(study | {"tune": {"objective": "peak_input", "bounds": bounds}}))


def test_a_parameter_that_the_controller_lacks_is_in_no_landscape_and_binds_nothing():
    plan = planned({"pid_kp": [1, 10], "k1": [2, 100]}, set=SINGLE)
    tuner = Tuner(plan.experiment, plan.task)
    found = tuner.landscape(0, {"pid_kp": 1.0, "k1": 2.0}, np.zeros((1, 1, 4)))["objective"]
    assert found.dims == ("k1",)
    np.testing.assert_allclose(found, found["k1"] / 0.2, rtol=1e-3)
    assert tuner._active(np.array([0]), np.zeros((1, 2)), np.zeros((1, 0))).tolist() == ["k1 lower bound"]


def test_the_figures_show_a_controller_that_has_something_to_tune():
    assert planned({"k1": [2, 100]}, sweep={"controller": ["pid", "mfc"]}).experiment.in_focus()["controller"] == "mfc"


def test_a_limit_out_of_reach_gives_the_nearest_design_and_says_so():
    with pytest.warns(mfcjax.StudyWarning, match="No design was found"):
        found = tune_chain(limits={"precision": 1e-4})
    assert not found["feasible"] and not mfcjax.findings(found)["feasible"]
    assert found["k1"] == pytest.approx(100) and "k1 upper bound" in found["active"].item()


def test_a_diverging_start_is_dropped():
    values = SINGLE | {"plant.square": 2.0}
    found = tune_chain(set=values, limits={"precision": 0.1}, starts=[{"k1": 0.1}, {"k1": 50}])
    assert found["dropped_starts"] == 1
    assert found["k1"] == pytest.approx(0.1 * (1 + 2 * 1.1**2) / 0.1, rel=1e-3)


def test_gains_stay_hurwitz_at_relative_degree_3():
    """The margin is largest at a triple pole: with k₃ = 6 that is (s + 2)³, over ε = 0.1."""
    found = mfcjax.tune(
        chain(3),
        "stability_margin",
        {"k1": [0.1, 1000], "k2": [0.1, 100]},
        maximise=True,
        set=SINGLE,
        metrics=["stability_margin"],
    )
    assert found["k1"] < 6 * found["k2"]
    assert 18 < found["stability_margin"] <= 20


@pytest.mark.parametrize("statistic", ["mean", "cvar"])
def test_robust_tuning_keeps_its_probability_on_fresh_draws(statistic):
    """With the push uniform on [0, 1], the error limit of 0.01 is kept with probability k₁/10."""
    values = {"controller": "single_loop", "plant.drift": 0.0, "model.drift": 0.0}
    study = {"sample": {"plant.push": {"uniform": [0, 1]}}, "limits": {"precision": 0.01}, "set": values}
    found = tune_chain(**study, probability=0.9, statistic=statistic, samples=1024, starts=2)
    assert 9.0 <= found["k1"] <= 9.3
    assert found["kept_low"] <= found["k1"] / 10 <= found["kept_high"]
    assert found["precision"] == pytest.approx(
        (0.5 if statistic == "mean" else 0.95) * 0.1 / found["k1"].item(), rel=2e-3
    )
