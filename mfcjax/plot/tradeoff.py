"""What each ε buys in precision, and costs in peak."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from mfcjax.plot import style, wording
from mfcjax.plot.view import View, spread


def tradeoff(results: xr.Dataset, metric: str | None = None, ax: Axes | None = None) -> Axes:
    """`metric` against precision: a curve for each controller, with ε marked along it.

    The metric is by default the study's first. Other axes are held as the study's [plot] table says, or nearest
    to the scenario's defaults; select from `results` first to hold them elsewhere.
    """
    return against_precision(View(results), metric, ax)


def against_precision(view: View, metric: str | None = None, ax: Axes | None = None) -> Axes:
    metric = metric or view.effort
    view.require([metric, "precision"], ["epsilon"])
    ax = style.tidy(ax or style.new_figure()[1][0, 0])
    part, failed, endless, labels, labelled = view.along("epsilon"), 0, 0, [], []
    for i, (controller, curve) in enumerate(view.controllers(part)):
        x, y, colour = curve["precision"].values, curve[metric].values, style.colour(controller, i)
        ax.plot(x, y, color=colour, linewidth=2, label=style.words(controller))
        ok = np.flatnonzero(np.isfinite(x + y))
        failed, endless = failed + int(np.isnan(x + y).sum()), endless + int(np.isinf(y).sum())
        marked = ok[spread(len(ok), 6)]
        ax.plot(x[marked], y[marked], "o", color=colour, markersize=5)
        labels += [
            ((x[j], y[j]), f"{'ε = ' * int(j == marked[0])}{curve['epsilon'].values[j]:.2g}", colour) for j in marked
        ]
        for name, occurs in view.hazards(curve):
            style.cross(ax, x, y, occurs.values, name)
    if failed:
        ax.plot([], [], " ", label=f"{wording.counted(failed, 'failed run')} not drawn")
    if endless:
        ax.plot([], [], " ", label=f"{wording.counted(endless, 'run')} not drawn: {style.infinite(metric)}")
    style.mark_floor(ax, part["precision"], view.floor("precision"), upright=True)
    style.mark_floor(ax, part[metric], view.floor(metric))
    ax.margins(0.08, 0.12)
    log_y = style.is_wide(part[metric], 20)
    style.scales(ax, style.is_wide(part["precision"]), log_y)
    ax.set(xlabel=style.label(part["precision"]), ylabel=style.label(part[metric]))
    if not log_y:
        ax.set_ylim(0, 1.05 * ax.get_ylim()[1])  # with room for the labels
    for point, text, colour in labels:
        if not style.crowded(ax, point, labelled):
            ax.annotate(text, point, (0, 8), textcoords="offset points", ha="center", fontsize=8.5, color=colour)
    style.title(ax, view.held("epsilon"))
    style.legend(ax)
    return ax
