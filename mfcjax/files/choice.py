"""Which columns and units to use. Where the file leaves a choice the user makes it, among those that can be right."""

import re
from collections.abc import Sequence

import numpy as np

from mfcjax.base.errors import InputError, unknown
from mfcjax.files import units
from mfcjax.files.cells import DATE, STAMP, quote, rough_numbers
from mfcjax.files.names import DATE_NAME, DURATION, Column
from mfcjax.files.request import Keys, Quantity
from mfcjax.files.table import TextTable
from mfcjax.files.units import Unit, words

_NO_TIME = "add time_step = … to [reference], with the seconds between the values"
_MAX_LISTED = 30  # names in one message
_TIMER = r"lap|runden\w*|trip|moving|since|remaining|sector|split|best|mile|\d+ ?(kph|mph|km h)"


def listing(items: Sequence[str | Column]) -> str:
    shown = [quote(i) if isinstance(i, str) else i.title.removeprefix("column ") for i in items[:_MAX_LISTED]]
    more = f" and {len(items) - _MAX_LISTED} more" if len(items) > _MAX_LISTED else ""
    return ", ".join(shown) + more


def ask(cause: str, key: str, choices: Sequence[Column], any_will_do: bool = True) -> InputError:
    """The error that asks for a choice. It gives one as an example only if that one cannot be far wrong."""
    first = choices[0]
    unique = first.name and [c.name for c in choices].count(first.name) == 1 and not re.search(r'["\\]', first.name)
    example = f'"{first.name}"' if unique else first.index + 1
    advice = f"add, say, {key} = {example} to" if any_will_do else f"add {key} = … with its name or number to"
    return InputError(f"{cause} Choose from {listing(choices)}: {advice} [reference].")


def find(key: str, wanted: str | int, names: Sequence[str], offered: Sequence[str] | None = None) -> int:
    """The index of a name, given in any case and with or without its unit, or of a number from 1."""
    if isinstance(wanted, str):
        bare = [re.sub(r"\s*[(\[（][^(\[（]*$", "", name[:200]) for name in names]
        for same, among in ((str, names), (str.casefold, names), (words, names), (str, bare), (words, bare)):
            found = [i for i, name in enumerate(among) if name and same(name) == same(wanted)]
            if len(found) == 1:
                return found[0]
            if found:
                numbers = " or ".join(f"{key} = {i + 1}" for i in found)
                raise InputError(f"{wanted!r} names more than one. Write {numbers} in [reference].")
        if re.fullmatch(r"[0-9]{1,9}", wanted):
            wanted = int(wanted)
        elif any(names):
            choices = list(filter(None, names if offered is None else offered))
            raise unknown(key, wanted, choices) if choices else InputError(f"There is no {key} {wanted!r}. Remove it.")
    if isinstance(wanted, int) and not isinstance(wanted, bool) and 1 <= wanted <= len(names):
        return wanted - 1
    raise InputError(f"There is no {key} {wanted!r}. Give a number from 1 to {len(names)} in [reference].")


def named(table: TextTable, key: str, wanted: str | int, offered: Sequence[Column]) -> Column:
    """The column that the user names. For a misspelt name, only those in `offered` are suggested."""
    columns = {c.index: c for c in table.columns}
    every = [columns.get(i, Column(i)) for i in range(max(table.width, max(columns) + 1))]
    return every[find(key, wanted, [c.name for c in every], [c.name for c in offered])]


def rises(table: TextTable, column: Column) -> bool:
    """Whether the column's first cells could be times."""
    texts = table.sampled(column)
    if any(STAMP.fullmatch(text) or DATE.fullmatch(text) for text in texts[:2]):
        return True
    steps = np.diff(rough_numbers(texts))
    return bool(np.count_nonzero(steps > 0) > 2 * np.count_nonzero(steps < 0))


