"""Statistics of many runs, with 95 % intervals that suit the way the draws were made. A failed run is the worst."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Bool, Float, Int

from mfcjax.base.limits import Limit, badness
from mfcjax.batch.draws import SCRAMBLES
from mfcjax.results import Column
from mfcjax.results.records import Records, records

QUANTILES = np.array([0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99])
_FAILED_LISTED, _WORST_LISTED = 2, 5  # runs
_FEWEST_FOR_T = 5 * SCRAMBLES
_UNSEEN = SCRAMBLES * (1 - 0.025 ** (1 / SCRAMBLES))  # in counts: how often a scramble may differ though none did
Interval = tuple[Float[np.ndarray, "*points"], Float[np.ndarray, "*points"]]


def per_scramble(values: np.ndarray, first: int = 0) -> np.ndarray:
    """Sums over the draws of each scramble. The last axis holds the draws from number `first` on."""
    return np.stack([values[..., (r - first) % SCRAMBLES :: SCRAMBLES].sum(-1) for r in range(SCRAMBLES)], -1)


def half_width(estimates: Float[np.ndarray, "*points scrambles"]) -> Float[np.ndarray, "*points"]:
    """Student's, for the mean of independent estimates."""
    from scipy.special import stdtrit

    return stdtrit(SCRAMBLES - 1, 0.975) * estimates.std(-1, ddof=1) / np.sqrt(SCRAMBLES)


def interval_of_counts(counts: Int[np.ndarray, "*points scrambles"], draws: int, sampler: str) -> Interval:
    """For random draws, Clopper and Pearson's exact interval.

    Sobol points are not independent, but their scrambles are: Student's interval over those. Their counts are
    whole numbers and may all agree by chance, so it is widened by what that could hide, and by one count.
    With few events it cannot be trusted, so there the exact interval for independent draws is joined to it.
    """
    from scipy.special import betaincinv

    events = counts.sum(-1)
    low = np.where(events > 0, betaincinv(np.maximum(events, 1), draws - events + 1, 0.025), 0.0)
    high = np.where(events < draws, betaincinv(events + 1, np.maximum(draws - events, 1), 0.975), 1.0)
    if sampler == "sobol" and draws >= SCRAMBLES:
        sizes = np.array([len(range(first, draws, SCRAMBLES)) for first in range(SCRAMBLES)])
        half = np.hypot(half_width(counts / sizes), _UNSEEN / draws) + 1 / draws
        enough = np.minimum(events, draws - events) >= _FEWEST_FOR_T
        low = np.minimum(events / draws - half, np.where(enough, 1.0, low))
        high = np.maximum(events / draws + half, np.where(enough, 0.0, high))
    return np.maximum(low, 0.0), np.minimum(high, 1.0)


def probability_interval(events: Bool[np.ndarray, "*points draws"], sampler: str) -> Interval:
    return interval_of_counts(per_scramble(events), events.shape[-1], sampler)


def _event_counts(data: xr.Dataset, metric: str, limits: Sequence[Limit]) -> Int[np.ndarray, "points events scrambles"]:
    """How many draws break each limit, break any, and fail. Without limits, there is only the last."""
    first, samples = Column(data[metric]), data.sizes["sample"]
    counts = np.zeros((len(first.runs) // samples, len(limits) + 2 if limits else 1, SCRAMBLES), np.int32)
    for points, runs in first.pieces_by_point():
        names = {metric, *(limit.metric for limit in limits)}
        values = {name: Column(data[name])[runs].reshape(points.stop - points.start, -1) for name in names}
        events = [limit.broken(values[limit.metric]) for limit in limits]
        if limits:
            events.append(np.any(events, 0))
        events.append(np.isnan(values[metric]))
        counts[points] += per_scramble(np.stack(events, 1), runs.start % samples)
    return counts


def statistics(data: xr.Dataset, metrics: Sequence[str], limits: Sequence[Limit], sampler: str) -> xr.Dataset:
    """At each grid point: the probability of breaking each limit and any, and each metric's quantiles."""
    *dims, _ = data["status"].dims
    *grid, samples = data["status"].shape
    counts = _event_counts(data, metrics[0], limits)
    low, high = interval_of_counts(counts, samples, sampler)
    estimates = {"probability": counts.sum(-1) / samples, "low": low, "high": high}
    variables: dict[str, Any] = {name: ((*dims, "event"), x.reshape(*grid, -1)) for name, x in estimates.items()}
    for name in metrics:
        quantiles = Column(data[name]).quantiles(QUANTILES, failed=badness(name) * math.inf)
        variables[name] = (*dims, "quantile"), quantiles.reshape(*grid, -1), data[name].attrs
    events = [*(limit.breach for limit in limits), "any limit broken", "failed run"] if limits else ["failed run"]
    return xr.Dataset(variables, {dim: data[dim].variable for dim in dims} | {"event": events, "quantile": QUANTILES})


def quantile_records(statistics: xr.Dataset, metrics: Sequence[str]) -> Records:
    stacked = statistics[list(metrics)].to_dataarray("metric").transpose(..., "metric", "quantile")
    columns = {f"{100 * q:g} %": stacked.sel(quantile=q, drop=True) for q in stacked["quantile"].values}
    return records(xr.Dataset(columns), list(columns))


def worst_runs(data: xr.Dataset, metrics: Sequence[str], limits: Sequence[Limit], horizon: float) -> list[int]:
    """The first runs that failed in the solver, then those farthest past a limit, or highest in the first metric."""
    first, status = Column(data[metrics[0]]), Column(data["status"])
    judged = limits or [Limit(metrics[0], 1.0, lower=badness(metrics[0]) < 0)]

    def failed(runs: range) -> np.ndarray:
        suspect = np.isnan(first[runs])
        if suspect.any():  # the status is slow to read
            suspect &= status[runs] != "invalid"
        return np.where(suspect, 1.0, np.nan)

    def excess(runs: range) -> np.ndarray:
        return np.max([limit.excess(Column(data[limit.metric])[runs], horizon)[0] for limit in judged], 0)

    return first.highest(_FAILED_LISTED, failed) + first.highest(_WORST_LISTED, excess)


def ranges(data: xr.Dataset, metrics: Sequence[str], limits: Sequence[Limit]) -> dict[str, Records]:
    """Each metric's range over the runs that are ok, and how many runs break each limit; for each controller."""
    found: dict[str, Records] = {"ranges": [], "limits": []}
    labels = [{"controller": name} for name in data["controller"].values] if "controller" in data.dims else [{}]
    for label, metric in itertools.product(labels, metrics):
        column, low, high = Column(data[metric].sel(label)), np.nan, np.nan
        broken = {limit: 0 for limit in limits if limit.metric == metric}
        for runs in column.pieces():
            values = column[runs]
            low, high = np.fmin.reduce(values, initial=low), np.fmax.reduce(values, initial=high)
            broken = {limit: count + limit.broken(values).sum() for limit, count in broken.items()}
        found["ranges"].append(label | {"metric": metric, "lowest": low, "highest": high, "unit": data[metric].units})
        for limit, count in broken.items():
            found["limits"].append(label | {"limit": str(limit), "runs": len(column.runs), "broken by": count})
    return {key: table for key, table in found.items() if table}
