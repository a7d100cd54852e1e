"""Units, and the ways in which they are spelt."""

import functools
import math
import re
import unicodedata
from typing import NamedTuple

from mfcjax.base.errors import unknown

TIME, SPEED, ACCELERATION = "time", "speed", "acceleration"


class Unit(NamedTuple):
    """Units of one `kind` convert into each other: `factor`, and then `offset`, lead to the SI unit."""

    name: str
    kind: str
    factor: float = 1.0
    spelt: str = ""  # a pattern over `words`. Without one, only the exact name counts, and only where a unit belongs
    offset: float = 0.0


_PER = " ?(per |pro )?"
_SECOND = "(s|sec|second|sek|sekunde)"
_KMH = rf"k ?m? ?p ?h|(km|kilomet(er|re)s?){_PER}(h|hr|hour|std|stunde)( ?1)?"
_MPH = rf"m ?p ?h|(mi|miles?){_PER}(h|hr|hour)( ?1)?"
_DEGREE = "(deg|degrees?)"

# Where one spelling begins with another, the longer comes first.
UNITS = (
    Unit("m/s²", ACCELERATION, 1.0, rf"m ?{_SECOND} ?2|m s s|mps ?2"),
    Unit("km/h/s", ACCELERATION, 1 / 3.6, rf"({_KMH}) (per )?{_SECOND}"),
    Unit("mph/s", ACCELERATION, 0.44704, rf"({_MPH}) (per )?{_SECOND}"),
    Unit("g", ACCELERATION, 9.80665),
    Unit("rad/s", "angular speed", 1.0, rf"rad (per )?{_SECOND}"),
    Unit("deg/s", "angular speed", math.pi / 180, rf"{_DEGREE} (per )?{_SECOND}"),
    Unit("rpm", "angular speed", math.pi / 30, r"rpm|upm|[1ur] min|min 1"),
    Unit("Hz", "frequency", 1.0, "hz"),
    Unit("ms", TIME, 1e-3, r"ms(?! 1\b)|msecs?|millis|milli ?se[ck](ond|unde)?[sn]?"),
    Unit("km/h", SPEED, 1 / 3.6, _KMH),
    Unit("m/s", SPEED, 1.0, rf"mps|(m|met(er|re)s?) ?(per |pro |p)?{_SECOND}( ?1)?"),
    Unit("mph", SPEED, 0.44704, _MPH),
    Unit("knots", SPEED, 1852 / 3600, r"knots?|knoten|kn|kts?"),
    Unit("ft/s", SPEED, 0.3048, rf"(ft|feet) (per )?{_SECOND}|fps"),
    Unit("cm/s", SPEED, 1e-2, rf"cm (per )?{_SECOND}"),
    Unit("mm/s", SPEED, 1e-3, rf"mm (per )?{_SECOND}"),
    Unit("m/min", SPEED, 1 / 60, "m min"),
    Unit("us", TIME, 1e-6, r"[uμ]s|usecs?|micros|mi[ck]ro ?se[ck](ond|unde)?[sn]?"),
    Unit("ns", TIME, 1e-9, r"ns|nsecs?|nanos|nano ?se[ck](ond|unde)?[sn]?"),
    CLOCK := Unit("hhmmss", TIME, 1.0, r"hhmmss( ?[sf]+)?"),
    SECOND := Unit("s", TIME, 1.0, r"(hh? )?mm ss|s|secs?|seconds?|sek|sekunden?"),
    Unit("min", TIME, 60.0, r"mins?|minute[sn]?|hh mm"),
    Unit("h", TIME, 3600.0, r"h|hrs?|hours?|std|stunden?"),
    Unit("d", TIME, 86400.0, r"d|(?<!of )days?|tage?"),
    Unit("N m", "torque", 1.0, "n ?m"),
    Unit("m", "length", 1.0, r"m|met(er|re)s?"),
    Unit("mm", "length", 1e-3, r"mm|millimet(er|re)s?"),
    Unit("cm", "length", 1e-2, r"cm|centimet(er|re)s?"),
    Unit("km", "length", 1e3, r"km|kilomet(er|re)s?"),
    Unit("ft", "length", 0.3048, r"ft|feet"),
    Unit("mi", "length", 1609.344, r"mi|miles"),
    Unit("°C", "temperature", 1.0, r"deg ?c|celsius", 273.15),
    Unit("°F", "temperature", 5 / 9, r"deg ?f|fahrenheit", 459.67 * 5 / 9),
    Unit("K", "temperature", 1.0, "kelvin"),
    Unit("rad", "angle", 1.0, r"rad|radians?"),
    Unit("deg", "angle", math.pi / 180, _DEGREE),
    Unit("mrad", "angle", 1e-3, "mrad"),
    Unit("Pa", "pressure", 1.0, "pa"),
    Unit("kPa", "pressure", 1e3, "k ?pa"),
    Unit("bar", "pressure", 1e5, "bar"),
    Unit("mbar", "pressure", 1e2, "mbar|h ?pa"),
    Unit("psi", "pressure", 6894.757293168, "psi"),
    Unit("V", "voltage", 1.0, "volts?"),
    Unit("mV", "voltage", 1e-3),
    Unit("A", "current", 1.0, "amps?|amperes?"),
    Unit("mA", "current", 1e-3),
    Unit("W", "power", 1.0, "watts?"),
    Unit("kW", "power", 1e3, "k ?w"),
    Unit("N", "force"),
    Unit("kN", "force", 1e3),
    Unit("kg", "mass", 1.0, "kg"),
    Unit("%", "share", 1.0, "percent|pct"),
)
_BY_NAME = {unit.name: unit for unit in UNITS}
_SPELT = [(re.compile(unit.spelt), unit) for unit in UNITS if unit.spelt]
_ANY = re.compile(rf"\b({'|'.join(unit.spelt for _, unit in _SPELT)})\b")

