"""What every kind of study has, and does alike."""

import abc
import contextlib
import dataclasses
import time
from collections.abc import Iterator, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
import tomli_w

from mfcjax.base.outcomes import MARGIN
from mfcjax.base.text import counted, printable
from mfcjax.batch import cache
from mfcjax.batch.keys import Keys, loop_key
from mfcjax.batch.local import this_machine
from mfcjax.results.results import Labels, Layout, Results
from mfcjax.results.runs import STATUS_NAMES, Runs
from mfcjax.scenario import Scenario
from mfcjax.scenario.parametric import ParametricLoop
from mfcjax.study.job import Job
from mfcjax.study.schema import Tables
from mfcjax.study.source import Source
from mfcjax.study.subject import Subject


@dataclasses.dataclass(frozen=True, eq=False)
class Study(abc.ABC):
    """A study that was read and checked. Nothing is compiled or simulated until it is `run`."""

    source: Source
    tables: Tables
    subject: Subject
    plot: dict[str, Any]
    notes: list[str]
    warnings: list[str]

    @property
    @abc.abstractmethod
    def size(self) -> int:
        """The number of its runs, its designs or its searches."""

    @abc.abstractmethod
    def compute(self, job: Job) -> tuple[Runs, Layout]:
        """Do the work, and add what it concludes to the job's findings."""

    @abc.abstractmethod
    def described(self) -> dict[str, Any]:
        """What `mfcjax check` says of it, besides its size, its scenario and its notes."""

    @abc.abstractmethod
    def _own_tables(self) -> dict[str, Any]:
        """Those of the `resolved` tables that differ from what the file says."""

    @abc.abstractmethod
    def _inputs(self) -> list[Any]:
        """What decides its results besides its tables and its scenario's defaults: its equations and its data."""

    @property
    def stored_bytes(self) -> int:
        """The room that its results need, if that is worth counting."""
        return 0

    @property
    def can_be_exported(self) -> bool:
        return False

    @property
    def scenario(self) -> Scenario:
        return self.subject.scenario

    @property
    def title(self) -> str:
        return printable(self.tables.title or self.source.name)

    def resolved(self) -> dict[str, Any]:
        """The tables with plain names and with the defaults filled in. What TOML cannot hold is described."""
        given, solver = self.tables, self.tables.solver.options().solver
        tables = given.model_dump(exclude_none=True, exclude={"scenario": True, "solver": {"method"}})
        tables["solver"]["method"] = type(solver).__name__ if solver else "Rodas4"
        tables |= self._own_tables()
        plant = type(self.scenario.plant).__name__
        name = given.scenario if isinstance(given.scenario, str) else f"<Scenario of {plant}>"
        says_something = {"sensitivity", "sample"} if "samples" in tables else {"sensitivity"}  # even if it is empty
        return {"scenario": name} | {key: x for key, x in tables.items() if x != {} or key in says_something}

    def labels(self) -> Labels:
        return Labels(self.title, self.resolved(), self.source.text, self.plot)

    def fingerprint(self) -> str:
        """Equal for two studies only if they give the same results: it covers the code, the equations and the data."""
        scenario = self.scenario
        return cache.digest(
            tomli_w.dumps({key: value for key, value in self.resolved().items() if key not in ("title", "plot")}),
            cache.software(but=("plot", "reports", "cli.py")),
            eqx.tree_pformat(self.tables.solver.options().other_solver),
            [(p.default, p.unit) for p in scenario.parameters.values()],
            [scenario.shown, scenario.plant.units, [metric.unit for metric in scenario.metrics.values()]],
            *self._inputs(),
        )

    def check(self) -> dict[str, Any]:
        """What was understood. Nothing is simulated."""
        found = {"runs": self.size, "scenario": self.resolved()["scenario"], **self.described()}
        warnings = self.warnings + found.pop("warnings", [])
        return found | self._reference() | {"notes": self.notes, "warnings": warnings}

    def _reference(self) -> dict[str, Any]:
        return {"reference": self.subject.reference} if self.subject.reference else {}

    def run(self, job: Job) -> Results:
        """If the job has a path, the runs are in that file, and the Dataset that is returned is closed."""
        job.note(*self.notes)
        job.monitor.warn(*self.warnings)

        start, compiled_before = time.perf_counter(), this_machine().compile_seconds
        with contextlib.closing(job.cluster) if job.cluster else contextlib.nullcontext():
            runs, layout = self.compute(job)
        seconds, compiling = time.perf_counter() - start, this_machine().compile_seconds - compiled_before

        status = dict(zip(STATUS_NAMES, runs.status_counts, strict=True))
        job.monitor.warn(*_status_warnings(status, layout.metrics))
        if job.kept.reused:
            job.monitor.say(f"Went on from {counted(job.kept.reused, 'finished piece')} of an interrupted run.")
        findings = {
            "runs": sum(status.values()),
            "status": status,
            "compile_seconds": compiling,
            "run_seconds": seconds - compiling,
            **self._reference(),
            "notes": job.notes,
            "warnings": job.monitor.warnings,
            **job.findings,
        }
        defaults = {name: p.default for name, p in self.scenario.parameters.items()}
        return Results.of(runs.data, self.labels(), layout, findings, defaults, cache.versions())


def equations_of(loop: ParametricLoop, known: Keys | None = None) -> list[Any]:
    """What identifies a loop in a fingerprint: its equations and its arrays."""
    arrays = [np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(loop.template) if eqx.is_array(leaf)]
    return [loop_key(loop, known), *arrays]


def _status_warnings(status: dict[str, int], metrics: Sequence[str]) -> Iterator[str]:
    if failed := ", ".join(f"{count:,} {name}" for name, count in status.items() if count and name != "ok"):
        remedy = " Raise solver.max_steps to let long runs finish." if status["step_limit"] else ""
        if status["diverged"] and MARGIN in metrics:
            remedy += f" With {MARGIN}, a loop that has no equilibrium counts as diverged."
        yield (
            f"Not every run is ok: {failed}, of {sum(status.values()):,}. Their metrics are NaN, and they break every "
            f"limit.{remedy}"
        )
