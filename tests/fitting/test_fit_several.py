"""Fits to logs of the four tanks, with two pumps, two levels and a logged tap. The logs are made without mfcjax."""

import drawn
import numpy as np
import pandas as pd
import pytest
import rigs
from rigs import FOUR_TANKS, FOUR_TANKS_BOUNDS

import mfcjax
from mfcjax import InputError, StudyWarning, findings
from mfcjax.fitting.noise import Noise
from mfcjax.study.api import read_study
from mfcjax.study.source import Source

SAMPLES, DEVIATIONS, COMMON = 200, (0.03, 0.15), -0.95
LOG, OTHER = rigs.four_tank_logs(0, 2, common=COMMON, samples=SAMPLES)
TRUTH = np.array(list(FOUR_TANKS.values()))


def fit(log, bounds=FOUR_TANKS_BOUNDS, **more):
    return mfcjax.fit(rigs.four_tanks(), log, bounds, starts=2, **more)


def plan(**tables):
    return read_study(Source({"scenario": rigs.four_tanks(), **tables}))


def planned(log, bounds=FOUR_TANKS_BOUNDS, set=None, **more):
    return plan(fit={"log": log, "bounds": bounds, **more}, set=set)


def with_level(log, **levels):
    return log | {"y": log["y"] | levels}


@pytest.fixture(scope="module")
def fitted():
    return fit(LOG, validation=OTHER)


def exact_levels(values):
    """Those of `LOG`, in parts of their noise. NaN is a gap."""
    truth = dict(zip(FOUR_TANKS, values, strict=True))
    log, _ = rigs.four_tank_logs(0, 2, deviations=(0, 0), samples=SAMPLES, truth=truth)
    return np.concatenate([y / deviation for y, deviation in zip(log["y"].values(), DEVIATIONS, strict=True)])


def test_values_and_intervals_are_those_of_least_squares_weighted_by_the_true_noise(fitted):
    """The noises of the two levels go together. Intervals that took them to be independent would be off."""
    exact, steps = exact_levels(TRUTH), np.diag([1e-6, 1e-6, 1e-6, 1.0, 1e-6, 1e-6, 1e-6])
    slopes = np.array([(exact_levels(TRUTH + step) - exact) / step.sum() for step in steps]).T
    noise = np.concatenate([y / deviation for y, deviation in zip(LOG["y"].values(), DEVIATIONS, strict=True)]) - exact
    kept = ~np.isnan(exact)
    solver, covariance = np.linalg.pinv(slopes[kept]), np.kron([[1, COMMON], [COMMON, 1]], np.eye(SAMPLES))
    reach = 1.96 * np.sqrt(np.diag(solver @ covariance[kept][:, kept] @ solver.T))
    independent = 1.96 * np.linalg.norm(solver, axis=1)
    assert (fitted["value"].values - TRUTH - solver @ noise[kept]) / reach == pytest.approx(0, abs=0.1)
    found = (fitted["high"] - fitted["low"]).values / 2
    assert found == pytest.approx(reach, rel=0.1)
    assert np.std(found / reach) < np.std(found / independent) / 2  # the noise's size, as estimated, is common to all


def test_the_loadings_of_correlated_noise_give_the_same_sums():
    rng = np.random.default_rng(0)
    time, weights, values = np.cumsum(rng.exponential(size=(2, 20)), 1), *rng.normal(size=(2, 2, 20, 3))
    noise = Noise(time, 0.3, 4.0)
    assert np.sum(noise.loadings(weights) * noise.whitened(values)) == pytest.approx(np.sum(weights * values))


def test_the_unit_of_an_output_changes_nothing(fitted):
    logs = [with_level(log, right=1e6 * log["y"]["right"]) for log in (LOG, OTHER)]
    bounds = FOUR_TANKS_BOUNDS | {"right.bias.y": [-2e6, 2e6]}
    scaled = fit(logs[0], bounds, validation=logs[1], set={"plant.scale": 1e6})
    for key in ("value", "low", "high"):
        assert scaled[key].values / [1, 1, 1, 1, 1, 1, 1e6] == pytest.approx(fitted[key].values, rel=1e-7)


def test_each_output_has_its_own_residual_and_gaps_in_each_log(fitted):
    records = findings(fitted)["residuals"]
    assert [(record["output"], record["samples"]) for record in records] == [("left", 200), ("right", 100)] * 2
    assert [record["rms"] for record in records] == pytest.approx(DEVIATIONS * 2, rel=0.2)
    np.testing.assert_array_equal(fitted["right.measured"], np.append(LOG["y"]["right"], OTHER["y"]["right"]))
    np.testing.assert_array_equal(fitted["tap.logged"], np.append(LOG["logged"]["tap"], OTHER["logged"]["tap"]))
    assert findings(fitted)["trusted"]


