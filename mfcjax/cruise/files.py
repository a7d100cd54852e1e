"""A car's speed from a file: how to know its column, and which values to doubt. `mfcjax.files` does the reading."""

import os
import re

from mfcjax.cruise.profile import SpeedProfile, implausible
from mfcjax.files import Keys, Quantity, names, read_signal, units

_NOT_THE_CARS = (
    r"(engine|eng|motor|wheel(?! based vehicle)|whl|wind|air|fan|shaft|turbine|pump|rotor) ?(speed|spd)?|vair"
    r"|\w*drehzahl|(rad|wind|luft|winkel|gier|vertikal|quer|steig|durchschnitts|höchst)geschw\w*|rad|angular|yaw"
    r"|vert|vertical|lateral|\w*limit|accuracy|error|diff|difference|delta|tolerance|average|avg|mean|max|maximum|min"
    r"|minimum|gear|gang|altitude|elevation|height|höhe|torque|power|batt|battery|volts?|voltage|temp|temperature"
    r"|throttle|brake|fuel"
)
_GRADE = r"\w*grade?|gradient|slope|steigung"
SPEED = Quantity(
    "speed",
    units.named("m/s"),
    named=names.SPEED,
    not_named="|".join([_NOT_THE_CARS, _GRADE, names.ACCELERATION]),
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
