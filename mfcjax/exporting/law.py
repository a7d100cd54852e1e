"""A design's step function as a graph: what it reads, what it keeps, and what can be tuned."""

import collections
import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mfcjax.base.errors import InputError
from mfcjax.compiler.c import tracing
from mfcjax.compiler.c.staging import inputs_of
from mfcjax.compiler.derivative import derivative
from mfcjax.compiler.evaluate import at_points
from mfcjax.compiler.graph import Node
from mfcjax.compiler.program import Unsupported
from mfcjax.controllers import HighGain, Observer
from mfcjax.exporting.design import Design
from mfcjax.solve.sampled.step_function import Inputs, Memory, StepFunction
from mfcjax.systems import parameters
from mfcjax.systems.control_unit import Sensed
from mfcjax.systems.controller import Command
from mfcjax.systems.loop import ClosedLoop, as_floats, count_up_to
from mfcjax.systems.piecewise import AbstractPiecewise
from mfcjax.systems.types import Named, Scalar, Scalars, Tree

_LONGEST_TUNABLE = 4  # entries of a field. More are a table, which belongs in read-only memory
_SAME_TIME = 1e-15  # relative: 30 × 0.03 is 0.9, as it is to a run
_RARE = ("mcl_offset", "mcl_start")  # they are for studies of a bad start, and 0 otherwise
_OWN_PARTS = ("controller", "model")


class Reading(NamedTuple):
    """What the caller gives at a sample."""

    t: Any
    sensors: Named
    reference: Scalars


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


class Slot(NamedTuple):
    """A number that is kept: its `place` among the leaves of `Kept`, its node, and those that take its place."""

    place: int
    name: str
    before: Node
    started: Node
    stepped: Node
    retuned: Node


def _piece_at(loop: ClosedLoop, t: Scalar) -> ClosedLoop:
    """As a run has it at that time."""

    def is_piecewise(part: Any) -> bool:
        return isinstance(part, AbstractPiecewise)

    def piece(part: Any) -> Any:
        if not is_piecewise(part):
            return part
        return part.piece(count_up_to(jnp.asarray(part.breakpoints(), float), t * (1 + _SAME_TIME)))

    parts = {name: jax.tree.map(piece, getattr(loop, name), is_leaf=is_piecewise) for name in (*_OWN_PARTS, "plant")}
    return dataclasses.replace(loop, **parts)


def _at(loop: ClosedLoop, reading: Reading) -> tuple[StepFunction, Inputs]:
    loop = _piece_at(loop, reading.t)
    sensed = Sensed(reading.sensors, reading.sensors["y"] if loop.controller.measures_only_y else None)
    desired = tuple(loop.model.reference_gain() * entry for entry in reading.reference)
    return StepFunction(loop), Inputs(reading.t, sensed, desired)


def _started(step: StepFunction, inputs: Inputs, like: Kept) -> Kept:
    """The states alone: the first step decides. Until then the command is the nearest to 0 that the limits allow."""
    blank, (observer, controller) = jax.tree.map(jnp.zeros_like, like), step.started(inputs)
    memory = blank.memory._replace(
        observer=blank.memory.observer._replace(state=observer),
        controller=blank.memory.controller._replace(state=controller),
        command=Command(0.0, step.loop.clipped(0.0)),
    )
    return blank._replace(memory=memory)


def _stepped(step: StepFunction, inputs: Inputs, memory: Memory, is_running: Any) -> Kept:
    at_first = memory.observer.state, memory.controller.state
    states = jax.lax.cond(is_running, lambda: as_floats(step.advanced(memory, inputs)), lambda: at_first)
    return Kept(step.decided(inputs, *states), inputs.t, inputs.sensed.named)


def _retuned(loop: ClosedLoop, kept: Kept) -> Kept:
    """With the state from which this `loop` would have made the last request, if its law has such a one."""
    memory = kept.memory
    step, inputs = _at(loop, Reading(kept.t, kept.sensors, ()))
    inputs = inputs._replace(desired=memory.desired)

    def decided(shift: Scalar, command: Command | None = None) -> Memory:
        state = step.loop.controller.absorbing(memory.controller.state, shift)
        return step.decided(inputs, memory.observer.state, state, command)

    bump = decided(0.0).command.requested - memory.command.requested
    slope = derivative(lambda shift: decided(shift).command.requested, (jnp.zeros(()),), (1.0,))
    held = memory.command._replace(clipped=step.loop.clipped(memory.command.clipped))
    return kept._replace(memory=decided(bump * jnp.where(slope == 0, 0.0, -1 / slope), held))


