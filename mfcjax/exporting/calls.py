"""The C's three calls as one JAX function: init, step and set_parameters, each by the study's own step function."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mfcjax.compiler.derivative import derivatives
from mfcjax.controllers import HighGain, Observer
from mfcjax.solve.sampled.step_function import SAME_TIME, Inputs, Memory, StepFunction
from mfcjax.systems.channels import Rows, dot, prefixed, solved
from mfcjax.systems.controller import Command, Commands
from mfcjax.systems.hardware import Sensed
from mfcjax.systems.loop import ClosedLoop, as_floats, count_up_to
from mfcjax.systems.parameters import MOST_ENTRIES
from mfcjax.systems.piecewise import AbstractPiecewise, map_piecewise, piecewise_parts
from mfcjax.systems.plant import normal_forms
from mfcjax.systems.types import Named, Scalar, Scalars

_PARTS = ("controller", "model", "plant")


class Reading(NamedTuple):
    """What the caller gives at a sample."""

    t: Any
    sensors: Named
    references: Rows


class Kept(NamedTuple):
    """What may be kept between samples. The last reading serves a change of gains."""

    memory: Memory
    t: Any
    sensors: Named


class Arguments(NamedTuple):
    parameters: Named
    reading: Reading
    kept: Kept
    is_running: Any  # above 0 after the first step


class Results(NamedTuple):
    """What is kept after each of the three calls, and values on the way that have a name."""

    started: Kept
    stepped: Kept
    retuned: Kept
    is_running: Any
    named: Named
    breakpoints: list[Scalars]  # of each piecewise part. They must ascend


def _breakpoints(loop: ClosedLoop) -> list[Scalars]:
    """A long array of them is data, which has no fields."""
    parts = piecewise_parts((loop.controller, loop.model))
    return [tuple(part.breakpoints()) for part in parts if len(part.breakpoints()) <= MOST_ENTRIES]


def _piece_at(loop: ClosedLoop, t: Scalar) -> ClosedLoop:
    """As a run has it at that time."""

    def piece(part: AbstractPiecewise) -> Any:
        return part.piece(count_up_to(jnp.asarray(part.breakpoints(), float), t * (1 + SAME_TIME)))

    parts = {name: map_piecewise(piece, getattr(loop, name)) for name in _PARTS}
    return dataclasses.replace(loop, **parts)


def _at(loop: ClosedLoop, reading: Reading) -> tuple[StepFunction, Inputs]:
    loop = _piece_at(loop, reading.t)
    is_by_outputs = loop.controller.measures_only_y
    outputs = tuple(reading.sensors[prefixed(name, "y")] for name in loop.outputs) if is_by_outputs else None
    return StepFunction(loop), Inputs(
        reading.t, Sensed(reading.sensors, outputs), loop.desired_from(reading.references)
    )


def _started(step: StepFunction, inputs: Inputs, like: Kept) -> Kept:
    """The states alone: the first step decides. Until then the command is the nearest to 0 that the limits allow."""
    blank, (observer, controller) = jax.tree.map(jnp.zeros_like, like), step.started(inputs)
    memory = blank.memory._replace(
        observer=blank.memory.observer._replace(state=observer),
        controller=blank.memory.controller._replace(state=controller),
        commands=tuple(Command(0.0, c) for c in step.loop.clipped((0.0,) * len(step.loop.inputs))),
        applied=tuple(actuator.initial if actuator.tells_of_rate else None for actuator in step.loop.actuator),
    )
    return blank._replace(memory=memory)


def _stepped(step: StepFunction, inputs: Inputs, memory: Memory, is_running: Any) -> Kept:
    def advanced() -> Any:
        return as_floats((*step.advanced(memory, inputs), step.next_applied(memory)))

    at_first = memory.observer.state, memory.controller.state, memory.applied
    states = jax.lax.cond(is_running, advanced, lambda: at_first)
    return Kept(step.decided(inputs, *states), inputs.t, inputs.sensed.named)


def _retuned(loop: ClosedLoop, kept: Kept) -> Kept:
    """With the state from which this `loop` would have made the last request, if its law has such a one."""
    memory = kept.memory
    step, inputs = _at(loop, Reading(kept.t, kept.sensors, memory.desired))
    inputs = inputs._replace(desired=memory.desired)

    def decided(shifts: Scalars, commands: Commands | None = None) -> Memory:
        state = step.loop.controller.absorbing(memory.controller.state, shifts)
        return step.decided(inputs, memory.observer.state, state, memory.applied, commands)

    def requests(shifts: Any) -> Scalars:
        return tuple(command.requested for command in decided(tuple(shifts)).commands)

    identity = np.eye(len(memory.commands))
    now, slopes = derivatives(requests, (jnp.zeros(len(identity)),), (identity,))
    bumps = [request - command.requested for request, command in zip(now, memory.commands, strict=True)]
    clipped = step.loop.clipped(tuple(command.clipped for command in memory.commands))
    held = tuple(command._replace(clipped=c) for command, c in zip(memory.commands, clipped, strict=True))
    return kept._replace(memory=decided(tuple(dot(bumps, row) for row in _against(slopes)), held))


def _against(slopes: Any) -> Rows:
    """Minus the inverse of the requests' `slopes` in the shifts. A shift that has no effect stays 0."""
    identity = np.eye(len(slopes)).tolist()
    is_idle = (jnp.array(slopes) == 0).all(0)
    regular = [list(jnp.where(is_idle, jnp.array(unit), row)) for unit, row in zip(identity, slopes, strict=True)]
    columns = [solved(regular, [-x for x in unit]) for unit in identity]
    return tuple(tuple(jnp.where(idle, 0.0, column[i]) for column in columns) for i, idle in enumerate(is_idle))


def _named(step: StepFunction, inputs: Inputs, memory: Memory) -> Named:
    """The terms that the equations of the manual have a name for."""
    loop, found = step.loop, {}
    for part in jax.tree.leaves(loop.controller, is_leaf=lambda part: isinstance(part, HighGain | Observer)):
        if isinstance(part, HighGain):
            found |= {f"k{i}_scaled": k for i, k in enumerate(part.scaled(), 1)}
        if isinstance(part, Observer) and loop.unit.sample_time is not None:
            found |= {f"observer_gain{i}": gain for i, gain in enumerate(part.gains(loop.unit.sample_time), 1)}
    if not loop.controller.measures_only_y:
        estimate = loop.estimate(inputs.sensed, memory.observer.state)
        (xi,), (a,), ((b,),) = normal_forms(loop.model, inputs.t, estimate, loop.orders)
        found |= {f"xi{i}": entry for i, entry in enumerate(xi, 1)} | {"model_a": a, "model_b": b}
    return found | {"reference_gain": loop.model.reference_gain()}


def first_memory(loop: ClosedLoop, reading: Reading) -> Memory:
    step, inputs = _at(loop, reading)
    return step.first(inputs)


def called(loop: ClosedLoop, reading: Reading, kept: Kept, is_running: Any) -> Results:
    step, inputs = _at(loop, reading)
    stepped = _stepped(step, inputs, kept.memory, is_running)
    started, stepped, retuned = as_floats((_started(step, inputs, kept), stepped, _retuned(loop, kept)))
    named, breakpoints = as_floats((_named(step, inputs, stepped.memory), _breakpoints(loop)))
    return Results(started, stepped, retuned, is_running, named, breakpoints)
