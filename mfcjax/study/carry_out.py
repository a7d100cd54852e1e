"""Carry out a plan: the runs or the tuning, then the analyses that its tables ask for."""

import contextlib
import dataclasses
import functools
import itertools
import json
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from mfcjax.analysis import audit, estimates, nominal, signals
from mfcjax.analysis.tuning import Tuner
from mfcjax.base.outcomes import MARGIN
from mfcjax.batch.checkpoints import Arrays, Checkpoints
from mfcjax.batch import cache
from mfcjax.batch.kernel import Request
from mfcjax.batch import stream
from mfcjax.batch.batch import Batch, Checks, prepare
from mfcjax.batch.cluster import Cluster
from mfcjax.batch.local import this_machine as here
from mfcjax.batch.storing import store
from mfcjax.fitting import verdicts
from mfcjax.fitting.fit import Fitter
from mfcjax.fitting.problem import Task
from mfcjax.study import after_runs, best, identity
from mfcjax.study.plan import Plan
from mfcjax.study.progress import Monitor
from mfcjax.study.summary_records import jsonable, records


def _tuning_warnings(designs: xr.Dataset) -> Iterator[str]:
    if missed := int((~designs["feasible"]).sum()):
        where = f" at {missed} of {designs['feasible'].size} grid points" if designs.dims else ""
        yield (
            f"No design was found that keeps the limits{where}; a failed run breaks them too. The nearest is shown, "
            "with feasible = False. Widen the bounds or relax a limit."
        )
    if failed := int(designs.get("failed_draws", np.zeros(())).sum()):
        yield f"{failed:,} runs on fresh draws failed. They count against `kept`, but the metrics leave them out."
    if unfinished := int((~designs["converged"] & (designs["status"] == "ok")).sum()):
        yield (
            f"{unfinished} search{'es' * (unfinished > 1)} stopped before converging. Raise tune.iterations; or, if "
            "a metric is infinite there and so has no slope, give other bounds or starts."
        )


def _status_warnings(status: dict[str, int], metrics: tuple[str, ...]) -> Iterator[str]:
    if failed := ", ".join(f"{count:,} {name}" for name, count in status.items() if count and name != "ok"):
        remedy = " Raise solver.max_steps to let long runs finish." if status["step_limit"] else ""
        if status["diverged"] and MARGIN in metrics:
            remedy += f" With {MARGIN}, a loop that has no equilibrium counts as diverged."
        yield (
            f"Not every run is ok: {failed}, of {sum(status.values()):,}. Their metrics are NaN, and they break every "
            f"limit.{remedy}"
        )


