"""A study under way: where it runs, where its results go, and what it has found so far."""

import dataclasses
from pathlib import Path
from typing import Any

import xarray as xr

from mfcjax.analysis import audit
from mfcjax.batch.batch import Batch, prepare
from mfcjax.batch.checkpoints import Checkpoints
from mfcjax.batch.cluster import Cluster
from mfcjax.batch.experiment import Experiment
from mfcjax.study.progress import Monitor


@dataclasses.dataclass
class Job:
    """With a `path`, results stream to that file, and the `groups` that figures need are computed too."""

    monitor: Monitor
    cluster: Cluster | None = None
    path: Path | None = None
    kept: Checkpoints = dataclasses.field(default_factory=Checkpoints)
    notes: list[str] = dataclasses.field(default_factory=list)
    findings: dict[str, Any] = dataclasses.field(default_factory=dict)
    groups: dict[str, xr.Dataset] = dataclasses.field(default_factory=dict)

    def note(self, *notes: str) -> None:
        for note in notes:
            self.notes.append(note)
            self.monitor.say(note)

    def prepare(self, main: Batch, *others: Batch | None) -> None:
        """Get these batches ready together. The findings name the back end of the `main` one."""
        with self.monitor.stage("Preparing kernels"):
            prepare(main, *filter(None, others))
        self.findings["backend"] = main.backend
        if main.notes and main.notes[0] not in self.notes:
            self.notes.append(main.notes[0])
            self.monitor.note(main.notes[0])

    def report_audit(self, found: audit.Audit) -> None:
        self.findings["audit"] = found.finding
        self.note(*found.notes)
        self.monitor.warn(*found.warnings)

    def report_checks(self, experiment: Experiment, data: xr.Dataset) -> None:
        self.findings["checks"] = found = audit.checks_found(data[experiment.estimate])
        if found["unresolved"]:
            self.monitor.warn(audit.unresolved_warning(found, is_loose=experiment.looseness > 1))
