"""The answer of a Monte Carlo study."""

from collections.abc import Iterator, Mapping

import numpy as np
import xarray as xr

from mfcjax.analysis.limits import badness
from mfcjax.analysis.statistics import safest
from mfcjax.plot.view import View
from mfcjax.plot.wording import counted, estimate, listed, percent, words
from mfcjax.reports.grids import Designs
from mfcjax.reports.sentences import phrases

_ANY = "any limit broken"
_FEWEST_DRAWS, _MOST_DRAWS = 256, 50_000  # to tell which parameter matters

Point = dict[str, int]


def _first_lowest(scores: xr.DataArray) -> Point:
    index = np.unravel_index(np.nan_to_num(scores.values, nan=np.inf).argmin(), scores.shape)
    return {str(dim): int(i) for dim, i in zip(scores.dims, index, strict=True)}


def _place(view: View, point: Point) -> str:
    return view.place({dim: view.data[dim].values[i] for dim, i in point.items() if view.data.sizes[dim] > 1})


def _bad_tail(view: View, statistics: xr.Dataset) -> xr.Dataset:
    """The value of each metric that one draw in twenty is worse than."""
    return xr.Dataset(
        {m: statistics[m].sel(quantile=0.95 if badness(m) > 0 else 0.05, drop=True) for m in view.metrics}
    )


def _risk(view: View, statistics: xr.Dataset, point: Point) -> Iterator[str]:
    risks, here, draws = statistics.sel(event=_ANY), statistics.isel(point), counted(view.data.sizes["sample"], "draw")
    risk, low, high = (here[name].sel(event=_ANY).item() for name in ("probability", "low", "high"))
    if risk:
        share, interval = estimate(risk, low, high)
        text = f"{share} of {draws} break a limit (95 % interval: {interval})"
        causes = {phrases.limit(view, x): here["probability"].sel(event=x.breach).item() for x in view.limits}
        if here["probability"].sel(event="failed run") > risk / 2:
            text += ", mostly because the run fails"
        elif len(causes) > 1:
            text += f", most often {max(causes, key=causes.__getitem__)}"
    else:
        text = f"none of {draws} breaks a limit, so the risk is under {percent(high)} with 95 % confidence"
    if risks["probability"].size == 1:
        yield f"With this design, {text}."
        return
    yield f"The safest of the {risks['probability'].size:,} grid points is {_place(view, point)}: {text}."
    if close := int((risks["low"] <= high).sum()) - 1:
        yield f"The draws cannot tell it from {counted(close, 'other grid point')}: their intervals overlap."


def _scatter(view: View, statistics: xr.Dataset, point: Point) -> str:
    here = statistics.isel(point)

    def span(metric: str) -> str:
        low, high = (view.amount(metric, here[metric].sel(quantile=q)) for q in (0.05, 0.95))
        return f"{words(metric)} from {low} to {high}"

    failed = " A failed run counts as infinite." if here["probability"].sel(event="failed run") >= 0.05 else ""
    where = f"At {place}, nine" if (place := _place(view, point)) else "Nine"
    return f"{where} draws in ten have {listed(map(span, phrases.leading(view)))}.{failed}"


def _explained(parameter: np.ndarray, metric: np.ndarray) -> float:
    """The share of the metric's variance between bins of the parameter, less what chance would give."""
    bins = np.array_split(metric[np.argsort(parameter)], min(int(len(metric) ** 0.5), 64))
    within = sum(part.var() * len(part) for part in bins) / (len(metric) - len(bins))
    return float(1 - within / metric.var(ddof=1))


def _from_draws(view: View, point: Point, metric: str) -> dict[str, float]:
    draws = view.data[metric].isel(point).isel(sample=slice(_MOST_DRAWS)).compute()
    finite = np.isfinite(draws.values)
    if finite.sum() < _FEWEST_DRAWS or np.ptp(draws.values[finite]) <= view.floor(metric):
        return {}
    drawn = [str(name) for name, c in draws.coords.items() if c.dims == ("sample",) and name != "noise_seed"]
    return {name: _explained(draws[name].values[finite], draws.values[finite]) for name in drawn}


def _from_indices(indices: xr.Dataset, point: Point, metric: str) -> dict[str, float]:
    total = indices["total"].isel(point).sel(metric=metric).dropna("parameter")
    return dict(zip(total["parameter"].values, total.values.clip(max=1), strict=True))


def _influence(view: View, indices: xr.Dataset | None, point: Point) -> Iterator[str]:
    claims = []
    for metric in phrases.leading(view):
        shares = _from_draws(view, point, metric) if indices is None else _from_indices(indices, point, metric)
        if len(shares) > 1 and (most := max(shares.values())) > 0.1:
            claims.append(f"{words(max(shares, key=shares.__getitem__))} for {words(metric)} ({percent(most)})")
    if claims:
        how = "by the share of the variance that it explains" if indices is None else "by its total Sobol index"
        there = " there" * bool(_place(view, point))
        yield f"The parameter that matters most{there} is {', and '.join(claims)}, {how}."


def _worst_case(view: View, point: Point) -> Iterator[str]:
    coordinates = {dim: view.data[dim].values[i] for dim, i in point.items()}
    searched = [side["parameter"] for side in view.summary.get("worst_case_box", ())]
    searched += view.summary.get("drawn_jointly", ())
    for found in view.summary.get("worst_case", ()):
        if all(found[dim] == value for dim, value in coordinates.items()):
            (metric,) = (name for name in view.metrics if name in found)
            value = np.inf if found[metric] is None else found[metric]
            outcome = phrases.amounts(view, {metric: value}) if found["status"] == "ok" else "a run that fails"
            place = view.place({name: found[name] for name in searched})
            yield f"The worst case found{' there' * bool(_place(view, point))} is {outcome}, at {place}."


def sentences(view: View, groups: Mapping[str, xr.Dataset]) -> Iterator[str]:
    statistics = groups["statistics"]
    tail, objective = _bad_tail(view, statistics), phrases.leading(view)[0]
    if view.limits:
        point = safest(statistics)
        yield from _risk(view, statistics, point)
    else:
        point = _first_lowest(badness(objective) * tail[objective])
        if (place := _place(view, point)) and np.isfinite(tail[objective].isel(point)):
            yield f"Judged by the {words(objective)} that 95 % of the draws keep, the best grid point is {place}."
    scatter, influence = [_scatter(view, statistics, point)], list(_influence(view, groups.get("sensitivity"), point))
    yield from influence + scatter if "sensitivity" in groups else scatter + influence
    yield from _worst_case(view, point)
    if designs := Designs.of(view, tail):
        yield from phrases.savings(view, designs, "each as 95 % of the draws keep it")
