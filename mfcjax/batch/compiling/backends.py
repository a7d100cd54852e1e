"""Which back end compiles a kernel."""

import functools
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol, TypeVar

import jax
import numpy as np

from mfcjax.base.errors import InputError, StudyWarning
from mfcjax.batch.compiling import native, xla
from mfcjax.batch.compiling.kernel import Kernel
from mfcjax.compiler.program import Unsupported

T = TypeVar("T")


class Runner(Protocol):
    """A compiled kernel. It takes up to `block` runs a call, and `lanes` of them step together."""

    backend: str
    lanes: int
    block: int

    def __call__(self, runs: int, row: Sequence[Any], data: Sequence[np.ndarray], stop: np.ndarray) -> Any:
        """The kernel's results, with the run as their last axis. An entry of `row` is a number, or one for each run."""
        ...


class Begun(NamedTuple):
    finish: Callable[[], Runner]
    note: str  # why XLA stands in, if it does


def natively(kernel: Kernel, platform: str, attempt: Callable[[], T]) -> tuple[T | None, str]:
    """What `attempt` gives, if the kernel is to be native and can be. Else a note, if that needs explaining."""
    if kernel.backend == "xla" or (kernel.backend == "auto" and platform != "cpu"):
        return None, ""
    try:
        return attempt(), ""
    except Unsupported as obstacle:
        cause = f"The native back end cannot compile {obstacle}."
        if kernel.backend == "native":
            raise InputError(f'{cause} Do without it, or set the backend to "auto" or "xla".') from obstacle
        return None, f"{cause} XLA takes over, which is slower."


def begin(kernel: Kernel) -> Begun:
    """Trace the kernel, unless it is in the cache. `finish` compiles it, and suits another thread."""
    attempt = functools.partial(native.begin, kernel.key, functools.partial(native.source, kernel))
    finish, note = natively(kernel, jax.default_backend(), attempt)

    def finished() -> Runner:
        runner, late_note = natively(kernel, jax.default_backend(), finish) if finish else (None, "")
        if late_note:  # LLVM itself has failed, after the notes were taken
            warnings.warn(late_note, StudyWarning, stacklevel=2)
        return runner or xla.XlaRunner(kernel, xla.blockwise(kernel)).ready()

    return Begun(finished, note)


def use_fast_flags() -> bool:
    """Nothing needs setting, so this does nothing, and says that no flag is in force. Programs may still call it."""
    return False
