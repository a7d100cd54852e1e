"""Limits on metrics, and the scale on which metrics are compared with them."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from mfcjax.base.outcomes import LARGER_IS_BETTER, MARGIN, bare

ACTIVE = 2e-3
"""A design within this part of a limit or a bound has reached it."""


def badness(metric: str) -> int:
    """+1 if a higher value is worse, as for every peak, and −1 for a margin."""
    return -1 if bare(metric) in LARGER_IS_BETTER else 1


def scaled(metric: str, value: Any, horizon: float) -> tuple[Any, Any]:
    """A metric on a scale where relative changes count alike in any unit, and that scale's slope.

    It is the logarithm, so 0 and ∞ lie at its infinite ends, where the slope is given as 0. The margin may be
    negative, and counts by what it does over the `horizon` of a run, in seconds.
    """
    if metric == MARGIN:
        return np.arcsinh(value * horizon), horizon / np.hypot(1, value * horizon)
    with np.errstate(divide="ignore", over="ignore"):
        return np.log(value), np.where(value == 0, 0.0, np.divide(1, value))


def unscaled(metric: str, value: Any, horizon: float) -> Any:
    return np.sinh(value) / horizon if metric == MARGIN else np.exp(value)


@dataclasses.dataclass(frozen=True)
class Limit:
    """`value` is `None` if the limit is an axis of the study, as it is for a Pareto front."""

    metric: str
    value: float | None
    lower: bool = False

    @property
    def axis(self) -> str:
        return f"{self.metric}_lower_limit" if self.lower else f"{self.metric}_limit"

    def __str__(self) -> str:
        return self._with("≥" if self.lower else "≤")

    @property
    def breach(self) -> str:
        return self._with("<" if self.lower else ">")

    def _with(self, relation: str) -> str:
        return f"{self.metric} {relation} {'its limit' if self.value is None else f'{self.value:.10g}'}"

    def bound(self, coordinates: Mapping[Any, Any]) -> Any:
        return coordinates[self.axis] if self.value is None else self.value

    def at(self, coordinates: Mapping[Any, Any]) -> "Limit":
        """With its value at one grid point, if it is swept."""
        return dataclasses.replace(self, value=float(self.bound(coordinates)))

    def broken(self, values: Any, bound: Any = None) -> Any:
        """The NaN of a failed run breaks every limit."""
        bound = self.value if bound is None else bound
        return ~(values >= bound if self.lower else values <= bound)

    def excess(self, values: Any, horizon: float, bound: Any = None) -> tuple[Any, Any]:
        """By what part the limit is broken (negative if it is kept), and the slope of that in `values`."""
        value, slope = scaled(self.metric, values, horizon)
        limit, _ = scaled(self.metric, self.value if bound is None else bound, horizon)
        sign = -1 if self.lower else 1
        return sign * (value - limit), sign * slope
