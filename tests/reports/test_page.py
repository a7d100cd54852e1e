"""The report's page, in headless Chromium with the network off."""

import contextlib
import re
import shutil
import tomllib

import invented
import numpy as np
import pytest
import xarray as xr
from conftest import ROOT
from drawn import curve
from drawn import figures as figures_of

import mfcjax
from mfcjax.plot import wording
from mfcjax.plot.view import View
from mfcjax.reports.report import Report

MARKUP = "</script><script>window.ran = 1</script><b>x</b><img src=x onerror='window.ran = 1'> $x$ &amp;"


@pytest.fixture(scope="module")
def browser():
    playwright = pytest.importorskip("playwright.sync_api", reason="playwright is not installed")
    program = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if program is None:
        pytest.skip("there is no chromium on PATH")
    with playwright.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=program)


@contextlib.contextmanager
def opened(browser, folder, **options):
    """The page may neither raise an error nor ask for anything."""
    with browser.new_context(offline=True, **options) as context:
        page, faults = context.new_page(), []
        page.on("pageerror", faults.append)
        page.on("request", lambda asked: asked.url.startswith(("file:", "data:", "blob:")) or faults.append(asked.url))
        page.goto((folder / "report.html").as_uri())
        if options.get("java_script_enabled", True):
            page.wait_for_selector("#explorer[data-ready]")
        yield page
        assert not faults


def stored(results, folder):
    results.to_netcdf(folder / "results.nc", engine="h5netcdf")
    mfcjax.report(folder)
    return folder


def drawn(page):
    page.evaluate("new Promise((done) => requestAnimationFrame(() => setTimeout(done)))")


def click(page, panel, x, y):
    """Click the point (x, y) of a chart, and give the [set] table that appears."""
    drawn(page)
    area = page.locator(".chart").nth(panel)
    area.scroll_into_view_if_needed()
    pixel = """(chart, point) => ["xaxis", "yaxis"].map((name, i) => {
        const axis = chart._fullLayout[name];
        return axis._offset + axis.d2p(point[i]);
    })"""
    left, top = area.evaluate(pixel, [x, y])
    box = area.bounding_box()
    page.mouse.move(box["x"] + left, box["y"] + top)
    page.wait_for_function("document.querySelector('#pointed').textContent.includes('=')")
    page.mouse.down()
    page.mouse.up()
    page.wait_for_selector("#replay pre")
    return tomllib.loads(page.inner_text("#replay pre"))["set"]


def test_the_flagship_shows_the_stored_values(browser, tmp_path):
    results = mfcjax.run(ROOT / "studies" / "peaking_map.toml", out=tmp_path)
    assert (tmp_path / "report.html").stat().st_size < 10e6
    run = results.isel(controller=1, epsilon=7, inconsistency_kmh=35, mu=4)
    with opened(browser, tmp_path, permissions=["clipboard-read", "clipboard-write"]) as page:
        page.locator("#sliders [name=mu]").fill("4")
        replay = click(page, 1, run["epsilon"].item(), run["inconsistency_kmh"].item())
        assert replay == {"settle_time": 15} | {name: run[name].item() for name in results.dims}
        for metric in ("peak_torque", "precision", "peak_slip"):
            shown = wording.result(run[metric].item(), View(results).floor(metric))
            assert f"{wording.words(metric)} {shown}" in page.inner_text("#pointed")
        assert "lost traction" in page.inner_text("#pointed")
        page.click("#replay button")
        assert tomllib.loads(page.evaluate("navigator.clipboard.readText()"))["set"] == replay

        page.select_option("[name=y]", "mu")
        page.locator("#sliders [name=inconsistency_kmh]").fill("0")
        page.locator("[type=range][name='precision ≤']").fill("100")
        drawn(page)
        plane = results.isel(controller=1, inconsistency_kmh=0)
        limit = float(page.input_value("[type=number][name='precision ≤']"))
        kept = plane["precision"] <= limit
        verdict = page.locator(".verdict").nth(1).inner_text()
        assert kept.any() and verdict.startswith(f"{kept.sum().item()} of 840 runs keep the limits")
        worst = results[["peak_torque", "precision"]].isel(controller=1).max(["inconsistency_kmh", "mu"])
        peaks = worst["peak_torque"].where(worst["precision"] <= limit)
        assert f"is ε = {peaks.idxmin().item():.4g}: peak torque {wording.result(peaks.min().item())} N m, " in verdict


