"""The margins of the designs that a study names. Nobody has to ask for them."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from mfcjax.analysis.designs import Designs, Point, of_kind
from mfcjax.analysis.margins import Margins, margins_of_runs, remedy, worst_of
from mfcjax.base.limits import Limit
from mfcjax.base.outcomes import LOOP_MARGINS, SENSITIVITY_PEAK
from mfcjax.base.text import counted, describe
from mfcjax.batch.experiment import Experiment
from mfcjax.study.job import Job

_MOST_DESIGNS = 64
_MOST_RUNS, _MOST_CONDITIONS = 128, 16  # of all designs together, and of one
_MOST_DRAWN = 6  # designs whose loop is stored for a Bode plot


class _Examined(NamedTuple):
    design: dict[str, Any]
    margins: Margins
    where: str  # its worst condition
    is_poor: bool


def report_margins(job: Job, experiment: Experiment, designs: Designs, tuned: Mapping[str, np.ndarray]) -> None:
    """Add them to the findings, and warn of poor ones. `tuned` holds any tuned parameters, a value a grid point."""
    named = _NamedDesigns(experiment, designs, tuned)
    points = named.points()
    most = max(min(_MOST_RUNS // len(points), _MOST_CONDITIONS), 2)
    cases = [named.cases(point, most) for point in points]
    with job.monitor.stage("Finding the margins"):
        runs = iter(margins_of_runs(experiment, named.values(np.concatenate(cases))))

    found, reasons = [], []
    for point, own in zip(points, cases, strict=True):
        margins, worst = worst_of([next(runs) for _ in own])
        if margins.reason:
            reasons.append((named.design(point), margins.reason))
        else:
            is_poor = margins.are_poor(named.limits(point))
            found.append(_Examined(named.design(point), margins, named.conditions(own[worst]), is_poor))
    if reasons:
        design, reason = reasons[0]
        job.note(f"The margins of {_name(design)}{_and_others(reasons)} are not known. {reason}")
    if not found:
        return

    job.findings["margins"] = [
        design | margins.record() | {"where": where, "poor": is_poor} for design, margins, where, is_poor in found
    ]
    has_all_the_worst = set(LOOP_MARGINS) <= set(experiment.metrics) and most >= len(LOOP_MARGINS)
    if named.condition_count > most and not has_all_the_worst:
        job.note(
            f"The margins are the worst over up to {most} of a design's {named.condition_count:,} conditions. A margin "
            "that is among the metrics is found at all of them."
        )
    if poor := [one for one in found if one.is_poor]:
        design, margins, where, _ = poor[0]
        text = f"Poor margins: {_name(design)}{f', at {where},' if where else ''} has {margins.in_words()}."
        if len(poor) > 1:
            text += f" They are poor in {len(poor)} of the {len(found)} designs that were examined."
        text += " A rig that differs a little from the model may ring, or be unstable."
        job.monitor.warn(f"{text} {remedy(designs.criteria.limits)}")
    job.groups["open_loop"] = _responses(found[:_MOST_DRAWN])


def _name(design: Mapping[str, Any]) -> str:
    values = describe({name: value for name, value in design.items() if value is not None}, digits=6)
    return f"the design {values}" if values else "the design"


def _and_others(designs: list[Any]) -> str:
    return f", and of {counted(len(designs) - 1, 'other')}," if len(designs) > 1 else ""


def _responses(found: list[_Examined]) -> xr.Dataset:
    dims, response = ("design", "point"), np.array([one.margins.response for one in found])
    frequencies = np.array([one.margins.frequencies for one in found])
    return xr.Dataset(
        {
            "real": (dims, np.real(response)),
            "imag": (dims, np.imag(response)),
            "frequency": (dims, frequencies, {"units": "rad/s"}),
        },
        {
            "time": ("design", [one.margins.times[SENSITIVITY_PEAK] for one in found], {"units": "s"}),
            "where": ("design", [one.where for one in found]),
        },
    )


@dataclasses.dataclass(frozen=True)
class _NamedDesigns:
    """A design is a place on the `axes`. It must meet every point of the others, which are its conditions."""

    experiment: Experiment
    designs: Designs
    tuned: Mapping[str, np.ndarray]

    @property
    def axes(self) -> list[str]:
        return [*self.designs.axes, *self.designs.own_conditions]

    @property
    def _condition_sizes(self) -> dict[str, int]:
        return {name: len(self.experiment.axes[name]) for name in self.designs.conditions if name not in self.axes}

    @property
    def condition_count(self) -> int:
        return math.prod(self._condition_sizes.values())

    def points(self) -> list[Point]:
        """A grid point for each: the design that the answer dwells on, the other best ones, and all that were tuned."""
        designs, experiment = self.designs, self.experiment
        points = [designs.shown(), *(designs.hardest(index, metric) for metric, index in designs.leaders())]
        if self.tuned:
            distinct, _ = experiment.distinct_points()
            spread = distinct[np.linspace(0, len(distinct) - 1, min(len(distinct), 4 * _MOST_DESIGNS)).astype(int)]
            points += [self._indices(point) for point in spread]
        by_design: dict[tuple[int, ...], Point] = {}
        for point in points:
            by_design.setdefault(tuple(point[name] for name in self.axes), point)
        return list(by_design.values())[:_MOST_DESIGNS]

    def _indices(self, point: int) -> Point:
        return dict(zip(self.experiment.axes, map(int, np.unravel_index(point, self.experiment.grid)), strict=True))

    def _number(self, point: Point) -> int:
        indices = [point[name] for name in self.experiment.axes]
        return int(np.ravel_multi_index(indices, self.experiment.grid)) if indices else 0

    def cases(self, point: Point, most: int) -> np.ndarray:
        """The grid points of this design: all, or else the hardest that are known, corners, and some at random."""
        sizes, designs = self._condition_sizes, self.designs
        if self.condition_count <= most:
            others = [dict(zip(sizes, index, strict=True)) for index in np.ndindex(*sizes.values())]
            return np.array([self._number(point | other) for other in others])
        design, rng = {name: point[name] for name in self.axes}, np.random.default_rng(0)
        known = [name for kind in LOOP_MARGINS[::-1] for name in of_kind(kind, designs.criteria.metrics)]  # peaks first
        others = [*(worst for name in known for worst in designs.worst_point(design, name)), point]
        others += [{name: int(rng.choice([0, n - 1])) for name, n in sizes.items()} for _ in range(most)]
        others += [{name: int(rng.integers(n)) for name, n in sizes.items()} for _ in range(most)]
        numbers = (self._number(point | {name: other[name] for name in sizes}) for other in others)
        return np.array(list(dict.fromkeys(numbers))[:most])

    def values(self, points: np.ndarray) -> dict[str, Any]:
        """What is drawn is at its median: margins are the nominal loop's room for such scatter."""
        medians = {name: one.quantile(np.array([0.5]))[0] for name, one in self.experiment.distributions.items()}
        return self.experiment.at(points) | medians | {name: values[points] for name, values in self.tuned.items()}

    def design(self, point: Point) -> dict[str, Any]:
        """Its values. One that its controller ignores is `None`."""
        experiment, number = self.experiment, self._number(point)
        values = {
            k: x for k, x in experiment.coordinates(number).items() if k in self.axes and len(experiment.axes[k]) > 1
        }
        values |= {name: own[number] for name, own in self.tuned.items()}
        controller = str(experiment.at(number)["controller"])
        return {name: None if experiment.roles.ignores(controller, name) else x for name, x in values.items()}

    def limits(self, point: Point) -> list[Limit]:
        """Each with its value there, if it is swept."""
        coordinates = self.experiment.coordinates(self._number(point))
        return [limit.at(coordinates) for limit in self.designs.criteria.limits]

    def conditions(self, point: int) -> str:
        coordinates = self.experiment.coordinates(point)
        return describe({name: coordinates[name] for name in self._condition_sizes})
