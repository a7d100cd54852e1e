"""Many small constrained minimisations at once, each over the unit cube.

Adam moves along the constraints, and a projection on their linearisation keeps each step feasible. The step
size grows while a search gains and shrinks when it stalls, so it travels long valleys and settles on the kinks
that a supremum has. The searches share calls of `evaluate` and nothing else.

The objective and the constraints are logarithms (see `limits.scaled`), so no constant here has a unit.
"""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from mfcjax.compiler.program import at_points

SLACK = 1e-4
"""The searches aim this far inside each constraint, so that they end up on its right side."""

_LARGEST_STEP, _SMALLEST_STEP, _PATIENCE, _GAIN = 0.1, 1e-4, 4, 2e-6
_FARTHEST = 1e3  # stands for an infinite objective or constraint: no float has so large a logarithm
_INFEASIBLE = 1e5  # the merit's price for breaking a constraint at all, and for each unit that it is broken by
_DIFFERENCES = 1e-3, 1e-2  # the range of their steps: long enough to outweigh the solver's error


@dataclasses.dataclass(frozen=True)
class Box:
    """Parameters within bounds, as points of the unit cube. Bounds a decade apart get a logarithmic scale."""

    bounds: Mapping[str, tuple[float, float]]

    def is_logarithmic(self, name: str) -> bool:
        return 0 < 10 * self.bounds[name][0] <= self.bounds[name][1]

    def values(self, z: Float[np.ndarray, "*n d"]) -> dict[str, np.ndarray]:
        return {
            name: np.clip(low * (high / low) ** x if self.is_logarithmic(name) else low + (high - low) * x, low, high)
            for (name, (low, high)), x in zip(self.bounds.items(), np.moveaxis(z, -1, 0), strict=True)
        }

    def slopes(self, z: Float[np.ndarray, "n d"]) -> Float[np.ndarray, "n d"]:
        values = self.values(z)
        slopes = [
            values[k] * np.log(b / a) if self.is_logarithmic(k) else np.full(len(z), b - a)
            for k, (a, b) in self.bounds.items()
        ]
        return np.stack(slopes, -1)

    def place(self, values: Mapping[str, Any]) -> Float[np.ndarray, "*n d"]:
        """The nearest point of the cube; its middle for a NaN."""
        columns = []
        for name, (low, high) in self.bounds.items():
            x = np.clip(values[name], low, high)
            columns.append(
                np.log(x / low) / np.log(high / low) if self.is_logarithmic(name) else (x - low) / (high - low)
            )
        return np.nan_to_num(np.stack(np.broadcast_arrays(*columns), -1), nan=0.5)


class Local(NamedTuple):
    """The objective f and the constraints c ≤ 0 with their gradients. f is NaN where there is no answer.

    f and c may be infinite, and a gradient is not finite where it is unknown.
    """

    f: Float[np.ndarray, " n"]
    df: Float[np.ndarray, "n d"]
    c: Float[np.ndarray, "n k"]
    dc: Float[np.ndarray, "n k d"]

    def violation(self) -> Float[np.ndarray, " n"]:
        return np.clip(self.c, 0, _FARTHEST).sum(1)

    def merit(self) -> Float[np.ndarray, " n"]:
        """Lower is better, and any feasible point is better than any other."""
        violation = self.violation()
        merit = np.where(violation > 0, _INFEASIBLE * (1 + violation), 0) + np.clip(self.f, -_FARTHEST, _FARTHEST)
        return np.where(np.isnan(merit + violation), np.inf, merit)

    def settled(self) -> "Local":
        """With the gradients of infinite values decided: at −∞ nothing is left to gain, and +∞ shows no way down."""

        def decided(value: np.ndarray, gradient: np.ndarray) -> np.ndarray:
            return np.where(np.isinf(value)[..., None], np.where(value < 0, 0.0, np.nan)[..., None], gradient)

        return self._replace(df=decided(self.f, self.df), dc=decided(self.c, self.dc))

    def blind(self) -> Bool[np.ndarray, " n"]:
        """Where there is an answer, but a gradient is unknown."""
        return ~np.isnan(self.f) & ~(np.isfinite(self.df).all(1) & np.isfinite(self.dc).all((1, 2)))


