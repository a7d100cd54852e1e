"""The findings as tables of text, with units and only the digits that mean something.

A study gets a table for each finding that it has. A new list of records needs only an entry in `_CAPTIONS`.
"""

import math
from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

from mfcjax.plot import wording
from mfcjax.plot.view import View
from mfcjax.reports.sentences.fit import value_and_interval

_CAPTIONS = {
    "best": "The best design in each metric, for each controller. Every value is its worst over the conditions",
    "results": "Results",
    "ranges": "Range of each metric over the runs that are ok",
    "limits": "Limits (a failed run breaks them all)",
    "designs": "Tuned designs, simulated again at a tighter tolerance",
    "probabilities": "Probability of each event, with its 95 % interval (a failed run breaks every limit)",
    "quantiles": "Quantiles (a dash: failed runs reach it)",
    "worst_draws": "Worst draws (worst_draw_N.toml replays row N)",
    "sensitivity": "Sobol indices, with 95 % intervals (as estimates, they can stray outside 0 to 1)",
    "worst_case_box": "Box searched for the worst case",
    "worst_case": "Worst case found (worst_case_N.toml replays row N)",
    "guarantee": "Premises of the guarantee",
    "bounds": "Ultimate bounds (a dash: ε is too large for any)",
    "reference": "Reference",
}
_ROBUST_DESIGNS = "Tuned designs, on fresh draws: each metric's mean or tail mean, and the share that kept the limits"
_INTERVALS = {"probability": ("low", "high")} | {
    name: (f"{name}_low", f"{name}_high") for name in ("kept", "first_order", "total")
}

Record = dict[str, Any]


class TextTable(NamedTuple):
    key: str  # of its finding
    caption: str
    columns: list[str]
    rows: list[list[str]]
    left_out: int  # the records that have no row


def _plain(value: Any) -> str:
    if isinstance(value, list):
        return ", ".join(map(_plain, value))
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return wording.setting(value)
    if isinstance(value, int):
        return f"{value:,}"
    return "–" if value is None else str(value)


def _estimate(record: Record, name: str) -> str:
    """With its interval."""
    numbers = [record[key] for key in (name, *_INTERVALS[name])]
    if None in numbers:
        return "–"
    if name in ("first_order", "total"):
        return "{} ({} to {})".format(*(wording.decimals(x, 3) for x in numbers))
    return "{} ({})".format(*wording.estimate(*numbers))


def _metric_of(view: View, record: Record, column: str) -> str | None:
    """The metric of which this cell holds a value."""
    if column in ("lowest", "highest") or column.endswith(" %"):
        return record["metric"]
    if column == "untuned":
        return view.layout.objective
    return column if column in view.metrics else None


def _all_are_ok(view: View) -> bool:
    return view.findings["status"]["ok"] == view.findings["runs"]


def _is_infinite(view: View, record: Record, column: str) -> bool:
    """The summary has `null` both for a failed run and for an infinite value."""
    if "best in" in record:
        return True
    if "status" in record:
        return record["status"] == "ok" and (column != "untuned" or record["untuned_feasible"])
    return _all_are_ok(view) or record.get("lowest") is not None


def _cell(view: View, record: Record, column: str) -> str:
    value = record[column]
    if view.roles.ignores(record.get("controller", view.layout.controller), column):
        return "any"
    if metric := _metric_of(view, record, column):
        missing = math.inf if _is_infinite(view, record, column) else math.nan
        return wording.result(missing if value is None else value, view.floor(metric))
    if column in (*view.data.coords, *view.layout.tuned) and column != "controller":
        if value is None:
            return "∞"
        return f"{value:.0f}" if column in ("sample", "noise_seed") else view.value(column, value)
    if column == view.estimate and value is not None:
        return "< 0.01" if value < 0.01 else wording.setting(value, 2)
    if column in ("metric", "parameter"):
        return _with_unit(view, value) if "first_order" not in record else value
    return _estimate(record, column) if column in _INTERVALS else _plain(value)


