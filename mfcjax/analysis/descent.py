"""Many small constrained minimisations at once, each over the unit cube: by gradients, and by evolution.

A peak over time has a kink wherever two humps are equally high, and the best designs lie along such kinks. A
first-order method stalls there. BFGS with a weak Wolfe line search follows them (Lewis and Overton, "Nonsmooth
optimization via quasi-Newton methods"). The constraints enter as a penalty.

The objective and the constraints are logarithms (see `limits.scaled`), so no constant here has a unit.
"""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int

from mfcjax.compiler.program import at_points

_PENALTIES = np.array([0.5, 4, 100, 1e5])
"""The penalty's weights. A light one lets a search cut corners; one that ends infeasible goes on with the next."""

_SLACK = 20  # in tolerances: how far inside a constraint its penalty sets in
_ARMIJO, _WOLFE = 1e-4, 0.9
_LONGEST_STEP, _GROWTH = 0.25, 4  # a line search begins with no more than this, nor so many times the last step
_MEMORY = 64  # in steps: enough to act as full BFGS, since a kink that is forgotten must be learnt again
_TURN = 0.05  # the distance from a face of the cube within which a search slows down
_ON_FACE = 1e-5  # a point that is nearer is put on the face
_DIFFERENCE_STEP = 1e-3  # long enough to outweigh the solver's error
_LOG_INFINITY = 1e3  # stands for an infinite objective or constraint: no float has so large a logarithm
_INFEASIBLE = 1e5  # the merit of breaking a constraint at all, and of each unit that it is broken by

