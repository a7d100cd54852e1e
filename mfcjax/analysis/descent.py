"""Many small constrained minimisations at once, each over the unit cube.

Adam moves along the constraints, and a projection on their linearisation keeps each step feasible. The step
size grows while a search gains and shrinks when it stalls, so it travels long valleys and settles on the kinks
that a supremum has. The searches share calls of `evaluate` and nothing else.
"""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
import optax
from jaxtyping import Bool, Float, Int

SLACK = 1e-4
"""The searches aim this far inside each constraint, so that they end up on its right side."""

_LARGEST_STEP, _SMALLEST_STEP, _PATIENCE, _GAIN = 0.1, 1e-4, 4, 2e-6
_ADAM = optax.scale_by_adam(b1=0.6, b2=0.9, eps=1e-10)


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
    """The objective f and the constraints c ≤ 0 with their gradients. f is NaN where there is no answer."""

    f: Float[np.ndarray, " n"]
    df: Float[np.ndarray, "n d"]
    c: Float[np.ndarray, "n k"]
    dc: Float[np.ndarray, "n k d"]

    def merit(self) -> Float[np.ndarray, " n"]:
        """Lower is better, and any feasible point is better than any other."""
        violation = np.maximum(self.c, 0).sum(1)
        return np.nan_to_num(np.where(violation > 0, 1e3 * (1 + violation), 0) + self.f, nan=np.inf, posinf=np.inf)


class Descent(NamedTuple):
    best: Float[np.ndarray, "n d"]
    merit: Float[np.ndarray, " n"]  # infinite for a start that was dropped
    converged: Bool[np.ndarray, " n"]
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


def descend(
    evaluate: Callable[[Int[np.ndarray, " m"], Float[np.ndarray, "m d"]], Local],
    starts: Float[np.ndarray, "n d"],
    first_step: float,
    iterations: int,
) -> Descent:
    """`evaluate(searches, z)` is asked only about the searches that are still going."""
    n = len(starts)
    z, best, merit, record = starts.copy(), starts.copy(), np.full(n, np.inf), np.full(n, np.inf)
    size, stalled, count, going = np.full(n, first_step), np.zeros(n, int), np.zeros(n, int), np.arange(n)
    update, adam, path = jax.jit(_ADAM.update), _ADAM.init(starts), []
    while len(going) and len(path) < iterations:
        here = evaluate(going, z[going])
        path.append(np.full((n, z.shape[1] + 2), np.nan))
        path[-1][going] = np.column_stack([z[going], here.f, here.c.max(1, initial=-np.inf)])
        count[going] += 1

        now, failed = here.merit(), np.isnan(here.f)
        soft = here.f + 2 * np.maximum(here.c, 0).sum(1)  # a slide along a curved constraint gains by this
        gains = (now < merit[going] - _GAIN * np.where(now > 1e3, 1e3, 1)) | (soft < record[going] - _GAIN)
        best[going] = np.where((now < merit[going])[:, None], z[going], best[going])
        merit[going], record[going] = np.minimum(merit[going], now), np.fmin(record[going], soft)
        stalled[going] = np.where(gains, 0, stalled[going] + 1)
        shrinks = failed | (stalled[going] >= _PATIENCE)
        size[going] = np.minimum(size[going] * np.where(shrinks, 0.5, np.where(gains, 1.15, 1)), _LARGEST_STEP)
        stalled[going[shrinks]] = 0

        df, c, dc = (np.nan_to_num(x, posinf=0, neginf=0) for x in (here.df, here.c + SLACK, here.dc))
        reach, length = size[going, None], np.linalg.norm(df, axis=1, keepdims=True) + 1e-300
        along = np.zeros_like(z)  # the gradient, less what the constraints and bounds within reach take up
        along[going] = -_project(-df / length * reach, z[going], np.minimum(c, 0), dc, reach) * length / reach
        direction, adam = update(along, adam)
        step = _project(-reach * np.asarray(direction)[going], z[going], c, dc, reach)
        z[going] = np.where(failed[:, None], best[going], z[going] + step)
        going = going[(size[going] >= _SMALLEST_STEP) & np.isfinite(merit[going])]
    return Descent(best, merit, size < _SMALLEST_STEP, count, np.array(path))
