"""The designs of a study, each at its worst over the conditions. Whatever names a best design asks here."""

import dataclasses
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from mfcjax.analysis.stability import is_unstable
from mfcjax.base.limits import Limit, badness
from mfcjax.base.outcomes import LOOP_UNITS, MARGIN, bare
from mfcjax.batch.experiment import Experiment
from mfcjax.batch.roles import Roles
from mfcjax.results import Column, Results

_MOST_DESIGNS = 5_000_000
_ERRORS = ("precision", "rms_error", "iae", "state_error")

Index = tuple[int, ...]
"""A design, by its index on each of the choices."""

Point = dict[str, int]
"""A grid point, by its index on each axis."""


class Outcome(NamedTuple):
    values: dict[str, Any]  # of the choices and the tuned parameters, and of the conditions that it was tuned for alone
    ranges: dict[str, tuple[float, float]]  # each metric's lowest and highest value over the design's conditions


class Pair(NamedTuple):
    """Two metrics that are traded against each other, such as an input's peak and an output's precision."""

    effort: str
    precision: str


def effort(metrics: Sequence[str]) -> str | None:
    """The metric that precision is paid for with: the first that is neither that nor a margin."""
    return next((name for name in metrics if bare(name) not in ("precision", *LOOP_UNITS)), None)


def of_kind(kind: str | None, metrics: Sequence[str]) -> list[str]:
    """Each channel's metric of the same kind as this one."""
    return [name for name in metrics if bare(name) == bare(kind or "")]


def pairs(metrics: Sequence[str]) -> list[Pair]:
    """Each input's effort with the precision of the output in its place. With unequal numbers, each with each."""
    efforts, precisions = of_kind(effort(metrics), metrics), of_kind("precision", metrics)
    if len(efforts) == len(precisions):
        return list(map(Pair, efforts, precisions))
    return list(itertools.starmap(Pair, itertools.product(efforts, precisions)))


@dataclasses.dataclass(frozen=True)
class Criteria:
    """What designs are judged by."""

    roles: Roles
    controller: str  # unless it is an axis
    metrics: Sequence[str]
    limits: Sequence[Limit]
    estimate: str | None
    horizon: float
    tuned_for: str | None = None
    maximise: bool = False
    tuned: Sequence[str] = ()
    unstable: Mapping[str, np.ndarray] = dataclasses.field(default_factory=dict)  # grid points, a column an axis

    @classmethod
    def of_runs(
        cls, experiment: Experiment, limits: Sequence[Limit], tuned_for: str | None = None, maximise: bool = False
    ) -> "Criteria":
        """Of a study that is under way."""
        metrics = list(dict.fromkeys([*experiment.metrics, tuned_for] if tuned_for else experiment.metrics))
        judged_by = metrics, limits, experiment.estimate, experiment.horizon
        return cls(experiment.roles, experiment.controllers[0], *judged_by, tuned_for, maximise, experiment.tuned)

    @classmethod
    def of(cls, results: Results) -> "Criteria":
        """Of whole results: a selection is no longer what their findings are about."""
        layout, maximise = results.layout, results.labels.tables.get("tune", {}).get("maximise", False)
        criteria = cls(
            results.roles,
            layout.controller,
            results.metrics,
            layout.limits,
            layout.estimate,
            results.horizon,
            layout.objective,
            maximise,
            layout.tuned,
        )
        return criteria.with_unstable(results.data, layout.unstable)

    def with_unstable(self, data: xr.Dataset, points: Sequence[int]) -> "Criteria":
        """`points` count through the whole grid, which is that of `data`."""
        grid = _grid(data)
        indices = np.unravel_index(points, tuple(grid.values())) if len(points) and grid else ()
        columns = {dim: data[dim].values[index] for dim, index in zip(grid, indices, strict=False)}
        return dataclasses.replace(self, unstable=columns)

    def is_unstable(self, margins: np.ndarray) -> np.ndarray:
        return is_unstable(margins, self.horizon)

    def unstable_in(self, data: xr.Dataset) -> Iterator[tuple[str, np.ndarray]]:
        """The indices, on each axis of `data`, of those `unstable` points that it holds. It may be a selection."""
        indices = {dim: data.indexes[dim].get_indexer(column) for dim, column in self.unstable.items()}
        inside = np.all([index >= 0 for index in indices.values()], 0)
        yield from ((dim, index[inside]) for dim, index in indices.items())

    @property
    def leading(self) -> list[str]:
        """The metrics that an answer speaks of first: the effort and the precision, or else the first."""
        efforts, precisions = of_kind(effort(self.metrics), self.metrics), of_kind("precision", self.metrics)
        return [*efforts, *precisions] or [self.metrics[0]]

    @property
    def objective(self) -> str:
        """The metric in which the best design is the best, unless the user names another.

        Whoever limits the effort and leaves the error free wants the least error, and not a design that does nothing.
        """
        first, limited = self.leading[0], {limit.metric for limit in self.limits}
        errors = [name for name in self.metrics if bare(name) in _ERRORS]
        is_budget = limited.intersection(of_kind(first, self.metrics)) and errors and limited.isdisjoint(errors)
        return self.tuned_for or (errors[0] if is_budget else first)

    def badness(self, metric: str) -> int:
        return (-1 if self.maximise else 1) if metric == self.tuned_for else badness(metric)