_GENERATIONS, _STALLED_GENERATIONS, _EVOLUTION_TOLERANCE = 200, 30, 1e-4
_CROSSOVER, _ELITE = 0.9, 0.25
_JITTERED, _JITTER = 0.5, (1e-4, 3e-2)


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

    def rounded(self, z: Float[np.ndarray, "n d"], digits: int) -> dict[str, np.ndarray]:
        """The `values` to so many significant digits, unless that would take them past a bound."""
        return {
            name: np.clip([float(f"{value:.{digits}g}") for value in values], *self.bounds[name])
            for name, values in self.values(z).items()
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

    @np.errstate(invalid="ignore")
    def penalised(self, weight: Any, slack: float) -> tuple[Float[np.ndarray, " n"], Float[np.ndarray, "n d"]]:
        """f with a penalty on the constraints, and its gradient, which is NaN where it is unknown.

        The penalty sets in smoothly, `slack` inside a constraint, and has its full slope `weight` from there on. If
        that outweighs f, the minimum keeps the constraint.
        """
        onset = np.clip(1 + self.c / slack, 0, 1)
        penalty = self.violation() + (slack / 2 * onset**2).sum(1)
        slope = (onset[..., None] * np.where(onset[..., None] > 0, self.dc, 0)).sum(1)
        value = self.f.clip(-_LOG_INFINITY, _LOG_INFINITY) + weight * penalty
        gradient = self.df + weight[:, None] * slope
        return value, np.where(np.isfinite(gradient), gradient, np.nan)

    def merit(self, value: Float[np.ndarray, " n"] | None = None) -> Float[np.ndarray, " n"]:
        """Lower is better, and any feasible point is better than any other. Those rank by f, or by this `value`."""
        f, violation = self.f.clip(-_LOG_INFINITY, _LOG_INFINITY), self.violation()
        merit = np.where(violation > 0, _INFEASIBLE * (1 + violation) + f, f if value is None else value)
        return np.where(np.isnan(merit + violation), np.inf, merit)

    def with_infinities_resolved(self) -> "Local":
        """With the gradients of infinite values decided: at −∞ nothing is left to gain, and +∞ shows no way down."""

        def decided(value: np.ndarray, gradient: np.ndarray) -> np.ndarray:
            return np.where(np.isinf(value)[..., None], np.where(value < 0, 0.0, np.nan)[..., None], gradient)

        return self._replace(df=decided(self.f, self.df), dc=decided(self.c, self.dc))

    def lacks_gradient(self) -> Bool[np.ndarray, " n"]:
        """Where there is an answer, but a gradient is unknown."""
        return ~np.isnan(self.f) & ~(np.isfinite(self.df).all(1) & np.isfinite(self.dc).all((1, 2)))


def is_feasible(merit: np.ndarray) -> np.ndarray:
    return merit < _INFEASIBLE / 2


Evaluate = Callable[[Int[np.ndarray, " m"], Float[np.ndarray, "m d"]], Local]


class Descent(NamedTuple):
    best: Float[np.ndarray, "n d"]
    merit: Float[np.ndarray, " n"]  # infinite for a start that was dropped
    converged: Bool[np.ndarray, " n"]  # never where the best point has no gradient
    iterations: Int[np.ndarray, " n"]
    penalty: Int[np.ndarray, " n"]  # the index of the last weight that was needed
    path: Float[np.ndarray, "iterations n d+2"]  # z, f and the largest c; NaN once a search has ended


def _with_gradients(evaluate: Evaluate, searches: np.ndarray, z: np.ndarray) -> Local:
    """`evaluate`, with central differences in place of the gradients that are not finite."""
    here = evaluate(searches, z).with_infinities_resolved()
    unknown = np.flatnonzero(here.lacks_gradient())
    if not unknown.size:
        return here
    n, d = len(unknown), z.shape[1]
    steps = _DIFFERENCE_STEP * np.eye(d)
    ends = np.clip([z[unknown, None] - steps, z[unknown, None] + steps], 0, 1)  # side, search, direction, coordinate
    around = evaluate(np.tile(np.repeat(searches[unknown], d), 2), ends.reshape(-1, d))
    below, above = np.column_stack([around.f, around.c]).reshape(2, n, d, -1)
    with np.errstate(invalid="ignore"):
        differences = ((above - below) / (ends[1] - ends[0]).sum(-1, keepdims=True)).swapaxes(1, 2)
    gradients = np.concatenate([here.df[:, None], here.dc], 1)
    gradients[unknown] = np.where(np.isfinite(gradients[unknown]), gradients[unknown], differences)
    return here._replace(df=gradients[:, 0], dc=gradients[:, 1:])


def _to_cube(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A search moves freely, and is mirrored at the cube's faces with a rounded turn. The point, and its slope."""
    width = 1 + 2 * _TURN
    phase = (x + _TURN) % (2 * width)
    folded = np.minimum(phase, 2 * width - phase)
    to_crest = np.minimum(folded, width - folded)
    to_face = np.where(to_crest < 2 * _TURN, to_crest**2 / (4 * _TURN), to_crest - _TURN)
    to_face = np.where(to_face < _ON_FACE, 0, to_face)
    slope = np.minimum(to_crest / (2 * _TURN), 1)
    return np.where(folded < width / 2, to_face, 1 - to_face), np.where(phase < width, slope, -slope)


def _from_cube(z: np.ndarray, clearance: float) -> np.ndarray:
    """The turn is flat at its crest, so a start keeps a `clearance` from it."""
    to_face = np.minimum(z, 1 - z)
    to_crest = np.where(to_face < _TURN, np.sqrt(4 * _TURN * to_face), to_face + _TURN)
    to_crest = np.maximum(to_crest, clearance)
    return np.where(z < 0.5, to_crest - _TURN, 1 + _TURN - to_crest)


@functools.cache
def _lbfgs(dimensions: int) -> tuple[Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]], int]:
    """L-BFGS's step and next state, from a row (point, gradient, state) for each search; and the state's size.

    A state of zeros is a fresh one. The usual rescaling at each step would shrink the steps along a kink.
    """
    import optax  # only a search needs it

    lbfgs = optax.scale_by_lbfgs(_MEMORY, scale_init_precond=False)
    fresh, unravel = ravel_pytree(lbfgs.init(jnp.zeros(dimensions)))

    def update(row: Float[Array, " size"]) -> tuple[Any, Float[Array, " state"]]:
        point, gradient, state = jnp.split(row, [dimensions, 2 * dimensions])
        step, state = lbfgs.update(gradient, unravel(state), point)
        return step, ravel_pytree(state)[0]

    return at_points(update, 2 * dimensions + fresh.size), fresh.size


