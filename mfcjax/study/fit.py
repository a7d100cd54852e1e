"""A fit: the plant's parameters from the logs of [fit]."""

import dataclasses
import math
from collections.abc import Collection, Mapping
from typing import Any

from mfcjax.base.errors import InputError
from mfcjax.base.outcomes import ESTIMATE
from mfcjax.base.text import counted
from mfcjax.fitting import verdicts
from mfcjax.fitting.fit import Fitter
from mfcjax.fitting.problem import Task, biases
from mfcjax.fitting.replay import replay_loop
from mfcjax.results import Layout
from mfcjax.results.runs import Runs, stored_whole
from mfcjax.scenario import Scenario
from mfcjax.study import entries
from mfcjax.study.job import Job
from mfcjax.study.logs import LogReader, check_together
from mfcjax.study.schema import FitTable, Tables
from mfcjax.study.source import Source
from mfcjax.study.study import Study, equations_of
from mfcjax.study.subject import Subject
from mfcjax.systems import parameters
from mfcjax.systems.logged import logged_fields

_WITH_A_FIT = ("scenario", "title", "seed", "sampler", "set", "fit", "solver", "plot", "choices", "logged")


@dataclasses.dataclass(frozen=True, eq=False)
class Fit(Study):
    task: Task

    @classmethod
    def read(cls, source: Source, tables: Tables, subject: Subject, fit: FitTable) -> "Fit":
        scenario = subject.scenario
        if tables.logged:
            raise InputError('In a fit, each log has its own logged signals. Write logged = { NAME = "COLUMN" } there.')
        foreign = sorted(tables.model_fields_set.difference(_WITH_A_FIT))
        if foreign or tables.choices:
            key = foreign[0] if foreign else "choices"
            raise InputError(
                f"{key} cannot be combined with [fit]. Fit first, and name its folder as fitted in a second study."
            )
        bounds, fixed = entries.box(scenario, "fit.bounds", fit.bounds).bounds, entries.by_name(scenario, tables.set)
        entries.check_apart({"[set]": fixed, "fit.bounds": bounds})
        bounds, fixed = _on_channels(scenario, bounds, fixed), _on_channels(scenario, fixed, bounds)
        _check_names(scenario, bounds, fixed)
        reader = LogReader(scenario, fit, source.folder)
        task = Task(
            scenario,
            logs=tuple(reader.logs("log", bounds)),
            validation=tuple(reader.logs("validation", bounds)),
            bounds=bounds,
            fixed={name: scenario.check(name, value) for name, value in fixed.items()},
            options=tables.solver.options(),
            starts=fit.starts,
            iterations=fit.iterations,
            seed=tables.seed,
            window_length=fit.window_length,
        )
        if not task.logs:
            raise InputError("fit.log is empty. Give it at least one log.")
        check_together(task.every_log)
        notes = [*source.notes, *reader.notes]
        if left := [name for name in logged_fields(scenario.plant) if name not in task.logs[0].logged]:
            notes.append(f"No log has {', '.join(left)} under logged, so the plant's own values hold.")
        if task.window_length:
            notes.append(f"{len(task.pieces.log):,} windows of about {task.window_length:g} s.")
        plot = tables.plot.checked(None) if tables.plot else {}
        return cls(source, tables, subject, plot, notes, reader.warnings, task)

    @property
    def size(self) -> int:
        return self.task.starts

    def described(self) -> dict[str, Any]:
        task = self.task
        return {
            "set": {name: value if math.isfinite(value) else str(value) for name, value in task.fixed.items()},
            "fit": {name: list(ends) for name, ends in task.bounds.items()},
            "logs": {log.name: f"{len(log.time):,} samples in {log.time[-1]:g} s" for log in task.every_log},
        }

    def _own_tables(self) -> dict[str, Any]:
        fit = self.tables.model_dump(exclude_none=True, include={"fit"})["fit"]
        logs = {key: _without_arrays(fit[key]) for key in ("log", "validation")}
        return {"fit": fit | logs, "set": dict(self.task.fixed)}

    def _inputs(self) -> list[Any]:
        task = self.task
        loop = replay_loop(self.scenario, task.every_log, [*task.bounds, *task.fixed])
        traces = [trace for log in task.every_log for trace in (*log.drivers, *log.outputs)]
        columns = [column for trace in traces for column in (trace.time, trace.values)]
        return [*equations_of(loop), *(column.tobytes() for column in columns)]

    def compute(self, job: Job) -> tuple[Runs, Layout]:
        task, fitter = self.task, Fitter(self.task, job.cluster)
        job.prepare(fitter.batch)
        with job.monitor.stage(f"Fitting from {counted(task.starts, 'start')}", task.starts) as advance:
            fitted = fitter.run(job.kept, advance)
        found = verdicts.parameters(task, fitted)
        job.monitor.warn(*verdicts.warnings(task, fitted, found))
        job.findings |= verdicts.findings(task, fitted, found)
        return stored_whole(verdicts.dataset(task, fitted, found), job.path), Layout(estimate=ESTIMATE)


def _without_arrays(log: Any) -> Any:
    if isinstance(log, list):
        return [_without_arrays(one) for one in log]
    arrays = () if "file" in log else ("t", "u", "y", "logged")
    return {key: _described(value) if key in arrays else value for key, value in log.items()}


def _described(arrays: Any) -> Any:
    if isinstance(arrays, Mapping):
        return {name: _described(array) for name, array in arrays.items()}
    return f"<{len(arrays):,} values>"


def _on_channels(scenario: Scenario, table: Mapping[str, Any], other: Collection[str]) -> dict[str, Any]:
    """`table` with each channel's own name in the place of a bare one, unless either table has that already."""
    found = {}
    for name, entry in table.items():
        if reached := [own for own, parameter in scenario.parameters.items() if parameter.shared == name]:
            found |= {own: entry for own in reached if own not in table and own not in other}
        else:
            found[name] = entry
    return found


def _rig_parameters(scenario: Scenario) -> set[str]:
    """Those that a replay of the input depends on."""
    own = {name for place in parameters.places({"plant": scenario.plant}) for name in place.entries}
    of_rig = {name for name in scenario.parameters if scenario.bare_name(name).startswith(("initial.", "actuator."))}
    return {*own, *of_rig, *biases(scenario.outputs)}


def _check_names(scenario: Scenario, bounds: Mapping[str, Any], fixed: Mapping[str, Any]) -> None:
    of_rig = _rig_parameters(scenario)
    for place, table in (("fit.bounds", bounds), ("[set]", fixed)):
        if foreign := table.keys() - of_rig:
            name = min(foreign)
            twin = name.replace("model.", "plant.", 1)
            remedy = f"Write {twin}." if twin in of_rig else "A fit takes plant.*, initial.*, actuator.* and bias.y."
            raise InputError(f"{name} stands in {place}, but has no effect on a plant that a log drives. {remedy}")
    if not bounds:
        raise InputError("[set] holds every parameter that fit.bounds names. Leave at least one to be fitted.")
    given = {*bounds, *fixed}
    for rate in (name for name in given if scenario.bare_name(name) == "actuator.rate"):
        if (lag := rate.removesuffix("rate") + "lag") not in given:
            raise InputError(f"{rate} limits how fast the actuator's lag moves, so it needs {lag} too.")
