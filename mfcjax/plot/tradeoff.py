"""What each ε buys in precision, and costs in peak."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from mfcjax.plot import style
from mfcjax.plot.view import View


def tradeoff(results: xr.Dataset, metric: str | None = None, ax: Axes | None = None) -> Axes:
    """`metric` against precision: a curve for each controller, with ε marked along it.

    The metric is by default the study's first. Other axes are held nearest to the scenario's defaults; select
    from `results` first to hold them elsewhere.
    """
    view = View(results)
    metric = metric or view.effort
    view.require([metric, "precision"], ["epsilon"])
    ax = style.tidy(ax or style.new_figure()[1][0, 0])
    part, failed, labels, labelled = view.along("epsilon"), 0, [], []
    for i, (controller, curve) in enumerate(view.controllers(part)):
        x, y, colour = curve["precision"].values, curve[metric].values, style.colour(controller, i)
        ax.plot(x, y, color=colour, linewidth=2, label=style.words(controller))
        ok = np.flatnonzero(np.isfinite(x + y))
        failed += len(x) - len(ok)
        marked = ok[np.unique(np.linspace(0, len(ok) - 1, 6).round().astype(int))] if len(ok) else ok
        ax.plot(x[marked], y[marked], "o", color=colour, markersize=5)
        labels += [
            ((x[j], y[j]), f"{'ε = ' * int(j == marked[0])}{curve['epsilon'].values[j]:.2g}", colour) for j in marked
        ]
        for name, occurs in view.hazards(curve):
            style.cross(ax, x, y, occurs.values, name)
    if failed:
        ax.plot([], [], " ", label=f"{failed} failed run{'s' * (failed > 1)} not drawn")
    ax.margins(0.08, 0.12)
    log_y = style.is_wide(part[metric], 20)
    style.scales(ax, style.is_wide(part["precision"]), log_y)
    ax.set(xlabel=style.label(part["precision"]), ylabel=style.label(part[metric]))
    if not log_y:
        ax.set_ylim(bottom=0)
    for point, text, colour in labels:
        if not style.crowded(ax, point, labelled):
            ax.annotate(text, point, (0, 8), textcoords="offset points", ha="center", fontsize=8.5, color=colour)
    ax.set_title(style.held(view.held("epsilon")), fontsize=10)
    style.legend(ax)
    return ax
