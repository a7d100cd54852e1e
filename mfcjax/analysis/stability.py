"""Whether a loop is stable. Studies, reports and exports all ask here.

A run cannot tell: limits or an early t_end may keep an unstable one bounded. So the poles of the nominal loop decide.
It has its sampling and its actuator, but no scatter and no faulty sensors.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from mfcjax.base.outcomes import LEAST_GROWTH, MARGIN
from mfcjax.base.text import describe
from mfcjax.batch.batch import Batch
from mfcjax.batch.experiment import Experiment
from mfcjax.batch.kernel import Request
from mfcjax.solve.stability.poles import MOST_QUEUED
from mfcjax.systems.channels import prefixed
from mfcjax.systems.parameters import places

_MOST_POINTS, _FEWEST_POINTS = 256, 8
_MOST_SAMPLED = 65_536  # a sampled run costs far more than its margin does, so nearly every study is checked in full
_FEW_STATES = 20
_NO_EQUILIBRIUM = "no equilibrium was found at the steady reference"
_TOO_LONG = f"the inputs' dead times add up to more than {MOST_QUEUED:,} samples"

Points = Int[np.ndarray, " n"]


def is_unstable(margin: Any, horizon: float) -> Any:
    """Whether a loop with this stability margin grows within the `horizon` of a run."""
    return margin * horizon < -LEAST_GROWTH


def _medians(experiment: Experiment) -> dict[str, float]:
    """Of the drawn parameters that have no value of their own, such as a sample time."""
    known = experiment.scenario.parameters
    return {
        name: float(distribution.quantile(np.array([0.5]))[0])
        for name, distribution in experiment.distributions.items()
        if known[name].optional or name in ("sample_time", "delay_samples")
    }


def _queued(experiment: Experiment, values: Mapping[str, Any]) -> Any:
    """At most how many states the dead times of several inputs add to the matrix. A lone input's add few."""
    scenario = experiment.scenario
    values = scenario.on_channels({**_medians(experiment), **values})
    if len(scenario.inputs) == 1 or "sample_time" not in values:
        return 0.0
    delays = [values.get(prefixed(name, "actuator.delay"), 0.0) for name in scenario.inputs]
    return sum(np.ceil(delay / values["sample_time"]) + values.get("delay_samples", 0) for delay in delays)


def affordable(experiment: Experiment, count: int) -> int:
    """Fewer for a large loop, since the eigenvalues take the cube of its size."""
    queued = _queued(experiment, experiment.at(experiment.spread_points(_MOST_POINTS)))
    size = experiment.scenario.size + float(np.max(queued))
    return max(round(count * min(_FEW_STATES / size, 1) ** 3), _FEWEST_POINTS)


class LeastMargin(NamedTuple):
    """One design's, over its operating points, and `where` it is. If it is NaN, the `obstacle` says why."""

    margin: float
    where: str
    is_unstable: bool
    obstacle: str = _NO_EQUILIBRIUM


