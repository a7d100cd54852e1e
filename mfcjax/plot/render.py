"""Figures as files, quickly.

Constrained layout measures every tick several times over, which takes longer than drawing the figure. Ours are plain
grids, so `arrange` places their panels from one measure of each. Figures that users get keep constrained layout.
"""

import struct
import textwrap
import zlib
from typing import Any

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


def arrange(figure: Figure) -> None:
    """Place a grid of panels, with a title above, a legend below and a colour bar beside it, once and for all."""
    figure.set_layout_engine("none")
    figure.set_layout_engine(None)
    figure.set_dpi(DPI)
    renderer, (width, height) = FigureCanvasAgg(figure).get_renderer(), figure.get_size_inches()
    bars = [ax for ax in figure.axes if ax.get_label() == "<colorbar>"]
    cells = {ax: spec.get_geometry() for ax in figure.axes if ax not in bars and (spec := ax.get_subplotspec())}
    rows, columns, *_ = next(iter(cells.values()))

    for title in figure.texts:
        _wrap(title, width - 2 * _GAP)
        title.set_y(1 - 0.6 * _GAP / height)
    top = sum(_height(title) for title in figure.texts) + 0.4 * _GAP
    bottom = sum(legend.get_window_extent(renderer).height / DPI + 0.6 * _GAP for legend in figure.legends)
    bar_ticks = {bar: _tick_width(bar.yaxis, renderer) + 0.05 for bar in bars}
    for bar in bars:
        _wrap(bar.yaxis.label, height - top - bottom - 0.5)
    beside = sum(_BAR + ticks + _height(bar.yaxis.label) + _GAP for bar, ticks in bar_ticks.items())

    left, above, below, ticks = np.zeros(columns), np.zeros(rows), np.zeros(rows), np.zeros(columns)
    for ax, (_, _, cell, _) in cells.items():
        row, column = divmod(cell, columns)
        _wrap(ax.title, (width - beside) / columns - 0.7)
        _wrap(ax.xaxis.label, (width - beside) / columns - 0.7)
        _wrap(ax.yaxis.label, (height - top - bottom) / rows - 0.15)
        ticks[column] = max(ticks[column], _tick_width(ax.yaxis, renderer))
        left[column] = max(left[column], _height(ax.yaxis.label))
        offset = 0.15 if ax.yaxis.get_major_formatter().get_offset() else 0.0  # such as 1e6, above the axis
        above[row] = max(above[row], max(_height(ax.title), offset) + _GAP)
        below[row] = max(below[row], _tick_height(ax) + _height(ax.xaxis.label) + 0.4 * _GAP)
    across = _spans(0, width - beside, left + ticks + _GAP, np.full(columns, 2 * _GAP))
    upwards = _spans(bottom, height - top, below[::-1], above[::-1])[::-1]

    for ax, (_, _, cell, _) in cells.items():
        row, column = divmod(cell, columns)
        (x, wide), (y, high) = across[column], upwards[row]
        ax.set_position((x / width, y / height, wide / width, high / height))
        # With these given, drawing measures no tick.
        ax.xaxis.set_label_coords(0.5, -(_tick_height(ax) + 0.02) / high)
        ax.yaxis.set_label_coords(-(ticks[column] + 0.04) / wide, 0.5)
        ax.set_title(ax.get_title(), fontsize=ax.title.get_fontsize(), y=1.0)
    for bar in bars:
        y, high = upwards[0]
        bar.set_box_aspect(None)
        bar.set_position(((width - beside) / width, y / height, _BAR / width, high / height))
        bar.yaxis.set_label_coords(1 + bar_ticks[bar] / _BAR, 0.5)
        bar.set_title("", y=1.0)


def _chunk(kind: bytes, content: bytes) -> bytes:
    return struct.pack(">I", len(content)) + kind + content + struct.pack(">I", zlib.crc32(kind + content))


def png(figure: Figure) -> bytes:
    """An arranged figure, drawn once. Pillow's search for each row's best filter would take three times as long."""
    canvas = figure.canvas
    assert isinstance(canvas, FigureCanvasAgg)
    canvas.draw()
    pixels = np.asarray(canvas.buffer_rgba())
    height, width, _ = pixels.shape
    rows = np.pad(pixels.reshape(height, -1), ((0, 0), (1, 0)))  # each starts with its filter: none
    per_metre = round(DPI / 0.0254)
    chunks = {
        b"IHDR": struct.pack(">IIBBBBB", width, height, 8, 6, 0, 0, 0),  # RGBA, 8 bits each
        b"pHYs": struct.pack(">IIB", per_metre, per_metre, 1),
        b"IDAT": zlib.compress(rows.data, 1),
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
