"""The answer of a sweep, or of a single run."""

from collections.abc import Iterator, Sequence

import numpy as np
import xarray as xr

from mfcjax.analysis.designs import Designs, Index, of_kind
from mfcjax.base.limits import badness
from mfcjax.base.outcomes import MARGIN, PROMISE, bare
from mfcjax.base.text import counted, listed
from mfcjax.plot.view import View
from mfcjax.plot.wording import percent, result, with_unit, words
from mfcjax.reports.sentences import phrases
from mfcjax.results import Column

_MOST_RUNS = 200_000  # that shares and typical changes are taken from


def _outcome(view: View, designs: Designs, index: Index) -> str:
    return phrases.at_worst(view, designs, index, [*view.criteria.leading, view.criteria.objective])


def _neighbours(designs: Designs, index: Index) -> Iterator[tuple[str, Index]]:
    """The next design to either side, along each axis of numbers."""
    for i, (name, axis) in enumerate(designs.axes.items()):
        order = np.argsort(axis).tolist() if name != "controller" else [index[i]]
        rank = order.index(index[i])
        for other in order[max(rank - 1, 0) : rank] + order[rank + 1 : rank + 2]:
            yield name, (*index[:i], other, *index[i + 1 :])


def _binding(view: View, designs: Designs, scores: np.ndarray, best: Index) -> str:
    """A limit binds if it rules out a neighbour that would be better."""
    breaking = ((name, index) for name, index in _neighbours(designs, best) if designs.kept[index] < 1)
    better = [(scores[index], name, index) for name, index in breaking if scores[index] < scores[best]]
    if better:
        _, name, index = min(better)
        broken = listed(phrases.limit(view, limit) for limit in view.limits if designs.breaks(limit)[index])
        return f"What binds it is {broken}: the next value, {view.place({name: designs.at(index)[name]})}, breaks that."
    numeric = {name: value for name, value in designs.at(best).items() if name != "controller"}
    ends = [words(name) for name, value in numeric.items() if value in np.sort(designs.axes[name])[[0, -1]]]
    if ends:
        return f"No limit binds it, but it lies at the end of the range of {listed(ends)}: a wider sweep may do better."
    return "No limit binds it." if numeric else ""


def _none_keeps_the_limits(view: View, designs: Designs) -> str:
    never = listed(phrases.limit(view, limit) for limit in view.limits if designs.breaks(limit).all())
    text = f"No design keeps the limits{phrases.over(designs, ' at every')}"
    text += f": all break {never}." if never else "."
    nearest = designs.nearest(view.criteria.objective)
    if share := designs.kept[nearest]:
        text += f" The nearest, {view.place(designs.at(nearest))}, keeps them in {percent(share)} of its runs."
        text += f" It has {phrases.at_worst(view, designs, nearest)}."
    return text


def _best_within_limits(view: View, designs: Designs) -> str:
    objective, keeping = view.criteria.objective, int((designs.distinct & (designs.kept == 1)).sum())
    if not keeping:
        return _none_keeps_the_limits(view, designs)
    verb = "keeps" if keeping == 1 else "keep"
    text = f"Of {counted(designs.count, 'design')}, {keeping:,} {verb} the limits"
    text += phrases.over(designs, " at every")
    if (best := designs.best(objective)) is None:
        return f"{text}, but none that is stable and resolved."
    text += f". The best in {words(objective)} is {view.place(designs.at(best))}, with {_outcome(view, designs, best)}."
    text += f" {_binding(view, designs, designs.scores(objective), best)}".rstrip()
    return text + phrases.passed_over(designs, objective, best)


def _best(view: View, designs: Designs, metrics: Sequence[str]) -> Iterator[str]:
    """A design that is the best in several of the `metrics` is named once."""
    leads: dict[Index, list[str]] = {}
    for metric in metrics:
        if (best := designs.best(metric)) is not None and designs.scores(metric)[best] < np.inf:
            leads.setdefault(best, []).append(metric)
    for best, (first, *others) in leads.items():
        text = f"The design with the {_superlative(first)} is {view.place(designs.at(best))}"
        text += f", with {_outcome(view, designs, best)}."
        text += "".join(f" It also has the {_superlative(metric)}." for metric in others)
        ruled_out = (phrases.passed_over(designs, metric, best) for metric in (first, *others))
        yield text + next(filter(None, ruled_out), "")


def _superlative(metric: str) -> str:
    if bare(metric) == "precision":
        return f"finest {words(metric)}"
    return f"{'widest' if badness(metric) < 0 else 'lowest'} {words(metric)}"


def _none_is_sound(view: View, designs: Designs) -> Iterator[str]:
    if MARGIN in view.metrics:
        nearest = designs.nearest(MARGIN)
        if view.criteria.is_unstable(designs.worst(MARGIN)[nearest]):
            place, outcome = view.place(designs.at(nearest)), _outcome(view, designs, nearest)
            yield f"No design is stable{phrases.over(designs, ' at every')}. The nearest is {place}, with {outcome}."
            return
    yield f"No design is the best: each fails, is unstable or is not resolved{phrases.over(designs, ' at some')}."
    yield from _extremes(view)


