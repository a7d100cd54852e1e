"""Metrics: suprema of signals over continuous time."""

import dataclasses
from collections.abc import Callable

from mfcjax.errors import unknown
from mfcjax.systems.types import Named, Scalar


@dataclasses.dataclass(frozen=True)
class Peak:
    """sup |signal|, over the whole run or, if `settled`, from `settle_time` on.

    `signal` is a signal's name, or a function of the dict of all signals.
    """

    signal: str | Callable[[Named], Scalar]
    unit: str = ""
    settled: bool = False

    def __call__(self, signals: Named) -> Scalar:
        if callable(self.signal):
            return self.signal(signals)
        if self.signal not in signals:
            raise unknown("signal", self.signal, signals)
        return signals[self.signal]
