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
import signal
import subprocess
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any, NamedTuple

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


class _Neighbour(NamedTuple):
    orders: IO[bytes]
    replies: IO[bytes]
    end: Callable[[], object]


def _spawned() -> _Neighbour:
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "PYTHONSAFEPATH": "1"}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    process: Any = subprocess.Popen([sys.executable, "-m", __name__], env=environment, **pipes)  # pyright: ignore
    return _Neighbour(process.stdin, process.stdout, lambda: (process.kill(), process.wait()))


def _forked() -> _Neighbour:
    """Both processes need xarray, so it is imported once, before they part."""
    import mfcjax.batch.storing.store  # noqa: F401

    (their_orders, orders), (replies, their_replies) = os.pipe(), os.pipe()
    if not (child := os.fork()):
        try:
            for end in (orders, replies):
                os.close(end)
            for stream in (1, 2):
                os.dup2(os.open(os.devnull, os.O_WRONLY), stream)
            _serve(os.fdopen(their_orders, "rb"), os.fdopen(their_replies, "wb"))
        finally:
            os._exit(0)
    for end in (their_orders, their_replies):
        os.close(end)
    ends = os.fdopen(orders, "wb"), os.fdopen(replies, "rb")
    return _Neighbour(*ends, lambda: (os.kill(child, signal.SIGKILL), os.waitpid(child, 0)))


def _received(replies: IO[bytes], folder: Path) -> Iterator[Drawn]:
    count = 0
    try:
        for drawn in itertools.chain.from_iterable(pickle.load(replies) for _ in range(2)):
            count += 1
            yield drawn
    except (EOFError, pickle.UnpicklingError):
        yield from itertools.islice(in_this_process(folder), count, None)


@contextlib.contextmanager
def next_door() -> Iterator[Studio]:
    """A second process. It only reads, ends with this one, and if it fails in any way the work is done here."""
    can_fork = sys.platform == "linux" and not sys.modules.keys() & {"jax", "numpy"}  # they may have threads
    try:
        neighbour = _forked() if can_fork else _spawned()
    except OSError:
        yield in_this_process
        return

    def order(folder: Path) -> Iterator[Drawn]:
        with contextlib.suppress(OSError):
            pickle.dump(folder, neighbour.orders)
            neighbour.orders.flush()
        return _received(neighbour.replies, folder)

    try:
        yield order
    finally:
        neighbour.end()
        with contextlib.suppress(OSError), neighbour.replies:
            neighbour.orders.close()


@with_room_for_frames
@dask_hidden()
def _serve(orders: IO[bytes], replies: IO[bytes]) -> None:
    gc.disable()
    from mfcjax.reports.page import warm_up

    warm_up()
    drawing = in_this_process(pickle.load(orders))
    for part in (itertools.islice(drawing, 1), drawing):  # the files go at once, or a full pipe would hold them up
        pickle.dump(list(part), replies)
        replies.flush()


if __name__ == "__main__":
    pipe, sys.stdout = sys.stdout.buffer, sys.stderr
    _serve(sys.stdin.buffer, pipe)
