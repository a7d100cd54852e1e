"""The answer: a few plain sentences that open a study's report."""

from collections.abc import Iterator, Mapping

import xarray as xr

from mfcjax.analysis.designs import Designs
from mfcjax.plot.view import View
from mfcjax.reports.sentences import checks, draws, fit, sweep, tuning
from mfcjax.results import Kind


def _of_kind(view: View, groups: Mapping[str, xr.Dataset], designs: Designs | None) -> Iterator[str]:
    if not view.findings["status"]["ok"]:
        yield "Every run failed, so there is no result. The warnings say how."
    elif view.results.kind is Kind.fit:
        yield from fit.sentences(view)
    elif designs and view.layout.objective:
        yield from tuning.sentences(view, designs)
    elif designs and "sample" in view.dims:
        yield from draws.sentences(view, groups, designs)
    else:
        yield from sweep.sentences(view, designs)


def answer(view: View, groups: Mapping[str, xr.Dataset], designs: Designs | None) -> list[str]:
    return [*checks.theorems(view), *_of_kind(view, groups, designs), *checks.estimates(view), *checks.audit(view)]
