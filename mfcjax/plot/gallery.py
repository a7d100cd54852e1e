"""Which figures a study gets, and what each shows. A new kind of study gets a case in `pictures`."""

import collections
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import xarray as xr
from matplotlib.figure import Figure

from mfcjax.analysis.designs import Pair, of_kind
from mfcjax.base.outcomes import LOOP_MARGINS, MARGIN, bare
from mfcjax.plot import fit, margins, robustness, signals, tuning
from mfcjax.plot.curves import against_precision, bars, curves, guarantee, peaking
from mfcjax.plot.maps import draw
from mfcjax.plot.view import View
from mfcjax.plot.wording import words
from mfcjax.results import Kind

_MOST_AXES = 4  # that a controller is drawn along
_MOST_LOGS = 3  # in one figure

Groups = Mapping[str, xr.Dataset]


class Picture(NamedTuple):
    """A figure that is not drawn yet."""

    name: str
    caption: str
    draw: Callable[[], Any]


def _axes(view: View) -> list[str]:
    """ε comes first: it is what the others are mapped against."""
    return sorted(view.effective_axes, key=lambda name: bare(name) != "epsilon")


def _own_axes(view: View) -> list[list[str]]:
    """For each controller, the first of the axes that it has."""
    return [view.axes_of(name, _axes(view))[:_MOST_AXES] for name in view.controller_names]


def _lines(view: View, each: int = _MOST_AXES) -> list[str]:
    """The axes to draw curves along: up to so many for `each` controller."""
    return list(dict.fromkeys(axis for own in _own_axes(view) for axis in own[:each]))


def _planes(view: View, each: int = _MOST_AXES) -> list[tuple[str, str]]:
    """The axes to draw maps over: each controller's first against its others."""
    return list(dict.fromkeys((own[0], y) for own in _own_axes(view) for y in own[1:][:each]))


def _map(view: View, metric: str, x: str, y: str, suffix: str = "") -> Picture:
    caption = f"How {words(metric)} changes with {words(x)} and {words(y)}."
    return Picture(f"map_{metric}_{x}_{y}{suffix}", caption, partial(draw, view, metric, x, y))


def _asked_maps(view: View, maps: Iterable[Mapping[str, Any]]) -> Iterator[Picture]:
    """Those of [plot]. A map that is asked for again, at another slice, gets a number."""
    counts = collections.Counter()
    for asked in maps:
        key = metric, x, y = asked["metric"], asked["x"], asked["y"]
        counts[key] += 1
        if metric in view.metrics and x in view.axes and y in view.axes:  # a selection from the results may lack them
            suffix = f"_{counts[key]}" if counts[key] > 1 else ""
            yield _map(View(view.data, {**view.at, **asked["at"]}), metric, x, y, suffix)


def _tradeoff(view: View, pair: Pair) -> Picture:
    name = "tradeoff" if pair.precision == "precision" and len(view.pairs) == 1 else "_".join(["tradeoff", *pair])
    caption = f"What each ε buys in {words(pair.precision)} and costs in {words(pair.effort)}. Lower left is better."
    return Picture(name, caption, lambda: against_precision(view, pair).figure)


def _of_sweep(view: View, groups: Groups) -> Iterator[Picture]:
    axes = _axes(view)
    tradeoffs = [_tradeoff(view, pair) for pair in view.pairs if view.epsilon_of(pair.precision) in axes]
    yield from tradeoffs
    if "corners" in groups:
        caption = "The signals at the sweep's corners. The first row shows the peak close up."
        yield Picture("corners", caption, partial(signals.at_corners, view, groups["corners"]))
    if "maps" in view.results.labels.plot:
        yield from _asked_maps(view, view.results.labels.plot["maps"])
    else:
        kinds = [view.effort or view.metrics[0], MARGIN, *LOOP_MARGINS]
        if "sample_time" in axes[:_MOST_AXES] or not tradeoffs:
            kinds.append("precision")
        mapped = dict.fromkeys(metric for kind in kinds for metric in of_kind(kind, view.metrics))
        yield from (_map(view, metric, x, y) for x, y in _planes(view) for metric in mapped)
    for axis in _lines(view, each=1):
        yield Picture(f"metrics_{axis}", f"Each metric along {words(axis)}.", partial(curves, view, axis, view.metrics))
    if not axes and view.data.sizes.get("controller", 1) > 1:
        yield Picture("metrics_controller", "Each metric, for each controller.", partial(bars, view))


def _of_draws(view: View, statistics: xr.Dataset | None) -> Iterator[Picture]:
    risk = "a draw breaks a limit" if view.limits else "a run fails"
    if statistics is not None:
        for axis in _lines(view):
            caption = f"How likely {risk}, along {words(axis)}."
            yield Picture(f"failure_{axis}", caption, partial(robustness.failure_curves, view, statistics, axis))
        for x, y in _planes(view):
            caption = f"How likely {risk}, over {words(x)} and {words(y)}."
            yield Picture(f"failure_{x}_{y}", caption, partial(robustness.failure_map, view, statistics, x, y))
    caption = "The share of draws that stay under each value of a metric."
    yield Picture("distributions", caption, partial(robustness.distributions, view))


