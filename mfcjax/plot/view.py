"""Results as figures and reports look at them: by slices, of which only what is shown is read from the store."""

import functools
import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from mfcjax.analysis.designs import Criteria, Pair, effort, of_kind, pairs
from mfcjax.base.errors import unknown
from mfcjax.base.outcomes import DELAY_MARGIN, GAIN_MARGIN, LOOP_MARGINS, PHASE_MARGIN, SENSITIVITY_PEAK, bare
from mfcjax.base.text import exact_digits
from mfcjax.batch.roles import Roles
from mfcjax.plot import wording
from mfcjax.results import Column, Results

UNRESOLVED = "not resolved"
INSTABILITY = "instability during the run"
_IF_UNSTABLE = {SENSITIVITY_PEAK: math.inf, PHASE_MARGIN: 0.0, DELAY_MARGIN: 0.0, GAIN_MARGIN: 1.0}
_MOST_ALONG_AXIS = 256  # a figure has no room for more
_MOST_DRAWS = 50_000  # in a figure
_MOST_THINNED_DRAWS = 2048  # at each point of a thinned grid


def spread(count: int, most: int) -> np.ndarray:
    """At most `most` of `count` indices, evenly, with both ends."""
    return np.unique(np.linspace(0, count - 1, min(count, most)).round().astype(int))


def nearest(axis: np.ndarray, value: float | None) -> int:
    """The index on the `axis` that is nearest to `value`. Stored results have `None` for infinity."""
    return int(np.abs(axis.clip(max=1e300) - min(math.inf if value is None else value, 1e300)).argmin())


def design_of(record: Mapping[str, Any]) -> dict[str, Any]:
    """The values that open a record of the finding `margins`, without those that its controller ignores."""
    names = itertools.takewhile(lambda name: name not in LOOP_MARGINS, record)
    return {name: record[name] for name in names if record[name] is not None}


