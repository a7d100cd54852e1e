"""Limits on metrics, and the scale on which metrics are compared with them."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from mfcjax.scenario import MARGIN


def badness(metric: str) -> int:
    """+1 if a higher value is worse, as for every peak, and −1 for the margin."""
    return -1 if metric == MARGIN else 1


def scaled(metric: str, value: Any) -> tuple[Any, Any]:
    """A metric on the scale where relative changes count alike, and that scale's slope."""
    if metric == MARGIN:  # it may be negative
        return np.arcsinh(value), 1 / np.hypot(1, value)
    return np.log(value + 1e-12), 1 / (value + 1e-12)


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

    def bound(self, coordinates: Mapping[str, Any]) -> Any:
        return coordinates[self.axis] if self.value is None else self.value

    def broken(self, values: Any, bound: Any = None) -> Any:
        """The NaN of a failed run breaks every limit."""
        bound = self.value if bound is None else bound
        return ~(values >= bound if self.lower else values <= bound)

    def excess(self, values: Any, bound: Any = None) -> tuple[Any, Any]:
        """By what part the limit is broken (negative if it is kept), and the slope of that in `values`."""
        value, slope = scaled(self.metric, values)
        sign = -1 if self.lower else 1
        return sign * (value - scaled(self.metric, self.value if bound is None else bound)[0]), sign * slope
