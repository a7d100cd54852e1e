"""The findings as tables of text, with units and only the digits that mean something."""

import math
from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

from mfcjax.plot import wording
from mfcjax.plot.view import View
from mfcjax.reports.sentences.fit import value_and_interval
from mfcjax.results import Kind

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


class Table(NamedTuple):
    key: str
    caption: str
    columns: list[str]
    rows: list[list[str]]
    left_out: int


def _plain(value: Any) -> str:
    if isinstance(value, list):
        return ", ".join(map(_plain, value))
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return wording.setting(value)
    return "–" if value is None else f"{value:,}" if isinstance(value, int) else str(value)


def _estimate(record: Record, name: str) -> str:
    """With its interval."""
    numbers = [record[key] for key in (name, *_INTERVALS[name])]
    if None in numbers:
        return "–"
    if name in ("first_order", "total"):
        return "{} ({} to {})".format(*(f"{round(x, 3) + 0.0:.3f}".replace("-", "−") for x in numbers))
    return "{} ({})".format(*wording.estimate(*numbers))


def _metric_of(view: View, record: Record, column: str) -> str | None:
    """The metric of which this cell holds a value."""
    if column in ("lowest", "highest") or column.endswith(" %"):
        return record["metric"]
    return column if column in view.metrics else view.layout.objective if column == "untuned" else None


def _is_infinite(view: View, record: Record, column: str) -> bool:
    """The summary has `null` both for a failed run and for an infinite value."""
    if "best in" in record:
        return True
    if "status" in record:
        return record["status"] == "ok" and (column != "untuned" or record["untuned_feasible"])
    return view.findings["status"]["ok"] == view.findings["runs"] or record.get("lowest") is not None


def _cell(view: View, record: Record, column: str) -> str:
    value = record[column]
    if view.roles.ignores(record.get("controller", view.layout.controller), column):
        return "any"
    if metric := _metric_of(view, record, column):
        missing = math.inf if _is_infinite(view, record, column) else math.nan
        return wording.result(missing if value is None else value, view.floor(metric))
    if column in view.data.coords and column != "controller":
        if value is None:
            return "∞"
        return f"{value:.0f}" if column in ("sample", "noise_seed") else view.value(column, value)
    if column in view.estimates:
        return "–" if value is None else "< 0.01" if value < 0.01 else wording.setting(value, 2)
    if column in ("metric", "parameter"):
        return _with_unit(view, value) if "first_order" not in record else value
    return _estimate(record, column) if column in _INTERVALS else _plain(value)


def _with_unit(view: View, name: str) -> str:
    unit = wording.unit(view.data[name]) if name in view.data.variables else ""
    return f"{name} ({unit})" if unit else name


def _by_event(view: View, rows: list[dict[str, str]]) -> list[dict[str, str]]:
    """A row for each grid point and a column for each event, without those that say nothing new."""
    quiet = {"failed run"} if view.findings["status"]["ok"] == view.findings["runs"] else set()
    quiet |= {"any limit broken"} if len(view.limits) == 1 else set()
    points: dict[tuple[str, ...], dict[str, str]] = {}
    for row in rows:
        place = {column: text for column, text in row.items() if column not in ("event", "probability")}
        if row["event"] not in quiet:
            points.setdefault(tuple(place.values()), place)[row["event"]] = row["probability"]
    return list(points.values())


def _rows(view: View, key: str, records: list[Record], without: Collection[str]) -> list[dict[str, str]]:
    merged = {"unit", *without, *(end for name, ends in _INTERVALS.items() if name in records[0] for end in ends)}
    columns = {name: _with_unit(view, name) for name in records[0] if name not in merged}
    rows = [{header: _cell(view, record, name) for name, header in columns.items()} for record in records]
    if view.roles.ignored and key not in ("worst_draws", "worst_case"):  # whose rows are numbered
        rows = list({tuple(row.values()): row for row in rows}.values())
    return _by_event(view, rows) if key == "probabilities" else rows


def _of_fit(view: View) -> Iterator[Table]:
    bounds = zip(view.data["lower_bound"].values.tolist(), view.data["upper_bound"].values.tolist(), strict=True)
    rows = [
        [name, *value_and_interval(record), " to ".join(map(_plain, ends)), record["unit"]]
        for (name, record), ends in zip(view.findings["fit"].items(), bounds, strict=True)
    ]
    yield Table("fit", "Fitted parameters", ["parameter", "value", "95 % interval", "bounds", "unit"], rows, 0)
    unit = f" ({unit})" if (unit := wording.unit(view.data["measured"])) else ""
    columns = ["log", "samples", f"RMS residual{unit}", f"output's deviation{unit}", "missed beyond white noise"]
    rows = [
        [_plain(record[key]) for key in ("log", "samples", "rms", "deviation")]
        + ["–" if record["missed"] is None else wording.percent(record["missed"])]
        for record in view.findings["residuals"]
    ]
    yield Table("residuals", "Residuals", columns, rows, 0)


def tables(view: View, most_rows: int, without: Collection[str] = ()) -> Iterator[Table]:
    """They lack the columns in `without`. A wide table of a few rows is turned on its side."""
    if view.results.kind is Kind.fit:
        yield from _of_fit(view)
    for key, caption in _CAPTIONS.items():
        found = view.findings.get(key)
        if not found or (key == "ranges" and "results" in view.findings):
            continue
        records = found if isinstance(found, list) else [{k: v for k, v in found.items() if v != ""}]
        count = most_rows * (len(view.limits) + 2 if view.limits and key == "probabilities" else 1)
        if not (worded := _rows(view, key, records[:count], without)):
            continue
        columns = list(worded[0])
        rows = [list(row.values()) for row in worded if len(row) == len(columns)]
        if len(rows) == 1 or (len(rows) <= 4 and len(columns) > 7):
            turned = [list(row) for row in zip(columns, *rows, strict=True)]
            columns, rows = [""] * len(turned[0]), turned
        caption = _ROBUST_DESIGNS if "kept" in records[0] else caption
        caption += ", as 95 % of the draws keep it" * (key == "best" and "sample" in view.dims)
        yield Table(key, caption, columns, rows, max(len(records) - count, 0))
