"""Which axes of a study the designer chooses, and which a controller ignores."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np


@dataclasses.dataclass(frozen=True)
class Roles:
    """A design is a value on each axis among the `choices`. Every other axis is a condition, which it must all meet.

    `ignored` has, by controller, the axes and tuned parameters that cannot change its runs. Along such an axis, its
    first run is copied.
    """

    choices: Sequence[str] = ()
    ignored: Mapping[str, Sequence[str]] = dataclasses.field(default_factory=dict)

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
