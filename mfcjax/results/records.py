"""Results as rows: the records of a study's findings, and the table `results.csv`."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mfcjax.results.column import Column, slabs

MOST_RECORDS = 2000
MOST_CSV_ROWS = 1_000_000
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


def _columns(data: xr.Dataset, names: Sequence[str], runs: range) -> dict[str, np.ndarray]:
    """Those of the variables `names`, after those of their coordinates."""
    first = data[names[0]]
    indices = np.unravel_index(np.arange(runs.start, runs.stop), first.shape) if first.ndim else ()
    columns = {}
    for dim, index in zip(first.dims, indices, strict=True):
        if dim not in data.coords:
            columns[dim] = index
        low, high = int(index.min()), int(index.max()) + 1
        labels = [name for name, coordinate in data.coords.items() if coordinate.dims == (dim,)]
        columns |= {name: data[name].variable[low:high].values[index - low] for name in labels}
    return columns | {name: Column(data[name])[runs] for name in names}


def records(data: xr.Dataset, names: Sequence[str], start: int = 0, stop: int = MOST_RECORDS) -> Records:
    columns = _columns(data, names, range(start, min(stop, data[names[0]].size)))
    return jsonable([dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)])


def write_csv(path: Path, data: xr.Dataset) -> None:
    """A row a run, at full precision. Every text in it is a fixed word or a checked name, so none is a formula."""
    names = [str(name) for name in data.data_vars]
    with path.open("w", encoding="utf-8", newline="") as file:
        for runs in slabs(range(min(math.prod(data.sizes.values()), MOST_CSV_ROWS))):
            rows = pd.DataFrame(_columns(data, names, runs)).drop(columns="sample", errors="ignore")
            rows.to_csv(file, header=runs.start == 0, index=False, na_rep="NaN", lineterminator="\n")
