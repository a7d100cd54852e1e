"""The theorems' bounds beside the simulation."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from mfcjax.plot import style
from mfcjax.plot.view import View

_BOUNDS = {
    "state_error": {"theorem": ("Theorem 1", ":"), "peak_to_peak": ("peak-to-peak bound", "--")},
    "precision": {"peak_to_peak_output": ("peak-to-peak bound", "--")},
}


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
