"""The native back end: a kernel through `mfcjax.compiler`, on the cores of a CPU."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from mfcjax.batch import cache
from mfcjax.batch.kernel import Hardware, Kernel
from mfcjax.compiler import machine, program

_BLOCK = 2048  # runs a call: Python's part is then a hundredth


class NativeRunner:
    backend = "native"

    def __init__(self, code: program.Code) -> None:
        self._executable = program.Executable(code)
        self.lanes, self.block = self._executable.lanes, _BLOCK
        self.results = code.layout.results

    def warm_up(self) -> None:
        """Its code serves any number of runs."""

    def __call__(self, runs: int, row: Sequence[Any], data: Sequence[np.ndarray], stop: np.ndarray) -> Any:
        return self._executable(runs, row, data, stop)


def _check_llvmlite() -> None:
    if not machine.is_available():
        raise program.Unsupported("anything, since llvmlite is missing")


def source(kernel: Kernel, lanes: int = 0) -> program.Source:
    _check_llvmlite()
    optimise = kernel.is_worth_optimising
    equal_inputs = kernel.equal_inputs if optimise else ()
    return program.source(kernel.function, kernel.inputs, kernel.data, optimise, lanes, equal_inputs)


def _cached_or_traced(kernel: Kernel, lanes: int, trace: Callable[[], program.Source]) -> Callable[[], NativeRunner]:
    _check_llvmlite()
    key = cache.full_key(kernel.key, machine.host(), lanes)
    if found := cache.find(key, NativeRunner):
        return lambda: found
    traced = trace()

    def finish() -> NativeRunner:
        code = traced.compiled()  # LLVM leaves the GIL to others
        return cache.keep(key, NativeRunner(code), lambda: code)

    return finish


def begin(kernel: Kernel, hardware: Hardware) -> Callable[[], NativeRunner]:
    return _cached_or_traced(kernel, hardware.lanes, lambda: source(kernel, hardware.lanes))


def for_worker(kernel: Kernel, hardware: Hardware) -> program.Source:
    """LLVM IR, which each worker compiles for its own processor."""
    return source(kernel, hardware.lanes)


def on_worker(kernel: Kernel, traced: program.Source) -> NativeRunner:
    return _cached_or_traced(kernel, 0, lambda: traced)()
