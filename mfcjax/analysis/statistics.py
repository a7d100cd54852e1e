"""Statistics of Monte Carlo results, read from the store a slab at a time. A failed run counts as the worst."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Float, Int

from mfcjax.analysis.intervals import interval_of_counts, per_scramble
from mfcjax.base.limits import Limit, badness
from mfcjax.batch.draws import SCRAMBLES
from mfcjax.batch.storing import store

QUANTILES = np.array([0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99])
_FAILED, _WORST = 2, 5  # how many such runs are listed


def pieces(start: int, stop: int) -> Iterator[tuple[int, int]]:
    return ((i, min(i + store.SLAB, stop)) for i in range(start, stop, store.SLAB))


def _blocks(points: int, samples: int) -> Iterator[tuple[slice, int, int]]:
    """(grid points, first run, last run + 1): whole points if a slab holds one, else pieces of one."""
    together = max(store.SLAB // samples, 1)
    for first in range(0, points, together):
        last = min(first + together, points)
        yield from ((slice(first, last), start, stop) for start, stop in pieces(first * samples, last * samples))


def _ranked(array: xr.DataArray, start: int, stop: int) -> np.ndarray:
    values = store.read_flat(array, start, stop)
    return np.where(np.isnan(values), badness(str(array.name)) * np.inf, values)


def _streamed_quantiles(array: xr.DataArray, start: int, stop: int) -> Float[np.ndarray, " quantiles"]:
    """Exact, and in bounded memory: narrow a bracket around each rank until its values fit in a slab."""
    ranks = np.ceil(QUANTILES * (stop - start)).astype(int) - 1
    found = {}
    brackets: dict[int, tuple[Any, Any]] = dict.fromkeys(ranks.tolist(), (-np.inf, np.inf))
    while brackets:
        below, equal = dict.fromkeys(brackets, 0), dict.fromkeys(brackets, 0)
        inside, seen = {rank: np.empty(0) for rank in brackets}, dict.fromkeys(brackets, 0)
        for piece in pieces(start, stop):
            values = _ranked(array, *piece)
            for rank, (low, high) in brackets.items():
                below[rank] += int((values < low).sum())
                equal[rank] += int((values == low).sum())
                new = values[(values > low) & (values < high)]
                inside[rank] = np.append(inside[rank], new[: store.SLAB - len(inside[rank])])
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


def _quantiles(array: xr.DataArray) -> Float[np.ndarray, "points quantiles"]:
    samples = array.sizes["sample"]
    points = array.size // samples
    if samples > store.SLAB:
        return np.array([_streamed_quantiles(array, p * samples, (p + 1) * samples) for p in range(points)])
    blocks = (_ranked(array, start, stop).reshape(-1, samples) for _, start, stop in _blocks(points, samples))
    return np.concatenate([np.quantile(block, QUANTILES, 1, method="inverted_cdf").T for block in blocks])


def statistics(data: xr.Dataset, metrics: Sequence[str], limits: Sequence[Limit], sampler: str) -> xr.Dataset:
    """At each grid point: the probability of breaking each limit and any, and each metric's quantiles."""
    *dims, _ = data["status"].dims
    *grid, samples = data["status"].shape
    events = [*(limit.breach for limit in limits), "any limit broken", "failed run"] if limits else ["failed run"]
    counts = np.zeros((math.prod(grid), len(events), SCRAMBLES), np.int32)
    for points, start, stop in _blocks(len(counts), samples):
        values = {
            m: store.read_flat(data[m], start, stop).reshape(points.stop - points.start, -1)
            for m in {metrics[0], *(x.metric for x in limits)}
        }
        broken = [limit.broken(values[limit.metric]) for limit in limits]
        happened = [*broken, *([np.any(broken, 0)] if limits else []), np.isnan(values[metrics[0]])]
        counts[points] += per_scramble(np.stack(happened, 1), start % samples)
    low, high = interval_of_counts(counts, samples, sampler)
    estimates = {"probability": counts.sum(-1) / samples, "low": low, "high": high}
    return xr.Dataset(
        {name: ((*dims, "event"), values.reshape(*grid, -1)) for name, values in estimates.items()}
        | {m: ((*dims, "quantile"), _quantiles(data[m]).reshape(*grid, -1), data[m].attrs) for m in metrics},
        {dim: data[dim].variable for dim in dims} | {"event": events, "quantile": QUANTILES},
    )


def highest(score: Callable[[int, int], np.ndarray], start: int, stop: int, count: int) -> Int[np.ndarray, " count"]:
    """The runs with the highest `score(first, last + 1)`, the highest first. A NaN score does not compete."""
    runs, scores = np.empty(0, int), np.empty(0)
    for piece in pieces(start, stop):
        runs, scores = np.append(runs, np.arange(*piece)), np.append(scores, score(*piece))
        order = np.argsort(-scores, kind="stable")[:count]
        runs, scores = runs[order], scores[order]
    return runs[~np.isnan(scores)]


def worst_runs(data: xr.Dataset, metrics: Sequence[str], limits: Sequence[Limit], horizon: float) -> list[int]:
    """The first runs that failed in the solver, then those farthest past a limit, or highest in the first metric."""

    def failed(start: int, stop: int) -> np.ndarray:
        suspect = np.isnan(store.read_flat(data[metrics[0]], start, stop))
        if suspect.any():  # the status is slow to read
            suspect &= store.read_flat(data["status"], start, stop) != "invalid"
        return np.where(suspect, 1.0, np.nan)

    def excess(start: int, stop: int) -> np.ndarray:
        judged = limits or [Limit(metrics[0], 1.0, lower=badness(metrics[0]) < 0)]
        each = [limit.excess(store.read_flat(data[limit.metric], start, stop), horizon)[0] for limit in judged]
        return np.max(each, 0)

    size = data["status"].size
    return [*highest(failed, 0, size, _FAILED).tolist(), *highest(excess, 0, size, _WORST).tolist()]
