"""A quantity over two axes, with the controllers side by side on one colour scale."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import cm, colormaps, colors, patches, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.path import Path

from mfcjax.base.outcomes import MARGIN, PROMISE, bare
from mfcjax.plot import curves, style, wording
from mfcjax.plot.view import INSTABILITY, UNRESOLVED, View

_FAILED_COLOUR = "0.8"
_OFF_SCALE_COLOUR = "#b2182b"
_INFINITE_COLOUR = "#f4a6c8"
_HATCHES = {UNRESOLVED: {"hatch": ".."}, INSTABILITY: {"hatch": r"\\", "edgecolor": style.PALETTE[1]}}

LegendEntries = dict[str, Any]


def edges(centres: np.ndarray) -> np.ndarray:
    """Those of the cells around sorted `centres`."""
    if len(centres) == 1:
        return centres + np.array([-0.5, 0.5])
    is_log = style.is_geometric(centres)
    places = np.log(centres) if is_log else centres
    middles = (places[1:] + places[:-1]) / 2
    found = np.concatenate([[2 * places[0] - middles[0]], middles, [2 * places[-1] - middles[-1]]])
    return np.exp(found) if is_log else found


def colour_range(values: np.ndarray) -> tuple[float, float, bool]:
    """The ends of a colour scale, and whether it is logarithmic. A few runaway runs do not take all its colours."""
    if not (finite := style.finite(values)).size:
        return 0.0, 1.0, False
    bulk = np.quantile(finite, 0.85)
    high = finite[finite <= 100 * bulk].max() if bulk > max(finite.min(), 0) else finite.max()
    return float(finite.min()), float(high), style.is_wide(finite, 5)


def _colouring(array: xr.DataArray) -> cm.ScalarMappable:
    finite = style.finite(array)
    low, high = (finite.min(), finite.max()) if finite.size else (0, 1)
    if array.name == MARGIN:
        name, norm = "RdBu", colors.TwoSlopeNorm(0, min(low, -1e-3), max(high, 1e-3))
    elif array.name == "probability":
        name, norm = "YlOrRd", colors.Normalize(0, max(high, 1e-3))
    else:
        low, high, log = colour_range(finite)
        if high - low < 10 * PROMISE * high:  # differences within the promise get no colours of their own
            high = low * (1 + 10 * PROMISE)
        name, norm = "viridis", (colors.LogNorm if log else colors.Normalize)(low, high or 1.0)
    return cm.ScalarMappable(norm, colormaps[name].with_extremes(bad=_FAILED_COLOUR, over=_OFF_SCALE_COLOUR))


def _cover(ax: Axes, x: np.ndarray, y: np.ndarray, where: np.ndarray, **look: Any) -> patches.Patch:
    """Cover whole cells: each run of marked cells in a column is one rectangle. Gives the legend's handle."""
    rectangles = [
        [(x[i], y[first]), (x[i + 1], y[first]), (x[i + 1], y[last]), (x[i], y[last])]
        for i, column in enumerate(where.T)
        for first, last in np.flatnonzero(np.diff(column, prepend=False, append=False)).reshape(-1, 2)
    ]
    ax.add_artist(patches.PathPatch(Path.make_compound_path_from_polys(np.array(rectangles)), linewidth=0, **look))
    return patches.Patch(**look)


