"""A row per straight segment, as regulations give them: a duration, with the values at its ends or with a slope."""

from typing import NamedTuple

import numpy as np

from mfcjax.base.errors import InputError
from mfcjax.files import choice, names, units
from mfcjax.files.cells import Cells
from mfcjax.files.layouts.samples import find_footer
from mfcjax.files.names import Column
from mfcjax.files.request import Keys, Quantity
from mfcjax.files.signal import MAX_SAMPLES, Samples, Series, check_increasing
from mfcjax.files.table import Table
from mfcjax.files.units import Unit

_START = r"start\w*|initial|begin|from|von|anfang\w*"
_END = r"end\w*|final|to|bis"
_ACCELERATION = Quantity(units.ACCELERATION, units.named("m/s²"), names.ACCELERATION)


class _Corners(NamedTuple):
    values: Samples
    unit: Unit
    source: str


def read(table: Table, quantity: Quantity, keys: Keys) -> Series | None:
    """The series, or None if the table is not one of segments."""
    lengths = [c for c in table.columns if c.says(names.DURATION)]
    shape = _shape(table, quantity, keys) if len(lengths) == 1 and keys.time_column is None else []
    if not shape:
        return None
    columns = table.read([*shape, *lengths])
    count, footer = find_footer(columns[:-1])
    if not count:
        return None
    *cells, length = (column[:count] for column in columns)
    time_unit = choice.unit_of_time(lengths[0], keys.time_unit) or units.SECOND
    durations = _durations(length, time_unit)
    if len(shape) == 2:
        corners = _between_ends(shape, cells, quantity, keys)
    else:
        corners = _from_slopes(shape[0], cells[0], durations, keys)
    time, values, lines = _sampled(durations, corners.values, length.lines)
    notes = (
        f"{count:,} straight segments, sampled at least once a second.",
        f"Time: the sum of {length.title}, in {time_unit.name}.",
        f"{quantity.name.capitalize()}: {corners.source}.",
        *choice.unused(table, [*shape, *lengths]),
        *filter(None, [footer]),
    )
    return Series(time, values, corners.unit, lines, notes)


def _durations(length: Cells, unit: Unit) -> Samples:
    durations = length.numbers() * unit.factor
    if (empty := np.flatnonzero(durations <= 0)).size:
        raise length.refuse(empty[0], "a positive duration")
    if durations.sum() + len(durations) > MAX_SAMPLES:
        raise InputError(f"The segments last over {MAX_SAMPLES:,} s. Check time_unit in [reference].")
    check_increasing(np.append(0, np.cumsum(durations)), lambda i: length.place(max(i - 1, 0)))
    return durations


def _sampled(durations: Samples, corners: Samples, lines: list[int]) -> tuple[Samples, Samples, np.ndarray]:
    """Times, values and lines. Samples are later joined by curves, so a straight segment needs more than its ends."""
    knots, pieces = np.append(0, np.cumsum(durations)), np.ceil(durations).astype(int)
    time = np.interp(np.arange(pieces.sum() + 1), np.append(0, np.cumsum(pieces)), knots)
    return time, np.interp(time, knots, corners), np.append(np.repeat(lines, pieces), lines[-1])


def _shape(table: Table, quantity: Quantity, keys: Keys) -> list[Column]:
    """The columns of the start and the end, or that of the acceleration, or none."""
    marked = [c for c in table.columns if quantity.is_in(c) or c.says(f"^({_START}|{_END})$")]
    starts, ends = [c for c in marked if c.says(_START)], [c for c in marked if c.says(_END)]
    is_timed = bool(choice.marked_as_time(table))
    if len(starts) == len(ends) == 1 and (quantity.is_in(starts[0]) or not is_timed):
        return starts + ends
    if is_timed:
        return []
    slopes = [c for c in table.columns if _ACCELERATION.is_in(c)]
    if len(slopes) == 1 and quantity.unit.kind == units.SPEED:
        return slopes
    if keys.column is None and marked:
        raise InputError(
            f"The table has durations, but does not say how the {quantity.name} changes during each. "
            f"Give it a column for the start {quantity.name} and one for the end {quantity.name}."
        )
    return []


def _between_ends(columns: list[Column], cells: list[Cells], quantity: Quantity, keys: Keys) -> _Corners:
    unit, known = choice.unit_of_values(columns[0], quantity, keys.unit)
    choice.unit_of_values(columns[1], quantity, unit.name or None)
    starts, ends = cells
    start, end = starts.numbers(), ends.numbers()
    if (jumps := np.flatnonzero(start[1:] != end[:-1])).size:
        raise InputError(
            f"The segment at {starts.place(jumps[0] + 1)} does not start where that at {ends.place(jumps[0])} ends. "
            f"Correct one of them: the {quantity.name} cannot jump."
        )
    return _Corners(np.append(start[0], end), unit, f"from {starts.title} to {ends.title}, {known}")


def _from_slopes(column: Column, cells: Cells, durations: Samples, keys: Keys) -> _Corners:
    """Speeds from rest. Of the units of speed, only m/s tells the acceleration's: beside km/h it is often m/s²."""
    key, of_speed = keys.unit, units.parse(str(keys.unit), units.SPEED)
    if of_speed:
        key = "m/s²" if of_speed.factor == 1 and not column.units_of(units.ACCELERATION) else None
    unit, known = choice.unit_of_values(column, _ACCELERATION, key)
    speeds = np.append(0, np.cumsum(cells.numbers() * unit.factor * durations)).round(9) + 0.0
    return _Corners(speeds, units.named("m/s"), f"from rest, with the acceleration of {column.title}, {known}")
