"""Step size control on a segment scaled to [0, 1], for a solver that reports its error as one number."""

from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp

from mfcjax.systems.stretch import larger, smaller
from mfcjax.systems.types import Scalar

_SAFETY, _SHRINK, _GROW = 0.9, 0.1, 6.0


class Pace(NamedTuple):
    step: Scalar
    steps_left: Scalar


class StepSize(diffrax.AbstractStepSizeController):
    """The elementary controller. The error that it gets is squared, and 1 at the tolerance.

    It carries the step size and the budget of steps over from the segment before, and ends a run at once
    whose step size collapses.
    """

    first: Pace
    longest: Scalar

    def wrap(self, direction: Any) -> "StepSize":
        return self

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, dt0: Any, args: Any, func: Any, error_order: Any) -> Any:
        return t0 + self.first.step, self.first

    def adapt_step_size(
        self,
        t0: Any,
        t1: Any,
        y0: Any,
        y1_candidate: Any,
        args: Any,
        y_error: Any,
        error_order: Any,
        controller_state: Pace,
    ) -> Any:
        error, taken = jax.lax.stop_gradient((y_error, t1 - t0))
        keep = error <= 1
        root = jnp.sqrt(jnp.sqrt(jnp.sqrt(error))) if error_order == 4 else error ** (0.5 / error_order)
        excess = larger(_SAFETY / _GROW, smaller(_SAFETY / _SHRINK, root))  # a NaN stays
        step = smaller(self.longest, _SAFETY * taken / excess)
        # A last step that was cut short says nothing against the size that was planned.
        step = jnp.where(keep & (t1 == 1) & (step > taken), jnp.maximum(step, controller_state.step), step)
        t, steps_left = jnp.where(keep, t1, t0), controller_state.steps_left - 1
        results = diffrax.RESULTS
        result = results.where(steps_left >= 0, results.successful, results.max_steps_reached)
        result = results.where(step >= 1e-14 * t + 1e-25, result, results.dt_min_reached)  # a NaN ends it too
        return keep, t, t + step, False, Pace(step, steps_left), result
