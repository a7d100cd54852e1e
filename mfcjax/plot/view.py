"""Slices of results for a figure. Only what is drawn is read from the store."""

import json
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from mfcjax.errors import InputError, unknown
from mfcjax.scenario import MARGIN

_MOST_ALONG_AXIS = 256


class View:
    def __init__(self, data: xr.Dataset) -> None:
        if "layout" not in getattr(data, "attrs", ()):
            raise InputError("These are not a study's results. Pass the Dataset that mfcjax gave you.")
        self.data, self.layout = data, json.loads(data.attrs["layout"])
        self.metrics: list[str] = [name for name in self.layout["metrics"] if name in data]
        self.axes = [str(d) for d in data["status"].dims if d not in ("controller", "sample") and data.sizes[d] > 1]
        self.effort = next((m for m in self.metrics if m not in ("precision", MARGIN)), None)

    def require(self, metrics: list[Any], axes: list[str]) -> None:
        for kind, names, known in (("metric", metrics, self.metrics), ("axis", axes, self.axes)):
            for name in names:
                if name not in known:
                    raise unknown(kind, name, known)

    def held(self, *free: str, data: xr.Dataset | None = None) -> dict[str, xr.DataArray]:
        """The values at which the other axes are held: those nearest to the scenario's defaults."""
        data = self.data if data is None else data
        focus = {name: np.inf if value is None else value for name, value in self.layout["focus"].items()}
        distances = {
            name: np.abs(data[name].values.clip(max=1e300) - min(focus[name], 1e300))
            for name in self.axes
            if name not in free
        }
        return {name: data[name][distance.argmin()] for name, distance in distances.items()}

    def along(self, *free: str, data: xr.Dataset | None = None) -> xr.Dataset:
        """The slice along the `free` axes, sorted, and thinned to what a figure can show."""
        data = self.data if data is None else data
        part = data.sel({name: value.item() for name, value in self.held(*free, data=data).items()})
        part = part.isel({d: 0 for d in self.data["status"].dims if d not in ("controller", "sample", *self.axes)})
        for name in free:
            order = np.argsort(part[name].values)
            order = order[np.isfinite(part[name].values[order])]
            picked = order[np.unique(np.linspace(0, len(order) - 1, _MOST_ALONG_AXIS).round().astype(int))]
            part = part.isel({name: np.sort(picked)})
        part = part.isel(sample=slice(50_000)) if "sample" in part.dims else part
        return part.load().sortby(list(free)) if free else part.load()

    def controllers(self, part: xr.Dataset) -> Iterator[tuple[str, xr.Dataset]]:
        if "controller" in part.dims:
            yield from ((name, part.sel(controller=name)) for name in part["controller"].values)
        else:
            yield (part["controller"].item() if "controller" in part.coords else self.layout["controller"], part)

    def hazards(self, part: xr.Dataset) -> Iterator[tuple[str, xr.DataArray]]:
        """Each hazard's label, and where in `part` it occurs."""
        for hazard in self.layout["hazards"]:
            if hazard["metric"] in part:
                threshold = xr.DataArray(np.array(hazard["threshold"], float), hazard["coords"], list(hazard["coords"]))
                yield (hazard["label"], part[hazard["metric"]] > threshold.sel({d: part[d] for d in threshold.dims}))

    def limits(self, metric: str) -> list[float]:
        return [x["value"] for x in self.layout["limits"] if x["metric"] == metric and x["value"] is not None]