Evaluate = Callable[[Int[np.ndarray, " m"], Float[np.ndarray, "m d"]], Local]


class Descent(NamedTuple):
    best: Float[np.ndarray, "n d"]
    merit: Float[np.ndarray, " n"]  # infinite for a start that was dropped
    converged: Bool[np.ndarray, " n"]  # never where the best point has no gradient
    iterations: Int[np.ndarray, " n"]
    path: Float[np.ndarray, "iterations n d+2"]  # z, f and the largest c; NaN once a search has ended


def _project(step: np.ndarray, z: np.ndarray, c: np.ndarray, dc: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """The step nearest to `step` with c + dc·step ≤ 0, in the cube and within `reach`; or the least infeasible.

    This is coordinate ascent on the dual, by bisection, as the bounds make the step piecewise linear in it.
    """
    low, high = np.maximum(-z, -reach), np.minimum(1 - z, reach)
    pulls = np.zeros_like(dc)
    for _ in range(1 if c.shape[1] == 1 else 8):
        for k in range(c.shape[1]):
            free, normal = step - pulls.sum(1) + pulls[:, k], dc[:, k]
            unit = normal / (np.linalg.norm(normal, axis=1, keepdims=True) + 1e-300)
            weak, strong = np.zeros_like(reach), 30 * reach
            for _ in range(32):
                pull = (weak + strong) / 2
                short = (c[:, k] + (normal * np.clip(free - pull * unit, low, high)).sum(1) > 0)[:, None]
                weak, strong = np.where(short, pull, weak), np.where(short, strong, pull)
            pulls[:, k] = weak * unit
    return np.clip(step - pulls.sum(1), low, high)


def _with_gradients(evaluate: Evaluate, searches: np.ndarray, z: np.ndarray, size: np.ndarray) -> Local:
    """`evaluate`, with central differences in place of the gradients that are not finite."""
    here = evaluate(searches, z).settled()
    if not (blind := np.flatnonzero(here.blind())).size:
        return here
    n, d = len(blind), z.shape[1]
    steps = np.clip(size[blind], *_DIFFERENCES)[:, None, None] * np.eye(d)
    ends = np.clip([z[blind, None] - steps, z[blind, None] + steps], 0, 1)  # side, search, direction, coordinate
    around = evaluate(np.tile(np.repeat(searches[blind], d), 2), ends.reshape(-1, d))
    below, above = np.column_stack([around.f, around.c]).reshape(2, n, d, -1)
    with np.errstate(invalid="ignore"):
        differences = ((above - below) / (ends[1] - ends[0]).sum(-1, keepdims=True)).swapaxes(1, 2)
    gradients = np.concatenate([here.df[:, None], here.dc], 1)
    gradients[blind] = np.where(np.isfinite(gradients[blind]), gradients[blind], differences)
    return here._replace(df=gradients[:, 0], dc=gradients[:, 1:])


@functools.cache
def _adam() -> Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]:
    """Adam's direction and state, from a row (gradient, *state) for each coordinate. One program serves all sizes."""
    import optax  # only a search needs it

    def update(row: Float[Array, "4"]) -> tuple[Any, Float[Array, "3"]]:
        gradient, count, *moments = row
        state = optax.ScaleByAdamState(count.astype(jnp.int32), *moments)
        direction, state = optax.scale_by_adam(b1=0.6, b2=0.9, eps=1e-10).update(gradient, state)
        return direction, jnp.array(state, float)

    return at_points(update, 4)


