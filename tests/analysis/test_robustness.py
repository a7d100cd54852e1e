"""Draws, intervals, Sobol indices, the worst case and the stability margin."""

import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import drawn
import independent
import numpy as np
import pytest
import xarray as xr
from plants import chain
from SALib.analyze import sobol as salib_analysis
from SALib.sample import sobol as salib_sample
from scipy import stats
from scipy.optimize import brentq
from scipy.stats import qmc

import mfcjax
from mfcjax.analysis import statistics
from mfcjax.analysis.statistics import probability_interval
from mfcjax.batch.batch import Batch
from mfcjax.batch.draws import Distribution, Draws, UnitCube
from mfcjax.batch.kernel import Request
from mfcjax.study.sensitivity import sobol_indices

pytestmark = pytest.mark.usefixtures("no_unasked_margins")

METRICS = ["peak_torque", "precision"]
CARS = {"mu": {"uniform": [0.5, 1]}, "plant.m": {"normal": [1950, 100]}, "plant.k_c": {"normal": [5300, 106]}}
BOX = {"mu": [0.5, 1.0], "plant.m": [1700, 2200], "plant.k_c": [5100, 5500]}
UNIFORM = {name: {"uniform": ends} for name, ends in BOX.items()}


def cars(sample, **study):
    return mfcjax.monte_carlo("acceleration", sample, set={"epsilon": 0.05}, metrics=METRICS, **study)


def test_the_reference_figures():
    found = mfcjax.findings(cars(CARS, samples=32_768, limits={"peak_torque": 350, "precision": 0.4}))
    for row, (expected, error) in zip(
        found["probabilities"], [(0.0313, 0.0006), (0.2402, 0.0011), (0.2589, 0.0012)], strict=False
    ):
        assert abs(row["probability"] - expected) < 2 * np.hypot(error, (row["high"] - row["low"]) / 4)
    for row, expected in zip(found["quantiles"], [[279.5, 313.6, 345.3], [0.1086, 0.2295, 0.665]], strict=True):
        assert [row["5 %"], row["50 %"], row["95 %"]] == pytest.approx(expected, rel=5e-3)


@pytest.mark.parametrize(
    ("spec", "law"),
    [
        ({"uniform": [1, 3]}, stats.uniform(1, 2)),
        ({"log_uniform": [0.1, 30]}, stats.loguniform(0.1, 30)),
        ({"normal": [5, 2]}, stats.norm(5, 2)),
        ({"truncated_normal": [5, 2, 4, 9]}, stats.truncnorm(-0.5, 2, 5, 2)),
        ({"log_normal": [3, 0.5]}, stats.lognorm(0.5, scale=3)),
        ({"choice": [1, 2, 3]}, stats.randint(1, 4)),
    ],
)
def test_distributions(spec, law):
    p = np.linspace(0.01, 0.99, 50)
    np.testing.assert_allclose(Distribution.parse("x", spec).quantile(p), law.ppf(p))


@pytest.mark.parametrize("sampler", ["sobol", "random"])
def test_draws_do_not_depend_on_how_they_are_read(sampler):
    whole, cube = UnitCube(3, 7, sampler).points(0, 1000), UnitCube(3, 7, sampler)
    for start, stop in ((600, 1000), (0, 5), (5, 77), (999, 1000), (30, 31)):
        np.testing.assert_array_equal(cube.points(start, stop), whole[start:stop])
    assert not np.isin(UnitCube(3, 8, sampler).points(0, 1000), whole).any()


@pytest.mark.parametrize("sampler", ["sobol", "random"])
def test_intervals_cover_as_often_as_they_claim(sampler):
    """The event is the sum of three uniform draws falling short. In the rarest case most studies see none."""
    sums = np.array([UnitCube(3, seed, sampler).points(0, 1024).sum(1) for seed in range(400)])
    for probability in (0.0005, 0.02, 0.1, 0.4):
        low, high = probability_interval(sums < stats.irwinhall(3).ppf(probability), sampler)
        assert ((low <= probability) & (probability <= high)).mean() >= 0.95 - 2 * np.sqrt(0.05 * 0.95 / 400)
        assert (high - low).mean() < 4.4 * np.sqrt(probability / 1024) + 0.004


