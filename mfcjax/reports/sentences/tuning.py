"""The answer of a tuning study: of one design, or of one at each grid point."""

import collections
from collections.abc import Iterator

import numpy as np
import xarray as xr

from mfcjax.analysis.designs import Designs
from mfcjax.base.outcomes import MARGIN, PROMISE
from mfcjax.base.text import counted, listed
from mfcjax.plot.view import View
from mfcjax.plot.wording import bracketed, estimate, percent, words
from mfcjax.reports.sentences import phrases
from mfcjax.results import Constraint


def _statistic(view: View, metric: str) -> str:
    """Its name, as the statistic that it is if there are draws."""
    tune, name = view.study["tune"], words(metric)
    if "kept" not in view.data:
        return name
    if tune.get("statistic") == "cvar":
        return f"mean {name} in the worst {percent(tune.get('tail', 0.1))}"
    return f"mean {name}"


def _constraint(view: View, constraint: Constraint) -> str:
    kind, subject = constraint
    if kind == "limit":
        sides = [limit for limit in view.limits if limit.metric == subject]
        return phrases.limit(view, sides[0]) if len(sides) == 1 else f"a limit on {words(subject)}"
    if kind == "probability":
        return f"the demand to keep the limits in {percent(view.study['tune'].get('probability', 0.95))} of the draws"
    return f"the {kind} on {words(subject)}"


def _constraints(view: View, active: str) -> list[str]:
    """A design's `active`, in words."""
    return [_constraint(view, constraint) for constraint in Constraint.read(active)]


def _saves(view: View, tuned: float, untuned: float) -> bool:
    floor = view.floor(view.criteria.objective)
    return floor < tuned < (1 - 2 * PROMISE) * untuned < np.inf and not view.criteria.maximise


def _against_untuned(view: View, design: xr.Dataset) -> str:
    metric = view.criteria.objective
    tuned, untuned = design[metric].item(), design["untuned"].item() if "untuned" in design else np.nan
    if np.isnan(untuned):
        return ""
    before = f"{view.amount(metric, untuned)} before tuning"
    if not design["untuned_feasible"]:
        before += ", when the limits are not kept"
    if _saves(view, tuned, untuned):
        return f" Its {words(metric)} is {percent(1 - tuned / untuned)} less than the {before}."
    return f" Its {words(metric)} is {before}."


def _design(view: View, designs: Designs) -> Iterator[str]:
    """The best choice, where it does worst."""
    metric, point = view.criteria.objective, designs.shown()
    design, there = view.data.isel(point).compute(), ""
    tuned = {name: design[name].item() for name in view.layout.tuned}
    place = view.place(designs.at(designs.nearest(metric)) | tuned)
    if condition := phrases.condition(view, designs, point):
        there = " there"
        whose = ", for the choice that is best at its worst," if designs.count > 1 else ""
        yield f"Each {listed(map(words, designs.conditions))} has its own design. The hardest{whose} is {condition}."
    if not design["feasible"]:
        values = phrases.amounts(view, {name: design[name] for name in view.metrics})
        yield f"No design was found that keeps the limits{there}. The nearest is {place}, with {values}."
    else:
        which = f"The best design found{there}"
        if view.limits:
            which += " that keeps the limits"
        amounts = phrases.outcome(view, designs, designs.nearest(metric), [metric])
        outcome = listed(f"its {_statistic(view, name)} is {amount}" for name, amount in amounts.items())
        yield f"{which} is {place}: {outcome}.{_against_untuned(view, design)}"
    constraints = listed(_constraints(view, design["active"].item()))
    yield f"It is bound by {constraints}." if constraints else "No limit binds it, and no bound."
    if "kept" in design and view.limits:
        share, interval = estimate(*(design[name].item() for name in ("kept", "kept_low", "kept_high")))
        yield f"On fresh draws it keeps the limits in {share} of the runs (95 % interval: {interval})."


def _savings(view: View, designs: xr.Dataset) -> Iterator[str]:
    """Both controllers are tuned to the same limits, so each grid point is a fair comparison."""
    metric, parts = view.criteria.objective, dict(view.controllers(designs))
    if metric == MARGIN or view.criteria.maximise:
        return
    for pair in phrases.rivals(list(parts)):
        ours, theirs = (parts[name][metric].where(parts[name]["feasible"]).values.ravel() for name in pair)
        both = np.flatnonzero(np.isfinite(ours + theirs) & (theirs > 0))
        if not both.size:
            continue
        ranked, told = both[np.argsort(ours[both] / theirs[both])], []
        for run in dict.fromkeys(ranked[[0, -1]]):
            point = parts[pair[0]][metric][np.unravel_index(run, parts[pair[0]][metric].shape)]
            place = bracketed(view.place({axis: point[axis].item() for axis in view.axes}))
            told.append(phrases.comparison(view, pair, metric, ours[run], theirs[run]) + place)
        opening = "With both tuned to the same limits" if view.limits else "With both tuned"
        yield f"{opening}, {told[0]}." if len(told) == 1 else f"{opening}, at best {told[0]}. At worst {told[1]}."


def _front(view: View, axis: str, limited: str) -> Iterator[str]:
    """What tightening a limit costs."""
    metric = view.criteria.objective
    for name, front in list(view.controllers(view.along(axis)))[:2]:
        front = front.isel({axis: front["feasible"].values})
        if front.sizes[axis] > 1:
            ends = front.isel({axis: [-1, 0]})
            limits = " to ".join(view.amount(limited, value) for value in ends[axis].values)
            values = " to ".join(view.amount(metric, value) for value in ends[metric].values)
            yield (
                f"As the limit on {words(limited)} goes from {limits}, {phrases.controller(name)}'s best "
                f"{_statistic(view, metric)} goes from {values}{bracketed(view.held(axis))}."
            )


def _binding(view: View, active: np.ndarray) -> Iterator[str]:
    held = collections.Counter(constraint for entry in active for constraint in _constraints(view, entry))
    if held:
        most = listed(f"{constraint} binds {count:,}" for constraint, count in held.most_common(3))
        yield f"Of the {counted(len(active), 'design')} that keep the limits, {most}."


def sentences(view: View, designs: Designs) -> Iterator[str]:
    data = view.data.compute()
    feasible = data["feasible"].values
    if feasible.size > 1 and not feasible.any():
        yield f"No design was found that keeps the limits, at any of the {feasible.size:,} grid points."
        return
    yield from _savings(view, data)
    if fronts := [limit for limit in view.limits if limit.axis in view.axes]:
        yield from _front(view, fronts[0].axis, fronts[0].metric)
        yield from _binding(view, data["active"].values[feasible])
    yield from _design(view, designs)
