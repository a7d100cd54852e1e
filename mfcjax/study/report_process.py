"""The figures and the page of stored results, drawn in this process or in a second one.

Importing matplotlib takes as long as a short study. So the command has it done on another core while JAX is being
imported. Nothing here needs JAX.
"""

import contextlib
import gc
import io
import itertools
import json
import os
import pickle
import subprocess
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from mfcjax.base.interpreter import with_room_for_frames
from mfcjax.study.without_dask import dask_hidden

if TYPE_CHECKING:
    import xarray as xr

MOST_CSV_ROWS = 1_000_000


Drawn = str | tuple[str, bytes]
"""First comes the short version, for the terminal. Then each file with its name, the page last."""

Studio = Callable[[Path], Iterator[Drawn]]
"""It is given the results' folder."""


@contextlib.contextmanager
def opened(folder: Path) -> Iterator["xr.Dataset"]:
    from mfcjax.batch.storing import store

    with store.load(folder, lazy=True) as data:
        yield data.load() if data["status"].size <= store.MOST_RUNS_HELD else data


def stored_groups(results: "xr.Dataset") -> dict[str, "xr.Dataset"]:
    """The further tables in the file of `results`."""
    from mfcjax.batch.storing import store

    groups = {}
    for name in json.loads(results.attrs["groups"]):
        with store.open_lazily(Path(results.encoding["source"]), name) as group:
            groups[name] = group.load()
    return groups


def in_this_process(folder: Path) -> Iterator[Drawn]:
    from mfcjax.plot.gallery import pictures
    from mfcjax.reports.page import Image, page
    from mfcjax.reports.report import Report

    with opened(folder) as data:
        report, images = Report(data, stored_groups(data)), []
        yield report.as_text()
        for picture in pictures(report.view, report.groups):
            images.append(Image.of(picture))
            yield f"{picture.name}.png", images[-1].png
            for kind in report.view.asked.get("formats", ()):
                picture.figure.savefig(file := io.BytesIO(), format=kind)
                yield f"{picture.name}.{kind}", file.getvalue()
        is_cut = report.view.summary["runs"] > MOST_CSV_ROWS
        remark = "results.csv holds the first million runs, and results.nc all." if is_cut else ""
        yield "report.html", page(report, images, remark).encode()


@contextlib.contextmanager
def next_door() -> Iterator[Studio]:
    """A second process. It only reads, ends with this one, and if it fails in any way the work is done here."""
    command = [sys.executable, "-m", __name__]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "PYTHONSAFEPATH": "1"}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    try:
        process = subprocess.Popen(command, env=environment, **pipes)  # pyright: ignore
    except OSError:
        yield in_this_process
        return

    def received(folder: Path) -> Iterator[Drawn]:
        count = 0
        try:
            for _ in range(2):
                for drawn in pickle.load(process.stdout):  # pyright: ignore[reportArgumentType]
                    count += 1
                    yield drawn
        except (EOFError, pickle.UnpicklingError):
            yield from itertools.islice(in_this_process(folder), count, None)

    def order(folder: Path) -> Iterator[Drawn]:
        with contextlib.suppress(OSError):
            pickle.dump(folder, process.stdin)  # pyright: ignore[reportArgumentType]
            process.stdin.flush()  # pyright: ignore[reportOptionalMemberAccess]
        return received(folder)

    try:
        yield order
    finally:
        process.kill()
        process.communicate()


@with_room_for_frames
@dask_hidden()
def _serve() -> None:
    gc.disable()
    replies, sys.stdout = sys.stdout.buffer, sys.stderr
    from mfcjax.reports.page import warm_up

    warm_up()
    drawing = in_this_process(pickle.load(sys.stdin.buffer))
    for part in (itertools.islice(drawing, 1), drawing):  # the files go at once, or a full pipe would hold them up
        pickle.dump(list(part), replies)
        replies.flush()


if __name__ == "__main__":
    _serve()
