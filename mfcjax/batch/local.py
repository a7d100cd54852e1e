"""Batches on all the cores or devices of this machine."""

import functools
import itertools
import math
import os
import time
from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int

from mfcjax.base.process import awaited, without_collecting
from mfcjax.batch import backends, refinement
from mfcjax.batch.kernel import Runner
from mfcjax.batch.sites import CHECK, Progress, Solved, Values, Workload, count_runs, joined
from mfcjax.scenario import MARGIN
from mfcjax.solve.agreement import Answer
from mfcjax.solve.evaluate import Evaluation
from mfcjax.solve.stability.poles import stability_margin_slopes, stability_margins

_FEWEST_TO_GROUP = 1024  # runs; with fewer, sorting them by cost does not pay
_PILOT_SHARE = 16  # one run in so many is solved first, to learn what the others cost

Runs = Int[np.ndarray, " runs"]


def _pilot(count: int, lanes: int) -> tuple[Int[np.ndarray, " pilot"], Int[np.ndarray, " rest"]]:
    """Whole blocks of runs to solve first, picked at random since a grid is periodic, and the others."""
    shuffled = np.random.default_rng(0).permutation(count)
    size = max(count // _PILOT_SHARE // lanes, 2) * lanes
    return np.sort(shuffled[:size]), shuffled[size:]


def _by_cost(
    columns: Float[np.ndarray, "varied runs"],
    solved: Int[np.ndarray, " pilot"],
    steps: Float[np.ndarray, " pilot"],
    rest: Int[np.ndarray, " rest"],
) -> Int[np.ndarray, " rest"]:
    """`rest`, the dearest first, by a quadratic fit of the pilot's log(steps) to the varied parameters.

    A block takes as long as its slowest run, so runs of like cost belong together.
    """
    x = np.nan_to_num(columns).clip(-1e100, 1e100)
    x = np.array([np.log(row) if row.min() > 0 else row for row in x])
    x = (x - x.mean(1, keepdims=True)) / (x.std(1, keepdims=True) + 1e-300)
    pairs = itertools.combinations_with_replacement(x, 2) if len(x) <= 8 else zip(x, x, strict=True)
    features = np.array([np.ones(x.shape[1]), *x, *(a * b for a, b in pairs)])
    known = features[:, solved]
    # einsum, not BLAS: its threads would spin on the cores that the kernels need.
    gram = np.einsum("in,jn->ij", known, known) + 1e-6 * np.eye(len(known))
    weights = np.linalg.solve(gram, np.einsum("in,n->i", known, np.log(steps + 1)))
    return rest[np.argsort(-np.einsum("i,in->n", weights, features)[rest])]


def _finished(result: Evaluation, slopes: Evaluation | None) -> Solved:
    """A kernel's results, with the margin in place of the linear loop."""
    metrics, floors, gradients = dict(result.metrics), dict(result.floors), dict(slopes.metrics) if slopes else {}
    if result.linear is not None:
        loops = jax.tree.map(lambda x: np.moveaxis(np.asarray(x), -1, 0), result.linear)
        metrics[MARGIN], floors[MARGIN] = stability_margins(loops), np.zeros(len(loops.gain))
        if slopes:
            parts = zip(jax.tree.leaves(stability_margin_slopes(loops)), jax.tree.leaves(slopes.linear), strict=True)
            terms = (np.moveaxis(outer, 0, -1) * np.asarray(inner) for outer, inner in parts)
            gradients[MARGIN] = sum(term.sum(tuple(range(1, term.ndim - 1))) for term in terms)
    status = np.asarray(result.status).astype(np.uint8)
    steps, estimate = np.asarray(result.steps), np.asarray(result.error_estimate)
    return Solved(metrics, gradients, dict(result.signals), floors, status, steps, estimate, result.explanation)


def _warmed_up(compilation: backends.Compilation) -> Runner:
    runner = compilation.finish()
    runner.warm_up()
    return runner


class Local:
    """A thread for each core, or two for each accelerator so that it never waits for Python."""

    def __init__(self) -> None:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        devices = jax.local_device_count()
        self.threads = max(cores, devices) if jax.default_backend() == "cpu" else 2 * devices
        self.pool = ThreadPoolExecutor(self.threads, "mfcjax")
        self._compilers = ThreadPoolExecutor(cores, "mfcjax-compiler")  # they do not queue behind runs
        self.compile_seconds = 0.0  # for which callers have waited

    def concurrency(self) -> int:
        return 2

    def block(self, workload: Workload) -> int:
        return self.threads * max(runner.block for runner in workload.ready.values())

    def prepare(self, workloads: Sequence[Workload]) -> None:
        """While one kernel is being compiled, the next is traced."""
        under_way: dict[str, tuple[Future[Runner], str]] = {}
        start = time.perf_counter()
        with without_collecting():
            for kernel in (kernel for workload in workloads for kernel in workload.kernels.values()):
                if (name := kernel.key + kernel.backend) not in under_way:
                    compilation = backends.begin(kernel)
                    under_way[name] = self._compilers.submit(_warmed_up, compilation), compilation.note
            for workload in workloads:
                futures, notes = zip(*(under_way[k.key + k.backend] for k in workload.kernels.values()), strict=True)
                runners = {name: awaited(future) for name, future in zip(workload.kernels, futures, strict=True)}
                workload.set_ready(runners, [runner.backend for runner in runners.values()], notes)
        self.compile_seconds += time.perf_counter() - start

    def solve(self, workload: Workload, values: Values, progress: Progress | None, stop: np.ndarray) -> Solved:
        call = _Call(self, workload, values, progress, stop)
        try:
            return call.solve()
        except BaseException:  # Ctrl-C above all: the kernels that are running see this, and leave
            stop[0] = 1
            raise


class _Call:
    """One call of a batch, dealt out in blocks to the threads."""

    def __init__(
        self, site: Local, workload: Workload, values: Values, progress: Progress | None, stop: np.ndarray
    ) -> None:
        self._site, self._workload, self._progress, self._stop = site, workload, progress, stop
        self._count = count_runs(values)
        self._controller = np.asarray(values.get("controller", next(iter(workload.kernels))))
        self._check = np.broadcast_to(values[CHECK], self._count)
        self._row: list[Any] = list(workload.defaults.values())
        self._varied: dict[int, np.ndarray] = {}
        places = {name: i for i, name in enumerate(workload.defaults)}
        for name in values.keys() - {"controller", CHECK}:
            if np.ndim(values[name]):
                self._varied[places[name]] = np.broadcast_to(np.asarray(values[name], float), self._count)
            elif name in places:
                self._row[places[name]] = float(values[name])
        self._blocks: list[tuple[Runs, Future[Solved]]] = []

    def solve(self) -> Solved:
        piloted = []
        for name, runner in self._workload.ready.items():
            runs = np.flatnonzero(np.broadcast_to(self._controller == name, self._count))
            if self._workload.grouped and self._varied and len(runs) >= max(_FEWEST_TO_GROUP, 8 * runner.lanes):
                first, rest = _pilot(len(runs), runner.lanes)
                piloted.append((name, runs, first, rest, self._submit(name, runs[first])))
            else:
                self._submit(name, runs)
        for name, runs, first, rest, futures in piloted:
            steps = np.concatenate([awaited(future).steps for future in futures])
            columns = np.array([column[runs] for _, column in sorted(self._varied.items())])
            self._submit(name, runs[_by_cost(columns, first, steps, rest)])
        order = np.argsort(np.concatenate([runs for runs, _ in self._blocks]), kind="stable")
        return joined([awaited(future) for _, future in self._blocks], order)

    def _submit(self, name: str, runs: Runs) -> list[Future[Solved]]:
        """In blocks that are small enough for every thread to get a few."""
        runner = self._workload.ready[name]
        share = math.ceil(self._count / (2 * self._site.threads * runner.lanes)) * runner.lanes
        size = min(share, runner.block)
        blocks = [runs[i : i + size] for i in range(0, len(runs), size)]
        futures = [self._site.pool.submit(self._block, name, block) for block in blocks]
        self._blocks += zip(blocks, futures, strict=True)
        return futures

    def _block(self, name: str, runs: Runs) -> Solved:
        row = self._row.copy()
        for place, column in self._varied.items():
            row[place] = column[runs]
        kernel, runner = self._workload.kernels[name], self._workload.ready[name]

        def solve(count: int, row: Sequence[Any]) -> Answer:
            answer = None if self._stop[0] else runner(count, row, kernel.data, self._stop)
            if answer is None or self._stop[0]:
                raise InterruptedError
            return answer

        answer = refinement.on_host(kernel, solve, len(runs), row, self._check[runs])
        if self._progress:
            self._progress(len(runs))
        return _finished(*answer)


this_machine = functools.cache(Local)
