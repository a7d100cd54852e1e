"""The command fills the cache of kernels on several cores. Tracing is Python's work, so that takes processes.

They are forked, since a kernel holds the user's code. So they must start before JAX computes anything, which starts its
threads. Nothing depends on them: whatever is not in the cache afterwards is compiled as usual.
"""

import contextlib
import functools
import os
from collections.abc import Callable, Iterator, Sequence

import jax

from mfcjax.base.interpreter import without_collecting
from mfcjax.batch.compiling import native
from mfcjax.batch.compiling.kernel import Kernel
from mfcjax.compiler.program import Unsupported
from mfcjax.study import neighbours

_MOST_KERNELS = 128  # their numbers are bytes, and the cache must hold them all


@without_collecting()
def _compile(kernels: Sequence[Kernel], first: int, queue: int) -> None:
    """The `first`, and then each whose number this process is the one to read from the pipe `queue`."""
    taken = bytes([first])
    with contextlib.suppress(Unsupported):  # XLA will take over
        while taken:
            kernel = kernels[taken[0]]
            native.begin(kernel.key, functools.partial(native.source, kernel))()
            taken = os.read(queue, 1)


def _serve(kernels: Sequence[Kernel], first: int, queue: int, line: neighbours.Line) -> None:
    """A copy's work. It leaves any GPU alone, and the command's files: the folder's lock must end with the command."""
    jax.config.update("jax_platforms", "cpu")
    nothing = os.open(os.devnull, os.O_WRONLY)
    for descriptor in {int(name) for name in os.listdir("/proc/self/fd")} - {queue, line.outgoing.fileno()}:
        os.dup2(nothing, descriptor)
    _compile(kernels, first, queue)


def _missing(kernels: Sequence[Kernel]) -> list[Kernel]:
    distinct = {kernel.key: kernel for kernel in kernels if kernel.backend != "xla"}
    return [kernel for key, kernel in distinct.items() if native.is_missing(key)][:_MOST_KERNELS]


@contextlib.contextmanager
def _queued(numbers: range) -> Iterator[int]:
    reading, writing = os.pipe()
    with os.fdopen(writing, "wb") as pipe:
        pipe.write(bytes(numbers))
    with os.fdopen(reading, "rb"):
        yield reading


@contextlib.contextmanager
def begun(kernels: Sequence[Kernel], processes: int) -> Iterator[Callable[[], None]]:
    """Set copies of this process to work. The function that it gives joins in, and returns when all have finished."""
    missing = _missing(kernels) if processes > 1 and neighbours.has_one_thread() else []
    copies: list[neighbours.Line] = []

    with _queued(range(processes, len(missing))) as queue, contextlib.ExitStack() as started:

        def finish() -> None:
            if copies and jax.default_backend() == "cpu":
                _compile(missing, 0, queue)
                for copy in copies:
                    copy.incoming.read()  # returns when the copy has ended

        with contextlib.suppress(OSError):
            for first in range(1, min(processes, len(missing))):
                copies.append(neighbours.forked(functools.partial(_serve, missing, first, queue)))
                started.callback(copies[-1].close)
        yield finish
