"""The control unit around the step function: its clock, the reference that it makes, and the commands on their way."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from mfcjax.compiler.hints import buffer
from mfcjax.solve.sampled.step_function import Inputs, Memory, Moving, StepFunction
from mfcjax.solve.smooth import OperatingPoint, choose
from mfcjax.systems.hardware import MAX_DEAD_SAMPLES, MAX_DELAY, Actuator, Clearance, ControlUnit, Sensed
from mfcjax.systems.loop import ClosedLoop, State, Wires, as_floats
from mfcjax.systems.stretch import moving_like
from mfcjax.systems.types import Named, Scalar, Scalars, Tree

_WHOLE = 1e-12  # a dead time that misses a whole number of samples by this part of it is that number

Ring = Float[Array, " commands"] | None
"""The commands on their way to one actuator."""

Queue = tuple[Ring, ...]


class DeadTime(NamedTuple):
    """From a sample until its command arrives: whole `samples`, and the `rest` in seconds. Each may be off."""

    samples: Scalar | None
    rest: Scalar | None

    @classmethod
    def of(cls, loop: ClosedLoop) -> list["DeadTime"]:
        """That of each input."""
        return [cls._of_input(loop.unit, actuator) for actuator in loop.actuator]

    @classmethod
    def _of_input(cls, unit: ControlUnit, actuator: Actuator) -> "DeadTime":
        delay = actuator.delay
        if delay is None or unit.sample_time is None:
            return cls(unit.delay, None)
        samples = jnp.floor(jax.lax.stop_gradient(delay / unit.sample_time) * (1 + _WHOLE))
        rest = delay - samples * unit.sample_time
        rest = moving_like(jnp.where(rest > _WHOLE * delay, rest, 0.0), rest)
        return cls(samples + (0.0 if unit.delay is None else unit.delay), rest)

    @property
    def room(self) -> int:
        """The most commands that the ring must hold."""
        if self.samples is None:
            return 0
        longest = MAX_DELAY if self.rest is None else MAX_DELAY + MAX_DEAD_SAMPLES
        return longest + 2

    def later(self, slot: Int[Array, ""], count: int) -> Int[Array, ""]:
        """The ring has one slot to spare, and is no longer than the run needs: so it stays in the cache."""
        if self.samples is None:
            return slot
        size = jnp.asarray(self.samples).astype(int) + 2
        return jnp.where(slot + count < size, slot + count, slot + count - size)

    def queued(self, ring: Ring, slot: Int[Array, ""], command: Scalar) -> tuple[Ring, Scalar]:
        """The ring with the `command` in this `slot`, and the oldest one in it."""
        if ring is None:
            return None, command
        ring = jax.lax.dynamic_update_slice(ring, jnp.reshape(command, 1), [slot], allow_negative_indices=False)
        return ring, jax.lax.dynamic_slice(ring, [self.later(slot, 2)], [1], allow_negative_indices=False)[0]


def longest_interval(loop: ClosedLoop) -> Scalar:
    """From one tick to the next."""
    period, rests = loop.unit.sample_time, [dead.rest for dead in DeadTime.of(loop) if dead.rest is not None]
    assert period is not None
    ticks = [*rests, period]

    def until_next(tick: Scalar) -> Scalar:
        return functools.reduce(jnp.minimum, (jnp.where(other > tick, other - tick, period) for other in ticks))

    return functools.reduce(jnp.maximum, map(until_next, [0.0, *rests])) if rests else period


class Sample(NamedTuple):
    """What a sample leaves behind."""

    number: Scalar
    slots: tuple[Int[Array, ""], ...]  # its commands' places in their rings
    sensed: Sensed
    memory: Memory
    reference: Moving
    expected: State  # the digital states at the next sample, as far as this one foretells them
    clearance: Clearance | None = None


class Held(NamedTuple):
    """What stays constant from one tick to the next. A tick is a sample, or a command's arrival between two."""

    sample: Sample
    arriving: Scalars  # at the actuators
    awaits: tuple[Bool[Array, ""], ...]  # for each input, whether a command is to arrive before the next sample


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
        reference = as_floats(loop.initial_references(sensed.named))
        inputs = Inputs(zero, sensed, loop.desired(zero, reference, sensed.named))
        slots = tuple(jnp.zeros((), int) for _ in self._dead)
        sample = self._taken(zero, slots, inputs, self._step.first(inputs), reference)
        sample = sample._replace(clearance=as_floats(Clearance()) if loop.unit.resolution else None)
        queue, due = self._queued(tuple(buffer(dead.room) if dead.room else None for dead in self._dead), sample)
        is_late = [False if dead.rest is None else dead.rest > 0 for dead in self._dead]
        arriving = tuple(map(jnp.where, is_late, self._idle, due))
        return Held(sample, arriving, tuple(jnp.array(dead.rest is not None) for dead in self._dead)), queue

    def _next_arrival(self, held: Held) -> tuple[Scalar, Any]:
        """How long after the sample it is, and at which input; or −1 if none is awaited. A tie goes to the first."""
        rest, first = jnp.inf, -1
        for i, (dead, awaits) in enumerate(zip(self._dead, held.awaits, strict=True)):
            if dead.rest is not None:
                rest, first = choose(awaits & (dead.rest < rest), (dead.rest, i), (rest, first))
        return rest, first

    def next_tick(self, held: Held) -> Scalar:
        following = (held.sample.number + 1) * self.period
        if all(dead.rest is None for dead in self._dead):
            return following
        rest, first = self._next_arrival(held)
        return jnp.where(first >= 0, held.sample.number * self.period + rest, following)

    def tick(self, t: Scalar, state: State, held: Held, queue: Queue) -> tuple[Held, Queue]:
        """If its `Held` is thrown away, its queue still serves the one before."""
        if all(dead.rest is None for dead in self._dead):
            sample = self._sampled(t, state, held.sample)
            queue, due = self._queued(queue, sample)
            return Held(sample, due, held.awaits), queue
        _, first = self._next_arrival(held)
        sample = jax.lax.cond(first < 0, lambda: self._sampled(t, state, held.sample), lambda: held.sample)
        queue, due = self._queued(queue, sample)
        arriving, awaits = list(due), list(held.awaits)
        for i in (i for i, dead in enumerate(self._dead) if dead.rest is not None):
            arriving[i] = jnp.where(first == i, due[i], held.arriving[i])
            awaits[i] = (first < 0) | (awaits[i] & (first != i))
        return Held(sample, tuple(arriving), tuple(awaits)), queue

    def signals(self, t: Scalar, state: State, held: Held) -> Named:
        """A digital state moves evenly towards where it is expected, so that it can be set beside the plant's."""
        sample, memory = held.sample, held.sample.memory
        elapsed = (t - sample.number * self.period) / self.period
        digital = State({}, memory.observer.state, memory.controller.state, (), sample.reference.state)
        digital = jax.tree.map(lambda now, ahead: now + elapsed * (ahead - now), digital, sample.expected)
        whole = digital._replace(plant=state.plant, actuator=state.actuator)
        return self.loop.signals(t, whole, Wires(sample.sensed, None, memory.commands, held.arriving))

    def operating_point(self, t: Scalar, state: State, held: Held) -> OperatingPoint:
        """With the digital states and the reference as the last sample has left them."""
        memory = held.sample.memory
        whole = state._replace(observer=memory.observer.state, controller=memory.controller.state)
        return as_floats(OperatingPoint(t, whole, self.loop.references_from(memory.desired), held.arriving))

    @property
    def _idle(self) -> Scalars:
        """What acts until the first command arrives."""
        return self.loop.clipped(self.loop.initial_inputs())

    def _sampled(self, t: Scalar, state: State, last: Sample) -> Sample:
        loop, number = self.loop, last.number + 1
        sensed = loop.sensed(t, state.plant, number)
        reference = self._followed(t, last.reference, sensed)
        inputs = Inputs(t, sensed, loop.desired(t, reference, sensed.named))
        slots = tuple(dead.later(slot, 1) for dead, slot in zip(self._dead, last.slots, strict=True))
        sample = self._taken(number, slots, inputs, self._step(last.memory, inputs), reference)
        if last.clearance is None:
            return sample
        unrounded = dataclasses.replace(loop, unit=dataclasses.replace(loop.unit, resolution=None))
        clearance = loop.unit.clearance(unrounded.sensed(t, state.plant, number))
        return sample._replace(clearance=last.clearance.after(clearance))

    def _taken(self, number: Scalar, slots: Any, inputs: Inputs, memory: Memory, reference: Tree) -> Sample:
        t, sensed, _ = inputs
        moving = Moving(reference, as_floats(self.loop.reference_rates(t, reference, sensed.named)))
        expected = State({}, *self._step.expected(memory, inputs), (), self._followed(t, moving, sensed))
        return Sample(number, slots, as_floats(sensed), memory, moving, expected)

    def _followed(self, t: Scalar, reference: Moving, sensed: Sensed) -> Tree:
        """The references' own states, one sample on."""

        def field(states: Tree) -> Tree:
            return self.loop.reference_rates(t, states, sensed.named)

        return reference.until_next(field, self.period).integrated()

    def _queued(self, queue: Queue, sample: Sample) -> tuple[Queue, Scalars]:
        """With the sample's commands in it, and the commands that are due now."""
        rings, due = [], []
        for i, dead in enumerate(self._dead):
            ring, oldest = dead.queued(queue[i], sample.slots[i], sample.memory.commands[i].clipped)
            rings.append(ring)
            due.append(
                oldest if dead.samples is None else jnp.where(sample.number >= dead.samples, oldest, self._idle[i])
            )
        return tuple(rings), tuple(due)
