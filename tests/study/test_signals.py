"""The tables that put signals into a scenario: [logged], and [reference] for several outputs."""

import numpy as np
import pytest
import rigs
from scipy import signal

import mfcjax
from mfcjax import InputError, Logged
from mfcjax.exporting import choice
from mfcjax.study.api import read_study
from mfcjax.study.source import Source


class Room(mfcjax.AbstractPhysicalPlant):
    outside: Logged = Logged(0.0)
    door: Logged = Logged(0.0, between_samples="held")

    units = {"outside": "°C"}

    def x0(self):
        return [0.0]

    def f(self, x, u, t):
        return [u + self.outside(t) - x[0] - self.door(t)]

    def h(self, x):
        return x[0]


ROOM = mfcjax.Scenario(Room(), mfcjax.SetPoint(0.0), k=[1.0], epsilon=0.5, t_end=4)
TIMES, OUTSIDE = np.arange(5.0), np.array([0.0, 3.0, 1.0, 1.0, 2.0])


def plan(scenario=ROOM, **tables):
    return read_study(Source({"scenario": scenario, **tables}))


def precision(**logged):
    return mfcjax.sweep(ROOM, {}, logged=logged, metrics=["precision"])["precision"].item()


@pytest.fixture
def weather(tmp_path):
    rows = (f"{1000 * t},{kelvin}" for t, kelvin in zip(TIMES, OUTSIDE + 273.15, strict=True))
    (tmp_path / "weather.csv").write_text("\n".join(["t (ms),air (K)", *rows]))
    return {"file": str(tmp_path / "weather.csv"), "column": "air"}


def test_a_logged_signal_disturbs_the_plant_unless_the_model_gets_it_too(weather):
    """The error follows ė = −2 e + d."""
    t = np.linspace(0, 4, 2001)
    _, error, _ = signal.lsim(([1], [1, 2]), np.interp(t, TIMES, OUTSIDE), t)
    assert precision(outside=weather) == pytest.approx(error.max(), rel=1e-3)
    assert precision(outside=weather | {"measured": True}) < 1e-9


@pytest.mark.parametrize(
    ("controller", "measured", "warns"), [("mfc", True, True), ("mfc", False, False), ("mfc_observer", True, False)]
)
def test_an_export_warns_if_its_c_would_replay_a_log(weather, controller, measured, warns):
    design = {"controller": controller, "sample_time": 0.01}
    study = Source({"scenario": ROOM, "set": design, "logged": {"outside": weather | {"measured": measured}}})
    said = " ".join(choice.of_study(study, {}).signal_doubts())
    assert ("replays the model's log of outside," in said) == warns


def test_no_step_passes_over_a_short_pulse():
    pulse = {"knots": [[1, 0], [3, 1e4], [3.0001, 0]]}
    assert precision(door=pulse) == pytest.approx(-1e4 / 2 * np.expm1(-2e-4), rel=1e-3)


def test_a_signal_holds_its_first_and_last_values():
    straight, held = (Logged([1, 3, 2], times=[1, 2, 4], between_samples=how) for how in ("linear", "held"))
    assert [straight(t) for t in (0, 1.5, 3, 9)] == [1, 2, 2.5, 2] and [held(t) for t in (0, 1.5, 3, 9)] == [1, 1, 3, 2]


def test_a_window_moves_a_signal_and_one_that_ends_early_warns(weather):
    study = plan(logged={"outside": weather | {"window": [1.5, 3]}})
    assert study.scenario.plant.outside(0.0) == pytest.approx(2)
    assert "outside ends at 1.5 s, and its last value holds until 4 s" in study.warnings[0]


def test_each_output_has_a_column_or_knots_or_keeps_its_reference(tmp_path):
    (tmp_path / "levels.csv").write_text("t (s),a (mm),b (mm)\n" + "".join(f"{t},0,{120 + t}\n" for t in range(10)))
    table = {"file": str(tmp_path / "levels.csv"), "column": {"right": "b"}}

    def references(table):
        study = plan(rigs.four_tanks(), reference=table, set={"settle_time": 0})
        return [one.derivatives(5.0, {}, {}, 0)[0] for one in study.scenario.bare_loop.reference], study.check()

    assert references(table)[0] == pytest.approx([14, 12.5])
    values, understood = references(table | {"knots": {"left": [[0, 0.1], [10, 0.2]]}, "unit": {"left": "m"}})
    assert values == pytest.approx([15, 12.5])
    assert [understood["reference"][key] for key in ("duration_s", "left.largest", "right.unit")] == [10, 20, "cm"]


KNOTS = [[0, 1], [5, 2]]


@pytest.mark.parametrize(
    ("reference", "message"),
    [
        ({"knots": KNOTS}, "goes by their names: left, right"),
        ({"file": "levels.csv"}, "goes by their names"),
        ({"knots": {"lfet": KNOTS}}, "Did you mean 'left'"),
        ({"knots": {"left": KNOTS}, "file": "levels.csv"}, "a column for no output"),
        ({"column": {"left": "a"}}, r"left: \[reference\] needs either file"),
        ({"knots": {"left": KNOTS, "right": [[2, 1], [5, 2]]}}, "left and right begin 2 s apart"),
    ],
)
def test_a_bad_reference_for_several_outputs_is_named(reference, message):
    with pytest.raises(InputError, match=message):
        plan(rigs.four_tanks(), reference=reference)


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"reference": {"knots": {"y": KNOTS}}}, "reference.knots goes by name"),
        ({"logged": {"outsde": {"knots": KNOTS}}}, "Did you mean 'outside'"),
        ({"logged": {"outside": {}}}, r"\[logged.outside\] needs either file"),
        ({"logged": {"outside": {"knots": KNOTS, "window": [7, 9]}}}, "window must begin before its end"),
        ({"logged": {"load": {"knots": KNOTS}}, "scenario": "acceleration"}, "has no Logged field. Declare `load"),
        ({"logged": {"door": {"knots": KNOTS}}, "fit": {"log": {}, "bounds": {}}}, "each log has its own"),
    ],
)
def test_a_bad_table_is_named(tables, message):
    with pytest.raises(InputError, match=message):
        plan(**tables)


@pytest.mark.parametrize(
    ("values", "times", "message"),
    [([1, 2], [0], "a time for each value"), ([1, np.nan], [0, 1], "nan at index 1"), ([1, 2], [1, 0], "ascending")],
)
def test_bad_samples_are_named(values, times, message):
    with pytest.raises(InputError, match=message):
        Logged(values, times=times)
