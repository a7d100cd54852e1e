"""The figures and the page of stored results, drawn in this process or beside it.

Importing matplotlib takes as long as a short study. So the command has it done on another core while JAX is being
imported. Nothing here needs JAX.
"""

import contextlib
import functools
import gc
import io
import json
import sys
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from mfcjax.base.interpreter import with_room_for_frames
from mfcjax.study import neighbours
from mfcjax.study.without_dask import dask_hidden

if TYPE_CHECKING:
    import xarray as xr

    from mfcjax.plot.gallery import Picture
    from mfcjax.reports.page import Image

MOST_CSV_ROWS = 1_000_000

Tell = Callable[[str], None]
Files = dict[str, bytes]

Studio = Callable[[Path, Tell], Files]
"""Given the results' folder, it tells the short version as soon as it has it. The page is the last of its files."""


@contextlib.contextmanager
def opened(folder: Path) -> Iterator["xr.Dataset"]:
    from mfcjax.batch.storing import store

    with store.load(folder, lazy=True) as data:
        yield data.load() if _is_held(data) else data


def _is_held(data: "xr.Dataset") -> bool:
    from mfcjax.batch.storing import store

    return data["status"].size <= store.MOST_RUNS_HELD


def stored_groups(results: "xr.Dataset") -> dict[str, "xr.Dataset"]:
    """The further tables in the file of `results`."""
    from mfcjax.batch.storing import store

    groups = {}
    for name in json.loads(results.attrs["groups"]):
        with store.open_lazily(Path(results.encoding["source"]), name) as group:
            groups[name] = group.load()
    return groups


def _drawn(picture: "Picture", formats: Sequence[str]) -> tuple["Image", Files]:
    from mfcjax.reports.page import Image

    figure = picture.draw()
    image = Image.of(figure, picture.caption)
    files = {f"{picture.name}.png": image.png}
    for kind in formats:
        figure.savefig(file := io.BytesIO(), format=kind)
        files[f"{picture.name}.{kind}"] = file.getvalue()
    return image, files


def in_this_process(folder: Path, tell: Tell, processes: int = 1) -> Files:
    """With more `processes`, copies of this one share the figures, unless they would have to share the open file."""
    from mfcjax.plot.gallery import pictures
    from mfcjax.reports.page import page
    from mfcjax.reports.report import Report

    with opened(folder) as data:
        report = Report(data, stored_groups(data))
        tell(report.as_text())
        formats = report.view.asked.get("formats", ())
        jobs = [functools.partial(_drawn, picture, formats) for picture in pictures(report.view, report.groups)]
        drawn = neighbours.shared_out(jobs, processes if _is_held(data) else 1)
        is_cut = report.view.summary["runs"] > MOST_CSV_ROWS
        remark = "results.csv holds the first million runs, and results.nc all." if is_cut else ""
        html = page(report, [image for image, _ in drawn], remark)
    return {name: content for _, files in drawn for name, content in files.items()} | {"report.html": html.encode()}


def _ordered(line: neighbours.Line, folder: Path, tell: Tell) -> Files:
    try:
        line.send(folder)
        text = line.receive()
    except neighbours.GONE:
        return in_this_process(folder, tell)
    tell(text)
    try:
        return line.receive()
    except neighbours.GONE:
        return in_this_process(folder, lambda _: None)


def _started() -> neighbours.Line:
    if sys.platform != "linux" or sys.modules.keys() & {"jax", "numpy"}:  # they may have threads
        return neighbours.spawned(__name__)
    import mfcjax.batch.storing.store  # noqa: F401 (both processes need xarray, so it is imported before they part)

    return neighbours.forked(functools.partial(_serve, processes=neighbours.most_processes()))


@contextlib.contextmanager
def next_door() -> Iterator[Studio]:
    """A second process. It only reads, ends with this one, and if it fails in any way the work is done here."""
    try:
        line = _started()
    except OSError:
        yield in_this_process
        return
    with contextlib.closing(line):
        yield functools.partial(_ordered, line)


@with_room_for_frames
def _serve(line: neighbours.Line, processes: int = 1) -> None:
    gc.disable()
    from mfcjax.reports.page import warm_up

    warm_up()
    line.send(in_this_process(line.receive(), line.send, processes))


if __name__ == "__main__":
    pipe, sys.stdout = sys.stdout.buffer, sys.stderr
    with dask_hidden():  # a forked process must see dask as xarray saw it before the fork
        _serve(neighbours.Line(sys.stdin.buffer, pipe))