def _only_design(view: View, designs: Designs) -> Iterator[str]:
    """Whether it keeps the limits, and its metrics: those of the one run, or the worst with their places."""
    only = designs.nearest(view.metrics[0])
    if view.limits:
        broken = listed(phrases.limit(view, limit) for limit in view.limits if designs.breaks(limit)[only])
        share = f" It keeps them all in {percent(designs.kept[only])} of the runs." if designs.kept[only] else ""
        yield f"The design breaks {broken}.{share}" if broken else "The design keeps the limits in every run."
    if not designs.conditions:
        names = phrases.told(view, [*view.metrics[:4], *view.criteria.leading])
        yield f"The run has {phrases.amounts(view, {name: designs.worst(name)[only] for name in names})}."
    else:
        yield from _extremes(view)


def _worst_run(view: View, metric: str) -> str:
    column = Column(view.data[metric])
    (run,) = column.highest(1, lambda runs: badness(metric) * column[runs])
    point = column.index(run)
    amount = view.amount(metric, column.array[point])
    return f"The worst {words(metric)} of a run that is ok is {amount}, at {view.point(point)}."


def _extremes(view: View) -> Iterator[str]:
    return (_worst_run(view, metric) for metric in phrases.told(view, view.criteria.leading))


def _typical_changes(array: xr.DataArray, axes: list[str]) -> list[tuple[float, str]]:
    """For each axis, the median over the rest of the grid of the metric's span along it. The largest is first."""
    changes = []
    for name in axes:
        along = array.dims.index(name)
        with np.errstate(invalid="ignore"):  # a line that is infinite throughout has no span
            spans = np.ravel(np.fmax.reduce(array.values, along) - np.fmin.reduce(array.values, along))
        if (spans := np.sort(spans[~np.isnan(spans)])).size:
            changes.append((float(spans[(len(spans) - 1) // 2]), name))
    return sorted(changes, reverse=True)


def _influence(view: View, grid: xr.Dataset) -> Iterator[str]:
    name, part = next(view.controllers(grid))
    claims = []
    for metric in view.criteria.leading:
        changes = _typical_changes(part[metric], view.axes_of(name, view.axes))
        noise = view.floor(metric) + PROMISE * np.ma.median(np.ma.masked_invalid(np.abs(part[metric].values)))
        if len(changes) > 1 and changes[0][0] > 2 * noise:
            change = with_unit(result(float(f"{changes[0][0]:.2g}")), part[metric])
            effect = f"moves by {change}" if np.isfinite(changes[0][0]) else "makes infinite at some of its values"
            claims.append(f"{words(changes[0][1])} for {words(metric)}, which it typically {effect}")
    if claims:
        whose = f"With {phrases.controller(name)}, the" if grid.sizes.get("controller", 1) > 1 else "The"
        yield f"{whose} parameter that matters most is {', and '.join(claims)}."


def _ends(view: View, grid: xr.Dataset) -> Iterator[str]:
    """What the only axis does to each controller, from end to end."""
    (axis,) = view.axes
    first, last = (view.value(axis, value) for value in grid[axis].values[[0, -1]])
    for name, part in [one for one in view.controllers(grid) if view.axes_of(one[0], [axis])][:2]:
        ends = {metric: part[metric].values.ravel()[[0, -1]] for metric in view.criteria.leading}
        if not np.isnan(list(ends.values())).any():
            moves = (f"{words(k)} goes from {view.amount(k, a)} to {view.amount(k, b)}" for k, (a, b) in ends.items())
            span = with_unit(f"{first} to {last}", grid[axis])
            yield f"As {words(axis)} goes from {span}, {phrases.controller(name)}'s {listed(moves)}."


def _shares(view: View, grid: xr.Dataset) -> Iterator[str]:
    """How many of each controller's runs are unstable, meet a hazard, or never settle."""
    events: dict[str, list[tuple[str, float]]] = {}
    for name, part in view.controllers(grid):
        found = {f"{label[:1].upper()}{label[1:]} occurs": occurs.values for label, occurs in view.hazards(part)}
        if MARGIN in part:
            found["The loop is unstable"] = view.criteria.is_unstable(part[MARGIN].values)
        if settling_times := of_kind("settling_time", view.metrics):
            found["The error never settles"] = np.isinf(part[settling_times].to_dataarray().max("variable").values)
        for event, occurs in found.items():
            events.setdefault(event, []).append((name, float(occurs.mean())))
    about = "about " if grid[view.metrics[0]].size < view.data["status"].size else ""
    for event, shares in events.items():
        if any(share for _, share in shares):
            parts = (
                f"{about}{percent(share) if share or about else 'none'} of {phrases.controller(name)}'s runs"
                for name, share in sorted(shares, key=lambda pair: -pair[1])
            )
            yield f"{event} in {listed(parts)}." if view.data["status"].size > 1 else f"{event}."


def _of_designs(view: View, designs: Designs) -> Iterator[str]:
    savings = list(phrases.savings(view, designs))
    if designs.count == 1:
        yield from _only_design(view, designs)
    elif view.limits:
        yield from [_best_within_limits(view, designs), *savings]
    elif not designs.sound.any():
        yield from _none_is_sound(view, designs)
    else:
        leading = view.criteria.leading
        efforts = of_kind(leading[0], leading)
        others = [metric for metric in leading if metric not in efforts]
        yield from [*savings, *_best(view, designs, efforts if savings else [*others, *efforts])]


def sentences(view: View, designs: Designs | None) -> Iterator[str]:
    grid = view.thinned(view.metrics, _MOST_RUNS)
    of_designs = list(_of_designs(view, designs)) if designs else []
    yield from of_designs or _extremes(view)
    yield from _shares(view, grid)
    if view.axes:
        yield from _influence(view, grid) if len(view.axes) > 1 else _ends(view, grid)
