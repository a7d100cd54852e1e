"""Chunks on a dask.distributed cluster.

Workers get the kernels as StableHLO, traced once by the client. So they need neither a shared disk nor the
user's code, and each compiles a kernel once.
"""

import dataclasses
import functools
import uuid
from typing import Any

import jax

from mfcjax.batch import cache
from mfcjax.batch.batch import Batch, Values, workers
from mfcjax.batch.checkpoints import Arrays
from mfcjax.batch.experiment import Experiment
from mfcjax.batch.flags import use_fast_flags
from mfcjax.batch.kernel import Kernel, Request, block_shape
from mfcjax.batch.stream import Progress, chunk_size, solve_chunk
from mfcjax.errors import InputError


def connect(address: str) -> Any:
    """A client of the scheduler at `address`. It listens on no port."""
    try:
        from distributed import Client
    except ImportError as error:
        raise InputError('A scheduler needs the cluster extra: pip install ".[cluster]" in the checkout.') from error
    if not address.strip():  # Client would start a cluster of its own
        raise InputError("The scheduler's address is empty. It looks like tcp://HOST:8786.")
    try:
        return Client(address, timeout="20s", set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(
            f"No dask scheduler answers at {address!r} ({error}). Start one with `dask scheduler`."
        ) from error


def _call_exported(module: bytes, *args: Any) -> Any:
    return jax.export.deserialize(bytearray(module)).call(*args)


def _exported(kernel: Kernel, platform: str) -> Kernel:
    module = jax.export.export(jax.jit(kernel.function), platforms=[platform])(*kernel.example()).serialize()
    return dataclasses.replace(
        kernel,
        key=cache.digest(kernel.key, cache.software()),
        function=functools.partial(_call_exported, bytes(module)),
    )


def _software() -> str:
    return ", ".join(f"{name} {cache.versions()[name]}" for name in ("mfcjax", "jax", "jaxlib"))


def _start_worker() -> None:
    if not workers.cache_info().currsize:
        use_fast_flags()
    workers()


def _describe_worker(request: Request) -> tuple[Any, ...]:
    _start_worker()
    device = workers().devices[0]
    platform = "cuda" if "cuda" in device.client.platform_version.lower() else device.platform
    return _software(), platform, block_shape(device, request)


def _solve(parcel: Batch, values: Values) -> Arrays:
    _start_worker()
    return solve_chunk(dataclasses.replace(parcel, _ready={}), values)


class Cluster:
    """dask runs a chunk again if its worker dies. A chunk's result does not depend on where it ran."""

    def __init__(self, experiment: Experiment, client: Any) -> None:
        request = Request(experiment.metrics)
        software, platform, shape = client.submit(_describe_worker, request, pure=False).result()
        if software != _software():
            raise InputError(f"The workers have {software}, but this machine has {_software()}. Install the same.")
        batch = experiment.batch(request, shape=shape)
        batch.kernels = {name: _exported(kernel, platform) for name, kernel in batch.kernels.items()}
        # A task, unlike scattered data, survives the loss of the workers that hold its result.
        self._parcel = client.submit(dataclasses.replace, batch, key=f"mfcjax-kernels-{uuid.uuid4().hex}")
        self._client, self._size = client, chunk_size(experiment, shape[1])
        self._threads, self._submitted = 1, 0

    def chunk_size(self) -> int:
        return self._size

    def window(self) -> int:
        return 4 * self._threads

    def submit(self, values: Values, progress: Progress) -> Any:
        if self._submitted % 16 == 0:  # workers come and go
            self._threads = max(sum(self._client.nthreads().values()), 1)
        self._submitted += 1
        future = self._client.submit(_solve, self._parcel, values, pure=False, priority=-self._submitted)
        runs = len(values["controller"])
        future.add_done_callback(lambda done: done.status == "finished" and progress(runs))
        return future

    def close(self) -> None:
        self._parcel.cancel()
