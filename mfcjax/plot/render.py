"""Figures as files, quickly.

Constrained layout measures every tick several times over, which takes longer than drawing the figure. Ours are plain
grids, so `arrange` places their panels from one measure of each. Figures that users get keep constrained layout.
"""

import functools
import struct
import textwrap
import zlib
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.text import Text

DPI = 160
# In inches:
_GAP, _TICKS, _BAR = 0.1, 0.11, 0.18


def _height(text: Text) -> float:
    lines = text.get_text().count("\n") + 1 if text.get_text() else 0
    return lines * 1.3 * float(text.get_fontsize()) / 72


def _wrap(text: Text, inches: float) -> None:
    letters = max(int(inches * 72 / (0.53 * float(text.get_fontsize()))), 8)
    lines = (textwrap.fill(line, letters, break_long_words=False) for line in text.get_text().split("\n"))
    text.set_text("\n".join(lines))


def _tick_width(axis: Axis, renderer: Any) -> float:
    first = axis.majorTicks[0]
    if not (first.label1.get_visible() or first.label2.get_visible()):
        return 0.0
    labels = axis.get_major_formatter().format_ticks(list(axis.get_majorticklocs()))
    if not labels:
        return 0.0
    font = first.label1.get_fontproperties()
    return renderer.get_text_width_height_descent(max(labels, key=len), font, False)[0] / DPI + _TICKS


def _tick_height(ax: Axes) -> float:
    return 0.25 if ax.xaxis.majorTicks[0].label1.get_visible() and len(ax.get_xticks()) else 0.05


