"""Which columns and units to use. Where the file leaves a choice, the user makes it."""

import dataclasses
import re
from collections.abc import Sequence

from mfcjax.cruise.files.cells import STAMP, is_number, quote
from mfcjax.cruise.files.names import TIME_SPELLINGS, TIME_UNITS, Column, is_unit, words
from mfcjax.cruise.files.table import Table
from mfcjax.cruise.profile import speed_unit
from mfcjax.errors import InputError, unknown


@dataclasses.dataclass(frozen=True)
class Options:
    """The keys of [reference] that settle what a table leaves open."""

    unit: str | None
    column: str | int | None
    time_column: str | int | None
    time_unit: str | None


def listing(items: Sequence[str | Column]) -> str:
    shown = [quote(i) if isinstance(i, str) else i.title.removeprefix("column ") for i in items[:30]]
    return ", ".join(shown) + (f" and {len(items) - 30} more" if len(items) > 30 else "")


def ask(cause: str, key: str, choices: Sequence[Column]) -> InputError:
    first = choices[0]
    unique = first.name and [c.name for c in choices].count(first.name) == 1 and '"' not in first.name
    example = f'"{first.name}"' if unique else first.index + 1
    return InputError(f"{cause} Choose from {listing(choices)}: add, say, {key} = {example} to [reference].")


def find(key: str, wanted: str | int, names: Sequence[str]) -> int:
    """The index of a name, given in any case and with or without its unit, or of a number from 1."""
    if isinstance(wanted, str):
        bare = [re.sub(r"\s*[(\[][^(\[]*$", "", name) for name in names]
        for same, among in ((str, names), (str.casefold, names), (words, names), (words, bare)):
            found = [i for i, name in enumerate(among) if name and same(name) == same(wanted)]
            if len(found) == 1:
                return found[0]
            if found:
                numbers = " or ".join(f"{key} = {i + 1}" for i in found)
                raise InputError(f"{wanted!r} names more than one. Write {numbers} in [reference].")
        if re.fullmatch(r"[0-9]{1,9}", wanted):
            wanted = int(wanted)
        elif any(names):
            raise unknown(key, wanted, filter(None, names))
    if isinstance(wanted, int) and not isinstance(wanted, bool) and 1 <= wanted <= len(names):
        return wanted - 1
    raise InputError(f"There is no {key} {wanted!r}. Give a number from 1 to {len(names)} in [reference].")


def _named(table: Table, key: str, wanted: str | int) -> Column:
    columns = {c.index: c for c in table.columns}
    every = [columns.get(i, Column(i)) for i in range(max(table.width, max(columns) + 1))]
    return every[find(key, wanted, [c.name for c in every])]


def time_columns(table: Table, options: Options) -> list[Column]:
    """The columns that may be the time."""
    if options.time_column is not None:
        return [_named(table, "time_column", options.time_column)]
    columns = table.columns
    if options.column is not None:
        speed = _named(table, "column", options.column)
        columns = [c for c in columns if c != speed]
    found = [c for c in columns if c.is_time and table.sampled(c)]
    found = found or [c for c in columns if any(map(STAMP.fullmatch, table.sampled(c)[:1]))]
    if found:
        return found
    if len(table.columns) == 2 and not any(c.name for c in columns):
        return columns[:1]
    if all(is_unit(c.name) for c in columns) and (found := [c for c in columns if c.name == "s"]):
        return found  # a unit among units, not the symbol of distance
    if distance := [c for c in columns if c.is_distance]:
        raise InputError(
            f"The table gives speed over distance ({distance[0].title}), not over time. Add a column of "
            "times to the file; if it has one, name it with time_column in [reference]."
        )
    raise ask("No column is marked as the time.", "time_column", columns or table.columns)


def speed_column(table: Table, options: Options, times: list[Column]) -> Column:
    if options.column is not None:
        column = _named(table, "column", options.column)
        if column in times:
            raise InputError(f"The time and the speed are both {column.title}. Change one in [reference].")
        return column
    others = [c for c in table.columns if c not in times]
    speeds = [c for c in others if c.is_speed]
    if len(speeds) > 1:
        raise ask("Several columns hold a speed.", "column", speeds)
    if speeds:
        return speeds[0]
    numeric = [c for c in others if any(map(is_number, table.sampled(c)))]
    if not numeric:
        raise InputError("No column of speeds was found beside the time. Add one to the file.")
    if len(others) == 1 and not (others[0].is_other or others[0].is_time):
        return others[0]
    raise ask("No column is marked as the vehicle's speed.", "column", numeric)


def with_unit_beside(table: Table, column: Column) -> Column:
    """The column with the unit that the next one gives on every row, where there is such a column."""
    for beside in table.columns:
        if beside.index == column.index + 1 and beside.says("units?|einheit"):
            units = sorted(set(table.sampled(beside)))
            if len(units) > 1:
                raise InputError(
                    f"The rows of {column.title} have several units: {listing(units)}. "
                    "Keep only the rows of the vehicle's speed."
                )
            return dataclasses.replace(column, below=" ".join([column.below, *units]))
    return column


def unit_of_speed(column: Column, given: str | None) -> str:
    given = None if given is None else speed_unit(given)
    if column.has_other_unit:
        raise InputError(
            f"The unit of {column.title} is not km/h, m/s or mph. Convert it, "
            "or choose another with column in [reference]."
        )
    stated = column.speed_units
    if given and stated and given not in stated:
        raise InputError(
            f'The speed in {column.title} is in {stated[0]}, but unit = "{given}". '
            "Remove unit from [reference], or correct the file."
        )
    if not given and len(stated) != 1:
        raise InputError(
            f"The file does not give one unit for the speed in {column.title}. "
            'Add unit = "km/h" to [reference], or "m/s" or "mph".'
        )
    return given or stated[0]


def unit_of_time(column: Column, given: str | None) -> str | None:
    if column.has_other_unit:
        raise InputError(f"The unit of {column.title} is none of {', '.join(TIME_UNITS)}. Convert it.")
    if given is None:
        return column.time_unit
    unit = next((u for u, pattern in TIME_SPELLINGS.items() if re.fullmatch(pattern, words(str(given)))), None)
    if unit is None:
        raise unknown("time_unit", given, TIME_UNITS)
    if column.time_unit not in (None, unit):
        raise InputError(
            f'The time in {column.title} is in {column.time_unit}, but time_unit = "{unit}". '
            "Remove time_unit from [reference], or correct the file."
        )
    return unit


def unused(table: Table, used: Sequence[Column]) -> tuple[str, ...]:
    """The note on the columns that play no part."""
    others = [c for c in table.columns if c not in used]
    flat = " The road is taken as flat." * any(c.says(r"\w*grade?|gradient|slope|steigung") for c in others)
    return (f"Columns not used: {listing(others)}.{flat}",) if others else ()