def test_a_fault_in_one_output_is_named_and_each_channel_is_reported(tmp_path):
    right = OTHER["y"]["right"] + 2
    right[50] = -99
    with pytest.warns(StudyWarning) as caught:
        results = fit(LOG, validation=with_level(OTHER, right=right), out=tmp_path)
    spike, objection = (str(one.message) for one in caught)
    assert "output 'right' leaps to -99 at 100 s" in spike and "validation log's output 'right'" in objection
    assert "The RMS residual of right is 0.1" in (tmp_path / "report.html").read_text(encoding="utf-8")
    rows = drawn.figures(tmp_path)["fit"].axes[::2]
    assert [ax.get_ylabel().split()[0] for ax in rows] == [
        "left",
        "residual",
        "right",
        "residual",
        "pump1",
        "pump2",
        "tap",
    ]
    np.testing.assert_array_equal(drawn.curve(rows[2], "measured"), [LOG["t"][::2], LOG["y"]["right"][::2]])
    assert not findings(results)["trusted"]


def test_windows_share_their_states_between_the_outputs_and_one_in_a_gap_is_left_out():
    (log,) = rigs.four_tank_logs(1, 1, correlation=0.8, deviations=(0.001, 0.005), samples=600)
    log["y"]["right"][195:305] = np.nan
    results = mfcjax.fit(rigs.four_tanks(), log, FOUR_TANKS_BOUNDS, window_length=200)
    assert results["value"].values == pytest.approx(TRUTH, rel=0.03)
    assert findings(results)["windows"] == 5 and findings(results)["is_correlated"]


def test_a_later_study_takes_each_inputs_values_unless_it_has_its_own(fitted):
    found = fitted["value"].to_series().to_dict()
    fixed = plan(fitted=fitted, set={"sample_time": 1.0}).experiment.fixed
    assert [name for name in found if fixed.get(name) != found[name]] == ["initial.x3", "right.bias.y"]
    study = plan(fitted=fitted, set={"actuator.lag": 2.0})
    assert "pump2.actuator.lag" not in study.experiment.fixed and "s at pump1 is left out" in study.warnings[0]


def test_a_bare_name_gives_each_channel_an_unknown_of_its_own():
    bounds = {"actuator.lag": [1, 9], "pump2.actuator.lag": [2, 5], "bias.y": [-1, 1]}
    task = planned(LOG, bounds, set={"left.bias.y": 0.5, "actuator.max": 4.0}).task
    assert task.bounds == {"pump1.actuator.lag": (1, 9), "pump2.actuator.lag": (2, 5), "right.bias.y": (-1, 1)}
    assert task.fixed == {"left.bias.y": 0.5, "pump1.actuator.max": 4, "pump2.actuator.max": 4}


def test_a_file_has_a_column_and_a_unit_for_each_channel(tmp_path):
    columns = {"t (s)": LOG["t"], "h2": LOG["y"]["right"] / 100, "v2 (mV)": 1000 * LOG["u"]["pump2"]}
    columns |= {"v1": LOG["u"]["pump1"], "h1 (mm)": 10 * LOG["y"]["left"], "q": LOG["logged"]["tap"]}
    pd.DataFrame(columns).to_csv(tmp_path / "log.csv", index=False)
    table = {"file": str(tmp_path / "log.csv"), "input": {"pump2": "v2", "pump1": "v1"}, "logged": {"tap": "q"}}
    table |= {"output": {"left": "h1", "right": 2}, "output_unit": {"right": "m"}}
    (read,), (given,) = planned(table).task.logs, planned(LOG).task.logs
    for trace, wanted in zip((*read.drivers, *read.outputs), (*given.drivers, *given.outputs), strict=True):
        assert np.array(trace[:2]) == pytest.approx(np.array(wanted[:2]))
    with pytest.raises(InputError, match=r'output_unit.left = "m"\. Remove output_unit.left from \[fit.log\]'):
        planned(table | {"output_unit": "m"})
    with pytest.raises(InputError, match=r"logged.tap and input.pump1 are both 'v1'"):
        planned(table | {"logged": {"tap": "v1"}})


def test_a_logged_signal_that_ends_early_or_is_left_out_is_mentioned():
    tap = np.where(LOG["t"] > 300, np.nan, LOG["logged"]["tap"])
    assert "has 'tap' only from 0 s to 300 s" in planned(LOG | {"logged": {"tap": tap}}).warnings[0]
    assert "No log has tap" in planned(LOG | {"logged": {}}).notes[0]


@pytest.mark.parametrize(
    ("log", "more", "message"),
    [
        (LOG | {"u": np.ones((SAMPLES, 2))}, {}, "log.u goes by their names: { pump1 = …, pump2 = … }"),
        (LOG | {"y": {"left": LOG["y"]["left"]}}, {}, "no entry for the output 'right'"),
        (with_level(LOG, rihgt=LOG["t"]), {}, "Did you mean 'right'"),
        (with_level(LOG, right=np.ones(SAMPLES)), {}, "output 'right' stays at 1"),
        (with_level(LOG, right=np.ones(3)), {}, "y.left 200 and y.right 3"),
        (LOG | {"logged": {"tab": LOG["t"]}}, {}, "Did you mean 'tap'"),
        (LOG, {"validation": OTHER | {"logged": {}}}, "has the logged signal 'tap'. Give it to every log"),
        (LOG, {"window_length": 50}, "too few samples of the log's output 'right'"),
        (LOG, {"set": {"pump1.actuator.rate": 1}}, "needs pump1.actuator.lag"),
        (LOG, {"bounds": {"left.epsilon": [0.1, 1]}}, "has no effect"),
    ],
)
def test_bad_input_is_named(log, more, message):
    with pytest.raises(InputError, match=message):
        planned(log, **more)
