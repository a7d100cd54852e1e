"""A fit: measured against simulated, the residual, and how the parameters go together."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from mfcjax.plot import style, wording
from mfcjax.systems.channels import prefixed

_MOST_POINTS = 4000  # of a signal
_MOST_NUMBERED = 14  # with more parameters, a correlation's digits do not fit in its cell
_HEIGHT, _LEAST_ROW_HEIGHT = 6.6, 1.4  # inches

_MEASURED = {"color": "0.6", "linewidth": 0, "marker": ".", "markersize": 3, "label": "measured"}
_SIMULATED = {"color": style.PALETTE[0], "linewidth": 1.2, "label": "simulated"}
_RESIDUAL = {"color": style.PALETTE[1], "linewidth": 0.7}
_DRIVING = {"color": "0.2", "linewidth": 0.9, "drawstyle": "steps-post"}


def _shown(values: np.ndarray) -> np.ndarray:
    """The indices to draw. Of a long signal they are the lowest and highest of each stretch, so no spike is lost."""
    if len(values) <= _MOST_POINTS:
        return np.arange(len(values))
    stretches = np.array_split(np.arange(len(values)), _MOST_POINTS // 2)
    return np.unique([part[pick(values[part])] for part in stretches for pick in (np.argmin, np.argmax)])


class _Row(NamedTuple):
    label: str
    curves: list[tuple[xr.DataArray, dict[str, Any]]]  # each with its look
    marks_zero: bool = False


def _channels(data: xr.Dataset, kind: str) -> list[str]:
    """The names in front of the variables of this kind. That of a lone input or output is empty."""
    names = (str(name).rpartition(".") for name in data.data_vars)
    return [channel for channel, _, bare in names if bare == kind]


def _rows(data: xr.Dataset) -> Iterator[_Row]:
    """Each output and its residual, and then all that drives the plant."""
    for output in _channels(data, "measured"):
        measured, simulated = (data[prefixed(output, name)] for name in ("measured", "simulated"))
        yield _Row(style.label(measured.rename(output or "output")), [(measured, _MEASURED), (simulated, _SIMULATED)])
        label = style.label(measured.rename("residual"))
        yield _Row(label, [(measured - simulated, _RESIDUAL)], marks_zero=True)
    for kind in ("input", "logged"):
        for channel in _channels(data, kind):
            signal = data[prefixed(channel, kind)]
            yield _Row(style.label(signal.rename(channel or kind)), [(signal, _DRIVING)])


def over_time(data: xr.Dataset, logs: range) -> Figure:
    rows = list(_rows(data))
    height = max(_HEIGHT / len(rows), _LEAST_ROW_HEIGHT)
    figure, axes = style.new_figure(len(rows), len(logs), (9.6 / len(logs), height), sharex="col", sharey="row")
    for column, log in zip(axes.T, logs, strict=True):
        for ax, row in zip(column, rows, strict=True):
            for signal, look in row.curves:
                own = (data["log"].values == log) & row.curves[0][0].notnull().values
                shown = _shown(signal.values[own])
                style.tidy(ax).plot(data["time"].values[own][shown], signal.values[own][shown], **look)
            if row.marks_zero:
                ax.axhline(0, color="0.3", linewidth=0.6)
        column[-1].set_xlabel("time (s)")
        style.title(column[0], data["log_name"].values[log])
    for ax, row in zip(axes[:, 0], rows, strict=True):
        ax.set_ylabel(row.label)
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
