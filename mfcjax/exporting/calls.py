"""The C's three calls as one JAX function: init, step and set_parameters, each by the study's own step function."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mfcjax.compiler.derivative import derivative
from mfcjax.controllers import HighGain, Observer
from mfcjax.solve.sampled.step_function import SAME_TIME, Inputs, Memory, StepFunction
from mfcjax.systems.channels import Rows, by_name, channels_on, dot, inverse_columns, prefixed
from mfcjax.systems.controller import Command, Commands
from mfcjax.systems.hardware import Sensed
from mfcjax.systems.loop import ClosedLoop, as_floats, count_up_to
from mfcjax.systems.parameters import MOST_ENTRIES
from mfcjax.systems.piecewise import AbstractPiecewise, map_piecewise, piecewise_parts
from mfcjax.systems.plant import normal_forms
from mfcjax.systems.types import Named, Scalar, Scalars, Tree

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
    """What is kept after each of the three calls, and values on the way that have a name.

    The `conditions` are those of each matrix that a step inverts, and of each that a change of gains does.
    """

    started: Kept
    stepped: Kept
    retuned: Kept
    is_running: Any
    named: Named
    breakpoints: list[Scalars]  # of each piecewise part. They must ascend
    step_conditions: tuple[Any, ...]
    retune_conditions: tuple[Any, ...]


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


def _inverted(loop: ClosedLoop, t: Scalar, sensed: Sensed, observer: Named, controller: Tree) -> Sequence[Rows]:
    """A lone input has no matrix, but a division, whose result is tested as any other."""
    if len(loop.inputs) == 1:
        return ()
    return loop.controller.inverted(t, controller, loop.model, loop.estimate(sensed, observer))


def inverted_at_start(loop: ClosedLoop) -> Sequence[Rows]:
    """The law's matrices at the start of the study."""
    if len(loop.inputs) == 1:
        return ()
    loop = loop.piece(loop.passed_at_start())
    state = loop.initial_state()
    return as_floats(_inverted(loop, 0.0, loop.sensed(0.0, state.plant), state.observer, state.controller))


def _matrices(step: StepFunction, inputs: Inputs, memory: Memory) -> Sequence[Rows]:
    return _inverted(step.loop, inputs.t, inputs.sensed, memory.observer.state, memory.controller.state)


def _condition(matrix: Rows, usual: Rows) -> Scalar:
    """By what part the determinant moves, at most, for each part by which the entries do. No unit has a say in it.

    It is the sum of the relative gain array's magnitudes. But an entry counts as no smaller than its `usual` size,
    since what is left of one that vanishes is rounding.
    """
    sizes = jnp.maximum(jnp.abs(jnp.array(matrix, float)), np.abs(np.array(usual)))
    return dot(list(sizes.ravel()), [jnp.abs(x) for column in inverse_columns(matrix) for x in column])


def _at_last(loop: ClosedLoop, kept: Kept) -> tuple[StepFunction, Inputs]:
    step, inputs = _at(loop, Reading(kept.t, kept.sensors, kept.memory.desired))
    return step, inputs._replace(desired=kept.memory.desired)


def _retuned(step: StepFunction, inputs: Inputs, memory: Memory) -> Memory:
    """With the state from which this `step` would have made the last requests, if its law has such a one.

    Each output's loop takes up its own part of the bump, so one that cannot does not disturb the others.
    """
    zeros = (0.0,) * len(memory.commands)
    identity = np.eye(len(zeros)).tolist()
    decoupling, *_ = _matrices(step, inputs, memory) or [identity]

    def decided(shifts: Scalars, commands: Commands | None = None) -> Memory:
        state = step.loop.controller.absorbing(memory.controller.state, shifts)
        return step.decided(inputs, memory.observer.state, state, memory.applied, commands)

    def bumps(*shifts: Scalar) -> list[Scalar]:
        each = zip(decided(shifts).commands, memory.commands, strict=True)
        in_requests = [new.requested - last.requested for new, last in each]
        return [dot(row, in_requests) for row in decoupling]

    now = bumps(*zeros)
    slopes = [derivative(bumps, as_floats(zeros), tuple(unit))[i] for i, unit in enumerate(identity)]
    clipped = step.loop.clipped(tuple(command.clipped for command in memory.commands))
    held = tuple(command._replace(clipped=c) for command, c in zip(memory.commands, clipped, strict=True))
    shifts = (bump * jnp.where(slope == 0, 0.0, -1 / slope) for bump, slope in zip(now, slopes, strict=True))
    return decided(tuple(shifts), held)


def _named(step: StepFunction, inputs: Inputs, memory: Memory) -> Named:
    """The terms that the equations of the manual have a name for."""
    loop, found = step.loop, {}
    parts = jax.tree.leaves_with_path(loop.controller, is_leaf=lambda part: isinstance(part, HighGain | Observer))
    for path, part in parts:
        output = ".".join(channels_on(path))
        if isinstance(part, HighGain):
            found |= {prefixed(output, f"k{i}_scaled"): k for i, k in enumerate(part.scaled(), 1)}
        if isinstance(part, Observer) and loop.unit.sample_time is not None:
            gains = part.gains(loop.unit.sample_time)
            found |= {prefixed(output, f"observer_gain{i}"): gain for i, gain in enumerate(gains, 1)}
    if not loop.controller.measures_only_y:
        estimate = loop.estimate(inputs.sensed, memory.observer.state)
        forms = normal_forms(loop.model, inputs.t, estimate, loop.orders)
        for output, xi, a, b in zip(loop.outputs, *forms, strict=True):
            terms = {f"xi{i}": entry for i, entry in enumerate(xi, 1)} | {"model_a": a}
            found |= by_name((output,), [terms | by_name(loop.inputs, ({"model_b": entry} for entry in b))])
    return found | by_name(loop.outputs, ({"reference_gain": gain} for gain in loop.reference_gains))


def first_memory(loop: ClosedLoop, reading: Reading) -> Memory:
    step, inputs = _at(loop, reading)
    return step.first(inputs)


def called(loop: ClosedLoop, reading: Reading, kept: Kept, is_running: Any, usual: Sequence[Rows]) -> Results:
    """The `usual` matrices are those that are `inverted_at_start`."""
    step, inputs = _at(loop, reading)
    stepped = _stepped(step, inputs, kept.memory, is_running)
    started, last = _started(step, inputs, kept), (*_at_last(loop, kept), kept.memory)
    started, stepped, retuned = as_floats((started, stepped, kept._replace(memory=_retuned(*last))))
    named, breakpoints = as_floats((_named(step, inputs, stepped.memory), _breakpoints(loop)))
    conditions = (tuple(map(_condition, _matrices(*at), usual)) for at in ((step, inputs, stepped.memory), last))
    return Results(started, stepped, retuned, is_running, named, breakpoints, *conditions)
