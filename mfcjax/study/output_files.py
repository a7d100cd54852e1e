"""A study's files: its results, and what is made from them: the table, the summary, figures, the report, replays."""

import json
import math
import os
from pathlib import Path
from typing import Any

import tomli_w

from mfcjax.base.process import without_collecting
from mfcjax.batch.cluster import Cluster
from mfcjax.reports.report import Report
from mfcjax.results.records import MOST_CSV_ROWS, write_csv
from mfcjax.results.results import FILE_NAME, Results
from mfcjax.study.job import Job
from mfcjax.study.output_folder import Folder
from mfcjax.study.progress import Monitor
from mfcjax.study.study import Study

_OTHER_BYTES = 2_000_000  # of results, besides their runs
_MOST_REPLAYS = 16  # of each kind


def write(study: Study, folder: Folder, client: Any, monitor: Monitor) -> dict[str, Any]:
    """All of a study's files. Gives its findings."""
    findings = _write_results(study, folder, client, monitor)
    write_report(folder, monitor)
    _write_replays(study, folder, findings)
    return findings


def _write_results(study: Study, folder: Folder, client: Any, monitor: Monitor) -> dict[str, Any]:
    """Unless the folder holds them already. Gives their findings."""
    fingerprint, results = study.fingerprint(), folder.results()
    if results and results.fingerprint == fingerprint:
        monitor.say(f"{folder.path} holds this study's results already. Drawing them again.")
        if not results.has_labels(study.labels()):
            folder.relabel(study.labels())
        monitor.warn(*results.findings["warnings"])
    else:
        kept = folder.checkpoints(fingerprint)
        folder.check_room(study.stored_bytes + _OTHER_BYTES - kept.stored_bytes)
        folder.clear()
        with folder.writing(FILE_NAME, durable=True) as path:
            job = Job(monitor, Cluster(client, monitor.note, True) if client else None, path, kept)
            results = study.run(job)
            results.finish(path, job.groups, fingerprint)
    folder.drop_checkpoints(fingerprint)
    return results.findings


@without_collecting()
def write_report(folder: Folder, monitor: Monitor) -> None:
    """Everything that `results.nc` alone is enough for. The answer is printed first."""
    with Results.opened(folder.path) as results:
        report = Report(results.data, results.groups)
        monitor.conclude(report.as_text())
        with folder.writing("summary.json") as path:
            text = json.dumps(results.findings, indent=1, ensure_ascii=False, allow_nan=False)
            path.write_text(text, encoding="utf-8")
        with folder.writing("results.csv") as path:
            write_csv(path, results.table)

        from mfcjax.reports import page  # matplotlib is slow to import

        is_cut = results.findings["runs"] > MOST_CSV_ROWS
        files = page.files(report, "results.csv holds the first million runs, and results.nc all." if is_cut else "")
    for name, content in files.items():
        with folder.writing(name) as path:
            path.write_bytes(content)


def _seen_from(folder: Path, file: Path) -> str:
    """Relative, so that both can be moved together. Between Windows' drives there is no such path."""
    try:
        return Path(os.path.relpath(file.resolve(), folder.resolve())).as_posix()
    except ValueError:
        return file.resolve().as_posix()


def _write_replays(study: Study, folder: Folder, findings: dict[str, Any]) -> None:
    """Each of the worst draws, and the worst case of a single grid point, as a study of one run."""
    if not isinstance(study.tables.scenario, str):
        return  # a file cannot name a Python object
    folder.note_source(_seen_from(folder.path, study.source.folder))

    def moved(path: str) -> str:
        return _seen_from(folder.path, study.source.folder / path)

    def with_file_moved(table: dict[str, Any]) -> dict[str, Any]:
        return table | {"file": moved(table["file"])} if "file" in table else table

    tables, settable = study.resolved(), ("controller", *study.scenario.parameters)
    shared = ("scenario", "metrics", "limits", "reference", "logged", "road", "solver")
    replay = {key: tables[key] for key in shared if key in tables}
    if ":" in replay["scenario"]:
        file, _, function = replay["scenario"].rpartition(":")
        replay["scenario"] = f"{moved(file)}:{function}"
    if "reference" in replay:
        replay["reference"] = with_file_moved(replay["reference"])
    if "logged" in replay:
        replay["logged"] = {name: with_file_moved(table) for name, table in replay["logged"].items()}
    for key, stem in (("worst_draws", "worst_draw"), ("worst_case", "worst_case")):
        for number, record in enumerate(findings.get(key, [])[:_MOST_REPLAYS], start=1):
            values = {name: math.inf if x is None else x for name, x in record.items() if name in settable}
            with folder.writing(f"{stem}_{number}.toml") as path:
                path.write_text(tomli_w.dumps(replay | {"set": tables.get("set", {}) | values}), encoding="utf-8")
