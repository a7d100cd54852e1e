"""What a study's checks have found, from its runs' error estimates."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from mfcjax.analysis.nominal import describe
from mfcjax.analysis.statistics import pieces
from mfcjax.batch.storing import store

_DISAGREED = (
    "ever finer solves did not agree, so error_estimate is 1 or more. An unstable loop magnifies any error, and so "
    "does a rounded reading that flips. Only the size of such a run's metrics means something."
)
_LOOSE = (
    "error_estimate is 1 or more, which the loose tolerance allows. Leave tolerance out of [solver] to refine them."
)


def summary(data: xr.Dataset, name: str) -> dict[str, Any]:
    """How many runs were checked and how many are unresolved, where the first of those is, and the others' worst."""
    found: dict[str, Any] = {"checked": 0, "unresolved": 0, "largest_estimate": 0.0, "at": ""}
    for start, stop in pieces(0, data[name].size):
        estimates = store.read_flat(data[name], start, stop)
        unresolved = np.flatnonzero(estimates >= 1)
        if len(unresolved) and not found["unresolved"]:
            found["at"] = _place(data[name], start + unresolved[0])
        found["checked"] += int((~np.isnan(estimates)).sum())
        found["unresolved"] += len(unresolved)
        found["largest_estimate"] = float(np.max(estimates, where=estimates < 1, initial=found["largest_estimate"]))
    return found


def _place(array: xr.DataArray, run: int) -> str:
    there = array.isel(dict(zip(array.dims, np.unravel_index(run, array.shape), strict=True)))
    return describe({str(name): coordinate.values.item() for name, coordinate in there.coords.items()}, digits=6)


def warnings(found: dict[str, Any], is_loose: bool) -> Iterator[str]:
    if count := found["unresolved"]:
        where = f", such as the one with {found['at']}" if count > 1 else f", with {found['at']}"
        runs = f"{count:,} run{'s are' if count > 1 else ' is'} not resolved{where * bool(found['at'])}"
        yield f"{runs}: {_LOOSE if is_loose else _DISAGREED}"
