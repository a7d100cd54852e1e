"""The closed loop between two breakpoints, as the solver sees it: a smooth ODE on a vector."""

import abc
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from mfcjax.solve.linear import Vector, sparsity
from mfcjax.systems import parameters
from mfcjax.systems.channels import Names, Rows, prefixed
from mfcjax.systems.controller import Commands
from mfcjax.systems.loop import DECOUPLING, ClosedLoop, State, as_floats
from mfcjax.systems.metrics import AbstractMetric
from mfcjax.systems.references import AbstractReference, Function
from mfcjax.systems.singular import traced_once
from mfcjax.systems.stretch import larger, smaller
from mfcjax.systems.types import Named, Scalar, Scalars, Tree

_PROBE_TIMES = (0.13, 0.382, 0.93)  # parts of the run, out of step with any round period

Flag = Bool[Array, ""] | bool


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
        sizes = jnp.abs(jnp.stack([at(fraction * t_end) for fraction in _PROBE_TIMES]))
        return jax.lax.stop_gradient(jnp.where(sizes < jnp.inf, sizes, 0.0).max(0))

    def derivatives(self, t: Scalar, state: Named, measured: Named, order: int) -> Scalars:
        return (*(state[f"_xi_d{i}"] for i in range(order)), self.exact.derivatives(t, {}, {}, order)[-1])

    def rate(self, t: Scalar, state: Named, measured: Named) -> Named:
        rates = self.derivatives(t, state, measured, len(state))[1:]
        return {f"_xi_d{i}": rate for i, rate in enumerate(rates)}


class Watched(NamedTuple):
    """What the solver follows besides the state."""

    signals: Float[Array, " metrics"]
    sizes: Float[Array, " metrics"]  # of what each signal comes from
    y: Float[Array, " outputs"]
    y_d: Float[Array, " outputs"]
    determinant: Scalar  # the signal `DECOUPLING`, or 1
    decoupling: Rows  # the matrix B, if there are several inputs


class OperatingPoint(NamedTuple):
    """All that the loop is linearised about at one moment. The `state` leaves out the references' own."""

    t: Scalar
    state: State
    references: Rows  # each with its derivatives
    arriving: Scalars  # at the actuators

    @classmethod
    def of(cls, loop: ClosedLoop, t: Scalar, state: State) -> "OperatingPoint":
        """Of a continuous loop."""
        wires = loop.wires(t, state)
        references = loop.references(t, state.reference, wires.sensed.named)
        return as_floats(cls(t, state._replace(reference=tuple({} for _ in references)), references, wires.arriving))


def watched(metrics: Sequence[AbstractMetric], outputs: Names, signals: Named) -> Watched:
    values = jnp.array([metric(signals) for metric in metrics], float)
    sizes = jnp.array([metric.size(jax.lax.stop_gradient(signals)) for metric in metrics], float)
    y, y_d = (jnp.stack([signals[prefixed(output, name)] for output in outputs]) for name in ("y", "y_d"))
    if len(outputs) == 1:
        return Watched(values, sizes, y, y_d, jnp.ones(()), ())
    entries = sorted(name for name in signals if name.endswith(f".{DECOUPLING}"))
    rows = tuple(tuple(signals[name] for name in entries if name.startswith(f"{output}.")) for output in outputs)
    return Watched(values, sizes, y, y_d, signals[DECOUPLING], jax.lax.stop_gradient(rows))


def inside(t: Scalar, start: Scalar, end: Scalar) -> Scalar:
    """The time, kept just off a segment's ends, so that a `where(t < breakpoint, …)` takes this side."""
    gap = 1e-15 * end
    return t + jax.lax.stop_gradient(smaller(larger(t, start + gap), end - gap) - t)


def choose(condition: Flag, a: Any, b: Any) -> Any:
    """`where` for trees. Runs step together, so a choice between two states is made without a branch."""
    return jax.tree.map(lambda x, y: jnp.where(condition, x, y), a, b)


def packed(state: Tree) -> Vector:
    return jnp.stack(jax.tree.leaves(state))


