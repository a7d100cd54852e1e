"""What each ε buys in precision, and costs in peak."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from mfcjax.plot import style, wording
from mfcjax.plot.view import View, spread

Label = tuple[Any, str, str]
"""A point, its text and its colour."""


def tradeoff(results: xr.Dataset, metric: str | None = None, ax: Axes | None = None) -> Axes:
    """`metric` against precision: a curve for each controller, with ε marked along it.

    The metric is by default the study's first. Other axes are held as the study's [plot] table says, or nearest
    to the scenario's defaults; select from `results` first to hold them elsewhere.
    """
    return against_precision(View(results), metric, ax)


def _curve(ax: Axes, view: View, piece: xr.Dataset, metric: str, controller: str) -> list[Label]:
    """Gives the labels of the values of ε that it marks. A controller without an ε is one point."""
    x, y = piece["precision"].values, piece[metric].values
    look, labels = view.look(controller, "epsilon"), []
    if view.roles.ignores(controller, "epsilon"):
        ax.plot(x, y, "D", **look)
    else:
        ax.plot(x, y, linewidth=2, **look)
        ok = np.flatnonzero(np.isfinite(x + y))
        marked, epsilon, colour = ok[spread(len(ok), 6)], piece["epsilon"].values, look["color"]
        ax.plot(x[marked], y[marked], "o", color=colour, markersize=5)
        labels = [((x[i], y[i]), f"{'ε = ' * int(i == marked[0])}{epsilon[i]:.2g}", colour) for i in marked]
    for hazard, occurs in view.hazards(piece):
        style.cross(ax, x, y, occurs.values, hazard)
    return labels


def _count_gaps(ax: Axes, pieces: Iterable[xr.Dataset], metric: str) -> None:
    """The legend says how many runs are not drawn."""
    x, y = np.concatenate([[piece["precision"].values, piece[metric].values] for piece in pieces], 1)
    if failed := int(np.isnan(x + y).sum()):
        ax.plot([], [], " ", label=f"{wording.counted(failed, 'failed run')} not drawn")
    if endless := int(np.isinf(y).sum()):
        ax.plot([], [], " ", label=f"{wording.counted(endless, 'run')} not drawn: {style.infinite(metric)}")


def _frame(ax: Axes, view: View, x: xr.DataArray, y: xr.DataArray) -> None:
    style.mark_levels(ax, x, view.floor(x.name), upright=True)
    style.mark_levels(ax, y, view.floor(y.name))
    ax.margins(0.08, 0.12)
    style.scales(ax, style.is_wide(x), log_y := style.is_wide(y, 20))
    ax.set(xlabel=style.label(x), ylabel=style.label(y))
    if not log_y:
        ax.set_ylim(0, 1.05 * ax.get_ylim()[1])  # with room for the labels


def _annotate(ax: Axes, labels: Iterable[Label]) -> None:
    taken = []
    for point, text, colour in labels:
        if not style.crowded(ax, point, taken):
            ax.annotate(text, point, (0, 8), textcoords="offset points", ha="center", fontsize=8.5, color=colour)


def against_precision(view: View, metric: str | None = None, ax: Axes | None = None) -> Axes:
    metric = str(metric or view.effort)
    view.require([metric, "precision"], ["epsilon"])
    ax, part = style.tidy(ax or style.new_figure()[1][0, 0]), view.along("epsilon")
    pieces = {
        name: piece.isel(epsilon=[0]) if view.roles.ignores(name, "epsilon") else piece
        for name, piece in view.controllers(part)
    }
    labels = [label for name, piece in pieces.items() for label in _curve(ax, view, piece, metric, name)]
    _count_gaps(ax, pieces.values(), metric)
    _frame(ax, view, part["precision"], part[metric])
    _annotate(ax, labels)
    style.title(ax, view.held("epsilon"))
    style.legend(ax)
    return ax
