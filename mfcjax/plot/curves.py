"""A sweep as curves: each metric along one axis, what each ε buys and costs, and the theorems' bounds beside it."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mfcjax.analysis.designs import Pair
from mfcjax.base.text import counted
from mfcjax.plot import style, wording
from mfcjax.plot.view import View, spread

_MOST_MARKERS = 24  # more would hide their curve
_BOUNDS = {
    "state_error": {"theorem": ("Theorem 1", ":"), "peak_to_peak": ("peak-to-peak bound", "--")},
    "precision": {"peak_to_peak_output": ("peak-to-peak bound", "--")},
}


class _Annotation(NamedTuple):
    point: tuple[float, float]
    text: str
    colour: str


def _mark_gaps(ax: Axes, x: np.ndarray, values: xr.DataArray, controller: str, number: int) -> None:
    """Runs that have no finite value, at the top of the panel."""
    gaps = [
        ("failed run", "^", np.isnan(values.values)),
        (wording.infinite(values.name), "d", np.isinf(values.values)),
    ]
    look = {"color": style.colour(controller, number), "transform": ax.get_xaxis_transform()}
    for meaning, marker, where in gaps:
        if where.any():
            heights = np.full(where.sum(), 0.97 - 0.04 * number)
            ax.plot(x[where], heights, marker, label=f"{meaning} ({style.words(controller)})", **look)


def curve(ax: Axes, view: View, piece: xr.Dataset, name: str, axis: str, controller: str) -> None:
    """One controller's `name` along `axis`. If it has no such axis, it gets a level to compare the others with."""
    number, x, y = view.controller_names.index(controller), piece[axis].values, piece[name].values
    look = style.look(view, controller, axis)
    if view.roles.ignores(controller, axis):
        ax.axhline(y[0] if np.isfinite(y[0]) else np.nan, linestyle=":", **look)
        x, piece = x[:1], piece.isel({axis: [0]})
    else:
        dashes = "--" if number % 2 else "-"  # one curve may lie on another
        marker = "o" if len(x) <= _MOST_MARKERS else None
        ax.plot(x, y, linestyle=dashes, marker=marker, markersize=3.5, **look)
    for hazard, occurs in view.hazards(piece):
        style.cross(ax, x, piece[name].values, occurs.values, hazard)
    if "feasible" in piece:
        style.cross(ax, x, piece[name].values, ~piece["feasible"].values, "limits not met")
    _mark_gaps(ax, x, piece[name], controller, number)


def frame(ax: Axes, view: View, values: xr.DataArray, axis: str) -> None:
    """The floor, limits, scales and labels of a panel whose curves are drawn."""
    x = values[axis].values
    ax.update_datalim([(x[0], 1), (x[-1], 1)], updatey=False)
    style.mark_levels(ax, values, view.floor(values.name), view.bounds(str(values.name)))
    style.scales(ax, style.is_geometric(x), style.is_wide(values, 20))
    style.widen_flat_scale(ax)
    ax.set(xlabel=style.label(values[axis]), ylabel=style.label(values))


def curves(view: View, axis: str, names: Sequence[str]) -> Figure:
    part = view.along(axis)
    pieces = list(view.controllers(part))
    figure, axes = style.panels(len(names))
    for ax, name in zip(axes, names, strict=True):
        for controller, piece in pieces:
            if not view.roles.ignores(controller, name):  # a tuned parameter that it does not have
                curve(ax, view, piece, name, axis, controller)
        frame(ax, view, part[name], axis)
    style.title(figure, view.held(axis))
    style.legend_below(figure)
    return figure


def _bar_label(view: View, metric: str, value: float) -> str:
    if np.isfinite(value):
        return view.number(metric, value)
    return "failed run" if np.isnan(value) else wording.infinite(metric)


def bars(view: View) -> Figure:
    """Each metric for each controller, if there is no other axis."""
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


def tradeoff(
    results: xr.Dataset, metric: str | None = None, ax: Axes | None = None, precision: str | None = None
) -> Axes:
    """`metric` against precision: a curve for each controller, with ε marked along it.

    The metric is by default the study's first. Of several outputs, `precision` names one's, as `"elbow.precision"`.
    Other axes are held as the study's [plot] table says, or nearest to the scenario's defaults; select from `results`
    first to hold them elsewhere.
    """
    view = View(results)
    metric = str(metric or view.effort)
    return against_precision(view, Pair(metric, precision or view.precision_beside(metric)), ax)


