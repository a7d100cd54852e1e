"""The study file's [reference] and [road] tables for the car, and the built-in scenarios by name."""

import dataclasses
from collections.abc import Collection
from pathlib import Path
from typing import Any

from mfcjax.base.errors import InputError
from mfcjax.base.tables import Number, Pair, Table
from mfcjax.cruise import scenarios
from mfcjax.cruise.profile import read_profile
from mfcjax.cruise.profile import SpeedProfile
from mfcjax.files.section import Reference
from mfcjax.scenario import Scenario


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


def read_cycle(reference: Reference | None, road: Road | None, folder: Path, given: Collection[str]) -> Cycle:
    if reference is None:
        raise InputError('scenario = "cycle" needs a [reference] table with a file or knots.')
    schedules: dict[str, Any] = {"mu_hat": {}} if "mu_hat" in given else {}
    for name, pairs in (road or Road()).model_dump(exclude_none=True).items():
        times = [time for time, _ in pairs]
        if not times or sorted(set(times)) != times:
            raise InputError(f"road.{name} must be [[time, friction], …] with ascending times, but is {pairs}.")
        schedules[name] = dict(pairs)
    profile = _profile(reference, folder)
    return Cycle(scenarios.cycle(profile, **schedules), profile)


def _profile(reference: Reference, folder: Path) -> SpeedProfile:
    reference.check()
    if reference.file is not None:
        profile = read_profile(folder / reference.file, **dataclasses.asdict(reference.file_keys))
    elif reference.unit is None:
        raise InputError('Knots need unit = "km/h", "m/s" or "mph" in [reference].')
    else:
        profile = SpeedProfile.from_arrays(*reference.knot_arrays(), reference.unit)
    profile = profile.smoothed(reference.smooth) if reference.smooth else profile
    return profile.window(*reference.window) if reference.window else profile
