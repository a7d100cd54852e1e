"""Room on the stack for a kernel's frame, whichever thread calls it."""

import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import TypeVar

_MB = 2**20
_FITS_ANY_THREAD = _MB // 8  # a quarter of what a thread has on macOS
LARGEST_FRAME = 250 * _MB  # Python gives a thread on Windows less than 256 MB

T = TypeVar("T")
_sizing = threading.Lock()  # the size of new threads is one setting for the whole process


def with_room(frame: int, call: Callable[[], T]) -> T:
    """`call()`, which needs `frame` bytes of stack: here if that is little, and else in a thread made to hold it."""
    if frame <= _FITS_ANY_THREAD:
        return call()
    outcome = Future[T]()

    def run() -> None:
        try:
            outcome.set_result(call())
        except BaseException as error:
            outcome.set_exception(error)

    with _sizing:
        # Another thread that starts meanwhile gets this size too, so it is no less than the usual 8 MB.
        usual = threading.stack_size(max(frame // _MB + 2, 8) * _MB)
        try:
            threading.Thread(target=run, name="mfcjax-frame", daemon=True).start()
        finally:
            threading.stack_size(usual)
    return outcome.result()
