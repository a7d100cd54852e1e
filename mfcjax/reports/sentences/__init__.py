"""The answer: a few plain sentences that open a study's report."""

from collections.abc import Iterator, Mapping

import xarray as xr

from mfcjax.plot.view import View
from mfcjax.reports.sentences import checks, draws, fit, sweep, tuning


def _of_kind(view: View, groups: Mapping[str, xr.Dataset]) -> Iterator[str]:
    if not view.summary["status"]["ok"]:
        yield "Every run failed, so there is no result. The warnings say how."
    elif view.is_fit:
        yield from fit.sentences(view)
    elif view.layout["objective"]:
        yield from tuning.sentences(view)
    elif "sample" in view.dims:
        yield from draws.sentences(view, groups)
    else:
        yield from sweep.sentences(view)


def answer(view: View, groups: Mapping[str, xr.Dataset]) -> list[str]:
    return [*checks.theorems(view), *_of_kind(view, groups), *checks.estimates(view), *checks.audit(view)]
