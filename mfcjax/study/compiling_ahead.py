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


@without_collecting()
def _compile(kernels: Sequence[Kernel]) -> None:
    with contextlib.suppress(Unsupported):  # XLA will take over
        for kernel in kernels:
            native.begin(kernel.key, functools.partial(native.source, kernel))()


def _serve(kernels: Sequence[Kernel], line: neighbours.Line) -> None:
    """It leaves a GPU to the command, and lets go of its files: the folder's lock must end with the command."""
    jax.config.update("jax_platforms", "cpu")
    nothing = os.open(os.devnull, os.O_WRONLY)
    for descriptor in {int(name) for name in os.listdir("/proc/self/fd")} - {line.outgoing.fileno()}:
        os.dup2(nothing, descriptor)
    _compile(kernels)


def _shares(kernels: Sequence[Kernel], processes: int) -> list[list[Kernel]]:
    missing = list({k.key: k for k in kernels if k.backend != "xla" and native.is_missing(k.key)}.values())
    return [missing[first::processes] for first in range(min(processes, len(missing)))]


@contextlib.contextmanager
def begun(kernels: Sequence[Kernel], processes: int) -> Iterator[Callable[[], None]]:
    """Start copies of this process on their shares. The function that it gives does this one's, and waits for them."""
    shares = _shares(kernels, processes) if processes > 1 and neighbours.has_one_thread() else []
    copies: list[neighbours.Line] = []

    def finish() -> None:
        if copies and jax.default_backend() == "cpu":
            _compile(shares[0])
            for copy in copies:
                copy.incoming.read()

    with contextlib.ExitStack() as started:
        with contextlib.suppress(OSError):
            for share in shares[1:]:
                copies.append(neighbours.forked(functools.partial(_serve, share)))
                started.callback(copies[-1].close)
        yield finish
