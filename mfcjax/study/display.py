"""The findings as tables of text, for the terminal and for the report."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

from mfcjax.scenario import Scenario
from mfcjax.systems.parameters import Parameter

_CAPTIONS = {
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
    "peaking": "Theorem 2",
    "reference": "Speed profile",
}


class Table(NamedTuple):
    key: str
    caption: str
    columns: list[str]
    rows: list[list[str]]
    left_out: int


def cell(value: Any) -> str:
    if isinstance(value, list):
        return ", ".join(map(cell, value))
    if isinstance(value, float):
        return f"{value:.5g}"
    return "–" if value is None else f"{value:,}" if type(value) is int else str(value)


def headline(summary: dict[str, Any]) -> str:
    counts = ", ".join(f"{count:,} {status}" for status, count in summary["status"].items() if count)
    what = ("design" if "designs" in summary else "run") + "s" * (summary["runs"] != 1)
    seconds = "in {run_seconds:.1f} s, after {compile_seconds:.1f} s for the kernels".format(**summary)
    return f"{summary['runs']:,} {what} ({counts}) {seconds}."


def tables(summary: dict[str, Any], most_rows: int) -> Iterator[Table]:
    """A wide table of a few rows is turned on its side."""
    for key, caption in _CAPTIONS.items():
        found = summary.get(key)
        if not found or (key == "ranges" and "results" in summary):
            continue
        records = found if isinstance(found, list) else [{k: v for k, v in found.items() if v != ""}]
        if key == "designs" and "kept" in records[0]:
            caption = (
                "Tuned designs, on fresh draws: each metric's mean or tail mean, and the share that kept the limits"
            )
        columns, rows = (list(records[0]), [[cell(v) for v in record.values()] for record in records[:most_rows]])
        if len(rows) == 1 or (len(rows) <= 4 and len(columns) > 7):
            turned = [list(row) for row in zip(columns, *rows, strict=True)]
            columns, rows = [""] * len(turned[0]), turned
        yield Table(key, caption, columns, rows, max(len(records) - most_rows, 0))


def as_text(summary: dict[str, Any]) -> str:
    """The short version, for standard output. Tables that are wide or secondary are left to the report."""
    parts = [headline(summary)]
    brief = {key: value for key, value in summary.items() if key not in ("worst_draws", "worst_case_box", "reference")}
    for table in tables(brief, most_rows=16):
        lines = [table.columns] * bool(table.columns[0]) + table.rows
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        text = ["  " + "  ".join(map(str.ljust, line, widths)).rstrip() for line in lines]
        parts.append("\n".join([table.caption, *text, *["  … more in the report"] * bool(table.left_out)]))
    return "\n\n".join(parts) + "\n"


def parameters(scenario: Scenario) -> dict[str, str]:
    """Each parameter's default and range, in words."""

    def default(p: Parameter) -> str:
        return (
            "derived unless given"
            if p.follows
            else f"{p.default:g} {p.unit}".strip()
            if math.isfinite(p.default)
            else "none"
        )

    return {"controller": ", ".join(scenario.controllers)} | {
        name: f"{default(p)} ({p.rule})" for name, p in scenario.parameters.items()
    }


def understood(summary: dict[str, Any]) -> str:
    lines = []
    for key, value in summary.items():
        if isinstance(value, dict) and value:
            suffix = " values" if key == "sweep" else ""
            lines += [f"{key}:", *(f"  {name}: {cell(item)}{suffix}" for name, item in value.items())]
        elif key == "notes":
            lines += value
        elif value and key != "warnings":
            lines.append(f"{key}: {cell(value)}")
    return "\n".join(lines)
