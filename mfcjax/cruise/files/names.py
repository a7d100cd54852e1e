"""What a column's name says: the quantity and the unit."""

import dataclasses
import re
import unicodedata
from functools import cached_property

from mfcjax.cruise.files.cells import quote
from mfcjax.cruise.profile import SPELLINGS

TIME_UNITS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "min": 60.0, "h": 3600.0, "d": 86400.0}
TIME_SPELLINGS = {
    "ms": r"ms|msecs?|millis|milli ?se[ck](ond|unde)?[sn]?",
    "us": r"[uμ]s|usecs?|micros|mi[ck]ro ?se[ck](ond|unde)?[sn]?",
    "ns": r"ns|nanos|nano ?se[ck](ond|unde)?[sn]?",
    "s": r"s|secs?|seconds?|sek|sekunden?|mm ss",
    "min": r"mins?|minute[sn]?|hh mm",
    "h": r"h|hrs?|hours?|std|stunden?",
    "d": r"d|(?<!of )days?|tage?",
}
# Units that cannot be taken for a vehicle's speed in km/h, m/s or mph, though some look like one.
_OTHER_RATE = r"rpm|upm|[1ur] min|min 1|rad s|deg s|hz|m ?s ?2|m s s|mps ?2|(km ?h|kph|mph) (s|sec)"
_OTHER_SPEED = r"knots?|knoten|kn|kts?|(ft|feet|cm|mm|km) (per )?(s|sec|second)|fps|k?m min"

_TIME = r"time|time ?stamp|datetime|elapsed|date|datum|utc|epoch|\w*zeit|zeitstempel|zeitpunkt|temps|tiempo"
_NOT_TIME = r"step|timestep|delta|dt|diff|interval|zone|stop|stopped|idle|standzeit|haltezeit|duration|dauer"
_SPEED = r"\w*speed|\w*velocity|vel|spd|vss|\w*geschw(indigkeit)?|tempo|vitesse|velocidad|^v(x|soll|ist|veh|ref)?"
_NOT_SPEED = (
    r"(engine|eng|motor|wheel|whl|wind|air|fan|shaft|turbine|pump|rotor) ?(speed|spd)?|vair|\w*drehzahl"
    r"|(rad|wind|luft|winkel|gier|vertikal|quer|steig|durchschnitts|höchst)geschw\w*|rad|angular|yaw|vertical"
    r"|lateral|\w*limit|accuracy|error|diff|difference|delta|tolerance|average|avg|mean|max|maximum|min"
    r"|minimum|acc|accel|acceleration|beschleunigung|\w*grade?|gradient|slope|steigung|gear|gang|altitude|elevation|höhe|torque"
    r"|power|batt|battery|volts?|voltage"
)
_DISTANCE = r"distance|dist|\w*strecke|weg|distanz|odometer"


def words(text: str) -> str:
    """Lower-case words with single spaces: "cycSecs" gives "cyc secs", and "v [km/h]" gives "v km h"."""
    text = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", unicodedata.normalize("NFKC", text[:200]))
    return " ".join(re.findall(r"[^\W_]+", text.lower().replace("h:m:s", "h:mm:ss")))


def is_unit(text: str) -> bool:
    """Whether the text is a unit of time or speed and nothing else."""
    spellings = "|".join([*TIME_SPELLINGS.values(), *SPELLINGS.values(), "hh? mm ss"])
    return bool(re.fullmatch(rf"(in )?({spellings})", words(text)))


def _has(pattern: str, text: str) -> bool:
    return bool(re.search(rf"\b({pattern})\b", text))


@dataclasses.dataclass(frozen=True)
class Column:
    """A column of a table: its place from 0, its name, and what the rows under the name add to it."""

    index: int
    name: str = ""
    below: str = ""

    @property
    def title(self) -> str:
        return f"column {quote(self.name) if self.name else self.index + 1}"

    @cached_property
    def _words(self) -> str:
        return words(f"{self.name} {self.below}")

    def says(self, pattern: str) -> bool:
        return _has(pattern, self._words)

    @property
    def speed_units(self) -> list[str]:
        # A bare "ms" is m/s only beside a word for speed.
        text = self._words if self.says(_SPEED) else re.sub(r"\bms\b(?! 1)", "", self._words)
        return [unit for unit, pattern in SPELLINGS.items() if _has(pattern, text)]

    @property
    def has_other_unit(self) -> bool:
        """Whether it names a unit that is not read, or a multiple of one, such as 0.1 km/h."""
        scaled = r"[(\[]\s*\d[\d.,/]*\s*\*?\s*[kms]|[*×]\s*\d|[hs]\s*[x/]\s*10"
        return self.says(f"{_OTHER_RATE}|{_OTHER_SPEED}") or bool(
            re.search(scaled, f"{self.name} [{self.below}]".lower())
        )

    @property
    def time_unit(self) -> str | None:
        if self.says("hh? mm ss"):
            return "s"
        return next((unit for unit, pattern in TIME_SPELLINGS.items() if self.says(pattern)), None)

    @property
    def is_other(self) -> bool:
        """Whether it is known to be something else than the vehicle's speed."""
        if self.says("wheel based vehicle speed"):  # the name of the speed on a lorry's bus
            return False
        return self.says(f"{_NOT_SPEED}|{_OTHER_RATE}") or (self.is_distance and not self.speed_units)

    @property
    def is_speed(self) -> bool:
        return bool(self.says(_SPEED) or self.speed_units) and not self.is_other

    @property
    def is_distance(self) -> bool:
        return self.says(_DISTANCE) or (_has("^s( k?m)?$", self._words) and self.name[:1] not in "[(")

    @property
    def is_duration(self) -> bool:
        return self.says(r"duration|\w*dauer")

    @property
    def is_time(self) -> bool:
        if self.speed_units or self.says(f"{_NOT_TIME}|{_SPEED}|{_OTHER_RATE}") or self.is_distance:
            return False
        units = "|".join(TIME_SPELLINGS.values())
        # A lone "t" or unit, but not the "T" of a torque nor the "s" of g/s.
        short = rf"^t( (in|rel|abs))?$|^(t ((in|rel|abs) )?)?({units})$|^t hh? mm ss|(?<!per )(secs?|seconds)$"
        return self.says(f"{_TIME}|sekunden?") or (self.says(short) and "/" not in self.name + self.below)
