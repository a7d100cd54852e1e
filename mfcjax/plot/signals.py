"""Signals over time: of single runs, at a sweep's corners, and as quantile bands of many."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mfcjax.base.errors import unknown
from mfcjax.base.outcomes import bare
from mfcjax.base.text import listed
from mfcjax.plot import style, wording
from mfcjax.plot.view import View

_CORNER_COLOURS = ["#440154", "#21918c", "#e69f00", "#cc79a7"]  # not the controllers' colours
_RUNAWAY_RATIO = 1e3  # a run that is so many times the typical one's size sets no scale
_MOST_SPANS = 20  # a panel is at most so many times as high as the runs that set its scale


def _stack(count: int) -> Any:
    figure, axes = style.new_figure(count, 1, (7.5, 1.9), sharex=True)
    figure.align_ylabels()
    return axes[:, 0]


def plot_run(frame: Any, names: Sequence[str], unit: Callable[[str], str], axes: Any, label: str | None) -> Figure:
    if missing := [name for name in names if name not in frame]:
        raise unknown("signal", missing[0], frame)
    axes = _stack(len(names)) if axes is None else np.ravel(axes)
    for ax, name in zip(axes, names, strict=True):
        drawn = sum(line.get_linestyle() == "-" for line in ax.lines)
        ax.plot(frame.index, frame[name], color=style.colour(label, drawn), label=style.words(label) if label else None)
        if bare(name) == "y":
            ax.plot(frame.index, frame[f"{name}_d"], "--", color="0.3", linewidth=1)
        style.tidy(ax).set_ylabel(style.label(xr.DataArray(name=name, attrs={"units": unit(name)})))
    axes[-1].set_xlabel("time (s)")
    style.legend_inside(axes[0])
    return axes[0].figure


def _reference(ax: Axes, time: np.ndarray, lines: np.ndarray) -> None:
    """Runs mostly share their reference, so each is drawn once."""
    size = np.fmax.reduce(np.abs(lines), None, initial=0.0) or 1.0
    distinct = {tuple(np.nan_to_num(line / size).round(6)): line for line in lines[::-1]}
    for line in distinct.values():
        ax.plot(time, line, "--", color="0.3", linewidth=1, label="reference")


def _settle_time(ax: Axes, signals: xr.Dataset, name: str) -> None:
    if bare(name) == "error" and signals.attrs["settle_time"] > 0:
        ax.axvline(signals.attrs["settle_time"], color="0.5", linestyle=":", linewidth=1, label="settle time")


def _runs_to_scale_by(signals: xr.Dataset, first: str) -> np.ndarray:
    """A tuning's design; or else the runs that do not fail, and do not run away in the `first` signal."""
    if signals["run"].values.tolist() == ["before", "after"]:
        return np.array([False, True])
    return np.isfinite(_without_runaways(signals[first].values[:, None])[:, 0, -1])


def _cut_off(ax: Axes, signal: xr.DataArray, scaling: np.ndarray) -> None:
    """Let runs leave the panel if they would flatten the `scaling` values. Its title says how far they go."""
    if not (scaling := style.finite(scaling)).size:
        return
    low, high, (bottom, top) = scaling.min(), scaling.max(), ax.get_ylim()
    span = max(high - low, 0.01 * abs(high))
    if not 0 < _MOST_SPANS * span < top - bottom:
        return
    ends = np.fmin.reduce(signal.values, 1), np.fmax.reduce(signal.values, 1)
    bottom, top = ax.set_ylim(
        max(np.fmin.reduce(ends[0], initial=low), low - span) - 0.1 * span,
        min(np.fmax.reduce(ends[1], initial=high), high + span) + 0.1 * span,
    )
    beyond = (
        f"{wording.words(run)} reaches about {wording.setting(most if most - top > bottom - least else least, 2)}"
        for run, least, most in zip(signal["run"].values, *ends, strict=True)
        if least < bottom or most > top
    )
    style.title(ax, f"off the scale: {listed(beyond)}")


def over_time(signals: xr.Dataset) -> Figure:
    names, time = signals.attrs["order"].split("\n"), signals["time"].values
    axes = _stack(len(names))
    for ax, name in zip(axes, names, strict=True):
        for i, (run, values) in enumerate(zip(signals["run"].values, signals[name].values, strict=True)):
            colour = style.colour(run, i)
            if values.ndim == 2:
                ax.fill_between(time, values[0], values[4], color=colour, alpha=0.15, linewidth=0)
                ax.fill_between(time, values[1], values[3], color=colour, alpha=0.25, linewidth=0)
                values = values[2]
            ax.plot(time, values, color=colour, linewidth=1.2, label=style.words(run))
        if (desired := signals.get(f"{name}_d")) is not None:
            _reference(ax, time, (desired.sel(quantile=0.5) if "quantile" in desired.dims else desired).values)
        if "quantile" not in signals.dims:
            shown = np.stack([signals[name].values, signals.get(f"{name}_d", signals[name]).values], 1)
            _cut_off(ax, signals[name], shown[_runs_to_scale_by(signals, names[0])])
        _settle_time(ax, signals, name)
        style.tidy(ax).set_ylabel(style.label(signals[name]))
    axes[-1].set_xlabel("time (s)")
    bands = failed = None
    if "quantile" in signals.dims:
        bands = f"median, 25–75 % and 5–95 % of {signals.attrs['draws']} draws"
        if signals.attrs["failed"]:
            failed = f"{signals.attrs['failed']} failed runs count until they fail"
    style.title(axes[0].figure, signals.attrs.get("where"), bands, failed)
    style.legend_below(axes[0].figure)
    return axes[0].figure


