"""Fits to logs that were simulated without mfcjax, and the studies that take their results."""

import json

import drawn
import independent
import numpy as np
import pandas as pd
import pytest
import rigs
from conftest import ROOT
from rigs import HEATER, HEATER_BOUNDS, MOTOR, MOTOR_BOUNDS, heater_log, heater_output
from scipy import integrate, optimize, stats
from typer.testing import CliRunner

import mfcjax
from mfcjax import InputError, StudyWarning, findings
from mfcjax.cli import app
from mfcjax.exporting import choice
from mfcjax.fitting import search
from mfcjax.fitting.noise import Noise
from mfcjax.study.api import read_study
from mfcjax.study.source import Source

SCENARIO = rigs.heater()
SAMPLED = {"sample_time": 1.0}


def fit(log, bounds=HEATER_BOUNDS, **more):
    return mfcjax.fit(SCENARIO, log, bounds, **more)


def values(results, key="value"):
    return {name: record[key] for name, record in findings(results)["fit"].items()}


def plan(**tables):
    return read_study(Source({"scenario": SCENARIO, **tables}))


@pytest.fixture(scope="module")
def fitted():
    return fit(heater_log(1, correlation=0.95))


def test_with_white_noise_values_and_intervals_are_the_textbooks():
    log = heater_log(0)

    def model(t, *p):
        return heater_output(t, t, log["u"], dict(zip(HEATER, p, strict=True)))

    best, covariance = optimize.curve_fit(model, log["t"], log["y"], list(HEATER.values()))
    reach, results = stats.t.ppf(0.975, 896) * np.sqrt(np.diag(covariance)), fit(log)
    assert np.abs(results["value"] - best).values / reach == pytest.approx(0, abs=0.02)
    assert (results["high"] - results["low"]).values / 2 == pytest.approx(reach, rel=0.01)
    assert results["simulated"].values == pytest.approx(model(log["t"], *results["value"].values), abs=1e-4)
    assert findings(results)["trusted"] and not findings(results)["is_correlated"]


def test_with_correlated_noise_the_intervals_are_as_wide_as_the_true_scatter():
    """That of least squares under the noise's true covariance. The textbook's would be a fifth of it."""
    log, truth = heater_log(0, correlation=0.95), np.array(list(HEATER.values()))

    def model(p):
        return heater_output(log["t"], log["t"], log["u"], dict(zip(HEATER, p, strict=True)))

    solver = np.linalg.pinv(optimize.approx_fprime(truth, model, 1e-6))
    scatter = np.sqrt(np.diag(solver @ (0.3**2 * 0.95 ** np.abs(log["t"] - log["t"][:, None])) @ solver.T))
    noises = rigs.noise(np.random.default_rng(0), (5, 900), 0.3, 0.95)
    widths = [(r["high"] - r["low"]).values for r in (fit(log | {"y": model(truth) + noise}) for noise in noises)]
    assert np.mean(widths, 0) == pytest.approx(2 * 1.96 * scatter, rel=0.2)


def test_the_noise_model_at_uneven_times_against_its_dense_covariance():
    rng = np.random.default_rng(0)
    time, weights = np.cumsum(rng.exponential(size=40)), rng.normal(size=(40, 3))
    dense, noise = 0.3 * np.eye(40) + 0.7 * np.exp(-np.abs(time - time[:, None]) / 4), Noise(time[None], 0.3, 4.0)
    whitened = noise.whitened(weights[None])[0]
    assert noise.covariance(weights[None]) == pytest.approx(weights.T @ dense @ weights)
    assert whitened.T @ whitened == pytest.approx(weights.T @ np.linalg.solve(dense, weights))


