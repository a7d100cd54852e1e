"""A study's findings as plain records, which `summary.json`, the report and the terminal all show."""

import json
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from mfcjax.analysis.statistics import pieces
from mfcjax.base.errors import InputError
from mfcjax.base.limits import Limit
from mfcjax.batch.storing import store

MOST_ROWS = 2000
"""Longer tables are cut here. `results.nc` holds them whole."""

Records = list[dict[str, Any]]


def jsonable(value: Any) -> Any:
    """With NumPy's types as Python's, and `None` for what is not finite."""
    if isinstance(value, Mapping):
        return {str(key): jsonable(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return jsonable(value.tolist())
    if isinstance(value, list | tuple):
        return [jsonable(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def findings(results: xr.Dataset) -> dict[str, Any]:
    """What a study found, as in its `summary.json`: counts, warnings, and tables as lists of records."""
    if "summary" not in getattr(results, "attrs", ()):
        raise InputError("These are not a study's results. Pass the Dataset that mfcjax gave you.")
    return json.loads(results.attrs["summary"])


def rows(data: xr.Dataset, names: Sequence[str], start: int, stop: int) -> dict[str, np.ndarray]:
    """Columns for a flat range of the variables `names`, after those for their coordinates."""
    first = data[names[0]]
    indices = np.unravel_index(np.arange(start, stop), first.shape) if first.ndim else ()
    columns = {}
    for dim, index in zip(first.dims, indices, strict=True):
        low, high = int(index.min()), int(index.max()) + 1
        labels = [name for name, coordinate in data.coords.items() if coordinate.dims == (dim,)]
        columns |= {} if dim in data.coords else {dim: index}
        columns |= {name: data[name].variable[low:high].values[index - low] for name in labels}
    return columns | {name: store.read_flat(data[name], start, stop) for name in names}


def records(data: xr.Dataset, names: Sequence[str], start: int = 0, stop: int = MOST_ROWS) -> Records:
    columns = rows(data, names, start, min(stop, data[names[0]].size))
    return jsonable([dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)])


def quantile_records(statistics: xr.Dataset, metrics: Sequence[str]) -> Records:
    stacked = statistics[list(metrics)].to_dataarray("metric").transpose(..., "metric", "quantile")
    columns = {f"{100 * q:g} %": stacked.sel(quantile=q, drop=True) for q in stacked["quantile"].values}
    return records(xr.Dataset(columns), list(columns))


def ranges(data: xr.Dataset, metrics: Sequence[str], limits: Sequence[Limit]) -> dict[str, Records]:
    """Each metric's range over the runs that are ok, and how many runs break each limit; for each controller."""
    found: dict[str, Records] = {"ranges": [], "limits": []}
    for controller in data["controller"].values if "controller" in data.dims else [None]:
        part, label = (data.sel(controller=controller), {"controller": controller}) if controller else (data, {})
        for metric in metrics:
            low, high, judged = np.nan, np.nan, {limit: 0 for limit in limits if limit.metric == metric}
            for piece in pieces(0, part[metric].size):
                values = store.read_flat(part[metric], *piece)
                low, high = np.fmin.reduce(values, initial=low), np.fmax.reduce(values, initial=high)
                judged = {limit: count + limit.broken(values).sum() for limit, count in judged.items()}
            found["ranges"].append(
                label | {"metric": metric, "lowest": low, "highest": high, "unit": data[metric].units}
            )
            found["limits"] += [
                label | {"limit": str(k), "runs": part[metric].size, "broken by": n} for k, n in judged.items()
            ]
    return {key: table for key, table in found.items() if table}
