"""Analyses whose assumptions can fail unseen: gradients, units, noise, ranges, and the theorem's premises."""

import inspect
import math

import numpy as np
import pytest
import xarray as xr
from plants import chain
from scipy import stats

import mfcjax
from mfcjax.analysis import stability, statistics
from mfcjax.analysis.bounds import impulse_norms
from mfcjax.analysis.descent import Local, descend
from mfcjax.analysis.statistics import interval_of_counts, probability_interval
from mfcjax.analysis.tuning import Tuner
from mfcjax.base.limits import Limit
from mfcjax.batch.batch import Checks
from mfcjax.batch.checkpoints import Checkpoints
from mfcjax.batch.draws import Distribution, Draws, UnitCube
from mfcjax.batch.experiment import Experiment
from mfcjax.batch.sites import Solved
from mfcjax.study import schema, worst_case
from mfcjax.study.api import read_study
from mfcjax.study.sensitivity import sobol_indices
from mfcjax.study.source import Source

pytestmark = pytest.mark.usefixtures("no_unasked_margins")


def plan(**tables):
    return read_study(Source({"scenario": chain(1), **tables}))


@pytest.fixture
def formulas(monkeypatch):
    """Let closed forms stand in for the solver. Each gives a metric and its derivative in k1."""

    def use(**metrics):
        def batch(values):
            found = {name: np.broadcast_arrays(*formula(values), values["k1"]) for name, formula in metrics.items()}
            status = np.zeros(len(values["k1"]), int)
            return Solved(
                {m: x[0] for m, x in found.items()},
                {m: x[1][None] for m, x in found.items()},
                {},
                {},
                status,
                0,
                0 * status,
            )

        batch.defaults, batch.checks, batch.under = {"max_steps": 1}, Checks(), lambda _: batch
        monkeypatch.setattr(Experiment, "batch", lambda *_: batch)
        monkeypatch.setattr("mfcjax.analysis.tuning.prepare", lambda *_: None)
        monkeypatch.setattr(Tuner, "_has_default", lambda _: False)

    return use


def tuned(limit, **tables):
    table = {"objective": "peak_input", "bounds": {"k1": [0.1, 100]}} | tables.pop("tune", {})
    made = plan(tune=table, limits={"precision": limit}, metrics=["peak_input", "precision"], **tables)
    return Tuner(made.experiment, made.task).run(Checkpoints(), lambda _: None)[0]


@pytest.mark.parametrize("unit", [1e-18, 1.0, 1e18])
@pytest.mark.parametrize("slope", [1.0, math.nan, math.inf])
def test_tuning_needs_neither_units_near_one_nor_a_finite_gradient(formulas, unit, slope):
    formulas(
        peak_input=lambda v: (unit * v["k1"], unit * slope),
        precision=lambda v: (unit / v["k1"], -unit * slope / v["k1"] ** 2),
    )
    found = tuned(unit / 7)
    assert found["k1"] == pytest.approx(7, rel=1e-3) and found["feasible"] and found["converged"]
    assert found["active"] == "precision limit"


def test_a_search_without_a_slope_has_not_converged():
    def only_at_the_start(searches, z):
        return Local(np.where(z[:, 0] == 0.5, 1.0, np.nan), z * np.nan, z[:, :0], z[:, :0, None])

    assert not descend(only_at_the_start, np.array([[0.5]]), 0.1, 100).converged[0]


def test_tuning_with_metrics_that_are_zero_or_infinite(formulas):
    """Like an overshoot, the objective is 0 up to k1 = 5. Like a settling time, the other is infinite under 2."""
    formulas(
        peak_input=lambda v: (np.maximum(v["k1"] - 5, 0), 1.0 * (v["k1"] > 5)),
        precision=lambda v: (np.where(v["k1"] < 2, np.inf, 1 / v["k1"]), (v["k1"] >= 2) / -(v["k1"] ** 2)),
    )
    found = tuned(1 / 4)
    assert found["peak_input"] == 0 and 4 <= found["k1"] <= 5 and found["feasible"] and found["converged"]
    assert tuned(1 / 8)["peak_input"] == pytest.approx(3, rel=1e-3)
    stuck = tuned(1 / 4, tune={"starts": [{"k1": 0.5}]})
    assert stuck["precision"] == math.inf and not stuck["feasible"] and not stuck["converged"]