def marked_as_time(table: TextTable) -> list[Column]:
    found = [c for c in table.columns if c.is_time and table.sampled(c)]
    plain = [c for c in found if c.name not in ("T", "h", "H", "d", "D")]  # or a temperature, height or distance
    found = plain if any(rises(table, c) and not c.says(DATE_NAME) for c in plain) else found
    return found or [c for c in table.columns if any(map(STAMP.fullmatch, table.sampled(c)[:1]))]


def fraction_of(table: TextTable, seconds: Column) -> Column | None:
    """The column that holds what these whole seconds leave, as stamp.nsecs does for stamp.secs."""
    stem, _, last = words(seconds.name).rpartition(" ")
    if units.parse(last) != units.SECOND or (rough_numbers(table.sampled(seconds)) % 1).any():
        return None
    for column in table.columns:
        own_stem, _, last = words(column.name).rpartition(" ")
        if own_stem == stem and (unit := units.parse(last, units.TIME)) and unit.factor < 1:
            parts = rough_numbers(table.sampled(column)) * unit.factor
            if parts.size and ((parts >= 0) & (parts < 1)).all():
                return column
    return None


def time_columns(table: TextTable, quantity: Quantity, keys: Keys) -> list[Column]:
    """The columns that may be the time, or its date. Timers that run beside a clock are left out."""
    if keys.time_column is not None:
        return [named(table, "time_column", keys.time_column, marked_as_time(table) or table.columns)]
    chosen = None if keys.column is None else value_column(table, quantity, keys, [])
    if found := [c for c in marked_as_time(table) if c != chosen]:
        running = [c for c in found if rises(table, c) and not c.says(DATE_NAME)]
        clocks = [c for c in running if not c.says(_TIMER)] or running
        return [c for c in found if c in clocks or c.says(DATE_NAME)] if clocks else found
    columns = [c for c in table.columns if c != chosen]
    if len(table.columns) == 2 and not table.has_header and rises(table, columns[0]):
        return columns[:1]
    is_of_units = all(units.parse(c.name) for c in columns)  # then "s" is not the symbol of distance
    in_seconds = [c for c in columns if (is_of_units and c.name == "s") or (c.unit_texts and c.units_of(units.TIME))]
    if len(in_seconds) == 1 and rises(table, in_seconds[0]) and not in_seconds[0].says(DURATION):
        return in_seconds
    if distance := [c for c in columns if c.is_distance and not quantity.is_in(c)]:
        raise InputError(
            f"The table gives {quantity.name} over distance ({distance[0].title}), not over time. Add a column of "
            "times to the file; if it has one, name it with time_column in [reference]."
        )
    full = [c for c in columns if len(table.sampled(c)) >= 0.9 * len(table.sample)]
    possible = [c for c in full if rises(table, c) and not (quantity.is_in(c) or c.foreign_unit(units.TIME))]
    if possible and len(table.columns) > 1:
        cause = f"No column is marked as the time. If there is none, {_NO_TIME}."
        raise ask(cause, "time_column", possible, any_will_do=False)
    raise InputError(f"The file has no column of times. If its values are evenly spaced, {_NO_TIME}.")


def value_column(table: TextTable, quantity: Quantity, keys: Keys, times: Sequence[Column]) -> Column:
    clocks = marked_as_time(table)
    others = [c for c in table.columns if c not in times and c not in clocks]
    if keys.column is None:
        numeric = [c for c in others if quantity.is_in(c) or rough_numbers(table.sampled(c)[:50]).size]
        _ask_if_some_are_constant(table, [c for c in numeric if quantity.is_in(c)], quantity)
        return one_of(numeric, quantity, "column", alone=len(others) == 1)
    column = named(table, "column", keys.column, [c for c in others if quantity.is_measured or quantity.may_be_in(c)])
    if column in times:
        raise InputError(f"The time and the {quantity.name} are both {column.title}. Change one in [reference].")
    return column


def _ask_if_some_are_constant(table: TextTable, marked: Sequence[Column], quantity: Quantity) -> None:
    """Of several channels, one that never changes is not the one to suggest."""
    if len(marked) < 2:
        return
    read = table.read(marked)
    constant = [c for c, cells in zip(marked, read, strict=True) if len(set(rough_numbers(set(cells.texts)))) < 2]
    if 0 < len(constant) < len(marked):
        cause = f"Several columns hold a {quantity.name}, and it never changes in {listing(constant)}."
        raise ask(cause, "column", [*(c for c in marked if c not in constant), *constant])


