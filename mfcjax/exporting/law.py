"""A design's step function as a graph: what it reads, what it keeps, and what can be tuned."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mfcjax.base.errors import InputError
from mfcjax.compiler.c import tracing
from mfcjax.compiler.c.staging import inputs_of
from mfcjax.compiler.evaluate import at_points
from mfcjax.compiler.graph import Node
from mfcjax.compiler.program import Unsupported
from mfcjax.exporting import settings
from mfcjax.exporting.calls import Arguments, Kept, Reading, Results, called, first_memory
from mfcjax.exporting.design import Design
from mfcjax.systems.loop import ClosedLoop
from mfcjax.systems.types import Named, Tree


class Slot(NamedTuple):
    """A number that is kept: its `place` among the leaves of `Kept`, its node, and those that take its place."""

    place: int
    name: str
    before: Node
    started: Node
    stepped: Node
    retuned: Node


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


def _rates_that_are_states(stepped: Kept) -> dict[int, int]:
    """By their places in `Kept`. In a chain of integrators most are, and need not be kept twice."""
    leaves, twins, start = jax.tree.leaves(stepped), {}, 0
    for moving in (stepped.memory.observer, stepped.memory.controller):
        states = jax.tree.leaves(moving.state)
        rates = range(start + len(states), start + 2 * len(states))
        twins |= {place: start + states.index(leaves[place]) for place in rates if leaves[place] in states}
        start = rates.stop
    return twins


class Law:
    """`parameters`, `sensors` and `slots` are those that the command depends on."""

    def __init__(self, design: Design) -> None:
        self.design, self.order = design, design.template.order
        self.loop = design.scenario.parametric(design.controller, design.given)
        self._values, self.following = settings.settled(design)
        self.example = self._example()
        self._twins: dict[int, int] = {}
        try:
            self.arguments, self.results = self._traced()
            self.slots = self._slots()
            outputs = [node for slot in self.slots for node in (slot.started, slot.stepped, slot.retuned)]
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

    def _configured(self, given: Named) -> ClosedLoop:
        return self.loop.at(self._values | given)[0]

    def _fields(self, used: set[Node]) -> dict[str, float]:
        names = [name for name in self.example.parameters if self.arguments.parameters[name] in used]
        names.sort(key=lambda name: (name != "epsilon", name.startswith(("mcl_", "model."))))
        return {name: float(self._values[name]) for name in dict.fromkeys([*names, "sample_time"])}

    def _example(self) -> Arguments:
        template, tunable = self.design.template, dict.fromkeys(settings.tunable(self.design, self._values), 0.0)
        sensors = dict.fromkeys([*self.design.scenario.sensors, *["y"] * template.controller.measures_only_y], 0.0)
        reading = Reading(0.0, sensors, (0.0,) * (self.order + 1))
        memory = jax.eval_shape(lambda reading: first_memory(self._configured({}), reading), reading)
        if any(leaf.shape for leaf in jax.tree.leaves(memory)):
            raise InputError(f"The state of {self.design.controller} holds an array. Make it a tuple of numbers.")
        return Arguments(tunable, reading, Kept(jax.tree.map(lambda _: 0.0, memory), 0.0, sensors), 0.0)

    def _traced(self) -> tuple[Arguments, Results]:
        """A first trace shows which rates need not be kept."""
        arguments, results = tracing.traced(self._function, self.example)
        self._twins = _rates_that_are_states(results.stepped)
        return tracing.traced(self._function, self.example) if self._twins else (arguments, results)

    def _function(self, arguments: Arguments) -> Results:
        leaves, structure = jax.tree.flatten(arguments.kept)
        kept = structure.unflatten(leaves[self._twins.get(place, place)] for place in range(len(leaves)))
        return called(self._configured(arguments.parameters), arguments.reading, kept, arguments.is_running > 0)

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

    def _reading(self, row: list[Any]) -> Reading:
        """The inverse of `row`."""
        sensors = self.example.reading.sensors | dict(zip(self.sensors, row, strict=False))
        t = row[len(self.sensors)] if self.reads_time else jnp.zeros(())
        return Reading(t, sensors, tuple(row[-self.order - 1 :]))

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
