"""What a column's header says: the quantity and the unit."""

import dataclasses
import re
from functools import cached_property

from mfcjax.files import units
from mfcjax.files.cells import quote
from mfcjax.files.units import Unit, words

# Patterns over `words`.
SPEED = r"\w*speed|\w*velocity|vel|spd|vss|\w*geschw(indigkeit)?|tempo|vitesse|velocidad|^v(x|soll|ist|veh|ref)?"
ACCELERATION = r"acc|accel|acceleration|beschleunigung"
DATE_NAME = r"date|datum"
DURATION = r"duration|\w*dauer"
VALUE = r"^(value|val|wert|messwert|reading|data)"
UNIT = r"units?|einheit"
_DISTANCE = r"distance|dist|\w*strecke|weg|distanz|odometer"
_TIME = (
    r"time|time ?stamp|datetime|elapsed|date|datum|utc|epoch|\w*zeit|zeitstempel|zeitpunkt|temps|tiempo|sekunden?"
    r"|^x value"  # LabVIEW's
)
_NOT_TIME = rf"step|delta|dt|diff|interval|zone|stop|stopped|idle|standzeit|haltezeit|{DURATION}|{SPEED}"

_RATES = (units.SPEED, units.ACCELERATION, "angular speed", "frequency")  # their spellings are not also plain words
_SCALED = re.compile(r"[(\[]\s*(?!1/min)\d[\d.,/]*\s*\*?\s*([kms°]|deg|rad)|[*×]\s*\d|[hs]\s*[x/]\s*10")  # 0.1 km/h
_OTHER_RATE = re.compile(r"\W*\w+ ?/ ?(s|sec|min|h|hr)\^?[2²]?\W*")


@dataclasses.dataclass(frozen=True)
class Column:
    """A column of a table: its place from 0, its name, and what is said of its unit outside the name."""

    index: int
    name: str = ""
    unit_texts: tuple[str, ...] = ()
    suffix: str = ""  # the unit that follows each number in the cells

    @property
    def title(self) -> str:
        return f"column {quote(self.name) if self.name else self.index + 1}"

    def with_unit(self, *texts: str) -> "Column":
        return dataclasses.replace(self, unit_texts=(*self.unit_texts, *filter(None, texts)))

    @cached_property
    def _words(self) -> str:
        return words(self.name)

    def says(self, pattern: str) -> bool:
        return bool(re.search(rf"\b({pattern})\b", self._words))

    @cached_property
    def slots(self) -> list[str]:
        """The texts that stand where a unit would: in brackets, under the name or in the cells."""
        return [*re.findall(r"[(\[]([^()\[\]]+)[)\]]", self.name[:200]), *self.unit_texts]

    @cached_property
    def _stated(self) -> list[Unit]:
        slots = [text for text in self.slots if text != "US" or self.says(f"{_TIME}|^t")]  # a country, or microseconds
        return [self._meant(unit) for unit in map(units.parse, slots) if unit]

    @cached_property
    def mentioned(self) -> list[Unit]:
        """The units that are spelt anywhere in the header, as in speed_kmh."""
        return [self._meant(unit) for text in (self.name, *self.unit_texts) for unit in units.mentioned(text)]

    def _meant(self, unit: Unit) -> Unit:
        return units.named("m/s") if unit.name == "ms" and self.says(SPEED) else unit

    @property
    def hints_at_a_unit(self) -> bool:
        """Whether the name mentions a unit, other than one of time: those are also plain words."""
        return any(unit.kind != units.TIME for unit in self.mentioned)

    def units_of(self, kind: str) -> list[Unit]:
        """The units of this kind that the header gives. Another kind in a slot overrules a word in the name."""
        stated = [unit for unit in (*self._stated, *map(units.named, self.slots)) if unit.kind == kind]
        if not stated and (self._stated or any(map(_OTHER_RATE.fullmatch, self.slots))):
            return []
        return list(dict.fromkeys(stated + [unit for unit in self.mentioned if unit.kind == kind]))

    def foreign_unit(self, kind: str) -> str | None:
        """The unit that shows that the column cannot be read as this kind of quantity."""
        if _SCALED.search(" ".join([self.name, *(f"[{text}]" for text in self.unit_texts)]).lower()):
            return "a multiple of a unit"
        if self.units_of(kind):
            return None
        known = [unit.name for unit in self._stated or self.mentioned if self._stated or unit.kind in _RATES]
        return next(iter(known + list(filter(_OTHER_RATE.fullmatch, self.slots))), None)

    @property
    def is_distance(self) -> bool:
        return self.says(_DISTANCE) or (self.says("^s( k?m)?$") and self.name[:1] not in "[(")

    @cached_property
    def is_time(self) -> bool:
        if self.says(_NOT_TIME) or self.is_distance or any(u.kind in _RATES for u in self._stated or self.mentioned):
            return False
        # A lone "t" or unit, but not the "T" of a temperature, the "h" of a height nor the "s" of g/s.
        rest = re.sub(r"^t\b( (in|rel|abs)\b)? ?", "", self._words)
        is_short = (
            (self._words and not rest) or units.parse(rest, units.TIME) or self.says(r"(?<!per )(secs?|seconds)$")
        )
        is_plain = "/" not in self.name + "".join(self.unit_texts) and all(u.kind == units.TIME for u in self._stated)
        return self.says(_TIME) or bool(is_short and is_plain)
