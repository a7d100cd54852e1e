"""One step, with the running metrics and the measure of its error.

No bound here has a unit: each error is set against the size that its state or signal has reached in this run, or
against what rounding makes of it. benchmarks/accuracy.py measures what the constants deliver.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from mfcjax.compiler.derivative import derivative, derivatives
from mfcjax.solve.attempt import Attempt, Linearised, Method, linearised
from mfcjax.solve.linear import Vector
from mfcjax.solve.rodas4 import GAMMA
from mfcjax.solve.smooth import SmoothLoop, Watched
from mfcjax.systems.metrics import AbstractMetric, Reading, Terms
from mfcjax.systems.stretch import FRACTIONS, Stretch, larger
from mfcjax.systems.types import Scalar, Scalars, Tree

FLOOR = 1e-8
"""The promise is 0.1 % of a metric, plus this part of the size of its signal."""

# Bounds on a step's errors, as parts of `Options.tolerance`.
_STATE, _SIGNAL, _SIGNAL_INSIDE = 0.2, 0.1, 0.3
_SIZE = 0.015 * FLOOR / 1e-3

_MANY_STEPS, _STRICTEST = 60, 30
_CHECKED_AT = 0.75  # Rodas4 has no stage between 0.63 and 1
_ROUNDING, _GOLDEN = 2e-15, (5**0.5 - 1) / 2
_IN_STAGES = 100  # how much the stages magnify the rounding of an input that cancels the rest of a rate
_MUCH, _AT_KINKS = 2.0, 10.0
_BORROWED = 1e-5  # a state that has hardly moved yet borrows this part of its size from those that drive it
_INSTANT, _MOMENT = 1e-10, 1e-7  # of the run: steps that are short enough to cross a jump in a rate, and in a signal
_FIRST_STEP = 5.0
_RUNAWAY, _OVERFLOW, _TINY = 1e15, 1e100, 1e-290

PerMetric = Float[Array, " metrics"]


class Watch(NamedTuple):
    """It rides in the solver's state, which diffrax rolls back when it rejects a step. Sizes are the largest so far."""

    tallies: list[Scalars]
    state_sizes: Vector
    signal_sizes: PerMetric
    signal_noise: PerMetric
    output_size: Scalar  # what y is meant to reach: the largest of |y(0)| and |y_d|

    @property
    def floors(self) -> PerMetric:
        """The magnitude under which each signal means nothing."""
        return FLOOR * self.signal_sizes + self.signal_noise


