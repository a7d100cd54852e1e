"""Each metric along one axis of a sweep, or for each controller if there is no other axis."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from mfcjax.plot import style, wording
from mfcjax.plot.view import View


def curves(view: View, axis: str, names: Sequence[str]) -> Figure:
    part = view.along(axis)
    figure, axes = style.panels(len(names))
    x = part[axis].values
    for ax, name in zip(axes, names, strict=True):
        for i, (controller, curve) in enumerate(view.controllers(part)):
            y, colour = curve[name].values, style.colour(controller, i)
            ax.plot(
                x,
                y,
                ("--" if i % 2 else "-") + "o" * (len(x) <= 24),  # one curve may lie on another
                color=colour,
                markersize=3.5,
                label=style.words(controller),
            )
            marks = [*view.hazards(curve), *([("limits not met", ~curve["feasible"])] if "feasible" in curve else [])]
            for label, occurs in marks:
                style.cross(ax, x, y, occurs.values, label)
            for meaning, marker, off in (("failed run", "^", np.isnan(y)), (style.infinite(name), "d", np.isinf(y))):
                if off.any():
                    ax.plot(
                        x[off],
                        np.full(off.sum(), 0.97 - 0.04 * i),
                        marker,
                        color=colour,
                        transform=ax.get_xaxis_transform(),
                        label=f"{meaning} ({style.words(controller)})",
                    )
        ax.update_datalim([(x[0], 1), (x[-1], 1)], updatey=False)
        style.mark_floor(ax, part[name], view.floor(name))
        for limit in view.bounds(name):
            ax.axhline(limit, color="0.3", linestyle="--", linewidth=1, label="limit")
        style.scales(ax, style.is_geometric(x), style.is_wide(part[name], 20))
        style.calm(ax)
        ax.set(xlabel=style.label(part[axis]), ylabel=style.label(part[name]))
    style.title(figure, view.held(axis))
    style.legend(figure)
    return figure


def _bar_label(view: View, metric: str, value: float) -> str:
    if np.isfinite(value):
        return wording.result(value, view.floor(metric))
    return "failed run" if np.isnan(value) else style.infinite(metric)


def bars(view: View) -> Figure:
    part = view.along()
    controllers = part["controller"].values
    figure, axes = style.panels(len(view.metrics), (4.0, 1.0 + 0.35 * len(controllers)))
    for ax, name in zip(axes, view.metrics, strict=True):
        values, colours = part[name].values, [style.colour(c, i) for i, c in enumerate(controllers)]
        drawn = ax.barh(list(map(style.words, controllers)), np.nan_to_num(values, posinf=0), color=colours)
        ax.bar_label(drawn, [_bar_label(view, name, value) for value in view.data[name].values.ravel()], padding=3)
        ax.margins(x=0.3)
        ax.set_xlabel(style.label(part[name]))
        ax.invert_yaxis()
    return figure
