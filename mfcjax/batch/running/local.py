"""Batches on all the cores or devices of this machine."""

import functools
import os
import time
from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import Int

from mfcjax.base.process import awaited, without_collecting
from mfcjax.batch.compiling import backends
from mfcjax.batch.running import checked, grouping
from mfcjax.batch.running.solved import CHECK, Progress, Solved, Values, count_runs, joined
from mfcjax.scenario import MARGIN
from mfcjax.solve.agreement import Answer
from mfcjax.solve.evaluate import Evaluation
from mfcjax.solve.margins import margin_slopes, margins

if TYPE_CHECKING:
    from mfcjax.batch.running.batch import Batch

Runs = Int[np.ndarray, " runs"]


def _finished(result: Evaluation, slopes: Evaluation | None) -> Solved:
    """A kernel's results, with the margin in place of the linear loop."""
    metrics, floors, gradients = dict(result.metrics), dict(result.floors), dict(slopes.metrics) if slopes else {}
    if result.linear is not None:
        loops = jax.tree.map(lambda x: np.moveaxis(np.asarray(x), -1, 0), result.linear)
        metrics[MARGIN], floors[MARGIN] = margins(loops), np.zeros(len(loops.system))
        if slopes:
            parts = zip(jax.tree.leaves(margin_slopes(loops)), jax.tree.leaves(slopes.linear), strict=True)
            terms = (np.moveaxis(outer, 0, -1) * np.asarray(inner) for outer, inner in parts)
            gradients[MARGIN] = sum(term.sum(tuple(range(1, term.ndim - 1))) for term in terms)
    status = np.asarray(result.status).astype(np.uint8)
    steps, estimate = np.asarray(result.steps), np.asarray(result.error_estimate)
    return Solved(metrics, gradients, dict(result.signals), floors, status, steps, estimate)


class Local:
    """A thread for each core, or two for each accelerator so that it never waits for Python."""

    def __init__(self) -> None:
        self._cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        self._compilers = ThreadPoolExecutor(self._cores, "mfcjax-compiler")  # they do not queue behind runs
        self.compile_seconds = 0.0  # for which callers have waited

    @functools.cached_property
    def threads(self) -> int:
        """Asking for the devices starts JAX's own threads, so it waits until there are runs."""
        devices = jax.local_device_count()
        return max(self._cores, devices) if jax.default_backend() == "cpu" else 2 * devices

    @functools.cached_property
    def pool(self) -> ThreadPoolExecutor:
        return ThreadPoolExecutor(self.threads, "mfcjax")

    def appetite(self) -> int:
        return 2

    def block(self, batch: "Batch") -> int:
        return self.threads * max(runner.block for runner in batch.ready.values())

    def prepare(self, batches: Sequence["Batch"]) -> None:
        """While one kernel is being compiled, the next is traced."""
        under_way: dict[str, tuple[Future[backends.Runner], str]] = {}
        start = time.perf_counter()
        with without_collecting():
            for kernel in (kernel for batch in batches for kernel in batch.kernels.values()):
                if (name := kernel.key + kernel.backend) not in under_way:
                    finish, note = backends.begin(kernel)
                    under_way[name] = self._compilers.submit(finish), note
            for batch in batches:
                futures, notes = zip(*(under_way[k.key + k.backend] for k in batch.kernels.values()), strict=True)
                runners = [awaited(future) for future in futures]
                batch.backend = max(runner.backend for runner in runners)  # `xla`, if any is
                batch.notes = tuple(filter(None, dict.fromkeys(notes)))
                batch.ready = dict(zip(batch.kernels, runners, strict=True))
        self.compile_seconds += time.perf_counter() - start

    def solve(self, batch: "Batch", values: Values, progress: Progress | None, stop: np.ndarray) -> Solved:
        call = _Call(self, batch, values, progress, stop)
        try:
            return call.solve()
        except BaseException:  # Ctrl-C above all: the kernels that are running see this, and leave
            stop[0] = 1
            raise


class _Call:
    """One call of a batch, dealt out in blocks to the threads."""

    def __init__(
        self, site: Local, batch: "Batch", values: Values, progress: Progress | None, stop: np.ndarray
    ) -> None:
        self._site, self._batch, self._progress, self._stop = site, batch, progress, stop
        self._count = count_runs(values)
        self._controller = np.asarray(values.get("controller", next(iter(batch.kernels))))
        self._check = np.broadcast_to(values[CHECK], self._count)
        self._row: list[Any] = list(batch.defaults.values())
        self._varied: dict[int, np.ndarray] = {}
        places = {name: i for i, name in enumerate(batch.defaults)}
        for name in values.keys() - {"controller", CHECK}:
            if np.ndim(values[name]):
                self._varied[places[name]] = np.broadcast_to(np.asarray(values[name], float), self._count)
            elif name in places:
                self._row[places[name]] = float(values[name])
        self._blocks: list[tuple[Runs, Future[Solved]]] = []

    def solve(self) -> Solved:
        piloted = []
        for name, runner in self._batch.ready.items():
            runs = np.flatnonzero(np.broadcast_to(self._controller == name, self._count))
            if self._batch.grouped and self._varied and len(runs) >= max(grouping.WORTHWHILE, 8 * runner.lanes):
                first, rest = grouping.pilot(len(runs), runner.lanes)
                piloted.append((name, runs, first, rest, self._submit(name, runs[first])))
            else:
                self._submit(name, runs)
        for name, runs, first, rest, futures in piloted:
            steps = np.concatenate([awaited(future).steps for future in futures])
            columns = np.array([column[runs] for _, column in sorted(self._varied.items())])
            self._submit(name, runs[grouping.by_cost(columns, first, steps, rest)])
        order = np.argsort(np.concatenate([runs for runs, _ in self._blocks]), kind="stable")
        return joined([awaited(future) for _, future in self._blocks], order)

    def _submit(self, name: str, runs: Runs) -> list[Future[Solved]]:
        """In blocks that are small enough for every thread to get a few."""
        runner = self._batch.ready[name]
        share = -(-self._count // (2 * self._site.threads * runner.lanes)) * runner.lanes
        size = min(share, runner.block)
        blocks = [runs[i : i + size] for i in range(0, len(runs), size)]
        futures = [self._site.pool.submit(self._block, name, block) for block in blocks]
        self._blocks += zip(blocks, futures, strict=True)
        return futures

    def _block(self, name: str, runs: Runs) -> Solved:
        row = self._row.copy()
        for place, column in self._varied.items():
            row[place] = column[runs]
        kernel, runner = self._batch.kernels[name], self._batch.ready[name]

        def solve(count: int, row: Sequence[Any]) -> Answer:
            answer = None if self._stop[0] else runner(count, row, kernel.data, self._stop)
            if answer is None or self._stop[0]:
                raise InterruptedError
            return answer

        answer = checked.on_host(kernel, solve, len(runs), row, self._check[runs])
        if self._progress:
            self._progress(len(runs))
        return _finished(*answer)


here = functools.cache(Local)
