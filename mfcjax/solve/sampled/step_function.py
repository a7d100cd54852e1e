"""The controller as it is programmed: a function that is called once a sample, with the readings and the reference.

It integrates the continuous law over the sample, while the law's inputs go straight from one reading to the next. That
is a first-order hold.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from mfcjax.compiler.analyse import dependence
from mfcjax.compiler.derivative import derivatives
from mfcjax.compiler.hints import loosely
from mfcjax.solve.linear import Matrix, Vector, factor, sparsity
from mfcjax.solve.rosenbrock import GAMMA, rosenbrock_step
from mfcjax.solve.smooth import packed, unpacked
from mfcjax.systems.channels import Rows
from mfcjax.systems.controller import Command, Commands
from mfcjax.systems.hardware import Sensed
from mfcjax.systems.loop import ClosedLoop, as_floats
from mfcjax.systems.references import taylor
from mfcjax.systems.singular import traced_once
from mfcjax.systems.types import Scalar, Scalars, Tree

SAME_TIME = 1e-15  # times that differ by this part are the same: 30 × 0.03 is 0.9
_LARGEST_EXACT = 12  # states; the exponential's code grows with their cube
_HALVINGS = 24  # enough for a time constant of 1e-7 samples

Field = Callable[[Tree], Tree]
Applied = tuple[Scalar | None, ...] | None
"""Where each actuator is, if the controller is told of its rate limit."""


@dataclasses.dataclass(frozen=True)
class Interval:
    """A `state` and its `rate` at one sample. The `field` gives a state's rate under the next one's inputs."""

    state: Tree
    rate: Tree
    field: Field
    duration: Scalar

    def part(self, key: int | str) -> "Interval":
        def field(part: Tree) -> Tree:
            if isinstance(key, str):
                return self.field(self.state | {key: part})[key]
            return self.field((*self.state[:key], part, *self.state[key + 1 :]))[key]

        return Interval(self.state[key], self.rate[key], field, self.duration)

    def summed(self) -> Tree:
        return jax.tree.map(lambda state, rate: state + self.duration * rate, self.state, self.rate)

    def integrated(self) -> Tree:
        """Exactly, if the law is linear in its state, and else by a step of Rodas4. Both cope with stiffness."""
        if not jax.tree.leaves(self.state):
            return self.state
        start, rate = packed(self.state), packed(self.rate)
        field = traced_once(lambda x: packed(as_floats(self.field(unpacked(x, self.state)))), start)

        def jacobian(x: Vector) -> Matrix:
            return derivatives(field, (x,), (np.eye(len(x)),))[1].T

        change = field(start) - rate  # what the inputs' move does to the rate
        if len(start) <= _LARGEST_EXACT and not any(dependence(jacobian, start).outputs):
            of_rate, of_change = _hold_weights(jacobian(start), self.duration)
            return unpacked(start + of_rate @ rate + of_change @ change, self.state)
        solve, _ = factor(jacobian(start), 1 / (GAMMA * self.duration), sparsity(field, start))
        slope = change / self.duration
        step = rosenbrock_step(lambda t, x: field(x) + t * slope, -self.duration, self.duration, start, slope, solve)
        return unpacked(step.y1, self.state)


@jax.jit
def _hold_weights(jacobian: Matrix, duration: Scalar) -> tuple[Matrix, Matrix]:
    """T φ₁(TJ) and T φ₂(TJ), with φ₁(z) = (eᶻ − 1)/z and φ₂(z) = (φ₁(z) − 1)/z.

    They start from their series for a tiny part of T, which is doubled again and again. It is exp − I that is carried
    along, so that no digits are lost to the many doublings. After k of them, the others are 2ᵏ φ₁ and 4ᵏ φ₂.
    """
    part = duration / 2**_HALVINGS
    tiny, identity = jacobian * part, jnp.eye(len(jacobian))

    def doubled(functions: tuple[Matrix, Matrix, Matrix], _: None) -> tuple[tuple[Matrix, Matrix, Matrix], None]:
        growth, first, second = functions
        gain = 2 * identity + growth  # exp + I
        return (gain @ growth, gain @ first, 2 * second + first @ first), None

    first = identity + tiny / 2
    (_, first, second), _ = jax.lax.scan(doubled, (tiny @ first, first, identity / 2), length=_HALVINGS)
    return part * first, part / 2**_HALVINGS * second


@loosely()
def continued(before: Scalars, now: Scalars, duration: Scalar) -> Scalars:
    """The reference `now`, less any jump that it has made since the sample `before`. Each is (y_d, …, y_d⁽ⁿ⁾).

    A law must not meet a jump before the sample that sees it. So the reference goes on from `before`, with a y_d⁽ⁿ⁾
    that changes evenly. Its mean is what the move of y_d⁽ⁿ⁻¹⁾ tells, as far as that lies between the two readings. That
    is right to second order for a smooth reference, and also where y_d⁽ⁿ⁾ itself jumps, as at a spline's knot.
    """
    told, read = (now[-2] - before[-2]) / duration - before[-1], now[-1] - before[-1]
    rise = jnp.where(told * read > 0, jnp.where(jnp.abs(told) < jnp.abs(read), told, read), 0.0)  # to the mean
    series = (*before, rise * (2 / duration))
    return tuple(taylor(series[i:], duration) for i in range(len(before)))


class Inputs(NamedTuple):
    """All that the controller sees at a sample."""

    t: Scalar
    sensed: Sensed
    desired: Rows


class Moving(NamedTuple):
    """A state at a sample, and its rate there."""

    state: Tree
    rate: Tree

    def until_next(self, field: Field, duration: Scalar) -> Interval:
        return Interval(self.state, self.rate, field, duration)


class Memory(NamedTuple):
    """What the step function keeps from one sample to the next. `observer` is the model's.

    A controller that is told of the rate limit has no sensor on the actuator. It works out the `applied` input.
    """

    observer: Moving
    controller: Moving
    desired: Rows
    commands: Commands
    applied: Applied = None
    calls: Scalar | None = None  # before this one. They are counted in a `ProgrammedLoop` alone


class ProgrammedLoop(ClosedLoop):
    """A loop in which a program has the last word on each sample: `overrule(loop, inputs, memory)`."""

    overrule: Callable[[ClosedLoop, Inputs, Memory], Memory] = eqx.field(static=True, kw_only=True)


@dataclasses.dataclass(frozen=True)
class StepFunction:
    """It reads the `loop`'s controller, model, limits and sample time, and nothing of the plant's state."""

    loop: ClosedLoop

    def first(self, inputs: Inputs) -> Memory:
        each = zip(self.loop.actuator, self.loop.initial_inputs(), strict=True)
        applied = tuple(u if actuator.tells_of_rate else None for actuator, u in each)
        return self._final(inputs, self.decided(inputs, *self.started(inputs), applied), None)

    def __call__(self, memory: Memory, inputs: Inputs) -> Memory:
        decided = self.decided(inputs, *self.advanced(memory, inputs), self.next_applied(memory))
        return self._final(inputs, decided, memory.calls)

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
        desired = tuple(continued(*pair, self._duration) for pair in zip(memory.desired, inputs.desired, strict=True))
        commands, _ = self._held(memory.commands, memory.applied)
        past = memory.controller.until_next(self._field(inputs.t, estimate, desired, commands), self._duration)
        return observer, self.loop.controller.advanced(past, estimate, commands)

    def next_applied(self, memory: Memory) -> Applied:
        """The applied inputs, brought up to the next sample."""
        return self._held(memory.commands, memory.applied)[1]

    def _held(self, commands: Commands, applied: Applied) -> tuple[Commands, Applied]:
        """What the law is told that its `commands` come to until the next sample, and the inputs `applied` then."""
        if applied is None:
            return commands, None
        known, later = list(commands), list(applied)
        for i, (actuator, now) in enumerate(zip(self.loop.actuator, applied, strict=True)):
            if now is not None and actuator.tells_of_rate:
                mean, later[i] = actuator.held(now, commands[i].clipped, self._duration)
                known[i] = commands[i]._replace(clipped=mean)
        return tuple(known), tuple(later)

    def decided(
        self,
        inputs: Inputs,
        observer: Tree,
        controller: Tree,
        applied: Applied = None,
        commands: Commands | None = None,
    ) -> Memory:
        """The commands, unless they are given, and the rates under them, from states that are up to date."""
        loop, estimate = self.loop, self.loop.estimate(inputs.sensed, observer)
        u, rate = loop.controller(inputs.t, controller, loop.model, estimate, inputs.desired)
        commands = commands or tuple(map(Command, u, loop.clipped(u)))
        known, _ = self._held(commands, applied)
        rate = loop.controller.commanded_rate(inputs.t, controller, loop.model, estimate, rate, known)
        observed = Moving(observer, self._observer_field(inputs)(observer))
        return as_floats(Memory(observed, Moving(controller, rate), inputs.desired, commands, applied))

    def expected(self, memory: Memory, inputs: Inputs) -> tuple[Tree, Tree]:
        """The two states at the next sample, as far as this one foretells them."""
        observer = memory.observer.until_next(self._observer_field(inputs), self._duration).integrated()
        estimate = self.loop.estimate(inputs.sensed, memory.observer.state)
        commands, _ = self._held(memory.commands, memory.applied)
        past = memory.controller.until_next(self._field(inputs.t, estimate, inputs.desired, commands), self._duration)
        return as_floats((observer, self.loop.controller.advanced(past, None, commands)))

    @property
    def _duration(self) -> Scalar:
        assert self.loop.unit.sample_time is not None
        return self.loop.unit.sample_time

    def _observer_field(self, inputs: Inputs) -> Field:
        return lambda observer: self.loop.model.observer_rate(inputs.t, observer, inputs.sensed.named)

    def _field(self, t: Scalar, estimate: Tree, desired: Rows, commands: Commands) -> Field:
        law, model = self.loop.controller, self.loop.model

        def rate(state: Tree) -> Tree:
            _, free = law(t, state, model, estimate, desired)
            return law.commanded_rate(t, state, model, estimate, free, commands)

        return rate
