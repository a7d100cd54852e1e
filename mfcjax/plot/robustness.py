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
        for i, (controller, piece) in enumerate(view.controllers(part)):
            values = np.sort(piece[name].values)
            failed = int(np.isnan(values).sum())
            share = (np.arange(1, len(values) + 1) + failed * (name == MARGIN)) / len(values)
            label = style.words(controller) + f" ({failed} of {len(values)} runs failed)" * bool(failed)
            if endless := int(np.isinf(values).sum()):
                label += f" ({style.infinite(name)}: {endless} of {len(values)} runs)"
            ax.step(values, share, where="post", color=style.colour(controller, i), label=label)
        style.mark_floor(ax, part[name], view.floor(name), upright=True)
        for limit in view.bounds(name):
            ax.axvline(limit, color="0.3", linestyle="--", linewidth=1, label="limit")
        style.scales(ax, style.is_wide(part[name]), False)
        ax.set(xlabel=style.label(part[name]), ylabel="share of draws below", ylim=(0, 1.02))
        if ax.get_xscale() == "linear":
            ax.locator_params("x", nbins=4)  # a narrow scatter has long labels
    style.title(figure, view.held())
    style.legend(figure)
    return figure


def failure_curves(view: View, statistics: xr.Dataset, axis: str) -> Figure:
    part = view.along(axis, data=statistics)
    events = [
        e
        for e in part["event"].values
        if e != "failed run" or part.sizes["event"] == 1 or part["probability"].sel(event=e).any()
    ]
    events = [e for e in events if e != "any limit broken" or len(view.limits) > 1]
    figure, axes = style.panels(len(events))
    for ax, event in zip(axes, events, strict=True):
        for i, (controller, piece) in enumerate(view.controllers(part.sel(event=event))):
            colour, name = style.colour(controller, i), style.literal(view.heading(controller, axis))
            dashes = ":" if view.roles.ignores(controller, axis) else "o-"
            ax.fill_between(piece[axis], piece["low"], piece["high"], color=colour, alpha=0.2, linewidth=0)
            ax.plot(piece[axis], piece["probability"], dashes, color=colour, markersize=3, label=name)
        style.scales(ax, style.is_geometric(part[axis]), False)
        ax.set(xlabel=style.label(part[axis]), ylabel="probability", ylim=(-0.03, 1.03))
        style.title(ax, event)
    style.title(figure, "bands: 95 % intervals", view.held(axis))
    style.legend(figure)
    return figure


def failure_map(view: View, statistics: xr.Dataset, x: str, y: str) -> Figure:
    event = "any limit broken" if view.limits else "failed run"
    part = view.along(x, y, data=statistics[["probability"]].sel(event=event))
    what = "probability of " + ("breaking any limit" if view.limits else "a failed run")
    return maps.draw(view, part, "probability", x, y, wording.joined(what, view.held(x, y)))


def sobol_chart(view: View, indices: xr.Dataset) -> Figure:
    controller, part = next(view.controllers(view.along(data=indices)))
    figure, axes = style.panels(part.sizes["metric"], (4.8, 1.6 + 0.3 * part.sizes["parameter"]))
    for ax, metric in zip(axes, part["metric"].values, strict=True):
        ranked = part.sel(metric=metric).sortby("total")
        place = np.arange(ranked.sizes["parameter"])
        for order, shift, colour in (("total", 0.19, style.PALETTE[0]), ("first_order", -0.19, style.PALETTE[5])):
            spread = np.abs([ranked[order] - ranked[f"{order}_low"], ranked[f"{order}_high"] - ranked[order]])
            ax.barh(
                place + shift,
                ranked[order],
                0.36,
                xerr=spread,
                color=colour,
                label=style.words(order),
                error_kw={"linewidth": 1},
            )
        ax.set_yticks(place, [style.words(name) for name in ranked["parameter"].values])
        ax.set(xlabel="Sobol index: share of the variance", xlim=(0, 1.02))
        ax.set_title(style.words(metric) + " (undefined)" * bool(ranked["total"].isnull().all()), fontsize=11)
    style.title(figure, wording.words(controller), view.held(), "bars: 95 % intervals")
    style.legend(figure)
    return figure
