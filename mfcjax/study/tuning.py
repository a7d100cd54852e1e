"""A tuning: the best design that keeps the limits, at each grid point."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from mfcjax.analysis import audit, signals
from mfcjax.analysis.descent import Box
from mfcjax.analysis.designs import Criteria, Point
from mfcjax.analysis.stability import Stability
from mfcjax.analysis.tuning import Tuner
from mfcjax.analysis.tuning_problem import Task
from mfcjax.base.errors import InputError
from mfcjax.base.limits import Limit, badness
from mfcjax.base.text import counted, describe, listed
from mfcjax.batch.batch import Batch, Checks
from mfcjax.batch.experiment import Experiment
from mfcjax.results import Layout, on_grid
from mfcjax.results.records import records
from mfcjax.results.runs import Runs, stored_whole
from mfcjax.scenario import Scenario
from mfcjax.study import best, entries
from mfcjax.study.grid import GridStudy
from mfcjax.study.job import Job
from mfcjax.study.margins import report_margins
from mfcjax.study.schema import Tables, TuneTable
from mfcjax.study.source import Source
from mfcjax.study.subject import Subject


@dataclasses.dataclass(frozen=True, eq=False)
class Tuning(GridStudy):
    tune: TuneTable
    task: Task

    @classmethod
    def read(cls, source: Source, tables: Tables, subject: Subject, tune: TuneTable) -> "Tuning":
        box = entries.box(subject.scenario, "tune.bounds", tune.bounds)
        fields = GridStudy.fields(source, tables, subject, box)
        if keys := list(tables.analyses):
            raise InputError(f"[{keys[0]}] cannot be combined with [tune]. Tune first, then study the design found.")
        if badness(tune.objective) < 0 and "maximise" not in tune.model_fields_set:
            fields["warnings"].append(
                f"The tuner minimises {tune.objective}, although more of it is better. Set tune.maximise = true."
            )
        return cls(**fields, tune=tune, task=_task(tune, fields["experiment"], box, fields["limits"]))

    @property
    def size(self) -> int:
        return self.experiment.points

    def described(self) -> dict[str, Any]:
        return super().described() | {"tune": {name: list(ends) for name, ends in self.task.box.bounds.items()}}

    def _own_tables(self) -> dict[str, Any]:
        return super()._own_tables() | {"tune": self.tune.model_dump(exclude_unset=True)}

    def compute(self, job: Job) -> tuple[Runs, Layout]:
        experiment, task = dataclasses.replace(self.experiment, site=job.cluster), self.task
        stability = Stability.of(experiment)
        recorder = signals.signal_batch(experiment) if job.path else None
        tuner, results, paths = self._tuned(job, experiment, recorder, stability.batch)
        experiment, data, designs = tuner.experiment, on_grid(results), self._designs(results)

        stability = dataclasses.replace(stability, designs=designs)
        job.monitor.warn(*self.subject.instability(stability))
        criteria = Criteria.of_runs(experiment, self.limits, task.objective, task.maximise)
        chosen = best.choose(criteria, data, None, stability)
        job.findings = chosen.findings | job.findings
        job.report_checks(experiment, data)
        job.findings["designs"] = records(data, [str(name) for name in data.data_vars])
        job.findings["feasible"] = bool(data["feasible"].all())
        if not self.scenario.given_gains.issuperset(task.box.bounds):
            job.findings["untuned_is_default"] = True
        if not job.findings["feasible"]:
            job.findings["searched"] = {"bounds": task.box.bounds, "starts": task.searches}
            job.monitor.warn(self._none_found(results))
        job.monitor.warn(*_warnings(results))
        if chosen.designs:
            report_margins(job, experiment, chosen.designs, designs)

        point = _shown(experiment, chosen.shown)
        design = {name: values[point] for name, values in designs.items()}
        if recorder:
            job.groups["signals"] = signals.before_and_after(
                experiment, recorder.under(experiment.checks), point, design
            )
        if job.path:
            where = _where(experiment, point)
            path = tuner.paths_at(point, paths)
            job.groups["landscape"] = tuner.landscape(point, design, path).assign_attrs(where=where)
        return stored_whole(results, job.path), self._layout(data, chosen.unstable, task.objective)

    def _designs(self, results: xr.Dataset) -> dict[str, np.ndarray]:
        """The tuned parameters, with a value for each grid point."""
        data = on_grid(results)
        return {name: data[name].values.ravel() for name in self.task.box.bounds}

    def _none_found(self, results: xr.Dataset) -> str:
        """With how near the first such design came, and what was searched."""
        feasible, task = results["feasible"], self.task
        first = results.isel(feasible.argmin(...) if feasible.dims else {})
        where, there = "", ""
        if feasible.dims:
            where = f" at {int((~feasible).sum())} of {feasible.size} grid points"
            there = f" at {describe({str(dim): first[dim].item() for dim in feasible.dims})}"
        design = describe({name: first[name].item() for name in task.box.bounds})
        bounds = listed(f"{name} from {low:g} to {high:g}" for name, (low, high) in task.box.bounds.items())
        return (
            f"No design was found that keeps the limits{where}. The nearest{there} is stored, with feasible = False: "
            f"with {design}, {listed(_misses(first, task))}. The search covered {bounds}, from "
            f"{counted(task.searches, 'start')}. Widen the bounds, relax a limit, or raise tune.starts."
        )

    def _tuned(
        self, job: Job, experiment: Experiment, *needed_later: Batch | None
    ) -> tuple[Tuner, xr.Dataset, dict[int, np.ndarray]]:
        """Once more with shorter steps, if the audit finds that the designs were tuned past a narrow feature."""
        tuner = Tuner(experiment, self.task)
        job.prepare(tuner.problem.batch, tuner.verifier, *needed_later)
        designs = math.prod(len(axis) for name, axis in experiment.axes.items() if name not in experiment.roles.across)
        with job.monitor.stage(f"Tuning {counted(designs, 'design')}", experiment.points) as advance:
            data, paths = tuner.run(job.kept, advance)
        asked = self.tables.solver.audit
        audited = audit.of_designs(experiment, tuner.verifier, asked, self._designs(data), tuner.tight)
        job.report_audit(audited)
        if audited.checks.shorter > experiment.checks.shorter:
            return self._tuned(job, dataclasses.replace(experiment, checks=Checks(shorter=audited.checks.shorter)))
        return tuner, data, paths


def _shown(experiment: Experiment, named: Point) -> int:
    """The grid point of the design that the answer names. If its controller has nothing to tune, another takes over."""
    tuning = [i for i, name in enumerate(experiment.controllers) if experiment.tuned_of(name)]
    indices = experiment.focus() | named
    if tuning and indices.get("controller", 0) not in tuning:
        indices["controller"] = tuning[0]
    return int(np.ravel_multi_index(tuple(indices.values()), experiment.grid)) if indices else 0


def _where(experiment: Experiment, point: int) -> str:
    """Names the design of a grid point."""
    across = experiment.roles.across
    own = describe({name: value for name, value in experiment.coordinates(point).items() if name not in across})
    return ", ".join(filter(None, [own, f"at worst over {listed(across)}" if across else ""]))


def _task(tune: TuneTable, experiment: Experiment, box: Box, limits: list[Limit]) -> Task:
    entries.check_differentiable(experiment, box)
    experiment.scenario.check_one_metric(tune.objective, "tune.objective")
    robust = tune.model_fields_set & {"statistic", "tail", "probability"}
    if robust and not experiment.draws:
        raise InputError(f"tune.{min(robust)} is about draws. Add [sample], or remove it.")
    if "tail" in robust and tune.statistic != "cvar":
        raise InputError('tune.tail belongs to statistic = "cvar". Add that, or remove it.')
    if experiment.draws and experiment.samples * (1 - tune.probability) < 3:
        raise InputError(
            f"A probability of {tune.probability} needs at least {math.ceil(3 / (1 - tune.probability))} "
            "samples. Raise samples."
        )
    starts = tune.starts if isinstance(tune.starts, int) else [_start(experiment.scenario, box, x) for x in tune.starts]
    tail = tune.tail if tune.statistic == "cvar" else 1.0
    return Task(tune.objective, box, tuple(limits), tune.maximise, starts, tune.iterations, tail, tune.probability)


def _start(scenario: Scenario, box: Box, table: dict[str, Any]) -> dict[str, float]:
    start = {name: entries.value(scenario, name, value) for name, value in entries.by_name(scenario, table).items()}
    if unbounded := start.keys() - box.bounds.keys():
        raise InputError(
            f"{min(unbounded)} stands in tune.starts but not in tune.bounds. Give it bounds, or remove it."
        )
    return start


def _misses(design: xr.Dataset, task: Task) -> Iterator[str]:
    """Why one design is not feasible."""
    if "kept" in design:
        kept = design["kept"].values.min()
        yield f"they are kept in {100 * kept:.4g} % of the draws, not {100 * task.probability:g} %"
    elif design[task.objective].isnull().any():
        yield "the run fails"
    else:
        for limit in task.limits:
            values, bound = design[limit.metric].values, float(limit.bound(design.coords))
            if limit.broken(values, bound).any():
                worst = values.min() if limit.lower else values.max()
                yield f"{limit.metric} is {worst:.6g} against a limit of {bound:.6g}"


def _warnings(designs: xr.Dataset) -> Iterator[str]:
    if failed := int(designs.get("failed_draws", np.zeros(())).sum()):
        yield f"{failed:,} runs on fresh draws failed. They count against `kept`, but the metrics leave them out."
    converged, is_ok = designs["converged"], designs["status"] == "ok"
    if unfinished := int((~converged & is_ok.all([dim for dim in is_ok.dims if dim not in converged.dims])).sum()):
        yield (
            f"{counted(unfinished, 'search', 'searches')} stopped before converging. Raise tune.iterations; or, if a "
            "metric is infinite there and so has no slope, give other bounds or starts."
        )
