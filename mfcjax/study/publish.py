"""The files that are made from `results.nc`: the table, the summary, replays, figures and the report."""

import base64
import csv
import json
import math
import os
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
import tomli_w
import xarray as xr

from mfcjax.batch import store
from mfcjax.study import display, identity
from mfcjax.study.findings import findings, rows
from mfcjax.study.folder import Folder
from mfcjax.study.plan import Plan

MOST_CSV_ROWS = 1_000_000
_ROWS_AT_ONCE = 32_768


def _write_table(path: Path, data: xr.Dataset) -> None:
    """Every text in it is a fixed word or a checked name, so no cell can start a formula."""
    names, count = [str(name) for name in data.data_vars], min(data["status"].size, MOST_CSV_ROWS)
    with path.open("w", encoding="utf-8", newline="") as file:
        for start in range(0, count, _ROWS_AT_ONCE):
            columns = rows(data, names, start, min(start + _ROWS_AT_ONCE, count))
            columns.pop("sample", None)
            writer = csv.writer(file, lineterminator="\n")
            writer.writerows([list(columns)] if start == 0 else [])
            writer.writerows(zip(*map(_cells, columns.values()), strict=True))


def _cells(column: np.ndarray) -> list[str]:
    """At full precision. An axis has few values, and formatting is most of the work."""
    if column.dtype.kind != "f":
        return column.tolist()
    unique, place = np.unique(column, return_inverse=True)
    return np.array(["NaN" if x != x else repr(x) for x in unique.tolist()], object)[place].tolist()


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


def write_report(folder: Folder) -> None:
    """Everything that `results.nc` alone is enough for."""
    from mfcjax.plot import figures  # matplotlib takes half a second to import

    with store.load(folder.path, lazy=True) as data:
        summary, pictures = findings(data), []
        with folder.writing("summary.json") as path:
            path.write_text(json.dumps(summary, indent=1, ensure_ascii=False, allow_nan=False), encoding="utf-8")
        with folder.writing("results.csv") as path:
            _write_table(path, data)
        groups = {name: store.load(folder.path, name) for name in json.loads(data.attrs["groups"])}
        for name, figure in figures(data, groups):
            with folder.writing(f"{name}.png") as path:
                figure.savefig(path, format="png", dpi=160, pil_kwargs={"compress_level": 3})
                pictures.append((name, base64.b64encode(path.read_bytes()).decode()))
        template = jinja2.Environment(loader=jinja2.PackageLoader("mfcjax.study", "."), autoescape=True).get_template(
            "report.html.jinja"
        )
        page = template.render(
            title=data.attrs["title"],
            headline=display.headline(summary),
            summary=summary,
            cut_csv=summary["runs"] > MOST_CSV_ROWS,
            pictures=pictures,
            tables=list(display.tables(summary, most_rows=200)),
            study=data.attrs["study_text"] or data.attrs["study"],
            versions=json.loads(data.attrs["versions"]),
        )
    with folder.writing("report.html") as path:
        path.write_text(page, encoding="utf-8")
