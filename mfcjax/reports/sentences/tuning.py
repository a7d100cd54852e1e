"""The answer of a tuning study: of one design, or of one at each grid point."""

import collections
from collections.abc import Iterator

import numpy as np
import xarray as xr

from mfcjax.analysis.designs import Designs
from mfcjax.base.limits import ACTIVE, Limit
from mfcjax.base.outcomes import LOOP_UNITS, PROMISE, bare
from mfcjax.base.text import counted, listed
from mfcjax.plot.view import View
from mfcjax.plot.wording import bracketed, estimate, percent, setting, with_unit, words
from mfcjax.reports.sentences import phrases
from mfcjax.results import Constraint

_MOST_POINTS = 2  # that are named for one limit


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


def _worst(values: xr.DataArray, badness: int) -> xr.DataArray:
    """Of one design's values, over the axes that it was tuned across. A failed run is the worst."""
    run = np.unravel_index((badness * values.values).argmax(), values.shape)
    return values[run]


def _at(view: View, run: xr.DataArray | xr.Dataset) -> str:
    """Names a point of the axes that the design was tuned across. It is empty if there are none."""
    place = view.place({axis: run[axis].item() for axis in view.roles.across})
    return f" at {place}" if place else ""


def _against_untuned(view: View, design: xr.Dataset) -> str:
    """Only against a design that the user gave: nobody chose the defaults."""
    metric = view.criteria.objective
    if "untuned" not in design or view.findings.get("untuned_is_default"):
        return ""
    tuned, untuned = (_worst(design[name], view.criteria.badness(metric)).item() for name in (metric, "untuned"))
    if np.isnan(untuned):
        return ""
    before = f"{view.amount(metric, untuned)} before tuning"
    if not design["untuned_feasible"].all():
        before += ", when the limits are not kept"
    if _saves(view, tuned, untuned):
        return f" Its {words(metric)} is {percent(1 - tuned / untuned)} less than the {before}."
    return f" Its {words(metric)} is {before}."


def _nearest_to(design: xr.Dataset, limit: Limit) -> xr.DataArray:
    """The design's run that comes nearest to the limit, or breaks it most."""
    return _worst(design[limit.metric], -1 if limit.lower else 1)


def _by_how_much(value: float, bound: float) -> str:
    """It is empty unless both are positive and finite."""
    low, high = sorted([value, bound])
    if not 0 < low <= high < np.inf:
        return ""
    return f" by a factor of {setting(high / low, 3)}" if high > 2 * low else f" by {percent((high - low) / bound)}"


def _misses(view: View, design: xr.Dataset) -> Iterator[str]:
    """By how much the design misses each limit that it breaks."""
    for limit in view.limits:
        run, bound = _nearest_to(design, limit), float(limit.bound(design.coords))
        if limit.broken(run.values, bound):
            yield f"{phrases.limit(view, limit)}{_by_how_much(run.item(), bound)}{_at(view, run)}"


def _none_found(view: View, design: xr.Dataset, place: str, opening: str) -> Iterator[str]:
    worst = {name: _worst(design[name], view.criteria.badness(name)) for name in view.metrics}
    if np.isnan(worst[view.criteria.objective]):
        yield f"{opening} Even with the nearest, {place}, the run fails{_at(view, worst[view.criteria.objective])}."
    else:
        misses = "" if "kept" in design else listed(_misses(view, design))
        nearest = f"{opening} The nearest is {place}, with {phrases.amounts(view, worst)}."
        yield f"{nearest} It misses {misses}." if misses else nearest
    if searched := view.findings.get("searched"):
        bounds = listed(
            f"{words(name)} from {setting(low)} to {with_unit(setting(high), view.data[name])}"
            for name, (low, high) in searched["bounds"].items()
        )
        yield f"The search covered {bounds}, from {counted(searched['starts'], 'start')}."


def _binding_points(view: View, design: xr.Dataset, constraint: Constraint) -> str:
    """Where a constraint binds, if the design was tuned across axes."""
    if constraint.kind == "probability":
        return _at(view, _worst(design["kept"], -1))
    sides = [limit for limit in view.limits if constraint == ("limit", limit.metric)]
    if not sides:
        return ""

    values, horizon = design[constraint.subject], view.criteria.horizon
    excess = np.max([x.excess(values.values, horizon, float(x.bound(design.coords)))[0] for x in sides], 0)
    tightest = excess.argmax()
    reached = np.union1d(tightest, np.flatnonzero((excess > -ACTIVE) & (excess.max() <= 0)))
    named = reached if len(reached) <= _MOST_POINTS else [tightest]
    places = " and".join(_at(view, values[np.unravel_index(run, values.shape)]) for run in named)
    return places if len(named) == len(reached) else f"{places} and {len(reached) - 1:,} other points"


def _bound_by(view: View, design: xr.Dataset) -> Iterator[str]:
    metric = view.criteria.objective
    active = Constraint.read(design["active"].values.flat[0])
    constraints = listed(_constraint(view, one) + _binding_points(view, design, one) for one in active)
    yield f"It is bound by {constraints}." if constraints else "No limit binds it, and no bound."
    if view.roles.across:
        run = _worst(design[metric], view.criteria.badness(metric))
        yield (
            f"This one design serves every {listed(map(words, view.roles.across))}, and each figure is its worst over "
            f"them. Its {_statistic(view, metric)} is worst{_at(view, run)}."
        )
    if "kept" in design and view.limits:
        run = design.isel(design["kept"].argmin(...) if view.roles.across else {})
        share, interval = estimate(*(run[name].item() for name in ("kept", "kept_low", "kept_high")))
        yield f"On fresh draws it keeps the limits in {share} of the runs{_at(view, run)} (95 % interval: {interval})."


