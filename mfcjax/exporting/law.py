"""A design's step function as a graph: what it reads, what it keeps, and what can be tuned."""

import collections
import functools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mfcjax.base.errors import InputError
from mfcjax.compiler.c import tracing
from mfcjax.compiler.c.analysis import inputs_of
from mfcjax.compiler.graph import Node
from mfcjax.compiler.program import Unsupported, at_points
from mfcjax.exporting.calls import Arguments, Kept, Reading, Results, called, first_memory, inverted_at_start
from mfcjax.exporting.design import Design
from mfcjax.scenario.parametric import ParametricLoop
from mfcjax.systems import parameters
from mfcjax.systems.channels import ChannelKey, Rows, channels_on, prefixed
from mfcjax.systems.loop import ClosedLoop
from mfcjax.systems.types import Named, Tree

_LONGEST_TUNABLE = 4  # entries of a field. More are a table, which belongs in read-only memory
_RARE = ("mcl_offset", "mcl_start")  # they are for studies of a bad start, and 0 otherwise


def _left_open(design: Design, loop: ClosedLoop) -> Iterator[tuple[str, parameters.Place]]:
    """The parameters of the controller and its model that the design gives no value."""
    values = design.values
    for place in parameters.places(loop):
        if place.path[0].name in ("controller", "model"):
            yield from ((name, place) for name in place.entries if math.isnan(values.get(name, 0.0)))


def _follows(place: parameters.Place) -> bool:
    return place.path[0].name == "controller" and bool(place.spec.follows or place.bare_name == "observer_epsilon")


def _initial_inputs(loop: ClosedLoop) -> dict[str, int]:
    """The parameters that tell the C where its actuators start, since it has no plant; and their inputs' places."""
    told = (i for i, actuator in enumerate(loop.actuator) if actuator.tells_of_rate)
    return {prefixed(loop.inputs[i], "actuator.initial"): i for i in told}


def _settled(design: Design, loop: ParametricLoop) -> tuple[dict[str, float], list[str], Sequence[Rows]]:
    """The values, with what a run works out from the plant; the names that go on following the gains; and the
    matrices that the law inverts at the start.
    """
    following: dict[str, None] = {}

    def worked_out(_: object) -> tuple[Named, Sequence[Rows]]:
        found = {"sample_time": jnp.asarray(design.values["sample_time"])}
        configured, _ = loop.at(design.values)
        for name, i in _initial_inputs(configured).items():
            found[name] = jnp.asarray(configured.initial_inputs()[i], float)
        for name, place in _left_open(design, configured):
            if _follows(place):
                following[name] = None
            else:
                found[name] = jnp.ravel(place.leaf)[list(place.entries).index(name)]
        return found, inverted_at_start(configured)

    found, matrices = jax.tree.map(lambda value: value.item(), at_points(worked_out, 1)(np.zeros((1, 1))))
    return design.values | found, list(following), matrices


def _tunable(design: Design, values: Mapping[str, float]) -> list[str]:
    """The parameters that may become fields, the controller's first. All others are constants."""
    places = sorted(parameters.places(design.template), key=lambda place: place.path[0].name != "controller")
    fields = collections.defaultdict(list)
    for place in places:
        if not place.spec.name:
            fields[place.path[0].name, place.field, *place.channels] += place.entries
    fixed = {name for names in fields.values() if len(names) > _LONGEST_TUNABLE for name in names}
    rare = {name for name in values if design.scenario.bare_name(name).startswith(_RARE) and not values[name]}
    fixed |= rare - design.scenario.on_channels(design.given).keys()
    names = dict.fromkeys([*(name for place in places for name in place.entries), *values])
    return [name for name in names if name not in fixed and math.isfinite(values.get(name, math.nan))]


class Slot(NamedTuple):
    """A number that is kept: its `place` among the leaves of `Kept`, its node, and those that take its place."""

    place: int
    channel: str
    name: str
    before: Node
    started: Node
    stepped: Node
    retuned: Node


