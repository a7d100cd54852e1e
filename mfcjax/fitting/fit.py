"""A fit, step by step: search, weight the outputs, refine, judge the spread, validate, and draw."""

import dataclasses
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from mfcjax.base.errors import InputError
from mfcjax.base.outcomes import PROMISE
from mfcjax.batch.checkpoints import Checkpoints
from mfcjax.batch.sites import Site
from mfcjax.fitting.logs import Comparison
from mfcjax.fitting.problem import SAMPLES_AN_UNKNOWN, Problem, Task, is_initial
from mfcjax.fitting.search import Searches, descend, settled
from mfcjax.fitting.spread import Cube, Spread
from mfcjax.solve.agreement import AGREED

ON_BOUND = 1e-6
"""A value rests on a bound within this part of their distance."""

DRAWS = 8192
_TRIED_DRAWS = 32  # that are simulated, to see whether they fit the log
_TOLERANCE_STEP = 0.01  # from one tolerance to the next
_LEAST_TOLERANCE = 1e-9
_SECONDS_BETWEEN_SAVES = 2.0
_POOR_FIT = 0.25  # of the output's deviation: the residual from which input and output are tried the other way round
_POOR_FIT_ON_BOUND = 0.05  # the same, if a value rests on a bound
_SWAPPED_RATIO = 0.5  # with so many times that residual, the other way round is the right one
_OWN_START_RATIO = 0.7  # with so many times a validation's residual, its log has an initial state of its own
_LEAST_RESIDUAL = 1e-4  # of an output's deviation: a smaller one may be the solver's, and earns no more weight
_SAME_WEIGHT = 0.02  # weights that would change by less than this part have settled
_MOST_WEIGHTINGS = 10
_SETTLING_STEPS = 4  # that the windows' states get before a search
_LONG_SETTLING_STEPS = 30  # that they get without one


class Point(NamedTuple):
    """Values for the unknowns of a problem."""

    problem: Problem
    z: Float[np.ndarray, " shared"]
    own: Float[np.ndarray, "pieces own"]

    @classmethod
    def best_of(cls, problem: Problem, searches: Searches) -> "Point":
        winner = int(searches.cost.argmin())
        return cls(problem, searches.z[winner], searches.own[winner])

    @property
    def values(self) -> dict[str, float]:
        return {label: float(value) for label, value in self.problem.box.values(self.z).items()}

    def changed(self, **settings: object) -> "Point":
        return self._replace(problem=dataclasses.replace(self.problem, **settings))

    def residual(self) -> Float[np.ndarray, "pieces points"]:
        """With each output's weight."""
        return self.changed(noises=()).problem.linear(self.z, self.own).residual

    def rms(self) -> float:
        """Of all outputs together, with their weights."""
        return float(np.sqrt(np.mean(self.residual()[self.problem.pieces.is_sample] ** 2)))

    def compared(self) -> tuple[Comparison, ...]:
        """Each output, in its own unit."""
        pieces, residual = self.problem.pieces, self.changed(weights=np.ones_like(self.problem.weights)).residual()
        return tuple(
            Comparison(i, pieces.log, pieces.time[:, part], pieces.output[:, part], residual[:, part])
            for i, part in enumerate(pieces.parts)
        )

    def refined(self, iterations: int) -> tuple["Point", Searches]:
        found = descend(self.problem, Searches.at(self.problem, self.z[None], self.own[None]), iterations)
        return Point.best_of(self.problem, found), found


class Judged(NamedTuple):
    """The fitted logs, or a validation log, beside the simulation."""

    outputs: tuple[Comparison, ...]
    from_own_start: bool = True


@dataclasses.dataclass(frozen=True)
class Fitted:
    best: Point
    converged: bool
    error_estimate: float  # of the simulated output, in parts of the promise
    spread: Spread
    is_ambiguous: Bool[np.ndarray, " shared"]  # whether a fit that is as good lies outside its interval
    other_minimum: dict[str, float]
    fitted: Judged
    validations: list[Judged]
    rms: float  # of the fitted logs. This and those below are of all outputs together, with their weights
    draws: dict[str, np.ndarray]
    draws_rms: float  # the median residual of some of them
    starts: dict[str, np.ndarray]
    start_rms: Float[np.ndarray, " starts"]  # where each ended
    begins_steady: bool | None  # whether each log's first input acted before it, if there was a choice


