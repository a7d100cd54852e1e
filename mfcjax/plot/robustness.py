"""Figures of Monte Carlo studies."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mfcjax.base.limits import badness
from mfcjax.plot import maps, style, wording
from mfcjax.plot.view import View


def _distribution(ax: Axes, draws: xr.DataArray, look: dict[str, Any]) -> None:
    values = np.sort(draws.values)
    count, failed = len(values), np.isnan(values).sum()
    ranks, label = np.arange(1, count + 1), look["label"]
    if badness(str(draws.name)) < 0:  # where low is bad, the failed runs lie below all others
        ranks += failed
    if failed:
        label += f" ({failed} of {count} runs failed)"
    ax.step(values, ranks / count, where="post", color=look["color"], label=label)
    if infinite := np.isinf(values).sum():
        name, meaning = style.words(draws.name), wording.infinite(draws.name)
        ax.plot([], [], " ", label=f"{look['label']}, {name}: {meaning} in {infinite} of {count} runs")


def distributions(view: View) -> Figure:
    """Cumulative distributions. Failed runs count as beyond every value, so a curve may end short of 1."""
    part = view.along()
    figure, axes = style.panels(len(view.metrics))
    for ax, name in zip(axes, view.metrics, strict=True):
        for controller, piece in view.controllers(part):
            _distribution(ax, piece[name], style.look(view, controller))
        style.mark_levels(ax, part[name], view.floor(name), view.bounds(name), upright=True)
        style.scales(ax, style.is_wide(part[name]), False)
        ax.set(xlabel=style.label(part[name]), ylabel="share of draws below", ylim=(0, 1.02))
        if ax.get_xscale() == "linear":
            ax.locator_params("x", nbins=4)  # a narrow scatter has long labels
    style.title(figure, view.held())
    style.legend_below(figure)
    return figure


def failure_curves(view: View, statistics: xr.Dataset, axis: str) -> Figure:
    part = view.along(axis, data=statistics)
    shows_failures = not view.limits or part["probability"].sel(event="failed run").any()
    is_shown = {"failed run": shows_failures, "any limit broken": len(view.limits) > 1}
    events = [event for event in part["event"].values if is_shown.get(event, True)]
    figure, axes = style.panels(len(events))
    for ax, event in zip(axes, events, strict=True):
        for controller, piece in view.controllers(part.sel(event=event)):
            look, dashes = style.look(view, controller, axis), ":" if view.roles.ignores(controller, axis) else "o-"
            ax.fill_between(piece[axis], piece["low"], piece["high"], color=look["color"], alpha=0.2, linewidth=0)
            ax.plot(piece[axis], piece["probability"], dashes, markersize=3, **look)
        style.scales(ax, style.is_geometric(part[axis]), False)
        ax.set(xlabel=style.label(part[axis]), ylabel="probability", ylim=(-0.03, 1.03))
        style.title(ax, event)
    style.title(figure, "bands: 95 % intervals", view.held(axis))
    style.legend_below(figure)
    return figure


def failure_map(view: View, statistics: xr.Dataset, x: str, y: str) -> Figure:
    event, what = ("any limit broken", "breaking any limit") if view.limits else ("failed run", "a failed run")
    table = statistics[["probability"]].sel(event=event).assign_attrs(title=f"probability of {what}")
    return maps.draw(view, "probability", x, y, table=table)


def sobol_chart(view: View, indices: xr.Dataset) -> Figure:
    controller, part = next(view.controllers(view.along(data=indices)))
    figure, axes = style.panels(part.sizes["metric"], (4.8, 1.6 + 0.3 * part.sizes["parameter"]))
    for ax, metric in zip(axes, part["metric"].values, strict=True):
        ranked = part.sel(metric=metric).sortby("total")
        place = np.arange(ranked.sizes["parameter"])
        for order, shift, colour in (("total", 0.19, style.PALETTE[0]), ("first_order", -0.19, style.PALETTE[5])):
            spread = np.abs([ranked[order] - ranked[f"{order}_low"], ranked[f"{order}_high"] - ranked[order]])
            look = {"color": colour, "label": style.words(order), "error_kw": {"linewidth": 1}}
            ax.barh(place + shift, ranked[order], 0.36, xerr=spread, **look)
        ax.set_yticks(place, [style.words(name) for name in ranked["parameter"].values])
        ax.set(xlabel="Sobol index: share of the variance", xlim=(0, 1.02))
        remark = " (undefined)" if ranked["total"].isnull().all() else ""
        ax.set_title(style.words(metric) + remark, fontsize=11)
    style.title(figure, wording.words(controller), view.held(), "bars: 95 % intervals")
    style.legend_below(figure)
    return figure