@pytest.fixture(scope="module")
def pareto(tmp_path_factory):
    """The shipped study at four of its limits: the ends, and those on either side of 0.1."""
    study, folder = tomllib.loads((ROOT / "studies" / "pareto.toml").read_text()), tmp_path_factory.mktemp("pareto")
    study["limits"]["precision"] = np.geomspace(0.02, 2, 32)[[0, 10, 11, 31]].tolist()
    mfcjax.run(study, out=folder)
    return folder


def test_the_explorer_finds_a_fronts_design_for_a_limit(browser, pareto):
    with opened(browser, pareto) as page:
        page.fill("[type=number][name='precision ≤']", "0.1")
        drawn(page)
        mfc, single_loop = page.locator(".verdict").all_inner_texts()
    k1, k2, peak, precision = re.search(r"k1 = (.+), k2 = (.+): peak torque (.+) N m, precision (.+) rad", mfc).groups()
    np.testing.assert_allclose([float(k1), float(k2), float(peak)], [1.744, 3.215, 361], rtol=2e-3)
    assert float(precision) <= 0.1 and "peak torque 648 N m, precision 0.088" in single_loop


def test_a_fronts_report_names_and_draws_one_design_that_exists(pareto):
    results = mfcjax.load(pareto)
    found = mfcjax.findings(results)
    assert (found["choices"], found["conditions"]) == (["controller", "precision_limit"], [])
    for record in found["best"]:
        design = results.sel(controller=record["controller"], precision_limit=record["precision_limit"])
        assert all(record[name] == design[name] for name in ("k1", "k2", "peak_torque", "precision"))

    best, figures = found["best"][0], figures_of(pareto)
    (named,) = (sentence for sentence in Report(results, {}).answer if sentence.startswith("The best design"))
    k1 = re.findall("is MFC, precision limit = 2 rad/s, k1 = (.+?),.*its precision is 2 rad/s", named)
    assert list(map(float, k1)) == pytest.approx([best["k1"]], rel=1e-3)
    star = curve(figures["pareto_precision"].axes[0], "the design that the answer names")
    assert star.ravel().tolist() == [2, best["peak_torque"]]
    assert curve(figures["landscape"].axes[0], "design found").ravel().tolist() == [best["k1"], best["k2"]]
    _, torque = curve(figures["signals"].axes[0], "after")
    assert torque.max() == pytest.approx(best["peak_torque"], rel=2e-3)


def test_an_export_asks_which_design_of_a_front_is_meant(pareto):
    with pytest.raises(mfcjax.InputError, match=r"a design for each limit.*--set precision_limit=0.02"):
        mfcjax.export(pareto, {"sample_time": 0.001})


def test_markup_stays_text_and_awkward_values_are_named(browser, tmp_path):
    name = "load <i>"
    metrics = {
        "settling_time": lambda p: xr.where(p.epsilon > 0.5, np.inf, p.epsilon),
        "precision": lambda p: xr.where(p[name] == 1, 4e-13, p.epsilon),
    }
    axes, units = {"epsilon": invented.EPSILON, name: [1.0, 2.0, 3.0]}, dict.fromkeys([name, *metrics], MARKUP)
    results = invented.results(axes, metrics, units=units, floors={"precision": 1e-8}, title=MARKUP, warnings=[MARKUP])
    with opened(browser, stored(results, tmp_path), viewport={"width": 390, "height": 800}) as page:
        assert page.title() == page.inner_text("h1") == page.inner_text(".warning") == MARKUP
        assert page.text_content(".ytitle") == f"{name} ({MARKUP})"
        page.locator(".chart").evaluate("(chart) => chart.emit('plotly_hover', { points: [{ customdata: 9 }] })")
        assert f"settling time: never settles, precision < 1e-8 {MARKUP}" in page.inner_text("#pointed")
        assert page.evaluate("window.ran") is None and page.locator("b, i, img[src=x]").count() == 0
        assert page.evaluate("document.documentElement.scrollWidth") == 390
    with opened(browser, tmp_path, java_script_enabled=False) as page:
        assert page.locator("#explorer").is_hidden() and page.locator("figure img").first.is_visible()


