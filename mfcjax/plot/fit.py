"""A fit: measured against simulated, the residual, and how the parameters go together."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from mfcjax.plot import style, wording

_MOST_POINTS = 4000  # of a signal
_MOST_NUMBERED = 14  # with more parameters, a correlation's digits do not fit in its cell


def _shown(values: np.ndarray) -> np.ndarray:
    """The indices to draw. Of a long signal they are the lowest and highest of each stretch, so no spike is lost."""
    if len(values) <= _MOST_POINTS:
        return np.arange(len(values))
    stretches = np.array_split(np.arange(len(values)), _MOST_POINTS // 2)
    return np.unique([part[pick(values[part])] for part in stretches for pick in (np.argmin, np.argmax)])


def over_time(data: xr.Dataset, logs: range) -> Figure:
    figure, axes = style.new_figure(3, len(logs), (9.6 / len(logs), 2.2), sharex="col", sharey="row")
    residual = (data["measured"] - data["simulated"]).rename("residual").assign_attrs(data["measured"].attrs)
    curves = [
        (0, data["measured"], {"color": "0.6", "linewidth": 0, "marker": ".", "markersize": 3, "label": "measured"}),
        (0, data["simulated"], {"color": style.PALETTE[0], "linewidth": 1.2, "label": "simulated"}),
        (1, residual, {"color": style.PALETTE[1], "linewidth": 0.7}),
        (2, data["input"], {"color": "0.2", "linewidth": 0.9, "drawstyle": "steps-post"}),
    ]
    for column, log in zip(axes.T, logs, strict=True):
        own = data["log"].values == log
        for row, signal, look in curves:
            shown = _shown(signal.values[own])
            style.tidy(column[row]).plot(data["time"].values[own][shown], signal.values[own][shown], **look)
        column[1].axhline(0, color="0.3", linewidth=0.6)
        column[2].set_xlabel("time (s)")
        style.title(column[0], data["log_name"].values[log])
    for ax, signal in zip(axes[:, 0], (data["measured"].rename("output"), residual, data["input"]), strict=True):
        ax.set_ylabel(style.label(signal))
    figure.align_ylabels(axes[:, 0])
    style.legend_below(figure)
    return figure


def correlations(data: xr.Dataset) -> Figure:
    """The columns are numbered, since names would not fit side by side."""
    values, names = data["correlation"].values, data["parameter"].values
    count = len(names)
    figure, ((ax,),) = style.new_figure(size=(min(3.4 + 0.62 * count, 12), min(1.2 + 0.42 * count, 9)))
    image = ax.imshow(values, cmap="RdBu_r", vmin=-1, vmax=1, aspect="auto")
    ax.set_xticks(range(count), [str(i + 1) for i in range(count)])
    ax.set_yticks(range(count), [style.literal(f"{name}  {i + 1}") for i, name in enumerate(names)])
    if count <= _MOST_NUMBERED:
        for (row, column), value in np.ndenumerate(values):
            text = "1" if row == column else wording.decimals(value, 3 if abs(value) > 0.99 else 2)
            colour = "white" if abs(value) > 0.6 else "black"
            ax.text(column, row, text, ha="center", va="center", fontsize=8, color=colour)
    figure.colorbar(image, ax=ax, label="correlation")
    return figure
