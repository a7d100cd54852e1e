"""The files that are made from `results.nc`: the table, the summary, replays, figures and the report."""

import contextlib
import gc
import json
import math
import os
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import tomli_w
import xarray as xr

from mfcjax.batch import store
from mfcjax.study import identity
from mfcjax.study.findings import findings, rows
from mfcjax.study.folder import Folder
from mfcjax.study.plan import Plan

if TYPE_CHECKING:
    from mfcjax.reports.report import Report

MOST_CSV_ROWS = 1_000_000
_ROWS_AT_ONCE = 32_768
_MOST_RUNS_HELD = 200_000  # each read from the file costs a millisecond, so a small study is read once


def _quoted(text: str) -> str:
    return '"{}"'.format(text.replace('"', '""')) if set(text) & set(',"\r\n') else text


def _cells(column: np.ndarray, repeats: bool) -> list[str]:
    """At full precision. Formatting is most of the work, so a value that `repeats` is formatted once."""
    if column.dtype.kind != "f":
        values = column.tolist()
        texts = {value: _quoted(str(value)) for value in set(values)}
        return [texts[value] for value in values]
    if repeats:
        unique, place = np.unique(column, return_inverse=True)
        return np.array(_cells(unique, False), object)[place].tolist()
    return ["NaN" if x != x else repr(x) for x in column.tolist()]


def _write_table(path: Path, data: xr.Dataset) -> None:
    """Every text in it is a fixed word or a checked name, so no cell can start a formula."""
    names, count = [str(name) for name in data.data_vars], min(data["status"].size, MOST_CSV_ROWS)
    with path.open("w", encoding="utf-8", newline="") as file:
        for start in range(0, count, _ROWS_AT_ONCE):
            columns = rows(data, names, start, min(start + _ROWS_AT_ONCE, count))
            columns.pop("sample", None)
            cells = (_cells(column, name in data.coords) for name, column in columns.items())
            lines = [",".join(map(_quoted, columns))] * (start == 0) + list(map(",".join, zip(*cells, strict=True)))
            file.write("\n".join(lines) + "\n")


def write_replays(folder: Folder, plan: Plan, summary: dict[str, Any]) -> None:
    """Each of the worst draws, and the worst case of a single grid point, as a study of one run."""
    tables, experiment = identity.resolved(plan), plan.experiment
    if not isinstance(plan.study.scenario, str):
        return  # a file cannot name a Python object

    def moved(path: str) -> str:
        return Path(os.path.relpath((plan.source.folder / path).resolve(), folder.path.resolve())).as_posix()

    replay = {
        key: tables[key] for key in ("scenario", "metrics", "limits", "reference", "road", "solver") if key in tables
    }
    if ":" in replay["scenario"]:
        file, _, function = replay["scenario"].rpartition(":")
        replay["scenario"] = f"{moved(file)}:{function}"
    if "file" in replay.get("reference", {}):
        replay["reference"] = replay["reference"] | {"file": moved(replay["reference"]["file"])}
    for key, stem in (("worst_draws", "worst_draw"), ("worst_case", "worst_case")):
        for number, record in enumerate(summary.get(key, [])[:16], start=1):
            values = {
                k: math.inf if v is None else v
                for k, v in record.items()
                if k == "controller" or k in experiment.scenario.parameters
            }
            with folder.writing(f"{stem}_{number}.toml") as path:
                path.write_text(tomli_w.dumps(replay | {"set": experiment.fixed | values}), encoding="utf-8")


@contextlib.contextmanager
def _without_collecting() -> Iterator[None]:
    """Importing matplotlib and drawing make many objects, and each search for cycles walks all of JAX's too."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collecting:
            gc.enable()


def _write_page(folder: Folder, report: "Report") -> None:
    from mfcjax.plot.gallery import pictures
    from mfcjax.reports.page import Image, page

    images = []
    for picture in pictures(report.view, report.groups):
        images.append(Image.of(picture))
        with folder.writing(f"{picture.name}.png") as path:
            path.write_bytes(images[-1].png)
        for kind in report.view.asked.get("formats", ()):
            with folder.writing(f"{picture.name}.{kind}") as path:
                picture.figure.savefig(path, format=kind)
    is_cut = report.view.summary["runs"] > MOST_CSV_ROWS
    with folder.writing("report.html") as path:
        remark = "results.csv holds the first million runs, and results.nc all." if is_cut else ""
        path.write_bytes(page(report, images, remark).encode())


def stored_groups(results: xr.Dataset) -> dict[str, xr.Dataset]:
    """The further tables in the file of `results`."""
    groups = {}
    for name in json.loads(results.attrs["groups"]):
        with store.open_lazily(Path(results.encoding["source"]), name) as group:
            groups[name] = group.load()
    return groups


@_without_collecting()
def write_report(folder: Folder) -> str:
    """Everything that `results.nc` alone is enough for. Gives the short version, for the terminal."""
    from mfcjax.reports.report import Report  # it imports matplotlib, which takes a quarter of a second

    with store.load(folder.path, lazy=True) as data:
        if data["status"].size <= _MOST_RUNS_HELD:
            data.load()
        with folder.writing("summary.json") as path:
            path.write_text(json.dumps(findings(data), indent=1, ensure_ascii=False, allow_nan=False), encoding="utf-8")
        with folder.writing("results.csv") as path:
            _write_table(path, data)
        report = Report(data, stored_groups(data))
        _write_page(folder, report)
        return report.as_text()