@dataclasses.dataclass(frozen=True)
class Stability:
    """Of an experiment's loops. `designs` holds any tuned parameters, with a value for each grid point."""

    experiment: Experiment
    batch: Batch
    designs: Mapping[str, np.ndarray] = dataclasses.field(default_factory=dict)

    @classmethod
    def of(cls, experiment: Experiment) -> "Stability":
        bare, errors = experiment.scenario.bare_name, ("noise.", "bias.", "resolution.")
        given = [name for name in experiment.given if not bare(name).startswith(errors)]
        batch = experiment.batch(Request((MARGIN,)), given, local=True)
        batch.defaults |= _medians(experiment)
        return cls(experiment, batch)

    def _values(self, points: Points, changes: Mapping[str, Any] | None) -> dict[str, Any]:
        tuned = {name: values[points] for name, values in self.designs.items()}
        return self.experiment.at(points) | tuned | dict(changes or {})

    def _has_long_delays(self, points: Points, changes: Mapping[str, Any] | None) -> Bool[np.ndarray, " n"]:
        queued = _queued(self.experiment, self._values(points, changes))
        return np.broadcast_to(queued > MOST_QUEUED, points.shape)

    def _obstacle(self, points: Points, changes: Mapping[str, Any] | None = None) -> str:
        """Why these points have no margin."""
        return _TOO_LONG if self._has_long_delays(points, changes).any() else _NO_EQUILIBRIUM

    def margins(self, points: Points, changes: Mapping[str, Any] | None = None) -> Float[np.ndarray, " n"]:
        """At these grid points, or NaN. Each of the `changes` is one value, or has one for each point."""
        found, is_solved = np.full(len(points), np.nan), ~self._has_long_delays(points, changes)
        if is_solved.any():
            values = {name: x[is_solved] if np.ndim(x) else x for name, x in self._values(points, changes).items()}
            found[is_solved] = self.batch(values).metrics[MARGIN]
        return found

    def is_unstable(self, margins: np.ndarray) -> np.ndarray:
        return is_unstable(margins, self.experiment.horizon)

    def unstable_at(self, points: Points) -> Bool[np.ndarray, " n"]:
        """Whether the loops of these grid points are unstable at any operating point."""
        each = [self.is_unstable(self.margins(points, changes)) for changes in self.experiment.operating_points]
        return np.any(each, 0)

    def least(self, point: int = 0) -> LeastMargin:
        operating_points = self.experiment.operating_points
        margins = np.concatenate([self.margins(np.array([point]), changes) for changes in operating_points])
        worst = int(np.nan_to_num(margins, nan=0.0).argmin())
        where = f"at {describe(operating_points[worst])}" if operating_points[worst] else "about a steady reference"
        obstacle = self._obstacle(np.array([point]), operating_points[worst])
        return LeastMargin(float(margins[worst]), where, bool(self.is_unstable(margins[worst])), obstacle)

    def warnings(self) -> list[str]:
        """If the loop is unstable at grid points."""
        experiment = self.experiment
        most = _MOST_SAMPLED if experiment.is_sampled else _MOST_POINTS
        points = experiment.spread_points(affordable(experiment, most))
        margins = self.margins(points)
        unstable = self.is_unstable(margins)
        if not unstable.any():
            return self._sampled_warnings(points, margins) if experiment.is_sampled else []
        worst, where = np.nanargmin(margins), ""
        if experiment.axes:
            where = f" at {unstable.sum()} of {len(points)} grid points checked; the worst is "
            where += describe(experiment.coordinates(points[worst]))
        return [
            f"The {'tuned' if self.designs else 'nominal'} loop is unstable about a steady reference{where}: "
            f"its stability margin is {margins[worst]:.3g} 1/s. Such a run's metrics depend on t_end. "
            + self._remedy(points[worst])
        ]

    def _sampled_warnings(self, points: Points, nominal: np.ndarray) -> list[str]:
        """An unstable sampled run can end `ok`. So the draws are checked too, and what cannot be checked is said."""
        experiment = self.experiment
        if unknown := int(np.isnan(nominal).sum()):
            where = f" at {unknown} of {len(nominal)} grid points" if experiment.axes else ""
            return [
                f"The sampled loop's stability is unknown{where}, since {self._obstacle(points[np.isnan(nominal)])}. "
                "An unstable run can be `ok`: look at its signals."
            ]
        if not experiment.draws:
            return []
        most = affordable(experiment, _MOST_SAMPLED)
        points, count = experiment.spread_points(max(most // experiment.samples, 2)), min(experiment.samples, most)
        drawn = {name: np.tile(values, len(points)) for name, values in experiment.draws.values(0, count).items()}
        runs = np.repeat(points, count)
        unstable = self.is_unstable(self.margins(runs, drawn))
        if not unstable.any():
            is_unknown = self._has_long_delays(runs, drawn).any()
            return [f"The sampled loop's stability is unknown in some draws, since {_TOO_LONG}."] if is_unknown else []
        return [
            f"The sampled loop is unstable in {unstable.sum():,} of {len(runs):,} draws checked. Such a run's metrics "
            f"depend on t_end. {self._remedy(runs[unstable.argmax()])}"
        ]

    def _remedy(self, point: int) -> str:
        """For the controller at this grid point. A high gain overcomes a wrong model, but not what delays its input."""
        experiment = self.experiment
        loop = experiment.scenario.template(str(experiment.at(point)["controller"]), experiment.given)
        changes = ["a shorter sample_time"] if experiment.is_sampled else []
        if any(place.bare_name == "epsilon" for place in places(loop.controller)):
            has_lag = any(actuator.lag is not None for actuator in loop.actuator)
            is_late = experiment.is_sampled or has_lag or sum(loop.orders) < sum(loop.plant_orders)
            has_own = "observer_epsilon" in map(experiment.scenario.bare_name, experiment.given)
            gains = "epsilon or observer_epsilon" if has_own else "epsilon"
            changes.append(f"a larger {gains}" if is_late else "a smaller epsilon")
        return f"Try {', or '.join([*changes, 'other gains'])}, and map stability_margin to see where it is stable."