@dataclasses.dataclass
class Computation:
    """With a `path`, results stream to that file and what the figures need is computed too."""

    plan: Plan
    monitor: Monitor
    client: Any = None
    path: Path | None = None
    kept: Checkpoints = dataclasses.field(default_factory=Checkpoints)

    def __post_init__(self) -> None:
        self.found = after_runs.Found()
        self.cluster = Cluster(self.client, self.monitor.note, self.path is not None) if self.client else None
        self.experiment = self.plan.experiment = dataclasses.replace(self.plan.experiment, site=self.cluster)
        self.notes = list(self.plan.notes)
        self.best = best.Best({}, [], {})

    @functools.cached_property
    def _margins(self) -> Batch:
        return nominal.margin_batch(self.experiment)

    @functools.cached_property
    def _signals(self) -> Batch | None:
        return signals.signal_batch(self.experiment) if self.path else None

    def _compile(self, *batches: Batch) -> None:
        """Get these batches ready, with those of the signals and the margins."""
        batches = *batches, *filter(None, [self._signals]), self._margins
        with self.monitor.stage("Preparing kernels"):
            prepare(*batches)
        self._note_backend(batches[0])

    def _note_backend(self, batch: Batch) -> None:
        self.found.tables["backend"] = batch.backend
        for note in set(batch.notes[:1]) - {*self.notes}:
            self.notes.append(note)
            self.monitor.note(note)

    def _check_stability(self, designs: dict[str, np.ndarray]) -> None:
        self.monitor.warn(*self.plan.instability(self._margins, designs))

    def _heed(self, found: audit.Audit) -> None:
        """From here on, the runs are checked as the audit has decided."""
        self.experiment = self.plan.experiment = dataclasses.replace(self.experiment, checks=found.checks)
        self.found.tables["audit"] = found.finding
        if self._signals:
            self._signals.checks = Checks(shorter=found.checks.shorter)
        for note in found.notes:
            self.notes.append(note)
            self.monitor.say(note)
        self.monitor.warn(*found.warnings)

    def _count_checks(self, data: xr.Dataset) -> None:
        self.found.tables["checks"] = found = estimates.summary(data, self.experiment.estimate)
        self.monitor.warn(*estimates.warnings(found, self.experiment.looseness > 1))

    @contextlib.contextmanager
    def _simulated(self) -> Iterator[tuple[xr.Dataset, np.ndarray]]:
        batch = self.experiment.batch(Request(self.experiment.metrics))
        self._compile(batch)
        self._check_stability({})
        data, counts = self._audited_runs(batch)
        with data:
            self._count_checks(data)
            yield data, counts

    def _audited_runs(self, batch: Batch) -> tuple[xr.Dataset, np.ndarray]:
        experiment = self.experiment
        audited = audit.of_sweep(experiment, batch, self.plan.study.solver.audit)
        self._heed(audited)
        description = f"Simulating {experiment.runs:,} run{'s' * (experiment.runs > 1)}"
        with self.monitor.stage(description, experiment.runs) as advance:
            chunks = stream.chunks(experiment, batch.under(audited.checks), self.kept, advance, audited.sample)
            with contextlib.closing(chunks):
                return self._stored(chunks)

    def _stored(self, chunks: Iterator[tuple[int, Arrays]]) -> tuple[xr.Dataset, np.ndarray]:
        """The results, and the count of each status. Few are kept in memory besides, which spares reading them back."""
        if self.path and self.experiment.runs > store.MOST_RUNS_HELD:
            counts = store.write(self.path, self.experiment, chunks)
            return store.open_lazily(self.path), counts
        if self.path:
            written, chunks = itertools.tee(chunks)
            store.write(self.path, self.experiment, written)
        return store.gather(self.experiment, chunks)

    def _sweep(self) -> tuple[xr.Dataset, np.ndarray]:
        experiment = self.experiment
        with self._simulated() as (data, counts):
            after_runs.analyse(self.plan, data, self.found, self.monitor, self.kept)
            self.best = best.choose(self.plan, data, self.found.groups.get("statistics"), self._margins)
            if self._signals:
                self.found.groups |= signals.of_runs(experiment, self._signals, data, self.best.shown)
        return data, counts

    def _tuned(self) -> tuple[Tuner, xr.Dataset, dict[int, np.ndarray]]:
        """Once more with shorter steps, if the audit finds that the designs were tuned past a narrow feature."""
        experiment, task = self.experiment, self.plan.task
        assert task
        tuner = Tuner(experiment, task)
        self._compile(tuner.problem.batch, tuner.verifier)
        description = f"Tuning {experiment.points:,} design{'s' * (experiment.points > 1)}"
        with self.monitor.stage(description, experiment.points) as advance:
            data, paths = tuner.run(self.kept, advance)
        designs = {name: data[name].values.ravel() for name in task.box.bounds}
        audited = audit.of_designs(experiment, tuner.verifier, self.plan.study.solver.audit, designs, tuner.tight)
        self._heed(audited._replace(checks=Checks(shorter=audited.checks.shorter)))
        return self._tuned() if audited.checks.shorter > experiment.checks.shorter else (tuner, data, paths)

    def _tune(self) -> tuple[xr.Dataset, np.ndarray]:
        tuner, data, paths = self._tuned()
        experiment, designs = self.experiment, {name: data[name].values.ravel() for name in tuner.task.box.bounds}
        self._check_stability(designs)
        self.best = best.choose(self.plan, data, None, self._margins)
        self._count_checks(data)
        self.found.tables["designs"] = records(data, [str(name) for name in data.data_vars])
        self.found.tables["feasible"] = bool(data["feasible"].all())
        self.monitor.warn(*_tuning_warnings(data))
        point = int(experiment.focus_points()[0])
        design = {name: values[point] for name, values in designs.items()}
        if self._signals:
            self.found.groups["signals"] = signals.before_and_after(experiment, self._signals, point, design)
        if self.path:
            where = nominal.describe(experiment.coordinates(point))
            self.found.groups["landscape"] = tuner.landscape(point, design, paths[point]).assign_attrs(where=where)
            data.to_netcdf(self.path, engine="h5netcdf")
        return data, (data["status"].values.reshape(-1, 1) == store.STATUS_NAMES).sum(0)

    def _fit(self, task: Task) -> tuple[xr.Dataset, np.ndarray]:
        with self.monitor.stage("Preparing kernels"):
            fitter = Fitter(task, self.cluster)
            prepare(fitter.batch)
        self._note_backend(fitter.batch)
        with self.monitor.stage(f"Fitting from {task.starts:,} start{'s' * (task.starts > 1)}", task.starts) as advance:
            fitted = fitter.run(self.kept, advance)
        found = verdicts.parameters(task, fitted)
        self.monitor.warn(*verdicts.warnings(task, fitted, found))
        self.found.tables |= verdicts.findings(task, fitted, found)
        data = verdicts.dataset(task, fitted, found)
        if self.path:
            data.to_netcdf(self.path, engine="h5netcdf")
        return data, (store.STATUS_NAMES == "ok").astype(int)

    def _computed(self) -> tuple[xr.Dataset, np.ndarray]:
        """The results, and the count of each status."""
        if self.plan.fit:
            return self._fit(self.plan.fit.task)
        return self._tune() if self.plan.task else self._sweep()

    def _summary(self, status: dict[str, int], seconds: float, compiling: float) -> dict[str, Any]:
        """What `findings` gives."""
        return {
            "format_version": store.FORMAT_VERSION,
            "runs": sum(status.values()),
            "status": status,
            "compile_seconds": compiling,
            "run_seconds": seconds - compiling,
            **({"reference": self.plan.reference.summary} if self.plan.reference else {}),
            "notes": self.notes,
            "warnings": self.monitor.warnings,
            **self.best.findings,
            **self.found.tables,
        }

    def _layout(self, data: xr.Dataset) -> dict[str, Any]:
        """What the figures must know of the study, since they are drawn from its results alone."""
        plan, experiment = self.plan, self.experiment
        return {
            "metrics": [name for name in data.data_vars if name in (*experiment.scenario.all_metrics, MARGIN)],
            "focus": experiment.coordinates(experiment.focus_points()[0]),
            "controller": experiment.controllers[0],
            "limits": [dataclasses.asdict(limit) | {"axis": limit.axis} for limit in plan.limits],
            "objective": plan.task and plan.task.objective,
            "tuned": experiment.tuned,
            "estimate": experiment.estimate,
            "unstable": self.best.unstable,
            "hazards": after_runs.hazards(experiment),
        }

    def _attributes(self, data: xr.Dataset, summary: dict[str, Any]) -> dict[str, Any]:
        """netCDF has no nested attributes, so those are JSON."""
        nested = {
            "defaults": {name: p.default for name, p in self.experiment.scenario.parameters.items()},
            "versions": cache.versions(),
            "summary": summary,
            "layout": self._layout(data),
            "groups": list(self.found.groups) if self.path else [],
        }
        texts = {name: json.dumps(jsonable(value)) for name, value in nested.items()}
        return {"format_version": store.FORMAT_VERSION, **identity.labels(self.plan), **texts}

    def run(self, **attributes: str) -> xr.Dataset:
        """The results; with a `path` they are in the file, and what is returned is closed."""
        for note in self.plan.notes:
            self.monitor.say(note)
        self.monitor.warn(*self.plan.warnings)

        start, compiled_before = time.perf_counter(), here().compile_seconds
        with contextlib.closing(self.cluster) if self.cluster else contextlib.nullcontext():
            data, counts = self._computed()
        seconds, compiling = time.perf_counter() - start, here().compile_seconds - compiled_before

        status = dict(zip(store.STATUS_NAMES, counts, strict=True))
        self.monitor.warn(*_status_warnings(status, self.experiment.metrics))
        if reused := self.kept.reused:
            self.monitor.say(f"Went on from {reused:,} finished piece{'s' * (reused > 1)} of an interrupted run.")

        written = attributes | self._attributes(data, self._summary(status, seconds, compiling))
        if self.path:
            store.finish(self.path, written, self.found.groups)
        return data.assign_attrs(written)