class Fitter:
    def __init__(self, task: Task, site: Site | None) -> None:
        self.task, self._site, self.batch = task, site, task.batch(site)
        self._problem = task.problem(self.batch, range(len(task.logs)), task.bounds, {})

    def run(self, kept: Checkpoints, advance: Callable[[int], None]) -> Fitted:
        task, problem = self.task, self._problem
        searches = self._searched(kept, advance)
        if not np.isfinite(searches.cost).any():
            raise InputError(_no_start(task))
        problem, searches = self._weighted(problem, searches)
        best, begins_steady = self._with_input_before(Point.best_of(problem, searches))
        self._refuse_swapped(best)
        best, converged, error_estimate = self._resolved(best)
        best, converged, spread = self._with_spread(best, converged)
        is_ambiguous, other_minimum = _other_minima(problem, searches, spread)
        draws = spread.draws(DRAWS, np.random.default_rng(task.seed))
        later = range(len(task.logs), len(task.every_log))
        return Fitted(
            best=best,
            converged=converged,
            error_estimate=error_estimate,
            spread=spread,
            is_ambiguous=is_ambiguous,
            other_minimum=other_minimum,
            fitted=Judged(best.compared()),
            validations=[self._validated(best, log, bool(begins_steady)) for log in later],
            rms=best.rms(),
            draws=draws,
            draws_rms=_median_rms(best, draws),
            starts=problem.box.values(task.first_points(problem)),
            start_rms=np.sqrt(searches.cost[searches.ends] / problem.pieces.is_sample.sum()),
            begins_steady=begins_steady,
        )

    def _searched(self, kept: Checkpoints, advance: Callable[[int], None]) -> Searches:
        problem, saved, ended = self._problem, time.monotonic(), 0

        def after_step(searches: Searches) -> None:
            nonlocal saved, ended
            advance(int((~searches.is_open).sum()) - ended)
            ended = int((~searches.is_open).sum())
            if time.monotonic() > saved + _SECONDS_BETWEEN_SAVES or not searches.is_open.any():
                kept.write("searches", searches._asdict())
                saved = time.monotonic()

        if stored := kept.read("searches"):
            kept.reused += 1
            return descend(problem, Searches(**stored), self.task.iterations, after_step)
        z, guess = self.task.first_points(problem), self.task.own_guess(problem)
        own = settled(problem, z, np.tile(guess, (len(z), 1, 1)), _SETTLING_STEPS)
        return descend(problem, Searches.at(problem, z, own), self.task.iterations, after_step)

    def _weighted(self, problem: Problem, searches: Searches) -> tuple[Problem, Searches]:
        """Weight each output by the inverse of its residual, and search on, until the weights settle.

        That is the most likely fit if each output has a noise of unknown size. So the outputs' units do not matter.
        """
        for _ in range(_MOST_WEIGHTINGS if len(problem.outputs) > 1 else 0):
            left = [output.rms for output in Point.best_of(problem, searches).compared()]
            sizes = np.maximum(left, _LEAST_RESIDUAL * self.task.deviations)
            if np.allclose(sizes[0] / sizes, problem.weights, rtol=_SAME_WEIGHT, atol=0):
                break
            problem = dataclasses.replace(problem, weights=sizes[0] / sizes)
            searches = descend(problem, searches.reopened(problem), self.task.iterations)
        return problem, searches

    def _with_input_before(self, best: Point) -> tuple[Point, bool | None]:
        """A step test starts from the plant's initial input, and a log that was cut from a longer run from its own."""
        task, first = self.task, self.task.steady_before(best.problem)
        if all((values == task.plant_start[name]).all() for name, values in first.items()):
            return best, None
        steady, found = best.changed(held={**best.problem.held, **first}).refined(task.iterations)
        if not found.cost[0] < np.sum(best.residual() ** 2):
            return best, False
        return Point.best_of(*self._weighted(steady.problem, found)), True

    def _refuse_swapped(self, best: Point) -> None:
        """By trial: a poor fit is made again the other way round."""
        left, is_on_bound = _share_left(best), bool((np.minimum(best.z, 1 - best.z) < ON_BOUND).any())
        swapped, fewest = self.task.swapped(), SAMPLES_AN_UNKNOWN * len(self.task.bounds)
        can_tell = all(len(y) >= fewest and np.ptp(y) > 0 for log in swapped.logs for _, y, _ in log.outputs)
        if left < (_POOR_FIT_ON_BOUND if is_on_bound else _POOR_FIT) or not can_tell:
            return
        try:
            other = Fitter(swapped, self._site)
        except InputError:  # the other way round, the windows hold too few samples
            return
        other_left = _share_left(Point.best_of(other._problem, other._searched(Checkpoints(), lambda _: None)))
        if other_left < min(_SWAPPED_RATIO * left, _POOR_FIT):
            raise InputError(
                f"The log's input and output seem mistaken for each other. As they are given, the residual is "
                f"{100 * left:.0f} % of the output's deviation, and the other way round {100 * other_left:.0f} %. Swap "
                "them. If they are right, the bounds or the equations are not."
            )

    def _resolved(self, best: Point) -> tuple[Point, bool, float]:
        """The fit at ever tighter tolerances, until a still tighter solve gives the same output."""
        pieces = best.problem.pieces
        ranges = [np.ptp(pieces.output[:, part][pieces.is_sample[:, part]]) for part in pieces.parts]
        allowed = np.repeat(PROMISE * best.problem.weights * ranges, pieces.grid.shape[1])
        while True:
            tolerance = max(_TOLERANCE_STEP * best.problem.tolerance, _LEAST_TOLERANCE)
            finer, found = best.changed(tolerance=tolerance).refined(self.task.iterations)
            if not np.isfinite(found.cost[0]):
                return best, True, np.inf  # more iterations would not help
            gap = np.abs(finer.residual() - finer.changed(tolerance=_TOLERANCE_STEP * tolerance).residual())
            best, estimate = finer, float(np.nan_to_num((gap / allowed).max(), nan=np.inf, posinf=np.inf))
            if estimate <= AGREED or tolerance == _LEAST_TOLERANCE:
                return best, not found.is_open[0], estimate

    def _with_spread(self, best: Point, converged: bool) -> tuple[Point, bool, Spread]:
        """Feedback puts correlated noise into the input and biases least squares. So windows are fitted without it."""
        spread = _spread(best)
        if not self.task.window_length or not spread.is_correlated:
            return best, converged, spread
        best, found = best.changed(noises=spread.noises).refined(self.task.iterations)
        return best, not found.is_open[0], _spread(best)

    def _validated(self, best: Point, log: int, begins_steady: bool) -> Judged:
        """From the fit's initial state, unless the log plainly starts from another. Windows always have their own."""
        task, values = self.task, {name: best.values[name] for name in self.task.bounds}

        def point(bounds: dict[str, tuple[float, float]]) -> Point:
            problem = task.problem(self.batch, range(log, log + 1), bounds, values)
            held = {**problem.held, **(task.steady_before(problem) if begins_steady else {})}
            problem = dataclasses.replace(
                problem, held=held, tolerance=best.problem.tolerance, weights=best.problem.weights
            )
            z = problem.box.place(values) if bounds else np.zeros(0)
            return Point(problem, z, settled(problem, z[None], task.own_guess(problem)[None], _LONG_SETTLING_STEPS)[0])

        same, initial = point({}), {k: ends for k, ends in task.bounds.items() if is_initial(task.scenario, k)}
        if initial and not task.window_length:
            own, _ = point(initial).refined(task.iterations)
            if own.rms() < _OWN_START_RATIO * same.rms():
                return Judged(own.compared())
        return Judged(same.compared(), from_own_start=bool(task.window_length))


