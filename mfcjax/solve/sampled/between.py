"""The plant and its actuator between two ticks, and the cheap step across them.

That is one explicit step, by Bogacki and Shampine's pair of orders 3 and 2, with a test of whether it will do.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import diffrax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from mfcjax.compiler.analyse import dependence
from mfcjax.compiler.derivative import derivatives
from mfcjax.compiler.hints import loosely
from mfcjax.solve import rules
from mfcjax.solve.linear import Vector, sparsity
from mfcjax.solve.sampled.unit import Held, Unit
from mfcjax.solve.smooth import Smooth, Watched, packed, unpacked, watched
from mfcjax.solve.watch import ErrorBounds, PerMetric, Watch
from mfcjax.systems.channels import Rows
from mfcjax.systems.loop import State
from mfcjax.systems.metrics import AbstractMetric
from mfcjax.systems.singular import traced_once
from mfcjax.systems.stretch import Plateau, ShortStretch
from mfcjax.systems.types import Scalar, Scalars

_TABLEAU = diffrax.Bosh3.tableau
_MAX_STIFFNESS = 0.6  # a mode's rate times the step. Beyond it the estimate goes blind: it is zero at 1


class Driven:
    """`rate(t, x, arriving, input_scale)` and `watched(t, x, held)` trace the user's equations once, for all calls.

    `moves` says for each metric whether its signal can change between two ticks. u cannot.
    """

    def __init__(self, unit: Unit, metrics: Sequence[AbstractMetric], like: State, held: Held) -> None:
        def rate(t: Scalar, x: Vector, arriving: Scalars, input_scale: Scalar) -> Vector:
            return packed(unit.loop.driven_rate(t, unpacked(x, like), arriving, input_scale))

        instant, x = np.float64(0), np.zeros(len(packed(like)))
        self.rate = traced_once(rate, instant, x, tuple(instant for _ in held.arriving), instant)
        self.watched = traced_once(
            lambda t, x, held: watched(metrics, unit.loop.outputs, unit.signals(t, unpacked(x, like), held)),
            instant,
            x,
            held,
        )
        self.pattern = sparsity(lambda x: self.rate(instant, x, held.arriving, 1.0), x)
        self.moves = [
            bool(reads) for reads in dependence(lambda t, x: self.watched(t, x, held).signals, 0.0, x).outputs
        ]


class Between(Smooth):
    """From one tick to the next."""

    def __init__(self, driven: Driven, held: Held, start: Scalar, end: Scalar) -> None:
        self._driven, self._held, self.start, self.end = driven, held, start, end
        self.pattern, self.size = driven.pattern, len(driven.pattern)

    def rate(self, elapsed: Scalar, y: Vector, input_scale: Scalar) -> Vector:
        return self._driven.rate(self._time(elapsed), y, self._held.arriving, input_scale)

    def watched(self, elapsed: Scalar, y: Vector) -> Watched:
        return self._driven.watched(self._time(elapsed), y, self._held)


class Edge(NamedTuple):
    """The loop just after a tick. It is computed beside the step before, with which it shares most of its work."""

    rate: Vector
    signals: PerMetric
    slopes: PerMetric
    decoupling: Rows


class Stepped(NamedTuple):
    """The state at the step's end, its rate there, and its error."""

    x: Vector
    rate: Vector
    error: Vector