def test_robust_tuning_with_draws_that_are_zero_or_infinite(formulas):
    """The limit is kept with probability k1/10, and most draws that keep it have no error at all."""

    def error(v):
        over = 10 * v["plant.push"] / v["k1"]
        return np.where(over < 0.99, 0, np.where(over > 1.01, np.inf, over)), -over / v["k1"]

    formulas(peak_input=lambda v: (v["k1"], 1.0), precision=error)
    found = tuned(1.0, sample={"plant.push": {"uniform": [0, 1]}}, tune={"probability": 0.8})
    assert 8 <= found["k1"] <= 9 and found["feasible"] and found["precision"] == math.inf


@pytest.mark.parametrize(("unit", "slope"), [(1e-18, 1.0), (1.0, math.nan)])
def test_the_worst_case_is_climbed_in_any_unit_and_without_a_gradient(formulas, unit, slope):
    formulas(precision=lambda v: (unit * v["k1"], unit * slope))
    made = plan(sample={"k1": {"uniform": [1, 2]}}, samples=4, worst_case={"metric": "precision"})
    k = made.experiment.draws.values(0, 4)["k1"]
    data = xr.Dataset({"precision": ("sample", unit * k), "status": ("sample", ["ok"] * 4), "k1": ("sample", k)})
    found = worst_case.search(made.experiment, data, "precision", made.analyses[0].box)
    assert found["k1"] == 2 and found["converged"]


def test_the_worst_draws_are_ranked_in_any_unit():
    values = 1e-30 * np.array([2, 0, math.inf, 3, 1])
    data = xr.Dataset({"x": ("sample", values), "status": ("sample", ["ok"] * 5)})
    assert statistics.worst_runs(data, ["x"], [Limit("x", 1e-30)], 1.0) == [2, 3, 0, 4, 1]


@pytest.mark.parametrize("seconds", [1e-6, 1.0, 1e9])
def test_the_margin_is_judged_in_any_unit_of_time(seconds):
    experiment = plan(set={"t_end": 10 * seconds, "settle_time": 0}).experiment
    assert stability.is_unstable(np.array([-1e-2, -1e-12, 1]) / seconds, experiment.horizon).tolist() == [
        True,
        False,
        False,
    ]
    excess, _ = Limit("stability_margin", 2 / seconds, lower=True).excess(1 / seconds, experiment.horizon)
    assert excess == pytest.approx(math.log(2), rel=0.01)


@pytest.mark.parametrize(
    ("law", "box"),
    [({"log_uniform": [1e-6, 1]}, (1e-6, 1)), ({"uniform": [1e-9, 1]}, (1e-9, 1)), ({"uniform": [-9, 1]}, (1e-3, 1))],
)
def test_the_worst_case_searches_the_whole_range(law, box):
    made = plan(sample={"plant.gain": law}, worst_case={"metric": "precision"})
    assert made.analyses[0].box.bounds["plant.gain"] == pytest.approx(box, rel=1e-12, abs=0)


def test_sobol_indices_name_the_noise_as_the_cause():
    values = {"sample_time": 0.02, "noise.xi1": 0.05, "t_end": 2, "settle_time": 1}
    sample = {"plant.push": {"uniform": [0.3, 0.301]}}
    results = mfcjax.monte_carlo(chain(1), sample, set=values, samples=512, metrics=["peak_input"], sensitivity={})
    total = {row["parameter"]: row["total"] for row in mfcjax.findings(results)["sensitivity"]}
    assert total["plant.push"] < 0.01 and total["noise_seed"] == pytest.approx(1, abs=0.2)


def test_sobol_indices_need_a_finite_scatter_above_the_solvers_error():
    def outputs(v):
        return [1e-18 * v["a"], 1 + 1e-9 * v["a"], np.where(v["a"] > 0.9, np.inf, v["a"]), 0 * v["a"]]

    found = sobol_indices(outputs, Draws({"a": Distribution("uniform", (0, 1))}, 1024, 0, "sobol"), 1e-5)
    assert found[0, :, 0, 0] == pytest.approx(1, abs=0.02) and np.isnan(found[1:]).all()


@pytest.mark.parametrize("probability", [0.1262, 0.5012])
def test_sobol_intervals_cover_with_one_parameter(probability):
    draws = np.array([UnitCube(1, seed, "sobol").points(0, 1024)[:, 0] for seed in range(100)])
    low, high = probability_interval(draws < probability, "sobol")
    assert ((low <= probability) & (probability <= high)).mean() >= 0.95


