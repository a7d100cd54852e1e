"""Tune designs: search from several starts, polish the best, round it to what is printed, and verify that."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Bool, Float, Int

from mfcjax.analysis.descent import Descent, Local, descend, evolve, is_feasible, population_size
from mfcjax.analysis.statistics import probability_interval
from mfcjax.analysis.tuning_problem import UNSTABLE, Drawn, Problem, Task, weighted_sum, worst_of
from mfcjax.base.limits import ACTIVE, Limit, badness, unscaled
from mfcjax.batch.batch import Batch, prepare
from mfcjax.batch.checkpoints import Arrays, Checkpoints
from mfcjax.batch.draws import SCRAMBLES, UnitCube
from mfcjax.batch.experiment import Experiment
from mfcjax.batch.kernel import Request
from mfcjax.results import Constraint
from mfcjax.results.runs import STATUS_NAMES, coordinates
from mfcjax.scenario.assembly import NO_DEFAULT
from mfcjax.solve.agreement import Check

_CANDIDATES, _POINTS_AT_ONCE = 128, 128
_SCREENING_DRAWS, _SEARCH_DRAWS, _EVOLUTION_DRAWS, _FEWEST_FRESH_DRAWS = 16, 32, 128, 4096
_ATTEMPTS, _MORE_DRAWS = 3, 4  # a design that fails on fresh draws is polished again, on so many times the draws
_SEARCH, _POLISH = (0.1, 5e-4), (1e-3, 1e-5)  # the first step, and the tolerance
_TOLERANCE_FACTOR = 0.01  # of the solver, when a design is verified
_DIGITS = range(4, 11)
_ROUNDING_COST = 2e-4  # the part of the objective that fewer digits may cost
_ROUNDING_ROOM = 2e-5  # the part by which they must still keep a limit
_SAME_PLACE = 0.02  # two designs that lie so close in the unit cube
_SAME_OPTIMUM = 5e-3  # searches whose objectives differ by this part have found one optimum
_RETRIED = 32


class _Designs(NamedTuple):
    values: dict[str, Float[np.ndarray, " n"]]
    excess: Float[np.ndarray, "n constraints"]


class _Verified(NamedTuple):
    metrics: dict[str, Float[np.ndarray, "n draws"]]
    status: Int[np.ndarray, "n draws"]
    error_estimate: Float[np.ndarray, "n draws"]


class Tuner:
    def __init__(self, experiment: Experiment, task: Task) -> None:
        self.experiment, self.task = experiment, task
        self.problem = Problem(experiment, task, experiment.batch(task.request))
        self.metrics = tuple(dict.fromkeys([*experiment.metrics, *task.metrics]))
        self.verifier = experiment.batch(Request((*self.metrics, *task.guides)))
        self.values_only = Problem(experiment, task, self.verifier)  # the same, without gradients
        self.tolerance = float(experiment.options.tolerance)
        self.tight = max(self.tolerance * _TOLERANCE_FACTOR, 1e-9)
        self.draws = self._drawn(experiment.samples)

    def _drawn(self, count: int, stream: int = 0) -> Drawn:
        """Stream 0 has the study's own draws, and every other stream has fresh ones."""
        draws = self.experiment.draws
        return dataclasses.replace(draws, stream=stream).values(0, count) if draws else {}

    def _first_draws(self, count: int) -> Drawn:
        return {name: values[:count] for name, values in self.draws.items()}

    def _candidates(self, points: Int[np.ndarray, " n"], count: int) -> Float[np.ndarray, "n count d"]:
        """The scenario's own design, and others spread over the box: those with stable gains first."""
        nominal = {name: self.experiment.nominal(name) for name in self.task.box.bounds}
        spread = UnitCube(len(nominal), 0, "sobol").points(0, 8 * SCRAMBLES * count)[::SCRAMBLES]
        unstable = (~self.problem.is_hurwitz(np.full(len(spread), point), spread) for point in points)
        picked = (spread[np.argsort(mask, kind="stable")[: count - 1]] for mask in unstable)
        return np.array([[self.task.box.place(nominal), *others] for others in picked])

    def _starts(self, points: Int[np.ndarray, " n"]) -> Float[np.ndarray, "n starts d"]:
        """The best of many candidates, and others from the first on."""
        task, n = self.task, len(points)
        if isinstance(task.starts, list):
            nominal = {name: self.experiment.nominal(name) for name in task.box.bounds}
            return np.tile([task.box.place(nominal | start) for start in task.starts], (n, 1, 1))
        count = max(_CANDIDATES, 2 * task.starts)
        candidates = self._candidates(points, count)
        fewer = self._first_draws(_SCREENING_DRAWS)
        screened = self.values_only.local(np.repeat(points, count), np.vstack(list(candidates)), fewer, self.tolerance)
        merit = screened.merit().reshape(n, count)
        priority = np.where(np.isfinite(merit), np.arange(count), 2 * count)
        np.put_along_axis(priority, np.argsort(merit, 1)[:, : task.starts // 2], -1, 1)
        return np.take_along_axis(candidates, np.argsort(priority, 1, kind="stable")[:, : task.starts, None], 1)

    def _descend(
        self,
        points: Int[np.ndarray, " n"],
        starts: Float[np.ndarray, "n d"],
        draws: Drawn,
        solver_tolerance: float,
        stage: tuple[float, float],
        penalty: Int[np.ndarray, " n"] | int = 0,
    ) -> Descent:
        def evaluate(searches: np.ndarray, z: np.ndarray) -> Local:
            return self.problem.local(points[searches], z, draws, solver_tolerance)

        first_step, tolerance = stage
        return descend(evaluate, starts, first_step, self.task.iterations, tolerance, penalty)

    def _search(self, points: Int[np.ndarray, " n"]) -> Descent:
        """From several starts for each point. The searches of one point follow each other."""
        starts, draws = np.vstack(list(self._starts(points))), self._first_draws(_SEARCH_DRAWS)
        return self._descend(np.repeat(points, self.task.searches), starts, draws, self.tolerance, _SEARCH)

    def _evolved(self, points: Int[np.ndarray, " n"], best: Float[np.ndarray, "n d"]) -> Float[np.ndarray, "n d"]:
        draws = self._first_draws(_EVOLUTION_DRAWS)

        def merit(problems: np.ndarray, z: np.ndarray) -> np.ndarray:
            return self.values_only.local(points[problems], z, draws, self.tolerance).merit()

        others = self._candidates(points, population_size(best.shape[1]) - 1)
        return evolve(merit, np.concatenate([best[:, None], others], 1))

    def _needs_evolution(self, merits: Float[np.ndarray, "n starts"]) -> Bool[np.ndarray, " n"]:
        """Where most searches end far from the best, the metrics have many valleys, or jumps."""
        if isinstance(self.task.starts, list):
            return np.zeros(len(merits), bool)
        agreeing = (merits <= merits.min(1, keepdims=True) + _SAME_OPTIMUM).sum(1)
        return 2 * agreeing < self.task.starts

    def _tune(self, points: Int[np.ndarray, " n"]) -> Arrays:
        search = self._search(points)
        merits = search.merit.reshape(len(points), -1)
        winner = np.arange(len(points)) * merits.shape[1] + merits.argmin(1)
        best, evolves = search.best[winner], self._needs_evolution(merits)
        if evolves.any():
            best[evolves] = self._evolved(points[evolves], best[evolves])

        paths = search.path.reshape(len(search.path), *merits.shape, -1)
        if self.draws:
            polish, found = self._finish_on_draws(points, best, search.penalty[winner])
            converged = polish.converged
        else:
            polish = self._descend(points, best, {}, self.tight, _POLISH, search.penalty[winner])
            z = polish.best.copy()
            for i in np.flatnonzero(~is_feasible(self._checked(points, z, {}).merit())):
                z[i] = self._on_the_feasible_side(points[i], np.vstack([*paths[:, i], polish.path[:, i]]), z[i])
            found = self._verify(points, self._rounded(points, z, {}), {})
            converged = polish.converged & (np.abs(z - polish.best).max(1) < _SAME_PLACE)

        in_focus = np.isin(points, self._originals(self.experiment.focus_points()))
        return {
            **{f"path {points[i]}": paths[:, i] for i in np.flatnonzero(in_focus)},
            **found,
            "converged": converged,
            "iterations": search.iterations[winner] + polish.iterations,
            "dropped_starts": np.isinf(merits).sum(1),
        }

    def _finish_on_draws(
        self, point: Int[np.ndarray, "1"], z: np.ndarray, penalty: np.ndarray
    ) -> tuple[Descent, Arrays]:
        """Few draws can all miss the corner where a limit breaks. Each attempt is verified on draws of its own."""
        fresh_count = max(4 * self.experiment.samples, _FEWEST_FRESH_DRAWS)
        if self.experiment.samples > _SEARCH_DRAWS:  # a quantile of draws has ripples, which a wide tolerance passes
            coarse = self._descend(point, z, self.draws, self.tolerance, _SEARCH, penalty)
            z, penalty = coarse.best, coarse.penalty
        draws, attempt = self.draws, 1
        while True:
            polish = self._descend(point, z, draws, self.tolerance, _POLISH, penalty)
            found = self._verify(point, self._rounded(point, polish.best, draws), self._drawn(fresh_count, attempt))
            if found["feasible"].item() or not is_feasible(polish.merit).item() or attempt == _ATTEMPTS:
                return polish, found
            draws = self._drawn(self.experiment.samples * _MORE_DRAWS**attempt)
            z, penalty, attempt = polish.best, polish.penalty, attempt + 1

    def _checking(self) -> Batch:
        return self.verifier.under(self.verifier.checks._replace(check=Check.always))

    def _checked(self, points: Int[np.ndarray, " n"], z: Float[np.ndarray, "n d"], draws: Drawn) -> Local:
        """The worse of how a design is verified, and how it runs when a user types it into a study."""
        if draws:
            return self.values_only.local(points, z, draws, self.tolerance)
        checked = dataclasses.replace(self.values_only, batch=self._checking())
        both = [checked.local(points, z, {}, tolerance) for tolerance in (self.tight, self.tolerance)]
        return worst_of(Local(*(np.stack(parts, 1) for parts in zip(*both, strict=True))))

    def _on_the_feasible_side(
        self, point: int, seen: Float[np.ndarray, "m d+2"], end: Float[np.ndarray, " d"]
    ) -> Float[np.ndarray, " d"]:
        """The best design that keeps the limits once it is checked, of those `seen` to keep them and on the way there
        from the search's `end`.
        """
        seen = np.unique(seen[seen[:, -1] <= 0], axis=0)
        if not len(seen):
            return end
        by_objective, by_room = (seen[np.argsort(seen[:, column])[:_RETRIED], :-2] for column in (-2, -1))
        shares = np.geomspace(1e-5, 1, _RETRIED)[:, None]
        z = np.vstack([end, by_objective, by_room, end + shares * (by_room[0] - end)])
        return z[self._checked(np.full(len(z), point), z, {}).merit().argmin()]

    def _rounded(self, points: Int[np.ndarray, " n"], z: Float[np.ndarray, "n d"], draws: Drawn) -> _Designs:
        """Each design with the fewest digits that do as well. What is verified, stored and printed is then the same."""
        box, n = self.task.box, len(z)
        candidates = [*(box.rounded(z, digits) for digits in _DIGITS), box.values(z)]
        tried = np.vstack([*map(box.place, candidates[:-1]), z])
        found = self._checked(np.tile(points, len(candidates)), tried, draws)
        f, c = found.f.reshape(-1, n), found.c.reshape(len(candidates), n, found.c.shape[1])
        highest_c = np.where(c[-1] > 0, c[-1] + _ROUNDING_COST, np.maximum(c[-1] / 4, -_ROUNDING_ROOM))
        is_worse = (f > f[-1] + _ROUNDING_COST) | (c > np.maximum(highest_c, c[-1])).any(2)
        chosen = (is_worse | (np.isnan(f) != np.isnan(f[-1]))).argmin(0), np.arange(n)
        values = {name: np.array([candidate[name] for candidate in candidates])[chosen] for name in box.bounds}
        return _Designs(values, c[chosen])

    def _verified_runs(self, points: Int[np.ndarray, " n"], design: dict[str, np.ndarray], draws: Drawn) -> _Verified:
        solved = self.problem.solve(self._checking(), points, design, draws, self.tight)
        shape = len(points), -1
        metrics = {name: values.reshape(shape) for name, values in solved.metrics.items()}
        return _Verified(metrics, solved.status.reshape(shape), solved.error_estimate.reshape(shape))

    def _statistic(self, runs: _Verified, metric: str) -> Float[np.ndarray, " n"]:
        """The mean over the metric's worst draws."""
        values = runs.metrics[metric]
        higher_is_better = self.task.maximise if metric == self.task.objective else badness(metric) < 0
        return weighted_sum(self.task.tail_weights(-values if higher_is_better else values), values)

    def _bounds(self, points: Int[np.ndarray, " n"]) -> dict[Limit, Float[np.ndarray, " n"]]:
        coordinates = self.experiment.coordinates(points)
        return {limit: np.broadcast_to(limit.bound(coordinates), len(points)) for limit in self.task.limits}

    def _broken(self, points: Int[np.ndarray, " n"], runs: _Verified) -> Bool[np.ndarray, "n draws"]:
        """Where a run has failed, or breaks a limit."""
        bounds = self._bounds(points)
        each = [limit.broken(runs.metrics[limit.metric], bound[:, None]) for limit, bound in bounds.items()]
        return np.any([np.isnan(runs.metrics[self.task.objective]), *each], 0)

    def _is_feasible(self, broken: Bool[np.ndarray, "n draws"]) -> Bool[np.ndarray, " n"]:
        return 1 - broken.mean(1) >= (self.task.probability if self.draws else 1) - 1e-12

    def _active(
        self, points: Int[np.ndarray, " n"], z: Float[np.ndarray, "n d"], excess: Float[np.ndarray, "n k"]
    ) -> np.ndarray:
        """The limits and bounds that each design rests on, in words."""
        is_reached = excess > -ACTIVE
        if self.draws:
            active = {Constraint("probability", f"{self.task.probability:g}"): is_reached[:, 0]}
        else:
            active = {}
            for limit, column in zip(self.task.limits, is_reached.T, strict=True):
                either_side = Constraint("limit", limit.metric)
                active[either_side] = active.get(either_side, False) | column
        controllers = self.experiment.at(points)["controller"]
        for name, x in zip(self.task.box.bounds, z.T, strict=True):
            x = np.where([self.experiment.roles.ignores(one, name) for one in controllers], np.nan, x)
            active[Constraint("lower bound", name)] = x < ACTIVE / 2
            active[Constraint("upper bound", name)] = x > 1 - ACTIVE / 2
        return np.array([Constraint.stored([one for one in active if active[one][i]]) for i in range(len(z))])

    def _verify(self, points: Int[np.ndarray, " n"], designs: _Designs, fresh: Drawn) -> Arrays:
        """What the results say of the designs: at the tighter tolerance, and on `fresh` draws if there are draws.

        What belongs to a run has a second axis, for the grid points that the design serves.
        """
        served = self.problem.served(points)
        everywhere = served.ravel()
        values = {name: np.repeat(column, served.shape[1]) for name, column in designs.values.items()}
        runs = self._verified_runs(everywhere, values, fresh)
        broken = self._broken(everywhere, runs)
        found: dict[str, Any] = {"status": np.where((runs.status == 0).any(1), 0, runs.status[:, 0])}
        found |= {f"metric {metric}": self._statistic(runs, metric) for metric in self.metrics}
        found[self.experiment.estimate] = np.fmax.reduce(runs.error_estimate, 1)
        found["feasible"] = self._is_feasible(broken)
        if self._has_default():
            untuned = self._verified_runs(everywhere, {}, fresh)
            found["untuned"] = self._statistic(untuned, self.task.objective)
            found["untuned_feasible"] = self._is_feasible(self._broken(everywhere, untuned))
        if self.experiment.draws:
            low, high = probability_interval(~broken, self.experiment.draws.sampler)
            found |= {"kept": 1 - broken.mean(1), "kept_low": low, "kept_high": high}
            found["failed_draws"] = (runs.status > 0).sum(1)
        found = {key: values.reshape(served.shape) for key, values in found.items()}
        found |= {key: np.asarray(found[key].all(1)) for key in ("feasible", "untuned_feasible") if key in found}
        if not self.draws:  # it must keep them at the study's own tolerance too
            found["feasible"] &= (designs.excess <= 0).all(1)
        found["active"] = self._active(points, self.task.box.place(designs.values), designs.excess)
        return {f"tuned {name}": values for name, values in designs.values.items()} | found

    def _has_default(self) -> bool:
        """Whether the scenario can run without the tuned parameters, to compare with."""
        return NO_DEFAULT.isdisjoint(map(self.experiment.scenario.bare_name, self.task.box.bounds))

    def _originals(self, points: Int[np.ndarray, " n"]) -> Int[np.ndarray, " n"]:
        """The grid points at which the designs of these are tuned."""
        return self.experiment.originals(self.problem.served(points)[:, 0])

    def run(self, kept: Checkpoints, progress: Callable[[int], None]) -> tuple[xr.Dataset, dict[int, np.ndarray]]:
        """The designs, and the searches' paths for those in focus."""
        experiment = self.experiment
        prepare(self.problem.batch, self.verifier)
        first = tuple(0 if name in experiment.roles.across else slice(None) for name in experiment.axes)
        designs = np.ravel(np.arange(experiment.points).reshape(experiment.grid)[first])
        distinct, copied = np.unique(self._originals(designs), return_inverse=True)
        served = experiment.points // len(designs)
        size, parts = 1 if self.draws else max(_POINTS_AT_ONCE // served, 1), []
        progress(experiment.points - served * len(distinct))
        for start in range(0, len(distinct), size):
            points = distinct[start : start + size]
            name = f"tuned {start} by steps {experiment.checks.shorter:g} times shorter"
            parts.append(kept.keep(name, lambda points=points: self._tune(points)))
            progress(served * len(points))
        paths = {int(key.split()[1]): part.pop(key) for part in parts for key in list(part) if key.startswith("path ")}
        found = {key: np.concatenate([part[key] for part in parts])[copied] for key in parts[0]}
        return self._dataset(found), paths

    def _dataset(self, found: Arrays) -> xr.Dataset:
        experiment, across = self.experiment, self.experiment.roles.across
        own_axes = [name for name in experiment.axes if name not in across]
        found["status"] = STATUS_NAMES[found["status"]]
        variables = {}
        for key, values in found.items():
            name = key.split(" ", 1)[-1]
            dims = [*own_axes, *across] if values.ndim == 2 else own_axes
            values = values.reshape([len(experiment.axes[dim]) for dim in dims])
            unit_of = self.task.objective if key == "untuned" else key.partition(" ")[2]
            values = values.astype(object) if values.dtype.kind == "U" else values
            variables[name] = dims, values, {"units": experiment.unit(unit_of)}
        return xr.Dataset(variables, coordinates(experiment)).transpose(*experiment.axes)

    def paths_at(self, point: int, kept: dict[int, np.ndarray]) -> np.ndarray:
        """The searches' paths for this point's design. If they were not `kept`, it is searched once more."""
        original = self._originals(np.array([point]))
        return kept[original.item()] if original.item() in kept else self._search(original).path

    def landscape(self, point: int, design: dict[str, float], path: np.ndarray) -> xr.Dataset:
        """The objective and the worst excess over the controller's first two parameters, with the searches' paths."""
        box, task, tuned = self.task.box, self.task, list(self.task.box.bounds)
        names = (self.experiment.tuned_of(str(self.experiment.at(point)["controller"])) or tuned)[:2]
        side = np.linspace(0, 1, 25 if self.draws or self.experiment.roles.across else 48)
        z = np.tile(box.place(design), (len(side) ** len(names), 1))
        for name, column in zip(names, np.meshgrid(*[side] * len(names), indexing="ij"), strict=True):
            z[:, tuned.index(name)] = column.ravel()
        local = self.values_only.local(np.full(len(z), point), z, self._first_draws(_EVOLUTION_DRAWS), self.tolerance)

        def natural(f: np.ndarray) -> np.ndarray:
            f = np.where(f < UNSTABLE, f, np.nan)
            return unscaled(task.objective, -f if task.maximise else f, self.experiment.horizon)

        shape, steps = (len(side),) * len(names), ("iteration", "start")
        unit = {"units": self.experiment.unit(task.objective)}
        axes, visited = box.values(np.tile(side[:, None], len(box.bounds))), box.values(path[..., :-2])
        return xr.Dataset(
            {
                "objective": (names, natural(local.f).reshape(shape), unit),
                "excess": (names, local.c.max(1, initial=-1.0).reshape(shape)),
                "path_objective": (steps, natural(path[..., -2]), unit),
                "path_excess": (steps, np.maximum(path[..., -1], -1.0)),
                **{f"path_{name}": (steps, visited[name]) for name in names},
            },
            {name: (name, axes[name], {"units": self.experiment.unit(name), "best": design[name]}) for name in names},
            {"objective": task.objective, "maximise": int(task.maximise)},
        )
