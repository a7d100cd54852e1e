"""The findings as tables of text, with units and only the digits that mean something.

A study gets a table for each finding that it has. A new list of records needs only an entry in `_CAPTIONS`.
"""

import math
from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

from mfcjax.base.limits import badness
from mfcjax.base.outcomes import LOOP_MARGINS, LOOP_UNITS, POOR_SENSITIVITY, bare
from mfcjax.plot import wording
from mfcjax.plot.view import View, design_of
from mfcjax.reports.sentences.fit import by_output, value_and_interval
from mfcjax.systems.channels import prefixed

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
_DURATIONS = {"poor_duration": f"peak above {POOR_SENSITIVITY:g} for (s)", "unstable_duration": "unstable for (s)"}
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


def _same_place(view: View, key: str, record: Record) -> list[Record]:
    """The records of the finding `key` that are for the same grid point, or the same controller."""
    place = {dim: record[dim] for dim in view.dims if dim in record}
    return [other for other in view.findings[key] if place.items() <= other.items()]


def _failures_reach(view: View, record: Record, column: str) -> bool:
    """Whether a quantile lies among the failed runs, which count as the worst."""
    events = _same_place(view, "probabilities", record)
    failed = next((event["probability"] for event in events if event["event"] == "failed run"), 1.0)
    share = float(column.removesuffix(" %")) / 100
    return share <= failed if badness(record["metric"]) < 0 else share > 1 - failed


def _is_infinite(view: View, record: Record, column: str) -> bool:
    """The summary has `null` both for a failed run and for an infinite value."""
    if "status" in record:
        return record["status"] == "ok" and (column != "untuned" or record["untuned_feasible"])
    if _all_are_ok(view):
        return True
    if column.endswith(" %"):
        return not _failures_reach(view, record, column)
    return any(other["lowest"] is not None for other in _same_place(view, "ranges", record))  # so some run is ok


def _cell(view: View, record: Record, column: str) -> str:
    value = record[column]
    if view.roles.ignores(record.get("controller", view.layout.controller), column):
        return "any"
    if metric := _metric_of(view, record, column):
        if value is None:
            return "∞" if _is_infinite(view, record, column) else "–"
        return "–" if value == -math.inf else view.number(metric, value)
    if column in (*view.data.coords, *view.layout.tuned) and column != "controller":
        if value is None:
            return "∞"
        return f"{value:.0f}" if column in ("sample", "noise_seed") else view.value(column, value)
    if column == view.estimate and value is not None:
        return "< 0.01" if value < 0.01 else wording.setting(value, 2)
    if column in ("metric", "parameter"):
        return str(value) if "first_order" in record else _with_unit(view, str(value))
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


def _residuals(view: View, output: str, records: list[Record]) -> TextTable:
    unit = wording.bracketed(wording.unit(view.data[prefixed(output, "measured")]))
    columns = ["log", "samples", f"RMS residual{unit}", f"output's deviation{unit}", "missed beyond white noise"]
    rows = [
        [_plain(record[key]) for key in ("log", "samples", "rms", "deviation")]
        + ["–" if record["missed"] is None else wording.percent(record["missed"])]
        for record in records
    ]
    return TextTable("residuals", f"Residuals of {wording.words(output)}" if output else "Residuals", columns, rows, 0)


def _margin(record: Record, name: str) -> str:
    """With the moment at which it is worst. A margin that is infinite throughout has none."""
    value, time = record[name], record.get(f"{name}_time")
    number = wording.margin(value)
    if time is None or (value is None and badness(name) < 0):
        return number
    return f"{number} at {wording.setting(time, 3)} s"


def _margins(view: View) -> TextTable:
    records = view.findings["margins"]
    names = [name for name in records[0] if any(name in design_of(record) for record in records)]
    columns = {_with_unit(view, name): [_cell(view, record, name) for record in records] for name in names}
    for name in (name for name in records[0] if bare(name) in LOOP_MARGINS and name not in names):
        columns[name + wording.bracketed(LOOP_UNITS[bare(name)])] = [_margin(record, name) for record in records]
    for name, header in _DURATIONS.items():
        columns[header] = [wording.setting(record[name], 2) for record in records]
    if "input" in records[0]:
        columns["highest peak at"] = [record["input"] for record in records]
    if any(record["where"] for record in records):
        columns["highest peak with"] = [record["where"] for record in records]
    caption = "Margins of the named designs: each is the worst over the run, and over the conditions"
    return _oriented("margins", caption, list(columns), [list(row) for row in zip(*columns.values(), strict=True)])


def _oriented(key: str, caption: str, columns: list[str], rows: list[list[str]], left_out: int = 0) -> TextTable:
    """A wide table of a few rows is turned on its side."""
    if len(rows) == 1 or (len(rows) <= 4 and len(columns) > 7):
        rows = [list(row) for row in zip(columns, *rows, strict=True)]
        columns = [""] * len(rows[0])
    return TextTable(key, caption, columns, rows, left_out)


def _caption(view: View, key: str, record: Record) -> str:
    if "kept" in record:
        return _ROBUST_DESIGNS
    if key == "best" and view.has_draws:
        return f"{_CAPTIONS[key]}, as 95 % of the draws keep it"
    return _CAPTIONS[key]


def tables(view: View, most_rows: int, without: Collection[str] = ()) -> Iterator[TextTable]:
    """They lack the columns in `without`."""
    if view.findings.get("fit"):
        yield _fitted_parameters(view)
        yield from (_residuals(view, output, records) for output, records in by_output(view).items())
    if view.findings.get("margins"):
        yield _margins(view)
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
        yield _oriented(key, _caption(view, key, records[0]), columns, rows, max(len(records) - count, 0))
