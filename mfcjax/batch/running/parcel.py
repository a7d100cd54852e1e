"""A batch as bytes: packed by the client, and solved by a worker.

It holds each kernel as the client traced it: as LLVM IR, or as StableHLO for XLA. So workers need neither a shared
disk nor the user's code, and each compiles it once, for its own processor.
"""

import contextlib
import dataclasses
import functools
import pickle
import threading
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax

from mfcjax.base.errors import InputError
from mfcjax.base.process import without_collecting
from mfcjax.batch.compiling import backends, cache, native, xla
from mfcjax.batch.compiling.kernel import Kernel
from mfcjax.batch.running.batch import Batch
from mfcjax.batch.running.local import here
from mfcjax.batch.running.solved import Solved, Values
from mfcjax.compiler import machine, program

_compiling = threading.Lock()


class Hardware(NamedTuple):
    platform: str  # as `jax.export` names it
    lanes: int  # of the processor; 0 if nothing can be compiled for it


class Exported(NamedTuple):
    """A kernel for XLA, for any number of lanes. Its results are flat."""

    module: bytes
    places: Any  # the results' pytree, with the place of each in the flat list


Traced = program.Source | Exported


@contextlib.contextmanager
def needing_the_extra() -> Iterator[None]:
    try:
        yield
    except ImportError as error:
        raise InputError(
            f'A cluster needs the cluster extra on every machine ({error}). Run pip install ".[cluster]" in the '
            "checkout."
        ) from error


def software() -> str:
    """What must be the same on the client and on every worker."""
    listed = ", ".join(f"{name} {cache.versions().get(name)}" for name in ("mfcjax", "jax", "jaxlib", "llvmlite"))
    return f"{listed} (source {cache.sources()[:8]})"


def hardware() -> Hardware:
    return Hardware(jax.export.default_export_platform(), machine.host().lanes if machine.is_available() else 0)


def _exported(kernel: Kernel, platform: str) -> Exported:
    """It also runs on the other usual platforms, since the workers may differ."""
    (lanes,), function = jax.export.symbolic_shape("lanes"), xla.blockwise(kernel)
    structures = []

    def flat(rows: Any, data: Any) -> list[Any]:
        results, structure = jax.tree.flatten(function(rows, data))
        structures.append(structure)
        return results

    export = jax.export.export(jax.jit(flat), platforms=sorted({platform, "cpu", "cuda"}))
    try:
        with needing_the_extra():
            module = export(*xla.example(kernel, lanes)).serialize()
    except NotImplementedError as error:
        raise InputError(f"These equations cannot be sent to workers ({error}). Run without a scheduler.") from error
    return Exported(bytes(module), structures[0].unflatten(range(structures[0].num_leaves)))


def trace(kernel: Kernel, worker: Hardware) -> tuple[Traced, str]:
    """The kernel in the form that suits this worker, and a note if XLA has to stand in."""
    key = cache.full_key(kernel.key, kernel.backend, worker)
    if found := cache.find(key, lambda stored: stored):
        return found
    with without_collecting():
        attempt = functools.partial(native.source, kernel, worker.lanes)
        source, note = backends.natively(kernel, worker.platform, attempt)
        traced = source or _exported(kernel, worker.platform), note
    return cache.keep(key, traced, lambda: traced)


def pack(batch: Batch, programs: Mapping[str, Traced]) -> bytes:
    """`programs` stand in for the kernels' functions, by controller."""
    bare = {name: dataclasses.replace(kernel, function=None) for name, kernel in batch.kernels.items()}
    return pickle.dumps((dataclasses.replace(batch, kernels=bare, site=None), dict(programs)))


def _runner(kernel: Kernel, traced: Traced) -> backends.Runner:
    if isinstance(traced, program.Source):
        return native.begin(kernel.key, lambda: traced)()
    with needing_the_extra():
        call = jax.export.deserialize(bytearray(traced.module)).call
    return xla.XlaRunner(kernel, lambda *inputs: jax.tree.map(call(*inputs).__getitem__, traced.places))


@functools.lru_cache(maxsize=16)
def _unpacked(parcel: bytes) -> Batch:
    batch, programs = pickle.loads(parcel)
    runners = {name: _runner(batch.kernels[name], traced) for name, traced in programs.items()}
    return dataclasses.replace(batch, site=here(), ready=runners)


def solve(values: Values, parcel: bytes) -> Solved:
    with _compiling:
        batch = _unpacked(parcel)
    return batch(values)
