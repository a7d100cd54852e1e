"""The study file's [reference] and [road] tables, and the built-in scenarios by name."""

import dataclasses
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from mfcjax.batch.batch import Batch
from mfcjax.batch.experiment import Experiment
from mfcjax.cruise import scenarios
from mfcjax.cruise.files import read_profile
from mfcjax.cruise.profile import SpeedProfile
from mfcjax.cruise.standstill import low_speed_warning
from mfcjax.errors import InputError
from mfcjax.scenario import Scenario
from mfcjax.tables import Number, Pair, Positive, Table

BUILT_IN = {
    f.__name__: f
    for f in (
        scenarios.acceleration,
        scenarios.deceleration,
        scenarios.overtaking,
        scenarios.set_point,
        scenarios.following,
    )
}


class Reference(Table):
    file: str | None = None
    knots: list[Pair] | None = None
    unit: str | None = None
    column: str | int | None = None
    time_column: str | int | None = None
    time_unit: str | None = None
    time_step: Positive | None = None
    sheet: str | int | None = None
    window: Pair | None = None
    smooth: Positive | None = None

    def profile(self, folder: Path) -> SpeedProfile:
        reading: dict[str, Any] = self.model_dump(
            include={"column", "time_column", "time_unit", "time_step", "sheet"}, exclude_none=True
        )
        if self.file is not None and self.knots is None:
            profile = read_profile(folder / self.file, unit=self.unit, **reading)
        elif self.file is not None or self.knots is None:
            raise InputError('[reference] needs either file = "…" or knots = [[time, speed], …], and not both.')
        elif self.unit is None or reading:
            raise InputError('Knots need unit = "km/h", "m/s" or "mph" in [reference], and none of the keys for files.')
        else:
            time, speed = np.reshape(self.knots, (-1, 2)).T
            profile = SpeedProfile.from_arrays(time, speed, self.unit)
        profile = profile.smoothed(self.smooth) if self.smooth else profile
        return profile.window(*self.window) if self.window else profile


class Road(Table):
    mu: list[Pair] | None = None
    mu_hat: list[Pair] | None = None


@dataclasses.dataclass(frozen=True)
class Cycle:
    scenario: Scenario
    profile: SpeedProfile

    @property
    def summary(self) -> dict[str, Number]:
        return {name: getattr(self.profile, name) for name in ("duration_s", "top_speed_kmh", "distance_km")}

    def instability(self, experiment: Experiment, margins: Batch, designs: Mapping[str, np.ndarray]) -> list[str]:
        return low_speed_warning(self.profile, experiment, margins, designs)


def read_cycle(reference: Reference | None, road: Road | None, folder: Path, given: Collection[str]) -> Cycle:
    if reference is None:
        raise InputError('scenario = "cycle" needs a [reference] table with a file or knots.')
    schedules: dict[str, Any] = {"mu_hat": {}} if "mu_hat" in given else {}
    for name, pairs in (road or Road()).model_dump(exclude_none=True).items():
        times = [time for time, _ in pairs]
        if not times or sorted(set(times)) != times:
            raise InputError(f"road.{name} must be [[time, friction], …] with ascending times, but is {pairs}.")
        schedules[name] = dict(pairs)
    profile = reference.profile(folder)
    return Cycle(scenarios.cycle(profile, **schedules), profile)
