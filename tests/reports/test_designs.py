"""What the designer chooses and what the world does: the axes' roles, the copied runs, and the best design."""

import json

import invented
import numpy as np
import pytest
import xarray as xr
from plants import chain
from scipy import signal

import mfcjax
from mfcjax.batch import stream
from mfcjax.batch.roles import unread
from mfcjax.plot.view import View
from mfcjax.reports.report import Report
from mfcjax.reports.tables import tables
from mfcjax.study import best
from mfcjax.study.api import read_study
from mfcjax.study.source import Source

pytestmark = pytest.mark.usefixtures("no_unasked_margins")


def roles(scenario, *axes, controllers=("mfc", "pid"), **tables):
    sweep = {"controller": list(controllers)} | {name: [0.5, 1.0] for name in axes}
    found = read_study(Source({"scenario": scenario, "sweep": sweep, **tables})).experiment.roles
    return found.choices[1:], found.ignored


def test_the_laws_parameters_are_choices_and_the_rest_are_conditions():
    axes = ("mu", "epsilon", "model.m", "pid_kd", "sample_time", "inconsistency_kmh", "actuator.max")
    ignored = {"mfc": ["pid_kd"], "pid": ["epsilon", "model.m"]}
    assert roles("acceleration", *axes) == (["epsilon", "pid_kd", "sample_time"], ignored)
    assert roles("acceleration", *axes, choices=["actuator.max"]) == (["actuator.max"], ignored)


def test_a_gain_that_another_follows_is_not_ignored():
    assert roles("acceleration", "k1", controllers=["mfc_pi"]) == (["k1"], {})
    assert roles("acceleration", "k1", controllers=["mfc_pi"], set={"mcl_k1": 1}) == ([], {"mfc_pi": ["k1"]})


@pytest.mark.parametrize(
    ("law", "read"), [("pid", set()), ("single_loop_observer", {"model.gain"}), ("mfc", {"model.gain", "model.drift"})]
)
def test_what_a_law_reads_of_the_model(law, read):
    """An observer is told b alone. Under any law, the solver stops at the model's jumps."""
    varied = {"model.gain", "model.drift", "model.pulse.times1"}
    assert unread(chain(2), law, (), {*varied, "epsilon"}) == varied - read - {"model.pulse.times1"}


def test_the_model_gets_to_a_pid_through_the_reference_and_its_own_states():
    """The car's reference is a speed over the believed radius. The zero of a linear model is its observer's pole."""
    assert unread(mfcjax.cruise.acceleration(), "pid", (), ["model.r_r", "model.m"]) == {"model.m"}
    linear = mfcjax.Scenario(signal.lti([1, 2], [1, 3, 3, 1]), mfcjax.SetPoint(1.0), t_end=1)
    assert unread(linear, "pid", (), ["model.num2", "model.den2"]) == {"model.den2"}


class Own(mfcjax.AbstractController):
    gain: float = 1.0
    width: float = mfcjax.parameter(np.nan, follows=lambda values, _: 1 / values["epsilon"])
    belief: float = mfcjax.parameter(np.nan, follows=lambda values, _: values["plant.push"])

    def initial_state(self, model, estimate, desired):
        return ()

    def __call__(self, t, state, model, estimate, desired):
        return self.gain * self.width * self.belief, ()


def test_a_users_controller_has_the_roles_of_its_fields():
    scenario = mfcjax.Scenario(chain(1).plant, mfcjax.SetPoint(1.0), t_end=1, controllers={"own": Own()})
    found = roles(scenario, "controller.gain", "epsilon", "k1", "plant.push", controllers=["own", "mfc"])
    assert found == (["controller.gain", "epsilon", "k1"], {"own": ["k1"], "mfc": ["controller.gain"]})


@pytest.mark.parametrize(("name", "message"), [("mu", "is not swept"), ("epsilom", "Did you mean 'epsilon'")])
def test_a_choice_must_be_an_axis(name, message):
    with pytest.raises(mfcjax.InputError, match=message):
        roles("acceleration", "epsilon", choices=[name])


@pytest.mark.parametrize("is_stored", [False, True])
def test_runs_along_an_ignored_axis_are_copied_across_chunks(is_stored, tmp_path, monkeypatch):
    """MFC has no pid_kp. Its lasting error is push · ε² / k1."""
    solved, solve = [], stream._solve
    monkeypatch.setattr(stream, "chunk_size", lambda *_: 5)
    monkeypatch.setattr(stream, "_solve", lambda *x: solved.extend(x[2]["pid_kp"]) or solve(*x))
    monkeypatch.setattr("mfcjax.study.output_files.write_report", lambda *_: "")
    monkeypatch.setattr("mfcjax.analysis.signals.signal_batch", lambda _: None)
    axes = {"epsilon": [0.1, 0.2], "pid_kp": [3, 1, 2, 4], "plant.push": [1, 2, 3]}
    with pytest.warns(mfcjax.StudyWarning, match="pid_kp has no effect"):
        results = mfcjax.sweep(chain(2), axes, out=tmp_path if is_stored else None)
    expected = results["plant.push"] * results["epsilon"] ** 2 / 2
    xr.testing.assert_allclose(results["precision"], expected.broadcast_like(results["precision"]), rtol=1e-3)
    assert solved == [3] * 6
    (found,) = (record for record in mfcjax.findings(results)["best"] if record["best in"] == "precision")
    assert (found["epsilon"], found["precision"]) == (0.1, pytest.approx(0.015, rel=1e-3))
    assert mfcjax.findings(results)["conditions"] == ["plant.push"]


