"""Figures of tuning: the landscape with the searches' paths, their convergence, and Pareto fronts."""

import numpy as np
import xarray as xr
from matplotlib import colors
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mfcjax.base.outcomes import MARGIN
from mfcjax.plot import style
from mfcjax.plot.view import View

_SEARCH_COLOUR = style.PALETTE[1]
_STAR = {"color": "white", "markersize": 15, "markeredgecolor": "black", "clip_on": False}


def _objective_label(landscape: xr.Dataset) -> str:
    return style.label(landscape["objective"].rename(landscape.attrs["objective"]))


def _profile(ax: Axes, found: xr.Dataset, objective: xr.DataArray) -> None:
    """The landscape of a single parameter."""
    x, broken = objective[objective.dims[0]], found["excess"].fillna(1) > 0
    style.tidy(ax).plot(x, objective, color=style.PALETTE[0])
    whole_height = ax.get_xaxis_transform()
    ax.fill_between(x, 0, 1, where=broken, transform=whole_height, color="0.85", label="breaks a limit, or fails")
    ax.axvline(x.attrs["best"], color=_SEARCH_COLOUR, label="design found")
    style.scales(ax, style.is_geometric(x), style.is_wide(objective, 4))
    ax.set_ylabel(_objective_label(found))


def _colour_objective(ax: Axes, x: xr.DataArray, y: xr.DataArray, objective: xr.DataArray, label: str) -> None:
    finite, is_wide = style.finite(objective), style.is_wide(objective, 4)
    ends = (finite.min(), np.quantile(finite, 0.95)) if finite.size else (None, None)
    norm = (colors.LogNorm if is_wide else colors.Normalize)(*ends)
    mesh = ax.pcolormesh(x, y, objective.T, shading="gouraud", norm=norm)
    bar = ax.figure.colorbar(mesh, label=label, pad=0.02, extend="max")
    if is_wide:
        style.plain_ticks(bar.ax.yaxis)


def _shade_infeasible(ax: Axes, x: xr.DataArray, y: xr.DataArray, excess: xr.DataArray) -> None:
    """Where a limit is broken, or the run fails."""
    excess = excess.fillna(1).clip(-1, 1).T
    if (excess > 0).any():
        ax.contourf(x, y, excess, [0, 2], colors="white", alpha=0.55)
        ax.fill([], [], color="0.8", label="pale: breaks a limit (on a coarse grid)")
        if (excess <= 0).any():
            ax.contour(x, y, excess, [0], colors="black", linewidths=1)


def _searches(ax: Axes, x: xr.DataArray, y: xr.DataArray, found: xr.Dataset) -> None:
    across, upwards = found[f"path_{x.name}"].values, found[f"path_{y.name}"].values
    start = {"color": _SEARCH_COLOUR, "markersize": 5, "markeredgecolor": "white", "clip_on": False}
    ax.plot(across, upwards, color=_SEARCH_COLOUR, linewidth=1.1)
    ax.plot(across[0], upwards[0], "o", label="starts and paths", **start)
    ax.plot(x.attrs["best"], y.attrs["best"], "*", label="design found", **_STAR)


def _plane(ax: Axes, found: xr.Dataset, objective: xr.DataArray) -> None:
    """The landscape of two parameters."""
    x, y = (objective[dim] for dim in objective.dims)
    _colour_objective(ax, x, y, objective, _objective_label(found))
    _shade_infeasible(ax, x, y, found["excess"])
    _searches(ax, x, y, found)
    ax.set(xlim=x.values[[0, -1]], ylim=y.values[[0, -1]], ylabel=style.label(y))
    style.scales(ax, style.is_geometric(x), style.is_geometric(y))


def landscape(view: View, found: xr.Dataset) -> Figure:
    figure, ((ax,),) = style.new_figure(size=(6.8, 5.4))
    objective = found["objective"]
    if found.attrs["objective"] != MARGIN:
        objective = objective.clip(min=view.floor(found.attrs["objective"]))
    if objective.ndim == 1:
        _profile(ax, found, objective)
    else:
        _plane(ax, found, objective)
    ax.set_xlabel(style.label(found[objective.dims[0]]))
    others = "the other parameters as in the design" if len(view.layout.tuned) > objective.ndim else None
    style.title(ax, found.attrs["where"], others)
    style.legend_below(figure)
    return figure


def convergence(found: xr.Dataset) -> Figure:
    figure, (left, right) = style.panels(2, (4.6, 3.4))
    left.plot(found["path_objective"].values, linewidth=1.1)
    style.scales(left, False, style.is_wide(found["path_objective"], 3))
    left.set(xlabel="iteration", ylabel=_objective_label(found))
    sign = -1 if found.attrs["maximise"] else 1
    kept = sign * found["path_objective"].where(found["path_excess"] <= 0).values
    so_far = np.where(found["path_objective"].isnull(), np.nan, np.fmin.accumulate(kept))
    best = np.fmin.reduce(kept, None)
    with np.errstate(invalid="ignore", divide="ignore"):  # the best may be zero or infinite
        right.plot(100 * (so_far - best) / abs(best), linewidth=1.1, drawstyle="steps-post")
    right.set_yscale("symlog", linthresh=0.01)
    right.yaxis.set_major_formatter("{x:g}")
    right.set(xlabel="iteration", ylabel="gap to the best design (%)")
    style.title(figure, "a line for each start", found.attrs["where"])
    return figure


def _front(ax: Axes, limits: xr.DataArray, front: xr.Dataset, objective: str, name: str, colour: str) -> None:
    values, feasible = front[objective], front["feasible"]
    ax.plot(limits, values.where(feasible), "o-", color=colour, markersize=3.5, label=f"{name}, tuned")
    if not feasible.all():
        ax.plot(limits, values.where(~feasible), "x", color=colour, label="limit not met")
    if "untuned" in front and front["untuned_feasible"].any():
        ax.plot(limits, front["untuned"].where(front["untuned_feasible"]), ":", color=colour, label=f"{name}, untuned")


def _mark_named_design(ax: Axes, view: View, objective: str, axis: str) -> None:
    """The design that the answer names, if it lies in the slice."""
    named, *_ = view.findings.get("best") or [{}]
    held = {name: view.data[name].values[index] for name, index in view.held_indices(axis).items()}
    if axis in named and all(named.get(name) in (None, value) for name, value in held.items()):
        ax.plot(named[axis], named[objective], "*", label="the design that the answer names", **_STAR)


def pareto(view: View, objective: str, axis: str, metric: str) -> Figure:
    """The tuned objective against the limit on `metric`, with the design before tuning."""
    figure, ((ax,),) = style.new_figure()
    part = view.along(axis)
    for i, (controller, front) in enumerate(view.controllers(part)):
        _front(style.tidy(ax), part[axis], front, objective, style.words(controller), style.colour(controller, i))
    _mark_named_design(ax, view, objective, axis)
    log_y = style.is_wide(part[objective], 20)
    style.scales(ax, style.is_geometric(part[axis]), log_y)
    if not log_y and objective != MARGIN:
        ax.set_ylim(bottom=0)
    ax.set(xlabel=f"limit on {style.label(part[axis].rename(metric))}", ylabel=style.label(part[objective]))
    style.title(ax, view.held(axis))
    style.legend_inside(ax)
    return figure
