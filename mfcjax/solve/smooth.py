"""The closed loop between two breakpoints, as the solver sees it: a smooth ODE on a list of scalars."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

from mfcjax.solve.linear import Vector
from mfcjax.systems.control_unit import Held
from mfcjax.systems.loop import ClosedLoop, State
from mfcjax.systems.metrics import Peak
from mfcjax.systems.references import AbstractReference
from mfcjax.systems.types import Named, Scalar, Scalars


class _Carried(AbstractReference):
    """A function of time, integrated alongside the loop that follows it.

    A stiff loop that follows a given function of time costs a one-step method its order (Prothero and
    Robinson), and the dense output strays from the reference by far more than the tracking error. With ξ_d
    among the states, the method makes the same error in y and in y_d, and their difference stays accurate.
    """

    exact: AbstractReference

    def exact_state(self, t: Scalar, order: int) -> Named:
        return {f"_xi_d{i}": value for i, value in enumerate(self.exact.derivatives(t, {}, {}, order)[:-1])}

    def derivatives(self, t: Scalar, state: Named, measured: Named, order: int) -> Scalars:
        return (*(state[f"_xi_d{i}"] for i in range(order)), self.exact.derivatives(t, {}, {}, order)[-1])

    def rate(self, t: Scalar, state: Named, measured: Named) -> Named:
        rates = self.derivatives(t, state, measured, len(state))[1:]
        return {f"_xi_d{i}": rate for i, rate in enumerate(rates)}


class SmoothLoop:
    """Time counts from the segment's start. The vectors are the state's leaves, `extended` by ξ_d."""

    def __init__(
        self, loop: ClosedLoop, held: Held | None, metrics: Sequence[Peak], state: State, start: Scalar, end: Scalar
    ) -> None:
        self._held, self._metrics, self._start, self._end = held, metrics, start, end
        if loop.reference.varies_with_time_alone:
            reference = _Carried(loop.reference)
            loop = dataclasses.replace(loop, reference=reference)
            state = state._replace(reference=reference.exact_state(start, loop.order))
        self._loop, self._structure = loop, jax.tree.structure(state)
        self.watched = jax.jit(self._watched)  # so that the user's equations are traced once

    def _time(self, elapsed: Scalar) -> Scalar:
        """Kept a hair off the segment's ends, so that a `where(t < breakpoint, …)` takes this side."""
        t, hair = self._start + elapsed, 1e-15 * self._end
        return t + jax.lax.stop_gradient(jnp.clip(t, self._start + hair, self._end - hair) - t)

    def extended(self, elapsed: Any, x: Vector) -> Vector:
        """Append the exact ξ_d. Each step starts from it afresh, so the carried reference never drifts."""
        reference = self._loop.reference
        if not isinstance(reference, _Carried):
            return x
        exact = reference.exact_state(self._time(elapsed), self._loop.order)
        return [*x, *(jnp.asarray(value, float) for value in jax.tree.leaves(exact))]

    def rate(self, elapsed: Any, x: Vector, args: Any = None) -> Vector:
        return jax.tree.leaves(self._loop.rate(self._time(elapsed), self._structure.unflatten(x), self._held))

    def _watched(self, elapsed: Scalar, x: Vector) -> Vector:
        signals = self._loop.signals(self._time(elapsed), self._structure.unflatten(x), self._held)
        return [jnp.asarray(metric(signals), float) for metric in self._metrics]
