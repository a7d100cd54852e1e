"""Tune a design at each grid point: search from several starts, polish the best, and verify it."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Bool, Float, Int

from mfcjax.analysis.descent import Descent, Local, descend, evolve, population_size
from mfcjax.analysis.statistics import probability_interval
from mfcjax.analysis.tuning_problem import Drawn, Problem, Task, weighted_sum
from mfcjax.base.limits import Limit, unscaled
from mfcjax.base.outcomes import MARGIN
from mfcjax.batch.batch import Batch, prepare
from mfcjax.batch.checkpoints import Arrays, Checkpoints
from mfcjax.batch.draws import SCRAMBLES, UnitCube
from mfcjax.batch.experiment import Experiment
from mfcjax.batch.kernel import Request
from mfcjax.results.runs import STATUS_NAMES, coordinates
from mfcjax.scenario.assembly import NO_DEFAULT
from mfcjax.solve.agreement import Check

_CANDIDATES = 128
_SCREENING_DRAWS, _SEARCH_DRAWS, _FEWEST_FRESH_DRAWS = 16, 128, 4096
_SEARCH_STEP, _TOLERANCE_FACTOR = 0.04, 0.01
_SAME_OPTIMUM = 2e-3  # searches whose objectives differ by this part have found one optimum
_RETRIED = 32
_ACTIVE = 2e-3  # a limit or bound is active within this part of it


class _Verified(NamedTuple):
    metrics: dict[str, Float[np.ndarray, "n draws"]]
    status: Int[np.ndarray, "n draws"]
    error_estimate: Float[np.ndarray, "n draws"]


class Tuner:
    def __init__(self, experiment: Experiment, task: Task) -> None:
        self.experiment, self.task = experiment, task
        self.problem = Problem(experiment, task, experiment.batch(task.request))
        self.metrics = tuple(dict.fromkeys([*experiment.metrics, *task.request.metrics]))
        self.verifier = experiment.batch(Request(self.metrics))
        self.values_only = Problem(experiment, task, self.verifier)  # the same, without gradients
        self.tolerance = float(experiment.options.tolerance)
        self.tight = max(self.tolerance * _TOLERANCE_FACTOR, 1e-9)
        draws = experiment.draws
        self.draws: Drawn = draws.values(0, draws.count) if draws else {}
        self.search_draws = {name: values[:_SEARCH_DRAWS] for name, values in self.draws.items()}
        self.fresh_draws: Drawn = (
            dataclasses.replace(draws, stream=1).values(0, max(4 * draws.count, _FEWEST_FRESH_DRAWS)) if draws else {}
        )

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
        fewer = {name: values[:_SCREENING_DRAWS] for name, values in self.draws.items()}
        screened = self.values_only.local(np.repeat(points, count), np.vstack(list(candidates)), fewer, self.tolerance)
        merit = screened.merit().reshape(n, count)
        priority = np.where(np.isfinite(merit), np.arange(count), 2 * count)
        np.put_along_axis(priority, np.argsort(merit, 1)[:, : task.starts // 2], -1, 1)
        return np.take_along_axis(candidates, np.argsort(priority, 1, kind="stable")[:, : task.starts, None], 1)

    def _best_end(self, points: Int[np.ndarray, " n"], search: Descent) -> Float[np.ndarray, "n d"]:
        """Where the searches end far apart, the metrics have many valleys, or jumps. An evolution then goes on."""
        merits, ends = search.merit.reshape(len(points), -1), search.best.reshape(len(points), -1, search.best.shape[1])
        best = ends[np.arange(len(points)), merits.argmin(1)]
        agreeing = (merits <= merits.min(1, keepdims=True) + _SAME_OPTIMUM).sum(1)
        multimodal = np.flatnonzero((agreeing < (merits.shape[1] + 1) // 2) & np.isfinite(merits.min(1)))
        if len(multimodal) and not isinstance(self.task.starts, list):
            size = population_size(best.shape[1])
            population = np.concatenate([best[multimodal, None], self._candidates(points[multimodal], size - 1)], 1)
            best[multimodal] = evolve(
                lambda i, z: self.values_only.local(
                    points[multimodal[i]], z, self.search_draws, self.tolerance
                ).merit(),
                population,
            )
        return best

    def _search(self, points: Int[np.ndarray, " n"]) -> tuple[Descent, Int[np.ndarray, " searches"]]:
        """From several starts at each point, and the point that each search belongs to."""
        starts = self._starts(points)
        owner = np.repeat(points, starts.shape[1])

        def evaluate(searches: np.ndarray, z: np.ndarray) -> Local:
            return self.problem.local(owner[searches], z, self.search_draws, self.tolerance)

        return descend(evaluate, starts.reshape(len(owner), -1), _SEARCH_STEP, self.task.iterations), owner

    def _polish(self, points: Int[np.ndarray, " n"], starts: Float[np.ndarray, "n d"]) -> Descent:
        """All the draws are costly, and the fresh ones decide. A single design is polished as it is verified."""
        first_step, tolerance = (0.01, self.tolerance) if self.draws else (5e-4, self.tight)

        def evaluate(searches: np.ndarray, z: np.ndarray) -> Local:
            return self.problem.local(points[searches], z, self.draws, tolerance)

        return descend(evaluate, starts, first_step, self.task.iterations)

    def _tune(self, points: Int[np.ndarray, " n"]) -> Arrays:
        search, owner = self._search(points)
        polish = self._polish(points, self._best_end(points, search))
        z, found = polish.best, self._verify(points, polish.best)
        if not self.draws and not found["feasible"].all():
            for i in np.flatnonzero(~found["feasible"]):
                seen = np.vstack([*search.path[:, owner == points[i]], polish.path[:, i]])
                z[i] = self._on_the_feasible_side(points[i], seen, z[i])
            found = self._verify(points, z)
        merits = search.merit.reshape(len(points), -1)
        winner = np.arange(len(points)) * merits.shape[1] + merits.argmin(1)
        in_focus = np.intersect1d(points, self.experiment.originals(self.experiment.focus_points()))
        return {
            **{f"path {point}": search.path[:, owner == point] for point in in_focus},
            **found,
            "z": z,
            "converged": search.converged[winner] & polish.converged,
            "iterations": search.iterations[winner] + polish.iterations,
            "dropped_starts": np.isinf(merits).sum(1),
        }

    def _on_the_feasible_side(
        self, point: int, seen: Float[np.ndarray, "m d+2"], end: Float[np.ndarray, " d"]
    ) -> Float[np.ndarray, " d"]:
        """The best design that keeps the limits once it is checked, of those `seen` to keep them and on the way there
        from the search's `end`.
        """
        if not len(seen := seen[seen[:, -1] <= 0]):
            return end
        by_objective, by_room = (seen[np.argsort(seen[:, column])[:_RETRIED], :-2] for column in (-2, -1))
        shares = np.geomspace(1e-5, 1, _RETRIED)[:, None]
        z = np.vstack([end, by_objective, by_room, end + shares * (by_room[0] - end)])
        checked = dataclasses.replace(self.values_only, batch=self._checking())
        return z[checked.local(np.full(len(z), point), z, {}, self.tight).merit().argmin()]

    def _checking(self) -> Batch:
        return self.verifier.under(self.verifier.checks._replace(check=Check.always))

    def _verified_runs(self, points: Int[np.ndarray, " n"], design: dict[str, np.ndarray]) -> _Verified:
        """At the tighter tolerance, on fresh draws if there are draws."""
        solved = self.problem.solve(self._checking(), points, design, self.fresh_draws, self.tight)
        shape = len(points), -1
        metrics = {name: values.reshape(shape) for name, values in solved.metrics.items()}
        return _Verified(metrics, solved.status.reshape(shape), solved.error_estimate.reshape(shape))

    def _statistic(self, runs: _Verified, metric: str) -> Float[np.ndarray, " n"]:
        """The mean over the metric's worst draws."""
        values = runs.metrics[metric]
        higher_is_better = self.task.maximise if metric == self.task.objective else metric == MARGIN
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

    def _active(self, points: Int[np.ndarray, " n"], z: Float[np.ndarray, "n d"], runs: _Verified) -> np.ndarray:
        """The limits and bounds that each design rests on, in words."""
        if self.draws:
            excess = self.values_only.local(points, z, self.draws, self.tolerance).c[:, 0]
            active = {f"limits at probability {self.task.probability:g}": excess > -_ACTIVE}
        else:
            active = {}
            for limit, bound in self._bounds(points).items():
                excess, _ = limit.excess(self._statistic(runs, limit.metric), self.experiment.horizon, bound)
                active[f"{limit.metric} limit"] = excess > -_ACTIVE
        controllers = self.experiment.at(points)["controller"]
        for name, x in zip(self.task.box.bounds, z.T, strict=True):
            x = np.where([self.experiment.roles.ignores(one, name) for one in controllers], np.nan, x)
            active |= {f"{name} lower bound": x < _ACTIVE / 2, f"{name} upper bound": x > 1 - _ACTIVE / 2}
        return np.array([", ".join(name for name in active if active[name][i]) or "none" for i in range(len(z))])

    def _verify(self, points: Int[np.ndarray, " n"], z: Float[np.ndarray, "n d"]) -> Arrays:
        """What the results say of the designs, beside the scenario's own."""
        runs = self._verified_runs(points, self.task.box.values(z))
        broken = self._broken(points, runs)
        found = {f"metric {metric}": self._statistic(runs, metric) for metric in self.metrics}
        found["status"] = np.where((runs.status == 0).any(1), 0, runs.status[:, 0])
        found[self.experiment.estimate] = np.fmax.reduce(runs.error_estimate, 1)
        found["feasible"] = self._is_feasible(broken)
        if self._has_default():
            untuned = self._verified_runs(points, {})
            found["untuned"] = self._statistic(untuned, self.task.objective)
            found["untuned_feasible"] = self._is_feasible(self._broken(points, untuned))
        if self.experiment.draws:
            low, high = probability_interval(~broken, self.experiment.draws.sampler)
            found |= {"kept": 1 - broken.mean(1), "kept_low": low, "kept_high": high}
            found["failed_draws"] = (runs.status > 0).sum(1)
        return found | {"active": self._active(points, z, runs)}

    def _has_default(self) -> bool:
        """Whether the scenario can run without the tuned parameters, to compare with."""
        return NO_DEFAULT.isdisjoint(self.task.box.bounds)

    def run(self, kept: Checkpoints, progress: Callable[[int], None]) -> tuple[xr.Dataset, dict[int, np.ndarray]]:
        """The designs, and the searches' paths at the points in focus."""
        experiment, task = self.experiment, self.task
        prepare(self.problem.batch, self.verifier)
        size, parts = 1 if self.draws else 128, []
        distinct, copied = experiment.distinct_points()
        progress(experiment.points - len(distinct))
        for start in range(0, len(distinct), size):
            points = distinct[start : start + size]
            name = f"tuned {start} by steps {experiment.checks.shorter:g} times shorter"
            parts.append(kept.keep(name, lambda points=points: self._tune(points)))
            progress(len(points))
        paths = {int(key.split()[1]): part.pop(key) for part in parts for key in list(part) if key.startswith("path ")}
        paths = {int(point): paths[int(distinct[copied[point]])] for point in experiment.focus_points()}
        found = {key: np.concatenate([part[key] for part in parts])[copied] for key in parts[0]}

        def variable(values: np.ndarray, unit_of: str = "") -> tuple[tuple[str, ...], np.ndarray, dict[str, str]]:
            values = values.astype(object) if values.dtype.kind == "U" else values
            return (tuple(experiment.axes), values.reshape(experiment.grid), {"units": experiment.unit(unit_of)})

        variables = {name: variable(values, name) for name, values in task.box.values(found.pop("z")).items()}
        variables["status"] = variable(STATUS_NAMES[found.pop("status")])
        variables |= {metric: variable(found.pop(f"metric {metric}"), metric) for metric in self.metrics}
        variables |= {
            key: variable(values, task.objective if key == "untuned" else "") for key, values in found.items()
        }
        return xr.Dataset(variables, coordinates(experiment)), paths

    def paths_at(self, point: int) -> np.ndarray:
        """The searches' paths at a point that was not in focus. They are not kept, so it is searched once more."""
        search, _ = self._search(np.array([point]))
        return search.path

    def landscape(self, point: int, design: dict[str, float], path: np.ndarray) -> xr.Dataset:
        """The objective and the worst excess over the controller's first two parameters, with the searches' paths."""
        box, task, tuned = self.task.box, self.task, list(self.task.box.bounds)
        names = (self.experiment.tuned_of(str(self.experiment.at(point)["controller"])) or tuned)[:2]
        side = np.linspace(0, 1, 25 if self.draws else 48)
        z = np.tile(box.place(design), (len(side) ** len(names), 1))
        for name, column in zip(names, np.meshgrid(*[side] * len(names), indexing="ij"), strict=True):
            z[:, tuned.index(name)] = column.ravel()
        local = self.values_only.local(np.full(len(z), point), z, self.search_draws, self.tolerance)

        def natural(f: np.ndarray) -> np.ndarray:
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
