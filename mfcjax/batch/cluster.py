"""Batches on a dask.distributed cluster.

Workers get each kernel as the client traced it: as LLVM IR, or as StableHLO for XLA. So they need neither a shared
disk nor the user's code, and each compiles it once, for its own processor.
"""

import concurrent.futures
import contextlib
import dataclasses
import functools
import pickle
import threading
import time
import uuid
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

from mfcjax.batch import backends, cache, native, xla
from mfcjax.batch.batch import Batch, Progress, Solved, Values, count_runs, joined
from mfcjax.batch.kernel import Kernel
from mfcjax.batch.local import here, tracing
from mfcjax.compiler import machine, program
from mfcjax.errors import ClusterError, InputError

_FEWEST_RUNS, _MOST_RUNS = 256, 8192  # of a task
_RESUME = "The finished work is kept: the same command goes on where this one stopped."
_compiling = threading.Lock()


@contextlib.contextmanager
def _needing_the_extra() -> Iterator[None]:
    try:
        yield
    except ImportError as error:
        raise InputError(
            f'A scheduler needs the cluster extra ({error}). Run pip install ".[cluster]" in the checkout.'
        ) from error


def connect(address: str) -> Any:
    """A client of the scheduler at `address`. It listens on no port."""
    with _needing_the_extra():
        from distributed import Client
    if not address.strip():  # Client would start a cluster of its own
        raise InputError("The scheduler's address is empty. It looks like tcp://HOST:8786.")
    try:
        return Client(address, timeout="20s", set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(
            f"No dask scheduler answers at {address!r} ({error}). Start one with `dask scheduler`."
        ) from error


def _software() -> str:
    listed = ", ".join(f"{name} {cache.versions().get(name)}" for name in ("mfcjax", "jax", "jaxlib", "llvmlite"))
    return f"{listed} (source {cache.sources()[:8]})"


def _check_software(wanted: str) -> None:
    """Every task does, since a worker may join at any time."""
    if _software() != wanted:
        from distributed import get_worker

        raise InputError(
            f"The worker {get_worker().name} has {_software()}, but this machine has {wanted}. Install the same "
            f"there, or stop it. {_RESUME}"
        )


def _hardware(software: str) -> tuple[str, int]:
    """A worker's platform, and the lanes of its processor if it can compile for that."""
    _check_software(software)
    device = jax.local_devices()[0]
    platform = "cuda" if "cuda" in device.client.platform_version.lower() else device.platform
    return platform, machine.host().lanes if machine.is_available() else 0


@dataclasses.dataclass(frozen=True)
class _Parcel:
    """A batch without its functions. Each kernel has a `program.Source`, or the bytes of an exported function."""

    batch: Batch
    programs: dict[str, program.Source | bytes]


def _exported(kernel: Kernel, platform: str) -> bytes:
    """For any number of lanes. Its results are flat, and come with their structure."""
    (lanes,), function = jax.export.symbolic_shape("lanes"), xla.blockwise(kernel)
    structure = jax.tree.structure(jax.eval_shape(function, *xla.example(kernel, 1)))
    flat = jax.jit(lambda rows, data: jax.tree.leaves(function(rows, data)))
    try:
        with _needing_the_extra():
            module = jax.export.export(flat, platforms=[platform])(*xla.example(kernel, lanes)).serialize()
    except NotImplementedError as error:
        raise InputError(f"These equations cannot be sent to workers ({error}). Run without a scheduler.") from error
    return pickle.dumps((bytes(module), structure.unflatten(range(structure.num_leaves))))


def _call_exported(exported: bytes, *args: Any) -> Any:
    module, numbered = pickle.loads(exported)
    with _needing_the_extra():
        results = jax.export.deserialize(bytearray(module)).call(*args)
    return jax.tree.map(results.__getitem__, numbered)


def _runner(kernel: Kernel, traced: program.Source | bytes) -> backends.Runner:
    if isinstance(traced, bytes):
        return xla.XlaRunner(kernel, functools.partial(_call_exported, traced))
    return native.begin(kernel.key, lambda: traced)()


def _solve(parcel: _Parcel, values: Values, software: str) -> Solved:
    _check_software(software)
    with _compiling:
        runners = {name: _runner(parcel.batch.kernels[name], traced) for name, traced in parcel.programs.items()}
    return dataclasses.replace(parcel.batch, site=here(), ready=runners)(values)


class Cluster:
    """dask runs a task again if its worker dies. A task's result does not depend on where it ran."""

    def __init__(self, client: Any) -> None:
        self._client, self._software = client, _software()
        self._parcels: list[Any] = []
        self._threads, self._counted, self._submitted = 1, -np.inf, 0

    def close(self) -> None:
        with contextlib.suppress(Exception):  # the scheduler may be gone
            self._client.cancel(self._parcels)

    @contextlib.contextmanager
    def _plain_errors(self) -> Iterator[None]:
        from distributed import KilledWorker
        from distributed.client import ClosedClientError

        try:
            yield
        except KilledWorker as error:
            raise ClusterError(
                "A task has killed each worker that it was given to. Look at the workers' logs: they may lack "
                f"memory. {_RESUME}"
            ) from error
        except InterruptedError:
            raise
        except (OSError, ClosedClientError, concurrent.futures.CancelledError) as error:
            raise ClusterError(f"The connection to the scheduler was lost. Start it again. {_RESUME}") from error

    def _result(self, future: Any, stop: np.ndarray) -> Any:
        while not stop[0]:
            with contextlib.suppress(TimeoutError):
                return future.result(timeout=0.5)
            if self._client.status != "running":
                raise ConnectionError
        raise InterruptedError

    def _worker_threads(self) -> int:
        if time.monotonic() > self._counted + 1:  # workers come and go
            with self._plain_errors():
                self._threads, self._counted = max(sum(self._client.nthreads().values()), 1), time.monotonic()
        return self._threads

    def appetite(self) -> int:
        return 3 * self._worker_threads()

    def block(self, batch: Batch) -> int:
        return 0 if self._workers[0] == "cpu" else 65_536

    @functools.cached_property
    def _workers(self) -> tuple[str, int]:
        """What one of them has. The others may have other processors."""
        with self._plain_errors():
            return self._result(self._client.submit(_hardware, self._software, pure=False), np.zeros(1))

    def prepare(self, batches: Sequence[Batch]) -> None:
        platform, lanes = self._workers
        for batch in batches:
            programs, notes = {}, []
            with tracing():
                for name, kernel in batch.kernels.items():
                    attempt = functools.partial(native.source, kernel, lanes)
                    source, note = backends.natively(kernel, platform, attempt)
                    programs[name] = source or _exported(kernel, platform)
                    notes.append(note)
            bare = {name: dataclasses.replace(kernel, function=None) for name, kernel in batch.kernels.items()}
            parcel = _Parcel(dataclasses.replace(batch, kernels=bare, site=None), programs)
            with self._plain_errors():  # a task, unlike scattered data, survives the loss of the workers that hold it
                batch.ready = self._client.submit(dataclasses.replace, parcel, key=f"mfcjax-kernels-{uuid.uuid4().hex}")
            batch.backend = "xla" if any(isinstance(traced, bytes) for traced in programs.values()) else "native"
            batch.notes = tuple(filter(None, dict.fromkeys(notes)))
            self._parcels.append(batch.ready)

    def solve(self, batch: Batch, values: Values, progress: Progress | None, stop: np.ndarray) -> Solved:
        """A full chunk is one task. Fewer runs, as an analysis asks for them, are shared among the workers."""
        count, most = count_runs(values), max(_MOST_RUNS, self.block(batch))
        size = most if count >= most else max(-(-count // self._worker_threads()), _FEWEST_RUNS)
        parts, futures = [], []
        with self._plain_errors():
            for start in range(0, count, size):
                part = {k: v[start : start + size] if np.size(v) > 1 else v for k, v in values.items()}
                self._submitted += 1
                task = _solve, batch.ready, part, self._software
                futures.append(self._client.submit(*task, pure=False, priority=-self._submitted))
            for future in futures:
                parts.append(self._result(future, stop))
                if progress:
                    progress(len(parts[-1].status))
        return joined(parts)
