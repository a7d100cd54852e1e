"""A design's margins are stated, and poor ones warned of, though nobody has asked."""

import pytest
from servo_axis import RIG, axis

import mfcjax
from mfcjax import StudyWarning

ADVICE = r"add the line sensitivity_peak = 2 to \[limits\]"
FRAGILE = {"epsilon": 0.05531, "observer_epsilon": 0.0006823}
SOUND = {"epsilon": 0.3, "observer_epsilon": 0.008}
NAMES = ["phase_margin", "gain_margin", "delay_margin", "sensitivity_peak"]


def test_a_tuning_that_goes_to_the_edge_says_so_in_its_answer_and_its_export(tmp_path):
    """The right values are from frequency responses in NumPy."""
    bounds = {"epsilon": [0.01, 1], "observer_epsilon": [2e-4, 0.05]}
    study = {"limits": {"peak_input": 5}, "set": RIG, "metrics": ["precision"], "starts": [FRAGILE]}
    with pytest.warns(StudyWarning, match=f"Poor margins: the design epsilon = .*{ADVICE}"):
        found = mfcjax.tune(axis(), "precision", bounds, **study, out=tmp_path / "tuning")
    assert found["feasible"] and mfcjax.findings(found)["margins"][0]["poor"]
    page = (tmp_path / "tuning" / "report.html").read_text(encoding="utf-8")
    assert "That is too near to instability. To rule that out, add the line sensitivity_peak" in page

    with pytest.warns(StudyWarning, match=f"POOR MARGINS.*a phase margin of 2.8°.*{ADVICE}.*The code alone: Passed"):
        export = mfcjax.export(axis(), RIG | FRAGILE, tmp_path / "c", dtype="float64", metrics=["precision"])
    assert [export.margins[name] for name in NAMES] == pytest.approx([2.797, 1.0645, 7.609e-5, 25.94], rel=0.01)
    assert "POOR MARGINS" in (tmp_path / "c" / "controller.h").read_text()
    assert export.verdict == "passed" and tmp_path / "c" / "controller_margins.png" in export.files


def test_a_limit_on_a_margin_must_say_its_side():
    with pytest.raises(mfcjax.InputError, match=r"would be an upper limit.*phase_margin = \{ min = "):
        mfcjax.sweep(axis(), {}, limits={"phase_margin": 30})


def test_a_study_that_has_the_limit_is_not_told_to_add_it(tmp_path):
    with pytest.warns(StudyWarning, match="POOR MARGINS.*It breaks the limit on sensitivity_peak. Try"):
        study = {"dtype": "float64", "metrics": ["precision"], "limits": {"sensitivity_peak": 2}}
        assert "add the line" not in mfcjax.export(axis(), RIG | FRAGILE, tmp_path, **study).text


def test_a_sound_design_passes_plainly_with_its_margins(tmp_path):
    export = mfcjax.export(axis(), RIG | SOUND, tmp_path, dtype="float64", metrics=["precision"])
    assert not export.warnings and "\nPassed in float64" in export.text
    assert "a phase margin of 35.4°" in export.text and "a sensitivity peak of 1.89" in export.text


def test_a_sweeps_design_has_the_margins_of_its_worst_condition(tmp_path, monkeypatch):
    """A lighter mass has the higher gain. With the model's own, the design has the known margins."""
    monkeypatch.setattr("mfcjax.study.output_files.write_report", lambda *_: None)
    monkeypatch.setattr("mfcjax.analysis.signals.signal_batch", lambda _: None)
    mass = axis().parameters["plant.mass"].default

    def margins(masses, folder):
        found = mfcjax.sweep(axis(), {"plant.mass": masses}, set=RIG | SOUND, metrics=["precision"], out=folder)
        (record,) = mfcjax.findings(found)["margins"]
        return record

    nominal = margins([mass], tmp_path / "one")
    assert [nominal[name] for name in NAMES] == pytest.approx([35.38, 3.382, 0.008142, 1.888], rel=0.01)
    with pytest.warns(StudyWarning, match=f"the design, at plant.mass = {mass / 2:.4g}, has"):
        both = margins([mass, mass / 2], tmp_path / "two")
    assert both["gain_margin"] == pytest.approx(3.382 / 2, rel=0.02) and both["poor"]
