"""Which axes of a study the designer chooses, and which a controller ignores. Reading them needs no JAX."""

import dataclasses
import json
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from mfcjax.batch.storing import store

_EARLIER_CHOICES = re.compile(r"controller(\..+)?|epsilon|hedge|sample_time|k\d+|k_[pi]|(pi|pid|mcl|observer)_\w+")
"""Results of earlier releases hold no roles. Those of the laws that they had follow from the names."""


@dataclasses.dataclass(frozen=True)
class Roles:
    """A design is a value on each axis among the `choices`. Every other axis is a condition, which it must all meet.

    `ignored` has, by controller, the axes and tuned parameters that cannot change its runs. Along such an axis, its
    first run is copied.
    """

    choices: Sequence[str] = ()
    ignored: Mapping[str, Sequence[str]] = dataclasses.field(default_factory=dict)

    @classmethod
    def stored(cls, data: xr.Dataset) -> "Roles":
        summary = json.loads(data.attrs.get("summary", "{}"))
        if "choices" in summary:
            return cls(summary["choices"], summary["ignored"])
        choices = [str(dim) for dim in data["status"].dims if _EARLIER_CHOICES.fullmatch(str(dim))]
        return cls(choices, _without_effect(data, choices))

    def ignores(self, controller: Any, axis: Any) -> bool:
        return axis in self.ignored.get(controller, ())

    def conditions(self, controllers: Sequence[str], sizes: Mapping[str, int]) -> list[str]:
        """Of a grid with these `sizes`. An axis that can change no run is none."""
        others = (axis for axis, size in sizes.items() if size > 1 and axis not in self.choices)
        return [axis for axis in others if not all(self.ignores(name, axis) for name in controllers)]

    def originals(self, controllers: Sequence[str], indices: Mapping[str, Any]) -> dict[str, Any]:
        """For places on the grid, as `indices` on each axis, the places that they are copies of, or else themselves."""
        controller = indices.get("controller", 0)
        return {
            axis: np.where(np.array([self.ignores(name, axis) for name in controllers])[controller], 0, index)
            for axis, index in indices.items()
        }


def _without_effect(data: xr.Dataset, choices: Sequence[str]) -> dict[str, list[str]]:
    """The choices along which a controller's results are the same to the last bit, while another's are not."""
    if "controller" not in choices or data["status"].size > store.MOST_RUNS_HELD:
        return {}
    metrics = [data[name].variable.compute() for name in json.loads(data.attrs["layout"])["metrics"] if name in data]

    def is_flat(controller: int, axis: str) -> bool:
        parts = (metric.isel(controller=controller) for metric in metrics)
        return all(part.broadcast_equals(part.isel({axis: 0})) for part in parts)

    controllers = data["controller"].values.tolist()
    flat = {axis: [is_flat(i, axis) for i in range(len(controllers))] for axis in choices if axis != "controller"}
    return {
        name: [axis for axis in flat if flat[axis][i] and not all(flat[axis])] for i, name in enumerate(controllers)
    }
