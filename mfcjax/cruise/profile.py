"""A speed profile: samples of the desired speed over time, and how to know its column in a file.

`mfcjax.files` does the reading.
"""

import dataclasses
import os
import re
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from mfcjax.files import Keys, Quantity, names, read_signal, smoothing, units
from mfcjax.files.signal import Place, Samples, Signal

_OTHER_COLUMNS = (  # names that may hold the word speed, but are not the car's speed
    r"(engine|eng|motor|wheel(?! based vehicle)|whl|wind|air|fan|shaft|turbine|pump|rotor) ?(speed|spd)?|vair"
    r"|\w*drehzahl|(rad|wind|luft|winkel|gier|vertikal|quer|steig|durchschnitts|höchst)geschw\w*|rad|angular|yaw"
    r"|vert|vertical|lateral|\w*limit|accuracy|error|diff|difference|delta|tolerance|average|avg|mean|max|maximum|min"
    r"|minimum|gear|gang|altitude|elevation|height|höhe|torque|power|batt|battery|volts?|voltage|temp|temperature"
    r"|throttle|brake|fuel"
)
_GRADE = r"\w*grade?|gradient|slope|steigung"


@dataclasses.dataclass(frozen=True, eq=False)
class SpeedProfile:
    """Speed in m/s at two or more times in s, which start at 0 and increase strictly.

    `notes` say what was understood of the source, and `warnings` what deserves a look.
    """

    time: Samples
    speed: Samples
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    @classmethod
    def from_arrays(cls, time: ArrayLike, speed: ArrayLike, unit: str) -> Self:
        """A profile from times in seconds, with any origin, and speeds in `unit`."""
        given = units.given("unit of speed", unit, units.SPEED)
        signal = Signal.from_arrays(time, speed, "speed")
        converted = signal.values * given.factor
        return cls(signal.time, converted, (), implausible(signal.time, converted, given.name, lambda i: f"index {i}"))

    @property
    def _signal(self) -> Signal:
        return Signal(self.time, self.speed, self.notes, self.warnings)

    @property
    def duration_s(self) -> float:
        return float(self.time[-1])

    @property
    def top_speed_kmh(self) -> float:
        return float(self.speed.max() * 3.6)

    @property
    def distance_km(self) -> float:
        return float(np.trapezoid(self.speed, self.time) / 1000)

    def window(self, start: float, end: float) -> Self:
        """The part from `start` to `end`, in seconds from the first sample, moved to start at 0."""
        part = self._signal.window(start, end)
        return dataclasses.replace(self, time=part.time, speed=part.values, notes=part.notes)

    def smoothed(self, seconds: float) -> Self:
        """The profile averaged over about `seconds`, without delay, at the same times.

        The average is over time, not over samples, so uneven sampling does not bias it. It narrows
        towards a standstill of `seconds` or longer, which therefore stays at zero from end to end.
        """
        smooth = smoothing.averaged(self._signal, seconds, _time_to_standstill(self.time, self.speed, seconds))
        speed = np.clip(smooth.values, self.speed.min(), self.speed.max())
        return dataclasses.replace(self, speed=speed, notes=smooth.notes, warnings=smooth.warnings)


def implausible(time: Samples, speed: Samples, unit: str, place: Place) -> tuple[str, ...]:
    """Warnings of values that no car drives, which mostly come from a wrong unit or column."""
    found = []
    if (top := speed.max() * 3.6) > 250:
        found.append(
            f"The top speed is {top:.4g} km/h, at {place(int(speed.argmax()))}. "
            f"Check that the values are the vehicle's speed in {unit}."
        )
    if speed.min() < 0:
        found.append(
            f"The speed is negative, first at {place(int(np.argmax(speed < 0)))}. "
            "Check that the car reverses: some loggers write -1 for a missing value."
        )
    # Over whole seconds, so that the noise of a fast logger does not count.
    if (change := np.abs(np.interp(time + 1, time, speed) - speed)).max() > 15:
        found.append(
            f"The speed changes by {change.max() * 3.6:.4g} km/h within a second of "
            f"{place(int(change.argmax()))}. Check the values there, and the units of time and speed."
        )
    return tuple(found)


def _time_to_standstill(time: Samples, speed: Samples, shortest: float) -> Samples:
    """How far each sample is from the nearest standstill that lasts `shortest` or longer."""
    edges = np.diff((speed == 0).astype(int), prepend=0, append=0)
    starts, ends = time[edges[:-1] == 1], time[edges[1:] == -1]
    long = ends - starts >= shortest
    starts, ends = np.append(starts[long], np.inf), np.append(-np.inf, ends[long])
    following = np.searchsorted(starts, time, side="right")
    return np.maximum(0, np.minimum(starts[following] - time, time - ends[following]))


SPEED = Quantity(
    "speed",
    units.named("m/s"),
    named=names.SPEED,
    not_named="|".join([_OTHER_COLUMNS, _GRADE, names.ACCELERATION]),
    doubts=implausible,
)


def read_profile(
    path: str | os.PathLike[str],
    *,
    unit: str | None = None,
    column: str | int | None = None,
    time_column: str | int | None = None,
    time_unit: str | None = None,
    time_step: float | None = None,
    sheet: str | int | None = None,
) -> SpeedProfile:
    """Read speed over time from a text table, a workbook, a GPX track or a MATLAB file.

    The keywords settle what the file leaves open, and must not contradict it. Columns and sheets go by name, in any
    letter case, or by number from 1. `time_step` is the seconds between the values of a file that has no time.
    Every failure is an `InputError`.
    """
    signal = read_signal(path, SPEED, Keys(unit, column, time_column, time_unit, time_step, sheet))
    notes = tuple(f"{note} The road is taken as flat." if _lists_a_grade(note) else note for note in signal.notes)
    return SpeedProfile(signal.time, signal.values, notes, signal.warnings)


def _lists_a_grade(note: str) -> bool:
    return note.startswith("Columns not used") and bool(re.search(rf"({_GRADE})(?![a-z])", note, re.IGNORECASE))
