"""The files that are made from `results.nc`: the table, the summary, replays, figures and the report."""

import json
import math
import os
from pathlib import Path
from typing import Any

import numpy as np
import pydantic_core
import tomli_w
import xarray as xr

from mfcjax.base.process import without_collecting
from mfcjax.study import identity
from mfcjax.study.output_folder import Folder
from mfcjax.study.plan import Plan
from mfcjax.study.report_process import MOST_CSV_ROWS, Tell, in_this_process, opened
from mfcjax.study.summary_records import findings, rows

_ROWS_AT_ONCE = 32_768


def _quoted(text: str) -> str:
    return '"{}"'.format(text.replace('"', '""')) if set(text) & set(',"\r\n') else text


def _numbers(column: np.ndarray) -> list[str]:
    """JSON's writer is as exact as `repr`, and far faster. But pandas 2 drops digits that follow many zeros."""
    values = column.tolist()
    listed = pydantic_core.to_json(values, inf_nan_mode="constants").decode()
    cells = listed.strip("[]").replace("Infinity", "inf").split(",")
    return [repr(value) if "0.0000" in cell else cell for value, cell in zip(values, cells, strict=True)]


def _cells(column: np.ndarray, repeats: bool) -> list[str]:
    """At full precision. Formatting is most of the work, so a value that `repeats` is formatted once."""
    if column.dtype.kind != "f":
        values = column.tolist()
        texts = {value: _quoted(str(value)) for value in set(values)}
        return [texts[value] for value in values]
    if repeats:
        unique, place = np.unique(column, return_inverse=True)
        return np.array(_cells(unique, False), object)[place].tolist()
    return _numbers(column)


def _write_table(path: Path, data: xr.Dataset) -> None:
    """Every text in it is a fixed word or a checked name, so no cell can start a formula."""
    if "fit" in findings(data):
        data = data.drop_dims(set(data.dims) - {"parameter"}).drop_vars(["status", "unit"])
    names, count = [str(name) for name in data.data_vars], min(math.prod(data.sizes.values()), MOST_CSV_ROWS)
    with path.open("w", encoding="utf-8", newline="") as file:
        for start in range(0, count, _ROWS_AT_ONCE):
            columns = rows(data, names, start, min(start + _ROWS_AT_ONCE, count))
            columns.pop("sample", None)
            cells = (_cells(column, name in data.coords) for name, column in columns.items())
            lines = [",".join(map(_quoted, columns))] * (start == 0) + list(map(",".join, zip(*cells, strict=True)))
            file.write("\n".join(lines) + "\n")


def _seen_from(folder: Path, file: Path) -> str:
    """Relative, so that both can be moved together. Between Windows' drives there is no such path."""
    try:
        return Path(os.path.relpath(file.resolve(), folder.resolve())).as_posix()
    except ValueError:
        return file.resolve().as_posix()


def write_replays(folder: Folder, plan: Plan, summary: dict[str, Any]) -> None:
    """Each of the worst draws, and the worst case of a single grid point, as a study of one run."""
    tables, experiment = identity.resolved(plan), plan.experiment
    if not isinstance(plan.study.scenario, str):
        return  # a file cannot name a Python object
    folder.note_source(_seen_from(folder.path, plan.source.folder))

    def moved(path: str) -> str:
        return _seen_from(folder.path, plan.source.folder / path)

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


def _write_tables(folder: Folder) -> None:
    with opened(folder.path) as data:
        with folder.writing("summary.json") as path:
            path.write_text(json.dumps(findings(data), indent=1, ensure_ascii=False, allow_nan=False), encoding="utf-8")
        with folder.writing("results.csv") as path:
            _write_table(path, data)


@without_collecting()
def write_report(folder: Folder, tell: Tell) -> None:
    """Everything that `results.nc` alone is enough for. The short version is told first."""

    def while_it_draws(text: str) -> None:
        tell(text)
        _write_tables(folder)

    for name, content in in_this_process(folder.path, while_it_draws).items():
        with folder.writing(name) as path:
            path.write_bytes(content)
