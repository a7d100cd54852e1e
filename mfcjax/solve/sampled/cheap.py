"""One explicit step from tick to tick, by Bogacki and Shampine's pair of orders 3 and 2, and whether it will do."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import diffrax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from mfcjax.compiler.derivative import derivatives
from mfcjax.compiler.hints import loosely
from mfcjax.solve import rules
from mfcjax.solve.linear import Vector
from mfcjax.solve.sampled.between import Driven
from mfcjax.solve.sampled.unit import Held
from mfcjax.solve.scales import PerMetric
from mfcjax.solve.smooth import Watched
from mfcjax.solve.watch import Standards, Watch
from mfcjax.systems.stretch import Plateau, ShortStretch
from mfcjax.systems.types import Scalar

_TABLEAU = diffrax.Bosh3.tableau
_FASTEST = 0.6  # a mode's rate times the step. Beyond it the estimate goes blind: it is zero at 1


class Edge(NamedTuple):
    """The loop just after a tick. It is computed beside the step before, with which it shares most of its work."""

    rate: Vector
    signals: PerMetric
    slopes: PerMetric


class Stepped(NamedTuple):
    """The state at the step's end, its rate there, and its error."""

    x: Vector
    rate: Vector
    error: Vector


@dataclasses.dataclass(frozen=True)
class CheapStep:
    """`inside(t)` keeps a time on the right side of the breakpoints."""

    driven: Driven
    standards: Standards
    inside: Callable[[Scalar], Scalar]

    @loosely()
    def edge(self, t: Scalar, x: Vector, held: Held) -> Edge:
        rate = self.driven.rate(self.inside(t), x, held.arriving, 1.0)
        now, (slopes,) = self._watched(t, x, held, [1.0], [rate])
        return Edge(rate, now.signals, slopes)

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
        standards, h = self.standards, end - t
        last, (slopes, signal_errors) = self._watched(end, step.x, held, [1.0, 0.0], [step.rate, step.error])
        scales = watch.scales.reached(step.x - standards.origin, last)
        ends = zip(edge.signals, last.signals, h * edge.slopes, h * slopes, strict=True)
        stretches = [
            ShortStretch(*values, t, h, floor) if moves else Plateau(values[1], t, h, floor)
            for values, moves, floor in zip(ends, self.driven.moves, scales.floors, strict=True)
        ]
        readings = standards.readings(stretches, watch)

        lasting = standards.tolerance / rules.STRICTEST  # the samples are many, and their errors add up
        misfits = standards.in_window(jnp.array([stretch.misfit for stretch in stretches], float))
        is_accurate = (
            jnp.all(jnp.abs(step.error) <= standards.on_states(lasting, scales.states))
            & jnp.all(jnp.abs(signal_errors) <= standards.at_end(lasting, readings, scales))
            & jnp.all(misfits <= standards.inside(readings, scales))
        )
        watch = Watch([reading.tally for reading in readings], scales, watch.spent)
        return watch, is_accurate & scales.admit(last.y)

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
        return ~(h * h * jnp.abs(slopes * slopes.T).sum() < _FASTEST**2)

    def _watched(
        self, t: Scalar, x: Vector, held: Held, in_time: list[float], in_state: list[Vector]
    ) -> tuple[Watched, list[PerMetric]]:
        """With the signals' derivatives in these directions."""
        now, slopes = derivatives(
            lambda t, x: self.driven.watched(t, x, held), (self.inside(t), x), (np.array(in_time), jnp.stack(in_state))
        )
        return now, list(slopes.signals)