def _named(step: StepFunction, inputs: Inputs, memory: Memory) -> Named:
    """The terms that the equations of the manual have a name for."""
    loop, found = step.loop, {}
    for part in jax.tree.leaves(loop.controller, is_leaf=lambda part: isinstance(part, HighGain | Observer)):
        if isinstance(part, HighGain):
            found |= {f"k{i}_scaled": k for i, k in enumerate(part.scaled(), 1)}
        if isinstance(part, Observer) and loop.unit.sample_time is not None:
            found |= {f"observer_gain{i}": gain for i, gain in enumerate(part.gains(loop.unit.sample_time), 1)}
    if not loop.controller.measures_only_y:
        xi, a, b = loop.model.normal_form(inputs.t, loop.estimate(inputs.sensed, memory.observer.state), loop.order)
        found |= {f"xi{i}": entry for i, entry in enumerate(xi, 1)} | {"model_a": a, "model_b": b}
    return found | {"reference_gain": loop.model.reference_gain()}


def _state_names(state: Tree, stem: str | tuple[str, ...]) -> Iterator[str]:
    for path, _ in jax.tree.leaves_with_path(state):
        name = stem
        if not isinstance(name, str):
            name, path = name[path[0].idx], path[1:]
        words = [] if name == "x" and path and not hasattr(path[0], "idx") else [name]
        for key in path:
            if hasattr(key, "idx"):
                words[-1] += f"{'_' * words[-1][-1:].isdigit()}{key.idx + 1}"
            else:
                words.append(str(getattr(key, "key", None) or getattr(key, "name", "")))
        yield "_".join(words)


