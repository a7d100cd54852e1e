"""Solve an experiment chunk by chunk, here or on a cluster, with a bounded number of chunks in memory."""

import collections
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Protocol

import numpy as np

from mfcjax.batch.batch import Batch, Values, prepare
from mfcjax.batch.checkpoints import Arrays, Checkpoints
from mfcjax.batch.experiment import Experiment
from mfcjax.batch.kernel import Request

Progress = Callable[[int], None]


class Executor(Protocol):
    def chunk_size(self) -> int: ...

    def window(self) -> int:
        """How many chunks should be under way at once."""
        ...

    def submit(self, values: Values, progress: Progress) -> Any:
        """A future of `solve_chunk`'s result."""
        ...

    def close(self) -> None: ...


def solve_chunk(batch: Batch, values: Values, progress: Progress | None = None) -> Arrays:
    solved = batch(values, progress)
    return {"status": solved.status.astype(np.uint8), **{f"metric {k}": v for k, v in solved.metrics.items()}}


def chunk_size(experiment: Experiment, lanes: int) -> int:
    """Large enough to group runs by their cost, and small enough that little is lost with one."""
    slow = experiment.horizon > 200 or "sample_time" in experiment.given
    return max(512 if slow else 8192, 2 * lanes)


class Local:
    """Two chunks at a time, so that the cores stay busy while one is being generated or stored."""

    def __init__(self, experiment: Experiment) -> None:
        self._experiment, self.batch = experiment, experiment.batch(Request(experiment.metrics))
        self._pool, self._closed = ThreadPoolExecutor(2), False

    def chunk_size(self) -> int:
        return chunk_size(self._experiment, next(iter(self.batch.kernels.values())).shape[-1])

    def window(self) -> int:
        return 3

    def submit(self, values: Values, progress: Progress) -> Any:
        def advance(runs: int) -> None:
            if self._closed:
                raise InterruptedError
            progress(runs)

        prepare(self.batch)
        return self._pool.submit(solve_chunk, self.batch, values, advance)

    def close(self) -> None:
        self._closed = True
        self._pool.shutdown(cancel_futures=True)


def chunks(
    experiment: Experiment, executor: Executor, kept: Checkpoints, progress: Progress
) -> Iterator[tuple[int, Arrays]]:
    """(first run, results) for each chunk, in order. Chunks that were kept are not solved again."""
    size, under_way = executor.chunk_size(), collections.deque[tuple[int, str, Any]]()

    def finish() -> tuple[int, Arrays]:
        start, name, result = under_way.popleft()
        if not isinstance(result, dict):
            kept.write(name, result := result.result())
        return start, result

    for start in range(0, experiment.runs, size):
        stop = min(start + size, experiment.runs)
        stored = kept.read(name := f"runs {start}-{stop}")
        if stored:
            kept.reused += 1
            progress(stop - start)
        under_way.append((start, name, stored or executor.submit(experiment.values(start, stop), progress)))
        if len(under_way) >= executor.window():
            yield finish()
    while under_way:
        yield finish()
