"""The answer of a tuning study: of one design, or of one at each grid point."""

import collections
from collections.abc import Iterator

import numpy as np
import xarray as xr

from mfcjax.analysis.limits import badness
from mfcjax.plot.view import View
from mfcjax.plot.wording import PROMISE, counted, estimate, listed, percent, words
from mfcjax.reports.sentences import phrases


def _objective(view: View) -> str:
    """Its name, as the statistic that it is if there are draws."""
    tune, name = view.study["tune"], words(view.layout["objective"])
    if "kept" not in view.data:
        return name
    if tune.get("statistic") == "cvar":
        return f"mean {name} in the worst {percent(tune.get('tail', 0.1))}"
    return f"mean {name}"


def _constraints(view: View, active: str) -> list[str]:
    """A design's `active`, in words."""

    def worded(entry: str) -> str:
        name, _, kind = entry.partition(" ")
        if kind == "limit":
            sides = [limit for limit in view.limits if limit.metric == name]
            return phrases.limit(view, sides[0]) if len(sides) == 1 else f"a limit on {words(name)}"
        if kind.endswith("bound"):
            return f"the {kind} on {words(name)}"
        return f"the demand to keep the limits in {percent(view.study['tune'].get('probability', 0.95))} of the draws"

    return [] if active == "none" else [worded(entry) for entry in active.split(", ")]


def _saves(view: View, tuned: float, untuned: float) -> bool:
    floor, maximised = view.floor(view.layout["objective"]), view.study["tune"].get("maximise")
    return floor < tuned < (1 - 2 * PROMISE) * untuned < np.inf and not maximised


def _against_untuned(view: View, design: xr.Dataset) -> str:
    metric = view.layout["objective"]
    tuned, untuned = design[metric].item(), design["untuned"].item() if "untuned" in design else np.nan
    if np.isnan(untuned):
        return ""
    before = f"{view.amount(metric, untuned)} before tuning"
    before += "" if design["untuned_feasible"] else ", when the limits are not kept"
    if _saves(view, tuned, untuned):
        return f" That is {percent(1 - tuned / untuned)} less than the {before}."
    return f" It is {before}."


def _design(view: View, design: xr.Dataset) -> Iterator[str]:
    metric = view.layout["objective"]
    varied = [dim for dim in view.dims if view.data.sizes[dim] > 1]
    place = view.place({name: design[name].item() for name in (*varied, *view.layout["tuned"])})
    if not design["feasible"]:
        values = phrases.amounts(view, {name: design[name] for name in view.metrics})
        yield f"No design was found that keeps the limits. The nearest is {place}, with {values}."
    else:
        which = "The best design found" + " that keeps the limits" * bool(view.limits)
        outcome = f"its {_objective(view)} is {view.amount(metric, design[metric])}"
        yield f"{which} is {place}: {outcome}.{_against_untuned(view, design)}"
    constraints = listed(_constraints(view, design["active"].item()))
    yield f"It is bound by {constraints}." if constraints else "No limit binds it, and no bound."
    if "kept" in design and view.limits:
        share, interval = estimate(*(design[name].item() for name in ("kept", "kept_low", "kept_high")))
        yield f"On fresh draws it keeps the limits in {share} of the runs (95 % interval: {interval})."


def _savings(view: View, designs: xr.Dataset) -> Iterator[str]:
    """Both controllers are tuned to the same limits, so each grid point is a fair comparison."""
    metric, parts = view.layout["objective"], dict(view.controllers(designs))
    if badness(metric) < 0 or view.study["tune"].get("maximise"):
        return
    for pair in phrases.rivals(list(parts)):
        ours, theirs = (parts[name][metric].where(parts[name]["feasible"]).values.ravel() for name in pair)
        both = np.flatnonzero(np.isfinite(ours + theirs) & (theirs > 0))
        if not both.size:
            continue
        ranked, told = both[np.argsort(ours[both] / theirs[both])], []
        for run in dict.fromkeys(ranked[[0, -1]]):
            point = parts[pair[0]][metric][np.unravel_index(run, parts[pair[0]][metric].shape)]
            place = phrases.bracketed(view.place({axis: point[axis].item() for axis in view.axes}))
            told.append(phrases.comparison(view, pair, metric, ours[run], theirs[run]) + place)
        opening = "With both tuned" + " to the same limits" * bool(view.limits)
        yield f"{opening}, {told[0]}." if len(told) == 1 else f"{opening}, at best {told[0]}. At worst {told[1]}."


def _front(view: View, axis: str, limited: str) -> Iterator[str]:
    """What tightening a limit costs."""
    metric = view.layout["objective"]
    for name, front in list(view.controllers(view.along(axis)))[:2]:
        front = front.isel({axis: front["feasible"].values})
        if front.sizes[axis] > 1:
            ends = front.isel({axis: [-1, 0]})
            limits = " to ".join(view.amount(limited, value) for value in ends[axis].values)
            values = " to ".join(view.amount(metric, value) for value in ends[metric].values)
            yield (
                f"As the limit on {words(limited)} goes from {limits}, {phrases.controller(name)}'s best "
                f"{_objective(view)} goes from {values}{phrases.bracketed(view.held(axis))}."
            )


def sentences(view: View) -> Iterator[str]:
    designs, metric = view.data.compute(), view.layout["objective"]
    feasible, count = designs["feasible"].values, designs["feasible"].size
    if count == 1:
        yield from _design(view, designs.squeeze())
        return
    if not feasible.any():
        yield f"No design was found that keeps the limits, at any of the {count:,} grid points."
        return
    yield from _savings(view, designs)
    if fronts := [limit for limit in view.limits if limit.axis in view.axes]:
        yield from _front(view, fronts[0].axis, fronts[0].metric)
        held = collections.Counter(
            c for active in designs["active"].values[feasible] for c in _constraints(view, active)
        )
        if held:
            most = listed(f"{constraint} binds {n:,}" for constraint, n in held.most_common(3))
            yield f"Of the {counted(int(feasible.sum()), 'design')} that keep the limits, {most}."
    else:
        scores = designs[metric].values[feasible] * (-1 if view.study["tune"].get("maximise") else 1)
        best = np.unravel_index(np.flatnonzero(feasible)[scores.argmin()], feasible.shape)
        yield from _design(view, designs.isel(dict(zip(view.dims, best, strict=True))))