def test_uneven_times_gaps_an_offset_and_a_log_cut_from_a_longer_run():
    rng = np.random.default_rng(0)
    t = np.append(0, np.cumsum(rng.uniform(0.2, 2, 800)))
    u = rng.uniform(20, 60, 20)[(t // 70).astype(int)]
    y = heater_output(t, t, u, before=u[0]) - 1.5
    y[:3] = y[200:260] = np.nan
    results = fit({"t": t + 1.7e9, "u": u, "y": y}, HEATER_BOUNDS | {"bias.y": [-5, 5]})
    assert values(results) == pytest.approx(HEATER | {"bias.y": -1.5}, rel=1e-4)
    assert findings(results)["begins_steady"] and results.sizes["point"] == 738


def test_an_input_that_goes_straight_between_its_samples():
    t = np.arange(0, 600.0, 20)
    ramp = np.maximum(t - 7.3, 0)
    y = 20 + 3 * np.exp(-t / 60) + 0.08 * (ramp + 60 * np.expm1(-ramp / 60))
    log = {"t": t, "u": np.where(t % 100, np.nan, t / 10), "y": y, "window": [0, 490]}  # it ends within a ramp
    with pytest.warns(StudyWarning, match="u is NaN at 24 samples"):
        assert values(fit(log, between_samples="linear")) == pytest.approx(HEATER, rel=1e-4)


def test_each_log_has_its_own_initial_state():
    truths = [HEATER | {"initial.T": x} for x in (23, 31, 23, 15)]
    logs = [heater_log(i, deviation=0, samples=450, truth=truth) for i, truth in enumerate(truths)]
    results = fit(logs[:2], validation=logs[2:])
    assert values(results) == pytest.approx(HEATER | {"initial.T (log 2)": 31}, rel=1e-4)
    _, same, other = findings(results)["residuals"]
    assert (same["initial_state"], other["initial_state"]) == ("the fit's", "own") and other["rms"] < 1e-3


def test_a_model_that_fails_its_validation_is_not_trusted_nor_is_a_study_on_it():
    with pytest.warns(StudyWarning, match=r"Do not trust this model.*validation log.*every initial.\* in fit.bounds"):
        results = fit(heater_log(0), validation=heater_log(1, truth=HEATER | {"plant.gain": 1.1}))
    assert "not to be trusted" in plan(fitted=results, set=SAMPLED).warnings[0]


def test_a_models_error_is_no_white_noise_under_an_input_that_is():
    """A dead time of 25 s is held at 0, and the input is drawn afresh every 60 s. The noise is known."""
    rng, t = np.random.default_rng(0), 60 * np.arange(900.0)
    u, noise = rng.choice([-30.0, 30.0], 900), rng.normal(0, 2, 900)
    truth = heater_output(t, t, u, HEATER | {"actuator.delay": 25})
    with pytest.warns(StudyWarning, match="does not determine actuator.delay"):
        results = fit({"t": t, "u": u, "y": truth + noise}, HEATER_BOUNDS | {"actuator.delay": [0, 0.1]}, starts=1)
    error = np.sqrt(np.mean((results["simulated"].values - truth - noise) ** 2 - noise**2))
    assert findings(results)["residuals"][0]["missed"] == pytest.approx(error / np.std(truth + noise), rel=0.05)


def test_a_search_that_was_cut_short_is_not_trusted():
    with pytest.warns(StudyWarning, match="stopped before converging. Raise fit.iterations"):
        results = fit(heater_log(0), starts=1, iterations=1)
    assert "not to be trusted: the search stopped" in plan(fitted=results, set=SAMPLED).warnings[0]


def test_a_loggers_spike_is_named():
    log = heater_log(0)
    log["y"][[400, 500]] = -100, 0
    with pytest.warns(StudyWarning, match="output leaps to -100 at 400 s, far from the simulation, as one of 2"):
        fit(log, starts=1)


def test_parameters_that_act_as_a_product_get_no_interval_and_are_drawn_along_their_valley():
    with pytest.warns(StudyWarning, match="cannot tell plant.gain and plant.efficiency apart"):
        results = fit(heater_log(0), HEATER_BOUNDS | {"plant.efficiency": [0.3, 1]})
    assert [name for name, low in values(results, "low").items() if low is None] == ["plant.gain", "plant.efficiency"]
    gain, efficiency = results["draws"].sel(parameter=["plant.gain", "plant.efficiency"]).values
    assert gain * efficiency == pytest.approx(0.8, rel=0.01)
    assert np.quantile(efficiency, [0.1, 0.5, 0.9]) == pytest.approx(0.3 ** np.array([0.9, 0.5, 0.1]), rel=0.05)
    assert not plan(fitted=results, set=SAMPLED, sample={}).warnings
    assert "one choice of many" in plan(fitted=results, set=SAMPLED).warnings[0]
    assert "own plant.efficiency breaks" in plan(fitted=results, set=SAMPLED | {"plant.efficiency": 1}).warnings[0]


def test_a_time_constant_that_the_samples_cannot_show_gets_no_interval_and_nothing_overflows():
    with pytest.warns(StudyWarning) as caught:
        results = fit(LOG | {"t": 1e9 * LOG["t"]}, starts=1)
    assert values(results, "low")["plant.tau"] is None and {one.category for one in caught} == {StudyWarning}


def test_a_parameter_on_its_bound_gets_no_interval():
    with pytest.warns(StudyWarning, match="plant.tau rests on its bound of 58"):
        results = fit(heater_log(0), HEATER_BOUNDS | {"plant.tau": [5, 58]})
    assert [name for name, low in values(results, "low").items() if low is None] == ["plant.tau"]
    assert "on a bound of plant.tau" in plan(fitted=results, set=SAMPLED).warnings[0]


def test_two_lags_that_can_change_places_are_named():
    log = heater_log(0, deviation=0.02)
    lagging = heater_output(log["t"], log["t"], log["u"], HEATER | {"plant.tau": 15.0, "initial.T": 20.0})
    slow = heater_output(log["t"], log["t"], log["u"], HEATER | {"initial.T": 20.0})
    y = (60 * slow - 15 * lagging) / 45 + np.random.default_rng(0).normal(0, 0.05, 900)
    with pytest.warns(StudyWarning, match="Another fit is as good"):
        results = fit(
            log | {"y": y},
            {"plant.tau": [5, 500], "actuator.lag": [5, 500]},
            set={"plant.gain": 0.8, "actuator.delay": 7.3},
        )
    assert sorted(values(results).values()) == pytest.approx([15, 60], rel=0.01) and results["low"].isnull().all()
    assert "Other values of plant.tau, actuator.lag fit" in plan(fitted=results, set=SAMPLED).warnings[0]


def test_an_unstable_plant_is_fitted_in_windows_on_the_logs_clock():
    """The load sets in within the sixth window."""
    log, other = rigs.motor_logs(0, 2, correlation=0.95, deviation=0.001, toppling=30.0, load=4.0, samples=1200)
    truth = MOTOR | {"plant.toppling": 30.0, "plant.load.values2": 4.0}
    bounds = MOTOR_BOUNDS | {"plant.toppling": [0, 60], "plant.load.values2": [-10, 10]}
    results = mfcjax.fit(rigs.motor(), log, bounds, window_length=0.4, validation=other)
    assert values(results) == pytest.approx(truth, rel=0.02)
    assert [record["rms"] < 0.001 for record in findings(results)["residuals"]] == [True, True]


def test_the_cascaded_tanks():
    file = ROOT.parent / "shared" / "rigs" / "cascaded_tanks.csv"
    if not file.is_file():
        pytest.skip("the cascaded tanks are not in ../shared/rigs")
    results = rigs.fit_tanks(file)
    on_fitted, on_validation = (record["rms"] for record in findings(results)["residuals"])
    assert on_fitted <= 0.2275 and on_validation <= 0.30 and findings(results)["draws_rms"] < 0.3
    by_scipy = [0.04560, 0.06646, 0.04303, 0.846, 0.00621, 6.680, 5.170]
    assert results["value"].values == pytest.approx(by_scipy, rel=2e-3)


LOG = heater_log(0)
NOISE = 20 + np.random.default_rng(0).normal(0, 0.1, 900)


@pytest.mark.parametrize(
    ("log", "more", "message"),
    [
        (LOG | {"u": LOG["y"], "y": LOG["u"]}, {}, "mistaken for each other"),
        (LOG | {"u": np.zeros(900), "y": NOISE}, {}, "no excitation.*only noise"),
        (LOG | {"y": np.full(900, 20)}, {}, "output stays at 20"),
        (LOG | {"u": LOG["y"]}, {}, "the same signal"),
        (LOG | {"t": pd.to_timedelta(LOG["t"], "s").as_unit("ns")}, {}, r"log\.t must be .* real numbers"),
        (LOG | {"y": LOG["y"][1:]}, {}, "t has 900 values, u 900 and y 899"),
        (LOG | {"t": LOG["t"][::-1]}, {}, "runs backwards"),
        (LOG | {"window": [1000, 2000]}, {}, "no output from 1000 s"),
        (LOG | {"sheet": 1}, {}, "sheet is for a file"),
        ({"t": LOG["t"], "u": LOG["u"]}, {}, "needs either file"),
        ({"file": "log.csv"}, {}, "needs input"),
        ([], {}, "fit.log is empty"),
        ([LOG, LOG], {}, "log 2 holds only samples that the log 1 has too"),
        (LOG, {"validation": LOG | {"window": [450, 900]}}, "validation log holds only samples that the log has too"),
        (LOG, {"bounds": {"model.gain": [0, 1]}}, "Write plant.gain"),
        (LOG, {"set": {"epsilon": 0.1}}, "epsilon stands in .set., but has no effect"),
        (LOG, {"set": {"plant.gain": 1}}, "both .set. and fit.bounds"),
        (LOG, {"window_length": 2}, "Raise fit.window_length"),
        (LOG, {"limits": {"precision": 1}}, "limits cannot be combined with .fit."),
    ],
)
def test_bad_input_is_named(log, more, message):
    with pytest.raises(InputError, match=message):
        fit(log, **more)


def test_a_file_in_other_units_with_gaps_in_either_channel(tmp_path):
    file, table = tmp_path / "log.csv", pd.DataFrame({"t (ms)": 1000 * LOG["t"], "u (%)": LOG["u"], "T (K)": LOG["y"]})
    table["T (K)"] += 273.15
    table.iloc[[0, 1, 50, 51], 2] = table.iloc[60, 1] = np.nan
    table.to_csv(file, index=False)

    def read(**keys):
        return plan(fit={"log": {"file": str(file), **keys}, "bounds": HEATER_BOUNDS}).task.logs[0]

    log, kept = read(input="u", output="T"), np.delete(np.arange(900), [0, 1, 50, 51])
    assert log.time == pytest.approx(kept) and log.outputs[0].values == pytest.approx(LOG["y"][kept])
    assert log.inputs[0].at(LOG["t"]) == pytest.approx(LOG["u"])
    with pytest.raises(InputError, match="mistaken for each other"):
        read(input="T", output="u")
    with pytest.raises(InputError, match=r'output_unit = "°F"\. Remove output_unit from \[fit.log\]'):
        read(input="u", output="T", output_unit="°F")


def test_a_repeated_time_is_a_jump_and_one_that_starts_again_is_refused(tmp_path):
    def planned(time, u):
        file = tmp_path / "log.csv"
        pd.DataFrame({"t (s)": time, "u (%)": u, "T (degC)": 20 + np.sin(time)}).to_csv(file, index=False)
        return plan(fit={"log": {"file": str(file), "input": "u", "output": "T"}, "bounds": HEATER_BOUNDS})

    (log,) = planned(np.r_[0:11, 10:30], [0] * 11 + [60] * 20).task.logs
    assert log.inputs[0].at(np.array([9.999, 10.001])).tolist() == [0, 60] and log.time.tolist() == list(range(30))
    assert "merged to their mean" in planned(np.arange(60) // 2, np.arange(60)).warnings[0]
    with pytest.raises(InputError, match=r"line 22 runs backwards.*a list of logs"):
        planned(np.r_[0:20, 0:20], np.arange(40))


def test_empty_rows_in_a_log_without_a_time_get_a_warning(tmp_path):
    def planned(hole):
        table, file = pd.DataFrame({"u": LOG["u"], "y": LOG["y"]}), tmp_path / "log.csv"
        table.iloc[100:110] = np.nan
        table.to_csv(file, index=False, na_rep=hole)
        log = {"file": str(file), "input": "u", "output": "y", "time_step": 1}
        return plan(fit={"log": log, "bounds": HEATER_BOUNDS})

    assert "Line 102 holds no sample" in planned("").warnings[0]
    as_advised = planned("NaN")
    assert not as_advised.warnings and as_advised.task.logs[0].time[-1] == 899


@pytest.mark.parametrize(
    ("form", "message"),
    [
        ("%Y-%m-%d %H:%M:%S", "input on 2024-03-05, at line 2 and the output on 2024-03-06, at line 17"),
        ("%H:%M:%S", "different days: the input at line 2 and the output at line 17"),
    ],
)
def test_channels_that_begin_on_different_days_are_not_taken_for_one_days(tmp_path, form, message):
    time, values = pd.date_range("2024-03-05 23:50", periods=60, freq="min").strftime(form), np.arange(60.0)
    pd.DataFrame({"time": time, "u": values, "y": np.where(values < 15, np.nan, values)}).to_csv(tmp_path / "log.csv")
    with pytest.raises(InputError, match=message):
        fit({"file": str(tmp_path / "log.csv"), "input": "u", "output": "y"})


def test_a_stored_fit_is_resumed_reported_and_taken_by_its_folder(tmp_path, monkeypatch, fitted):
    log, steps, advance = heater_log(1, correlation=0.95), [], search._advance

    def counting(problem, searches):
        steps.append(searches.iterations.max())
        if len(steps) == 4:
            raise KeyboardInterrupt
        advance(problem, searches)

    monkeypatch.setattr(search, "_advance", counting)
    monkeypatch.setattr("mfcjax.fitting.fit._SECONDS_BETWEEN_SAVES", -1)
    with pytest.raises(KeyboardInterrupt):
        fit(log, out=tmp_path)
    results = fit(log, out=tmp_path, title="<b>$x$")
    assert steps[:5] == [0, 1, 2, 3, 3] and values(results) == values(fitted)

    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "<b>" not in page and page.index("not validated") < page.index("plant.tau") < page.index("<figure>")
    figures = drawn.figures(tmp_path)
    output, residual, _ = figures["fit"].axes
    np.testing.assert_array_equal(drawn.curve(output, "measured"), [results["time"], results["measured"]])
    np.testing.assert_array_equal(residual.lines[0].get_ydata(), results["measured"] - results["simulated"])
    np.testing.assert_array_equal(figures["correlations"].axes[0].images[0].get_array(), results["correlation"])
    assert pd.read_csv(tmp_path / "results.csv")["high"].tolist() == pytest.approx(results["high"].values)
    assert plan(fitted=str(tmp_path), set=SAMPLED).experiment.fixed["model.tau"] == values(fitted)["plant.tau"]
    assert values(fit(heater_log(2), out=tmp_path)) != values(fitted)  # other data are another study


def test_plant_and_model_take_a_fits_values_unless_the_study_has_its_own(fitted):
    found, experiment = values(fitted), plan(fitted=fitted, set=SAMPLED | {"model.tau": 50}).experiment
    taken = {name: found[name] for name in ("plant.gain", "plant.tau", "actuator.delay")}
    assert experiment.fixed == taken | SAMPLED | {"model.gain": found["plant.gain"], "model.tau": 50}
    assert experiment.draws is None
    assert "s is left out" in plan(fitted=fitted).warnings[0]
    with pytest.raises(InputError, match=r"The fit has .*, and this scenario does not"):
        read_study(Source({"scenario": "acceleration", "fitted": fitted}))


def test_the_draws_have_the_fits_intervals_and_correlations(fitted):
    names = ["plant.gain", "plant.tau", "actuator.delay"]
    drawn = plan(fitted=fitted, set=SAMPLED, sample={}, samples=8192).experiment.draws.values(0, 8192)
    assert list(drawn) == names
    own, columns = fitted.sel(parameter=names, other=names), np.array(list(drawn.values()))
    assert np.corrcoef(columns) == pytest.approx(own["correlation"].values, abs=0.04)
    inside = (columns > own["low"].values[:, None]) & (columns < own["high"].values[:, None])
    assert inside.mean(1) == pytest.approx(0.95, abs=0.012)


ROWS = pd.DataFrame({"plant.gain": [0.4, 0.6, 1.0], "plant.tau": [20.0, 40.0, 25.0]})


def test_rows_are_drawn_whole_and_are_one_factor_and_one_worst_case(tmp_path):
    ROWS.to_csv(tmp_path / "rows.csv", sep=";", decimal=",")
    study = {"samples": 256, "metrics": ["precision"], "sensitivity": {}, "worst_case": {"metric": "precision"}}
    results = mfcjax.monte_carlo(SCENARIO, draws=tmp_path / "rows.csv", **study)
    pairs, counts = np.unique([results["plant.gain"], results["plant.tau"]], axis=1, return_counts=True)
    assert pairs.T.tolist() == ROWS.values.tolist() and counts == pytest.approx(256 / 3, abs=8)
    (index,), (worst,) = findings(results)["sensitivity"], findings(results)["worst_case"]
    assert index["parameter"] == "the measured set" and index["total"] == pytest.approx(1, abs=0.15)
    assert worst["precision"] == pytest.approx(float(results["precision"].max()), rel=2e-3)
    assert [worst["plant.gain"], worst["plant.tau"]] in ROWS.values.tolist()


def test_a_file_of_draws_keeps_its_first_row_and_is_in_the_parameters_units(tmp_path):
    def drawn(text):
        (tmp_path / "rows.csv").write_text(text)
        return [joint.arguments for joint in plan(draws=str(tmp_path / "rows.csv")).measured.drawn.values()]

    assert drawn("sample_time,plant.gain\n1,2\n0.5,3\n2,4\n") == [(1, 0.5, 2), (2, 3, 4)]  # not channel numbers
    assert drawn("plant.tau,plant.gain\n[sec],-\n20,0.5\n30,0.6\n") == [(20, 30), (0.5, 0.6)]
    for rows in ("min,-\n2,0.5\n3,0.6\n", "2 min,0.5\n3 min,0.6\n"):
        with pytest.raises(InputError, match=r"column 'plant.tau' is min, not s"):
            drawn(f"plant.tau,plant.gain\n{rows}")


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"draws": ROWS.rename(columns={"plant.tau": "plant.tua"})}, "Did you mean 'plant.tau'"),
        ({"draws": ROWS.replace(40.0, np.nan)}, "column plant.tau of draws must be a list of numbers, without NaN"),
        ({"draws": {"plant.tau": np.array([1, 2], "m8[ns]")}}, "must be a list of numbers"),
        ({"draws": {"sample_time": [1, -1]}}, "is -1 in row 2"),
        ({"draws": {"plant.gain": [1], "plant.tau": [1, 2]}}, "a value in every row"),
        ({"draws": ROWS, "set": {"plant.tau": 1}}, "both draws and another table"),
        ({"fitted": ROWS}, "fitted must be the folder"),
        ({"fitted": "nowhere"}, "no results at"),
    ],
)
def test_bad_measurements_are_named(tables, message):
    with pytest.raises(InputError, match=message):
        plan(**tables)


