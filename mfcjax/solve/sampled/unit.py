"""The control unit around the step function: its clock, the reference that it makes, and the commands on their way."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from mfcjax.compiler.hints import buffer
from mfcjax.solve.sampled.step_function import Inputs, Memory, Moving, StepFunction
from mfcjax.solve.smooth import OperatingPoint
from mfcjax.systems.hardware import MAX_DEAD_SAMPLES, MAX_DELAY, Clearance, Sensed
from mfcjax.systems.loop import ClosedLoop, State, Wires, as_floats
from mfcjax.systems.stretch import moving_like
from mfcjax.systems.types import Named, Scalar

_WHOLE = 1e-12  # a dead time that misses a whole number of samples by this part of it is that number

Queue = Float[Array, " commands"] | None


class DeadTime(NamedTuple):
    """From a sample until its command arrives: whole `samples`, and the `rest` in seconds. Each may be off."""

    samples: Scalar | None
    rest: Scalar | None

    @classmethod
    def of(cls, loop: ClosedLoop) -> "DeadTime":
        unit, delay = loop.unit, loop.actuator.delay
        if delay is None or unit.sample_time is None:
            return cls(unit.delay, None)
        samples = jnp.floor(jax.lax.stop_gradient(delay / unit.sample_time) * (1 + _WHOLE))
        rest = delay - samples * unit.sample_time
        rest = moving_like(jnp.where(rest > _WHOLE * delay, rest, 0.0), rest)
        return cls(samples + (0.0 if unit.delay is None else unit.delay), rest)

    @property
    def room(self) -> int:
        """The most commands that the queue must hold."""
        if self.samples is None:
            return 0
        longest = MAX_DELAY if self.rest is None else MAX_DELAY + MAX_DEAD_SAMPLES
        return longest + 2


class Sample(NamedTuple):
    """What a sample leaves behind."""

    number: Scalar
    slot: Int[Array, ""]  # its command's place in the queue
    sensed: Sensed
    memory: Memory
    reference: Moving
    expected: State  # the digital states at the next sample, as far as this one foretells them
    clearance: Clearance | None = None


class Held(NamedTuple):
    """What stays constant from one tick to the next. A tick is a sample, or a command's arrival between two."""

    sample: Sample
    arriving: Scalar  # at the actuator
    awaits: Bool[Array, ""]  # whether the next tick is an arrival


