"""A study's grid, thinned until it is small enough to hold."""

import math
from collections.abc import Sequence

import numpy as np
import xarray as xr

from mfcjax.plot.view import MOST_ALONG_AXIS, View, spread
from mfcjax.results import Column

_MOST_DRAWS = 2048


def _sizes_within(view: View, most: int) -> dict[str, int]:
    """Shorten the longest axis until the grid fits. Draws count as a sixteenth of their number."""
    sizes = {dim: min(view.data.sizes[dim], _MOST_DRAWS if dim == "sample" else MOST_ALONG_AXIS) for dim in view.dims}
    while math.prod(sizes.values()) > most:
        shrinkable = [dim for dim, size in sizes.items() if size > 1 and dim != "controller"]
        longest = max(shrinkable, key=lambda dim: sizes[dim] / (16 if dim == "sample" else 1))
        sizes[longest] -= max(sizes[longest] // 32, 1)
    return sizes


def thinned(view: View, names: Sequence[str], most: int) -> xr.Dataset:
    """The variables `names` at no more than `most` runs, along sorted axes.

    An axis keeps its ends and the value at which figures hold it, as far as there is room. Draws keep their first.
    """
    picks, held = {}, view.held_indices()
    for dim, size in _sizes_within(view, most).items():
        if dim not in view.axes:
            picks[dim] = np.arange(size)
            continue
        order = np.argsort(view.data[dim].values)
        ranks, wanted = spread(len(order), size), int(np.flatnonzero(order == held[dim])[0])
        if wanted not in ranks and size != 2:
            inner = np.arange(1, size - 1) if size > 2 else np.arange(1)
            ranks[inner[np.abs(ranks[inner] - wanted).argmin()]] = wanted
        picks[dim] = order[ranks]
    coords = {
        name: (c.dims, Column(c).at([picks[str(dim)] for dim in c.dims]), c.attrs)
        for name, c in view.data.coords.items()
    }
    variables = {k: (view.dims, Column(view.data[k]).at(list(picks.values())), view.data[k].attrs) for k in names}
    return xr.Dataset(variables, coords)