def _with_unit(view: View, name: str) -> str:
    unit = wording.unit(view.data[name]) if name in view.data.variables else ""
    return name + wording.bracketed(unit)


def _by_event(view: View, rows: list[dict[str, str]]) -> list[dict[str, str]]:
    """A row for each grid point and a column for each event, without those that say nothing new."""
    is_shown = {"failed run": not _all_are_ok(view), "any limit broken": len(view.limits) != 1}
    points: dict[tuple[str, ...], dict[str, str]] = {}
    for row in rows:
        place = {column: text for column, text in row.items() if column not in ("event", "probability")}
        if is_shown.get(row["event"], True):
            points.setdefault(tuple(place.values()), place)[row["event"]] = row["probability"]
    return list(points.values())


def _rows(view: View, key: str, records: list[Record], without: Collection[str]) -> list[dict[str, str]]:
    merged = {"unit", *without, *(end for name, ends in _INTERVALS.items() if name in records[0] for end in ends)}
    columns = {name: _with_unit(view, name) for name in records[0] if name not in merged}
    rows = [{header: _cell(view, record, name) for name, header in columns.items()} for record in records]
    if view.roles.ignored and key not in ("worst_draws", "worst_case"):  # whose rows are numbered
        rows = list({tuple(row.values()): row for row in rows}.values())
    return _by_event(view, rows) if key == "probabilities" else rows


def _fitted_parameters(view: View) -> TextTable:
    bounds = zip(view.data["lower_bound"].values.tolist(), view.data["upper_bound"].values.tolist(), strict=True)
    rows = [
        [name, *value_and_interval(record), " to ".join(map(_plain, ends)), record["unit"]]
        for (name, record), ends in zip(view.findings["fit"].items(), bounds, strict=True)
    ]
    return TextTable("fit", "Fitted parameters", ["parameter", "value", "95 % interval", "bounds", "unit"], rows, 0)


def _residuals(view: View) -> TextTable:
    unit = wording.bracketed(wording.unit(view.data["measured"]))
    columns = ["log", "samples", f"RMS residual{unit}", f"output's deviation{unit}", "missed beyond white noise"]
    rows = [
        [_plain(record[key]) for key in ("log", "samples", "rms", "deviation")]
        + ["–" if record["missed"] is None else wording.percent(record["missed"])]
        for record in view.findings["residuals"]
    ]
    return TextTable("residuals", "Residuals", columns, rows, 0)


def _caption(view: View, key: str, record: Record) -> str:
    if "kept" in record:
        return _ROBUST_DESIGNS
    if key == "best" and view.has_draws:
        return f"{_CAPTIONS[key]}, as 95 % of the draws keep it"
    return _CAPTIONS[key]


def tables(view: View, most_rows: int, without: Collection[str] = ()) -> Iterator[TextTable]:
    """They lack the columns in `without`. A wide table of a few rows is turned on its side."""
    for key, build in {"fit": _fitted_parameters, "residuals": _residuals}.items():
        if key in view.findings:
            yield build(view)
    for key in _CAPTIONS:
        found = view.findings.get(key)
        if not found or (key == "ranges" and "results" in view.findings):
            continue
        records = found if isinstance(found, list) else [{k: v for k, v in found.items() if v != ""}]
        count = most_rows
        if key == "probabilities" and view.limits:
            count *= len(view.limits) + 2  # a row joins the records of each limit, of any limit, and of failed runs
        if not (worded := _rows(view, key, records[:count], without)):
            continue
        columns = list(worded[0])
        rows = [list(row.values()) for row in worded if len(row) == len(columns)]
        if len(rows) == 1 or (len(rows) <= 4 and len(columns) > 7):
            turned = [list(row) for row in zip(columns, *rows, strict=True)]
            columns, rows = [""] * len(turned[0]), turned
        yield TextTable(key, _caption(view, key, records[0]), columns, rows, max(len(records) - count, 0))
