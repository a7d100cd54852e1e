"""Two costs of Python's own that tracing and drawing can do without."""

import contextlib
import functools
import gc
from collections.abc import Callable, Iterator
from typing import ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")

_SLOTS = 2**16  # a frame of this size makes CPython take a chunk of twice that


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


def with_room_for_frames(function: Callable[P, T]) -> Callable[P, T]:
    """CPython keeps its frames in small chunks, and maps and unmaps one at each call that crosses a chunk's end.

    Deep recursion does that tens of thousands of times. Under one huge frame, the others fit in its chunk.
    """

    @functools.wraps(function)
    def called(*arguments: P.args, **keywords: P.kwargs) -> T:
        return function(*arguments, **keywords)

    called.__code__ = called.__code__.replace(co_stacksize=_SLOTS)  # pyright: ignore[reportAttributeAccessIssue]
    return called