def test_a_controller_has_no_chart_along_an_axis_that_it_ignores(browser, tmp_path, monkeypatch):
    monkeypatch.setattr("mfcjax.plot.gallery.pictures", lambda *_: ())
    with opened(browser, stored(invented.beside_a_pid(), tmp_path)) as page:
        verdict = page.inner_text(".verdict")
        assert "The best design is ε = 0.2, k1 = 1: peak input 9.5, precision 0.2 at worst over push." in verdict
        assert page.locator(".chart").nth(1).is_hidden()
        page.click("text=Replay this run >> visible=true")
        assert tomllib.loads(page.inner_text("#replay pre"))["set"] == {"t_end": 3, "controller": "pid", "push": 1}
        page.select_option("[name=y]", "push")
        drawn(page)
        assert page.locator("#charts h3").nth(1).inner_text() == "PID (has no ε)"
        assert page.locator(".chart").nth(1).evaluate("(chart) => chart.data[0].y") == [3, 9]


def test_the_explorer_tells_the_margins_of_the_design_that_it_names(browser, tmp_path, monkeypatch):
    monkeypatch.setattr("mfcjax.plot.gallery.pictures", lambda *_: ())
    with opened(browser, stored(invented.peaking(margins=invented.MARGINS), tmp_path)) as page:
        told = "It has phase margin 27.1°, gain margin ∞, delay margin 0.384 s and sensitivity peak 3."
        assert page.inner_text(".verdict").endswith(told)
        page.fill("[type=number][name='precision ≤']", "0.1")
        drawn(page)
        assert "Its margins are not known" in page.locator(".verdict").nth(1).inner_text()


def test_the_explorer_takes_a_margin_as_the_larger_the_better(browser, tmp_path, monkeypatch):
    monkeypatch.setattr("mfcjax.plot.gallery.pictures", lambda *_: ())
    results = invented.margins(lambda p: p.push / p.epsilon, axes={"epsilon": [0.1, 0.25, 0.5, 2.0], "push": [0.5, 1]})
    with opened(browser, stored(results, tmp_path)) as page:
        page.fill("[type=number][name='phase_margin ≥']", "40")
        drawn(page)
        verdict = page.inner_text(".verdict")
        assert verdict.startswith("5 of 8 runs keep") and "is ε = 0.5: precision 0.5, phase margin 67.6°" in verdict
        page.select_option("[name=shown]", "phase_margin")
        drawn(page)
        assert "is ε = 2: phase margin: infinite, gain margin 16," in page.inner_text(".verdict")
        page.locator(".chart").evaluate("(chart) => chart.emit('plotly_hover', { points: [{ customdata: 1 }] })")
        assert page.inner_text("#pointed").endswith("sensitivity peak: infinite, instability during the run")


def test_monte_carlo_steps_through_its_grid_points(browser, tmp_path):
    draws, metrics = {"a": (np.arange(20) + 0.5) / 20}, {"precision": lambda p: p.a + abs(p.epsilon - 0.4)}
    results = invented.results({"epsilon": invented.EPSILON}, metrics, draws=draws, limits={"precision": 0.9})
    with opened(browser, stored(results, tmp_path)) as page:
        assert page.inner_text(".verdict") == "18 of 20 draws keep the limits."  # at the safest, ε = 0.4
        page.locator("#sliders [name=epsilon]").fill("3")
        assert click(page, 0, 0.525, 0.925) == {"t_end": 3, "epsilon": 0.8, "a": 0.525}
        assert page.inner_text(".verdict") == "10 of 20 draws keep the limits."
