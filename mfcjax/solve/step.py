"""One step, with the running metrics and its error: the solver's own estimate, and what that is blind to."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from mfcjax.compiler.derivative import derivative, derivatives
from mfcjax.solve import rules
from mfcjax.solve.attempt import Attempt, Linearised, Method, Probe, linearised
from mfcjax.solve.linear import Vector, factor
from mfcjax.solve.rosenbrock import GAMMA
from mfcjax.solve.smooth import Flag, Smooth
from mfcjax.solve.watch import ErrorBounds, PerMetric, Scales, Watch, rounding_noise
from mfcjax.systems.controller import Command, Commands
from mfcjax.systems.stretch import FRACTIONS, Stretch, larger, smaller
from mfcjax.systems.types import Scalar, Tree


class Errors(NamedTuple):
    """Those of the state at the step's end, and of the dense output early on the way."""

    at_end: Vector
    early: Vector


class Tried(NamedTuple):
    """An `attempt` at a step of length `h` from the state `y` at the time `t`."""

    system: Smooth
    t: Scalar
    h: Scalar
    y: Vector
    linear: Linearised
    attempt: Attempt

    def errors(self, scales: Vector, is_instant: Bool[Array, ""] | bool) -> Errors:
        """A stiff state is right at the end of any step, however far its dense output strays. What shows that is the
        residual: by how much the dense output misses the differential equation.
        """
        system, attempt = self.system, self.attempt
        # The next step starts from the exact reference, so the carried one's error counts in full.
        drift = (attempt.end - system.extended(self.t + self.h, attempt.end[: system.size]))[system.size :]
        at_end = attempt.error + jnp.pad(rules.DRIFT_WEIGHT * drift, (system.size, 0))

        # If a state loses its stiffness, as when friction breaks away, the Jacobian of the step's start holds it back,
        # and every estimate too. So its residual counts undamped. And across any kink, such as a contact's, the
        # solution is no better than the estimate, as it otherwise is.
        before, after = self._stiffness(scales)
        undamped = GAMMA * self.h * jnp.abs(self._residual(attempt.last))
        at_end += jnp.where(_exceeds(before, after, rules.STIFFNESS_DROP), undamped, 0.0)
        kinked = jnp.any(_changes(before, after, rules.KINK_RATIO))
        at_end *= jnp.where(kinked, rules.KINK_WEIGHT, 1.0)

        found = at_end, self._beside(attempt.early)
        excused = jax.lax.cond(is_instant, self._jumped, lambda: np.zeros(len(at_end), bool))  # it is seldom computed
        return Errors(*(jnp.where(excused, 0.0, error) for error in found))

    def _jumped(self) -> Bool[Array, " n"]:
        """Whether a jump in a rate must be what made a step so short. No step is exact across one, and a state that
        it sets in motion has the same relative error in a step of any length.
        """
        return jnp.abs(self.attempt.end - self.y) > (rules.RATE_JUMP_RATIO * self.h) * jnp.abs(self.linear.rate)

    def _residual(self, probe: Probe) -> Vector:
        slope = derivative(self.attempt.at, (np.float64(probe.fraction),), (np.float64(1),))
        return self.system.rate(self.t + probe.fraction * self.h, probe.y, 1.0) - slope * (1 / self.h)

    def _beside(self, probe: Probe) -> Vector:
        """The dense output's error, from a rate that is known already at a state nearby."""
        apart = self.attempt.at(probe.fraction) - probe.y
        return self.linear.solve(self._residual(probe) + apart * (1 / GAMMA / self.h)) - apart

    def _stiffness(self, scales: Vector) -> tuple[Vector, Vector]:
        """The rows of I/(γh) − J, summed at the states' scales: at the step's start, and at its end.

        The last stage stands in for the end, as its rate is known. But friction can break away between the two.
        """
        attempt, inertia = self.attempt, scales * (1 / GAMMA / self.h)

        def at(y: Vector) -> Vector:
            _, slopes = derivatives(lambda y: self.system.rate(self.t + self.h, y, 1.0), (y,), (np.eye(len(y)),))
            return inertia + jnp.abs(slopes.T) @ scales

        before, after = inertia + jnp.abs(self.linear.jacobian) @ scales, at(attempt.last.y)
        is_unsettled = jnp.abs(attempt.end - attempt.last.y) > rules.LAST_STAGE_GAP * jnp.abs(attempt.end - self.y)
        in_doubt = _changes(before, after, rules.STIFFNESS_CHANGE) & is_unsettled
        at_end = jax.lax.cond(jnp.any(in_doubt), lambda: at(attempt.end), lambda: after)
        return before, jnp.where(in_doubt, smaller(at_end, after), after)