class _Searches:
    """Where each search stands. The methods take the numbers of those that are `going`, and what they find `here`."""

    def __init__(self, starts: Float[np.ndarray, "n d"], first_step: float) -> None:
        n = len(starts)
        self.z, self.best, self.size = starts.copy(), starts.copy(), np.full(n, first_step)
        self.merit, self.blind_at_best = np.full(n, np.inf), np.zeros(n, bool)
        self._record, self._stalled, self._moments = np.full(n, np.inf), np.zeros(n, int), np.zeros((starts.size, 3))

    def place_on_path(self, going: np.ndarray, here: Local) -> Float[np.ndarray, "n d+2"]:
        place = np.full((len(self.z), self.z.shape[1] + 2), np.nan)
        place[going] = np.column_stack([self.z[going], here.f, here.c.max(1, initial=-np.inf)])
        return place

    def keep_best(self, going: np.ndarray, here: Local, failed: np.ndarray) -> Bool[np.ndarray, " m"]:
        """And tell which of them gain."""
        now, soft = here.merit(), here.f + 2 * here.violation()  # a slide along a curved constraint gains by `soft`
        least_gain = _GAIN * np.where(here.violation() > 0, _INFEASIBLE, 1)
        gains = (now < self.merit[going] - least_gain) | (soft < self._record[going] - _GAIN)
        better = now < self.merit[going]
        self.best[going[better]], self.blind_at_best[going[better]] = self.z[going[better]], failed[better]
        self.merit[going], self._record[going] = np.minimum(self.merit[going], now), np.fmin(self._record[going], soft)
        return gains

    def resize(self, going: np.ndarray, gains: np.ndarray, failed: np.ndarray) -> None:
        self._stalled[going] = np.where(gains, 0, self._stalled[going] + 1)
        shrinks = failed | (self._stalled[going] >= _PATIENCE)
        factors = np.where(shrinks, 0.5, np.where(gains, 1.15, 1))
        self.size[going] = np.minimum(self.size[going] * factors, _LARGEST_STEP)
        self._stalled[going[shrinks]] = 0

    def move(self, going: np.ndarray, here: Local, failed: np.ndarray) -> None:
        """Those that have `failed` go back to their best point."""
        z, moving, df, dc = self.z, going[~failed], here.df[~failed], here.dc[~failed]
        z[going[failed]] = self.best[going[failed]]
        c = np.clip(here.c[~failed], -_FARTHEST, _FARTHEST) + SLACK
        reach, length = self.size[moving, None], np.linalg.norm(df, axis=1, keepdims=True) + 1e-300
        along = np.zeros_like(z)  # the gradient, less what the constraints and bounds within reach take up
        along[moving] = -_project(-df / length * reach, z[moving], np.minimum(c, 0), dc, reach) * length / reach
        direction, self._moments = _adam()(np.column_stack([along.ravel(), self._moments]))
        z[moving] += _project(-reach * direction.reshape(z.shape)[moving], z[moving], c, dc, reach)


def descend(evaluate: Evaluate, starts: Float[np.ndarray, "n d"], first_step: float, iterations: int) -> Descent:
    """`evaluate(searches, z)` is asked only about the searches that are still going.

    A step to a point without an answer, or without a gradient even by differences, is taken back.
    """
    searches, path = _Searches(starts, first_step), []
    going, count = np.arange(len(starts)), np.zeros(len(starts), int)
    while len(going) and len(path) < iterations:
        here = _with_gradients(evaluate, going, searches.z[going], searches.size[going])
        failed = np.isnan(here.f) | here.blind()
        path.append(searches.place_on_path(going, here))
        count[going] += 1
        gains = searches.keep_best(going, here, failed)
        searches.resize(going, gains, failed)
        searches.move(going, here, failed)
        going = going[(searches.size[going] >= _SMALLEST_STEP) & np.isfinite(searches.merit[going])]
    converged = (searches.size < _SMALLEST_STEP) & ~searches.blind_at_best
    return Descent(searches.best, searches.merit, converged, count, np.array(path))
