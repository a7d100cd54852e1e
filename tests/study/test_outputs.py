"""What a study writes, and that nothing in its folder is ever lost."""

import csv
import json
import shutil
import signal
import subprocess
import sys
import tomllib

import drawn
import filelock
import h5netcdf
import numpy as np
import pandas as pd
import processes
import pytest
import xarray as xr
from conftest import ROOT
from matplotlib.text import Text
from plants import chain
from typer.testing import CliRunner

import mfcjax
from mfcjax.cli import app
from mfcjax.plot import style
from mfcjax.results.column import boxes
from mfcjax.results.records import write_csv

MARKUP = r"=<script>alert(1)</script> $\oops$ [red]&"
STUDY = f"""scenario = "acceleration"
title = '{MARKUP}'
metrics = ["peak_torque", "precision"]
[sweep]
controller = ["mfc", "single_loop"]
epsilon = [0.25, 0.15, 0.05]
inconsistency_kmh = [20, -20]
"""
LONG = """scenario = "acceleration"
metrics = ["peak_torque", "precision"]
[sweep]
epsilon = { log = [0.02, 0.25], n = 400 }
mu = { linear = [0.5, 1], n = 300 }
"""


def invoke(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    (folder / "study.toml").write_text(STUDY)
    result = invoke("run", folder / "study.toml", "--out", folder / "out")
    assert result.exit_code == 0 and "12 runs (12 ok)" in result.stdout and "Simulating" in result.stderr
    return folder / "out"


def test_the_result_files(written):
    results = xr.load_dataset(written / "results.nc")
    assert results["peak_torque"].dims == ("controller", "epsilon", "inconsistency_kmh")
    assert results["peak_torque"].units == "N m" and results["inconsistency_kmh"].units == "km/h"
    expected = [[323.728, 318.8117, 332.2122], [586.4973, 710.1908, 938.9514]]
    np.testing.assert_allclose(results["peak_torque"].sel(inconsistency_kmh=20), expected, rtol=1e-3)
    assert results.format_version == 2 and "jax" in json.loads(results.versions)
    xr.testing.assert_equal(mfcjax.run(tomllib.loads(results.study)), results)
    table = pd.read_csv(written / "results.csv", converters=dict.fromkeys(["peak_torque", "precision"], float))
    pd.testing.assert_frame_equal(table, results.to_dataframe().reset_index(), check_dtype=False, check_exact=True)
    summary = json.loads((written / "summary.json").read_text())
    assert summary["runs"] == summary["status"]["ok"] == 12 and {"compile_seconds", "run_seconds"} < summary.keys()


def test_users_text_stays_text(written):
    page = (written / "report.html").read_text()
    assert "<script>alert" not in page and "=&lt;script&gt;alert(1)" in page
    assert page.count("<figure>") == len(list(written.glob("*.png"))) == 5
    for row in csv.reader((written / "results.csv").read_text().splitlines()):
        assert all(cell[0] not in "=+-@" or float(cell) < 0 for cell in row)
    figure, axes = style.new_figure()
    axes[0, 0].set_title(style.words(MARKUP))
    figure.draw_without_rendering()  # it would fail on the unknown symbol, were the text read as mathematics
    assert r"\$\oops\$" in axes[0, 0].get_title()


def test_markup_in_a_columns_name_stays_text(tmp_path):
    (tmp_path / "log.csv").write_text("time (s),speed (km/h),<b>$x^$</b>\n0,50,1\n20,60,2\n")
    study = 'scenario = "cycle"\nmetrics = ["stability_margin"]\nreference.file = "log.csv"'
    (tmp_path / "a.toml").write_text(study)
    assert "<b>$x^$</b>" in invoke("run", tmp_path / "a.toml", "--out", tmp_path).stderr
    assert "&lt;b&gt;$x^$&lt;/b&gt;" in (tmp_path / "report.html").read_text()


def test_figures_are_drawn_again_without_simulating(written, tmp_path):
    shutil.copy(written / "results.nc", tmp_path)
    assert invoke("report", tmp_path).exit_code == 0
    assert (tmp_path / "tradeoff.png").read_bytes() == (written / "tradeoff.png").read_bytes()


def test_results_of_the_first_format_still_open():
    """The file is as the first release wrote it. Its error is ε·push/k₁."""
    results = mfcjax.load(ROOT / "tests" / "data" / "format_1.nc")
    np.testing.assert_allclose(results["precision"], results["epsilon"] * results["plant.push"] / 2, rtol=1e-3)
    assert mfcjax.findings(results)["status"]["ok"] == 32
    assert mfcjax.load(ROOT / "tests" / "data" / "format_1.nc", "statistics")["probability"].dims == (
        "epsilon",
        "event",
    )
    assert [name for name, _ in mfcjax.plot.figures(results)] == ["distributions"]


def test_a_later_format_and_a_damaged_file_are_refused(written, tmp_path):
    shutil.copy(written / "results.nc", tmp_path)
    with h5netcdf.File(tmp_path / "results.nc", "a") as file:
        file.attrs["format_version"] = 99
    with pytest.raises(mfcjax.InputError, match=r"version 99.*Upgrade"):
        mfcjax.load(tmp_path)
    (tmp_path / "results.nc").write_bytes(b"rubbish")
    with pytest.raises(mfcjax.InputError, match="damaged"):
        mfcjax.load(tmp_path)


def test_other_results_and_foreign_files_are_kept(written, tmp_path):
    out = shutil.copytree(written, tmp_path / "out")
    for name in ("notes.txt", "metrics_mu.png"):
        (out / name).write_text("mine")
    mfcjax.sweep("acceleration", {"mu": {"linear": [0.5, 1], "n": 7}}, metrics=["peak_torque", "precision"], out=out)
    (previous,) = (out / "previous").iterdir()
    xr.testing.assert_identical(mfcjax.load(previous), mfcjax.load(written))
    assert (previous / "metrics_mu.png").read_text() == (out / "notes.txt").read_text() == "mine"
    assert sorted(path.name for path in out.glob("*.png")) == ["corners.png", "margins.png", "metrics_mu.png"]
    assert mfcjax.load(out)["status"].dims == ("mu",)


def test_two_commands_cannot_write_to_one_folder(written):
    with filelock.FileLock(written / ".mfcjax" / "lock"):
        result = invoke("run", written.parent / "study.toml", "--out", written)
    assert result.exit_code == 1 and "Another command" in result.stderr


def test_limits_out_of_reach_exit_with_1(tmp_path):
    (tmp_path / "p.py").write_text("from plants import chain\n\ndef scenario():\n    return chain(1)")
    study = 'scenario = "p.py:scenario"\nmetrics = ["peak_input", "precision"]\n'
    study += '[set]\ncontroller = "single_loop"\nplant.push = 1\n'
    (tmp_path / "a.toml").write_text(
        study + '[limits]\nprecision = 1e-4\n[tune]\nobjective = "peak_input"\nbounds = { k1 = [1, 2] }'
    )
    result = invoke("run", tmp_path / "a.toml", "--out", tmp_path / "out")
    assert result.exit_code == 1 and "No design" in result.stderr and "k1 upper bound" in result.stdout


@pytest.mark.parametrize("shape", [(7,), (3, 1, 5), (2, 3, 4, 2)])
def test_boxes_cover_any_range_in_order(shape):
    array = np.arange(np.prod(shape)).reshape(shape)
    for start in range(array.size):
        for stop in range(start + 1, array.size + 1):
            runs = range(start, stop)
            assert np.concatenate([array[box].ravel() for box in boxes(runs, shape)]).tolist() == list(runs)


def test_a_study_survives_interruptions_at_any_moment(tmp_path):
    (tmp_path / "long.toml").write_text(LONG)
    undisturbed, out = mfcjax.run(tmp_path / "long.toml"), tmp_path / "outputs" / "long"

    def kept():
        return sorted(out.glob(".mfcjax/*/*.npz"))

    def stop(at, after=0, how=signal.SIGKILL):
        said, status = processes.signalled("run", "long.toml", folder=tmp_path, how=how, at=at, after=after)
        assert status == (1 if how == signal.SIGINT else -how), said
        return said

    folder, storing = "mfcjax.study.output_folder.Folder", "mfcjax.batch.checkpoints.Checkpoints.write"
    stop(f"{folder}.clear")
    said = stop(storing, after=2, how=signal.SIGINT)
    assert "goes on where" in said and "Traceback" not in said
    stop(storing, after=2)
    assert len(kept()) == 4 and not (out / "results.nc").exists()
    kept()[0].write_bytes(kept()[0].read_bytes()[:1000])  # as a power cut might leave it
    first = kept()[1].stat().st_mtime_ns, kept()[1]
    stop(storing, after=10)
    assert first[1].stat().st_mtime_ns == first[0]
    stop(f"{folder}.drop_checkpoints")
    assert (out / "results.nc").exists()
    assert subprocess.run([sys.executable, "-m", "mfcjax", "run", "long.toml"], cwd=tmp_path).returncode == 0
    xr.testing.assert_equal(mfcjax.load(out), undisturbed)
    assert not kept() and not list(out.glob("*partial")) and not (out / "previous").exists()


def test_a_full_disk_costs_no_finished_work(tmp_path, monkeypatch):
    study = {"axes": {"epsilon": {"log": [0.02, 0.5], "n": 30_000}}, "set": {"plant.push": 1.0}, "out": tmp_path}
    calls, save = [], np.savez

    def filling(file, **arrays):
        calls.append(file)
        if len(calls) == 3:
            file.write(b"half")
            raise OSError(28, "No space left on device")
        save(file, **arrays)

    monkeypatch.setattr(np, "savez", filling)
    with pytest.raises(OSError, match="No space"):
        mfcjax.sweep(chain(2), **study)
    found = mfcjax.sweep(chain(2), **study)
    assert len(calls) == 5  # four chunks, and the one that failed
    np.testing.assert_allclose(found["precision"], found["epsilon"] ** 2 / 2, rtol=1e-3)


def test_help_imports_nothing_that_only_a_study_needs():
    done = subprocess.run(
        [sys.executable, "-m", "mfcjax", "--help"], env={"PYTHONPROFILEIMPORTTIME": "1"}, capture_output=True, text=True
    )
    assert "check" in done.stdout and " typer\n" in done.stderr
    assert not [name for name in ("xarray", "pandas", "diffrax", "matplotlib") if f" {name}\n" in done.stderr]


def test_a_new_title_needs_no_simulation_and_an_edited_file_is_kept(written, tmp_path):
    out = shutil.copytree(written, tmp_path / "out")
    (tmp_path / "study.toml").write_text(STUDY.replace(MARKUP, "Another title"))
    for name in ("results.csv", ".mine.partial"):
        (out / name).write_text("mine")
    result = invoke("run", tmp_path / "study.toml", "--out", out)
    assert "Simulating" not in result.stderr and "<h1>Another title" in (out / "report.html").read_text()
    assert [(path.name, path.read_text()) for path in out.glob("previous/*/*")] == [("results.csv", "mine")]
    assert (out / ".mine.partial").exists()


def test_the_corners_show_the_peak_and_the_speed_in_kmh(written):
    corners = mfcjax.load(written, "corners")
    np.testing.assert_array_equal(corners["at_epsilon"], [0.05, 0.15, 0.25])
    assert corners["highest"].values.tolist() == ["peak_torque", "", ""]
    expected = [[332.2122, 938.9514], [318.8117, 710.1908], [323.728, 586.4973]]
    np.testing.assert_allclose(abs(corners["T_m"]).max("point"), expected, rtol=2e-3)
    assert (corners["time"].diff("point") > 0).all() and corners["wheel_speed_kmh"].units == "km/h"
    np.testing.assert_allclose(corners["wheel_speed_kmh"][..., 0], 70)
    np.testing.assert_allclose(corners["wheel_speed_kmh_d"][..., -1], 120)


def test_a_plot_table_needs_no_simulation(written, tmp_path):
    out = shutil.copytree(written, tmp_path / "out")
    table = """[plot]
    at = { inconsistency_kmh = -15 }
    formats = ["svg", "pdf"]
    maps = [{ metric = "precision", x = "inconsistency_kmh", y = "epsilon" }]
    """
    (tmp_path / "study.toml").write_text(STUDY + table)
    result = invoke("run", tmp_path / "study.toml", "--out", out)
    assert "Simulating" not in result.stderr and result.stdout.startswith("- For a precision of")
    assert (out / "map_precision_inconsistency_kmh_epsilon.pdf").read_bytes().startswith(b"%PDF")
    assert "initial inconsistency = −20 km/h" in (out / "tradeoff.svg").read_text(encoding="utf-8")
    assert not (out / "map_peak_torque_epsilon_inconsistency_kmh.svg").exists()


@pytest.mark.parametrize(
    ("plot", "message"),
    [
        ({"at": {"mu": 0.5}}, "mu stands in plot.at, but is not swept"),
        ({"at": {"epsilom": 0.1}}, "Did you mean 'epsilon'"),
        ({"at": {"epsilon": 0.5}}, "from 0.05 to 0.25"),
        ({"at": {"epsilon": "0.1"}}, "must be a number"),
        ({"at": {"controller": "mfc"}}, "side by side"),
        ({"formats": ["jpg"]}, "Unknown format in plot.formats"),
        ({"format": ["pdf"]}, "Did you mean 'formats'"),
        ({"maps": [{"metric": "precision", "x": "epsilon"}]}, "plot.maps.y is missing"),
        ({"maps": [{"metric": "precision", "x": "epsilon", "y": "epsilon"}]}, "two axes"),
        ({"maps": [{"metric": "peak_slip", "x": "epsilon", "y": "inconsistency_kmh"}]}, "Add it to metrics"),
    ],
)
def test_a_bad_plot_table_is_refused(plot, message):
    with pytest.raises(mfcjax.InputError, match=message):
        mfcjax.run(tomllib.loads(STUDY) | {"plot": plot})


def test_results_of_the_first_format_get_the_answer(tmp_path):
    shutil.copy(ROOT / "tests" / "data" / "format_1.nc", tmp_path / "results.nc")
    assert invoke("report", tmp_path).stdout.startswith("- The safest of the 2 grid points is ε = ")
    assert 'id="explorer"' in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("axes", "figure", "entries"),
    [
        ({"epsilon": [0.10001, 0.10002]}, "signals", {"epsilon = 0.10001", "epsilon = 0.10002"}),
        ({"t_end": [40, 30]}, "corners", {"t_end = 30 s", "t_end = 40 s (highest peak input)"}),
        ({"controller": ["mfc", "single_loop"], "t_end": [30]}, "metrics_controller", {"MFC", "single loop"}),
    ],
)
def test_small_sweeps_get_figures_that_tell_their_runs_apart(tmp_path, axes, figure, entries):
    mfcjax.sweep(chain(1), axes, out=tmp_path)
    sheet = drawn.figures(tmp_path)[figure]
    sheet.draw_without_rendering()  # which gives the ticks their labels
    assert entries <= {text.get_text() for text in sheet.findobj(Text)}


def test_the_table_keeps_every_digit_of_any_float(tmp_path):
    drawn = np.random.default_rng(0).integers(0, 2**64, 10_000, np.uint64).view(float)
    column = np.append(drawn, [np.nan, np.inf, -np.inf, 0.0, 5e-324, 1e-5, 1e22])
    write_csv(tmp_path / "table.csv", xr.Dataset({"x": ("sample", column)}))
    cells = (tmp_path / "table.csv").read_text().splitlines()[1:]
    assert np.array_equal([float(cell) for cell in cells], column, equal_nan=True)
    assert cells[-7:-1] == ["NaN", "inf", "-inf", "0.0", "5e-324", "1e-05"]
