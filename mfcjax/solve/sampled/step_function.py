"""The controller as it is programmed: a function that is called once a sample, with the readings and the reference."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp

from mfcjax.solve.sampled.discretise import Interval, continued
from mfcjax.systems.control_unit import Sensed
from mfcjax.systems.controller import Command
from mfcjax.systems.loop import ClosedLoop, as_floats
from mfcjax.systems.types import Scalar, Scalars, Tree

Field = Callable[[Tree], Tree]


class Inputs(NamedTuple):
    """All that the controller sees at a sample."""

    t: Scalar
    sensed: Sensed
    desired: Scalars


class Moving(NamedTuple):
    """A state at a sample, and its rate there."""

    state: Tree
    rate: Tree

    def until_next(self, field: Field, duration: Scalar) -> Interval:
        return Interval(self.state, self.rate, field, duration)


class Memory(NamedTuple):
    """What the step function keeps from one sample to the next. `observer` is the model's."""

    observer: Moving
    controller: Moving
    desired: Scalars
    command: Command
    calls: Scalar | None = None  # before this one. They are counted in a `ProgrammedLoop` alone


class ProgrammedLoop(ClosedLoop):
    """A loop in which a program has the last word on each sample: `overrule(loop, inputs, memory)`."""

    overrule: Callable[[ClosedLoop, Inputs, Memory], Memory] = eqx.field(static=True, kw_only=True)


@dataclasses.dataclass(frozen=True)
class StepFunction:
    """It reads the `loop`'s controller, model, limits and sample time, and nothing of the plant's state."""

    loop: ClosedLoop

    def first(self, inputs: Inputs) -> Memory:
        return self._final(inputs, self.decided(inputs, *self.started(inputs)), None)

    def __call__(self, memory: Memory, inputs: Inputs) -> Memory:
        return self._final(inputs, self.decided(inputs, *self.advanced(memory, inputs)), memory.calls)

    def _final(self, inputs: Inputs, memory: Memory, calls: Scalar | None) -> Memory:
        if not isinstance(self.loop, ProgrammedLoop):
            return memory
        counted = memory._replace(calls=jnp.zeros(()) if calls is None else calls + 1)
        return self.loop.overrule(self.loop, inputs, counted)

    def started(self, inputs: Inputs) -> tuple[Tree, Tree]:
        """The observer's and the controller's states at the first sample."""
        loop = self.loop
        observer = loop.model.initial_observer(inputs.sensed.named)
        controller = loop.controller.initial_state(loop.model, loop.estimate(inputs.sensed, observer), inputs.desired)
        return as_floats((observer, controller))

    def advanced(self, memory: Memory, inputs: Inputs) -> tuple[Tree, Tree]:
        """The observer's and the controller's states, brought up to this sample."""
        observer = memory.observer.until_next(self._observer_field(inputs), self._duration).integrated()
        estimate = self.loop.estimate(inputs.sensed, observer)
        desired = continued(memory.desired, inputs.desired, self._duration)
        past = memory.controller.until_next(self._field(inputs.t, estimate, desired, memory.command), self._duration)
        return observer, self.loop.controller.advanced(past, estimate, memory.command)

    def decided(self, inputs: Inputs, observer: Tree, controller: Tree, command: Command | None = None) -> Memory:
        """The command, unless it is given, and the rates under it, from states that are up to date."""
        loop, estimate = self.loop, self.loop.estimate(inputs.sensed, observer)
        u, rate = loop.controller(inputs.t, controller, loop.model, estimate, inputs.desired)
        command = command or Command(u, loop.clipped(u))
        rate = loop.controller.commanded_rate(inputs.t, controller, loop.model, estimate, rate, command)
        observed = Moving(observer, self._observer_field(inputs)(observer))
        return as_floats(Memory(observed, Moving(controller, rate), inputs.desired, command))

    def expected(self, memory: Memory, inputs: Inputs) -> tuple[Tree, Tree]:
        """The two states at the next sample, as far as this one foretells them."""
        observer = memory.observer.until_next(self._observer_field(inputs), self._duration).integrated()
        estimate = self.loop.estimate(inputs.sensed, memory.observer.state)
        field = self._field(inputs.t, estimate, inputs.desired, memory.command)
        past = memory.controller.until_next(field, self._duration)
        return as_floats((observer, self.loop.controller.advanced(past, None, memory.command)))

    @property
    def _duration(self) -> Scalar:
        assert self.loop.unit.sample_time is not None
        return self.loop.unit.sample_time

    def _observer_field(self, inputs: Inputs) -> Field:
        return lambda observer: self.loop.model.observer_rate(inputs.t, observer, inputs.sensed.named)

    def _field(self, t: Scalar, estimate: Tree, desired: Scalars, command: Command) -> Field:
        law, model = self.loop.controller, self.loop.model

        def rate(state: Tree) -> Tree:
            _, free = law(t, state, model, estimate, desired)
            return law.commanded_rate(t, state, model, estimate, free, command)

        return rate
