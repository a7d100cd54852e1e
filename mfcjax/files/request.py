"""What is wanted of a file: the quantity, and the user's keys."""

import dataclasses
import numbers
from collections.abc import Callable

from mfcjax.base.errors import InputError
from mfcjax.files import names, units
from mfcjax.files.names import Column
from mfcjax.files.signal import Place, Samples
from mfcjax.files.units import Unit

_NAMES = {  # of the kinds of quantity
    units.SPEED: names.SPEED,
    "angular speed": rf"{names.SPEED}|omega|\w*drehzahl",
    "angle": r"angle|\w*winkel|theta|phi|position|pos",
    "length": r"position|pos|height|level|displacement",
}
_REFERENCE = r"^y|ref|reference|target|set ?point|desired|soll|sollwert|trajectory"
_BOOKKEEPING = (
    r"index|idx|^(id|no|nr|row|record|sample|count|counter)$|lap|sats|satellites|^(lat|long?)$|latitude|longitude"
    r"|heading|bearing|[hvp]dop"
)


@dataclasses.dataclass(frozen=True)
class Keys:
    """The keys of [reference] that settle what a file leaves open."""

    unit: str | None = None
    column: str | int | None = None
    time_column: str | int | None = None
    time_unit: str | None = None
    time_step: float | None = None
    sheet: str | int | None = None

    def __post_init__(self) -> None:
        step = self.time_step
        if step is None:
            return
        if isinstance(step, bool) or not isinstance(step, numbers.Real) or not 1e-12 <= step <= 1e12:
            raise InputError(f"time_step must be the seconds between two values, a number above 0, but is {step!r}.")
        if self.time_column is not None or self.time_unit is not None:
            raise InputError("time_step is in seconds, for a file without a time. Remove time_column and time_unit.")


@dataclasses.dataclass(frozen=True)
class Quantity:
    """What to look for in a file, and how to know it from the other columns."""

    name: str
    unit: Unit
    """The values are converted to it. If its name is empty, they are taken as they stand."""
    named: str
    """A pattern for the names of its columns."""
    not_named: str = "(?!)"
    """A pattern for the names of columns that only look like it."""
    unit_is_default: bool = False
    """Whether values without a unit are taken to be in `unit`."""
    derivatives: int = 2
    """How many of its derivatives will be used."""
    doubts: Callable[[Samples, Samples, str, Place], tuple[str, ...]] = lambda *_: ()
    """Warnings, from the time, the converted values, the file's unit and the place of each sample."""
    is_measured: bool = False
    """Whether only its samples count, and no curve through them. Then it may have gaps."""

    @classmethod
    def in_unit(cls, name: str, unit: str, derivatives: int) -> "Quantity":
        """A quantity of which only the unit is known."""
        wanted = units.named(unit)
        named = "|".join(filter(None, [_REFERENCE, _NAMES.get(wanted.kind)]))
        return cls(name, wanted, named, unit_is_default=True, derivatives=derivatives)

    @classmethod
    def measured(cls, name: str, unit: str) -> "Quantity":
        """A channel of a rig's log. Its column is always named, so nothing need mark it."""
        return cls(name, units.named(unit), "(?!)", unit_is_default=True, is_measured=True)

    def converted(self, values: Samples, unit: Unit) -> Samples:
        return values * (unit.factor / self.unit.factor) + (unit.offset - self.unit.offset) / self.unit.factor

    def foreign_unit(self, column: Column) -> str | None:
        return column.foreign_unit(self.unit.kind) if self.unit.name else None

    def is_in(self, column: Column) -> bool:
        """Whether the header marks the column as this quantity."""
        is_marked = column.says(self.named) or column.units_of(self.unit.kind)
        return bool(is_marked) and not self._is_ruled_out(column)

    def may_be_in(self, column: Column) -> bool:
        """Whether nothing speaks against it, so that the column can be offered."""
        if self.is_in(column):
            return True
        has_other_unit = column.hints_at_a_unit or any(text.strip("-[]() ") for text in column.unit_texts)
        is_other = (has_other_unit and self.unit.name) or column.says(_BOOKKEEPING)
        return not (is_other or self._is_ruled_out(column))

    def _is_ruled_out(self, column: Column) -> bool:
        is_distance = column.is_distance and self.unit.kind == units.SPEED and not column.units_of(units.SPEED)
        return bool(column.says(self.not_named) or self.foreign_unit(column) or is_distance)