def _state_names(state: Tree, stem: str | tuple[str, ...]) -> Iterator[tuple[str, str]]:
    """The channel and the name of each number."""
    for path, _ in jax.tree.leaves_with_path(state):
        channel = ".".join(channels_on(path))
        name, path = stem, [key for key in path if not isinstance(key, ChannelKey)]
        if not isinstance(name, str):
            name, path = name[path[0].idx], path[1:]
        words = [] if name == "x" and path and not hasattr(path[0], "idx") else [name]
        for key in path:
            if hasattr(key, "idx"):
                separator = "_" if words[-1][-1:].isdigit() else ""
                words[-1] += f"{separator}{key.idx + 1}"
            else:
                words.append(str(getattr(key, "key", None) or getattr(key, "name", "")))
        yield channel, "_".join(words)


def _rates_that_are_states(stepped: Kept) -> dict[int, int]:
    """By their places in `Kept`. In a chain of integrators most are, and need not be kept twice."""
    leaves, same_as, start = jax.tree.leaves(stepped), {}, 0
    for moving in (stepped.memory.observer, stepped.memory.controller):
        states = jax.tree.leaves(moving.state)
        rates = range(start + len(states), start + 2 * len(states))
        same_as |= {place: start + states.index(leaves[place]) for place in rates if leaves[place] in states}
        start = rates.stop
    return same_as


