"""What a study knows of the car: its scenarios by name, a drive cycle's tables, and its instability at low speed."""

import dataclasses
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np

from mfcjax.analysis.stability import Stability
from mfcjax.base.errors import InputError
from mfcjax.base.tables import Number, Pair, Table
from mfcjax.base.text import describe
from mfcjax.cruise import scenarios
from mfcjax.cruise.profile import SpeedProfile, read_profile
from mfcjax.cruise.scenarios import BUILT_IN
from mfcjax.files.section import Reference
from mfcjax.scenario import Scenario

CYCLE = "cycle"
NAMES = (*BUILT_IN, CYCLE)
_TRIED_EPSILONS = np.array([0.1, 0.05, 0.03, 0.02, 0.01, 0.005, 0.002])


class Road(Table):
    mu: list[Pair] | None = None
    mu_hat: list[Pair] | None = None


def check_tables(scenario: Any, reference: Reference | None, road: Road | None) -> None:
    """Of a study whose scenario is no cycle."""
    if road:
        raise InputError('[road] belongs to scenario = "cycle". Remove it, or change the scenario.')
    if reference and isinstance(scenario, str) and scenario in BUILT_IN:
        raise InputError(
            f'{scenario} has its own reference. [reference] and [road] belong to scenario = "cycle", and [reference] '
            'also to "my_plant.py:function". Remove the table, or change the scenario.'
        )


@dataclasses.dataclass(frozen=True)
class Cycle:
    scenario: Scenario
    profile: SpeedProfile

    @classmethod
    def read(cls, reference: Reference | None, road: Road | None, folder: Path, given: Collection[str]) -> "Cycle":
        if reference is None:
            raise InputError('scenario = "cycle" needs a [reference] table with a file or knots.')
        schedules: dict[str, Any] = {"mu_hat": {}} if "mu_hat" in given else {}
        for name, pairs in (road or Road()).model_dump(exclude_none=True).items():
            times = [time for time, _ in pairs]
            if not times or sorted(set(times)) != times:
                raise InputError(f"road.{name} must be [[time, friction], …] with ascending times, but is {pairs}.")
            schedules[name] = dict(pairs)
        profile = _profile(reference, folder)
        return cls(scenarios.cycle(profile, **schedules), profile)

    @property
    def summary(self) -> dict[str, Number]:
        return {name: getattr(self.profile, name) for name in ("duration_s", "top_speed_kmh", "distance_km")}

    @property
    def slowest_kmh(self) -> float:
        return 3.6 * float(np.abs(self.profile.speed).min())

    @property
    def operating_points(self) -> tuple[dict[str, float], ...]:
        """The paper's loop is unstable at low speed, so the profile's lowest counts too."""
        return {}, {"steady_speed_kmh": self.slowest_kmh}

    def instability(self, stability: Stability) -> list[str]:
        """Name the speed under which the loop is unstable, if the profile goes there, and the ε that would hold."""
        experiment, slowest = stability.experiment, self.slowest_kmh
        speeds = np.append(slowest, np.geomspace(max(slowest, 0.1), max(self.profile.top_speed_kmh, 0.1), 127))

        def margins_by_speed(points: np.ndarray, **changes: np.ndarray) -> np.ndarray:
            changes = {name: np.repeat(values, len(speeds)) for name, values in changes.items()}
            changes["steady_speed_kmh"] = np.tile(speeds, len(points))
            return stability.margins(np.repeat(points, len(speeds)), changes).reshape(len(points), -1)

        points = experiment.spread_points(32)
        margins = margins_by_speed(points)
        fastest_unstable = np.where(stability.is_unstable(margins), np.arange(len(speeds)), -1).max(1)
        worst, last = int(fastest_unstable.argmax()), int(fastest_unstable.max())
        if last in (-1, len(speeds) - 1):  # stable at every speed, or unstable for another reason
            return stability.warnings()
        speed = np.interp(0, margins[worst, last : last + 2], speeds[last : last + 2])
        tried = margins_by_speed(np.full(len(_TRIED_EPSILONS), points[worst]), epsilon=_TRIED_EPSILONS)
        stable = _TRIED_EPSILONS[(tried > 0).all(1)]
        or_less = " or less" if _TRIED_EPSILONS[-1] in stable else ""  # sampling or a lag bounds it from below
        remedy = f"Set epsilon to {stable[0]:g}{or_less}, or choose" if len(stable) else "Choose other gains, or"
        where = f" ({describe(experiment.coordinates(points[worst]))})" if experiment.axes else ""
        return [
            f"The loop is unstable under {speed:.3g} km/h{where}, and the profile goes down to {slowest:.3g} km/h. "
            f"The torque will oscillate there: that is how this controller behaves. {remedy} a window of the "
            "profile that stays above this speed."
        ]


def _profile(reference: Reference, folder: Path) -> SpeedProfile:
    reference.check()
    if reference.file is not None:
        profile = read_profile(folder / reference.file, **dataclasses.asdict(reference.file_keys))
    elif (unit := reference.file_keys.unit) is None:
        raise InputError('Knots need unit = "km/h", "m/s" or "mph" in [reference].')
    else:
        profile = SpeedProfile.from_arrays(*reference.knot_arrays(), unit)
    profile = profile.smoothed(reference.smooth) if isinstance(reference.smooth, float) else profile
    return profile.window(*reference.window) if reference.window else profile