def _tradeoff_curve(ax: Axes, view: View, piece: xr.Dataset, pair: Pair, controller: str) -> list[_Annotation]:
    """Gives the labels of the values of ε that it marks. A controller without an ε is one point."""
    x, y, axis = piece[pair.precision].values, piece[pair.effort].values, view.epsilon_of(pair.precision)
    look, labels = style.look(view, controller, axis), []
    if view.roles.ignores(controller, axis):
        ax.plot(x, y, "D", **look)
    else:
        ax.plot(x, y, linewidth=2, **look)
        ok = np.flatnonzero(np.isfinite(x + y))
        marked, epsilon, colour = ok[spread(len(ok), 6)], piece[axis].values, look["color"]
        ax.plot(x[marked], y[marked], "o", color=colour, markersize=5)
        for i in marked:
            text = f"{style.words(axis)} = {epsilon[i]:.2g}" if i == marked[0] else f"{epsilon[i]:.2g}"
            labels.append(_Annotation((float(x[i]), float(y[i])), text, colour))
    for hazard, occurs in view.hazards(piece):
        style.cross(ax, x, y, occurs.values, hazard)
    return labels


def _count_gaps(ax: Axes, pieces: Iterable[xr.Dataset], pair: Pair) -> None:
    """The legend says how many runs are not drawn."""
    x, y = np.concatenate([[piece[pair.precision].values, piece[pair.effort].values] for piece in pieces], 1)
    if failed := int(np.isnan(x + y).sum()):
        ax.plot([], [], " ", label=f"{counted(failed, 'failed run')} not drawn")
    if endless := int(np.isinf(y).sum()):
        ax.plot([], [], " ", label=f"{counted(endless, 'run')} not drawn: {wording.infinite(pair.effort)}")


def _tradeoff_frame(ax: Axes, view: View, x: xr.DataArray, y: xr.DataArray) -> None:
    style.mark_levels(ax, x, view.floor(x.name), upright=True)
    style.mark_levels(ax, y, view.floor(y.name))
    ax.margins(0.08, 0.12)
    log_y = style.is_wide(y, 20)
    style.scales(ax, style.is_wide(x), log_y)
    ax.set(xlabel=style.label(x), ylabel=style.label(y))
    if not log_y:
        ax.set_ylim(0, 1.05 * ax.get_ylim()[1])  # with room for the labels


def _annotate(ax: Axes, labels: Iterable[_Annotation]) -> None:
    taken = []
    for point, text, colour in labels:
        if not style.crowded(ax, point, taken):
            ax.annotate(text, point, (0, 8), textcoords="offset points", ha="center", fontsize=8.5, color=colour)


def against_precision(view: View, pair: Pair, ax: Axes | None = None) -> Axes:
    axis = view.epsilon_of(pair.precision)
    view.require(list(pair), [axis])
    ax = style.tidy(ax or style.new_figure()[1].item())
    part = view.along(axis)
    pieces = {
        name: piece.isel({axis: [0]}) if view.roles.ignores(name, axis) else piece
        for name, piece in view.controllers(part)
    }
    labels = [label for name, piece in pieces.items() for label in _tradeoff_curve(ax, view, piece, pair, name)]
    _count_gaps(ax, pieces.values(), pair)
    _tradeoff_frame(ax, view, part[pair.precision], part[pair.effort])
    _annotate(ax, labels)
    style.title(ax, view.held(axis))
    style.legend_inside(ax)
    return ax


def guarantee(view: View, bounds: xr.Dataset) -> Figure:
    view = View(view.data, at={})  # the bounds are for the slice nearest to the defaults
    figure, axes = style.panels(2, (4.8, 3.9))
    part = view.along("epsilon") if "epsilon" in view.axes and not view.has_draws else xr.Dataset()
    for ax, (metric, methods) in zip(axes, _BOUNDS.items(), strict=True):
        for method, (label, dashes) in methods.items():
            bound = bounds[method].where(np.isfinite(bounds[method]))
            ax.plot(bounds["epsilon"], bound, dashes, color="0.15", label=label)
        if metric in part:
            for controller, curve in view.controllers(part):
                look = style.look(view, controller)
                ax.plot(curve["epsilon"], curve[metric], color=look["color"], label=f"{look['label']}, simulated")
        style.mark_levels(ax, part.get(metric, []), view.floor(metric))
        style.scales(ax, True, any((style.finite(line.get_ydata()) > 0).any() for line in ax.lines))
        ax.set(xlabel="ε", ylabel=style.label(part[metric]) if metric in part else style.words(metric))
    region = bounds.attrs["region"]
    style.title(figure, "the bounds hold as t → ∞", f"while {region}" if region else None, view.held("epsilon"))
    style.legend_below(figure)
    return figure


def peaking(worst: xr.Dataset) -> Figure:
    figure, (ax,) = style.panels(1)
    for controller in worst["controller"].values:
        peaks = worst["peak_input"].sel(controller=controller)
        ax.plot(worst["epsilon"], peaks, color=style.colour(controller), label=style.words(controller))
    style.scales(ax, True, style.is_wide(worst["peak_input"]))
    ax.set(xlabel="ε", ylabel=f"worst {style.label(worst['peak_input'])}")
    style.title(ax, "over the initial states, by simulation")
    style.legend_inside(ax)
    return figure