def test_sobol_intervals_cover_whatever_the_probability():
    """With one parameter each scramble of 64 counts ⌊64 p⌋ or one more, so the coverage is a binomial sum."""
    more, shares = np.arange(17), np.linspace(0, 1, 1001)[:, None]
    low, high = interval_of_counts(20 + (np.arange(16) < more[:, None]), 1024, "sobol")
    covered = (low <= (20 + shares) / 64) & ((20 + shares) / 64 <= high)
    assert (stats.binom.pmf(more, 16, shares) * covered).sum(1).min() >= 0.95


class Drifting(mfcjax.AbstractPhysicalPlant):
    drift: float = 0.0
    far_drift: float = 0.0
    push: float = 0.0
    gain: float = 1.0

    def x0(self):
        return [0.0, 0.0]

    def f(self, x):
        return [x[1] + self.drift + self.far_drift * (x[0] > 1000), self.push]

    def g(self, x):
        return [0.0, self.gain]

    def h(self, x):
        return x[0]


def test_no_guarantee_unless_the_model_has_the_plants_normal_form():
    scenario = mfcjax.Scenario(Drifting(), mfcjax.SetPoint(1), epsilon=0.01, t_end=20)
    reasons = {"drift": "ξ2 is 0 where the plant's is 0.5", "far_drift": "ξ is not the plant's", "gain": "b is 1 where"}
    for name, reason in reasons.items():
        with pytest.raises(mfcjax.NoGuarantee, match=reason):
            mfcjax.guarantee(scenario, {f"plant.{name}": 0.5}, delta=0.5, lipschitz=0)
    matched = mfcjax.guarantee(scenario, {"plant.push": 0.5}, delta=0.5, lipschitz=0)
    assert matched.precision(0.01, "peak_to_peak_output") == pytest.approx(0.5 * 0.01**2)


@pytest.mark.parametrize("rate", [1e-6, 1e6])
def test_the_bounds_hold_in_any_unit_of_time(rate):
    """With real poles, ‖g₁‖₁ = 1/k₁. At order 2 the Lyapunov equation has a closed form."""
    k = np.array(mfcjax.gains_from_poles([-rate] * 4))
    assert impulse_norms(k)[0] * k[0] == pytest.approx(1, rel=1e-6)
    k1, k2 = rate**2, 2 * rate
    p12, p22 = 1 / (2 * k1), (1 + k1) / (2 * k1 * k2)
    p11 = k1 * p22 + k2 * p12
    largest = (p11 + p22) / 2 + math.hypot((p11 - p22) / 2, p12)
    expected = 2 * math.hypot(p12, p22) * largest / math.sqrt(p11 * p22 - p12**2) * 0.5
    assert mfcjax.Guarantee([k1, k2], 1, 0, 0).precision(0.5) == pytest.approx(expected, rel=1e-6)


def test_results_that_are_open_get_a_new_title_atomically(tmp_path, monkeypatch):
    monkeypatch.setattr("mfcjax.study.output_files.write_report", lambda *_: None)

    def study(title):
        return mfcjax.sweep(chain(1), {"epsilon": [0.1, 0.2]}, title=title, out=tmp_path)

    first = study("First")
    with mfcjax.load(tmp_path, lazy=True) as still_open:
        assert study("Second").title == "Second"
        xr.testing.assert_identical(still_open.load(), first)

    def crash(path, *_):
        path.write_bytes(b"half")
        raise KeyboardInterrupt

    monkeypatch.setattr("mfcjax.study.output_folder.add_attributes", crash)
    with pytest.raises(KeyboardInterrupt):
        study("Third")
    assert mfcjax.load(tmp_path).title == "Second" and not (tmp_path / "previous").exists()


def test_the_study_functions_name_every_key_of_a_study():
    keys, not_with_tune = (
        set(schema.Tables.model_fields) - {"fit"},
        {"tune", "sensitivity", "worst_case", "guarantee", "peaking"},
    )
    wanted = {
        mfcjax.sweep: keys - {"sweep"},
        mfcjax.monte_carlo: keys,
        mfcjax.tune: keys - not_with_tune | set(schema.TuneTable.model_fields),
    }
    for function, names in wanted.items():
        assert names <= inspect.signature(function).parameters.keys()
    with pytest.raises(mfcjax.InputError, match="Did you mean 'metrics'"):
        mfcjax.sweep(chain(1), {"epsilon": [0.1]}, metric=["precision"])
