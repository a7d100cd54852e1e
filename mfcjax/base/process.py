"""The running process: its source files as they were imported, its garbage collector, and its threads."""

import contextlib
import functools
import gc
import os
from collections.abc import Iterator
from concurrent.futures import Future, wait
from pathlib import Path
from typing import TypeVar

from mfcjax.base.errors import InputError

T = TypeVar("T")

ROOT = Path(__file__).parents[1]


def stamps() -> dict[Path, tuple[int, int]]:
    """Each source file's time of change and size, now."""
    found = {}
    for path in ROOT.rglob("*.py"):
        with contextlib.suppress(OSError):  # an update may be under way
            status = path.stat()
            found[path] = status.st_mtime_ns, status.st_size
    return found


STAMPS = stamps()
"""Those from when mfcjax was imported. Most files are read only later, on first use."""


@contextlib.contextmanager
def without_collecting() -> Iterator[None]:
    """Tracing and drawing make millions of objects, and would spend a third of their time looking for cycles."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collecting:
            gc.enable()


_first_to_work = functools.cache(os.getpid)


def check_not_forked() -> None:
    """Call it before any work for our threads or JAX's. A forked child has none of them, and would wait for ever."""
    if _first_to_work() != os.getpid():
        raise InputError(
            "This process was forked from one that had already simulated, and JAX's threads do not survive a fork. "
            'Start it with multiprocessing.get_context("spawn"), or use mfcjax.sweep, which takes all cores itself.'
        )


def awaited(future: Future[T]) -> T:
    """Its result. An endless wait would miss a Ctrl-C that lands in another thread, and on Windows any."""
    check_not_forked()
    while not future.done():
        wait([future], timeout=0.2)
    return future.result()