def _share_left(point: Point) -> float:
    """Of the output that is followed worst."""
    shares = [output.rms / max(output.deviation, 1e-300) for output in point.compared()]
    return float(np.nan_to_num(shares, nan=np.inf).max())


def _spread(best: Point) -> Spread:
    cube = Cube(best.problem.box.bounds)
    z = cube.place(best.values)
    return Spread.of(cube, z, dataclasses.replace(best.problem, box=cube).linear(z, best.own), best.problem.pieces)


def _other_minima(
    problem: Problem, searches: Searches, spread: Spread
) -> tuple[Bool[np.ndarray, " shared"], dict[str, float]]:
    """The parameters in which another minimum, as good as the best, differs from it; and the farthest such minimum."""
    cost, values = searches.cost, problem.box.values(searches.z)
    places = spread.cube.place(values)
    has_ended = ~searches.is_open & (searches.ends == np.arange(len(cost)))
    distances = np.abs(places - places[cost.argmin()]) / (2 * spread.reach + 1e-3)
    is_as_good = has_ended & (cost < cost.min() + spread.chance)
    distances = np.where(is_as_good[:, None] & ~spread.is_undetermined, distances, 0.0)
    farthest = distances.max(1).argmax()
    return np.any(distances > 1, axis=0), {label: float(column[farthest]) for label, column in values.items()}


def _median_rms(best: Point, draws: dict[str, np.ndarray]) -> float:
    """Draws follow the slopes at the best fit. Only simulating them shows whether the valley bends away from those."""
    problem = best.changed(noises=()).problem
    z = problem.box.place({label: column[:_TRIED_DRAWS] for label, column in draws.items()})
    own = settled(problem, z, np.tile(best.own, (len(z), 1, 1)), 2)
    return float(np.sqrt(np.median(Searches.at(problem, z, own).cost) / problem.pieces.is_sample.sum()))


def _no_start(task: Task) -> str:
    remedy = (
        "Shorten fit.window_length" if task.window_length else "If it is unstable, give fit.window_length in seconds"
    )
    return (
        f"From none of the {task.starts} starts can the plant be simulated through the log, with finite slopes. "
        f"{remedy}. Otherwise check the bounds, the log's units, and the initial state: a root has no slope at zero. "
        "Friction that sticks must be smooth, such as tanh(v / v0) in place of sign(v)."
    )