def _exceeds(high: Vector, low: Vector, factor: float) -> Bool[Array, " n"]:
    return (low < high) & (factor * low < high)  # the first test lets the compiler drop the rows that are linear


def _changes(before: Vector, after: Vector, factor: float) -> Bool[Array, " n"]:
    return _exceeds(before, after, factor) | _exceeds(after, before, factor)


def _grazes(tried: Tried) -> Bool[Array, ""] | bool:
    """Whether a request passes a limit within the step, and at neither of its ends.

    A request that only touches the limit can do so between the step's stages. A hedge would remember it.
    """
    commands = tried.system.commands
    if commands is None:
        return False

    def at(fraction: Scalar) -> Commands:
        return commands(tried.t + fraction * tried.h, tried.attempt.at(fraction))

    inputs = range(len(at(0.0)))
    return jnp.any(jnp.array([_input_grazes(lambda fraction, i=i: at(fraction)[i], tried) for i in inputs]))


def _input_grazes(command: Callable[[Scalar], Command], tried: Tried) -> Bool[Array, ""]:
    def at(fraction: Scalar) -> Scalar:
        return command(fraction).requested

    def is_cut(fraction: Scalar, margin: float) -> Bool[Array, ""]:
        found = command(fraction)
        return jnp.abs(found.shortfall) > margin * jnp.abs(found.requested)

    stretch = Stretch(tuple(map(at, FRACTIONS)), at, tried.t, tried.h, 0.0)
    highest, lowest = (0.5 + 0.25 * stretch.highest(side)[1] for side in (jnp.positive, jnp.negative))
    return (is_cut(highest, rules.GRAZING_DEPTH) | is_cut(lowest, rules.GRAZING_DEPTH)) & ~(
        is_cut(0.0, 0.0) | is_cut(1.0, 0.0)
    )


