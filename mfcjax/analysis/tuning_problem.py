"""A tuning task as the optimiser sees it: an objective and constraints over the unit cube."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from mfcjax.analysis.descent import Box, Local
from mfcjax.base.limits import Limit, scaled
from mfcjax.base.outcomes import FROZEN_GROWTH, LOOP_MARGINS, MARGIN, bare
from mfcjax.batch.batch import Batch
from mfcjax.batch.experiment import Experiment
from mfcjax.batch.kernel import Request
from mfcjax.batch.sites import Solved
from mfcjax.controllers.feedback import is_hurwitz
from mfcjax.systems.channels import prefixed

Drawn = dict[str, np.ndarray]
UNSTABLE = 200.0  # the least objective and excess of an unstable loop: far above the logarithm of any metric
_FAILED_EXCESS = 10.0  # of a failed draw. It is finite, so that the objective over the others still guides a search


@dataclasses.dataclass(frozen=True)
class Task:
    objective: str
    box: Box
    limits: tuple[Limit, ...]
    maximise: bool
    starts: int | list[dict[str, float]]
    iterations: int
    tail: float  # the share of the draws, the worst, that the objective is the mean of
    probability: float

    @property
    def searches(self) -> int:
        return self.starts if isinstance(self.starts, int) else len(self.starts)

    @property
    def metrics(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys([self.objective, *(limit.metric for limit in self.limits)]))

    @property
    def guides(self) -> tuple[str, ...]:
        """A loop's margins are flat where it is unstable. Its growth rate then shows the way out."""
        return () if set(LOOP_MARGINS).isdisjoint(map(bare, self.metrics)) else (FROZEN_GROWTH,)

    @property
    def request(self) -> Request:
        return Request((*self.metrics, *self.guides), tuple(self.box.bounds))

    def tail_weights(self, badness: Float[np.ndarray, "n draws"]) -> Float[np.ndarray, "n draws"]:
        """The weights of the mean over the worst `tail` of the draws that did not fail.

        A draw that is infinitely good, as a margin may be, would hide all others. It counts only if all are so.
        """
        valid = ~np.isnan(badness)
        rank = np.argsort(np.argsort(-badness, 1), 1)  # NaN comes last
        weights = np.clip(self.tail * valid.sum(1, keepdims=True) - rank, 0, 1)
        finite = np.where(badness == -np.inf, 0.0, weights)
        weights = np.where(finite.any(1, keepdims=True), finite, weights)
        with np.errstate(invalid="ignore"):
            return weights / weights.sum(1, keepdims=True)


class _Runs(NamedTuple):
    """Each metric, and its gradient over the unit cube."""

    values: dict[str, Float[np.ndarray, "n draws"]]
    slopes: dict[str, Float[np.ndarray, "n draws d"]]