@dataclasses.dataclass(frozen=True)
class CheapStep:
    """`inside(t)` keeps a time on the right side of the breakpoints."""

    driven: Driven
    bounds: ErrorBounds
    inside: Callable[[Scalar], Scalar]

    @loosely()
    def edge(self, t: Scalar, x: Vector, held: Held) -> Edge:
        rate = self.driven.rate(self.inside(t), x, held.arriving, 1.0)
        now, (slopes,) = self._watched(t, x, held, [1.0], [rate])
        return Edge(rate, now.signals, slopes, now.decoupling)

    @loosely()
    def __call__(self, t: Scalar, end: Scalar, x: Vector, held: Held, edge: Edge) -> Stepped:
        """The last stage lies at the new state."""
        rates, h, y = [edge.rate], end - t, x

        def move(weights: Sequence[float]) -> Vector:
            return h * jnp.asarray(sum(weight * rate for weight, rate in zip(weights, rates, strict=True) if weight))

        for node, weights in zip(_TABLEAU.c, _TABLEAU.a_lower, strict=True):
            y = x + move(weights.tolist())
            rates.append(self.driven.rate(self.inside(end if node == 1 else t + node * h), y, held.arriving, 1.0))
        return Stepped(y, rates[-1], move(_TABLEAU.b_error.tolist()))

    @loosely()
    def judged(
        self, t: Scalar, end: Scalar, held: Held, edge: Edge, step: Stepped, watch: Watch
    ) -> tuple[Watch, Bool[Array, ""]]:
        """The running metrics after the `step`, and whether its errors are within bounds."""
        bounds, h = self.bounds, end - t
        last, (slopes, signal_errors) = self._watched(end, step.x, held, [1.0, 0.0], [step.rate, step.error])
        scales = watch.scales.reached(step.x - bounds.origin, last)
        ends = zip(edge.signals, last.signals, h * edge.slopes, h * slopes, strict=True)
        stretches = [
            ShortStretch(*values, t, h, floor) if moves else Plateau(values[1], t, h, floor)
            for values, moves, floor in zip(ends, self.driven.moves, scales.floors, strict=True)
        ]
        readings = bounds.readings(stretches, watch)

        lasting = bounds.tolerance / rules.MAX_TIGHTENING  # the samples are many, and their errors add up
        misfits = bounds.in_window(jnp.array([stretch.misfit for stretch in stretches], float))
        is_accurate = (
            jnp.all(jnp.abs(step.error) <= bounds.on_states(lasting, scales.states))
            & jnp.all(jnp.abs(signal_errors) <= bounds.at_end(lasting, readings, scales))
            & jnp.all(misfits <= bounds.inside(readings, scales))
        )
        watch = Watch([reading.tally for reading in readings], scales, watch.spent)
        return watch, is_accurate & scales.admit(edge.decoupling, last)

    @loosely()
    def own_errors(
        self, t: Scalar, end: Scalar, x: Vector, held: Held, edge: Edge, step: Stepped
    ) -> tuple[Vector, PerMetric]:
        """Of the states and the signals, by Simpson's rule of order 4. The pair's estimate is of its lower order."""
        h = end - t
        midway = (x + step.x) / 2 + h / 8 * (edge.rate - step.rate)
        rate = self.driven.rate(self.inside(t + h / 2), midway, held.arriving, 1.0)
        error = h / 6 * (edge.rate + 4 * rate + step.rate) - (step.x - x)
        return error, self._watched(end, step.x, held, [0.0], [error])[1][0]

    @loosely()
    def is_stiff(self, t: Scalar, x: Vector, held: Held, h: Scalar) -> Bool[Array, ""]:
        """Whether a mode may be too fast for a step of `h`, in any units: Σ λ² is Σ Jᵢⱼ Jⱼᵢ."""
        _, slopes = derivatives(
            lambda x: self.driven.rate(self.inside(t), x, held.arriving, 1.0), (x,), (np.eye(len(x)),)
        )
        return ~(h * h * jnp.abs(slopes * slopes.T).sum() < _MAX_STIFFNESS**2)

    def _watched(
        self, t: Scalar, x: Vector, held: Held, in_time: list[float], in_state: list[Vector]
    ) -> tuple[Watched, list[PerMetric]]:
        """With the signals' derivatives in these directions."""
        now, slopes = derivatives(
            lambda t, x: self.driven.watched(t, x, held), (self.inside(t), x), (np.array(in_time), jnp.stack(in_state))
        )
        return now, list(slopes.signals)
