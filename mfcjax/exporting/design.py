"""One controller with its values, in the loop that it was studied in."""

import dataclasses
import functools
import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from mfcjax.analysis.margins import Margins, margins_of_runs
from mfcjax.analysis.stability import LeastMargin, Stability
from mfcjax.base.limits import ACTIVE, Limit
from mfcjax.base.outcomes import MARGIN
from mfcjax.base.text import listed
from mfcjax.batch.experiment import Experiment
from mfcjax.scenario import Scenario
from mfcjax.solve.options import Options
from mfcjax.systems.logged import logged_fields
from mfcjax.systems.loop import ClosedLoop


@dataclasses.dataclass(frozen=True)
class Design:
    """`origin` says where it came from, a line each. `stored` has its metrics, if results hold them.

    `metrics` and `limits` are those of a run, and `margin_limits` those of the linearised loop. The
    stability margin is the least at the `operating_points`.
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
    known_faults: tuple[str, ...] = ()  # that the study found, and one run cannot show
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

    @property
    def resolutions(self) -> dict[str, float]:
        """Those of the sensors that round."""
        given, bare_name = self.scenario.on_channels(self.given), self.scenario.bare_name
        return {name: value for name, value in given.items() if value and bare_name(name).startswith("resolution.")}

    def experiment(self, changes: Mapping[str, float] | None = None) -> Experiment:
        """Of this design's one run."""
        fixed = {"controller": self.controller, **self.given, **(changes or {})}
        return Experiment(
            self.scenario, fixed, {}, None, self.metrics, self.options, operating_points=self.operating_points
        )

    def stability(self, changes: Mapping[str, float] | None = None) -> LeastMargin:
        return Stability.of(self.experiment(changes)).least()

    @functools.cached_property
    def margins(self) -> Margins:
        experiment = self.experiment()
        return margins_of_runs(experiment, experiment.at(np.zeros(1, int)))[0]

    @property
    def has_poor_margins(self) -> bool:
        return self.margins.are_poor(self.margin_limits)

    def signal_doubts(self) -> Iterator[str]:
        """The C has no input for a logged signal."""
        loop = self.template
        signals = {} if loop.controller.measures_only_y else logged_fields(loop.model)
        if varying := [name for name, signal in signals.items() if np.ptp(signal.lines[:, 1]) > 0]:
            yield (
                f"The C replays the model's log of {listed(varying)}, and does not measure it. On a rig that is wrong. "
                "Give the log to the plant alone, and export again."
            )

    def stability_doubts(self, stability: LeastMargin) -> Iterator[str]:
        if math.isnan(stability.margin):
            yield f"The sampled loop's stability is unknown {stability.where}, since {stability.obstacle}."
        if self.margins.reason:
            yield f"The design's margins are not known. {self.margins.reason}"
        for limit in self.margin_limits:
            if limit.metric == MARGIN:
                is_broken = limit.broken(np.float64(stability.margin))
            else:  # a design that was tuned to its limit may come out a little to either side
                is_broken = limit.excess(np.float64(self.margins.values.get(limit.metric, np.nan)), 1.0)[0] > ACTIVE
            if is_broken:
                yield f"The design itself breaks the limit {limit}."
