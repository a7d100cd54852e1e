"""How wrong a step is: the solver's own estimate, and what that is blind to."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from mfcjax.compiler.derivative import derivative, derivatives
from mfcjax.solve import rules
from mfcjax.solve.attempt import Attempt, Linearised, Probe
from mfcjax.solve.linear import Vector
from mfcjax.solve.rosenbrock import GAMMA
from mfcjax.solve.smooth import Smooth
from mfcjax.systems.stretch import smaller
from mfcjax.systems.types import Scalar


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
        at_end = attempt.error + jnp.pad(rules.DRIFT * drift, (system.size, 0))

        # If a state loses its stiffness, as when friction breaks away, the Jacobian of the step's start holds it back,
        # and every estimate too. So its residual counts undamped. And across any kink, such as a contact's, the
        # solution is no better than the estimate, as it otherwise is.
        before, after = self._stiffness(scales)
        undamped = GAMMA * self.h * jnp.abs(self._residual(attempt.last))
        at_end += jnp.where(_exceeds(before, after, rules.SOFTER), undamped, 0.0)
        kinked = jnp.any(_changes(before, after, rules.KINKED))
        at_end *= jnp.where(kinked, rules.AT_KINKS, 1.0)

        found = at_end, self._beside(attempt.early)
        excused = jax.lax.cond(is_instant, self._jumped, lambda: np.zeros(len(at_end), bool))  # it is seldom computed
        return Errors(*(jnp.where(excused, 0.0, error) for error in found))

    def _jumped(self) -> Bool[Array, " n"]:
        """Whether a jump in a rate must be what made a step so short. No step is exact across one, and a state that
        it sets in motion has the same relative error in a step of any length.
        """
        return jnp.abs(self.attempt.end - self.y) > (rules.SUDDEN * self.h) * jnp.abs(self.linear.rate)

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
        is_unsettled = jnp.abs(attempt.end - attempt.last.y) > rules.UNSETTLED * jnp.abs(attempt.end - self.y)
        in_doubt = _changes(before, after, rules.BENT) & is_unsettled
        at_end = jax.lax.cond(jnp.any(in_doubt), lambda: at(attempt.end), lambda: after)
        return before, jnp.where(in_doubt, smaller(at_end, after), after)


def _exceeds(high: Vector, low: Vector, factor: float) -> Bool[Array, " n"]:
    return (low < high) & (factor * low < high)  # the first test lets the compiler drop the rows that are linear


def _changes(before: Vector, after: Vector, factor: float) -> Bool[Array, " n"]:
    return _exceeds(before, after, factor) | _exceeds(after, before, factor)
