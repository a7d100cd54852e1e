"""Batches on a dask.distributed cluster: the client's side. `worker` has the other."""

import concurrent.futures
import contextlib
import functools
import inspect
import logging
import math
import pickle
import threading
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from mfcjax.base.errors import ClusterError, InputError
from mfcjax.batch import worker, xla
from mfcjax.batch.kernel import Hardware
from mfcjax.batch.sites import Progress, Solved, Values, Workload, count_runs, joined, needing_the_cluster_extra

_FEWEST_RUNS = 256  # of a task
_MOST_RUNS = 8192  # of a task, unless an accelerator needs more
_SECONDS_TO_WAIT = 3.0  # without any worker, before the user hears of it
_HOW_TO_RESUME = " The finished work is kept: the same command goes on where this one stopped."
_TASK = "exec(source, names := {}) or names['_on_worker'](*arguments)"  # `source` is that function's


def _on_worker(wanted: str, call: bytes, *arguments: bytes) -> bytes | tuple[str, str]:
    """The pickled result of `call(*arguments)`. A worker with other software gives its name and what it has.

    dask waits for ever on a task that a worker cannot unpickle. So this function is sent as text, and may use nothing
    else of this file. It opens the bytes once the worker's software is known to be the client's. The scheduler needs
    no mfcjax at all.
    """
    import pickle

    from distributed import get_worker

    try:
        from mfcjax.batch.worker import software

        found = software()
    except Exception as error:  # an installation can be broken in any way
        found = f"another version of mfcjax, or none ({type(error).__name__}: {error})"
    if found != wanted:
        return str(get_worker().name), found
    return pickle.dumps(pickle.loads(call)(*arguments))


