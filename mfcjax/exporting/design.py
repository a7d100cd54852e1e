"""One controller with its values, in the loop that it was studied in."""

import dataclasses
import functools
import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from mfcjax.analysis.stability import LeastMargin, Stability
from mfcjax.base.limits import Limit
from mfcjax.batch.experiment import Experiment
from mfcjax.scenario import Scenario
from mfcjax.solve.options import Options
from mfcjax.systems.loop import ClosedLoop


@dataclasses.dataclass(frozen=True)
class Design:
    """`origin` says where it came from, a line each. `stored` has its metrics, if results hold them.

    `metrics` and `limits` are those of a run. The stability margin is the least at the `operating_points`.
    """

    scenario: Scenario
    controller: str
    given: dict[str, float]
    metrics: tuple[str, ...]
    limits: tuple[Limit, ...]
    options: Options
    origin: tuple[str, ...] = ()
    margin_limits: tuple[Limit, ...] = ()
    operating_points: tuple[dict[str, float], ...] = ({},)
    notes: tuple[str, ...] = ()
    stored: dict[str, float] = dataclasses.field(default_factory=dict)

    def __str__(self) -> str:
        return ", ".join([self.controller, *(f"{name} = {value:.10g}" for name, value in self.given.items())])

    @functools.cached_property
    def template(self) -> ClosedLoop:
        return self.scenario.template(self.controller, self.given)

    @property
    def values(self) -> dict[str, Any]:
        """Of every parameter. NaN stands for "not given"."""
        return {name: p.default for name, p in self.scenario.parameters.items()} | self.scenario.on_channels(self.given)

    def experiment(self, changes: Mapping[str, float] | None = None) -> Experiment:
        """Of this design's one run."""
        fixed = {"controller": self.controller, **self.given, **(changes or {})}
        return Experiment(
            self.scenario, fixed, {}, None, self.metrics, self.options, operating_points=self.operating_points
        )

    def stability(self, changes: Mapping[str, float] | None = None) -> LeastMargin:
        return Stability.of(self.experiment(changes)).least()

    def stability_doubts(self, stability: LeastMargin) -> Iterator[str]:
        if math.isnan(stability.margin):
            yield f"The sampled loop's stability is unknown {stability.where}, since {stability.obstacle}."
        for limit in self.margin_limits:
            if limit.broken(np.float64(stability.margin)):
                yield f"The design itself breaks the limit {limit}."
