"""Each metric along one axis of a sweep, or for each controller if there is no other axis."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mfcjax.plot import style, wording
from mfcjax.plot.view import View


def _mark_gaps(ax: Axes, x: np.ndarray, values: xr.DataArray, controller: str, number: int) -> None:
    """Runs that have no finite value, at the top of the panel."""
    gaps = ("failed run", "^", np.isnan(values.values)), (style.infinite(values.name), "d", np.isinf(values.values))
    look = {"color": style.colour(controller, number), "transform": ax.get_xaxis_transform()}
    for meaning, marker, where in gaps:
        if where.any():
            heights = np.full(where.sum(), 0.97 - 0.04 * number)
            ax.plot(x[where], heights, marker, label=f"{meaning} ({style.words(controller)})", **look)


def curve(ax: Axes, view: View, piece: xr.Dataset, name: str, axis: str, controller: str) -> None:
    """One controller's `name` along `axis`. If it has no such axis, it gets a level to compare the others with."""
    number, x, y = view.controller_names.index(controller), piece[axis].values, piece[name].values
    look = view.look(controller, axis)
    if view.roles.ignores(controller, axis):
        ax.axhline(y[0] if np.isfinite(y[0]) else np.nan, linestyle=":", **look)
        x, piece = x[:1], piece.isel({axis: [0]})
    else:
        dashes = "--" if number % 2 else "-"  # one curve may lie on another
        ax.plot(x, y, dashes + "o" * (len(x) <= 24), markersize=3.5, **look)
    unmet = [("limits not met", ~piece["feasible"])] if "feasible" in piece else []
    for label, occurs in [*view.hazards(piece), *unmet]:
        style.cross(ax, x, piece[name].values, occurs.values, label)
    _mark_gaps(ax, x, piece[name], controller, number)


def frame(ax: Axes, view: View, values: xr.DataArray, axis: str) -> None:
    """The floor, limits, scales and labels of a panel whose curves are drawn."""
    x = values[axis].values
    ax.update_datalim([(x[0], 1), (x[-1], 1)], updatey=False)
    style.mark_levels(ax, values, view.floor(values.name), view.bounds(str(values.name)))
    style.scales(ax, style.is_geometric(x), style.is_wide(values, 20))
    style.calm(ax)
    ax.set(xlabel=style.label(values[axis]), ylabel=style.label(values))


def curves(view: View, axis: str, names: Sequence[str]) -> Figure:
    part = view.along(axis)
    pieces, (figure, axes) = list(view.controllers(part)), style.panels(len(names))
    for ax, name in zip(axes, names, strict=True):
        for controller, piece in pieces:
            if not view.roles.ignores(controller, name):  # a tuned parameter that it does not have
                curve(ax, view, piece, name, axis, controller)
        frame(ax, view, part[name], axis)
    style.title(figure, view.held(axis))
    style.legend(figure)
    return figure


def _bar_label(view: View, metric: str, value: float) -> str:
    if np.isfinite(value):
        return wording.result(value, view.floor(metric))
    return "failed run" if np.isnan(value) else style.infinite(metric)


def bars(view: View) -> Figure:
    part = view.along()
    controllers, stored = part["controller"].values, view.data.isel(view.held_indices())  # not raised to the floors
    figure, axes = style.panels(len(view.metrics), (4.0, 1.0 + 0.35 * len(controllers)))
    for ax, name in zip(axes, view.metrics, strict=True):
        values, colours = part[name].values, [style.colour(c, i) for i, c in enumerate(controllers)]
        drawn = ax.barh(list(map(style.words, controllers)), np.nan_to_num(values, posinf=0), color=colours)
        ax.bar_label(drawn, [_bar_label(view, name, value) for value in stored[name].values.ravel()], padding=3)
        ax.margins(x=0.3)
        ax.set_xlabel(style.label(part[name]))
        ax.invert_yaxis()
    return figure