def connect(address: str) -> Any:
    """A client of the scheduler at `address`. It listens on no port."""
    with needing_the_cluster_extra():
        from distributed import Client
    if not address.strip():  # Client would start a cluster of its own
        raise InputError("The scheduler's address is empty. It looks like tcp://HOST:8786.")
    for name in ("distributed.client", "distributed.batched"):  # or tracebacks would bury the news of a lost scheduler
        logging.getLogger(name).setLevel(logging.CRITICAL)
    try:
        return Client(address, timeout="20s", set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(
            f"No dask scheduler answers at {address!r} ({error}). Start one with `dask scheduler`."
        ) from error


class Cluster:
    """dask runs a task again if its worker dies. A task's result does not depend on where it ran.

    `tell` passes a message to the user. `is_kept` says whether the study keeps its finished pieces.
    """

    def __init__(self, client: Any, tell: Callable[[str], None], is_kept: bool) -> None:
        self._client, self._tell = client, tell
        self._resume = _HOW_TO_RESUME if is_kept else ""
        self._software, self._source = worker.software(), inspect.getsource(_on_worker)
        self._kernels: list[Any] = []  # the futures of those that were sent
        self._counting = threading.Lock()
        self._threads, self._counted = 0, -np.inf  # the workers' threads, and when they were counted
        self._worker_seen, self._has_told = time.monotonic(), False  # when there last was a worker
        self._calls: set[object] = set()  # those under way

    def close(self) -> None:
        for future in self._kernels:
            future.release()

    @contextlib.contextmanager
    def _plain_errors(self) -> Iterator[None]:
        from distributed import KilledWorker
        from distributed.client import ClosedClientError

        try:
            self._check_connection()
            yield
        except KilledWorker as error:
            raise ClusterError(
                "A task has killed each worker that it was given to. Look at the workers' logs: they may lack "
                f"memory.{self._resume}"
            ) from error
        except (InterruptedError, ClusterError):
            raise
        except (OSError, ClosedClientError, concurrent.futures.CancelledError) as error:
            raise ClusterError(f"The connection to the scheduler was lost. Start it again.{self._resume}") from error

    def _check_connection(self) -> None:
        if self._client.status != "running":
            raise ConnectionError

    def _worker_threads(self) -> int:
        """At least 1. Workers come and go, and may wait in a queue for hours, so having none is no error."""
        with self._counting:
            if time.monotonic() > self._counted + 1:
                with self._plain_errors():
                    self._threads, self._counted = sum(self._client.nthreads().values()), time.monotonic()
            if self._threads:
                self._worker_seen, self._has_told = self._counted, False
            elif not self._has_told and time.monotonic() > self._worker_seen + _SECONDS_TO_WAIT:
                self._has_told = True
                start = f"dask worker {self._client.scheduler.address}"
                self._tell(f"The scheduler has no worker, so the study waits. `{start}` starts one.")
            return max(self._threads, 1)

    def _submit(self, call: Callable[..., Any], *arguments: Any) -> Any:
        """The future of `call(*arguments)`. Earlier tasks go first, since results are stored in order."""
        names = {"source": self._source, "arguments": [self._software, pickle.dumps(call), *arguments]}
        key = f"mfcjax-{uuid.uuid4().hex}"
        return self._client.submit(eval, _TASK, names, key=key, priority=-time.monotonic())

    def _reply(self, future: Any, stop: np.ndarray) -> Any:
        while not stop[0]:
            with contextlib.suppress(TimeoutError):
                return future.result(timeout=60 if future.done() else 0.5)  # fetching it may take a while
            self._check_connection()
            self._worker_threads()
        raise InterruptedError

    def _result(self, future: Any, stop: np.ndarray) -> Any:
        reply = self._reply(future, stop)
        if isinstance(reply, bytes):
            return pickle.loads(reply)
        name, found = reply
        raise InputError(
            f"The worker {name} has {found}, but this machine has {self._software}. Install the same there, or "
            f"stop it.{self._resume}"
        )

    @functools.cached_property
    def _hardware(self) -> Hardware:
        """That of one worker. The others may have other processors."""
        with self._plain_errors():
            return self._result(self._submit(worker.hardware), np.zeros(1))

    def concurrency(self) -> int:
        return 3 * self._worker_threads()

    def block(self, workload: Workload) -> int:
        return 0 if self._hardware.platform == "cpu" else xla.MOST_LANES

    def prepare(self, workloads: Sequence[Workload]) -> None:
        for workload in workloads:
            traced = {name: worker.trace(kernel, self._hardware) for name, kernel in workload.kernels.items()}
            packed = worker.pack(workload, traced)
            with self._plain_errors():  # a task, unlike scattered data, survives the loss of the workers that hold it
                future = self._client.submit(bytes, packed, key=f"mfcjax-kernels-{uuid.uuid4().hex}")
            self._kernels.append(future)
            workload.set_ready(future, [one.backend for one in traced.values()], [one.note for one in traced.values()])

    def _task_size(self, workload: Workload, runs: int) -> int:
        """The calls under way share the workers: a lone one is spread over all, and each of many is one task."""
        tasks = max(self._worker_threads() // len(self._calls), 1)
        return min(max(math.ceil(runs / tasks), _FEWEST_RUNS), max(_MOST_RUNS, self.block(workload)))

    def solve(self, workload: Workload, values: Values, progress: Progress | None, stop: np.ndarray) -> Solved:
        runs, futures, parts = count_runs(values), [], []
        self._calls.add(call := object())
        try:
            size = self._task_size(workload, runs)
            with self._plain_errors():
                for start in range(0, runs, size):
                    part = {k: v[start : start + size] if np.size(v) > 1 else v for k, v in values.items()}
                    futures.append(self._submit(functools.partial(worker.solve, part), workload.ready))
                for future in futures:
                    parts.append(self._result(future, stop))
                    if progress:
                        progress(len(parts[-1].status))
        finally:
            self._calls.remove(call)
            for future in futures:  # or a traceback would keep the workers at them
                future.release()
        return joined(parts)
