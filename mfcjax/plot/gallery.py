"""Which figures a study gets."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

import xarray as xr
from matplotlib.figure import Figure

from mfcjax.plot import robustness, theorems, tuning
from mfcjax.plot.curves import bars, curves
from mfcjax.plot.maps import heatmap
from mfcjax.plot.signals import over_time
from mfcjax.plot.tradeoff import tradeoff
from mfcjax.plot.view import View
from mfcjax.scenario import MARGIN

_MOST_AXES = 4
Figures = Iterator[tuple[str, Any]]


def _axes(view: View) -> list[str]:
    """ε comes first: it is what the others are mapped against."""
    return sorted(view.axes, key=lambda name: name != "epsilon")[:_MOST_AXES]


def _of_sweep(view: View) -> Figures:
    axes = _axes(view)
    trades = "epsilon" in axes and "precision" in view.metrics and view.effort
    if trades:
        yield "tradeoff", tradeoff(view.data).figure
    mapped = [view.effort or view.metrics[0], MARGIN, *(["precision"] if "sample_time" in axes or not trades else [])]
    for y in axes[1:]:
        for metric in (name for name in dict.fromkeys(mapped) if name in view.metrics):
            yield f"map_{metric}_{axes[0]}_{y}", heatmap(view.data, metric, axes[0], y)
    if axes:
        yield f"metrics_{axes[0]}", curves(view, axes[0], view.metrics)
    elif view.data.sizes.get("controller", 1) > 1:
        yield "metrics_controller", bars(view)


def _of_draws(view: View, statistics: xr.Dataset | None) -> Figures:
    axes = _axes(view)
    yield "distributions", robustness.distributions(view)
    if statistics is not None:
        yield from ((f"failure_{axis}", robustness.failure_curves(view, statistics, axis)) for axis in axes)
        yield from ((f"failure_{axes[0]}_{y}", robustness.failure_map(view, statistics, axes[0], y)) for y in axes[1:])


def _of_tuning(view: View) -> Figures:
    fronts = {limit["axis"]: limit["metric"] for limit in view.layout["limits"] if limit["value"] is None}
    for axis in _axes(view):
        if axis in fronts:
            yield f"pareto_{axis.removesuffix('_limit')}", tuning.pareto(view, axis, fronts[axis])
        yield f"designs_{axis}", curves(view, axis, [view.layout["objective"], *view.layout["tuned"]])


def _of_groups(view: View, groups: Mapping[str, xr.Dataset]) -> Figures:
    if "landscape" in groups:
        yield "landscape", tuning.landscape(groups["landscape"])
        yield "convergence", tuning.convergence(groups["landscape"])
    if "sensitivity" in groups:
        yield "sensitivity", robustness.sobol_chart(view, groups["sensitivity"])
    if "guarantee" in groups:
        yield "guarantee", theorems.guarantee(view, groups["guarantee"])
    if "peaking" in groups:
        yield "peaking", theorems.peaking(groups["peaking"])
    if "signals" in groups:
        yield "signals", over_time(groups["signals"])


def figures(results: xr.Dataset, groups: Mapping[str, xr.Dataset] | None = None) -> Iterator[tuple[str, Figure]]:
    """The figures that suit these results, with their names. `groups` are the further tables of stored results."""
    view, groups = View(results), groups or {}
    if view.layout["objective"]:
        main = _of_tuning(view)
    else:
        main = _of_draws(view, groups.get("statistics")) if "sample" in results.dims else _of_sweep(view)
    for part in (main, _of_groups(view, groups)):
        yield from ((re.sub(r"[^\w.-]", "_", name), figure) for name, figure in part)
