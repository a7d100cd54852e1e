"""The study's own run, with the compiled C in the place of its step function.

At each sample the kernel asks for the commands and the states. The solver tries some samples twice, so the controller
of the sample before is kept, and each try starts from a copy of it. One kernel serves with any build, and with none.
"""

import array
import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from mfcjax.base.outcomes import Status
from mfcjax.base.process import without_collecting
from mfcjax.batch import backends, cache, refinement
from mfcjax.batch.kernel import Hardware, Request, Runner, default_row, make_kernel
from mfcjax.batch.keys import loop_key
from mfcjax.compiler import foreign
from mfcjax.exporting.build import Built
from mfcjax.exporting.calls import Reading
from mfcjax.exporting.law import Law
from mfcjax.scenario.parametric import ParametricLoop
from mfcjax.solve.agreement import Check
from mfcjax.solve.sampled.step_function import Inputs, Memory, ProgrammedLoop
from mfcjax.systems.channels import by_name, prefixed
from mfcjax.systems.loop import ClosedLoop

_POINTS = 1500  # of the figure
_MOST_RECORDED = 200_000  # samples
_LEADING = 3  # arguments of a question before the input: the slot, the study's own value, the sample's number


class Outcome(NamedTuple):
    """`faults` counts the samples at which the C gave a status. `rows` are the inputs, and `commands` the answers."""

    status: str
    metrics: dict[str, float]
    floors: dict[str, float]
    is_resolved: bool
    signals: dict[str, np.ndarray]
    faults: int
    rows: np.ndarray
    commands: np.ndarray


class _Samples:
    """Answers the kernel's questions: from the C if there is a build, and else with the study's own values."""

    def __init__(self, law: Law, built: Built | None, changes: Mapping[str, float]) -> None:
        self.built, self.changes, self.asked = built, changes, ()
        self.width = len(law.row(law.example.reading))
        self.command_slots = [law.slots.index(command) for _, command in law.outputs]
        self.controllers: list[Any] = [None, None]
        self.faults: set[int] = set()
        self.rows, self.commands = array.array("d"), [array.array("d") for _ in law.outputs]
        self.output: list[float] = []

    def __call__(self, slot: float, own: float, *sample: float) -> float:
        number = int(sample[0])
        if sample != self.asked:
            self.asked = sample
            self._take(number, sample[1:])
        if slot not in self.command_slots:
            return self.controllers[number % 2].state[int(slot)] if self.built else own
        input = self.command_slots.index(int(slot))
        command = self.output[input] if self.built else own
        if number < _MOST_RECORDED:
            self.rows[number * self.width :] = array.array("d", sample[1:])
            self.commands[input][number:] = array.array("d", [command])
        return command

    def _take(self, number: int, row: Sequence[float]) -> None:
        if not (built := self.built):
            return
        if number == 0:
            controller = built.controller()
            built.init(controller, row, self.changes)
            self.faults.clear()
        else:
            controller = built.controller.from_buffer_copy(self.controllers[(number - 1) % 2])
        self.controllers[number % 2] = controller
        status, self.output = built.step(controller, row)
        if status:
            self.faults.add(number)
        else:
            self.faults.discard(number)


def _overruled(law: Law, loop: ClosedLoop, inputs: Inputs, memory: Memory) -> Memory:
    """The states are taken from the C as well, since a metric may be about them."""
    sensors = inputs.sensed.named
    if inputs.sensed.y is not None:
        sensors = sensors | by_name(loop.outputs, ({"y": y} for y in inputs.sensed.y))
    reference = loop.references_from(inputs.desired)
    row, own = law.row(Reading(inputs.t, sensors, reference)), law.arguments.kept.memory
    wanted = set(jax.tree.leaves((own.observer.state, own.controller.state, own.commands, own.applied)))
    assert memory.calls is not None
    leaves, structure = jax.tree.flatten(memory)
    for number, slot in enumerate(law.slots):
        if slot.before in wanted:
            leaves[slot.place] = foreign.ask(number, leaves[slot.place], memory.calls, *row)
    return structure.unflatten(leaves)


def _around_the_c(studied: ParametricLoop, law: Law) -> ParametricLoop:
    """The same loop, whose step function is overruled by the answers of `_Samples`."""
    parts = {field.name: getattr(studied.template, field.name) for field in dataclasses.fields(studied.template)}
    return studied.with_template(ProgrammedLoop(**parts, overrule=functools.partial(_overruled, law)))


class Loop:
    def __init__(self, law: Law) -> None:
        self.law, design = law, law.design
        interface = law.sensors, law.reads_time, [slot.place for slot in law.slots]
        key = cache.digest(loop_key(law.loop), "exported", interface)
        signals = [prefixed(output, name) for output in design.scenario.outputs for name in ("y", "error")]
        signals += [prefixed(input, "u") for input in design.scenario.inputs]
        request = Request(design.metrics, signals=("t", *signals), points=_POINTS)
        self.kernel = make_kernel(_around_the_c(law.loop, law), key, request, design.options)

    @functools.cached_property
    def _runner(self) -> Runner:
        """The C has one state, so the runs go one at a time."""
        with without_collecting():
            return backends.begin(self.kernel, Hardware("cpu", lanes=1)).finish()

    def run(self, built: Built | None, changes: Mapping[str, float] | None = None) -> Outcome:
        """Around the `built` C, or else the study's own step function. It is checked as any single run is."""
        design, samples = self.law.design, _Samples(self.law, built, changes or {})
        values = default_row(self.law.loop, design.options) | design.values | dict(changes or {})
        row = [np.float64(values[name]) for name in self.kernel.names]
        with foreign.answering(samples, _LEADING + samples.width) as stop:
            solve = functools.partial(self._runner, data=self.kernel.data, stop=stop)
            answer = refinement.on_host(self.kernel, solve, 1, row, Check.always)
        run = jax.tree.map(lambda x: np.asarray(x)[..., 0], answer[0])
        return Outcome(
            status=Status(int(run.status)).name,
            metrics={name: float(run.metrics[name]) for name in design.metrics},
            floors={name: float(run.floors[name]) for name in design.metrics},
            is_resolved=not run.error_estimate >= 1,
            signals=run.signals,
            faults=len(samples.faults),
            rows=np.array(samples.rows).reshape(-1, samples.width),
            commands=np.column_stack(samples.commands),
        )