def test_the_shipped_example_is_understood():
    result = CliRunner().invoke(app, ["check", str(ROOT / "studies" / "oven" / "oven_fit.toml"), "--json"])
    understood = json.loads(result.stdout)
    assert not understood["warnings"] and list(understood["logs"]) == ["log", "validation log"]


def test_an_infinite_limit_is_checked_as_valid_json():
    assert plan(set={"actuator.min": -np.inf}).check()["set"] == {"actuator.min": "-inf"}


def test_swapped_columns_of_a_slow_test_are_found_although_they_fit_fairly_well():
    t = np.arange(900.0)
    u = np.where(t < 450, 30.0, 80.0)
    y = heater_output(t, t, u, dict(zip(HEATER, [0.75, 12, 0.5, 42.5], strict=True)), before=30)
    with pytest.raises(InputError, match=r"mistaken for each other.*residual is 2\d %"):
        fit({"t": t, "u": y, "y": u}, HEATER_BOUNDS | {"bias.y": [-60, 60], "initial.T": [0, 100]})


@pytest.mark.parametrize("window", [[0, 900], [400, 900]])
def test_an_input_of_a_few_samples_is_not_tried_as_the_output(window):
    """Four unknowns would match three samples, and the second window holds none."""
    u = np.full(900, np.nan)
    u[[0, 150, 300]] = 20, 35, 30
    with pytest.warns(StudyWarning):
        assert not findings(fit(LOG | {"u": u, "window": window}, starts=1))["trusted"]