class Law:
    """`parameters`, `sensors` and `slots` are those that the commands depend on."""

    def __init__(self, design: Design) -> None:
        self.design = design
        self.loop = design.scenario.parametric(design.controller, [*design.given, *_initial_inputs(design.template)])
        self._values, self.following, self._usual = _settled(design, self.loop)
        self.example = self._example()
        self._same_as: dict[int, int] = {}
        try:
            self.arguments, self.results = self._traced()
            self.slots = self._slots()
            outputs = [node for slot in self.slots for node in (slot.started, slot.stepped, slot.retuned)]
            outputs += self.results.step_conditions
            tracing.check(outputs)
        except Unsupported as obstacle:
            raise InputError(
                f"{design.controller} cannot be exported: C with math.h and bounded loops has no form for {obstacle}. "
                "Write it in arithmetic, elementary functions, tables, jnp.where and loops of a fixed length."
            ) from obstacle
        used, reading = set(inputs_of(outputs)), self.arguments.reading
        self.parameters = self._fields(used)
        self.sensors = [name for name in self.example.reading.sensors if reading.sensors[name] in used]
        self.reads_time = reading.t in used
        # A change of gains that solves with a matrix has kept all that the matrix depends on.
        self.retune_conditions = [node for node in self.results.retune_conditions if set(inputs_of([node])) <= used]

    def _configured(self, given: Named) -> ClosedLoop:
        return self.loop.at(self._values | given)[0]

    def _fields(self, used: set[Node]) -> dict[str, float]:
        """Channel by channel, each with its ε first."""
        scenario = self.design.scenario
        channels = [*scenario.outputs, *scenario.inputs, ""]

        def rank(name: str) -> tuple[bool, int, bool]:
            channel = next(i for i, channel in enumerate(channels) if name.startswith(prefixed(channel, "")))
            bare = scenario.bare_name(name)
            return bare.startswith(("mcl_", "model.")), channel, bare != "epsilon"

        names = sorted((name for name in self.example.parameters if self.arguments.parameters[name] in used), key=rank)
        return {name: float(self._values[name]) for name in dict.fromkeys([*names, "sample_time"])}

    def _example(self) -> Arguments:
        template, tunable = self.design.template, dict.fromkeys(_tunable(self.design, self._values), 0.0)
        sensors = dict.fromkeys(self.design.scenario.sensors, 0.0)
        if template.controller.measures_only_y:
            sensors |= {prefixed(output, "y"): 0.0 for output in template.outputs}
        reading = Reading(0.0, sensors, tuple((0.0,) * (order + 1) for order in template.orders))
        memory = jax.eval_shape(lambda reading: first_memory(self._configured({}), reading), reading)
        if any(leaf.shape for leaf in jax.tree.leaves(memory)):
            raise InputError(f"The state of {self.design.controller} holds an array. Make it a tuple of numbers.")
        return Arguments(tunable, reading, Kept(jax.tree.map(lambda _: 0.0, memory), 0.0, sensors), 0.0)

    def _traced(self) -> tuple[Arguments, Results]:
        """A first trace shows which rates need not be kept."""
        arguments, results = tracing.traced(self._function, self.example)
        self._same_as = _rates_that_are_states(results.stepped)
        return tracing.traced(self._function, self.example) if self._same_as else (arguments, results)

    def _function(self, arguments: Arguments) -> Results:
        leaves, structure = jax.tree.flatten(arguments.kept)
        kept = structure.unflatten(leaves[self._same_as.get(place, place)] for place in range(len(leaves)))
        loop = self._configured(arguments.parameters)
        return called(loop, arguments.reading, kept, arguments.is_running > 0, self._usual)

    def _slot_names(self) -> list[tuple[str, str]]:
        """With their channels, in the order of the leaves of `Kept`."""
        loop, memory, names = self.design.template, self.example.kept.memory, []
        for moving, stem in ((memory.observer, "x"), (memory.controller, loop.controller.state_names)):
            states = list(_state_names(moving.state, stem))
            names += [*states, *((channel, f"{name}_rate") for channel, name in states)]
        for output, order in zip(loop.outputs, loop.orders, strict=True):
            names += [(output, f"y_d{i or ''}") for i in range(order + 1)]
        names += [(input, name) for input in loop.inputs for name in ("request", "command")]
        names += [(loop.inputs[i], "u_applied") for i in _initial_inputs(loop).values()]
        return names + [("", f"last_{name}") for name in ("t", *sorted(self.example.kept.sensors))]

    def _slots(self) -> list[Slot]:
        columns = map(jax.tree.leaves, (self.arguments.kept, *self.results[:3]))
        rows = zip(self._slot_names(), *columns, strict=True)
        slots = [Slot(i, *name, *nodes) for i, (name, *nodes) in enumerate(rows)]
        wanted = set(jax.tree.leaves(self.arguments.kept.memory.commands))
        wanted |= set(inputs_of(self.results.step_conditions))
        while True:
            kept = [slot for slot in slots if slot.before in wanted]
            read = set(inputs_of([node for slot in kept for node in (slot.stepped, slot.retuned)]))
            if read <= wanted:
                return kept
            wanted |= read

    def row(self, reading: Reading) -> list[Any]:
        """The fields of the C's input, in their order."""
        time = [reading.t] if self.reads_time else []
        return [*(reading.sensors[name] for name in self.sensors), *time, *jax.tree.leaves(reading.references)]

    def _reading(self, row: list[Any]) -> Reading:
        """The inverse of `row`."""
        sensors = self.example.reading.sensors | dict(zip(self.sensors, row, strict=False))
        t = row[len(self.sensors)] if self.reads_time else jnp.zeros(())
        references = jax.tree.structure(self.example.reading.references)
        return Reading(t, sensors, references.unflatten(row[-references.num_leaves :]))

    @functools.cached_property
    def _evaluate(self) -> Callable[[np.ndarray], Any]:
        """From the input, what is kept and `is_running`, to what is kept after `init` and after `step`."""
        width, structure = len(self.row(self.example.reading)), jax.tree.structure(self.example.kept)

        def of_numbers(numbers: Any) -> Any:
            *given, is_running = numbers
            reading, kept = self._reading(given[:width]), structure.unflatten(given[width:])
            results = self._function(Arguments({}, reading, kept, is_running))
            return jnp.stack(jax.tree.leaves(results.started)), jnp.stack(jax.tree.leaves(results.stepped))

        return at_points(of_numbers, width + structure.num_leaves + 1)

    @property
    def outputs(self) -> list[tuple[Slot, Slot]]:
        """For each of the plant's inputs, the slots of its request and of its command."""
        slots: dict[Any, Slot] = {slot.before: slot for slot in self.slots}
        return [(slots[request], slots[command]) for request, command in self.arguments.kept.memory.commands]

    def replayed(self, rows: np.ndarray) -> np.ndarray:
        """The `outputs` for these `rows`, from the first on: by the traced law in float64, and without any C."""
        blank = np.zeros(len(jax.tree.leaves(self.example.kept)))
        kept, found = self._evaluate(np.r_[rows[0], blank, 0][None])[0][0], []
        for number, row in enumerate(rows):
            kept = self._evaluate(np.r_[row, kept, number][None])[1][0]
            found.append([[kept[slot.place] for slot in pair] for pair in self.outputs])
        return np.array(found)
