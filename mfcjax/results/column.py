"""A variable of results that may be larger than memory. It is read a slab at a time."""

import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Float, Int

SLAB = 2**17
"""The most values that are read at once."""

Box = tuple[slice, ...]


def boxes(runs: range, shape: tuple[int, ...]) -> Iterator[Box]:
    """Boxes of an array that, in order, cover this part of its flat range."""
    if not shape:
        yield ()
        return
    strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
    start, stop = runs.start, runs.stop
    while start < stop:
        index = [int(i) for i in np.unravel_index(start, shape)]
        axis = next(a for a, stride in enumerate(strides) if start % stride == 0 and start + stride <= stop)
        count = min((stop - start) // strides[axis], shape[axis] - index[axis])
        ends = [i + 1 for i in index[:axis]] + [index[axis] + count, *shape[axis + 1 :]]
        yield tuple(map(slice, index, ends))
        start += count * strides[axis]


def slabs(runs: range) -> Iterator[range]:
    return (runs[first : first + SLAB] for first in range(0, len(runs), SLAB))


@dataclasses.dataclass(frozen=True)
class Column:
    """The `array` as a flat sequence of runs. Its last dimension runs fastest, and that is `sample` if it has draws."""

    array: xr.DataArray

    def __getitem__(self, runs: range) -> np.ndarray:
        return np.concatenate([self.array.variable[box].values.ravel() for box in self.boxes(runs)])

    @property
    def runs(self) -> range:
        return range(self.array.size)

    def draws_at(self, point: int) -> range:
        """The runs of one grid point."""
        samples = self.array.sizes["sample"]
        return range(point * samples, (point + 1) * samples)

    def pieces(self) -> Iterator[range]:
        """All runs, in parts that are small enough to read."""
        return slabs(self.runs)

    def pieces_by_point(self) -> Iterator[tuple[slice, range]]:
        """Grid points and their runs: whole points if a piece holds one, or else parts of a single point."""
        samples = self.array.sizes["sample"]
        points, together = self.array.size // samples, max(SLAB // samples, 1)
        for first in range(0, points, together):
            last = min(first + together, points)
            for runs in slabs(range(first * samples, last * samples)):
                yield slice(first, last), runs

    def boxes(self, runs: range | None = None) -> Iterator[Box]:
        """Indices into the array that cover these runs, or all. Each is small enough to read."""
        for piece in slabs(self.runs if runs is None else runs):
            yield from boxes(piece, self.array.shape)

    def index(self, run: int) -> dict[str, int]:
        """The run's index on each dimension."""
        indices = np.unravel_index(run, self.array.shape)
        return {str(dim): int(i) for dim, i in zip(self.array.dims, indices, strict=True)}

    def at(self, picks: Sequence[np.ndarray]) -> np.ndarray:
        """`array[np.ix_(*picks)]`."""
        return _picked(self.array.variable, picks)

    def highest(
        self, count: int, score: Callable[[range], np.ndarray] | None = None, among: range | None = None
    ) -> list[int]:
        """The runs with the highest values, or the highest `score`, in falling order. A NaN does not compete."""
        score = score or self.__getitem__
        runs, scores = np.empty(0, int), np.empty(0)
        for piece in slabs(self.runs if among is None else among):
            runs, scores = np.append(runs, np.arange(piece.start, piece.stop)), np.append(scores, score(piece))
            order = np.argsort(-scores, kind="stable")[:count]
            runs, scores = runs[order], scores[order]
        return runs[~np.isnan(scores)].tolist()

    def quantiles(self, shares: Float[np.ndarray, " shares"], failed: float) -> Float[np.ndarray, "points shares"]:
        """Exact quantiles over the draws of each grid point. A NaN counts as the value `failed`."""

        def read(runs: range) -> np.ndarray:
            values = self[runs]
            return np.where(np.isnan(values), failed, values)

        samples = self.array.sizes["sample"]
        if samples > SLAB:
            ranks = np.ceil(shares * samples).astype(int) - 1
            return np.array([_ranked(read, self.draws_at(point), ranks) for point in range(self.array.size // samples)])
        blocks = (read(runs).reshape(-1, samples) for _, runs in self.pieces_by_point())
        return np.concatenate([np.quantile(block, shares, 1, method="inverted_cdf").T for block in blocks])


def _picked(array: xr.Variable, picks: Sequence[np.ndarray]) -> np.ndarray:
    if array.ndim > 1 and array.size > SLAB:
        return np.stack([_picked(array[int(index)], picks[1:]) for index in picks[0]])
    box = tuple(slice(int(pick.max()) + 1) for pick in picks)
    return array[box].values[np.ix_(*picks)]


def _ranked(read: Callable[[range], np.ndarray], runs: range, ranks: Int[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
    """The values of these ranks, in bounded memory: narrow a bracket around each until its values fit in a slab."""
    found = {}
    brackets: dict[int, tuple[Any, Any]] = dict.fromkeys(ranks.tolist(), (-np.inf, np.inf))
    while brackets:
        below, equal = dict.fromkeys(brackets, 0), dict.fromkeys(brackets, 0)
        inside, seen = {rank: np.empty(0) for rank in brackets}, dict.fromkeys(brackets, 0)
        for piece in slabs(runs):
            values = read(piece)
            for rank, (low, high) in brackets.items():
                below[rank] += int((values < low).sum())
                equal[rank] += int((values == low).sum())
                new = values[(values > low) & (values < high)]
                inside[rank] = np.append(inside[rank], new[: SLAB - len(inside[rank])])
                seen[rank] += len(new)
        for rank, (low, high) in list(brackets.items()):
            place, sample = rank - below[rank] - equal[rank], np.sort(inside[rank])
            if rank < below[rank]:
                brackets[rank] = (-np.inf, low)
            elif place >= seen[rank] and np.isfinite(high):
                brackets[rank] = (high, np.inf)
            elif place < 0 or place >= seen[rank] or seen[rank] == len(sample):
                found[rank] = low if place < 0 else high if place >= seen[rank] else sample[place]
                del brackets[rank]
            else:
                middle, spread = place * len(sample) // seen[rank], 3 * math.isqrt(len(sample)) // 2
                brackets[rank] = (
                    sample[middle - spread] if middle >= spread else low,
                    sample[middle + spread] if middle + spread < len(sample) else high,
                )
    return np.array([found[rank] for rank in ranks])
