"""The answer of a Monte Carlo study."""

from collections.abc import Iterator, Mapping

import numpy as np
import xarray as xr

from mfcjax.analysis.designs import Designs, Point
from mfcjax.base.limits import badness
from mfcjax.base.text import counted, listed
from mfcjax.plot.view import View
from mfcjax.plot.wording import bracketed, estimate, percent, words
from mfcjax.reports.sentences import phrases

_ANY = "any limit broken"
_FEWEST_DRAWS = 256  # fewer do not tell which parameter matters
_MOST_DRAWS = 50_000  # more tell it no better


def _risk(view: View, here: xr.Dataset) -> str:
    """`here` holds the statistics of one grid point."""
    risk, low, high = (here[name].sel(event=_ANY).item() for name in ("probability", "low", "high"))
    draws = counted(view.data.sizes["sample"], "draw")
    if not risk:
        return f"none of {draws} breaks a limit, so the risk is under {percent(high)} with 95 % confidence"
    share, interval = estimate(risk, low, high)
    text = f"{share} of {draws} break a limit (95 % interval: {interval})"
    if here["probability"].sel(event="failed run") > risk / 2:
        return f"{text}, mostly because the run fails"
    causes = {phrases.limit(view, x): here["probability"].sel(event=x.breach).item() for x in view.limits}
    if len(causes) > 1:
        text += f", most often {max(causes, key=causes.__getitem__)}"
    return text


def _safest(view: View, statistics: xr.Dataset, designs: Designs, point: Point) -> Iterator[str]:
    index, condition = designs.nearest(view.criteria.objective), phrases.condition(view, designs, point)
    text = _risk(view, statistics.isel(point))
    if condition:
        text += f" (at its worst, with {condition})"
    if designs.count == 1:
        yield f"With this design, {text}."
        return
    noun = "grid point" if designs.count == statistics["low"].sel(event=_ANY).size else "design"
    ruled_out = phrases.passed_over(designs, view.criteria.objective, index)
    yield f"The safest of the {counted(designs.count, noun)} is {view.place(designs.at(index))}: {text}.{ruled_out}"
    risks = statistics[["low", "high"]].sel(event=_ANY)
    risks = risks.max([dim for dim in risks.dims if dim not in designs.axes])
    overlaps = designs.distinct & (risks["low"].values <= risks["high"].values[index])
    if close := int(overlaps.sum()) - 1:
        yield f"The draws cannot tell it from {counted(close, f'other {noun}')}: their intervals overlap."


def _best(view: View, designs: Designs) -> Iterator[str]:
    objective = view.criteria.objective
    index = designs.nearest(objective)
    if designs.count > 1 and designs.sound[index] and designs.scores(objective)[index] < np.inf:
        judged = f"Judged by the {words(objective)} that 95 % of the draws keep"
        judged += bracketed(phrases.over(designs))
        ruled_out = phrases.passed_over(designs, objective, index)
        yield f"{judged}, the best design is {view.place(designs.at(index))}.{ruled_out}"


def _scatter(view: View, statistics: xr.Dataset, point: Point) -> str:
    here = statistics.isel(point)
    reaches_failures = here["probability"].sel(event="failed run") >= 0.05

    def end(metric: str, share: float) -> str:
        value = here[metric].sel(quantile=share).item()
        return "a failed run" if reaches_failures and badness(metric) * value == np.inf else view.amount(metric, value)

    metrics = phrases.told(view, view.criteria.leading)
    spans = listed(f"{words(metric)} from {end(metric, 0.05)} to {end(metric, 0.95)}" for metric in metrics)
    where = f"At {place}, nine" if (place := view.point(point)) else "Nine"
    return f"{where} draws in ten have {spans}."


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


def _there(view: View, point: Point) -> str:
    """Refers back to the grid point, if the study has more than one."""
    return " there" if view.point(point) else ""


def _influence(view: View, indices: xr.Dataset | None, point: Point) -> Iterator[str]:
    claims = []
    for metric in view.criteria.leading:
        shares = _from_draws(view, point, metric) if indices is None else _from_indices(indices, point, metric)
        if len(shares) > 1 and (most := max(shares.values())) > 0.1:
            claims.append(f"{words(max(shares, key=shares.__getitem__))} for {words(metric)} ({percent(most)})")
    if claims:
        how = "by the share of the variance that it explains" if indices is None else "by its total Sobol index"
        yield f"The parameter that matters most{_there(view, point)} is {', and '.join(claims)}, {how}."


def _worst_case(view: View, point: Point) -> Iterator[str]:
    coordinates = {dim: view.data[dim].values[i] for dim, i in point.items()}
    searched = [side["parameter"] for side in view.findings.get("worst_case_box", ())]
    searched += view.findings.get("drawn_jointly", ())
    for found in view.findings.get("worst_case", ()):
        if all(found[dim] == value for dim, value in coordinates.items()):
            (metric,) = (name for name in view.metrics if name in found)
            value = np.inf if found[metric] is None else found[metric]
            outcome = phrases.amounts(view, {metric: value}) if found["status"] == "ok" else "a run that fails"
            place = view.place({name: found[name] for name in searched})
            yield f"The worst case found{_there(view, point)} is {outcome}, at {place}."


def sentences(view: View, groups: Mapping[str, xr.Dataset], designs: Designs) -> Iterator[str]:
    statistics, point = groups["statistics"], designs.shown()
    yield from _safest(view, statistics, designs, point) if view.limits else _best(view, designs)
    scatter, influence = [_scatter(view, statistics, point)], list(_influence(view, groups.get("sensitivity"), point))
    yield from influence + scatter if "sensitivity" in groups else scatter + influence
    yield from _worst_case(view, point)
    yield from phrases.savings(view, designs, "each as 95 % of the draws keep it")
