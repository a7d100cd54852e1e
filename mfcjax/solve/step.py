"""One step, with the running metrics and the measure of its error."""

import dataclasses
from collections.abc import Sequence

import jax
import jax.numpy as jnp

from mfcjax.solve import rules
from mfcjax.solve.attempt import Linearised, Method, linearised
from mfcjax.solve.estimates import Errors, Tried
from mfcjax.solve.grazing import grazes
from mfcjax.solve.linear import Vector, factor
from mfcjax.solve.scales import PerMetric, Scales, rounding_noise
from mfcjax.solve.smooth import Smooth
from mfcjax.solve.watch import Standards, Watch
from mfcjax.systems.stretch import FRACTIONS, Stretch, larger
from mfcjax.systems.types import Scalar, Tree


@dataclasses.dataclass(frozen=True)
class Watcher:
    method: Method
    system: Smooth
    standards: Standards

    def step(
        self, t: Scalar, h: Scalar, x: Vector, taken: Scalar, solver_state: Tree, watch: Watch
    ) -> tuple[Vector, Scalar, Tree, Watch]:
        """The new state, the square of its error (1 is what is allowed), and the new solver state and watch.

        Where a loop rings, the errors at the steps' ends add up. So the more are `taken`, the less is allowed.
        """
        system, standards = self.system, self.standards
        lasting = standards.tolerance / jnp.clip(taken / rules.MANY_STEPS, 1, rules.STRICTEST)
        y = system.extended(t, x)
        linear = linearised(system, t, h, y)
        attempt = self.method.attempt(system, t, h, y, linear, solver_state)
        tried, end = Tried(system, t, h, y, linear, attempt), system.watched(t + h, attempt.end)

        noise = rounding_noise(linear, attempt.end, rules.REACH * system.reach, system.end)
        scales = watch.scales.grown(attempt.end[: len(x)] - standards.origin, noise, rules.STATE * lasting, end)
        scales = self._looking_ahead(tried, watch.scales, scales)
        stretches = self._stretches(tried, end.signals, scales)
        readings = standards.readings(stretches, watch)

        state_scales = jnp.concatenate([scales.states, jnp.abs(attempt.end[len(x) :])])
        errors = tried.errors(state_scales, h < rules.INSTANT * standards.horizon)
        states = jnp.abs(errors.at_end[: len(x)]) / standards.on_states(lasting, scales.states)
        in_signals = linear.signal_slopes @ errors.at_end
        ends = jnp.abs(in_signals) / standards.at_end(lasting, readings, scales)
        inside = self._on_the_way(h, linear, errors, stretches) / standards.inside(readings, scales)

        is_sound = linear.trusted & scales.admit(end.y) & jnp.logical_not(grazes(tried))
        error = _squared(states, jnp.maximum(ends, inside))
        error = jnp.where(is_sound & (error < jnp.inf), error, jnp.inf)  # a NaN, too, only asks for a shorter step
        spent = standards.spending(watch, errors.at_end[: len(x)], in_signals)
        watch = Watch([reading.tally for reading in readings], scales, spent)
        return attempt.end[: len(x)], jax.lax.stop_gradient(error), attempt.solver_state, watch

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
            solve, trusted = factor(tried.linear.jacobian, 1 / self.standards.horizon, self.system.pattern)
            rates = jnp.pad((tried.attempt.end - tried.y)[:size], (0, len(tried.y) - size)) * (1 / tried.h)
            return larger(jnp.where(trusted, rules.HEADING * jnp.abs(solve(rates)[:size]), 0.0), after.states)

        sets_off = jnp.any(after.states > rules.SETS_OFF * before.states)
        return after._replace(states=jax.lax.stop_gradient(jax.lax.cond(sets_off, heading, lambda: after.states)))

    def _on_the_way(self, h: Scalar, linear: Linearised, errors: Errors, stretches: Sequence[Stretch]) -> PerMetric:
        """How wrong each signal is inside the step, by the dense output's errors and by its own shape."""
        strayed = rules.EARLY * jnp.abs(linear.signal_slopes @ errors.early)
        misfits = jnp.where(h > rules.MOMENT * self.standards.horizon, jnp.array([s.misfit for s in stretches]), 0.0)
        return self.standards.in_window(strayed + rules.MISFIT * misfits)


def _squared(states: Vector, signals: PerMetric) -> Scalar:
    """More metrics make a step no shorter, unless one of them needs it."""
    of_states = states @ states
    return jnp.maximum(of_states, jnp.max(signals) ** 2) if len(signals) else of_states