class _Searches:
    """BFGS from each start, one evaluation at a time. The methods take the numbers `i` of the searches concerned."""

    def __init__(self, starts: Float[np.ndarray, "n d"], first_step: float, tolerance: float) -> None:
        n, d = starts.shape
        self.first_step, self.tolerance = first_step, tolerance
        self.most_stalled = 6 * (d + 2)  # a kink takes a few steps in each dimension to learn
        self.lbfgs, state_size = _lbfgs(d)
        self.x, self.value, self.gradient = np.zeros((n, d)), np.zeros(n), np.zeros((n, d))
        self.state, self.scale = np.zeros((n, state_size)), np.zeros(n)
        self.direction, self.length = np.zeros((n, d)), np.ones(n)
        self.too_short, self.too_long = np.zeros(n), np.zeros(n)  # the line search's bracket of lengths
        self.value_at_last_gain, self.stalled = np.zeros(n), np.zeros(n, int)
        self.restart(np.arange(n), starts)

    def restart(self, i: np.ndarray, z: Float[np.ndarray, "m d"]) -> None:
        """The next trial is `z`, and is accepted if it has a value and a gradient."""
        self.x[i] = _from_cube(z, self.first_step / 4)
        self.value[i] = self.value_at_last_gain[i] = np.inf
        self.gradient[i] = self.direction[i] = self.state[i] = self.stalled[i] = 0

    def step(self, i: np.ndarray) -> Float[np.ndarray, "m d"]:
        return self.length[i, None] * self.direction[i]

    def trial(self, i: np.ndarray) -> Float[np.ndarray, "m d"]:
        return self.x[i] + self.step(i)

    def advance(
        self, i: np.ndarray, value: np.ndarray, gradient: np.ndarray, least_gain: np.ndarray
    ) -> Bool[np.ndarray, " m"]:
        """Take in what was found at the trial points, and tell which of them descend."""
        step = self.step(i)
        slope, new_slope = (self.gradient[i] * step).sum(1), (gradient * step).sum(1)
        descends = (value < self.value[i] + _ARMIJO * slope) & np.isfinite(gradient).all(1)
        accepted = descends & (new_slope >= _WOLFE * slope)

        gains = descends & (value < self.value_at_last_gain[i] - least_gain)
        self.value_at_last_gain[i[gains]] = value[gains]
        self.stalled[i] = np.where(gains, 0, self.stalled[i] + 1)

        self._bisect(i[~accepted], descends[~accepted])
        if accepted.any():
            self._accept(i[accepted], value[accepted], gradient[accepted])
        return descends

    def _bisect(self, i: np.ndarray, descends: np.ndarray) -> None:
        self.too_short[i[descends]] = self.length[i[descends]]
        self.too_long[i[~descends]] = self.length[i[~descends]]
        middle = (self.too_short[i] + self.too_long[i]) / 2
        self.length[i] = np.where(np.isinf(middle), 2 * self.length[i], middle)

    def _accept(self, i: np.ndarray, value: np.ndarray, gradient: np.ndarray) -> None:
        """Go to the trial points. The first gradient's `scale` stands for the inverse Hessian that BFGS begins with."""
        is_first = np.isinf(self.value[i])
        self.scale[i[is_first]] = 1 / (np.linalg.norm(gradient[is_first], axis=1) + 1e-100)
        longest = np.clip(_GROWTH * np.linalg.norm(self.step(i), axis=1), self.first_step, _LONGEST_STEP)
        self.x[i], self.value[i], self.gradient[i] = self.trial(i), value, gradient
        step, self.state[i] = self.lbfgs(np.hstack([self.x[i], self.scale[i, None] * gradient, self.state[i]]))
        self.direction[i] = -step / np.maximum(np.linalg.norm(step, axis=1) / longest, 1)[:, None]
        self.length[i], self.too_short[i], self.too_long[i] = 1, 0, np.inf

    def has_ended(self, i: np.ndarray) -> Bool[np.ndarray, " m"]:
        is_moving = np.linalg.norm(self.step(i), axis=1) > self.tolerance / 100
        return ~is_moving | (self.stalled[i] >= self.most_stalled)


