"""The native back end: a kernel through `mfcjax.compiler`, on the cores of a CPU."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from mfcjax.batch.compiling import cache
from mfcjax.batch.compiling.kernel import Kernel
from mfcjax.compiler import machine, program

_BLOCK = 2048  # runs a call: Python's part is then a hundredth


class NativeRunner:
    backend = "native"

    def __init__(self, code: program.Code) -> None:
        self._executable = program.Executable(code)
        self.lanes, self.block = self._executable.lanes, _BLOCK
        self.results = code.layout.results

    def __call__(self, runs: int, row: Sequence[Any], data: Sequence[np.ndarray], stop: np.ndarray) -> Any:
        return self._executable(runs, row, data, stop)


def _check_llvmlite() -> None:
    if not machine.is_available():
        raise program.Unsupported("anything, since llvmlite is missing")


def source(kernel: Kernel, lanes: int = 0) -> program.Source:
    """Raises `Unsupported`, with the reason."""
    _check_llvmlite()
    twins = kernel.twins if kernel.hot else ()
    return program.source(kernel.function, kernel.inputs, kernel.data, kernel.hot, lanes, twins)


def _full_key(key: str) -> str:
    return cache.full_key(key, machine.host())


def begin(key: str, make_source: Callable[[], program.Source]) -> Callable[[], NativeRunner]:
    """Do what needs Python. The function that it gives does the rest, and leaves the GIL to others."""
    _check_llvmlite()
    key = _full_key(key)
    if found := cache.find(key, NativeRunner):
        return lambda: found
    traced = make_source()

    def finish() -> NativeRunner:
        code = traced.compiled()
        return cache.keep(key, NativeRunner(code), lambda: code)

    return finish
