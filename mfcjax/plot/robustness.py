"""Figures of Monte Carlo studies."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from mfcjax.base.outcomes import MARGIN
from mfcjax.plot import maps, style, wording
from mfcjax.plot.view import View


def distributions(view: View) -> Figure:
    """Cumulative distributions. Failed runs count as beyond every value, so a curve may end short of 1."""
    part = view.along()
    figure, axes = style.panels(len(view.metrics))
    for ax, name in zip(axes, view.metrics, strict=True):
        for controller, piece in view.controllers(part):
            values = np.sort(piece[name].values)
            failed = int(np.isnan(values).sum())
            share = (np.arange(1, len(values) + 1) + failed * (name == MARGIN)) / len(values)
            look = style.look(view, controller)
            look["label"] += f" ({failed} of {len(values)} runs failed)" * bool(failed)
            if endless := int(np.isinf(values).sum()):
                look["label"] += f" ({style.infinite(name)}: {endless} of {len(values)} runs)"
            ax.step(values, share, where="post", **look)
        style.mark_levels(ax, part[name], view.floor(name), view.bounds(name), upright=True)
        style.scales(ax, style.is_wide(part[name]), False)
        ax.set(xlabel=style.label(part[name]), ylabel="share of draws below", ylim=(0, 1.02))
        if ax.get_xscale() == "linear":
            ax.locator_params("x", nbins=4)  # a narrow scatter has long labels
    style.title(figure, view.held())
    style.legend(figure)
    return figure


def failure_curves(view: View, statistics: xr.Dataset, axis: str) -> Figure:
    part = view.along(axis, data=statistics)
    shows_failures = not view.limits or part["probability"].sel(event="failed run").any()
    telling = {"failed run": shows_failures, "any limit broken": len(view.limits) > 1}
    events = [event for event in part["event"].values if telling.get(event, True)]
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
    style.legend(figure)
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
        ax.set_title(style.words(metric) + " (undefined)" * bool(ranked["total"].isnull().all()), fontsize=11)
    style.title(figure, wording.words(controller), view.held(), "bars: 95 % intervals")
    style.legend(figure)
    return figure