@dataclasses.dataclass(frozen=True)
class Watcher:
    """`counts` says for each metric whether this segment is in its window."""

    method: Method
    system: SmoothLoop
    metrics: Sequence[AbstractMetric]
    terms: Sequence[Terms]
    counts: Sequence[Bool[Array, ""] | bool]
    tolerance: Scalar
    horizon: Scalar

    def after(self, steps: Scalar) -> "Watcher":
        """Where a loop rings, the errors of many steps add up. So the later steps of a segment are allowed less."""
        return dataclasses.replace(self, tolerance=self.tolerance / jnp.clip(steps / _MANY_STEPS, 1, _STRICTEST))

    def first_step(self, t: Scalar, x: Vector, watch: Watch) -> Scalar:
        """A step that resolves whatever a breakpoint has excited.

        An L-stable method would step over a fast transient with a small error at the end, and miss its peak.
        A mode of rate λ and size A curves by λ²A, so this step has λh under a few wherever A matters.
        """
        system, y = self.system, self.system.extended(t, x)
        rate = system.rate(t, y, 1.0)
        curvature = derivative(lambda t, y: system.rate(t, y, 1.0), (t, y), (np.float64(1), rate))
        signals = jnp.abs(derivative(lambda y: system.signals(t, y), (y,), (curvature,)))
        now = system.watched(t, y)
        bounds = self._signal_bounds(_SIGNAL, jnp.abs(now.signals) + self._so_far(watch), watch, now.sizes)
        states = curvature[: len(x)] / (_STATE * self.tolerance * watch.state_sizes + _TINY)
        step = _FIRST_STEP / jnp.sqrt(jnp.sqrt(_squared(states, signals / bounds)))
        return larger(step, _INSTANT / 2 * self.horizon)

    def step(self, t: Scalar, h: Scalar, x: Vector, solver_state: Tree, watch: Watch) -> tuple[Vector, Scalar, Tree]:
        """The new state, the square of its error (1 is what is allowed), and the new solver state and watch."""
        y = self.system.extended(t, x)
        linear = linearised(self.system, t, h, y)
        attempt = self.method.attempt(self.system, t, h, y, linear, solver_state)
        end = self.system.watched(t + h, attempt.end)

        watch = self._with_sizes(watch, linear, attempt.end, end)
        stretches = self._stretches(t, h, y, attempt, end, watch)
        readings = [self._reading(i, stretch, watch) for i, stretch in enumerate(stretches)]
        watch = watch._replace(tallies=[reading.tally for reading in readings])

        at_end, inside = self._errors(t, h, y, linear, attempt, watch)
        states = larger(jnp.abs(inside), jnp.abs(at_end)) / self._state_bounds(watch, linear, attempt.end)
        signals = self._signal_errors(h, linear, at_end, inside, stretches, readings, watch)
        sound = linear.trusted & ~_runs_away(watch, end)
        error = jax.lax.stop_gradient(jnp.where(sound, _squared(states[: len(x)], signals), jnp.inf))
        return attempt.end[: len(x)], error, (attempt.solver_state, watch)

    def _with_sizes(self, watch: Watch, linear: Linearised, y: Vector, end: Watched) -> Watch:
        """A state that holds only rounding errors, those of the clock among them, counts as so large that they pass.

        The errors keep their signs on the way, since what enters through one input largely cancels in a signal.
        """
        tick, places = _ROUNDING * self.system.end, np.arange(len(y))
        uneven = _ROUNDING * (-1.0) ** places * (1 + places * _GOLDEN % 1)  # so that no difference hides them
        in_rate = linear.jacobian @ (uneven * y) + _IN_STAGES * _ROUNDING * linear.in_input + tick * linear.in_time
        response, rounded = linear.solve(in_rate), _ROUNDING * jnp.abs(y) + tick * jnp.abs(linear.rate)
        signal_noise = jnp.abs(linear.signal_slopes @ response) + jnp.abs(linear.signal_slopes) @ rounded
        signal_noise += tick * jnp.abs(linear.signals_in_time)
        noise = jnp.abs(response) + rounded
        sizes = (jnp.abs(y) + noise * (1 / (_STATE * self.tolerance)))[: self.system.size]
        found = (sizes, end.sizes, signal_noise, jnp.abs(end.y_d))
        return Watch(watch.tallies, *map(larger, watch[1:], jax.lax.stop_gradient(found)))

    def _stretches(
        self, t: Scalar, h: Scalar, y: Vector, attempt: Attempt, end: Watched, watch: Watch
    ) -> list[Stretch]:
        def at(fraction: Scalar) -> PerMetric:
            return self.system.signals(t + fraction * h, attempt.at(fraction))

        samples = [self.system.signals(t, y), *map(at, FRACTIONS[1:-1]), end.signals]
        return [
            Stretch(own, lambda fraction, i=i: at(fraction)[i], self.system.start + t, h, floor)
            for i, (own, floor) in enumerate(zip(zip(*samples, strict=True), watch.floors, strict=True))
        ]

    def _reading(self, i: int, stretch: Stretch, watch: Watch) -> Reading:
        """Before its window, a metric starts afresh at each step. So its signal is followed as it dies away."""
        metric, counts = self.metrics[i], self.counts[i]
        tally = tuple(
            jnp.where(counts, so_far, new) for so_far, new in zip(watch.tallies[i], metric.start, strict=True)
        )
        return metric.follow(tally, stretch, self.terms[i])

    def _so_far(self, watch: Watch) -> PerMetric:
        peaks = (
            0.0 if metric.accumulates else tally[0] for metric, tally in zip(self.metrics, watch.tallies, strict=True)
        )
        return jnp.array(list(peaks), float)

    def _errors(
        self, t: Scalar, h: Scalar, y: Vector, linear: Linearised, attempt: Attempt, watch: Watch
    ) -> tuple[Vector, Vector]:
        """The state's error at the step's end, and that of the dense output inside it.

        A stiff state is right at the end of any step, however far its dense output strays. What shows that is by how
        much the dense output misses the differential equation.
        """
        at = np.float64(_CHECKED_AT)
        slope = derivative(attempt.at, (at,), (1 / h,))
        inside = linear.solve(self.system.rate(t + at * h, attempt.at(at), 1.0) - slope)
        # The next step starts from the exact reference, so the carried one's error counts in full.
        at_end = attempt.error + (attempt.end - self.system.extended(t + h, attempt.end[: self.system.size]))
        undamped, factor = self._turned(t + h, h, linear, attempt, watch)
        at_end = factor * at_end + undamped
        # A state that a jump sets in motion has the same relative error in a step of any length.
        starts = (h < _INSTANT * self.horizon) & (jnp.abs(attempt.end - y) > (1e3 * h) * jnp.abs(linear.rate))
        return jnp.where(starts, 0.0, at_end), jnp.where(starts, 0.0, inside)

    def _turned(
        self, t: Scalar, h: Scalar, linear: Linearised, attempt: Attempt, watch: Watch
    ) -> tuple[Vector, Scalar]:
        """What the error estimate misses when the Jacobian has changed much: a further error, and a factor.

        If a state has lost its stiffness, as when friction breaks away, the Jacobian of the step's start holds it
        back, and its error estimate too. So for such a state the differential equation's residual counts undamped.
        And across any kink, such as a saturation's, the solution is no better than the estimate, as it otherwise is.
        """
        last = attempt.last_stage
        rate, slopes = derivatives(lambda y: self.system.rate(t, y, 1.0), (last,), (np.eye(len(last)),))
        sizes = jnp.pad(watch.state_sizes, (0, len(last) - self.system.size))
        before, after = (sizes * (1 / GAMMA / h) + jnp.abs(slope) @ sizes for slope in (linear.jacobian, slopes.T))
        # The first test of each lets the compiler drop the linear rows.
        softened, stiffened = ((low < high) & (_MUCH * low < high) for low, high in ((after, before), (before, after)))
        residual = h * rate - derivative(attempt.at, (np.float64(1),), (np.float64(1),))
        return jnp.where(softened, GAMMA * residual, 0.0), jnp.where(jnp.any(softened | stiffened), _AT_KINKS, 1.0)

    def _state_bounds(self, watch: Watch, linear: Linearised, y: Vector) -> Vector:
        drive = jnp.abs(linear.jacobian) @ jnp.abs(y)
        quickness = 50 / self.horizon + jnp.abs(jnp.where(np.eye(len(drive), dtype=bool), linear.jacobian, 0.0).sum(0))
        sizes = jnp.pad(watch.state_sizes, (0, len(drive) - self.system.size))
        return _STATE * self.tolerance * (sizes + _BORROWED * drive / quickness) + _TINY

    def _signal_bounds(self, part: float, scales: PerMetric, watch: Watch, sizes: PerMetric | float = 0.0) -> PerMetric:
        return self.tolerance * (part * scales + _SIZE * (watch.signal_sizes + sizes)) + watch.signal_noise + _TINY

    def _signal_errors(
        self,
        h: Scalar,
        linear: Linearised,
        at_end: Vector,
        inside: Vector,
        stretches: Sequence[Stretch],
        readings: Sequence[Reading],
        watch: Watch,
    ) -> PerMetric:
        """In parts of what is allowed. A small difference of large states, such as y − y_d, needs its own bound."""
        misfits = jnp.where(h > _MOMENT * self.horizon, jnp.array([stretch.misfit for stretch in stretches]), 0.0)
        on_the_way = jnp.where(jnp.array(self.counts, bool), jnp.abs(linear.signal_slopes @ inside) + misfits, 0.0)
        end_scales, inside_scales = (jnp.array([reading[i] for reading in readings], float) for i in (1, 2))
        ending = jnp.abs(linear.signal_slopes @ at_end) / self._signal_bounds(_SIGNAL, end_scales, watch)
        return jnp.maximum(ending, on_the_way / self._signal_bounds(_SIGNAL_INSIDE, inside_scales, watch))


def _squared(states: Vector, signals: PerMetric) -> Scalar:
    """More metrics make a step no shorter, unless one of them needs it."""
    return states @ states + (jnp.max(signals) ** 2 if len(signals) else 0.0)


def _runs_away(watch: Watch, end: Watched) -> Bool[Array, ""]:
    limit = _RUNAWAY * jnp.where(watch.output_size > 0, watch.output_size, 1.0)
    return ~((jnp.abs(end.y) < limit) & (watch.state_sizes.sum() < _OVERFLOW))
