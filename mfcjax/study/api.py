"""Studies from Python. Each call builds the tables of a study file, so both say the same and fail alike."""

import errno
import os
import shutil
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import xarray as xr

from mfcjax.batch import store
from mfcjax.errors import InputError
from mfcjax.scenario import Scenario
from mfcjax.study import identity
from mfcjax.study.compute import Computation
from mfcjax.study.findings import findings
from mfcjax.study.folder import Folder
from mfcjax.study.monitor import Monitor
from mfcjax.study.plan import Plan
from mfcjax.study.publish import write_replays, write_report
from mfcjax.study.schema import Tune
from mfcjax.study.source import Source

_MOST_IN_MEMORY = 20_000_000


def _check_room(plan: Plan, folder: Folder, fingerprint: str) -> None:
    """HDF5 does not recover from a full disk, so stop before it is."""
    experiment, kept = plan.experiment, folder.checkpoints(fingerprint).folder
    drawn = experiment.samples * len(experiment.draws.distributions) if experiment.draws else 0
    needed = 0 if plan.task else experiment.runs * (11 + 16 * len(experiment.metrics)) + 8 * drawn
    needed += 2_000_000 - sum(file.stat().st_size for file in kept.glob("*.npz") if kept)  # pyright: ignore
    if (free := shutil.disk_usage(folder.path).free) < needed:
        raise OSError(
            errno.ENOSPC, f"{folder.path} has {free / 1e6:,.0f} MB free, and the study needs {needed / 1e6:,.0f} MB"
        )


def execute(plan: Plan, out: Path | None, client: Any, monitor: Monitor) -> xr.Dataset:
    if out is None:
        if plan.experiment.runs > _MOST_IN_MEMORY and not plan.task:
            raise InputError(
                f"{plan.experiment.runs:,} runs are too many to hold in memory. Pass out=FOLDER to store them."
            )
        return Computation(plan, monitor, client).run()
    with Folder.locked(out, monitor) as folder:
        fingerprint = identity.fingerprint(plan)
        if folder.holds(fingerprint=fingerprint):
            monitor.say(f"{out} holds this study's results already. Drawing them again.")
            if not folder.holds(**identity.labels(plan)):
                store.finish(out / "results.nc", identity.labels(plan), {})
            with store.load(out, lazy=True) as stored:
                monitor.warn(*findings(stored)["warnings"])
        else:
            _check_room(plan, folder, fingerprint)
            folder.clear()
            with folder.writing("results.nc", durable=True) as path:
                Computation(plan, monitor, client, path, folder.checkpoints(fingerprint)).run(fingerprint=fingerprint)
        folder.drop_checkpoints(fingerprint)
        with monitor.stage("Writing the table, the figures and the report"):
            write_report(folder)
        results = store.load(out, lazy=plan.experiment.runs > 100_000)
        write_replays(folder, plan, findings(results))
        return results


def run(
    study: str | os.PathLike[str] | Mapping[str, Any], *, out: str | os.PathLike[str] | None = None, client: Any = None
) -> xr.Dataset:
    """Run a study file, or a dict with a study file's tables. There `scenario` may also be a `Scenario`.

    With `out`, results stream to that folder and get figures and a report, as with `mfcjax run`. With a
    dask.distributed `client`, the runs of a sweep or a Monte Carlo study go to its cluster.
    """
    source = Source.read(Path(study)) if isinstance(study, str | os.PathLike) else Source(study)
    return execute(Plan(source), None if out is None else Path(out), client, Monitor(talkative=False))


def _run_tables(out: Any = None, client: Any = None, **tables: Any) -> xr.Dataset:
    return run(tables, out=out, client=client)


def sweep(scenario: Scenario | str, axes: Mapping[str, Any], **study: Any) -> xr.Dataset:
    """Simulate every combination of the `axes`.

    Further keywords are those of a study file (`set`, `metrics`, `limits`, `solver`, …), `out` and `client`.
    """
    return _run_tables(scenario=scenario, sweep=axes, **study)


def monte_carlo(scenario: Scenario | str, sample: Mapping[str, Any], **study: Any) -> xr.Dataset:
    """Simulate draws from the distributions in `sample`. `findings` gives the probabilities and quantiles.

    Further keywords are those of a study file (`samples`, `seed`, `limits`, `sweep`, …), `out` and `client`.
    """
    return _run_tables(scenario=scenario, sample=sample, **study)


def tune(scenario: Scenario | str, objective: str, bounds: Mapping[str, Sequence[float]], **study: Any) -> xr.Dataset:
    """Find the parameters within `bounds` that minimise the `objective`. Check the result's `feasible`.

    Further keywords are those of a study file (`limits`, `set`, `sweep`, `sample`, …), those of its [tune]
    table (`starts`, `statistic`, `probability`, …), and `out`.
    """
    own = {key: study.pop(key) for key in Tune.model_fields.keys() & study.keys()}
    return _run_tables(scenario=scenario, tune={"objective": objective, "bounds": bounds, **own}, **study)


def report(folder: str | os.PathLike[str]) -> None:
    """Write the figures, the table and the report again from stored results, without simulating."""
    store.load(folder, lazy=True).close()
    path = Path(folder)
    if path.is_file() and path.name != "results.nc":
        raise InputError(f"A report is made in a folder that holds results.nc. Move {path} to one, under that name.")
    with Folder.locked(path if path.is_dir() else path.parent, Monitor(talkative=False)) as locked:
        write_report(locked)
