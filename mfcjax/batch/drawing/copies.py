"""The runs along an axis that their controller ignores: only the first is solved, and the others get its results."""

import dataclasses
from collections.abc import Callable

import numpy as np
from jaxtyping import Int

from mfcjax.batch.checkpoints import Arrays
from mfcjax.batch.experiment import Experiment


@dataclasses.dataclass
class Copies:
    """For an experiment that is solved in chunks of `size` runs. An original never comes after its copies.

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
