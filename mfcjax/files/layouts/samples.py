"""A row per sample: a column of times, and one of values."""

import re
from collections.abc import Sequence

import numpy as np

from mfcjax.base.errors import InputError
from mfcjax.files import choice, times, units
from mfcjax.files.cells import DATE, MISSING, Cells, is_value
from mfcjax.files.layouts.signals import unit_column
from mfcjax.files.names import DATE_NAME, Column
from mfcjax.files.request import Keys, Quantity
from mfcjax.files.signal import Series
from mfcjax.files.table import Table
from mfcjax.files.times import Times
from mfcjax.files.units import Unit


def read(table: Table, quantity: Quantity, keys: Keys) -> Series:
    candidates = choice.time_columns(table, quantity, keys)
    column = with_unit_beside(table, choice.value_column(table, quantity, keys, candidates))
    unit, known = choice.unit_of_values(column, quantity, keys.unit)
    fractions = {c: fraction for c in candidates if (fraction := choice.fraction_of(table, c))}
    of_time = [*(c for c in candidates if c not in fractions.values()), *fractions.values()]
    values, *clocks = table.read([column, *of_time])
    is_one_of_many = keys.column is not None and len(table.columns) > 2
    rows, notes, warnings = rows_with_values(values, clocks, is_one_of_many, quantity.is_measured)
    values = values[rows]
    numbers = values.numbers()
    cells = {c: cells[rows] for c, cells in zip(of_time, clocks, strict=True)}
    used, time, passed_over = _time(table, keys, cells, fractions)
    notes = (
        f"Time: {used[0].title}, {time.how}.",
        f"{quantity.name.capitalize()}: {column.title}, {known}.",
        f"{len(numbers):,} rows, on lines {values.lines[0]} to {values.lines[-1]}.",
        *choice.unused(table, [column, *used, *filter(None, [unit_column(table, column)])]),
        *notes,
    )
    warnings = (*passed_over, *warnings, *other_unit_above(table, column, unit))
    return Series(time.seconds, numbers, unit, np.array(values.lines), notes, warnings, time.origin, time.day)


def with_unit_beside(table: Table, column: Column) -> Column:
    beside = unit_column(table, column)
    if beside is None:
        return column
    found = sorted(set(table.read([beside])[0].texts))
    if len(found) > 1:
        raise InputError(
            f"The rows of {column.title} have several units: {choice.listing(found)}. Keep only the rows of one signal."
        )
    return column.with_unit(*found)


def other_unit_above(table: Table, column: Column, unit: Unit) -> tuple[str, ...]:
    """A warning if the column states no unit, and a title mentions another than the one taken."""
    mentioned = [u for u in units.mentioned(table.preamble[-200:]) if u.kind == unit.kind]
    if column.units_of(unit.kind) or not mentioned or unit in mentioned:
        return ()
    return (f"The text above the data mentions {mentioned[0].name}. Check that the values are in {unit.name}.",)


def find_footer(columns: Sequence[Cells]) -> tuple[int, str | None]:
    """How many rows there are up to the last with a value in any of the columns, and a note on the rest."""
    lines = columns[0].lines
    end = len(lines)
    while end and not any(is_value(cells.texts[end - 1]) for cells in columns):
        end -= 1
    if end == 0 and lines:
        raise columns[0].refuse(0, "a value that can be read")
    return end, f"From line {lines[end]} on there are no samples: left out." if end < len(lines) else None


def rows_with_values(
    values: Cells, clocks: Sequence[Cells], is_one_of_many: bool, may_have_gaps: bool
) -> tuple[slice | list[int], list[str], list[str]]:
    """The rows to use, and the notes and warnings on the others."""
    notes, warnings = [], []
    end, footer = find_footer(clocks or [values])
    if footer:
        has_numbers = any(text[:1].isdigit() for cells in (values, *clocks) for text in cells.texts[end:])
        (warnings if has_numbers else notes).append(footer)
    given = [i for i, text in enumerate(values.texts[:end]) if text.lower() not in MISSING]
    if len(given) < 2:
        raise InputError(f"There are fewer than two samples in {values.title}. A profile needs two or more.")
    rows = slice(given[0], given[-1] + 1)
    holes = np.count_nonzero(np.diff(given) > 1)
    is_slower = clocks and holes >= max(3, len(given) / 2)  # a channel that is logged less often than the others
    if is_slower or (may_have_gaps and len(given) < end):
        return given, [*notes, f"Rows without a value in {values.title} are left out: {end - len(given):,}."], warnings
    if left_out := end - (rows.stop - rows.start):
        # Cycles of different lengths, side by side, leave the shorter columns empty.
        first, last = values.lines[given[0]], values.lines[given[-1]]
        (notes if is_one_of_many and rows.start == 0 else warnings).append(
            f"There is a value only from line {first} to line {last}. Rows left out: {left_out:,}."
        )
    return rows, notes, warnings


def _time(
    table: Table, keys: Keys, cells: dict[Column, Cells], fractions: dict[Column, Column]
) -> tuple[list[Column], Times, list[str]]:
    """The columns used, the time, and warnings. `fractions` has the column that goes with one of whole seconds."""
    clocks = [c for c in cells if c not in fractions.values()]
    dates = [c for c in clocks if _holds_dates(c, cells[c])][: len(clocks) - 1]

    def reading(clock: Column) -> Times:
        unit = choice.unit_of_time(clock, keys.time_unit)
        if fraction := fractions.get(clock):
            return times.in_two_columns(cells[clock], cells[fraction], fraction.units_of(units.TIME)[0])
        beside = cells[dates[0]].texts if dates else None
        return times.read(cells[clock], unit, keys.time_unit is not None, beside, _decimal_mark(table, cells[clock]))

    readings: dict[Column, Times] = {}
    faults: dict[Column, str] = {}
    for clock in (c for c in clocks if c not in dates):
        try:
            readings[clock] = reading(clock)
        except InputError as error:
            faults[clock] = str(error)
    if not readings:
        raise InputError(next(iter(faults.values())))
    best, disagreeing = _most_regular(readings)
    faults |= dict.fromkeys(disagreeing, "The two disagree.")
    warnings = [f"The time is from {best.title}, not {c.title}. {cause}" for c, cause in faults.items()]
    return [best, *dates[:1], *filter(None, [fractions.get(best)])], readings[best], warnings


def _decimal_mark(table: Table, cells: Cells) -> str | None:
    is_pointed = table.separator == "," and any("." in text for text in cells.texts)
    return table.decimal_mark or ("." if is_pointed else None)


def _most_regular(readings: dict[Column, Times]) -> tuple[Column, list[Column]]:
    """That clock, and those that are nearly as regular and disagree with it. Its equals must agree."""
    flaws = {c: np.count_nonzero(np.diff(time.seconds) <= 0) for c, time in readings.items()}
    best = min(readings, key=lambda c: (flaws[c], not c.units_of(units.TIME)))
    differing = [c for c in readings if not np.allclose(readings[c].seconds, readings[best].seconds, 1e-3, 1)]
    if any(flaws[c] == flaws[best] for c in differing):
        raise choice.ask("Several columns hold a time, and they disagree.", "time_column", list(readings), False)
    return best, [c for c in differing if 10 * flaws[c] < len(readings[c].seconds)]


def _holds_dates(column: Column, cells: Cells) -> bool:
    form = rf"{DATE.pattern}|\d{{5,8}}" if column.says(DATE_NAME) else DATE.pattern
    return all(re.fullmatch(form, text, re.IGNORECASE) for text in cells.texts[:2])
