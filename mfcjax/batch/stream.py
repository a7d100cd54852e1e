"""Solve an experiment chunk by chunk, with a bounded number of chunks in memory."""

import collections
import dataclasses
from collections.abc import Callable, Generator
from concurrent.futures import Future, ThreadPoolExecutor

import numpy as np
from jaxtyping import Int

from mfcjax.base.outcomes import ESTIMATE
from mfcjax.base.process import awaited
from mfcjax.batch.batch import Batch
from mfcjax.batch.checkpoints import Arrays, Checkpoints
from mfcjax.batch.experiment import Experiment
from mfcjax.batch.sites import CHECK, Progress, Values
from mfcjax.solve.agreement import Check

_MOST_THREADS = 1024  # they only wait


@dataclasses.dataclass
class _Copies:
    """The runs along an axis that their controller ignores: only the first is solved, and the others get its results.

    It is for an experiment that is solved in chunks of `size` runs. An original never comes after its copies.

    `finished(start)` reads the chunk back that begins with that run. Without it, chunks are held in memory.
    """

    experiment: Experiment
    size: int
    finished: Callable[[int], Arrays] | None
    _held: dict[int, Arrays] = dataclasses.field(default_factory=dict)

    def originals(self, runs: Int[np.ndarray, " n"]) -> Int[np.ndarray, " n"]:
        points, samples = np.divmod(runs, self.experiment.samples)
        return self.experiment.originals(points) * self.experiment.samples + samples

    def _runs(self, start: int) -> Int[np.ndarray, " n"]:
        return np.arange(start, min(start + self.size, self.experiment.runs))

    def to_solve(self, start: int) -> Int[np.ndarray, " n"]:
        """The places within a chunk of the runs that are no copies."""
        runs = self._runs(start)
        return np.flatnonzero(self.originals(runs) == runs)

    def completed(self, start: int, solved: Arrays) -> Arrays:
        """A whole chunk, from the results of its runs `to_solve`. The chunks before it must be finished."""
        if not self.experiment.roles.ignored:
            return solved
        chunks, places = np.divmod(self.originals(self._runs(start)), self.size)
        own = chunks == start // self.size
        places[own] = np.searchsorted(self.to_solve(start), places[own])
        read, whole = self.finished or self._held.__getitem__, {}
        for chunk in np.unique(chunks).tolist():
            source, takers = solved if chunk == start // self.size else read(chunk * self.size), chunks == chunk
            for name, values in source.items():
                if np.ndim(values):
                    whole.setdefault(name, np.empty(len(places), values.dtype))[takers] = values[places[takers]]
                else:  # a floor
                    whole[name] = np.maximum(whole.get(name, values), values)
        if not self.finished:
            self._held[start] = whole
        return whole


def chunk_size(experiment: Experiment, batch: Batch) -> int:
    """Large enough to keep Python's part small, and small enough that little is lost with one."""
    slow = experiment.horizon > 200 or "sample_time" in experiment.given
    return max(512 if slow else 8192, batch.site.block(batch))


def _solve(experiment: Experiment, batch: Batch, values: Values, progress: Progress, stop: np.ndarray) -> Arrays:
    solved = batch(values, progress, stop)
    arrays = {"status": solved.status, ESTIMATE: solved.error_estimate}
    for name in experiment.metrics:
        value, floor = solved.metrics[name], solved.floors[name]
        # Only a floor that is more than the metric's 0.1 % has a bearing on its digits.
        arrays |= {f"metric {name}": value, f"floor {name}": np.max(floor, where=floor > 1e-3 * value, initial=0.0)}
    return arrays


def chunks(
    experiment: Experiment,
    batch: Batch,
    kept: Checkpoints,
    progress: Progress,
    sample: Int[np.ndarray, " n"],
) -> Generator[tuple[int, Arrays], None, None]:
    """(first run, results) for each chunk, in order. Chunks that were kept are not solved again.

    Several are under way at once, so that the site stays busy while one is being generated or stored. The runs of
    the `sample` are checked even if the batch checks no others.
    """
    size, stop = chunk_size(experiment, batch), np.zeros(1, np.uint8)
    under_way = collections.deque[tuple[int, str, Arrays | Future[Arrays]]]()

    def name_of(start: int) -> str:
        return f"runs {start}-{min(start + size, experiment.runs)}"

    copies = _Copies(experiment, size, (lambda start: kept.read_back(name_of(start))) if kept.folder else None)
    sample = copies.originals(sample)

    def solve(start: int, end: int, values: Values) -> Arrays:
        own = copies.to_solve(start)
        progress(end - start - len(own))
        checks = np.full(end - start, batch.checks.check, np.uint8)
        checks[sample[(sample >= start) & (sample < end)] - start] = Check.always
        values = {k: v[own] if np.ndim(v) else v for k, v in {**values, CHECK: checks}.items()}
        return _solve(experiment, batch, values, progress, stop) if len(own) else {}

    def finish() -> tuple[int, Arrays]:
        start, name, result = under_way.popleft()
        if isinstance(result, Future):
            kept.write(name, result := copies.completed(start, awaited(result)))
        return start, result

    with ThreadPoolExecutor(_MOST_THREADS) as pool:
        try:
            for start in range(0, experiment.runs, size):
                end = min(start + size, experiment.runs)
                if result := kept.read(name := name_of(start)):
                    kept.reused += 1
                    progress(end - start)
                else:
                    values = experiment.values(start, end)  # here, since draws are cheapest in order
                    result = pool.submit(solve, start, end, values)
                under_way.append((start, name, result))
                while len(under_way) > batch.site.concurrency():
                    yield finish()
            while under_way:
                yield finish()
        finally:
            stop[0] = 1
