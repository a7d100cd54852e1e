"""Figures of tuning: the landscape with the searches' paths, their convergence, and Pareto fronts."""

import numpy as np
import xarray as xr
from matplotlib import colors
from matplotlib.figure import Figure

from mfcjax.base.outcomes import MARGIN
from mfcjax.plot import style
from mfcjax.plot.view import View


def _objective_label(landscape: xr.Dataset) -> str:
    return style.label(landscape["objective"].rename(landscape.attrs["objective"]))


def landscape(view: View, found: xr.Dataset) -> Figure:
    figure, ((ax,),) = style.new_figure(size=(6.8, 5.4))
    names = [str(dim) for dim in found["objective"].dims]
    x, objective, broken = found[names[0]], found["objective"], found["excess"].fillna(1) > 0
    if found.attrs["objective"] != MARGIN:
        objective = objective.clip(min=view.floor(found.attrs["objective"]))
    wide = style.is_wide(objective, 4)
    if len(names) == 1:
        style.tidy(ax).plot(x, objective, color=style.PALETTE[0])
        ax.fill_between(
            x, 0, 1, where=broken, transform=ax.get_xaxis_transform(), color="0.85", label="breaks a limit, or fails"
        )
        ax.axvline(x.attrs["best"], color=style.PALETTE[1], label="design found")
        style.scales(ax, style.is_geometric(x), wide)
        ax.set_ylabel(_objective_label(found))
    else:
        y = found[names[1]]
        finite = objective.values[np.isfinite(objective.values)]
        ends = (finite.min(), np.quantile(finite, 0.95)) if finite.size else (None, None)
        mesh = ax.pcolormesh(
            x, y, objective.T, shading="gouraud", norm=(colors.LogNorm if wide else colors.Normalize)(*ends)
        )
        bar = figure.colorbar(mesh, label=_objective_label(found), pad=0.02, extend="max")
        if wide:
            style.plain_ticks(bar.ax.yaxis)
        if broken.any():
            excess = found["excess"].fillna(1).clip(-1, 1).T
            ax.contourf(x, y, excess, [0, 2], colors="white", alpha=0.55)
            ax.fill([], [], color="0.8", label="pale: breaks a limit (on a coarse grid)")
            if not broken.all():
                ax.contour(x, y, excess, [0], colors="black", linewidths=1)
        paths = found[f"path_{names[0]}"].values, found[f"path_{names[1]}"].values
        ax.plot(*paths, color=style.PALETTE[1], linewidth=1.1)
        ax.plot(
            paths[0][0],
            paths[1][0],
            "o",
            color=style.PALETTE[1],
            markersize=5,
            markeredgecolor="white",
            label="starts and paths",
            clip_on=False,
        )
        ax.plot(
            x.attrs["best"],
            y.attrs["best"],
            "*",
            color="white",
            markersize=15,
            markeredgecolor="black",
            label="design found",
            clip_on=False,
        )
        ax.set(xlim=x.values[[0, -1]], ylim=y.values[[0, -1]], ylabel=style.label(y))
        style.scales(ax, style.is_geometric(x), style.is_geometric(y))
    ax.set_xlabel(style.label(x))
    style.title(ax, found.attrs["where"])
    style.legend(figure)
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


def pareto(view: View, axis: str, metric: str) -> Figure:
    """The tuned objective against the limit on `metric`, with the design before tuning."""
    figure, ((ax,),) = style.new_figure()
    part, objective = view.along(axis), view.layout["objective"]
    for i, (controller, front) in enumerate(view.controllers(part)):
        colour, feasible = style.colour(controller, i), front["feasible"]
        style.tidy(ax).plot(
            front[axis],
            front[objective].where(feasible),
            "o-",
            color=colour,
            markersize=3.5,
            label=f"{style.words(controller)}, tuned",
        )
        if not feasible.all():
            ax.plot(front[axis], front[objective].where(~feasible), "x", color=colour, label="limit not met")
        if "untuned" in front and front["untuned_feasible"].any():
            ax.plot(
                front[axis],
                front["untuned"].where(front["untuned_feasible"]),
                ":",
                color=colour,
                label=f"{style.words(controller)}, untuned",
            )
    style.scales(ax, style.is_geometric(part[axis]), log_y := style.is_wide(part[objective], 20))
    if not log_y and objective != MARGIN:
        ax.set_ylim(bottom=0)
    ax.set(xlabel=f"limit on {style.label(part[axis].rename(metric))}", ylabel=style.label(part[objective]))
    style.title(ax, view.held(axis))
    style.legend(ax)
    return figure