# A name in one case, such as CYCSECS, is parted where it consists of these.
_PARTS = re.compile(
    "cycle|cyc|vehicle|veh|gps|obd|can|ecu|engine|motor|wheel|wind|air|ground|max|min|average|avg|mean|target|ref|lap"
    "|trip|elapsed|test|start|end|delta|time|step|speed|velocity|vel|spd|limit|error|accuracy|grade|angle|position"
    "|duration|acceleration|accel|seconds|secs|sec|mps|mph|ms|kmph|kmh|kph|knots|rpm|deg|rad|v"
)


def words(text: str) -> str:
    """Lower-case words with single spaces: "cycSecs" and "CYCSECS" give "cyc secs", and "v [km/h]" gives "v km h"."""
    text = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", unicodedata.normalize("NFKC", text[:200])).lower()
    text = text.replace("h:m:s", "h:mm:ss").replace("°", " deg ").replace("%", " percent ")
    return " ".join(map(_parted, re.findall(r"[^\W_]+", text)))


def _parted(word: str) -> str:
    parts = _PARTS.findall(word)
    return " ".join(parts) if "".join(parts) == word else word


@functools.lru_cache(4096)
def parse(text: str, kind: str | None = None) -> Unit | None:
    """The unit that the whole text stands for, if it is one, and of that `kind`."""
    bare, plain = text.strip("[]()<> "), words(text).removeprefix("in ")
    found = [_BY_NAME.get(bare), *(unit for pattern, unit in _SPELT if pattern.fullmatch(plain))]
    if kind == SPEED and plain == "ms":
        return _BY_NAME["m/s"]
    return next((unit for unit in found if unit and kind in (None, unit.kind)), None)


def mentioned(text: str) -> list[Unit]:
    """The units that are spelt anywhere in the text."""
    found = {parse(match[0]) for match in _ANY.finditer(words(text))}
    found |= {_BY_NAME.get(word) for word in re.findall(r"[^\W_]{2,}", text[:200])}  # mV, but not the A of "Speed A"
    return [unit for unit in UNITS if unit in found]


def named(text: str) -> Unit:
    """The unit of this name. One that is not known is a kind of its own."""
    return parse(text) or Unit(text, kind=f"[{text}]")


def of_kind(kind: str) -> list[str]:
    return [unit.name for unit in UNITS if unit.kind == kind] or [kind[1:-1]]


def given(key: str, text: str, kind: str) -> Unit:
    """The unit that the user gave under `key`."""
    unit = parse(str(text), kind) or named(str(text))
    if unit.kind != kind:
        raise unknown(key, text, of_kind(kind))
    return unit
