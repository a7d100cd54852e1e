"""Which axes of a study the designer chooses, and which a controller ignores."""

import dataclasses
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from mfcjax.base.jax_internals import core
from mfcjax.scenario import Scenario
from mfcjax.scenario.parametric import Equations
from mfcjax.systems.parameters import places
from mfcjax.systems.types import Tree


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


def _needed(jaxpr: core.Jaxpr) -> set[core.Var]:
    """What the outputs are computed from. Each result of an operation counts as needing all of its operands."""
    needed = {var for var in jaxpr.outvars if isinstance(var, core.Var)}
    for equation in reversed(jaxpr.eqns):
        if equation.effects or not needed.isdisjoint(equation.outvars):
            needed.update(var for var in equation.invars if isinstance(var, core.Var))
    return needed


def unread(scenario: Scenario, controller: str, given: Collection[str], varied: Collection[str]) -> set[str]:
    """Those `varied` parameters of the model from which nothing in the loop is computed.

    A law without a model still meets it: in the reference's gain, the observer, or the times of its jumps. So the
    equations are traced. That takes time, and is done only for a law that measures only y.
    """
    asked = {name for name in varied if name.startswith("model.")}
    if not asked or not scenario.controllers[controller].measures_only_y:
        return set()
    loop, names = scenario.parametric(controller, given), list(scenario.parameters)

    def equations(t: Any, *values: Any) -> Tree:
        """All that a run is made of: its other parts, its jumps, its start, its rates and its signals."""
        found = Equations(loop, loop.named(values), t, passed=lambda source: t.astype(int))
        parts = [part.leaf for part in places(dataclasses.replace(found.whole, model=None))]
        return parts, found.breakpoints, found.start, found.rate, found.signals

    jaxpr = jax.make_jaxpr(equations)(0.0, *[0.0] * len(names)).jaxpr
    needed = _needed(jaxpr)
    return asked - {name for name, var in zip(names, jaxpr.invars[1:], strict=True) if var in needed}
