"""Whether the design's sampled loop is stable. Its run cannot tell: the limits may keep an unstable one bounded."""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from mfcjax.analysis.nominal import describe
from mfcjax.base.outcomes import LEAST_GROWTH, MARGIN
from mfcjax.single_run import simulate
from mfcjax.exporting.design import Design


class Stability(NamedTuple):
    """The least `margin` over the design's operating points, and `where` it is. NaN if no equilibrium was found."""

    margin: float
    where: str
    is_unstable: bool

    @classmethod
    def of(cls, design: Design, changes: Mapping[str, float] = {}) -> "Stability":
        def margin_at(point: Mapping[str, float]) -> float:
            values = {"controller": design.controller, **design.given, **changes, **point}
            return float(simulate(design.scenario, values, metrics=[MARGIN]).metrics[MARGIN])

        margins = np.array([margin_at(point) for point in design.operating_points])
        worst = int(np.nan_to_num(margins, nan=0.0).argmin())
        margin, point = float(margins[worst]), design.operating_points[worst]
        where = f"at {describe(point)}" if point else "about a steady reference"
        return cls(margin, where, margin * design.values["t_end"] < -LEAST_GROWTH)

    @property
    def failure(self) -> str:
        return (
            f"FAILED: the sampled loop is UNSTABLE {self.where}, with a stability margin of {self.margin:.3g} 1/s. "
            "Where its run stays bounded, that is owed to the limits, a nonlinearity or an early t_end. Try a shorter "
            f"sample_time or other gains, and map {MARGIN} to see where it is stable."
        )

    def doubts(self, design: Design) -> Iterator[str]:
        if math.isnan(self.margin):
            yield f"The sampled loop's stability is unknown {self.where}, since no equilibrium was found there."
        for limit in design.margin_limits:
            if limit.broken(np.float64(self.margin)):
                yield f"The design itself breaks the limit {limit}."