def descend(
    evaluate: Evaluate,
    starts: Float[np.ndarray, "n d"],
    first_step: float,
    iterations: int,
    tolerance: float = 1e-5,
    penalty: Int[np.ndarray, " n"] | int = 0,
) -> Descent:
    """`evaluate(searches, z)` is asked only about the searches that are still running.

    A search ends when it no longer gains the `tolerance`. A step to a point without an answer, or without a gradient
    even by differences, is shortened. `penalty` is the index of the weight to begin with.
    """
    n, d = starts.shape
    searches, penalty = _Searches(starts, first_step, tolerance), np.full(n, penalty)
    best, merit, best_has_gradient = starts.copy(), np.full(n, np.inf), np.zeros(n, bool)
    place, is_outside = np.full((n, d + 2), np.nan), np.zeros(n, bool)
    running, count, path = np.arange(n), np.zeros(n, int), []
    while len(running) and len(path) < iterations:
        z, slope = _to_cube(searches.trial(running))
        here = _with_gradients(evaluate, running, z)
        weight, violates = _PENALTIES[penalty[running]], here.violation() > 0
        value, gradient = here.penalised(weight, _SLACK * tolerance)
        least_gain = tolerance * np.where(violates, np.maximum(weight, 1), 1)
        descends = searches.advance(running, value, slope * gradient, least_gain)
        is_outside[running[descends]] = violates[descends]
        count[running] += 1

        found = here.merit(value)
        better = found < merit[running]
        best[running[better]], merit[running[better]] = z[better], found[better]
        best_has_gradient[running[better]] = ~here.lacks_gradient()[better]

        moved = descends | better
        place[running[moved]] = np.column_stack([z, here.f, here.c.max(1, initial=-np.inf)])[moved]
        path.append(place.copy())

        ended = running[searches.has_ended(running)]
        too_light = ended[is_outside[ended] & (penalty[ended] < len(_PENALTIES) - 1)]
        penalty[too_light] += 1
        searches.restart(too_light, best[too_light])
        finished = np.setdiff1d(ended, too_light)
        place[finished] = np.nan
        running = np.setdiff1d(running, finished)
    converged = best_has_gradient & ~np.isin(np.arange(n), running)
    return Descent(best, merit, converged, count, penalty, np.array(path))


Populations = Float[np.ndarray, "n members d"]
Merit = Callable[[Int[np.ndarray, " m"], Float[np.ndarray, "m d"]], Float[np.ndarray, " m"]]


def population_size(dimensions: int) -> int:
    return min(16 * dimensions, 96)


def _trials(population: Populations, merits: Float[np.ndarray, "n members"], generation: int) -> Populations:
    """Each member moves towards one of the best, and by the difference of two others (Zhang and Sanderson's JADE).

    Some members try a point near one of the best instead, so that a population that has shrunk goes on looking.
    All problems share the random numbers, so that none depends on which others are solved with it.
    """
    rng, (_, size, d) = np.random.default_rng(generation), population.shape
    leaders = np.argsort(merits, 1, kind="stable")[:, rng.integers(max(int(_ELITE * size), 1), size=size)]
    leader = np.take_along_axis(population, leaders[..., None], 1)
    first, second = (population[:, rng.permutation(size)] for _ in range(2))
    mutant = population + rng.uniform(0.5, 1, (size, 1)) * (leader - population + first - second)
    low, high = np.log(_JITTER)
    jitter = np.exp(rng.uniform(low, high, (size, 1))) * rng.normal(size=(size, d))
    mutant = np.where(rng.random((size, 1)) < _JITTERED, leader + jitter, mutant)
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