@dataclasses.dataclass(frozen=True)
class Stepper:
    method: Method
    system: Smooth
    bounds: ErrorBounds
    observer: Callable[[Tree, Tried, Flag, Flag], Tree] | None = None
    """It takes a step into the `margins`, and is told whether it is its segment's first, and whether it is kept."""

    def step(
        self, t: Scalar, h: Scalar, x: Vector, taken: Scalar, solver_state: Tree, watch: Watch, margins: Tree
    ) -> tuple[Vector, Scalar, Tree, Watch, Tree]:
        """The new state, the square of its error (1 is what is allowed), and the new solver state, watch and margins.

        Where a loop rings, the errors at the steps' ends add up. So the more are `taken`, the less is allowed.
        """
        system, bounds = self.system, self.bounds
        lasting = bounds.tolerance / jnp.clip(taken / rules.MANY_STEPS, 1, rules.MAX_TIGHTENING)
        y = system.extended(t, x)
        linear = linearised(system, t, h, y)
        attempt = self.method.attempt(system, t, h, y, linear, solver_state)
        tried, end = Tried(system, t, h, y, linear, attempt), system.watched(t + h, attempt.end)

        noise = rounding_noise(linear, attempt.end, rules.REFERENCE_ROUNDING * system.reach, system.end)
        scales = watch.scales.grown(attempt.end[: len(x)] - bounds.origin, noise, rules.STATE * lasting, end)
        scales = self._looking_ahead(tried, watch.scales, scales)
        stretches = self._stretches(tried, end.signals, scales)
        readings = bounds.readings(stretches, watch)

        state_scales = jnp.concatenate([scales.states, jnp.abs(attempt.end[len(x) :])])
        errors = tried.errors(state_scales, h < rules.RATE_JUMP_STEP * bounds.horizon)
        states = jnp.abs(errors.at_end[: len(x)]) / bounds.on_states(lasting, scales.states)
        in_signals = linear.signal_slopes @ errors.at_end
        ends = jnp.abs(in_signals) / bounds.at_end(lasting, readings, scales)
        inside = self._on_the_way(h, linear, errors, stretches) / bounds.inside(readings, scales)

        is_admitted = scales.admit(system.watched(t, y).decoupling, end)
        is_sound = linear.trusted & is_admitted & jnp.logical_not(_grazes(tried))
        error = _squared(states, jnp.maximum(ends, inside))
        error = jnp.where(is_sound & (error < jnp.inf), error, jnp.inf)  # a NaN, too, only asks for a shorter step
        spent = bounds.spending(watch, errors.at_end[: len(x)], in_signals)
        watch = Watch([reading.tally for reading in readings], scales, spent)
        if self.observer is not None:
            margins = self.observer(margins, tried, jnp.equal(taken, 0), error <= 1)
        return attempt.end[: len(x)], jax.lax.stop_gradient(error), attempt.solver_state, watch, margins

    def _stretches(self, tried: Tried, last: PerMetric, scales: Scales) -> list[Stretch]:
        def at(fraction: Scalar) -> PerMetric:
            return self.system.signals(tried.t + fraction * tried.h, tried.attempt.at(fraction))

        samples = [self.system.signals(tried.t, tried.y), *map(at, FRACTIONS[1:-1]), last]
        return [
            Stretch(own, lambda fraction, i=i: at(fraction)[i], self.system.start + tried.t, tried.h, floor)
            for i, (own, floor) in enumerate(zip(zip(*samples, strict=True), scales.floors, strict=True))
        ]

    def _looking_ahead(self, tried: Tried, before: Scales, after: Scales) -> Scales:
        """A state that sets off from rest has the same relative error for decades, and so has each one down a chain.

        So it gets a part of the move that it is heading for: that of one implicit Euler step, as long as the run, which
        the states' present rates start. The reference's rates would be taken to last, and are left out.
        """
        size = self.system.size

        def heading() -> Vector:
            solve, trusted = factor(tried.linear.jacobian, 1 / self.bounds.horizon, self.system.pattern)
            rates = jnp.pad((tried.attempt.end - tried.y)[:size], (0, len(tried.y) - size)) * (1 / tried.h)
            return larger(jnp.where(trusted, rules.LOOK_AHEAD * jnp.abs(solve(rates)[:size]), 0.0), after.states)

        sets_off = jnp.any(after.states > rules.ONSET_GROWTH * before.states)
        return after._replace(states=jax.lax.stop_gradient(jax.lax.cond(sets_off, heading, lambda: after.states)))

    def _on_the_way(self, h: Scalar, linear: Linearised, errors: Errors, stretches: Sequence[Stretch]) -> PerMetric:
        """How wrong each signal is inside the step, by the dense output's errors and by its own shape."""
        strayed = rules.DENSE_WEIGHT * jnp.abs(linear.signal_slopes @ errors.early)
        misfits = jnp.where(
            h > rules.SIGNAL_JUMP_STEP * self.bounds.horizon, jnp.array([s.misfit for s in stretches]), 0.0
        )
        return self.bounds.in_window(strayed + rules.MISFIT_WEIGHT * misfits)


def _squared(states: Vector, signals: PerMetric) -> Scalar:
    """More metrics make a step no shorter, unless one of them needs it."""
    of_states = states @ states
    return jnp.maximum(of_states, jnp.max(signals) ** 2) if len(signals) else of_states