def _without_runaways(values: np.ndarray) -> np.ndarray:
    """`values[corner, controller, point]`, without the runs that run away: they would flatten all the others."""
    sizes = np.fmax.reduce(np.abs(values), -1, initial=0.0)
    typical = np.quantile(sizes, 0.5, 0, method="lower").max()
    return np.where((sizes > _RUNAWAY_RATIO * typical)[..., None], np.nan, values) if typical else values


def _around_peak(time: np.ndarray, values: np.ndarray) -> tuple[float, float]:
    """A tenth of the run, from just before the signal first comes near its highest value."""
    sizes = np.nan_to_num(np.abs(values)).max(1)
    peak, end = time[sizes >= 0.9 * sizes.max()].min(), time.max()
    start = 0.0 if peak < 0.08 * end else min(peak - 0.03 * end, 0.9 * end)
    return start, start + 0.1 * end


def _corner_names(view: View, corners: xr.Dataset) -> tuple[list[str], str]:
    """What tells each corner from the others, and what they have in common."""
    places = {name: corners[f"at_{name}"].values for name in view.axes}
    common = {name: values[0] for name, values in places.items() if len(set(values)) == 1}
    names = [
        view.place({name: values[i] for name, values in places.items() if name not in common})
        + wording.bracketed(f"highest {wording.words(metric)}" if metric else None)
        for i, metric in enumerate(corners["highest"].values)
    ]
    return names, view.place(common)


def _corner_looks(view: View, corners: xr.Dataset, controller: str, labels: Sequence[str]) -> dict[int, dict[str, Any]]:
    """By corner. Those that are the same run for this controller are drawn once, and in no corner's colour."""
    own = [corners[f"at_{name}"].values for name in view.axes_of(controller, view.axes)]
    places, looks = [tuple(values[i] for values in own) for i in range(len(labels))], {}
    for i, place in enumerate(places):
        if places.count(place) == 1:
            is_highest = corners["highest"].values[i]
            looks[i] = {
                "color": _CORNER_COLOURS[i],
                "label": style.literal(labels[i]),
                "zorder": 1 if is_highest else 2,
            }
        elif places.index(place) == i:
            looks[i] = {"color": "black"}
    return looks


def _frame_row(axes: Sequence[Axes], window: tuple[float, float], values: np.ndarray, labelled: bool) -> None:
    """Show the `window` of time, on a scale that holds the `values`."""
    finite = style.finite(values)
    low, high = (finite.min(), finite.max()) if finite.size else (0.0, 0.0)
    margin = 0.06 * (high - low or abs(high) or 1.0)
    start, end = window
    start -= 0.015 * (end - start)  # a peak at the very start must not hide behind the axis
    for ax in axes:
        style.tidy(ax).set(xlim=(start, end), ylim=(low - margin, high + margin))
        ax.locator_params(nbins=6, steps=[1, 2, 5, 10])
        ax.tick_params(labelbottom=labelled)


def at_corners(view: View, corners: xr.Dataset) -> Figure:
    """A column for each controller and a line for each corner. The first row is the peak, close up."""
    rows, time = [corners.attrs["peak"], *corners.attrs["order"].split("\n")], corners["time"].values
    controllers, (labels, common) = corners["controller"].values, _corner_names(view, corners)
    looks = [_corner_looks(view, corners, controller, labels) for controller in controllers]
    size = (4.8 if len(controllers) > 1 else 7.5, 1.65)
    figure, grid = style.new_figure(len(rows), len(controllers), size, sharey="row")
    figure.set_figheight(figure.get_figheight() + 0.8)
    figure.align_ylabels(grid[:, 0])
    for row, (axes, name) in enumerate(zip(grid, rows, strict=True)):
        values, scaling = corners[name].values, _without_runaways(corners[name].values)
        window = _around_peak(time, scaling) if row == 0 else (0.0, time.max())
        shown = [scaling]
        for column, ax in enumerate(axes):
            for i, look in looks[column].items():
                ax.plot(time[i], values[i, column], linewidth=1.2, **look)
            if (desired := corners.get(f"{name}_d")) is not None:
                _reference(ax, time[-1], desired.values[(time == time[-1]).all(1), column])
                shown.append(desired.values)
            _settle_time(ax, corners, name)
        _frame_row(axes, window, np.array(shown), labelled=row in (0, len(rows) - 1))
        label = style.label(corners[name])
        axes[0].set_ylabel(f"{label}\nclose up" if row == 0 else label)
    for top, bottom, controller in zip(grid[0], grid[-1], controllers, strict=True):
        top.set_title(style.literal(view.heading(controller, *view.axes)), fontsize=11)
        bottom.set_xlabel("time (s)")
    style.title(figure, common, "a line that ends early is a failed run" if corners.attrs["failed"] else None)
    style.legend_below(figure)
    return figure
