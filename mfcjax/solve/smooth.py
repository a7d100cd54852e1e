"""The closed loop between two breakpoints, as the solver sees it: a smooth ODE on a vector."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mfcjax.solve.linear import Vector, sparsity
from mfcjax.systems import parameters
from mfcjax.systems.control_unit import Held
from mfcjax.systems.controller import Command
from mfcjax.systems.loop import ClosedLoop, State
from mfcjax.systems.metrics import AbstractMetric
from mfcjax.systems.references import AbstractReference, Function
from mfcjax.systems.singular import traced_once
from mfcjax.systems.stretch import larger, smaller
from mfcjax.systems.types import Named, Scalar, Scalars

_GLANCES = (0.13, 0.382, 0.93)  # parts of the run, out of step with any round period


class _Carried(AbstractReference):
    """A function of time, integrated alongside the loop that follows it.

    A stiff loop that follows a given function of time costs a one-step method its order (Prothero and
    Robinson), and the dense output strays from the reference by far more than the tracking error. With ξ_d
    among the states, the method makes the same error in y and in y_d, and their difference stays accurate.
    """

    exact: AbstractReference

    def exact_state(self, t: Scalar, order: int) -> Named:
        return {f"_xi_d{i}": value for i, value in enumerate(self.exact.derivatives(t, {}, {}, order)[:-1])}

    def reach(self, t_end: Scalar, order: int) -> Vector:
        """About how large a user's formula gets. Its rounding may be of that size throughout: 1 − cos t's is."""
        if not isinstance(self.exact, Function):  # a spline's piece only holds nearby
            return jnp.zeros(order)
        at = traced_once(lambda t: jnp.array(jax.tree.leaves(self.exact_state(t, order)), float), np.float64(0))
        sizes = jnp.abs(jnp.stack([at(fraction * t_end) for fraction in _GLANCES]))
        return jax.lax.stop_gradient(jnp.where(sizes < jnp.inf, sizes, 0.0).max(0))

    def derivatives(self, t: Scalar, state: Named, measured: Named, order: int) -> Scalars:
        return (*(state[f"_xi_d{i}"] for i in range(order)), self.exact.derivatives(t, {}, {}, order)[-1])

    def rate(self, t: Scalar, state: Named, measured: Named) -> Named:
        rates = self.derivatives(t, state, measured, len(state))[1:]
        return {f"_xi_d{i}": rate for i, rate in enumerate(rates)}


class Watched(NamedTuple):
    """What the solver keeps an eye on besides the state."""

    signals: Float[Array, " metrics"]
    sizes: Float[Array, " metrics"]  # of what each signal comes from
    y: Scalar
    y_d: Scalar


def packed(state: State) -> Vector:
    return jnp.stack(jax.tree.leaves(state))


def unpacked(x: Vector, like: State) -> State:
    return jax.tree.structure(like).unflatten(jnp.unstack(x))


def _is_hedged(loop: ClosedLoop) -> bool:
    return any("hedge" in place.entries for place in parameters.places(loop.controller))


class SmoothLoop:
    """Time counts from the segment's start. The vectors are the state's leaves, `extended` by ξ_d.

    `rate(elapsed, y, input_scale)` and `watched(elapsed, y)` trace the user's equations once, for all calls.
    So does `command(elapsed, y)`, which only a continuous loop with a hedge has.
    """

    def __init__(
        self,
        loop: ClosedLoop,
        held: Held | None,
        metrics: Sequence[AbstractMetric],
        state: State,
        start: Scalar,
        end: Scalar,
    ) -> None:
        self.start, self.end, self._held, self._metrics = start, end, held, metrics
        self.size, self._exact = len(jax.tree.leaves(state)), None
        instant, self.reach = np.float64(0), 0.0
        if loop.reference.varies_with_time_alone:
            reference = _Carried(loop.reference)
            exact = traced_once(lambda elapsed: reference.exact_state(self._time(elapsed), loop.order), instant)
            self._exact = lambda elapsed: [jnp.asarray(value, float) for value in jax.tree.leaves(exact(elapsed))]
            self.reach = jnp.pad(reference.reach(loop.t_end, loop.order), (self.size, 0))
            loop, state = dataclasses.replace(loop, reference=reference), state._replace(reference=exact(instant))
        self._loop, self._like = loop, state
        y = np.zeros(len(jax.tree.leaves(state)))
        self.rate = traced_once(self._rate, instant, y, instant)
        self.watched = traced_once(self._watched, instant, y)
        self.command = traced_once(self._command, instant, y) if held is None and _is_hedged(loop) else None
        self.pattern = sparsity(lambda y: self.rate(start, y, 1.0), y)

    def _time(self, elapsed: Scalar) -> Scalar:
        """Kept a hair off the segment's ends, so that a `where(t < breakpoint, …)` takes this side."""
        t, hair = self.start + elapsed, 1e-15 * self.end
        inside = smaller(larger(t, self.start + hair), self.end - hair)
        return t + jax.lax.stop_gradient(inside - t)

    def extended(self, elapsed: Scalar, x: Vector) -> Vector:
        """Append the exact ξ_d. Each step starts from it afresh, so the carried reference never drifts."""
        return x if self._exact is None else jnp.concatenate([x, jnp.stack(self._exact(elapsed))])

    def signals(self, elapsed: Scalar, y: Vector) -> Float[Array, " metrics"]:
        return self.watched(elapsed, y).signals

    def _rate(self, elapsed: Scalar, y: Vector, input_scale: Scalar) -> Vector:
        return packed(self._loop.rate(self._time(elapsed), unpacked(y, self._like), self._held, input_scale))

    def _command(self, elapsed: Scalar, y: Vector) -> Command:
        return self._loop.wires(self._time(elapsed), unpacked(y, self._like)).command

    def _watched(self, elapsed: Scalar, y: Vector) -> Watched:
        signals = self._loop.signals(self._time(elapsed), unpacked(y, self._like), self._held)
        values = jnp.array([metric(signals) for metric in self._metrics], float)
        sizes = jnp.array([metric.size(jax.lax.stop_gradient(signals)) for metric in self._metrics], float)
        return Watched(values, sizes, signals["y"], signals["y_d"])