def one_of(candidates: Sequence[Column], quantity: Quantity, noun: str, alone: bool) -> Column:
    """The only column or signal that is marked as the quantity, or that is `alone` and may be it."""
    marked = [c for c in candidates if quantity.is_in(c)]
    possible = marked or [c for c in candidates if quantity.may_be_in(c)]
    if len(marked) > 1:
        raise ask(f"Several {noun}s hold a {quantity.name}.", "column", marked)
    if marked or (possible and alone):
        return possible[0]
    if possible:
        raise ask(f"No {noun} is marked as the {quantity.name}.", "column", possible, any_will_do=False)
    alike = [c for c in candidates if c.says(quantity.named)]
    for column in alike:
        if not column.says(quantity.not_named):
            _check_kind(column, quantity)
    alike = [c for c in alike if not quantity.foreign_unit(c)]
    passed_over = f" By its name, {listing(alike[:1])} is another; only the key column can choose it." if alike else ""
    raise InputError(f"No {noun} holds the {quantity.name}: add it to the file.{passed_over}")


def _check_kind(column: Column, quantity: Quantity) -> None:
    if foreign := quantity.foreign_unit(column):
        raise InputError(
            f"The unit of {column.title} is {foreign}, not {_either(units.of_kind(quantity.unit.kind))}. "
            f"Convert it, or choose a column that holds the {quantity.name}."
        )


def _either(names: Sequence[str]) -> str:
    return " or ".join(filter(None, [", ".join(names[:-1][:3]), names[-1] if len(names) < 5 else "the like"]))


def unit_of_values(column: Column, quantity: Quantity, key: str | None) -> tuple[Unit, str]:
    """The unit of the column, and in words how it is known."""
    if not quantity.unit.name:
        if key is not None:
            raise InputError(f"The {quantity.name} has no unit to convert to. Remove unit from [reference].")
        return quantity.unit, "as it stands, with no unit to convert to"
    kind = quantity.unit.kind
    given = None if key is None else units.given(f"unit of {quantity.name}", key, kind)
    _check_kind(column, quantity)
    stated = column.units_of(kind)
    if given and stated and given not in stated:
        raise InputError(
            f'The {quantity.name} in {column.title} is in {stated[0].name}, but unit = "{given.name}". '
            "Remove unit from [reference], or correct the file."
        )
    if given or len(stated) == 1:
        unit = given or stated[0]
        return unit, f"in {unit.name}"
    if quantity.unit_is_default and not (column.slots or column.hints_at_a_unit):
        return quantity.unit, f"taken to be in {quantity.unit.name}"
    choices = _either([f'"{name}"' for name in units.of_kind(kind)[:4]])
    raise InputError(
        f"The file does not give one known unit for the {quantity.name} in {column.title}. "
        f"Add the one that it is in to [reference]: unit = {choices}."
    )


def unit_of_time(column: Column, key: str | None) -> Unit | None:
    if foreign := column.foreign_unit(units.TIME):
        raise InputError(f"The unit of {column.title} is {foreign}, and none of s, ms, us, ns, min, h, d. Convert it.")
    stated = min(column.units_of(units.TIME), key=units.UNITS.index, default=None)
    if key is None:
        return stated
    given = units.given("time_unit", key, units.TIME)
    if stated and stated.factor != given.factor:
        raise InputError(
            f'The time in {column.title} is in {stated.name}, but time_unit = "{given.name}". '
            "Remove time_unit from [reference], or correct the file."
        )
    return given


def unused(table: TextTable, used: Sequence[Column]) -> tuple[str, ...]:
    """The note on the columns that play no part."""
    indices = {c.index for c in used}
    others = [c for c in table.columns if c.index not in indices]
    return (f"Columns not used: {listing(others)}.",) if others else ()
