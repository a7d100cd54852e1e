"""Which axes of a study the designer chooses, which a controller ignores, and which move what it believes."""

import dataclasses
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mfcjax.base.jax_internals import core
from mfcjax.scenario import Scenario
from mfcjax.scenario.parametric import Equations, ParametricLoop
from mfcjax.systems.catalogue import followed
from mfcjax.systems.loop import ClosedLoop
from mfcjax.systems.parameters import assign, places
from mfcjax.systems.types import Tree


@dataclasses.dataclass(frozen=True)
class Roles:
    """A design is a value on each axis among the `choices`. Every other axis is a condition, which it must all meet.

    `ignored` has, by controller, the axes and tuned parameters that cannot change its runs. Along such an axis, its
    first run is copied. A tuning finds one design `across` some of the conditions, and one for each of the others.
    """

    choices: Sequence[str] = ()
    ignored: Mapping[str, Sequence[str]] = dataclasses.field(default_factory=dict)
    across: Sequence[str] = ()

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


def _read(loop: ParametricLoop) -> set[str]:
    """The parameters from which anything in a run is computed, by a trace of the equations."""

    def equations(t: Any, *values: Any) -> Tree:
        """All that a run is made of: its parts other than the model, its jumps, its start, its rates, its signals."""
        found = Equations(loop, loop.named(values), t, passed=lambda source: t.astype(int))
        parts = [part.leaf for part in places(dataclasses.replace(found.whole, model=None))]
        return parts, found.breakpoints, found.start, found.rate, found.signals

    jaxpr = jax.make_jaxpr(equations)(0.0, *[0.0] * len(loop.parameters)).jaxpr
    needed = _needed(jaxpr)
    return {name for name, var in zip(loop.parameters, jaxpr.invars[1:], strict=True) if var in needed}


def unread(scenario: Scenario, controller: str, given: Collection[str], varied: Collection[str]) -> set[str]:
    """Those `varied` parameters of the model from which nothing in the loop is computed.

    A law without a model still meets it: in the reference's gain, the observer, or the times of its jumps. So the
    equations are traced. That takes time, and is done only for a law that measures only y.
    """
    asked = {name for name in varied if name.startswith("model.")}
    if not asked or not scenario.controllers[controller].measures_only_y:
        return set()
    return asked - _read(scenario.parametric(controller, given))


def _in_the_model_alone(template: ClosedLoop, values: Mapping[str, Any]) -> tuple[ClosedLoop, Any]:
    """The loop with these values in its model. Everywhere else, any value will do."""
    elsewhere = assign(template, dict.fromkeys(values, jnp.ones(())))
    return dataclasses.replace(elsewhere, model=assign(template, values).model).prepared()


def _read_of_the_model(loop: ParametricLoop) -> set[str]:
    """The parameters that the controller reads in its model. A copy of a plant also holds those of its disturbance."""
    if loop.packaged and not loop.template.controller.measures_only_y:  # it reads them all, and a trace takes time
        return set(loop.parameters)
    return _read(dataclasses.replace(loop, configure=_in_the_model_alone))


def _held_by(loop: ClosedLoop, *parts: str) -> list[str]:
    """The parameters that these parts of the loop hold."""
    return [name for place in places(loop) if place.path[0].name in parts for name in place.entries]


class MovedBelief(NamedTuple):
    """A `parameter` of the rig that also `moves` one of the model or of the law: it follows, or both share it."""

    parameter: str
    moves: str
    shared: bool


def moved_beliefs(loop: ParametricLoop, given: Collection[str], varied: Sequence[str]) -> list[MovedBelief]:
    """What the controller learns of the `varied` parameters, although no sensor tells it."""
    of_model, of_law = _held_by(loop.template, "model"), _held_by(loop.template, "controller")
    of_rig = _held_by(loop.template, "plant", "actuator", "start")
    gets_to_the_rig = {*of_rig, *followed(of_rig, loop.parameters, given)}
    varied = [name for name in varied if name in gets_to_the_rig]
    found = []
    for belief in (*of_model, *of_law):
        sources = followed([belief], loop.parameters, given)
        if shared := belief in of_rig:
            sources.add(belief)
        found += [MovedBelief(name, belief, shared) for name in varied if name in sources]
    read = {*of_law, *_read_of_the_model(loop)} if found else ()
    return [one for one in found if one.moves in read]
