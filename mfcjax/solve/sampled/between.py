"""The plant and its actuator between two ticks, as the solvers see them."""

from collections.abc import Sequence

import numpy as np

from mfcjax.compiler.analyse import dependence
from mfcjax.solve.linear import Vector, sparsity
from mfcjax.solve.sampled.unit import Held, Unit
from mfcjax.solve.smooth import Smooth, Watched, packed, unpacked, watched
from mfcjax.systems.loop import State
from mfcjax.systems.metrics import AbstractMetric
from mfcjax.systems.singular import traced_once
from mfcjax.systems.types import Scalar


class Driven:
    """`rate(t, x, arriving, input_scale)` and `watched(t, x, held)` trace the user's equations once, for all calls.

    `moves` says for each metric whether its signal can change between two ticks. u cannot.
    """

    def __init__(self, unit: Unit, metrics: Sequence[AbstractMetric], like: State, held: Held) -> None:
        def rate(t: Scalar, x: Vector, arriving: Scalar, input_scale: Scalar) -> Vector:
            return packed(unit.loop.driven_rate(t, unpacked(x, like), arriving, input_scale))

        instant, x = np.float64(0), np.zeros(len(packed(like)))
        self.rate = traced_once(rate, instant, x, instant, instant)
        self.watched = traced_once(
            lambda t, x, held: watched(metrics, unit.signals(t, unpacked(x, like), held)), instant, x, held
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
