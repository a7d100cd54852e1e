"""What a cluster's workers are sent, and what they do with it.

They get each kernel as the client traced it. So they need neither a shared disk nor the user's code, and each compiles
it once, for its own processor.
"""

import dataclasses
import functools
import pickle
import threading
from collections.abc import Mapping

import jax
import numpy as np

from mfcjax.base.process import without_collecting
from mfcjax.batch import backends, cache
from mfcjax.batch.backends import Portable
from mfcjax.batch.kernel import Hardware, Kernel
from mfcjax.batch.local import this_machine
from mfcjax.batch.sites import Solved, Values, Workload
from mfcjax.compiler import machine

_compiling = threading.Lock()


def software() -> str:
    """What must be the same on the client and on every worker."""
    listed = ", ".join(f"{name} {cache.versions().get(name)}" for name in ("mfcjax", "jax", "jaxlib", "llvmlite"))
    return f"{listed} (source {cache.sources()[:8]})"


def hardware() -> Hardware:
    return Hardware(jax.export.default_export_platform(), machine.host().lanes if machine.is_available() else 0)


def trace(kernel: Kernel, worker: Hardware) -> Portable:
    """On the client: the kernel in the form that suits this worker."""
    key = cache.full_key(kernel.key, kernel.backend, worker)
    if found := cache.find(key, lambda stored: stored):
        return found
    with without_collecting():
        portable = backends.for_worker(kernel, worker)
    return cache.keep(key, portable, lambda: portable)


def pack(workload: Workload, portables: Mapping[str, Portable]) -> bytes:
    """On the client. `portables` stand in for the kernels' functions, by controller."""
    bare = {name: dataclasses.replace(kernel, function=None) for name, kernel in workload.kernels.items()}
    return pickle.dumps((Workload(bare, workload.defaults, workload.grouped), dict(portables)))


@functools.lru_cache(maxsize=16)
def _unpacked(packed: bytes) -> Workload:
    workload, portables = pickle.loads(packed)
    workload.ready = {name: backends.on_worker(kernel, portables[name]) for name, kernel in workload.kernels.items()}
    return workload


def solve(values: Values, packed: bytes) -> Solved:
    with _compiling:
        workload = _unpacked(packed)
    return this_machine().solve(workload, values, None, np.zeros(1, np.uint8))
