"""What the page's explorer shows, as plain data for explorer.js. Its size does not grow with the study."""

import base64
import functools
import importlib.util
import math
import re
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w
import xarray as xr
from matplotlib import colormaps, colors

from mfcjax.analysis.designs import Designs
from mfcjax.base.limits import badness
from mfcjax.base.outcomes import LOOP_MARGINS, MARGIN, bare
from mfcjax.base.text import listed
from mfcjax.plot import maps, style, wording
from mfcjax.plot.view import INSTABILITY, UNRESOLVED, View, nearest, spread
from mfcjax.reports.sentences import phrases

FEWEST_RUNS = 8  # fewer are seen at a glance, and not worth the charting library's 5 MB
MOST_BYTES = 3_000_000  # of data in the page


@functools.cache
def scripts() -> list[str]:
    """plotly.js and our own. The first comes from plotly's package, which is too slow to import for one file."""
    package = importlib.util.find_spec("plotly")
    if not (package and package.origin):
        raise ModuleNotFoundError("The report needs plotly. Install it: pip install plotly")
    files = (Path(package.origin).parent / "package_data" / "plotly.min.js", Path(__file__).with_suffix(".js"))
    return [file.read_text(encoding="utf-8") for file in files]


def _packed(values: Any, dtype: str) -> dict[str, str]:
    """Bytes carry NaN and infinity, which JSON does not, in a third of the room."""
    return {"type": dtype, "bytes": base64.b64encode(np.asarray(values, f"<{dtype}").tobytes()).decode()}


def _toml_value(value: float | str) -> str:
    return tomli_w.dumps({"x": value}).removeprefix("x = ").strip()


def _toml_key(name: str) -> str:
    """A dotted name stays bare, as users write it."""
    return name if re.fullmatch(r"\w+(\.\w+)*", name, re.ASCII) else _toml_value(name)


def _named(array: xr.DataArray) -> dict[str, Any]:
    name = str(array.name)
    return {"name": name, "words": wording.words(name), "unit": wording.unit(array), "label": wording.label(array)}


def _axis(view: View, array: xr.DataArray) -> dict[str, Any]:
    """An axis with an infinite value is drawn by rank."""
    name, values = str(array.name), array.values
    is_limit = name in (limit.axis for limit in view.limits)
    common = _named(array) | {"key": None if is_limit else _toml_key(name), "size": len(values)}
    if name == "controller":
        return common | {"texts": list(map(wording.words, values)), "toml": [_toml_value(str(x)) for x in values]}
    ranked = not np.isfinite(values).all()
    places = np.arange(len(values), dtype=float) if ranked else values
    held = view.data[name].values[view.held_indices().get(name, 0)]
    return common | {
        "texts": [view.value(name, value) for value in values],
        "toml": [repr(value) for value in values.tolist()],
        "places": places.tolist(),
        "edges": maps.edges(places).tolist(),
        "log": style.is_geometric(places),
        "ranked": ranked,
        "values": _packed(values, "f8"),
        "digits": view.digits[name] if name in view.axes else 4,
        "start": nearest(values, held),
    }


def _quantity(view: View, array: xr.DataArray) -> dict[str, Any]:
    """A metric, or a parameter that was tuned or drawn. Those keep every digit, for a replay."""
    name, floor, values = str(array.name), view.floor(array.name), array.values
    is_metric, finite = name in view.metrics, view.floored(array).values[np.isfinite(values)]
    low, high, log = maps.colour_range(finite)
    sizes = np.abs(finite[finite != 0])
    fits_single = is_metric and sizes.min(initial=1) > 1e-30 and sizes.max(initial=1) < 1e30
    return _named(array) | {
        "key": None if is_metric else _toml_key(name),
        "values": _packed(values, "f4" if fits_single else "f8"),
        "drawn": array.dims == ("sample",) and not is_metric,
        "floor": floor,
        "low": low,
        "high": high,
        "clipped": bool((finite > high).any()),
        "log": log and name != MARGIN,
        "signed": name == MARGIN,
        "isMargin": bare(name) in LOOP_MARGINS,
        "badness": view.criteria.badness(name),
        "infinite": wording.infinite(name),
    }


def _limits(view: View) -> list[dict[str, Any]]:
    """The study's own, and one that is off for each other metric."""
    sides = {(metric, badness(metric) < 0): None for metric in view.metrics}
    sides |= {(limit.metric, limit.lower): limit.value for limit in view.limits}
    fronts = [(limit.metric, limit.lower) for limit in view.limits if limit.value is None]
    return [
        {"metric": metric, "lower": lower, "value": value, "isFront": (metric, lower) in fronts}
        for (metric, lower), value in sides.items()
    ]


def _unstable(view: View, grid: xr.Dataset) -> xr.DataArray:
    found = xr.zeros_like(grid[view.metrics[0]], bool)
    found.values[tuple(index for _, index in view.criteria.unstable_in(grid))] = True
    return found


def _tuned(view: View, designs: Designs, indices: dict[str, np.ndarray]) -> list[str]:
    """The tuned parameters of the designs at these `indices`, in words. None, if they differ between conditions."""
    if designs.own_conditions or not view.layout.tuned:
        return []
    points = (dict(zip(indices, index, strict=True)) for index in zip(*indices.values(), strict=True))
    return [view.place(designs.tuned_at(point)) for point in points]