class View:
    """`at` holds axes near these values, in place of the study's: those of [plot], or else of a stable slice."""

    def __init__(self, data: xr.Dataset, at: Mapping[str, float] | None = None) -> None:
        self.results = Results(data)
        self.data = self.results.on_grid
        self.layout, self.findings = self.results.layout, self.results.findings
        self.metrics, self.limits = self.results.metrics, self.layout.limits
        self.at = self.findings.get("held", {}) | self.results.labels.plot.get("at", {}) if at is None else at
        self.estimate = self.layout.estimate if self.layout.estimate in data else None
        self.dims = [str(dim) for dim in data["status"].dims]
        self.has_draws = "sample" in self.dims
        self.axes = [dim for dim in self.dims if dim not in ("controller", "sample") and data.sizes[dim] > 1]
        self.effort = effort(self.metrics)
        self.margins = [name for name in self.metrics if bare(name) in LOOP_MARGINS]

    @property
    def study(self) -> Mapping[str, Any]:
        """The study's tables, with its defaults filled in."""
        return self.results.labels.tables

    @property
    def roles(self) -> Roles:
        return self.results.roles

    @functools.cached_property
    def criteria(self) -> Criteria:
        """Of whole results: a selection is no longer what their findings are about."""
        return Criteria.of(self.results)

    @functools.cached_property
    def pairs(self) -> list[Pair]:
        """Those of [plot] that the results hold, or else the usual ones."""
        named = [Pair(*pair) for pair in self.results.labels.plot.get("pairs", ())]
        return [pair for pair in named if set(pair) <= set(self.metrics)] or pairs(self.metrics)

    def precision_beside(self, metric: str) -> str:
        """The precision that `metric` is drawn with: that of its pair, or else the first. The results may lack it."""
        paired = [pair.precision for pair in self.pairs if pair.effort == metric]
        return next(iter(paired or of_kind("precision", self.metrics)), "precision")

    def epsilon_of(self, precision: str) -> str:
        """The axis of the output's own ε, if that is swept; or else that of every output's."""
        own = precision.removesuffix("precision") + "epsilon"
        return own if own in self.axes else "epsilon"

    def axes_of(self, controller: str, among: Iterable[str]) -> list[str]:
        """Those that the controller does not ignore."""
        return [axis for axis in among if not self.roles.ignores(controller, axis)]

    @property
    def effective_axes(self) -> list[str]:
        """Those that some controller does not ignore."""
        return [axis for axis in self.axes if any(self.axes_of(name, [axis]) for name in self.controller_names)]

    def heading(self, controller: str, *axes: str) -> str:
        """Its name, which says so if it ignores any of a figure's `axes`."""
        lacking = [wording.words(axis) for axis in axes if self.roles.ignores(controller, axis)]
        if lacking:
            return f"{wording.words(controller)} (has no {' or '.join(lacking)})"
        return wording.words(controller)

    @functools.cached_property
    def controller_names(self) -> list[str]:
        given = self.data["controller"].values if "controller" in self.data.coords else self.layout.controller
        return [str(name) for name in np.atleast_1d(given)]

    def require(self, metrics: list[Any], axes: list[str]) -> None:
        if missing := [metric for metric in metrics if metric not in self.metrics]:
            raise unknown("metric", missing[0], self.metrics)
        if missing := [axis for axis in axes if axis not in self.axes]:
            raise unknown("axis", missing[0], self.axes)

    def floor(self, name: Any) -> float:
        """The size under which a metric's values are rounding, and no result."""
        return self.results.floor(name)

    def number(self, metric: str, value: Any) -> str:
        """A metric's value, with the digits that are promised."""
        if bare(metric) in LOOP_MARGINS:
            return wording.margin(float(value))
        return wording.result(float(value), self.floor(metric))

    def amount(self, metric: str, value: Any) -> str:
        """The same with its unit."""
        return wording.with_unit(self.number(metric, value), self.data[metric])

    def value(self, name: str, value: Any) -> str:
        """A parameter's value, with enough digits to find it on its axis. A tuned one has all that were verified."""
        if name in self.layout.tuned:
            return wording.setting(float(value), exact_digits(value))
        return wording.setting(float(value), self.digits.get(name, 4))

    @functools.cached_property
    def digits(self) -> dict[str, int]:
        return {name: wording.digits_apart(self.data[name].values) for name in self.axes}

    def place(self, values: Mapping[str, Any]) -> str:
        """Names a slice or a run, without the axes that mean nothing to it."""
        controllers = [values["controller"]] if "controller" in values else self.controller_names

        def entry(name: str, value: Any) -> str:
            if name == "controller":
                return wording.words(value)
            unit = wording.unit(self.data[name]) if name in self.data.variables else ""
            return f"{wording.words(name)} = {wording.amount(self.value(name, value), unit)}"

        ignored = {name for name in values if all(self.roles.ignores(one, name) for one in controllers)}
        return ", ".join(entry(name, value) for name, value in values.items() if name not in ignored)

    def point(self, indices: Mapping[str, Any]) -> str:
        """Names a place by its indices, on those axes that have several values."""
        return self.place({dim: self.data[dim].values[i] for dim, i in indices.items() if self.data.sizes[dim] > 1})

    def held_indices(self, *free: str) -> dict[str, int]:
        """Where the other axes are held: nearest to `at`, or else to the scenario's defaults."""
        wanted = {**self.layout.focus, **self.at}
        return {name: nearest(self.data[name].values, wanted[name]) for name in self.axes if name not in free}

    def held(self, *free: str) -> str:
        """Names the slice along the `free` axes."""
        return self.point(self.held_indices(*free))

    def along(self, *free: str, data: xr.Dataset | None = None) -> xr.Dataset:
        """The slice along the `free` axes: sorted, thinned to what a figure can show, and raised to the floors.

        `data` may be a further table on the same grid.
        """
        data = self.data.drop_vars("status") if data is None else data
        indices: dict[str, Any] = {dim: 0 for dim in self.dims if dim not in ("controller", "sample", *self.axes)}
        indices |= self.held_indices(*free)
        if "sample" in data.dims:
            indices["sample"] = slice(_MOST_DRAWS)
        for name in free:
            order = np.argsort(data[name].values)
            order = order[np.isfinite(data[name].values[order])]
            indices[name] = order[spread(len(order), _MOST_ALONG_AXIS)]
        part = data.isel(indices).compute()
        return part.assign({name: self.floored(part[name]) for name in self.metrics if name in part})

    def thinned(self, names: Sequence[str], most: int) -> xr.Dataset:
        """The variables `names` at no more than `most` runs, along sorted axes. Of the draws, the first are kept."""
        picks = {
            dim: self._thinned_axis(dim, size) if dim in self.axes else np.arange(size)
            for dim, size in self._sizes_within(most).items()
        }

        def read(array: xr.DataArray) -> xr.Variable:
            return xr.Variable(array.dims, Column(array).at([picks[str(dim)] for dim in array.dims]), array.attrs)

        coords = {name: read(coordinate) for name, coordinate in self.data.coords.items()}
        return xr.Dataset({name: read(self.data[name]) for name in names}, coords)

    def _sizes_within(self, most: int) -> dict[str, int]:
        """Shorten the longest axis until the grid fits. Draws count as a sixteenth of their number."""
        sizes = {
            dim: min(self.data.sizes[dim], _MOST_THINNED_DRAWS if dim == "sample" else _MOST_ALONG_AXIS)
            for dim in self.dims
        }
        while math.prod(sizes.values()) > most:
            shrinkable = [dim for dim, size in sizes.items() if size > 1 and dim != "controller"]
            longest = max(shrinkable, key=lambda dim: sizes[dim] / (16 if dim == "sample" else 1))
            sizes[longest] -= max(sizes[longest] // 32, 1)
        return sizes

    def _thinned_axis(self, axis: str, size: int) -> np.ndarray:
        """Indices that keep its ends, and the value at which figures hold it, as far as there is room."""
        order = np.argsort(self.data[axis].values)
        ranks, held = spread(len(order), size), int(np.flatnonzero(order == self.held_indices()[axis])[0])
        if held not in ranks and size != 2:
            inner = np.arange(1, size - 1) if size > 2 else np.arange(1)
            ranks[inner[np.abs(ranks[inner] - held).argmin()]] = held
        return order[ranks]

    def floored(self, array: xr.DataArray) -> xr.DataArray:
        """An exact zero stays, as in a response without overshoot: it keeps the scale linear."""
        floor, values = self.floor(array.name), array.values
        return array.copy(data=np.where((values != 0) & (np.abs(values) < floor), np.sign(values) * floor, values))

    def controllers(self, part: xr.Dataset) -> Iterator[tuple[str, xr.Dataset]]:
        for i, name in enumerate(self.controller_names):
            yield name, part.isel(controller=i, missing_dims="ignore")

    def hazards(self, part: xr.Dataset) -> Iterator[tuple[str, xr.DataArray]]:
        """Each hazard's label, and where in `part` it occurs. That a run is not resolved is one.

        So is a frozen loop that is unstable, which any one of the margins tells.
        """
        if self.estimate in part:
            yield UNRESOLVED, part[self.estimate] >= 1
        if margins := [margin for kind in _IF_UNSTABLE for margin in of_kind(kind, self.margins) if margin in part]:
            yield INSTABILITY, part[margins[0]] == _IF_UNSTABLE[bare(margins[0])]
        for label, metric, threshold in self.layout.hazards:
            if metric in part:
                yield label, part[metric] > threshold.sel({dim: part[dim] for dim in threshold.dims})

    def bounds(self, metric: str) -> list[float]:
        """The values of the limits on `metric`."""
        return [limit.value for limit in self.limits if limit.metric == metric and limit.value is not None]
