"""The XLA back end: a kernel under `vmap`, on whatever devices JAX has."""

import contextlib
import functools
import itertools
import os
import platform
import threading
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mfcjax.base.errors import InputError
from mfcjax.base.jax_internals import serialize_executable
from mfcjax.batch import cache
from mfcjax.batch.kernel import Hardware, Kernel, Request, Runner
from mfcjax.batch.sites import needing_the_cluster_extra
from mfcjax.systems.hardware import MAX_DEAD_SAMPLES

_CPU_LANES = 64  # a block takes as long as its slowest run
_FEWEST_LANES = 256  # on an accelerator
MOST_LANES = 65_536  # on an accelerator


def widest(device: Any, request: Request, is_sampled: bool = False) -> int:
    """The most runs in a block. An accelerator takes as many as a quarter of its memory holds."""
    if device.platform == "cpu":
        return _CPU_LANES
    signals = request.points * (32 if request.signals is None else len(request.signals))
    queue = MAX_DEAD_SAMPLES if is_sampled else 0
    bytes_per_run = 8 * (2_000 + 2 * signals + 2 * queue) * (1 + len(request.wrt))
    memory = (device.memory_stats() or {}).get("bytes_limit", 2**32)
    return int(np.clip(2 ** np.floor(np.log2(memory / 4 / bytes_per_run)), _FEWEST_LANES, MOST_LANES))


def width(runs: int, most: int) -> int:
    """A block for these runs. Each width is compiled once, so they go up sixteenfold."""
    lanes = _FEWEST_LANES
    while lanes < runs:
        lanes *= 16
    return min(lanes, most)


def blockwise(kernel: Kernel) -> Callable[..., Any]:
    """A function of `rows[input, lane]` and the data, whose results have the lane as their last axis."""
    return lambda rows, data: jax.vmap(kernel.function, (0, None), -1)(list(rows), data)


def example(kernel: Kernel, lanes: Any) -> tuple[Any, ...]:
    return jax.ShapeDtypeStruct((kernel.inputs, lanes), np.float64), kernel.data


@functools.cache
def _processor() -> str:
    """Machines that share a home folder may not share an instruction set."""
    with contextlib.suppress(OSError, StopIteration):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        return next(line for line in lines if line.startswith(("flags", "Features")))
    return platform.node() + platform.processor()


def _deserialised(stored: Any, device: Any) -> Any:
    binary, in_tree, out_tree = stored
    if b"lapack_" in binary:  # jaxlib links LAPACK only when it first lowers a call to it
        jax.jit(jnp.linalg.inv).lower(np.eye(2))
    return serialize_executable.deserialize_and_load(binary, in_tree, out_tree, device.client, [device])


class XlaRunner:
    """The devices take turns. A block is padded with an invalid run, which takes no step, and sets off no check
    for NaN in the user's equations.
    """

    backend = "xla"
    results = None

    def __init__(self, kernel: Kernel, function: Callable[..., Any]) -> None:
        self._kernel, self._function, self._lock = kernel, function, threading.Lock()
        devices = jax.local_devices()
        self._turns = itertools.cycle(devices)
        self.lanes = self.block = min(widest(device, kernel.request, kernel.is_sampled) for device in devices)

    def compiled(self, device: Any, lanes: int) -> Any:
        hardware = _processor(), device.client.platform_version, device.device_kind, device.id
        flags = os.environ.get("XLA_FLAGS"), os.environ.get("JAX_DISABLE_MOST_OPTIMIZATIONS")
        key = cache.full_key(self._kernel.key, lanes, flags, hardware)
        with self._lock:
            if found := cache.find(key, functools.partial(_deserialised, device=device)):
                return found
            place = jax.sharding.make_single_device_sharding(device)
            jitted = jax.jit(self._function, in_shardings=place, out_shardings=place)
            compiled = jitted.lower(*example(self._kernel, lanes)).compile()
            return cache.keep(key, compiled, lambda: serialize_executable.serialize(compiled))

    def warm_up(self) -> None:
        """Compile the narrowest block for every device."""
        for device in jax.local_devices():
            self.compiled(device, width(1, self.block))

    def __call__(self, runs: int, row: Sequence[Any], data: Sequence[np.ndarray], stop: np.ndarray) -> Any:
        rows = np.empty((len(row), width(runs, self.block)))
        for name, line, values in zip(self._kernel.names, rows, row, strict=False):
            line[:runs] = values
            line[runs:] = np.nan if name == "settle_time" else line[runs - 1]
        results = self.compiled(next(self._turns), rows.shape[1])(rows, list(data))
        return jax.tree.map(lambda x: x[..., :runs], jax.device_get(results))  # it starts all the copies at once


class UnbatchedRunner:
    """One run a call, without `vmap`: under that, both sides of a branch are taken, and any callback in them."""

    backend = "xla"
    results = None
    lanes = block = 1

    def __init__(self, kernel: Kernel) -> None:
        self._function = jax.jit(lambda row: kernel.function(row, kernel.data))

    def warm_up(self) -> None:
        """It is compiled on its first call."""

    def __call__(self, runs: int, row: Sequence[Any], data: Sequence[np.ndarray], stop: np.ndarray) -> Any:
        results = self._function([np.float64(np.ravel(entry)[0]) for entry in row])
        return jax.tree.map(lambda x: np.asarray(x)[..., None], results)


def begin(kernel: Kernel, hardware: Hardware) -> Callable[[], Runner]:
    """XLA traces and compiles in one go, when the runner is warmed up or called."""
    if hardware.lanes == 1:
        return lambda: UnbatchedRunner(kernel)
    return lambda: XlaRunner(kernel, blockwise(kernel))


class Exported(NamedTuple):
    """A kernel as StableHLO, for any number of lanes. Its results are flat."""

    module: bytes
    places: Any  # the results' pytree, with the place of each in the flat list


def for_worker(kernel: Kernel, hardware: Hardware) -> Exported:
    """It also runs on the other usual platforms, since the workers may differ."""
    (lanes,), function = jax.export.symbolic_shape("lanes"), blockwise(kernel)
    structures = []

    def flat(rows: Any, data: Any) -> list[Any]:
        results, structure = jax.tree.flatten(function(rows, data))
        structures.append(structure)
        return results

    export = jax.export.export(jax.jit(flat), platforms=sorted({hardware.platform, "cpu", "cuda"}))
    try:
        with needing_the_cluster_extra():
            module = export(*example(kernel, lanes)).serialize()
    except NotImplementedError as error:
        raise InputError(f"These equations cannot be sent to workers ({error}). Run without a scheduler.") from error
    return Exported(bytes(module), structures[0].unflatten(range(structures[0].num_leaves)))


def on_worker(kernel: Kernel, exported: Exported) -> XlaRunner:
    with needing_the_cluster_extra():
        call = jax.export.deserialize(bytearray(exported.module)).call
    return XlaRunner(kernel, lambda *inputs: jax.tree.map(call(*inputs).__getitem__, exported.places))