def test_failed_draws_break_every_limit_and_the_worst_replay(tmp_path):
    (tmp_path / "p.py").write_text("from plants import chain\n\ndef scenario():\n    return chain(1)")
    sample = {"plant.gain": {"uniform": [-1, 3]}, "plant.push": {"uniform": [0, 1]}}
    study = {
        "scenario": f"{tmp_path}/p.py:scenario",
        "sample": sample,
        "sweep": {"epsilon": [0.1, 0.2]},
        "limits": {"precision": 1e9},
    }
    with pytest.warns(mfcjax.StudyWarning, match="512 invalid"):
        results = mfcjax.run(study, out=tmp_path / "out")
    found = mfcjax.findings(results)
    assert [row["probability"] for row in found["probabilities"]] == [0.25] * 6
    assert found["quantiles"][0]["95 %"] is None and found["quantiles"][0]["50 %"] > 0
    assert results["plant.push"].dims == ("sample",)  # the same draws at each grid point
    replay = mfcjax.run(tmp_path / "out" / "worst_draw_1.toml")
    assert replay["precision"] == results["precision"].max() == found["worst_draws"][0]["precision"]
    figures = drawn.figures(tmp_path / "out")
    for ax in figures["failure_epsilon"].axes:
        np.testing.assert_allclose(drawn.curve(ax, "MFC"), [[0.1, 0.2], [0.25, 0.25]])
    assert "MFC (256 of 1024 runs failed)" in drawn.legend(figures["distributions"])
    assert figures["signals"].get_suptitle().endswith("of 512 draws; 128 failed runs count until they fail")


def test_statistics_are_exact_when_read_in_slabs(monkeypatch):
    monkeypatch.setattr("mfcjax.results.column.SLAB", 100)
    rng = np.random.default_rng(0)
    values = np.array(
        [rng.normal(size=5000), np.sort(rng.normal(size=5000)), rng.integers(3, size=5000), np.ones(5000)]
    )
    values[0, ::30] = np.nan
    data = xr.Dataset(dict.fromkeys(("status", "x"), (("a", "sample"), values)), {"a": range(4)})
    found = statistics.statistics(data, ["x"], [], "random")
    expected = np.quantile(np.where(np.isnan(values), np.inf, values), statistics.QUANTILES, 1, method="inverted_cdf")
    np.testing.assert_array_equal(found["x"], expected.T)
    np.testing.assert_array_equal(found["probability"][:, 0], np.isnan(values).mean(1))


