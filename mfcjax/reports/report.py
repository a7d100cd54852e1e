"""A study's report: what the terminal, the page and a notebook each show of it."""

import functools
from collections.abc import Mapping

import xarray as xr

from mfcjax.analysis.designs import Designs
from mfcjax.analysis.statistics import statistics
from mfcjax.base.text import counted
from mfcjax.plot.view import View
from mfcjax.reports.sentences import answer
from mfcjax.reports.tables import Table, tables
from mfcjax.results import Kind

_ON_TERMINAL = ("results", "ranges", "limits", "designs", "probabilities", "sensitivity", "bounds")
_NOT_ON_TERMINAL = ("untuned_feasible", "failed_draws", "converged", "iterations", "dropped_starts")
_TERMINAL_ROWS = 12


def _as_lines(table: Table) -> str:
    lines = [table.columns] * bool(table.columns[0]) + table.rows
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    text = ["  " + "  ".join(map(str.ljust, line, widths)).rstrip() for line in lines]
    return "\n".join([table.caption, *text, *["  … more in the report"] * bool(table.left_out)])


class Report:
    """`groups` are the further tables of stored results. Results that were never stored have none.

    A Monte Carlo study with limits is shown at its safest design's hardest condition, unless [plot] says otherwise.
    """

    def __init__(self, data: xr.Dataset, groups: Mapping[str, xr.Dataset]) -> None:
        self.view, self.groups = View(data), dict(groups)
        view = self.view
        if "sample" in view.dims and "statistics" not in groups:
            self.groups["statistics"] = statistics(data, view.metrics, view.limits, view.study["sampler"])
        self.designs = (
            None if view.results.kind is Kind.fit else Designs.of(view.criteria, data, self.groups.get("statistics"))
        )
        if self.designs and "best" not in view.findings:  # earlier releases stored none
            view.findings["best"] = self.designs.records()
        if self.designs and "sample" in view.dims and view.limits:
            point = self.designs.shown()
            view.at = {name: float(data[name][point[name]]) for name in view.axes} | dict(view.at)

    @functools.cached_property
    def answer(self) -> list[str]:
        return answer(self.view, self.groups, self.designs)

    @property
    def headline(self) -> str:
        summary = self.view.findings
        counts = ", ".join(f"{count:,} {status}" for status, count in summary["status"].items() if count)
        seconds = "in {run_seconds:.1f} s, after {compile_seconds:.1f} s for the kernels".format(**summary)
        backend = f" ({summary['backend']})" if summary.get("backend") else ""
        if self.view.results.kind is Kind.fit:
            return f"Fitted to {counted(summary['residuals'][0]['samples'], 'sample')} {seconds}{backend}."
        runs = counted(summary["runs"], "design" if "designs" in summary else "run")
        return f"{runs} ({counts}) {seconds}{backend}."

    def as_text(self) -> str:
        """The short version, for standard output. Tables that are wide or secondary are left to the page."""
        sentences = (f"- {sentence}" for sentence in self.answer)
        warnings = len(self.view.findings["warnings"])
        notice = f" Mind the warning{'s' * (warnings > 1)}." if warnings else ""
        found = tables(self.view, _TERMINAL_ROWS, _NOT_ON_TERMINAL)
        brief = (_as_lines(table) for table in found if table.key in _ON_TERMINAL)
        return "\n\n".join(["\n".join(sentences), self.headline + notice, *brief]) + "\n"