@pytest.mark.parametrize("most_points", [2048, 0])
def test_an_unstable_design_that_looks_best_is_not_named(most_points, monkeypatch):
    """The loop is unstable if slope > k1 / ε², but the run is too short to show it, and a soft gain peaks least."""
    monkeypatch.setattr(best, "_MOST_POINTS", most_points)
    axes = {"epsilon": [0.2, 0.4, 0.8, 1.0, 1.2], "plant.slope": [0, 4]}
    short = {"t_end": 0.05, "settle_time": 0, "plant.y0": 1, "plant.push": 1}
    with pytest.warns(mfcjax.StudyWarning, match="unstable"):
        results = mfcjax.sweep(chain(2), axes, set=short)
    assert results["peak_input"].max("plant.slope").idxmin() == 1.2
    assert mfcjax.findings(results)["best"][0]["epsilon"] == 0.4
    assert "lowest peak input is ε = 0.4," in (told := Report(results, {}).answer[1])
    assert told.endswith("3 designs that seem better are ruled out, as unstable or not resolved.")


@pytest.mark.parametrize(("slope", "held"), [(150, "ε = 0.1"), (250, "ε = 0.07"), (500, "ε = 0.05"), (900, "ε = 0.1")])
def test_figures_hold_a_choice_at_the_nearest_stable_value(slope, held):
    """The default ε is 0.1, and the loop is stable if slope < 2 / ε²."""
    axes = {"epsilon": [0.05, 0.2, 0.1, 0.07], "plant.slope": [slope, 1000]}
    short = {"t_end": 0.05, "settle_time": 0, "plant.y0": 1, "plant.push": 1}
    with pytest.warns(mfcjax.StudyWarning, match="unstable"):
        results = mfcjax.sweep(chain(2), axes, set=short)
    assert View(results).held("plant.slope") == held
    assert View(results.assign_attrs(plot='{"at": {"epsilon": 0.2}}')).held("plant.slope") == "ε = 0.2"


def test_the_corners_hold_a_choice_where_the_other_figures_do(tmp_path, monkeypatch):
    """The loop is stable if slope < k1 / ε², so nowhere at the default k1 of 2."""
    monkeypatch.setattr("mfcjax.study.output_files.write_report", lambda *_: None)
    axes = {"epsilon": [0.1, 0.2], "k1": [2, 50], "plant.slope": [600, 700]}
    with pytest.warns(mfcjax.StudyWarning, match="unstable"):
        mfcjax.sweep(chain(2), axes, set={"t_end": 0.05, "settle_time": 0, "plant.push": 1}, out=tmp_path)
    assert mfcjax.load(tmp_path, "corners")["at_k1"].values[:2].tolist() == [50, 50]


def test_an_unresolved_design_is_not_the_best():
    results = invented.peaking()
    results["error_estimate"] = 0 * results["precision"] + 2.0 * ((results["epsilon"] == 0.1) & (results["push"] == 2))
    results.attrs["layout"] = json.dumps(json.loads(results.layout) | {"estimate": "error_estimate"})
    assert Report(results, {}).answer[0].startswith("For a precision of 0.04 m, the finest that both reach")


def test_the_safest_design_is_the_safest_at_its_worst(monkeypatch):
    """ε = 0.1 is safe without a push, and breaks the limit in 60 % with one. ε = 0.2 does in 20 % and 30 %."""
    monkeypatch.setattr("mfcjax.results.column.SLAB", 3)
    metrics = {"precision": lambda p: p.a + xr.where(p.epsilon == 0.1, 0.6 * p.push, 0.2 + 0.1 * p.push)}
    axes, draws = {"push": [0.0, 1.0], "epsilon": [0.1, 0.2]}, {"a": (np.arange(10) + 0.5) / 10}
    report = Report(invented.results(axes, metrics, draws=draws, limits={"precision": 1}), {})
    assert report.answer[0].startswith("The safest of the 2 designs is ε = 0.2: 30 % of 10 draws break a limit")
    assert report.answer[0].endswith("(at its worst, with push = 1).") and report.view.held() == "push = 1, ε = 0.2"


def test_earlier_results_show_by_their_values_what_a_controller_ignores():
    report = Report(invented.beside_a_pid(), {})
    assert report.answer[0].startswith("Of 9 designs, 5 keep the limits at every push. The best in peak input is PID,")
    (table,) = tables(report.view, 10)
    assert ["peak_input", "pid", "any", "any", "9", "0.3"] in table.rows


@pytest.mark.parametrize(
    ("limits", "named"),
    [({"peak_input": 6}, "precision is ε = 0.2,"), ({"peak_input": 6, "precision": 0.5}, "peak input is ε = 0.4,")],
)
def test_a_budget_on_the_effort_alone_asks_for_the_least_error(limits, named):
    metrics = {"peak_input": lambda p: 1 / p.epsilon, "precision": lambda p: p.epsilon}
    results = invented.results({"epsilon": [0.1, 0.2, 0.4, 0.8]}, metrics, limits=limits)
    assert f"The best in {named}" in Report(results, {}).answer[0]
