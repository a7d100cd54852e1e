"""The study's own run, with the compiled C in the place of its step function.

At each sample the kernel asks for the command and the states. The solver tries some samples twice, so the controller
of the sample before is kept, and each try starts from a copy of it. One kernel serves with any build, and with none.
"""

import array
import copy
import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from mfcjax.base.outcomes import Status
from mfcjax.base.process import without_collecting
from mfcjax.batch.compiling import backends, cache, native
from mfcjax.batch.compiling.kernel import AS_ASKED, Request, make_kernel
from mfcjax.batch.running import checked
from mfcjax.compiler import foreign
from mfcjax.exporting.build import Built
from mfcjax.exporting.calls import Reading
from mfcjax.exporting.law import Law
from mfcjax.solve.agreement import Answer, Check
from mfcjax.solve.sampled.step_function import Inputs, Memory, ProgrammedLoop
from mfcjax.systems.loop import ClosedLoop

_POINTS = 1500  # of the figure
_SIGNALS = ("t", "y", "error", "u")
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
        self.command_slot = law.slots.index(law.outputs[1])
        self.controllers: list[Any] = [None, None]
        self.faults: set[int] = set()
        self.rows, self.commands, self.command = array.array("d"), array.array("d"), 0.0

    def __call__(self, slot: float, own: float, *sample: float) -> float:
        number = int(sample[0])
        if sample != self.asked:
            self.asked = sample
            self._take(number, sample[1:])
        if slot != self.command_slot:
            return self.controllers[number % 2].state[int(slot)] if self.built else own
        command = self.command if self.built else own
        if number < _MOST_RECORDED:
            self.rows[number * self.width :] = array.array("d", sample[1:])
            self.commands[number:] = array.array("d", [command])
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
        status, self.command = built.step(controller, row)
        (self.faults.add if status else self.faults.discard)(number)


def _overruled(law: Law, loop: ClosedLoop, inputs: Inputs, memory: Memory) -> Memory:
    """The states are taken from the C as well, since a metric may be about them."""
    sensors = inputs.sensed.named | ({} if inputs.sensed.y is None else {"y": inputs.sensed.y})
    reference = tuple(entry / loop.model.reference_gain() for entry in inputs.desired)
    row, own = law.row(Reading(inputs.t, sensors, reference)), law.arguments.kept.memory
    wanted = set(jax.tree.leaves((own.observer.state, own.controller.state, own.command)))
    assert memory.calls is not None
    leaves, structure = jax.tree.flatten(memory)
    for number, slot in enumerate(law.slots):
        if slot.before in wanted:
            leaves[slot.place] = foreign.ask(number, leaves[slot.place], memory.calls, *row)
    return structure.unflatten(leaves)


class Loop:
    def __init__(self, law: Law) -> None:
        self.law, design = law, law.design
        overrule = functools.partial(_overruled, law)

        def programmed(*arguments: Any) -> tuple[ClosedLoop, Any]:
            loop, valid = design.scenario.configure(*arguments)
            parts = {field.name: getattr(loop, field.name) for field in dataclasses.fields(loop)}
            return ProgrammedLoop(**parts, overrule=overrule), valid

        request = Request(design.metrics, signals=_SIGNALS, points=_POINTS)
        studied = make_kernel(design.scenario, design.controller, design.template, request, design.options, {})
        scenario = copy.copy(design.scenario)
        scenario.configure = programmed  # pyright: ignore
        kernel = make_kernel(scenario, design.controller, design.template, request, design.options, {})
        interface = law.sensors, law.reads_time, [slot.place for slot in law.slots]
        self.kernel = dataclasses.replace(kernel, key=cache.digest(studied.key, "exported", interface))

    @functools.cached_property
    def _solve(self) -> Callable[[Sequence[Any], np.ndarray], Answer]:
        kernel = self.kernel

        def natively() -> native.NativeRunner:
            return native.begin(kernel.key, functools.partial(native.source, kernel, lanes=1))()

        with without_collecting():
            runner, _ = backends.natively(kernel, "cpu", natively)
        if runner:
            return lambda row, stop: runner(1, row, kernel.data, stop)
        by_xla = jax.jit(lambda row: kernel.function(row, kernel.data))

        def solve(row: Sequence[Any], stop: np.ndarray) -> Answer:
            return jax.tree.map(lambda x: np.asarray(x)[..., None], by_xla([np.ravel(x)[0] * 1.0 for x in row]))

        return solve

    def run(self, built: Built | None, changes: Mapping[str, float] | None = None) -> Outcome:
        """Around the `built` C, or else the study's own step function. It is checked as any single run is."""
        design, samples = self.law.design, _Samples(self.law, built, changes or {})
        values = design.values | dict(changes or {}) | design.options.numbers() | AS_ASKED
        row = [np.float64(values[name]) for name in self.kernel.names]
        with foreign.answering(samples, _LEADING + samples.width) as stop:
            answer = checked.on_host(self.kernel, lambda _, row: self._solve(row, stop), 1, row, Check.always)
        run = jax.tree.map(lambda x: np.asarray(x)[..., 0], answer[0])
        return Outcome(
            status=Status(int(run.status)).name,
            metrics={name: float(run.metrics[name]) for name in design.metrics},
            floors={name: float(run.floors[name]) for name in design.metrics},
            is_resolved=not run.error_estimate >= 1,
            signals=run.signals,
            faults=len(samples.faults),
            rows=np.array(samples.rows).reshape(-1, samples.width),
            commands=np.array(samples.commands),
        )