def weighted_sum(weights: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Over the draws, the second axis. One without weight adds nothing, even if its value is not finite."""
    with np.errstate(invalid="ignore"):
        return (weights * np.where(weights == 0, 0.0, values)).sum(1)


def worst_of(cases: Local) -> Local:
    """Over a second axis that all its parts have. NaN is the worst."""

    def highest(values: np.ndarray, gradients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        case = values.argmax(1, keepdims=True)
        return np.take_along_axis(values, case, 1)[:, 0], np.take_along_axis(gradients, case[..., None], 1)[:, 0]

    return Local(*highest(cases.f, cases.df), *highest(cases.c, cases.dc))


@dataclasses.dataclass(frozen=True)
class Problem:
    experiment: Experiment
    task: Task
    batch: Batch

    def served(self, points: Int[np.ndarray, " n"]) -> Int[np.ndarray, "n served"]:
        """All the grid points that share their design with each of these."""
        axes, grid = list(self.experiment.axes), self.experiment.grid
        served = points[:, None]
        for axis in map(axes.index, self.experiment.roles.across):
            stride = math.prod(grid[axis + 1 :])
            first = served - stride * (served // stride % grid[axis])
            served = (first[..., None] + stride * np.arange(grid[axis])).reshape(len(points), -1)
        return served

    def solve(
        self, batch: Batch, points: Int[np.ndarray, " n"], design: dict[str, Any], draws: Drawn, tolerance: float
    ) -> Solved:
        """Each design at its grid point, on each of the draws."""
        count = max(map(len, draws.values()), default=1)
        values = {k: np.repeat(v, count) if np.ndim(v) else v for k, v in (self.experiment.at(points) | design).items()}
        return batch(values | {k: np.tile(v, len(points)) for k, v in draws.items()} | {"tolerance": tolerance})

    def is_hurwitz(self, points: Int[np.ndarray, " n"], z: Float[np.ndarray, "n d"]) -> Bool[np.ndarray, " n"]:
        experiment, scenario, found = self.experiment, self.experiment.scenario, np.ones(len(z), bool)
        if max(scenario.orders) <= 2:  # positive gains are Hurwitz
            return found
        values = scenario.on_channels(experiment.at(points) | self.task.box.values(z))

        def gains(stem: str, order: int) -> np.ndarray:
            names = (f"{stem}{i + 1}" for i in range(order))
            return np.stack([np.broadcast_to(values.get(k, experiment.nominal(k)), len(z)) for k in names], -1)

        for output, order in zip(scenario.outputs, scenario.orders, strict=True):
            k, model_k = (gains(prefixed(output, stem), order) for stem in ("k", "mcl_k"))
            both = np.stack([k, np.where(np.isnan(model_k), k, model_k)])
            unknown = np.isnan(both).any(-1)  # a gain in which the controllers differ: the run will show
            found &= (unknown | is_hurwitz(np.nan_to_num(both))).all(0)
        return found

    def local(
        self, points: Int[np.ndarray, " n"], z: Float[np.ndarray, "n d"], draws: Drawn, tolerance: float
    ) -> Local:
        """The objective and each constraint at its worst over the grid points that the design serves."""
        served = self.served(points)
        each = self._at_one_point(served.ravel(), np.repeat(z, served.shape[1], 0), draws, tolerance)
        return worst_of(Local(*(part.reshape(*served.shape, *part.shape[1:]) for part in each)))

    @np.errstate(invalid="ignore")  # a gradient that is not finite stays so, for the search to see
    def _at_one_point(
        self, points: Int[np.ndarray, " n"], z: Float[np.ndarray, "n d"], draws: Drawn, tolerance: float
    ) -> Local:
        runs = self._runs(points, z, draws, tolerance)
        f, df = self._objective(runs)
        c, dc = self._excesses(points, runs)
        if draws:
            c, dc = _highest_excess(c, dc, np.isnan(runs.values[self.task.objective]))
        if self.task.guides:
            f, df, c, dc = self._ranked_by_growth(runs, f, df, c, dc)
        if draws:
            return Local(f, df, *_chance_constraint(c[..., 0], dc[..., 0, :], self.task.probability))
        return Local(f, df, c[:, 0], dc[:, 0])

    def _runs(
        self, points: Int[np.ndarray, " n"], z: Float[np.ndarray, "n d"], draws: Drawn, tolerance: float
    ) -> _Runs:
        box, (n, d) = self.task.box, z.shape
        design, hurwitz = box.values(z), self.is_hurwitz(points, z)
        design["max_steps"] = np.where(hurwitz, self.batch.defaults["max_steps"], 0)  # spend nothing on the others
        solved = self.solve(self.batch, points, design, draws, tolerance)
        values = {k: np.where(hurwitz[:, None], v.reshape(n, -1), np.nan) for k, v in solved.metrics.items()}
        gradients = solved.gradients or dict.fromkeys(values, np.zeros((d, len(solved.status))))
        slopes = {k: np.moveaxis(v.reshape(d, n, -1), 0, -1) * box.slopes(z)[:, None] for k, v in gradients.items()}
        return _Runs(values, slopes)

    def _objective(self, runs: _Runs) -> tuple[Float[np.ndarray, " n"], Float[np.ndarray, "n d"]]:
        metric, sign = self.task.objective, -1 if self.task.maximise else 1
        weights = self.task.tail_weights(sign * runs.values[metric])
        f, steepness = scaled(metric, weighted_sum(weights, runs.values[metric]), self.experiment.horizon)
        return sign * f, sign * steepness[:, None] * weighted_sum(weights[..., None], runs.slopes[metric])

    def _excesses(
        self, points: Int[np.ndarray, " n"], runs: _Runs
    ) -> tuple[Float[np.ndarray, "n draws limits"], Float[np.ndarray, "n draws limits d"]]:
        limits, (n, draws, d) = self.task.limits, runs.slopes[self.task.objective].shape
        c, dc = np.zeros((n, draws, len(limits))), np.zeros((n, draws, len(limits), d))
        for k, limit in enumerate(limits):
            bound = np.broadcast_to(limit.bound(self.experiment.coordinates(points)), n)[:, None]
            c[..., k], steepness = limit.excess(runs.values[limit.metric], self.experiment.horizon, bound)
            dc[..., k, :] = steepness[..., None] * runs.slopes[limit.metric]
        return c, dc

    def _ranked_by_growth(
        self, runs: _Runs, f: np.ndarray, df: np.ndarray, c: np.ndarray, dc: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """An unstable run comes behind every stable one, and the slower it grows the better it is.

        That holds for each of its excesses. It holds for the objective too, unless stable draws give that a value.
        """
        growth, steepness = scaled(MARGIN, runs.values[FROZEN_GROWTH], self.experiment.horizon)
        rank, slope = UNSTABLE + growth, steepness[..., None] * runs.slopes[FROZEN_GROWTH]
        unstable = growth > 0
        c = np.where(unstable[..., None], rank[..., None], c)
        dc = np.where(unstable[..., None, None], slope[..., None, :], dc)
        has_no_objective = unstable.all(1) | (unstable.any(1) & ~(f < np.inf))
        fastest = np.arange(len(f)), np.where(unstable, growth, 0).argmax(1)
        f, df = np.where(has_no_objective, rank[fastest], f), np.where(has_no_objective[:, None], slope[fastest], df)
        return f, df, c, dc


def _highest_excess(c: np.ndarray, dc: np.ndarray, failed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each draw's, as its only one."""
    if c.shape[-1] == 0:  # with no limits, only a failed run counts against a design
        c, dc = np.full((*failed.shape, 1), -1.0), np.zeros((*failed.shape, 1, dc.shape[-1]))
    worst = c.argmax(-1, keepdims=True)
    c = np.where(failed[..., None], _FAILED_EXCESS, np.take_along_axis(c, worst, -1))
    return c, np.where(failed[..., None, None], 0.0, np.take_along_axis(dc, worst[..., None], -2))


def _chance_constraint(
    c: Float[np.ndarray, "n draws"], dc: Float[np.ndarray, "n draws d"], probability: float
) -> tuple[Float[np.ndarray, "n 1"], Float[np.ndarray, "n 1 d"]]:
    """One constraint for "all limits are kept with this probability": a quantile of each draw's worst excess.

    The quantile lies two standard errors further out, so that the promise holds on draws that were not tuned
    on. A mean over its neighbours in rank makes it smooth, unless one of them is infinite.
    """
    count = c.shape[1]
    rank = min(math.ceil(count * probability + 2 * math.sqrt(count * probability * (1 - probability))), count) - 1
    width = min((count - 1 - rank) // 4, rank)
    near = np.argsort(c, 1)[:, rank - width : rank + width + 1]
    smooth = np.isfinite(np.take_along_axis(c, near, 1)).all(1, keepdims=True)
    near = np.where(smooth, near, near[:, [width]])
    quantile = np.take_along_axis(c, near, 1).mean(1, keepdims=True)
    return quantile, np.take_along_axis(dc, near[..., None], 1).mean(1, keepdims=True)
