"""Signals over time: of single runs, and as quantile bands of many."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from mfcjax.errors import unknown
from mfcjax.plot import style


def _stack(count: int) -> Any:
    return style.new_figure(count, 1, (7.5, 1.9), sharex=True)[1][:, 0]


def plot_run(frame: Any, names: Sequence[str], unit: Callable[[str], str], axes: Any, label: str | None) -> Figure:
    for name in set(names) - set(frame):
        raise unknown("signal", name, frame)
    axes = _stack(len(names)) if axes is None else np.ravel(axes)
    for ax, name in zip(axes, names, strict=True):
        drawn = sum(line.get_linestyle() == "-" for line in ax.lines)
        style.tidy(ax).plot(
            frame.index, frame[name], color=style.colour(label, drawn), label=label and style.words(label)
        )
        if name == "y":
            ax.plot(frame.index, frame["y_d"], "--", color="0.3", linewidth=1)
        ax.set_ylabel(style.label(xr.DataArray(name=name, attrs={"units": unit(name)})))
    axes[-1].set_xlabel("time (s)")
    style.legend(axes[0])
    return axes[0].figure


def over_time(signals: xr.Dataset) -> Figure:
    names, time = [name for name in signals.data_vars if name != "y_d"], signals["time"].values
    names.sort(key=signals.attrs["order"].split("\n").index)  # pyright: ignore[reportArgumentType, reportCallIssue]
    axes = _stack(len(names))
    for ax, name in zip(axes, names, strict=True):
        for i, run in enumerate(signals["run"].values):
            values, colour = signals[name].sel(run=run).values, style.colour(run, i)
            if values.ndim == 2:
                ax.fill_between(time, values[0], values[4], color=colour, alpha=0.15, linewidth=0)
                ax.fill_between(time, values[1], values[3], color=colour, alpha=0.25, linewidth=0)
            ax.plot(
                time, values[2] if values.ndim == 2 else values, color=colour, linewidth=1.2, label=style.words(run)
            )
        if name == "y":
            desired = signals["y_d"].sel(quantile=0.5) if "quantile" in signals.dims else signals["y_d"]
            for line in np.unique(desired.values.round(9), axis=0):
                ax.plot(time, line, "--", color="0.3", linewidth=1, label="reference")
        if name == "error":
            ax.axvline(signals.attrs["settle_time"], color="0.5", linestyle=":", linewidth=1, label="settle time")
        style.tidy(ax).set_ylabel(style.label(signals[name]))
    axes[-1].set_xlabel("time (s)")
    title = [style.literal(signals.attrs.get("where", ""))]
    if "quantile" in signals.dims:
        failed = signals.attrs["failed"]
        title.append(
            f"median, 25–75 % and 5–95 % of {signals.attrs['draws']} draws"
            + f"; {failed} failed runs count until they fail" * bool(failed)
        )
    axes[0].set_title("\n".join(filter(None, title)), fontsize=10)
    style.legend(axes[0].figure)
    return axes[0].figure