class Unit:
    """For a smooth piece of a sampled `loop`. Its states are the `physical` ones throughout."""

    def __init__(self, loop: ClosedLoop) -> None:
        assert loop.unit.sample_time is not None
        self.loop, self.period = loop, loop.unit.sample_time
        self._step, self._dead = StepFunction(loop), DeadTime.of(loop)

    def start(self, state: State) -> tuple[Held, Queue]:
        """The first sample, at t = 0."""
        zero, loop = jnp.zeros(()), self.loop
        sensed = loop.sensed(zero, state.plant, zero)
        reference = as_floats(loop.reference.initial_state(sensed.named))
        inputs = Inputs(zero, sensed, loop.desired(zero, reference, sensed.named))
        sample = self._taken(zero, jnp.zeros((), int), inputs, self._step.first(inputs), reference)
        sample = sample._replace(clearance=as_floats(Clearance()) if loop.unit.resolution else None)
        queue, due = self._queued(buffer(self._dead.room) if self._dead.room else None, sample)
        awaits = False if self._dead.rest is None else self._dead.rest > 0
        held = Held(sample, jnp.where(awaits, self._idle, due), jnp.array(self._dead.rest is not None))
        return held, queue

    def next_tick(self, held: Held) -> Scalar:
        following = (held.sample.number + 1) * self.period
        if self._dead.rest is None:
            return following
        return jnp.where(held.awaits, held.sample.number * self.period + self._dead.rest, following)

    def tick(self, t: Scalar, state: State, held: Held, queue: Queue) -> tuple[Held, Queue]:
        """If its `Held` is thrown away, its queue still serves the one before."""
        if self._dead.rest is None:
            sample = self._sampled(t, state, held.sample)
            queue, due = self._queued(queue, sample)
            return Held(sample, due, held.awaits), queue
        sample = jax.lax.cond(~held.awaits, lambda: self._sampled(t, state, held.sample), lambda: held.sample)
        queue, due = self._queued(queue, sample)
        return Held(sample, jnp.where(held.awaits, due, held.arriving), ~held.awaits), queue

    def signals(self, t: Scalar, state: State, held: Held) -> Named:
        """A digital state moves evenly towards where it is expected, so that it can be set beside the plant's."""
        sample, memory = held.sample, held.sample.memory
        elapsed = (t - sample.number * self.period) / self.period
        digital = State({}, memory.observer.state, memory.controller.state, {}, sample.reference.state)
        digital = jax.tree.map(lambda now, ahead: now + elapsed * (ahead - now), digital, sample.expected)
        whole = digital._replace(plant=state.plant, actuator=state.actuator)
        return self.loop.signals(t, whole, Wires(sample.sensed, None, memory.command, held.arriving))

    def operating_point(self, t: Scalar, state: State, held: Held) -> OperatingPoint:
        """With the digital states and the reference as the last sample has left them."""
        memory = held.sample.memory
        whole = state._replace(observer=memory.observer.state, controller=memory.controller.state)
        reference = tuple(desired / self.loop.model.reference_gain() for desired in memory.desired)
        return as_floats(OperatingPoint(t, whole, reference, held.arriving))

    @property
    def _idle(self) -> Scalar:
        """What acts until the first command arrives."""
        return self.loop.clipped(self.loop.initial_input())

    def _sampled(self, t: Scalar, state: State, last: Sample) -> Sample:
        loop, number = self.loop, last.number + 1
        sensed = loop.sensed(t, state.plant, number)
        reference = self._followed(t, last.reference, sensed)
        inputs = Inputs(t, sensed, loop.desired(t, reference, sensed.named))
        sample = self._taken(number, self._later(last.slot, 1), inputs, self._step(last.memory, inputs), reference)
        if last.clearance is None:
            return sample
        unrounded = dataclasses.replace(loop, unit=dataclasses.replace(loop.unit, resolution=None))
        clearance = loop.unit.clearance(unrounded.sensed(t, state.plant, number))
        return sample._replace(clearance=last.clearance.after(clearance))

    def _taken(self, number: Scalar, slot: Int[Array, ""], inputs: Inputs, memory: Memory, reference: Named) -> Sample:
        t, sensed, _ = inputs
        moving = Moving(reference, as_floats(self.loop.reference.rate(t, reference, sensed.named)))
        expected = State({}, *self._step.expected(memory, inputs), {}, self._followed(t, moving, sensed))
        return Sample(number, slot, as_floats(sensed), memory, moving, expected)

    def _followed(self, t: Scalar, reference: Moving, sensed: Sensed) -> Named:
        """A reference's own state, one sample on."""

        def field(state: Named) -> Named:
            return self.loop.reference.rate(t, state, sensed.named)

        return reference.until_next(field, self.period).integrated()

    def _later(self, slot: Int[Array, ""], count: int) -> Int[Array, ""]:
        """The queue is a ring with one slot to spare, no longer than the run needs: so it stays in the cache."""
        if self._dead.samples is None:
            return slot
        size = jnp.asarray(self._dead.samples).astype(int) + 2
        return jnp.where(slot + count < size, slot + count, slot + count - size)

    def _queued(self, queue: Queue, sample: Sample) -> tuple[Queue, Scalar]:
        """With the sample's command in it, and the command that is due now."""
        command = sample.memory.command.clipped
        if queue is None or self._dead.samples is None:
            return None, command
        queue = jax.lax.dynamic_update_slice(
            queue, jnp.reshape(command, 1), [sample.slot], allow_negative_indices=False
        )
        oldest = jax.lax.dynamic_slice(queue, [self._later(sample.slot, 2)], [1], allow_negative_indices=False)[0]
        return queue, jnp.where(sample.number >= self._dead.samples, oldest, self._idle)