def _margins(view: View, designs: Designs, indices: dict[str, np.ndarray]) -> dict[int, str] | None:
    """Those of the named designs in words, by their place among the designs at these `indices`."""
    if designs.own_conditions or "margins" not in view.findings:
        return None
    found = {}
    for record in view.findings["margins"]:
        given = {name: axis for name, axis in designs.axes.items() if record.get(name) is not None}
        matches = np.flatnonzero(np.all([axis[indices[name]] == record[name] for name, axis in given.items()], 0))
        if len(matches) == 1:
            found[int(matches[0])] = listed(phrases.margin(record, name) for name in LOOP_MARGINS)
    return found


def _candidates(view: View, designs: Designs | None) -> dict[str, Any] | None:
    """The sound designs with each metric at its worst, for the star. They are judged on all runs, however thinned."""
    if not designs or designs.count == 1 or view.has_draws:
        return None
    sound = np.flatnonzero(designs.eligible if "feasible" in view.data else designs.sound)
    sides = {(x["metric"], x["lower"]) for x in _limits(view)}
    sides |= {(metric, view.criteria.badness(metric) < 0) for metric in view.metrics}
    room = MOST_BYTES // 3 // (8 * (len(sides) + len(designs.axes)))
    leaders = [np.ravel_multi_index(index, designs.shape) for _, index in designs.leaders()]
    shown = np.union1d(sound[spread(len(sound), room)], leaders).astype(int)
    columns = {name: axis for name, axis in designs.axes.items() if len(axis) > 1}
    if "controller" in columns:
        columns["controller"] = np.arange(len(designs.controllers))
    indices = dict(zip(designs.axes, np.unravel_index(shown, designs.shape), strict=True))
    worst = {f"{m} {'≥' if low else '≤'}": (designs.low if low else designs.high)[m] for m, low in sorted(sides)}
    return {
        "count": len(shown),
        "tuned": _tuned(view, designs, indices),
        "margins": _margins(view, designs, indices),
        "perCondition": bool(designs.own_conditions),
        "choices": {name: _packed(axis[indices[name]], "f8") for name, axis in columns.items()},
        "worst": {side: _packed(values.flat[shown], "f8") for side, values in worst.items()},
    }


def _marks(view: View, grid: xr.Dataset) -> list[dict[str, Any]]:
    """Facts about single runs, a bit for each. A hazard's threshold is known over the grid, but not for each draw."""
    marks = [
        (label, occurs)
        for label, occurs in view.hazards(grid)
        if (occurs.any() if label in (UNRESOLVED, INSTABILITY) else not view.has_draws)
    ]
    if "feasible" in grid:
        marks.append(("the study's limits are not met", ~grid["feasible"]))
    if view.criteria.unstable:
        marks.append(("unstable", _unstable(view, grid)))
    return [
        {"label": label, "bits": _packed(np.packbits(occurs.transpose(*view.dims).values, bitorder="little"), "u1")}
        for label, occurs in marks
    ]


def _thinning(view: View, grid: xr.Dataset) -> str:
    cuts = []
    for dim in view.dims:
        kept, whole = grid.sizes[dim], view.data.sizes[dim]
        if kept < whole and dim == "sample":
            cuts.append(f"the first {kept:,} of {whole:,} draws")
        elif kept < whole:
            cuts.append(f"{kept:,} of {whole:,} values of {wording.words(dim)}")
    return f"This view is thinned to {listed(cuts)}. results.nc holds every run." if cuts else ""


def _colour_scale(name: str) -> list[tuple[float, str]]:
    return [(place, colors.to_hex(colormaps[name](place))) for place in np.linspace(0, 1, 11).tolist()]


def explorable(view: View, designs: Designs | None = None) -> dict[str, Any] | None:
    """`None` for a study with nothing to explore."""
    if view.data["status"].size < FEWEST_RUNS or not (view.effective_axes or view.has_draws):
        return None
    tuned = list(view.layout.tuned)
    bytes_a_run = 4 * len(view.metrics) + 8 * len(tuned) + math.ceil((len(view.layout.hazards) + 1) / 8)
    candidates = _candidates(view, designs)
    names = [name for name in (*view.metrics, view.estimate, *tuned, "feasible") if name and name in view.data]
    taken = 8 * candidates["count"] * (len(candidates["choices"]) + len(candidates["worst"])) if candidates else 0
    grid = view.thinned(names, (MOST_BYTES - taken) // bytes_a_run)
    drawn = [str(name) for name, coordinate in grid.coords.items() if coordinate.dims == ("sample",)]
    fixed = view.study.get("set", {})
    return {
        "axes": [_axis(view, grid[dim]) for dim in view.dims if dim != "sample"],
        "draws": grid.sizes.get("sample", 0),
        "quantities": [_quantity(view, grid[name]) for name in (*view.metrics, *tuned, *drawn)],
        "first": view.criteria.objective,
        "designs": candidates,
        "conditions": listed(map(wording.words, designs.conditions if designs else ())),
        "limits": _limits(view),
        "marks": _marks(view, grid),
        "fixed": [f"{_toml_key(name)} = {_toml_value(value)}" for name, value in fixed.items()],
        "controllers": [
            {"text": wording.words(name), "colour": style.colour(name, i), "ignored": view.roles.ignored.get(name, [])}
            for i, name in enumerate(view.controller_names)
        ],
        "thinning": _thinning(view, grid),
        "scales": {"plain": _colour_scale("viridis"), "signed": _colour_scale("RdBu")},
    }