def _grid(data: xr.Dataset) -> dict[str, int]:
    return {str(dim): size for dim, size in data["status"].sizes.items() if dim != "sample"}


def _of_draws(criteria: Criteria, statistics: xr.Dataset) -> xr.Dataset:
    """At each grid point, each metric as 95 % of the draws keep it, and the share that keeps the limits."""
    tails = {name: statistics[name].sel(quantile=0.95 if badness(name) > 0 else 0.05) for name in criteria.metrics}
    risk = statistics["probability"].sel(event="any limit broken" if criteria.limits else "failed run", drop=True)
    return xr.Dataset({name: tail.drop_vars("quantile") for name, tail in tails.items()} | {"kept": 1 - risk})


class Designs:
    """The arrays have a dimension for each of `axes`, the choices. A failed run makes its design's values NaN.

    - `low`, `high`: each metric's range over the conditions. With draws, it is that of its bad 5 % quantile.
    - `kept`: the share of the conditions in which the limits are kept. With draws, the least share of those.
    - `distinct`: not a copy along an axis that the controller ignores.
    - `sound`: distinct, and under no condition failed, unstable or unresolved. No other design can be the best.
    """

    def __init__(self, criteria: Criteria, data: xr.Dataset, statistics: xr.Dataset | None = None) -> None:
        """`data` may be a selection that keeps every axis. With draws but no tuning, it needs its `statistics`."""
        self.criteria, self._grid, self._is_drawn = criteria, _grid(data), statistics is not None
        self._points = data if statistics is None else _of_draws(criteria, statistics)
        self.axes = {dim: data[dim].values for dim in self._grid if dim in criteria.roles.choices}
        self.controllers = [str(name) for name in self.axes.get("controller", [criteria.controller])]
        self.conditions = criteria.roles.conditions(self.controllers, self._grid)
        self.shape = tuple(map(len, self.axes.values()))
        self.low, self.high, self.kept = self._over_conditions()
        self.distinct = self._distinct()
        self.sound = self.distinct & ~self._unresolved(data) & ~self._unstable(data)
        self.sound &= ~np.isnan(self.high[criteria.metrics[0]])

    @classmethod
    def of(cls, criteria: Criteria, data: xr.Dataset, statistics: xr.Dataset | None = None) -> "Designs | None":
        """`None` if there are too many to hold. Their `statistics` are held already."""
        count = math.prod(size for dim, size in _grid(data).items() if dim in criteria.roles.choices)
        return cls(criteria, data, statistics) if count <= _MOST_DESIGNS or statistics is not None else None

    def _split(self, array: xr.DataArray) -> Iterator[tuple[tuple[slice, ...], tuple[slice, ...], tuple[int, ...]]]:
        """Each slab of `array`, with its designs, and its dimensions that are no choices."""
        others = tuple(i for i, dim in enumerate(array.dims) if dim not in self.axes)
        for box in Column(array).boxes():
            yield box, tuple(side for i, side in enumerate(box) if i not in others), others

    def _keeps(self, points: xr.Dataset, box: tuple[slice, ...]) -> np.ndarray:
        """The share of each grid point's runs that keep the limits."""

        def read(name: str) -> np.ndarray:
            return points[name].variable[box].values

        if self._is_drawn:
            return read("kept")
        if self.criteria.tuned_for:
            return np.where(read("feasible"), 1.0, 0.0)
        failed = np.isnan(read(self.criteria.metrics[0]))
        broken = [limit.broken(read(limit.metric)) for limit in self.criteria.limits]
        return np.where(np.any([failed, *broken], 0), 0.0, 1.0)

    def _over_conditions(self) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray], np.ndarray]:
        metrics = self.criteria.metrics
        first = self._points[metrics[0]]
        low, high = ({name: np.full(self.shape, end) for name in metrics} for end in (np.inf, -np.inf))
        least, total = np.ones(self.shape), np.zeros(self.shape)
        for box, designs, others in self._split(first):
            for name in metrics:
                slab = self._points[name].variable[box].values
                low[name][designs] = np.minimum(low[name][designs], slab.min(others))
                high[name][designs] = np.maximum(high[name][designs], slab.max(others))
            keeps = self._keeps(self._points, box)
            least[designs] = np.minimum(least[designs], keeps.min(others))
            total[designs] += keeps.sum(others)
        return low, high, least if self._is_drawn else total / (first.size // total.size)

    def _indices(self) -> dict[str, np.ndarray]:
        return dict(zip(self.axes, np.indices(self.shape, sparse=True), strict=True))

    def _distinct(self) -> np.ndarray:
        indices, distinct = self._indices(), np.ones(self.shape, bool)
        for axis, original in self.criteria.roles.originals(self.controllers, indices).items():
            distinct &= original == indices[axis]
        return distinct

    def _unresolved(self, data: xr.Dataset) -> np.ndarray:
        found, name = np.zeros(self.shape, bool), self.criteria.estimate
        for box, designs, others in self._split(data[name]) if name in data else ():
            found[designs] |= (data[name].variable[box].values >= 1).any(others)
        return found

    def _unstable(self, data: xr.Dataset) -> np.ndarray:
        found, points = np.zeros(self.shape, bool), dict(self.criteria.unstable_in(data))
        if any(map(len, points.values())):
            found[tuple(points[axis] for axis in self.axes)] = True
        return found | (self.criteria.is_unstable(self.low[MARGIN]) if MARGIN in self.low else False)

    @property
    def count(self) -> int:
        return int(self.distinct.sum())

    @property
    def eligible(self) -> np.ndarray:
        return self.sound & (self.kept == 1)

    def worst(self, metric: str) -> np.ndarray:
        return self.high[metric] if self.criteria.badness(metric) > 0 else self.low[metric]

    def scores(self, metric: str) -> np.ndarray:
        """The lowest is the best."""
        return self.criteria.badness(metric) * self.worst(metric)

    def breaks(self, limit: Limit) -> np.ndarray:
        return limit.broken((self.low if limit.lower else self.high)[limit.metric])

    def under(self, controller: str) -> np.ndarray:
        """Which designs are this controller's."""
        return np.broadcast_to(self._indices().get("controller", 0) == self.controllers.index(controller), self.shape)

    def ranked(self, metric: str, among: np.ndarray) -> np.ndarray:
        """The flat indices of the designs `among`: first by how well they keep the limits, then by `metric`."""
        flat = np.flatnonzero(among)
        return flat[np.lexsort((np.ravel(self.scores(metric))[flat], -np.ravel(self.kept)[flat]))]

    def first(self, metric: str, among: np.ndarray) -> Index | None:
        ranked = self.ranked(metric, among)
        return tuple(map(int, np.unravel_index(ranked[0], self.shape))) if len(ranked) else None

    def best(self, metric: str, controller: str | None = None) -> Index | None:
        """Of the sound designs that keep the limits under every condition, the best at its worst."""
        return self.first(metric, self.eligible & (self.under(controller) if controller else True))

    def nearest(self, metric: str) -> Index:
        """The best design; or, if there is none, the one that comes nearest to keeping the limits."""
        index = self.first(metric, self.sound if self.sound.any() else self.distinct)
        assert index is not None
        return index

    def at(self, index: Index) -> dict[str, Any]:
        """The design's values, on those axes that offer its controller a choice."""
        values = {name: axis[i] for (name, axis), i in zip(self.axes.items(), index, strict=True)}
        controller, roles = values.get("controller", self.criteria.controller), self.criteria.roles
        return {k: v for k, v in values.items() if len(self.axes[k]) > 1 and not roles.ignores(controller, k)}

    def hardest(self, index: Index, metric: str) -> Point:
        """The grid point at which the design keeps the limits least, and of those has its worst `metric`."""
        design = dict(zip(self.axes, index, strict=True))
        own = self._points.isel(design)
        column = Column(own[metric])
        least = min(self._keeps(own, box).min() for box in column.boxes())

        def score(runs: range) -> np.ndarray:
            keeps = np.concatenate([np.ravel(self._keeps(own, box)) for box in column.boxes(runs)])
            values = self.criteria.badness(metric) * column[runs]
            return np.where(keeps == least, np.where(np.isnan(values), np.inf, values), np.nan)

        (run,) = column.highest(1, score)
        point = design | column.index(run)
        return {dim: point[dim] for dim in self._grid}

    def worst_point(self, design: Point, metric: str) -> Iterator[Point]:
        """The conditions at which the `design` has its worst `metric`, whatever the limits; if any run is ok."""
        column = Column(self._points[metric].isel(design))
        return map(column.index, column.highest(1, lambda runs: self.criteria.badness(metric) * column[runs]))

    def shown(self) -> Point:
        """The grid point that a report dwells on: the best design, or the nearest, under its hardest condition."""
        return self.hardest(self.nearest(self.criteria.objective), self.criteria.objective)

    def leaders(self) -> Iterator[tuple[str, Index]]:
        """For each metric, the objective first, each controller's best design, the best first."""
        objective = self.criteria.objective
        for metric in [objective] if self.criteria.tuned_for else dict.fromkeys([objective, *self.criteria.metrics]):
            found = [index for name in self.controllers if (index := self.best(metric, name)) is not None]
            yield from ((metric, index) for index in sorted(found, key=lambda i: (self.scores(metric)[i], i)))

    @property
    def own_conditions(self) -> list[str]:
        """The conditions for each of which a design of its own was tuned."""
        return [name for name in self.conditions if self.criteria.tuned and name not in self.criteria.roles.across]

    def tuned_at(self, point: Point) -> dict[str, float]:
        """The tuned parameters that the controller has. Axes that the `point` lacks are taken at their first value."""
        controller, roles = self.controllers[point.get("controller", 0)], self.criteria.roles
        arrays = {name: self._points[name].variable for name in self.criteria.tuned}
        return {
            name: float(array[tuple(point.get(str(dim), 0) for dim in array.dims)])
            for name, array in arrays.items()
            if not roles.ignores(controller, name)
        }

    def outcome(self, index: Index) -> Outcome:
        """What one design does. Where each condition has a design of its own, it is that of the hardest."""
        metrics = self.criteria.metrics
        if not self.own_conditions:
            tuned = self.tuned_at(dict(zip(self.axes, index, strict=True)))
            return Outcome(self.at(index) | tuned, {m: (self.low[m][index], self.high[m][index]) for m in metrics})
        point = self.hardest(index, self.criteria.objective)
        own = self._points.isel({name: point[name] for name in (*self.axes, *self.own_conditions)})
        conditions = {name: own[name].item() for name in self.own_conditions}
        ranges = {m: (own[m].values.min(), own[m].values.max()) for m in metrics}
        return Outcome(self.at(index) | conditions | self.tuned_at(point), ranges)

    def _record(self, index: Index) -> dict[str, Any]:
        values, ranges = self.outcome(index)
        choices = [name for name, axis in self.axes.items() if len(axis) > 1]
        worst = {m: high if self.criteria.badness(m) > 0 else low for m, (low, high) in ranges.items()}
        return dict.fromkeys([*choices, *self.own_conditions, *self.criteria.tuned]) | values | worst

    def records(self) -> list[dict[str, Any]]:
        """The `leaders` with each metric at its worst. A parameter that the controller ignores has `None`."""
        leaders = self.leaders() if self.count > 1 else ()
        return [{"best in": metric} | self._record(index) for metric, index in leaders]
