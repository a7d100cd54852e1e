"""A study's report: what the terminal, the page and a notebook each show of it.

A new kind of study gets a case in `_contents`, and its sentences a file in `sentences/`. Its tables follow from its
findings (`tables.py`), and its figures are chosen in `plot/gallery.py`.
"""

import functools
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

import xarray as xr

from mfcjax.analysis.designs import Designs
from mfcjax.analysis.statistics import statistics
from mfcjax.base.text import counted
from mfcjax.plot.view import View
from mfcjax.plot.wording import bracketed
from mfcjax.reports.sentences import checks, draws, fit, margins, sweep, tuning
from mfcjax.reports.tables import TextTable, tables
from mfcjax.results import Kind

_ON_TERMINAL = ("results", "ranges", "limits", "designs", "probabilities", "sensitivity", "bounds")
_NOT_ON_TERMINAL = ("untuned_feasible", "failed_draws", "converged", "iterations", "dropped_starts")
_TERMINAL_ROWS = 12


class Contents(NamedTuple):
    """What differs between the kinds of study."""

    sentences: Callable[[], Iterable[str]]
    extent: str  # which opens the headline
    designs: Designs | None
    noun: str = "run"  # what the results have one of at each grid point
    has_controller: bool = True  # which the page then offers to export


def _count_by_status(view: View, noun: str) -> str:
    counts = ", ".join(f"{count:,} {status}" for status, count in view.findings["status"].items() if count)
    return f"{counted(view.findings['runs'], noun)} ({counts})"


def _of_sweep(view: View) -> Contents:
    designs = Designs.of(view.criteria, view.data)
    return Contents(functools.partial(sweep.sentences, view, designs), _count_by_status(view, "run"), designs)


def _of_draws(view: View, groups: dict[str, xr.Dataset]) -> Contents:
    """With limits, the `view` is moved to the safest design's hardest condition, unless [plot] says otherwise."""
    if "statistics" not in groups:
        groups["statistics"] = statistics(view.data, view.metrics, view.limits, view.study["sampler"])
    designs = Designs(view.criteria, view.data, groups["statistics"])
    if view.limits:
        point = designs.shown()
        view.at = {name: float(view.data[name][point[name]]) for name in view.axes} | dict(view.at)
    return Contents(functools.partial(draws.sentences, view, groups, designs), _count_by_status(view, "run"), designs)


def _of_tuning(view: View) -> Contents:
    designs = Designs(view.criteria, view.data)
    sentences = functools.partial(tuning.sentences, view, designs)
    noun = "grid point" if view.roles.across else "design"
    return Contents(sentences, _count_by_status(view, noun), designs, noun=noun)


def _of_fit(view: View) -> Contents:
    extent = f"Fitted to {counted(view.findings['residuals'][0]['samples'], 'sample')}"
    return Contents(functools.partial(fit.sentences, view), extent, designs=None, has_controller=False)


def _contents(view: View, groups: dict[str, xr.Dataset]) -> Contents:
    match view.results.kind:
        case Kind.sweep if view.has_draws:
            return _of_draws(view, groups)
        case Kind.sweep:
            return _of_sweep(view)
        case Kind.tuning:
            return _of_tuning(view)
        case Kind.fit:
            return _of_fit(view)


def _as_lines(table: TextTable) -> str:
    rows = [table.columns, *table.rows] if table.columns[0] else table.rows
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    if table.left_out:
        lines.append("  … more in the report")
    return "\n".join([table.caption, *lines])


class Report:
    """`groups` are the further tables of stored results. Results that were never stored have none."""

    def __init__(self, data: xr.Dataset, groups: Mapping[str, xr.Dataset]) -> None:
        self.view, self.groups = View(data), dict(groups)
        self.contents = _contents(self.view, self.groups)
        if self.contents.designs:  # earlier releases stored none, or mixed the designs of a Pareto front
            self.view.findings["best"] = self.contents.designs.records()

    @functools.cached_property
    def answer(self) -> list[str]:
        """A few plain sentences that open the report."""
        view = self.view
        if view.findings["status"]["ok"]:
            own = self.contents.sentences()
        else:
            own = ["Every run failed, so there is no result. The warnings say how."]
        accuracy = [*checks.estimates(view, self.contents.noun), *checks.audit(view)]
        return [*checks.theorems(view), *own, *margins.sentences(view), *checks.moving_model(view), *accuracy]

    @property
    def headline(self) -> str:
        findings = self.view.findings
        seconds = "in {run_seconds:.1f} s, after {compile_seconds:.1f} s for the kernels".format(**findings)
        return f"{self.contents.extent} {seconds}{bracketed(findings.get('backend'))}."

    def as_text(self) -> str:
        """The short version, for standard output. Tables that are wide or secondary are left to the page."""
        sentences, headline = "\n".join(f"- {sentence}" for sentence in self.answer), self.headline
        if warnings := self.view.findings["warnings"]:
            headline += " Mind the warning." if len(warnings) == 1 else " Mind the warnings."
        found = tables(self.view, _TERMINAL_ROWS, _NOT_ON_TERMINAL)
        brief = (_as_lines(table) for table in found if table.key in _ON_TERMINAL)
        return "\n\n".join([sentences, headline, *brief]) + "\n"
