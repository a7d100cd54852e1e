"""What all figures share: their look, scales and legends, and how they are written as PNG."""

import io
import math
import textwrap
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.text import Text

from mfcjax.base.outcomes import PROMISE
from mfcjax.base.text import printable
from mfcjax.plot import wording
from mfcjax.plot.view import View

PALETTE = ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000", "#8c510a"]
"""Safe for colour blindness, with one for each built-in controller."""

_DPI = 160
_LETTER_WIDTH = 0.53  # of an average letter, as a share of the font's size


class NotebookFigure(Figure):
    """A figure that shows itself in a notebook, without pyplot."""

    def _repr_png_(self) -> bytes:
        file = io.BytesIO()
        self.savefig(file, format="png", dpi=100)
        return file.getvalue()


class NotebookAxes(Axes):
    """Axes that show their figure in a notebook."""

    def _repr_png_(self) -> bytes | None:
        return self.figure._repr_png_() if isinstance(self.figure, NotebookFigure) else None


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
    text = literal(wording.joined(*parts))
    if isinstance(where, Axes):
        where.set_title(text, fontsize=10)
    elif text:
        where.suptitle(text, fontsize=10)


def new_figure(
    rows: int = 1, columns: int = 1, size: tuple[float, float] = (6.4, 4.4), **shared: Any
) -> tuple[Figure, Any]:
    """`size` is that of one panel, in inches."""
    figure = NotebookFigure((size[0] * columns, size[1] * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, subplot_kw={"axes_class": NotebookAxes}, **shared)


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
    if high > (100 if axis.axis_name == "x" else 1000) * low:
        subs = (1.0,)
    elif high > 8 * low:
        subs = (1.0, 2.0, 5.0)
    else:
        subs = (1.0, 1.5, 2.0, 3.0, 4.0, 5.0, 7.0)
    axis.set_major_locator(ticker.LogLocator(subs=subs) if high > 2 * low else ticker.MaxNLocator(5))
    axis.set_major_formatter(ticker.FuncFormatter(lambda x, _: f"{x:g}"))
    axis.set_minor_locator(ticker.NullLocator())


def scales(ax: Axes, log_x: bool, log_y: bool) -> None:
    """Call it once the data are drawn."""
    if log_x:
        ax.set_xscale("log")
    if log_y:
        ax.set_yscale("log")
    if log_x:  # only now, since a change of either scale moves the limits that the ticks are chosen for
        plain_ticks(ax.xaxis)
    if log_y:
        plain_ticks(ax.yaxis)


def cross(ax: Axes, x: np.ndarray, y: np.ndarray, where: np.ndarray, meaning: str) -> None:
    if where.any():
        ax.plot(x[where], y[where], "x", color="0.15", markersize=4.5, markeredgewidth=0.9, label=literal(meaning))


def widen_flat_scale(ax: Axes) -> None:
    """Differences within the promised error must not fill the panel."""
    low, high = ax.get_ylim()
    middle, least = (low + high) / 2, 10 * PROMISE * abs(low + high)
    if high - low < least:
        ax.set_ylim(middle - least / 2, middle + least / 2)


def mark_levels(ax: Axes, values: Any, floor: float, limits: Iterable[float] = (), upright: bool = False) -> None:
    """Lines at a metric's floor, if `values` were raised to it, and at its `limits`."""
    line = ax.axvline if upright else ax.axhline
    if floor > 0 and (np.asarray(values) == floor).any():
        line(floor, color="0.5", linestyle=":", linewidth=1, label="floor: smaller values are not resolved")
    for limit in limits:
        line(limit, color="0.3", linestyle="--", linewidth=1, label="limit")


def crowded(ax: Axes, point: tuple[float, float], labelled: list[np.ndarray]) -> bool:
    """Whether a label at `point` would touch an earlier one. If not, the point joins `labelled`."""
    place = ax.transAxes.inverted().transform(ax.transData.transform(point))
    if any((np.abs(place - other) < (0.09, 0.045)).all() for other in labelled):
        return True
    labelled.append(place)
    return False


def legend_entries(axes: Iterable[Axes]) -> dict[str, Any]:
    """One handle for each label."""
    entries = {}
    for ax in axes:
        handles, labels = ax.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    return entries


def legend_inside(ax: Axes) -> None:
    if entries := legend_entries([ax]):
        ax.legend(entries.values(), entries.keys(), frameon=False, fontsize=9)


def legend_below(figure: Figure, entries: Mapping[str, Any] | None = None) -> None:
    """In as many columns as fit. By default it has the entries of all panels."""
    entries = legend_entries(figure.axes) if entries is None else entries
    if not entries:
        return
    most = int((figure.get_figwidth() - 0.8) / 0.066)  # letters in a line
    labels = [textwrap.fill(text, most, break_long_words=False) if len(text) > most else text for text in entries]
    inches = sorted((0.65 + 0.066 * len(text) for text in entries), reverse=True)
    columns = max(np.count_nonzero(np.cumsum(inches) < figure.get_figwidth()), 1)
    figure.legend(entries.values(), labels, frameon=False, fontsize=9, loc="outside lower center", ncols=columns)


def _wrap(text: Text, inches: float) -> None:
    letters = max(int(72 * inches / (_LETTER_WIDTH * float(text.get_fontsize()))), 8)
    lines = (textwrap.fill(line, letters, break_long_words=False) for line in text.get_text().split("\n"))
    text.set_text("\n".join(lines))


def _wrap_texts(figure: Figure) -> None:
    """Matplotlib's own wrapping stops at the figure's edge, so a long label would run into the next panel's."""
    width, height = figure.get_size_inches()
    for text in figure.texts:
        _wrap(text, width - 0.2)
    for ax in figure.axes:
        grid = ax.get_gridspec()
        rows, columns = grid.get_geometry() if grid else (1, 1)  # a colour bar has no grid
        _wrap(ax.title, width / columns - 0.9)
        _wrap(ax.xaxis.label, width / columns - 0.9)
        _wrap(ax.yaxis.label, (height - 0.9) / rows)


def png(figure: Figure) -> bytes:
    """With its long texts wrapped. `savefig` would give the same picture, but go through the figure twice."""
    _wrap_texts(figure)
    figure.set_dpi(_DPI)
    file = io.BytesIO()
    FigureCanvasAgg(figure).print_png(file, pil_kwargs={"compress_level": 1})  # the fastest
    return file.getvalue()
