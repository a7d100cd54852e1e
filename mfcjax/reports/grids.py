"""A study's grid made small enough to hold: thinned, or reduced to each design's worst case."""

import dataclasses
import math
import re
from collections.abc import Sequence

import numpy as np
import xarray as xr

from mfcjax.analysis.limits import Limit, badness
from mfcjax.analysis.statistics import pieces
from mfcjax.batch.storing import store
from mfcjax.plot.view import View, spread

_MOST_ALONG_AXIS, _MOST_DRAWS = 256, 2048
_MOST_DESIGNS = 5_000_000
_CHOSEN = re.compile(r"controller|epsilon|hedge|k\d+|k_[pi]|(pi|mcl|observer)_\w+")


def _sizes_within(view: View, most: int) -> dict[str, int]:
    """Shorten the longest axis until the grid fits. Draws count as a sixteenth of their number."""
    sizes = {dim: min(view.data.sizes[dim], _MOST_DRAWS if dim == "sample" else _MOST_ALONG_AXIS) for dim in view.dims}
    while math.prod(sizes.values()) > most:
        shrinkable = [dim for dim, size in sizes.items() if size > 1 and dim != "controller"]
        longest = max(shrinkable, key=lambda dim: sizes[dim] / (16 if dim == "sample" else 1))
        sizes[longest] -= max(sizes[longest] // 32, 1)
    return sizes


def _read(array: xr.Variable, picks: Sequence[np.ndarray]) -> np.ndarray:
    """`array[np.ix_(*picks)]`, a slab at a time."""
    if array.ndim > 1 and array.size > store.SLAB:
        return np.stack([_read(array[int(index)], picks[1:]) for index in picks[0]])
    box = tuple(slice(int(pick.max()) + 1) for pick in picks)
    return array[box].values[np.ix_(*picks)]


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
        name: (c.dims, _read(c.variable, [picks[str(dim)] for dim in c.dims]), c.attrs)
        for name, c in view.data.coords.items()
    }
    variables = {k: (view.dims, _read(view.data[k].variable, list(picks.values())), view.data[k].attrs) for k in names}
    return xr.Dataset(variables, coords)


@dataclasses.dataclass(frozen=True)
class Designs:
    """A design is a choice of the controller and its gains. The other axes are conditions, which it must all meet.

    The arrays have an axis for each of `axes`. A failed run makes its design's `low` and `high` NaN.
    """

    axes: dict[str, np.ndarray]
    conditions: list[str]
    low: dict[str, np.ndarray]
    high: dict[str, np.ndarray]
    kept: np.ndarray  # the share of the conditions in which every limit is kept

    @classmethod
    def of(cls, view: View, data: xr.Dataset) -> "Designs | None":
        """`data` holds the metrics over the grid. `None` if it has too many designs to hold."""
        first = data[view.metrics[0]]
        dims = [str(dim) for dim in first.dims]
        axes = {dim: data[dim].values for dim in dims if _CHOSEN.fullmatch(dim)}
        shape, others = tuple(map(len, axes.values())), tuple(i for i, dim in enumerate(dims) if dim not in axes)
        if math.prod(shape) > _MOST_DESIGNS:
            return None
        low, high = ({name: np.full(shape, end) for name in view.metrics} for end in (np.inf, -np.inf))
        kept = np.zeros(shape)
        for box in (box for piece in pieces(0, first.size) for box in store.slabs(*piece, first.shape)):
            where = tuple(side for dim, side in zip(dims, box, strict=True) if dim in axes)
            values = {name: data[name].variable[box].values for name in view.metrics}
            for name, slab in values.items():
                low[name][where] = np.minimum(low[name][where], slab.min(others))
                high[name][where] = np.maximum(high[name][where], slab.max(others))
            if view.limits:
                kept[where] += (~np.any([x.broken(values[x.metric]) for x in view.limits], 0)).sum(others)
        conditions = [dim for dim in view.axes if dim not in axes]
        return cls(axes, conditions, low, high, kept / (first.size // kept.size))

    def worst(self, metric: str) -> np.ndarray:
        return self.high[metric] if badness(metric) > 0 else self.low[metric]

    def breaks(self, limit: Limit) -> np.ndarray:
        return limit.broken((self.low if limit.lower else self.high)[limit.metric])

    def at(self, index: Sequence[int]) -> dict[str, object]:
        """The design's values, on those axes that offer a choice."""
        return {name: axis[i] for (name, axis), i in zip(self.axes.items(), index, strict=True) if len(axis) > 1}

    def of_controller(self, name: str, array: np.ndarray) -> np.ndarray:
        place = list(self.axes["controller"]).index(name)
        return np.take(array, place, list(self.axes).index("controller")).ravel()
