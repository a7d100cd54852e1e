"""A sweep: a run at each grid point. With [sample] there is one for each draw too, which is a Monte Carlo study."""

import contextlib
import dataclasses
from typing import Any, Protocol

import xarray as xr

from mfcjax.analysis import audit, signals, statistics
from mfcjax.analysis.descent import Box
from mfcjax.analysis.designs import Criteria
from mfcjax.analysis.stability import Stability
from mfcjax.base.text import counted
from mfcjax.batch import stream
from mfcjax.batch.batch import Batch, Checks
from mfcjax.batch.experiment import Experiment
from mfcjax.batch.kernel import Request
from mfcjax.results import Layout
from mfcjax.results.records import records
from mfcjax.results.runs import Runs, collected
from mfcjax.study import best
from mfcjax.study.grid import GridStudy
from mfcjax.study.job import Job
from mfcjax.study.margins import report_margins
from mfcjax.study.schema import Tables
from mfcjax.study.source import Source
from mfcjax.study.subject import Subject

_FEW_RUNS = 32  # which the findings list one by one


class Analysis(Protocol):
    """What a table such as [worst_case] asks for after the runs. Its `repr` is part of the study's fingerprint."""

    def run(self, job: Job, experiment: Experiment, data: xr.Dataset) -> None: ...


@dataclasses.dataclass(frozen=True, eq=False)
class Sweep(GridStudy):
    analyses: tuple[Analysis, ...]

    @classmethod
    def read(cls, source: Source, tables: Tables, subject: Subject) -> "Sweep":
        fields = GridStudy.fields(source, tables, subject, tuned=Box({}))
        return cls(**fields, analyses=tuple(table.checked(fields["experiment"]) for table in tables.analyses.values()))

    @property
    def size(self) -> int:
        return self.experiment.runs

    @property
    def stored_bytes(self) -> int:
        """With their checkpoints."""
        experiment = self.experiment
        of_draws = 8 * experiment.samples * len(experiment.distributions)
        return experiment.runs * (27 + 16 * len(experiment.metrics)) + of_draws

    def described(self) -> dict[str, Any]:
        return super().described() | {"warnings": self.subject.instability(Stability.of(self.experiment))}

    def _inputs(self) -> list[Any]:
        return [*super()._inputs(), self.analyses]

    def compute(self, job: Job) -> tuple[Runs, Layout]:
        experiment = dataclasses.replace(self.experiment, site=job.cluster)
        batch, stability = experiment.batch(Request(experiment.metrics)), Stability.of(experiment)
        recorder = signals.signal_batch(experiment) if job.path else None
        job.prepare(batch, recorder, stability.batch)
        job.monitor.warn(*self.subject.instability(stability))

        audited = audit.of_sweep(experiment, batch, self.tables.solver.audit)
        job.report_audit(audited)
        experiment = dataclasses.replace(experiment, checks=audited.checks)
        runs = _simulated(job, experiment, batch, audited)

        with runs.data as data:
            job.report_checks(experiment, data)
            self._summarise(job, data)
            for analysis in self.analyses:
                analysis.run(job, experiment, data)
            chosen = best.choose(
                Criteria.of_runs(experiment, self.limits), data, job.groups.get("statistics"), stability
            )
            job.findings = chosen.findings | job.findings
            if job.path and chosen.designs:  # a report names designs
                report_margins(job, experiment, chosen.designs, {})
            if recorder:
                recorder = recorder.under(Checks(shorter=audited.checks.shorter))
                job.groups |= signals.of_runs(experiment, recorder, data, chosen.shown)
        return runs, self._layout(data, chosen.unstable)

    def _summarise(self, job: Job, data: xr.Dataset) -> None:
        experiment, limits = self.experiment, self.limits
        metrics, columns = experiment.metrics, ["status", *experiment.metrics]
        if experiment.draws:
            job.groups["statistics"] = table = statistics.statistics(data, metrics, limits, self.tables.sampler)
            worst = statistics.worst_runs(data, metrics, limits, experiment.horizon)
            job.findings["probabilities"] = records(table, ["probability", "low", "high"])
            job.findings["quantiles"] = statistics.quantile_records(table, metrics)
            job.findings["worst_draws"] = [records(data, columns, run, run + 1)[0] for run in worst]
        else:
            if experiment.runs <= _FEW_RUNS:
                job.findings["results"] = records(data, columns)
            job.findings |= statistics.ranges(data, metrics, limits)


def _simulated(job: Job, experiment: Experiment, batch: Batch, audited: audit.Audit) -> Runs:
    with job.monitor.stage(f"Simulating {counted(experiment.runs, 'run')}", experiment.runs) as advance:
        chunks = stream.chunks(experiment, batch.under(audited.checks), job.kept, advance, audited.sample)
        with contextlib.closing(chunks):
            return collected(experiment, chunks, job.path)