def _spans(start: float, end: float, before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """(start, size) of equal panels in a line, each with its margins `before` and `after` it."""
    size = max((end - start - before.sum() - after.sum()) / len(before), 0.3)
    starts = start + np.cumsum(before + size + after) - size - after
    return np.stack([starts, np.full(len(before), size)], 1)


def _place_headings(figure: Figure, renderer: Any) -> tuple[float, float]:
    """The title above and the legend below. Gives the heights between which the panels lie."""
    width, height = figure.get_size_inches()
    for title in figure.texts:
        _wrap(title, width - 2 * _GAP)
        title.set_y(1 - 0.6 * _GAP / height)
    bottom = sum(legend.get_window_extent(renderer).height / DPI + 0.6 * _GAP for legend in figure.legends)
    return bottom, height - sum(_height(title) for title in figure.texts) - 0.4 * _GAP


def _bar_width(bar: Axes, renderer: Any, room: float) -> float:
    """With its ticks and its label, which is wrapped to the `room` upwards."""
    ticks = _tick_width(bar.yaxis, renderer) + 0.05
    _wrap(bar.yaxis.label, room - 0.5)
    bar.yaxis.set_label_coords(1 + ticks / _BAR, 0.5)
    return _BAR + ticks + _height(bar.yaxis.label) + _GAP


class _Margins(NamedTuple):
    """Of a panel, or of a grid of them."""

    ticks: Any
    label: Any
    above: Any
    below: Any

    @classmethod
    def of(cls, ax: Axes, renderer: Any, wide: float, high: float) -> "_Margins":
        """Its texts are wrapped to a cell of that size."""
        for text, room in ((ax.title, wide - 0.7), (ax.xaxis.label, wide - 0.7), (ax.yaxis.label, high - 0.15)):
            _wrap(text, room)
        ticks = _tick_width(ax.yaxis, renderer)
        offset = 0.15 if ax.yaxis.get_major_formatter().get_offset() else 0.0  # such as 1e6, above the axis
        below = _tick_height(ax) + _height(ax.xaxis.label) + 0.4 * _GAP
        return cls(ticks, _height(ax.yaxis.label), max(_height(ax.title), offset) + _GAP, below)


def _put(ax: Axes, across: Any, upwards: Any) -> None:
    """Each is a start and a size. With the title's height given, drawing measures no tick."""
    (x, wide), (y, high) = across / ax.figure.bbox_inches.width, upwards / ax.figure.bbox_inches.height  # pyright: ignore
    ax.set_position((x, y, wide, high))
    ax.set_title(ax.get_title(), fontsize=ax.title.get_fontsize(), y=1.0)


def _place_panels(panels: list[Axes], renderer: Any, right: float, bottom: float, top: float) -> np.ndarray:
    """Gives the start and size of the first row."""
    cells = {ax: spec.get_geometry() for ax in panels if (spec := ax.get_subplotspec())}
    rows, columns, *_ = next(iter(cells.values()))
    measured = np.zeros((rows * columns, len(_Margins._fields)))
    for ax, (_, _, cell, _) in cells.items():
        measured[cell] = _Margins.of(ax, renderer, right / columns, (top - bottom) / rows)
    margins = _Margins(*measured.T.reshape(-1, rows, columns))
    ticks = margins.ticks.max(0)
    across = _spans(0, right, margins.label.max(0) + ticks + _GAP, np.full(columns, 2 * _GAP))
    upwards = _spans(bottom, top, margins.below.max(1)[::-1], margins.above.max(1)[::-1])[::-1]
    for ax, (_, _, cell, _) in cells.items():
        row, column = divmod(cell, columns)
        _put(ax, across[column], upwards[row])
        ax.xaxis.set_label_coords(0.5, -(_tick_height(ax) + 0.02) / upwards[row, 1])
        ax.yaxis.set_label_coords(-(ticks[column] + 0.04) / across[column, 1], 0.5)
    return upwards[0]


def arrange(figure: Figure) -> None:
    """Place a grid of panels, with a title above, a legend below and a colour bar beside it, once and for all."""
    figure.set_layout_engine("none")
    figure.set_layout_engine(None)
    figure.set_dpi(DPI)
    renderer = FigureCanvasAgg(figure).get_renderer()
    bottom, top = _place_headings(figure, renderer)
    bars = [ax for ax in figure.axes if ax.get_label() == "<colorbar>"]
    right = figure.get_figwidth() - sum(_bar_width(bar, renderer, top - bottom) for bar in bars)
    panels = [ax for ax in figure.axes if ax not in bars]
    ticks = [list(ax.get_yticks()) for ax in panels]
    first_row = _place_panels(panels, renderer, right, bottom, top)
    if ticks != [list(ax.get_yticks()) for ax in panels]:  # in its new size, a panel may have longer labels
        first_row = _place_panels(panels, renderer, right, bottom, top)
    for bar in bars:
        bar.set_box_aspect(None)
        _put(bar, np.array([right, _BAR]), first_row)


def _stamp(axis: Axis, renderer: Any) -> None:
    """What `Axis.draw` draws, but with one tick that is moved along. Making a tick takes longer than drawing it."""
    places, formatter = axis.get_majorticklocs(), axis.get_major_formatter()
    labels = formatter.format_ticks(list(places))
    if formatter.get_offset() or len(axis.get_minorticklocs()) or not axis.get_visible():
        type(axis).draw(axis, renderer)
        return
    scale, tick = axis.get_transform(), axis.majorTicks[0]
    low, high = np.sort(scale.transform(axis.get_view_interval()))
    slack = 1e-10 * (high - low)
    for place, scaled, label in zip(places, scale.transform(places), labels, strict=True):
        if low - slack <= scaled <= high + slack:
            tick.update_position(place)
            tick.label1.set_text(label)
            tick.label2.set_text(label)
            tick.draw(renderer)
    axis.label.draw(renderer)


def _pixels(figure: Figure) -> np.ndarray:
    canvas, axes = figure.canvas, [axis for ax in figure.axes for axis in (ax.xaxis, ax.yaxis)]
    assert isinstance(canvas, FigureCanvasAgg)
    for axis in axes:
        vars(axis)["draw"] = functools.partial(_stamp, axis)
    try:
        canvas.draw()
    finally:
        for axis in axes:
            del vars(axis)["draw"]
    return np.asarray(canvas.buffer_rgba())


def _packed(pixels: np.ndarray) -> bytes:
    """Each row starts with its filter: none."""
    packer = zlib.compressobj(1)
    return b"".join([*(packer.compress(part) for row in pixels for part in (b"\0", row.data)), packer.flush()])


def _chunk(kind: bytes, content: bytes) -> bytes:
    return struct.pack(">I", len(content)) + kind + content + struct.pack(">I", zlib.crc32(kind + content))


def png(figure: Figure) -> bytes:
    """An arranged figure, drawn once. Pillow's search for each row's best filter would take three times as long."""
    pixels = _pixels(figure)
    height, width, _ = pixels.shape
    per_metre = round(DPI / 0.0254)
    chunks = {
        b"IHDR": struct.pack(">IIBBBBB", width, height, 8, 6, 0, 0, 0),  # RGBA, 8 bits each
        b"pHYs": struct.pack(">IIB", per_metre, per_metre, 1),
        b"IDAT": _packed(pixels),
        b"IEND": b"",
    }
    return b"\x89PNG\r\n\x1a\n" + b"".join(_chunk(*chunk) for chunk in chunks.items())


def warm_up() -> None:
    """Load the fonts and whatever else the first figure would have to wait for."""
    canvas = FigureCanvasAgg(Figure(dpi=DPI))
    ax = canvas.figure.subplots()
    canvas.figure.colorbar(ax.contour([[0, 1], [1, 2]]), label="ε")
    ax.set(xscale="log", xlim=(0.1, 1), title="ε")
    canvas.draw()