def test_a_dropout_in_which_the_input_changes_gets_a_warning():
    def warned(first, last):
        log = {name: np.delete(column, np.s_[first:last]) for name, column in LOG.items()}
        return plan(fit={"log": log, "bounds": HEATER_BOUNDS}).warnings

    assert "nothing for 41 s after 59 s" in warned(60, 100)[0] and not warned(80, 120)


def test_the_cars_mass_and_shaft_from_a_log_by_scipy():
    t = np.linspace(0, 3, 301)
    u = 100.0 * (t >= 0.5) - 60.0 * (t >= 2)

    def rate(time, x):
        of_loop = independent.loop([*x, 0, 0], (0, 0, 0), 1.0, k_c=4000.0)[0]
        return [(u[np.searchsorted(t, time, "right") - 1] - x[0]) / independent.TAU, *of_loop[1:5]]

    start = independent.rolling(10.0)[:5]
    y = integrate.solve_ivp(rate, (0, 3), start, "LSODA", t, rtol=1e-8, atol=1e-10).y[2] / independent.I_G
    known = dict(zip([f"initial.{name}" for name in ("T_m", "phi_c", "omega_c", "omega_r", "v_x")], start, strict=True))
    bounds = {"plant.m": [1000, 3000], "plant.k_c": [2000, 8000]}
    results = mfcjax.fit("acceleration", {"t": t, "u": u, "y": y}, bounds, set=known, starts=8)
    assert values(results) == pytest.approx({"plant.m": 1950, "plant.k_c": 4000}, rel=1e-3)


def test_a_cluster_gives_the_same_fit(fitted):
    distributed = pytest.importorskip("distributed")
    options = {"processes": False, "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with (
        distributed.Client(n_workers=1, set_as_default=False, **options) as client,
        distributed.get_task_stream(client) as tasks,
    ):
        results = fit(heater_log(1, correlation=0.95), client=client)
    assert values(results) == pytest.approx(values(fitted), rel=1e-9) and len(tasks.data) > 5


def test_figures_and_export_hold_a_swept_condition_at_the_fitted_value(fitted):
    guess = SCENARIO.parameters["plant.tau"].default
    swept = plan(fitted=fitted, set=SAMPLED, sweep={"plant.tau": [guess, 1.05 * HEATER["plant.tau"]]})
    assert swept.experiment.focus() == {"plant.tau": 1}


def test_a_fitted_dead_time_can_have_its_first_command_in_an_export(fitted):
    design = choice.of_study(plan(fitted=fitted, set=SAMPLED).source, {"actuator.initial": 4.0})
    assert design.given["actuator.initial"] == 4 and design.given["actuator.delay"] > 0