def test_sobol_indices_of_the_ishigami_function():
    def ishigami(v):
        return [np.sin(v["a"]) + 7 * np.sin(v["b"]) ** 2 + 0.1 * v["c"] ** 4 * np.sin(v["a"])]

    a, b, ac = (1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0.01 * np.pi**8 * (1 / 18 - 1 / 50)
    expected = np.array([[a, b, 0], [a + ac, b, ac]]) / (a + b + ac)
    laws = dict.fromkeys("abc", Distribution("uniform", (-np.pi, np.pi)))
    found = np.array([sobol_indices(ishigami, Draws(laws, 16_384, seed, "sobol"))[0] for seed in range(20)])
    assert abs(found[..., 0] - expected).max() < 0.02
    assert ((found[..., 1] <= expected) & (expected <= found[..., 2])).mean() > 0.88


def test_sobol_indices_agree_with_salib_on_the_cruise_loop():
    found = mfcjax.findings(cars(UNIFORM, samples=16_384, sensitivity={}))["sensitivity"]
    problem = {"num_vars": 3, "names": list(BOX), "bounds": list(BOX.values())}
    points = salib_sample.sample(problem, 4096, calc_second_order=False, seed=0)
    batch = Batch.of(mfcjax.cruise.acceleration(), ["mfc"], (), Request(tuple(METRICS)), mfcjax.Options())
    solved = batch(dict(zip(BOX, points.T, strict=True)) | {"epsilon": 0.05})
    for metric in METRICS:
        expected = salib_analysis.analyze(
            problem, solved.metrics[metric], calc_second_order=False, num_resamples=2, seed=0
        )
        rows = [row for row in found if row["metric"] == metric]
        np.testing.assert_allclose([row["first_order"] for row in rows], expected["S1"], atol=0.015)
        np.testing.assert_allclose([row["total"] for row in rows], expected["ST"], atol=0.015)


def test_the_worst_case_is_no_better_than_the_worst_of_100000_draws():
    (found,) = mfcjax.findings(cars(UNIFORM, samples=256, worst_case={"metric": "precision"}))["worst_case"]
    assert found["precision"] >= cars(UNIFORM, samples=100_000, sampler="random")["precision"].max()
    assert all(low <= found[name] <= high for name, (low, high) in BOX.items())


def margin(epsilon, **values):
    batch = Batch.of(
        mfcjax.cruise.acceleration(), ["single_loop"], (), Request(("stability_margin",)), mfcjax.Options()
    )
    return batch({"epsilon": epsilon, **values}).metrics["stability_margin"][0]


@pytest.mark.parametrize(("epsilon", "ratio"), [(0.25, 0.9980), (0.15, 0.9923), (0.05, 0.9387), (0.02, 0.7222)])
def test_the_boundary_in_shaft_stiffness(epsilon, ratio):
    assert brentq(lambda r: margin(epsilon, **{"plant.k_c": 5300 * r}), 0.5, 1) == pytest.approx(ratio, abs=3e-4)


def test_the_boundary_in_speed():
    found = [brentq(lambda kmh, e=e: margin(e, steady_speed_kmh=kmh), 1, 40) for e in (0.25, 0.15, 0.05)]
    expected = [brentq(lambda kmh, e=e: independent.poles(e, kmh)[0].real, 1, 40) for e in (0.25, 0.15, 0.05)]
    assert found == pytest.approx(expected, rel=1e-4)
    assert found[1:] == pytest.approx([7.45, 2.93], rel=0.01)
    assert margin(0.02, steady_speed_kmh=0.3) > 0


def test_the_poles():
    for epsilon in (0.15, 0.05):
        found = mfcjax.poles(mfcjax.cruise.acceleration(), {"epsilon": epsilon})
        np.testing.assert_allclose(found[:2], -1, rtol=1e-6)  # the model loop's
        np.testing.assert_allclose(found[2:], independent.poles(epsilon, 90), rtol=1e-5)
    assert found[2] == pytest.approx(-5.75 + 2.86j, rel=0.01)


def test_an_unstable_nominal_loop_is_reported_and_a_lower_limit_judges_it():
    """The poles are the roots of s² + 30 s + 200 − slope."""
    study = {"limits": {"stability_margin": {"min": 0.5}}, "metrics": ["stability_margin"]}
    with pytest.warns(mfcjax.StudyWarning, match=r"nominal loop is unstable.*1 of 2.*plant.slope = 400"):
        results = mfcjax.sweep(chain(2), {"plant.slope": [0, 400]}, **study)
    np.testing.assert_allclose(results["stability_margin"], [1, 15 - np.sqrt(425)])
    assert mfcjax.findings(results)["limits"][0]["broken by"] == 1


@pytest.mark.filterwarnings("ignore:Not every run")
def test_the_worst_case_keeps_the_draws_other_values_and_is_a_valid_plant():
    """The error is ε·push/k₁. A settle_time past t_end is invalid."""
    sample = {"plant.push": {"uniform": [1, 2]}, "k1": {"choice": [0.5, 1]}}
    sample |= {"settle_time": {"uniform": [25, 31]}}
    results = mfcjax.monte_carlo(chain(1), sample, samples=64, worst_case={"metric": "precision"})
    (found,) = mfcjax.findings(results)["worst_case"]
    assert found["status"] == "ok" and (found["plant.push"], found["k1"]) == (2, 0.5)
    assert found["precision"] == pytest.approx(0.1 * 2 / 0.5, rel=1e-3)


def test_threads_that_draw_at_once_get_scipys_points():
    cube, starts, before = UnitCube(3, 5, "sobol"), list(range(0, 48_000, 480)) * 4, sys.getswitchinterval()
    engines = [qmc.Sobol(3, rng=rng) for rng in np.random.default_rng(5).spawn(16)]
    expected = np.stack([engine.random(4096) for engine in engines], 1).reshape(-1, 3)
    sys.setswitchinterval(1e-6)
    try:
        with ThreadPoolExecutor(8) as pool, warnings.catch_warnings(action="error"):
            found = list(pool.map(lambda start: cube.points(start, start + 480), starts))
    finally:
        sys.setswitchinterval(before)
    np.testing.assert_allclose(found, [expected[start : start + 480] for start in starts], atol=1e-9, rtol=0)
