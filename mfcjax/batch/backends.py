"""Which back end compiles a kernel.

A back end is a module of this package with the functions of `Backend`, and with its name in `options.BACKENDS`. It is
imported when a kernel first asks for it.
"""

import importlib
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeVar, cast

import jax

from mfcjax.base.errors import InputError, StudyWarning
from mfcjax.batch.kernel import Hardware, Kernel, Runner
from mfcjax.compiler.program import Unsupported

FALLBACK = "xla"  # it compiles all that JAX can trace

T = TypeVar("T")


class Backend(Protocol):
    """One that cannot compile a kernel raises `Unsupported`, with the reason."""

    def begin(self, kernel: Kernel, hardware: Hardware) -> Callable[[], Runner]:
        """Do what needs Python. The function that it gives does the rest, and suits another thread."""
        ...

    def for_worker(self, kernel: Kernel, hardware: Hardware) -> Any:
        """The kernel's function as something that can be pickled, and needs none of the user's code."""
        ...

    def on_worker(self, kernel: Kernel, program: Any) -> Runner:
        """From what `for_worker` gave. This kernel has no function."""
        ...


class Compilation(NamedTuple):
    finish: Callable[[], Runner]
    note: str  # why XLA stands in, if it does


class Portable(NamedTuple):
    """A kernel's function, for a worker to compile."""

    backend: str
    program: Any
    note: str


def _backend(name: str) -> Backend:
    return cast(Backend, importlib.import_module(f"mfcjax.batch.{name}"))


def _first_choice(kernel: Kernel, hardware: Hardware) -> str:
    if kernel.backend != "auto":
        return kernel.backend
    return "native" if hardware.platform == "cpu" else FALLBACK


def _fallback_note(kernel: Kernel, failed: str, obstacle: Unsupported) -> str:
    """Only `auto` falls back. A back end that was asked for by name fails."""
    cause = f"The {failed} back end cannot compile {obstacle}."
    if kernel.backend != "auto":
        raise InputError(f'{cause} Do without it, or set the backend to "auto" or "xla".') from obstacle
    return f"{cause} XLA takes over, which is slower."


def _choose(kernel: Kernel, hardware: Hardware, attempt: Callable[[Backend], T]) -> tuple[str, T, str]:
    """The back end that takes the kernel, what `attempt` gives with it, and a note if it is not the first choice."""
    name = _first_choice(kernel, hardware)
    try:
        return name, attempt(_backend(name)), ""
    except Unsupported as obstacle:
        note = _fallback_note(kernel, name, obstacle)
    return FALLBACK, attempt(_backend(FALLBACK)), note


def begin(kernel: Kernel, hardware: Hardware | None = None) -> Compilation:
    """Trace the kernel for this machine, unless it is in the cache. `finish` compiles it, and suits another thread."""
    hardware = hardware or Hardware(jax.default_backend())
    name, finish, note = _choose(kernel, hardware, lambda backend: backend.begin(kernel, hardware))

    def finish_or_fall_back() -> Runner:
        try:
            return finish()
        except Unsupported as obstacle:  # LLVM itself has failed, after the notes were taken
            warnings.warn(_fallback_note(kernel, name, obstacle), StudyWarning, stacklevel=2)
        return _backend(FALLBACK).begin(kernel, hardware)()

    return Compilation(finish_or_fall_back, note)


def for_worker(kernel: Kernel, hardware: Hardware) -> Portable:
    return Portable(*_choose(kernel, hardware, lambda backend: backend.for_worker(kernel, hardware)))


def on_worker(kernel: Kernel, portable: Portable) -> Runner:
    return _backend(portable.backend).on_worker(kernel, portable.program)


def use_fast_flags() -> bool:
    """Nothing needs setting, so this does nothing, and says that no flag is in force. Programs may still call it."""
    return False
