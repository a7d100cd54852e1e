"""The look that all figures share."""

import io
import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mfcjax.base.text import printable
from mfcjax.plot import wording
from mfcjax.plot.view import View

PALETTE = ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000", "#8c510a"]
"""Safe for colour blindness, with one for each built-in controller."""


class Sheet(Figure):
    """A figure that shows itself in a notebook, without pyplot."""

    def _repr_png_(self) -> bytes:
        file = io.BytesIO()
        self.savefig(file, format="png", dpi=100)
        return file.getvalue()


class Panel(Axes):
    """Axes that show their figure in a notebook."""

    def _repr_png_(self) -> bytes | None:
        return self.figure._repr_png_() if isinstance(self.figure, Sheet) else None


def literal(text: Any) -> str:
    """Text that matplotlib shows as it is, and does not read as mathematics."""
    return printable(str(text)).replace("$", r"\$")


def words(name: Any) -> str:
    return literal(wording.words(name))


def label(array: Any) -> str:
    return literal(wording.label(array))


def colour(name: Any, index: int = 0) -> str:
    """A controller has the same colour in every figure."""
    known = list(wording.CONTROLLERS)
    return PALETTE[(known.index(name) if name in known else index) % len(PALETTE)]


def look(view: View, controller: str, *axes: str) -> dict[str, Any]:
    """The colour and the label of a controller's curve along the `axes`."""
    number = view.controller_names.index(controller)
    return {"color": colour(controller, number), "label": literal(view.heading(controller, *axes))}


def title(where: Figure | Axes, *parts: Any) -> None:
    """A small title of those `parts` that say something."""
    if text := literal(wording.joined(*parts)):
        (where.suptitle if isinstance(where, Figure) else where.set_title)(text, fontsize=10)


def new_figure(
    rows: int = 1, columns: int = 1, size: tuple[float, float] = (6.4, 4.4), **shared: Any
) -> tuple[Figure, Any]:
    """`size` is that of one panel, in inches."""
    figure = Sheet((size[0] * columns, size[1] * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, subplot_kw={"axes_class": Panel}, **shared)


def panels(count: int, size: tuple[float, float] = (4.0, 3.0)) -> tuple[Figure, list[Axes]]:
    columns = 2 if count == 4 else min(count, 3)
    figure, axes = new_figure(math.ceil(count / columns), columns, size if count > 1 else (6.4, 4.2))
    for unused in axes.flat[count:]:
        unused.remove()
    return figure, [tidy(ax) for ax in axes.flat[:count]]


def tidy(ax: Axes) -> Axes:
    ax.grid(color="0.9", linewidth=0.6)
    ax.set_axisbelow(True)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def finite(values: Any) -> np.ndarray:
    values = np.asarray(values, float)
    return values[np.isfinite(values)]


def is_wide(values: Any, ratio: float = 10) -> bool:
    """Whether these values want a logarithmic scale."""
    values = finite(values)
    return values.size > 0 and bool(0 < values.min() * ratio <= values.max())


def is_geometric(axis: Any) -> bool:
    """Whether an axis is spaced more evenly on a logarithmic scale."""
    axis = np.sort(np.asarray(axis, float))
    if len(axis) < 3 or not is_wide(axis, 4) or not np.isfinite(axis).all():
        return False
    linear, log = np.diff(axis), np.diff(np.log(axis))
    return bool(log.std() / log.mean() < linear.std() / linear.mean())


def plain_ticks(axis: Any) -> None:
    """0.05 and 200 on a logarithmic axis, in place of powers of ten."""
    low, high = sorted(axis.get_view_interval())
    crowded = high > (100 if axis.axis_name == "x" else 1000) * low
    subs = (1.0,) if crowded else (1.0, 2.0, 5.0) if high > 8 * low else (1.0, 1.5, 2.0, 3.0, 4.0, 5.0, 7.0)
    axis.set_major_locator(ticker.LogLocator(subs=subs) if high > 2 * low else ticker.MaxNLocator(5))
    axis.set_major_formatter(ticker.FuncFormatter(lambda x, _: f"{x:g}"))
    axis.set_minor_locator(ticker.NullLocator())


def scales(ax: Axes, log_x: bool, log_y: bool) -> None:
    """Call it once the data are drawn."""
    ax.set(**{key: "log" for key, log in (("xscale", log_x), ("yscale", log_y)) if log})
    for log, axis in ((log_x, ax.xaxis), (log_y, ax.yaxis)):
        if log:
            plain_ticks(axis)


def cross(ax: Axes, x: np.ndarray, y: np.ndarray, where: np.ndarray, meaning: str) -> None:
    if where.any():
        ax.plot(x[where], y[where], "x", color="0.15", markersize=4.5, markeredgewidth=0.9, label=literal(meaning))


def calm(ax: Axes) -> None:
    """Widen a linear scale, so that differences within the promise do not fill the panel."""
    low, high = ax.get_ylim()
    middle, least = (low + high) / 2, 10 * wording.PROMISE * abs(low + high)
    if high - low < least:
        ax.set_ylim(middle - least / 2, middle + least / 2)


def mark_levels(ax: Axes, values: Any, floor: float, limits: Iterable[float] = (), upright: bool = False) -> None:
    """Lines at a metric's floor, if `values` were raised to it, and at its `limits`."""
    line = ax.axvline if upright else ax.axhline
    if floor > 0 and (np.asarray(values) == floor).any():
        line(floor, color="0.5", linestyle=":", linewidth=1, label="floor: smaller values are not resolved")
    for limit in limits:
        line(limit, color="0.3", linestyle="--", linewidth=1, label="limit")


def infinite(metric: Any) -> str:
    """What an infinite value of this metric means."""
    return "never settles" if metric == "settling_time" else "infinite"


def crowded(ax: Axes, point: tuple[float, float], labelled: list[np.ndarray]) -> bool:
    """Whether a label at `point` would touch an earlier one. If not, the point joins `labelled`."""
    place = ax.transAxes.inverted().transform(ax.transData.transform(point))
    if any((np.abs(place - other) < (0.09, 0.045)).all() for other in labelled):
        return True
    labelled.append(place)
    return False


def legend(ax: Any) -> None:
    """One entry for each label, if there are any. `ax` may be a figure."""
    entries = {}
    for panel in ax.axes if isinstance(ax, Figure) else [ax]:
        handles, labels = panel.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    if entries:
        key(ax, entries)


def key(ax: Any, entries: dict[str, Any]) -> None:
    """A figure's legend stands below it, in as many columns as fit."""
    where = {}
    if isinstance(ax, Figure):
        inches = sorted((0.65 + 0.066 * len(text) for text in entries), reverse=True)
        fitting = int((np.cumsum(inches) < ax.get_figwidth()).sum())
        where = {"loc": "outside lower center", "ncols": max(fitting, 1)}
    ax.legend(entries.values(), entries.keys(), frameon=False, fontsize=9, **where)