class Law:
    """`parameters`, `sensors` and `slots` are those that the command depends on."""

    def __init__(self, design: Design) -> None:
        self.design, self.order = design, design.template.order
        self._values = design.values | self._settled()
        self.example = self._example()
        self._twins: dict[int, int] = {}
        try:
            self.arguments, self.results = tracing.traced(self.function, self.example)
            if twins := self._rates_that_are_states():
                self._twins = twins
                self.arguments, self.results = tracing.traced(self.function, self.example)
            self.slots = self._slots()
            outputs = [node for slot in self.slots for node in (slot.started, slot.stepped, slot.retuned)]
            tracing.check(outputs)
        except Unsupported as obstacle:
            raise InputError(
                f"{design.controller} cannot be exported: C with math.h and bounded loops has no form for {obstacle}. "
                "Write it in arithmetic, elementary functions, tables, jnp.where and loops of a fixed length."
            ) from obstacle
        used, reading = set(inputs_of(outputs)), self.arguments.reading
        tunable = [name for name in self.example.parameters if self.arguments.parameters[name] in used]
        tunable.sort(key=lambda name: (name != "epsilon", name.startswith(("mcl_", "model."))))
        self.parameters = {name: float(self._values[name]) for name in dict.fromkeys([*tunable, "sample_time"])}
        self.sensors = [name for name in self.example.reading.sensors if reading.sensors[name] in used]
        self.reads_time = reading.t in used

    def _configured(self, given: Named) -> ClosedLoop:
        return self.design.scenario.configure(self.design.template, self._values | given)[0]

    def _settled(self) -> dict[str, float]:
        """Values for what a run works out from the plant. What follows the controller's own gains goes on doing so."""
        design, values = self.design, self.design.values
        self.following: list[str] = []

        def worked_out(_: Any) -> Named:
            loop, found = design.scenario.configure(design.template, values)[0], {}
            for place in parameters.places(loop):
                part = place.path[0].name
                follows = part == "controller" and (place.spec.follows or place.name == "observer_epsilon")
                for i, name in enumerate(place.entries if part in _OWN_PARTS else ()):
                    if math.isnan(values.get(name, 0.0)) and follows:
                        self.following += [name] * (name not in self.following)
                    elif math.isnan(values.get(name, 0.0)):
                        found[name] = jnp.ravel(place.leaf)[i]
            return found | {"sample_time": jnp.asarray(values["sample_time"])}

        return {name: value.item() for name, value in at_points(worked_out, 1)(np.zeros((1, 1))).items()}

    def _tunable(self) -> list[str]:
        """The parameters that may become fields, the controller's first. All others are constants."""
        places = sorted(parameters.places(self.design.template), key=lambda place: place.path[0].name != "controller")
        fields = collections.defaultdict(list)
        for place in places:
            fields[place.path[0].name, place.field] += [] if place.spec.name else place.entries
        fixed = {name for names in fields.values() if len(names) > _LONGEST_TUNABLE for name in names}
        fixed |= {name for name in self._values if name.startswith(_RARE) and not self._values[name]} - {
            *self.design.given
        }
        names = dict.fromkeys([*(name for place in places for name in place.entries), *self._values])
        return [name for name in names if name not in fixed and math.isfinite(self._values.get(name, math.nan))]

    def _example(self) -> Arguments:
        template, tunable = self.design.template, dict.fromkeys(self._tunable(), 0.0)
        sensors = dict.fromkeys([*self.design.scenario.sensors, *["y"] * template.controller.measures_only_y], 0.0)
        reading = Reading(0.0, sensors, (0.0,) * (self.order + 1))

        def first(reading: Reading) -> Memory:
            step, inputs = _at(self._configured({}), reading)
            return step.first(inputs)

        memory = jax.eval_shape(first, reading)
        if any(leaf.shape for leaf in jax.tree.leaves(memory)):
            raise InputError(f"The state of {self.design.controller} holds an array. Make it a tuple of numbers.")
        return Arguments(tunable, reading, Kept(jax.tree.map(lambda _: 0.0, memory), 0.0, sensors), 0.0)

    def _rates_that_are_states(self) -> dict[int, int]:
        """By their places in `Kept`. In a chain of integrators most are, and need not be kept twice."""
        stepped = self.results.stepped
        leaves, twins, start = jax.tree.leaves(stepped), {}, 0
        for moving in (stepped.memory.observer, stepped.memory.controller):
            states = jax.tree.leaves(moving.state)
            rates = range(start + len(states), start + 2 * len(states))
            twins |= {place: start + states.index(leaves[place]) for place in rates if leaves[place] in states}
            start = rates.stop
        return twins

    def function(self, arguments: Arguments) -> Results:
        leaves, structure = jax.tree.flatten(arguments.kept)
        kept = structure.unflatten(leaves[self._twins.get(place, place)] for place in range(len(leaves)))
        loop, is_running = self._configured(arguments.parameters), arguments.is_running > 0
        step, inputs = _at(loop, arguments.reading)
        stepped = _stepped(step, inputs, kept.memory, is_running)
        started, stepped, retuned = as_floats((_started(step, inputs, kept), stepped, _retuned(loop, kept)))
        return Results(started, stepped, retuned, is_running, as_floats(_named(step, inputs, stepped.memory)))

    def _slot_names(self) -> list[str]:
        """In the order of the leaves of `Kept`."""
        memory, sensors = self.example.kept.memory, self.example.kept.sensors
        names = []
        for moving, stem in ((memory.observer, "x"), (memory.controller, self.design.template.controller.state_names)):
            states = list(_state_names(moving.state, stem))
            names += [*states, *(f"{name}_rate" for name in states)]
        desired = ["y_d", *(f"y_d{i}" for i in range(1, self.order + 1))]
        return [*names, *desired, "request", "command", "last_t", *(f"last_{name}" for name in sorted(sensors))]

    def _slots(self) -> list[Slot]:
        columns = map(jax.tree.leaves, (self.arguments.kept, *self.results[:3]))
        slots = [Slot(i, *row) for i, row in enumerate(zip(self._slot_names(), *columns, strict=True))]
        wanted = set(self.arguments.kept.memory.command)
        while True:
            kept = [slot for slot in slots if slot.before in wanted]
            read = set(inputs_of([node for slot in kept for node in (slot.stepped, slot.retuned)]))
            if read <= wanted:
                return kept
            wanted |= read

    def row(self, reading: Reading) -> list[Any]:
        """The fields of the C's input, in their order."""
        return [*(reading.sensors[name] for name in self.sensors), *[reading.t] * self.reads_time, *reading.reference]

    @functools.cached_property
    def _evaluate(self) -> Callable[[np.ndarray], Any]:
        def of_row(row: Any) -> Any:
            *sensed, is_running = row
            sensors = dict(zip(self.sensors, sensed, strict=False))
            count = len(self.sensors) + self.reads_time
            reference, kept = sensed[count : count + self.order + 1], sensed[count + self.order + 1 :]
            reading = Reading(sensed[count - 1], self.example.reading.sensors | sensors, tuple(reference))
            kept = jax.tree.structure(self.example.kept).unflatten(kept)
            results = self.function(Arguments({}, reading, kept, is_running))
            return jnp.stack(jax.tree.leaves(results.started)), jnp.stack(jax.tree.leaves(results.stepped))

        return at_points(of_row, len(self.row(self.example.reading)) + len(jax.tree.leaves(self.example.kept)) + 1)

    @property
    def outputs(self) -> list[Slot]:
        """The slots of the request and of the command."""
        return [slot for slot in self.slots if slot.before in self.arguments.kept.memory.command]

    def replayed(self, rows: np.ndarray) -> np.ndarray:
        """The `outputs` for these inputs, from the first on: by the traced law in float64, and without any C."""
        blank = np.zeros(len(jax.tree.leaves(self.example.kept)))
        kept, found = self._evaluate(np.r_[rows[0], blank, 0][None])[0][0], []
        for number, row in enumerate(rows):
            kept = self._evaluate(np.r_[row, kept, number][None])[1][0]
            found.append([kept[slot.place] for slot in self.outputs])
        return np.array(found)
