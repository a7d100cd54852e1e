"""Waiting for another thread, with an ear for Ctrl-C."""

from concurrent.futures import Future, wait
from typing import TypeVar

from mfcjax.batch.forking import check_not_forked

T = TypeVar("T")


def awaited(future: Future[T]) -> T:
    """Its result. An endless wait would miss a signal that lands in another thread, and on Windows any signal."""
    check_not_forked()
    while not future.done():
        wait([future], timeout=0.2)
    return future.result()