def _tuned(view: View, *axes: str) -> list[str]:
    """The tuned parameters of the controllers that have these axes. None, if one design serves them all."""
    if set(axes) <= set(view.roles.across):
        return []
    having = [name for name in view.controller_names if len(view.axes_of(name, axes)) == len(axes)]
    return [tuned for tuned in view.layout.tuned if any(view.axes_of(name, [tuned]) for name in having)]


def _of_tuning(view: View, groups: Groups) -> Iterator[Picture]:
    objective = str(view.layout.objective)
    fronts = {limit.axis: limit.metric for limit in view.limits if limit.value is None}
    for axis in _lines(view):
        if axis in fronts:
            caption = f"The best {words(objective)} found for each limit on {words(fronts[axis])}."
            name = f"pareto_{axis.removesuffix('_limit')}"
            yield Picture(name, caption, partial(tuning.pareto, view, objective, axis, fronts[axis]))
        if axis in view.roles.across:
            caption = f"How the one design does along {words(axis)}."
            names = list(dict.fromkeys([objective, *(limit.metric for limit in view.limits)]))
        else:
            caption, names = f"The tuned designs along {words(axis)}.", [objective, *_tuned(view, axis)]
        yield Picture(f"designs_{axis}", caption, partial(curves, view, axis, names))
    for x, y in _planes(view, each=1):
        for name in [*_tuned(view, x, y)[:_MOST_AXES], objective]:
            caption = f"The tuned designs' {words(name)} over {words(x)} and {words(y)}."
            yield Picture(f"map_{name}_{x}_{y}", caption, partial(draw, view, name, x, y))
    if "landscape" in groups:
        caption = "The objective over the tuned parameters, with the design that the searches found."
        yield Picture("landscape", caption, partial(tuning.landscape, view, groups["landscape"]))
        caption = "The progress of each search. Starts that end together speak for a global optimum."
        yield Picture("convergence", caption, partial(tuning.convergence, groups["landscape"]))


def _of_fit(data: xr.Dataset) -> Iterator[Picture]:
    for number, first in enumerate(range(0, data.sizes["logs"], _MOST_LOGS), 1):
        logs = range(data.sizes["logs"])[first : first + _MOST_LOGS]
        caption = "Each measured output beside the fitted model's, what is left between them, and what drove the plant."
        yield Picture("fit" if number == 1 else f"fit_{number}", caption, partial(fit.over_time, data, logs))
    if data.sizes["parameter"] > 1:
        caption = "How the parameters' errors go together. Near ±1, the log tells a combination far better than either."
        yield Picture("correlations", caption, partial(fit.correlations, data))


def _of_groups(view: View, groups: Groups, signals_caption: str) -> Iterator[Picture]:
    """Those of the further tables that several kinds of study may have."""
    if "open_loop" in groups:
        caption = "The open loop L and the sensitivity of the named designs, each where its sensitivity peaks highest."
        yield Picture("margins", caption, partial(margins.of_designs, view, groups["open_loop"]))
    if "sensitivity" in groups:
        caption = "Each parameter's share of the variance: alone (first order), and with its interactions (total)."
        yield Picture("sensitivity", caption, partial(robustness.sobol_chart, view, groups["sensitivity"]))
    if "guarantee" in groups:
        caption = "The guaranteed bounds on the error, beside the simulated error."
        yield Picture("guarantee", caption, partial(guarantee, view, groups["guarantee"]))
    if "peaking" in groups:
        caption = "Each controller's highest peak input over the initial states, along ε."
        yield Picture("peaking", caption, partial(peaking, groups["peaking"]))
    if "signals" in groups:
        caption = "How the signals scatter over time." if "quantile" in groups["signals"].dims else signals_caption
        yield Picture("signals", caption, partial(signals.over_time, groups["signals"]))


def pictures(view: View, groups: Groups) -> Iterator[Picture]:
    """Their names are fit for files."""
    signals_caption = "The signals over time."
    match view.results.kind:
        case Kind.sweep if view.has_draws:
            own = _of_draws(view, groups.get("statistics"))
        case Kind.sweep:
            own = _of_sweep(view, groups)
        case Kind.tuning:
            own = _of_tuning(view, groups)
            signals_caption = "The signals before and after tuning."
        case Kind.fit:
            own = _of_fit(view.data)
    for picture in (*own, *_of_groups(view, groups, signals_caption)):
        yield picture._replace(name=re.sub(r"[^\w.-]", "_", picture.name))


def figures(results: xr.Dataset, groups: Mapping[str, xr.Dataset] | None = None) -> Iterator[tuple[str, Figure]]:
    """The figures that suit these results, with their names. `groups` are the further tables of stored results."""
    yield from ((picture.name, picture.draw()) for picture in pictures(View(results), groups or {}))