def unpacked(x: Vector, like: Tree) -> Tree:
    return jax.tree.structure(like).unflatten(jnp.unstack(x))


def _is_hedged(loop: ClosedLoop) -> bool:
    return any(place.bare_name == "hedge" for place in parameters.places(loop.controller))


class Smooth(abc.ABC):
    """A segment from `start` to `end`, in which time counts from the start. The Jacobian has this `pattern`.

    A vector holds the state's `size` leaves, and may be `extended` by a reference that gets about as large as `reach`.
    Only a continuous loop with a hedge has `commands(elapsed, y)`.
    """

    start: Scalar
    end: Scalar
    size: int
    pattern: Bool[np.ndarray, "n n"]
    reach: Vector | float = 0.0
    commands: Callable[[Scalar, Vector], Commands] | None = None

    @abc.abstractmethod
    def rate(self, elapsed: Scalar, y: Vector, input_scale: Scalar) -> Vector: ...

    @abc.abstractmethod
    def watched(self, elapsed: Scalar, y: Vector) -> Watched: ...

    def signals(self, elapsed: Scalar, y: Vector) -> Float[Array, " metrics"]:
        return self.watched(elapsed, y).signals

    def extended(self, elapsed: Scalar, x: Vector) -> Vector:
        return x

    def _time(self, elapsed: Scalar) -> Scalar:
        return inside(self.start + elapsed, self.start, self.end)


class SmoothLoop(Smooth):
    """The continuous loop. It traces the user's equations once, for all calls."""

    def __init__(
        self, loop: ClosedLoop, metrics: Sequence[AbstractMetric], state: State, start: Scalar, end: Scalar
    ) -> None:
        self.start, self.end, self.size = start, end, len(jax.tree.leaves(state))
        instant = np.float64(0)
        carried = {i: _Carried(one) for i, one in enumerate(loop.reference) if one.varies_with_time_alone}
        loop = dataclasses.replace(
            loop, reference=loop.reference.of(carried.get(*one) for one in enumerate(loop.reference))
        )
        self._exact = traced_once(
            lambda s: as_floats({i: one.exact_state(self._time(s), loop.orders[i]) for i, one in carried.items()}),
            instant,
        )
        if carried:
            reaches = [one.reach(loop.t_end, loop.orders[i]) for i, one in carried.items()]
            self.reach = jnp.pad(jnp.concatenate(reaches), (self.size, 0))
        like = state, self._exact(instant)
        y = np.zeros(len(jax.tree.leaves(like)))

        def whole(y: Vector) -> State:
            own, appended = unpacked(y, like)
            return own._replace(reference=tuple(appended.get(*one) for one in enumerate(own.reference)))

        def vector(state: State) -> Vector:
            own = tuple({} if i in carried else one for i, one in enumerate(state.reference))
            return packed((state._replace(reference=own), [state.reference[i] for i in carried]))

        def traced(function: Callable[..., Tree], *further: Scalar) -> Callable[..., Tree]:
            return traced_once(lambda s, y, *rest: function(self._time(s), whole(y), *rest), instant, y, *further)

        self.traced_operating_point = lambda: traced(functools.partial(OperatingPoint.of, loop))
        self._rate = traced(lambda t, state, input_scale: vector(loop.rate(t, state, input_scale)), instant)
        self._watched = traced(lambda t, state: watched(metrics, loop.outputs, loop.signals(t, state)))
        self.commands = traced(lambda t, state: loop.wires(t, state).commands) if _is_hedged(loop) else None
        self.pattern = sparsity(lambda y: self.rate(start, y, 1.0), y)

    def rate(self, elapsed: Scalar, y: Vector, input_scale: Scalar) -> Vector:
        return self._rate(elapsed, y, input_scale)

    def watched(self, elapsed: Scalar, y: Vector) -> Watched:
        return self._watched(elapsed, y)

    def extended(self, elapsed: Scalar, x: Vector) -> Vector:
        """Append the exact ξ_d. Each step starts from it afresh, so the carried reference never drifts."""
        return x if len(self.pattern) == self.size else jnp.concatenate([x, packed(self._exact(elapsed))])