def _design(view: View, designs: Designs) -> Iterator[str]:
    """The best choice, where it does worst."""
    metric = view.criteria.objective
    point = {axis: index for axis, index in designs.shown().items() if axis not in view.roles.across}
    design, there = view.data.isel(point).compute(), ""
    place = view.place(designs.at(designs.nearest(metric)) | designs.tuned_at(point))
    controller = designs.controllers[point.get("controller", 0)]
    if condition := view.point({name: point[name] for name in view.axes_of(controller, designs.own_conditions)}):
        there = " there"
        whose = ", for the choice that is best at its worst," if designs.count > 1 else ""
        conditions = listed(map(words, designs.own_conditions))
        yield f"Each {conditions} has its own design. The hardest{whose} is {condition}."
    if design["feasible"].all():
        which = f"The best design found{there}"
        if view.limits:
            which += " that keeps the limits"
        amounts = phrases.outcome(view, designs, designs.nearest(metric), [metric])
        outcome = listed(f"its {_statistic(view, name)} is {amount}" for name, amount in amounts.items())
        yield f"{which} is {place}: {outcome}.{_against_untuned(view, design)}"
    else:
        if view.data["feasible"].any() or view.data["status"].size == design["status"].size:
            opening = f"No design was found that keeps the limits{there}."
        else:
            opening = (
                f"No design was found that keeps the limits, at any of the {view.data['status'].size:,} grid points."
            )
        yield from _none_found(view, design, place, opening)
    yield from _bound_by(view, design)


def _at_worst(view: View, data: xr.Dataset) -> xr.Dataset:
    """Each design once, with its objective at its worst over the axes that it was tuned across."""
    metric, across = view.criteria.objective, [axis for axis in view.roles.across if axis in data.dims]
    badness = view.criteria.badness(metric)
    worst = badness * (badness * data[metric]).max(across, skipna=False)
    return data.isel(dict.fromkeys(across, 0), drop=True).assign({metric: worst})


def _savings(view: View, designs: xr.Dataset) -> Iterator[str]:
    """Both controllers are tuned to the same limits, so each grid point is a fair comparison."""
    metric, parts = view.criteria.objective, dict(view.controllers(designs))
    if bare(metric) in LOOP_UNITS or view.criteria.maximise:
        return
    for pair in phrases.rivals(list(parts)):
        ours, theirs = (parts[name][metric].where(parts[name]["feasible"]).values.ravel() for name in pair)
        both = np.flatnonzero(np.isfinite(ours + theirs) & (theirs > 0))
        if not both.size:
            continue
        ranked, told = both[np.argsort(ours[both] / theirs[both])], []
        for run in dict.fromkeys(ranked[[0, -1]]):
            point = parts[pair[0]][metric][np.unravel_index(run, parts[pair[0]][metric].shape)]
            place = bracketed(view.place({axis: point[axis].item() for axis in view.axes if axis in designs.dims}))
            told.append(phrases.comparison(view, pair, metric, float(ours[run]), float(theirs[run])) + place)
        opening = "With both tuned to the same limits" if view.limits else "With both tuned"
        yield f"{opening}, {told[0]}." if len(told) == 1 else f"{opening}, at best {told[0]}. At worst {told[1]}."


def _front(view: View, axis: str, limited: str) -> Iterator[str]:
    """What tightening a limit costs."""
    metric = view.criteria.objective
    free = [axis, *(name for name in view.roles.across if name in view.axes)]
    for name, front in list(view.controllers(_at_worst(view, view.along(*free))))[:2]:
        front = front.isel({axis: front["feasible"].values})
        if front.sizes[axis] > 1:
            ends = front.isel({axis: [-1, 0]})
            limits = " to ".join(view.amount(limited, value) for value in ends[axis].values)
            values = " to ".join(view.amount(metric, value) for value in ends[metric].values)
            yield (
                f"As the limit on {words(limited)} goes from {limits}, {phrases.controller(name)}'s best "
                f"{_statistic(view, metric)} goes from {values}{bracketed(view.held(*free))}."
            )


def _binding(view: View, active: np.ndarray) -> Iterator[str]:
    held = collections.Counter(constraint for entry in active for constraint in _constraints(view, entry))
    if held:
        most = listed(f"{constraint} binds {count:,}" for constraint, count in held.most_common(3))
        yield f"Of the {counted(len(active), 'design')} that keep the limits, {most}."


def sentences(view: View, designs: Designs) -> Iterator[str]:
    data = _at_worst(view, view.data.compute())
    feasible = data["feasible"].values
    yield from _savings(view, data)
    if fronts := [limit for limit in view.limits if limit.axis in view.axes]:
        yield from _front(view, fronts[0].axis, fronts[0].metric)
        yield from _binding(view, data["active"].values[feasible])
    yield from _design(view, designs)
