"""Many small constrained minimisations at once, each over the unit cube.

Adam moves along the constraints, and a projection on their linearisation keeps each step feasible. The step
size grows while a search improves and shrinks when it stalls, so it travels long valleys and settles on the kinks
that a supremum has. The searches share calls of `evaluate` and nothing else.

Differential evolution needs no gradient, and jumps between valleys.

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

_LARGEST_STEP, _SMALLEST_STEP = 0.1, 1e-4
_TOLERANCE = 2e-6  # a step that lowers the objective by less has stalled
_STALLED_STEPS = 4  # after so many, the step size halves
_LOG_INFINITY = 1e3  # stands for an infinite objective or constraint: no float has so large a logarithm
_PENALTY = 1e5  # the merit's price for breaking a constraint at all, and for each unit that it is broken by
_DIFFERENCE_STEPS = 1e-3, 1e-2  # the range of their steps: long enough to outweigh the solver's error

_GENERATIONS, _STALLED_GENERATIONS, _EVOLUTION_TOLERANCE = 200, 30, 1e-4
_CROSSOVER, _ELITE = 0.9, 0.25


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
        return np.clip(self.c, 0, _LOG_INFINITY).sum(1)

    def merit(self) -> Float[np.ndarray, " n"]:
        """Lower is better, and any feasible point is better than any other."""
        violation = self.violation()
        merit = np.where(violation > 0, _PENALTY * (1 + violation), 0) + np.clip(self.f, -_LOG_INFINITY, _LOG_INFINITY)
        return np.where(np.isnan(merit + violation), np.inf, merit)

    def with_infinities_resolved(self) -> "Local":
        """With the gradients of infinite values decided: at −∞ nothing is left to gain, and +∞ shows no way down."""

        def decided(value: np.ndarray, gradient: np.ndarray) -> np.ndarray:
            return np.where(np.isinf(value)[..., None], np.where(value < 0, 0.0, np.nan)[..., None], gradient)

        return self._replace(df=decided(self.f, self.df), dc=decided(self.c, self.dc))

    def lacks_gradient(self) -> Bool[np.ndarray, " n"]:
        """Where there is an answer, but a gradient is unknown."""
        return ~np.isnan(self.f) & ~(np.isfinite(self.df).all(1) & np.isfinite(self.dc).all((1, 2)))


Evaluate = Callable[[Int[np.ndarray, " m"], Float[np.ndarray, "m d"]], Local]


class Descent(NamedTuple):
    best: Float[np.ndarray, "n d"]
    merit: Float[np.ndarray, " n"]  # infinite for a start that was dropped
    converged: Bool[np.ndarray, " n"]  # never where the best point has no gradient
    iterations: Int[np.ndarray, " n"]
    path: Float[np.ndarray, "iterations n d+2"]  # z, f and the largest c; NaN once a search has ended


def _project(step: np.ndarray, z: np.ndarray, c: np.ndarray, dc: np.ndarray, radius: np.ndarray) -> np.ndarray:
    """The step nearest to `step` with c + dc·step ≤ 0, in the cube and within `radius`; or the least infeasible.

    This is coordinate ascent on the dual, by bisection, as the bounds make the step piecewise linear in it.
    """
    low, high = np.maximum(-z, -radius), np.minimum(1 - z, radius)
    corrections = np.zeros_like(dc)
    for _ in range(1 if c.shape[1] == 1 else 8):
        for k in range(c.shape[1]):
            free, normal = step - corrections.sum(1) + corrections[:, k], dc[:, k]
            unit = normal / (np.linalg.norm(normal, axis=1, keepdims=True) + 1e-300)
            lower, upper = np.zeros_like(radius), 30 * radius
            for _ in range(32):
                multiplier = (lower + upper) / 2
                violated = (c[:, k] + (normal * np.clip(free - multiplier * unit, low, high)).sum(1) > 0)[:, None]
                lower, upper = np.where(violated, multiplier, lower), np.where(violated, upper, multiplier)
            corrections[:, k] = lower * unit
    return np.clip(step - corrections.sum(1), low, high)


def _with_gradients(evaluate: Evaluate, searches: np.ndarray, z: np.ndarray, size: np.ndarray) -> Local:
    """`evaluate`, with central differences in place of the gradients that are not finite."""
    here = evaluate(searches, z).with_infinities_resolved()
    if not (unknown := np.flatnonzero(here.lacks_gradient())).size:
        return here
    n, d = len(unknown), z.shape[1]
    steps = np.clip(size[unknown], *_DIFFERENCE_STEPS)[:, None, None] * np.eye(d)
    ends = np.clip([z[unknown, None] - steps, z[unknown, None] + steps], 0, 1)  # side, search, direction, coordinate
    around = evaluate(np.tile(np.repeat(searches[unknown], d), 2), ends.reshape(-1, d))
    below, above = np.column_stack([around.f, around.c]).reshape(2, n, d, -1)
    with np.errstate(invalid="ignore"):
        differences = ((above - below) / (ends[1] - ends[0]).sum(-1, keepdims=True)).swapaxes(1, 2)
    gradients = np.concatenate([here.df[:, None], here.dc], 1)
    gradients[unknown] = np.where(np.isfinite(gradients[unknown]), gradients[unknown], differences)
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
    """Where each search stands. The methods take the numbers of those that are `running`, and what they find `here`."""

    def __init__(self, starts: Float[np.ndarray, "n d"], first_step: float) -> None:
        n = len(starts)
        self.z, self.best, self.size = starts.copy(), starts.copy(), np.full(n, first_step)
        self.merit, self.no_gradient_at_best = np.full(n, np.inf), np.zeros(n, bool)
        self._least_penalised, self._stalled, self._moments = (
            np.full(n, np.inf),
            np.zeros(n, int),
            np.zeros((starts.size, 3)),
        )

    def place_on_path(self, running: np.ndarray, here: Local) -> Float[np.ndarray, "n d+2"]:
        place = np.full((len(self.z), self.z.shape[1] + 2), np.nan)
        place[running] = np.column_stack([self.z[running], here.f, here.c.max(1, initial=-np.inf)])
        return place

    def keep_best(self, running: np.ndarray, here: Local, failed: np.ndarray) -> Bool[np.ndarray, " m"]:
        """And tell which of them improve."""
        now, penalised = (
            here.merit(),
            here.f + 2 * here.violation(),
        )  # a slide along a curved constraint improves `penalised`
        tolerance = _TOLERANCE * np.where(here.violation() > 0, _PENALTY, 1)
        improved = (now < self.merit[running] - tolerance) | (penalised < self._least_penalised[running] - _TOLERANCE)
        better = now < self.merit[running]
        self.best[running[better]], self.no_gradient_at_best[running[better]] = self.z[running[better]], failed[better]
        self.merit[running], self._least_penalised[running] = (
            np.minimum(self.merit[running], now),
            np.fmin(self._least_penalised[running], penalised),
        )
        return improved

    def resize(self, running: np.ndarray, improved: np.ndarray, failed: np.ndarray) -> None:
        self._stalled[running] = np.where(improved, 0, self._stalled[running] + 1)
        shrinks = failed | (self._stalled[running] >= _STALLED_STEPS)
        factors = np.where(shrinks, 0.5, np.where(improved, 1.15, 1))
        self.size[running] = np.minimum(self.size[running] * factors, _LARGEST_STEP)
        self._stalled[running[shrinks]] = 0

    def move(self, running: np.ndarray, here: Local, failed: np.ndarray) -> None:
        """Those that have `failed` go back to their best point."""
        z, moving, df, dc = self.z, running[~failed], here.df[~failed], here.dc[~failed]
        z[running[failed]] = self.best[running[failed]]
        c = np.clip(here.c[~failed], -_LOG_INFINITY, _LOG_INFINITY) + SLACK
        radius, length = self.size[moving, None], np.linalg.norm(df, axis=1, keepdims=True) + 1e-300
        along = np.zeros_like(z)  # the gradient, less what the constraints and bounds within radius take up
        along[moving] = -_project(-df / length * radius, z[moving], np.minimum(c, 0), dc, radius) * length / radius
        direction, self._moments = _adam()(np.column_stack([along.ravel(), self._moments]))
        z[moving] += _project(-radius * direction.reshape(z.shape)[moving], z[moving], c, dc, radius)


def descend(evaluate: Evaluate, starts: Float[np.ndarray, "n d"], first_step: float, iterations: int) -> Descent:
    """`evaluate(searches, z)` is asked only about the searches that are still running.

    A step to a point without an answer, or without a gradient even by differences, is taken back.
    """
    searches, path = _Searches(starts, first_step), []
    running, count = np.arange(len(starts)), np.zeros(len(starts), int)
    while len(running) and len(path) < iterations:
        here = _with_gradients(evaluate, running, searches.z[running], searches.size[running])
        failed = np.isnan(here.f) | here.lacks_gradient()
        path.append(searches.place_on_path(running, here))
        count[running] += 1
        improved = searches.keep_best(running, here, failed)
        searches.resize(running, improved, failed)
        searches.move(running, here, failed)
        running = running[(searches.size[running] >= _SMALLEST_STEP) & np.isfinite(searches.merit[running])]
    converged = (searches.size < _SMALLEST_STEP) & ~searches.no_gradient_at_best
    return Descent(searches.best, searches.merit, converged, count, np.array(path))


Populations = Float[np.ndarray, "n members d"]
Merit = Callable[[Int[np.ndarray, " m"], Float[np.ndarray, "m d"]], Float[np.ndarray, " m"]]


def population_size(dimensions: int) -> int:
    return min(16 * dimensions, 96)


def _trials(population: Populations, merits: Float[np.ndarray, "n members"], generation: int) -> Populations:
    """Each member moves towards one of the best, and by the difference of two others (Zhang and Sanderson's JADE).

    All problems share the random numbers, so that none depends on which others are solved with it.
    """
    rng, (_, size, d) = np.random.default_rng(generation), population.shape
    leaders = np.argsort(merits, 1, kind="stable")[:, rng.integers(max(int(_ELITE * size), 1), size=size)]
    leader = np.take_along_axis(population, leaders[..., None], 1)
    first, second = (population[:, rng.permutation(size)] for _ in range(2))
    mutant = population + rng.uniform(0.5, 1, (size, 1)) * (leader - population + first - second)
    mutant = np.where((mutant < 0) | (mutant > 1), (population + mutant.clip(0, 1)) / 2, mutant)
    crosses = (rng.random((size, d)) < _CROSSOVER) | (np.arange(d) == rng.integers(d, size=(size, 1)))
    return np.where(crosses, mutant, population)


def evolve(merit: Merit, population: Populations) -> Float[np.ndarray, "n d"]:
    """The best point of each problem. `merit(problems, z)` is asked only about those that still improve.

    SciPy's differential evolution takes one problem at a time, and would leave the cores to a few dozen runs.
    """
    (n, size, d), population = population.shape, population.copy()

    def merits_of(problems: np.ndarray, points: Populations) -> np.ndarray:
        return merit(np.repeat(problems, size), points.reshape(-1, d)).reshape(-1, size)

    running, stalled = np.arange(n), np.zeros(n, int)
    merits = merits_of(running, population)
    for generation in range(_GENERATIONS):
        before, trials = merits[running], _trials(population[running], merits[running], generation)
        found = merits_of(running, trials)
        population[running] = np.where((found <= before)[..., None], trials, population[running])
        merits[running] = np.minimum(found, before)
        improved = np.median(merits[running], 1) < np.median(before, 1) - _EVOLUTION_TOLERANCE
        stalled[running] = np.where(
            improved | (found.min(1) < before.min(1) - _EVOLUTION_TOLERANCE), 0, stalled[running] + 1
        )
        running = running[stalled[running] < _STALLED_GENERATIONS]
        if not len(running):
            break
    return population[np.arange(n), merits.argmin(1)]