def _precision_levels(precision: xr.DataArray) -> Sequence[float]:
    """About six round values, over the bulk of the map: an exact model or a runaway run must not stretch them."""
    low, high = np.nanquantile(precision.values, [0.05, 0.98])
    if not style.is_wide([low, high]):
        return ticker.MaxNLocator(5).tick_values(low, high)
    locator = ticker.LogLocator(subs=(1.0, 3.0) if high < 2e3 * low else (1.0,), numticks=99)
    levels = np.asarray(locator.tick_values(low, high))
    levels = levels[(levels >= low) & (levels <= high)]
    return levels[:: len(levels) // 8 + 1].tolist()


def _contours(ax: Axes, array: xr.DataArray, levels: Sequence[float], colour: str) -> dict[float, np.ndarray]:
    """Gives the points of each level's longest line."""
    values = style.finite(array)
    levels = [level for level in levels if values.size and values.min() < level < values.max()]
    if not levels or min(array.shape) == 1:
        return {}
    y, x = (array[dim].values for dim in array.dims)
    lines = ax.contour(x, y, array.values, levels, colors=colour, linewidths=0.9)
    return {level: max(segments, key=len) for level, segments in zip(levels, lines.allsegs, strict=True)}


def _label_contours(ax: Axes, lines: dict[float, np.ndarray]) -> None:
    box, labelled = {"boxstyle": "round,pad=0.18", "facecolor": "white", "linewidth": 0}, []
    for level, points in lines.items():
        if len(points):
            x, y = points[len(points) // 2]
            if not style.crowded(ax, (x, y), labelled):
                ax.text(x, y, f"{level:g}", fontsize=8, ha="center", va="center", bbox=box, in_layout=False)


def _colour_bar(axes: Sequence[Axes], colours: Any, array: xr.DataArray, floor: float) -> Any:
    norm, finite = colours.norm, style.finite(array)
    floored = f"; stops at the floor, {wording.setting(floor, 1)}" if floor and norm.vmin == floor else ""
    extend = "max" if (finite > norm.vmax).any() else "neither"
    bar = axes[0].figure.colorbar(colours, ax=list(axes), label=style.label(array) + floored, pad=0.02, extend=extend)
    if bar.ax.get_yscale() == "log":
        style.plain_ticks(bar.ax.yaxis)
    if array.name == MARGIN:
        halves = (ticker.MaxNLocator(4).tick_values(*ends) for ends in ((norm.vmin, 0), (0, norm.vmax)))
        bar.set_ticks(sorted({tick for half in halves for tick in half if norm.vmin <= tick <= norm.vmax}))
    return bar


def _cells(ax: Axes, values: xr.DataArray, colours: Any) -> None:
    y, x = (values[dim] for dim in values.dims)
    x_edges, y_edges = edges(x.values), edges(y.values)
    ax.pcolormesh(x_edges, y_edges, values.values, cmap=colours.cmap, norm=colours.norm)
    style.scales(ax, style.is_geometric(x), style.is_geometric(y))
    ax.set(xlabel=style.label(x), xlim=x_edges[[0, -1]], ylim=y_edges[[0, -1]])
    for axis, ticks in ((ax.xaxis, x.values), (ax.yaxis, y.values)):
        if len(ticks) <= 8:
            axis.set_ticks(ticks, [f"{value:.3g}" if value < 1e3 else f"{value:.0f}" for value in ticks])
            axis.set_ticks([], minor=True)


def _covers(ax: Axes, view: View, piece: xr.Dataset, name: str) -> LegendEntries:
    """Mark the cells whose colour is not the whole story."""
    values = piece[name]
    marks = [(wording.infinite(name), np.isinf(values.values), {"facecolor": _INFINITE_COLOUR})]
    if "feasible" in piece:
        crossed = {"fill": False, "hatch": "xx", "edgecolor": _OFF_SCALE_COLOUR}
        marks.append(("no design keeps the limits", ~piece["feasible"].values, crossed))
    for hazard, occurs in view.hazards(piece):
        hatched = {"fill": False, "hatch": "//", "edgecolor": "0.25"} | _HATCHES.get(hazard, {})
        marks.append((style.literal(hazard), occurs.transpose(*values.dims).values, hatched))
    y, x = (edges(values[dim].values) for dim in values.dims)
    entries = {"failed run": patches.Patch(facecolor=_FAILED_COLOUR)} if np.isnan(values.values).any() else {}
    return entries | {label: _cover(ax, x, y, where, **look) for label, where, look in marks if where.any()}


def _lines(ax: Axes, view: View, part: xr.Dataset, piece: xr.Dataset, name: str) -> LegendEntries:
    """The edge of stability, or else contours of the precision, at the same levels for all of `part`."""
    if name == MARGIN:
        _contours(ax, piece[name], [0.0], "black")
        return {"edge of stability": Line2D([], [], color="black", linewidth=0.9)}
    precision = view.precision_beside(name)
    if bare(name) == "precision" or precision not in piece or np.isnan(part[precision].values).all():
        return {}
    _label_contours(ax, _contours(ax, piece[precision], _precision_levels(part[precision]), "white"))
    return {f"contours: {style.label(part[precision])}": Line2D([], [], linestyle="")}


def _limit_lines(ax: Axes, view: View, values: xr.DataArray) -> LegendEntries:
    """On a margin's map, where its limit is reached. The colours alone do not show that."""
    if values.name in view.margins and _contours(ax, values, sorted(view.bounds(str(values.name))), "red"):
        return {"limit": Line2D([], [], color="red", linewidth=0.9)}
    return {}


def _curve(ax: Axes, view: View, piece: xr.Dataset, name: str, controller: str) -> LegendEntries:
    """In place of a map, for a controller that has only one of its axes."""
    dims = [str(dim) for dim in piece[name].dims]
    (axis,) = view.axes_of(controller, dims)
    line = piece.isel({dim: 0 for dim in dims if dim != axis})
    curves.curve(style.tidy(ax), view, line, name, axis, controller)
    curves.frame(ax, view, line[name], axis)
    if name == "probability":
        ax.set_ylim(-0.03, 1.03)
    _, *marks = style.legend_entries([ax]).items()  # the first is the curve, which the title names
    return dict(marks)


def _level(bar: Any, view: View, values: xr.DataArray, controller: str) -> LegendEntries:
    """In place of a map, for a controller that has neither of its axes: its one value, on the colour bar."""
    value, name = values.values.flat[0], str(values.name)
    look = style.look(view, controller, *map(str, values.dims[::-1]))
    look.update(marker="D", markeredgecolor="white")
    if bar and np.isfinite(value):
        bar.ax.plot(
            0.5, np.clip(value, bar.norm.vmin, bar.norm.vmax), clip_on=False, scalex=False, scaley=False, **look
        )
    amount = "failed run" if np.isnan(value) else wording.with_unit(view.number(name, value), values)
    return {f"{look['label']}: {style.literal(amount)}": Line2D([], [], linestyle="", **look)}


def draw(
    view: View, name: str, x: str, y: str, axes: Sequence[Axes] | None = None, table: xr.Dataset | None = None
) -> Figure:
    """A controller gets a map, a curve or a mark on the colour bar, by how many of the two axes it has.

    `name` is in the results, or in a further `table` on their grid, which may have a title.
    """
    part = view.along(x, y, data=table).transpose(..., y, x)
    pieces = dict(view.controllers(part))
    pieces = {c: piece for c, piece in pieces.items() if not view.roles.ignores(c, name)} or pieces  # if it is tuned
    mapped = [c for c in pieces if len(view.axes_of(c, (x, y))) == 2]
    curved = [c for c in pieces if len(view.axes_of(c, (x, y))) == 1]
    levelled = [c for c in pieces if not view.axes_of(c, (x, y))]
    if axes is None:
        drawn = [*curved, *mapped] or levelled
        _, (row,) = style.new_figure(1, len(drawn), (4.8 if len(drawn) > 1 else 6.4, 4.4), sharey=not curved)
        panels = dict(zip(drawn, row, strict=True))
    else:
        panels = dict(zip(pieces, axes, strict=True))
    figure: Any = next(iter(panels.values())).figure
    colours, entries, bar = _colouring(part[name]), {}, None
    for controller, ax in panels.items():
        if controller in mapped:
            _cells(ax, pieces[controller][name], colours)
            entries |= _covers(ax, view, pieces[controller], name) | _lines(ax, view, part, pieces[controller], name)
            entries |= _limit_lines(ax, view, pieces[controller][name])
        elif controller in curved:
            entries |= _curve(ax, view, pieces[controller], name, controller)
        else:
            ax.set_axis_off()
        ax.set_title(style.literal(view.heading(controller, x, y)), fontsize=11)
    if mapped:
        panels[mapped[0]].set_ylabel(style.label(part[y]))
        bar = _colour_bar(list(panels.values()), colours, part[name], view.floor(name))
    for controller in levelled:
        entries |= _level(bar, view, pieces[controller][name], controller)
    style.legend_below(figure, entries)
    style.title(figure, None if table is None else table.attrs.get("title"), view.held(x, y))
    return figure


def heatmap(results: xr.Dataset, metric: str, x: str, y: str, axes: Sequence[Axes] | None = None) -> Figure:
    """`metric` over the axes `x` and `y`, with contours of precision. `axes` takes one for each controller."""
    view = View(results)
    view.require([metric], [x, y])
    return draw(view, metric, x, y, axes)
