"""The ways in which a table can hold a signal: as samples with their times, as values alone, or as segments."""

import dataclasses
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mfcjax.base.errors import InputError
from mfcjax.files import choice, long_format, names, times, units
from mfcjax.files.cells import DATE, MISSING, Cells, is_value, rough_numbers
from mfcjax.files.names import DATE_NAME, Column
from mfcjax.files.request import Keys, Quantity
from mfcjax.files.signal import MAX_SAMPLES, Samples, Series, check_increasing
from mfcjax.files.table import TextTable
from mfcjax.files.times import Times
from mfcjax.files.units import Unit

_START = r"start\w*|initial|begin|from|von|anfang\w*"
_END = r"end\w*|final|to|bis"
_ACCELERATION = Quantity(units.ACCELERATION, units.named("m/s²"), names.ACCELERATION)


def read(table: TextTable, quantity: Quantity, keys: Keys) -> Series:
    table, keys = long_format.select(table, quantity, keys)
    if step := _time_step(table, keys):
        series = _read_untimed(table, quantity, keys, step)
    else:
        series = _read_segments(table, quantity, keys) or _read_samples(table, quantity, keys)
    return dataclasses.replace(series, notes=table.notes + series.notes, warnings=table.warnings + series.warnings)


# A row per sample: a column of times, and one of values


def _read_samples(table: TextTable, quantity: Quantity, keys: Keys) -> Series:
    candidates = choice.time_columns(table, quantity, keys)
    column = _with_unit_beside(table, choice.value_column(table, quantity, keys, candidates))
    unit, known = choice.unit_of_values(column, quantity, keys.unit)
    fractions = {c: fraction for c in candidates if (fraction := choice.fraction_of(table, c))}
    of_time = [*(c for c in candidates if c not in fractions.values()), *fractions.values()]
    values, *clocks = table.read([column, *of_time])
    is_one_of_many = keys.column is not None and len(table.columns) > 2
    rows, notes, warnings = _rows_with_values(values, clocks, is_one_of_many, quantity.is_measured)
    values = values[rows]
    numbers = values.numbers()
    cells = {c: cells[rows] for c, cells in zip(of_time, clocks, strict=True)}
    used, time, passed_over = _time(table, keys, cells, fractions)
    notes = (
        f"Time: {used[0].title}, {time.how}.",
        f"{quantity.name.capitalize()}: {column.title}, {known}.",
        f"{len(numbers):,} rows, on lines {values.lines[0]} to {values.lines[-1]}.",
        *choice.unused(table, [column, *used, *filter(None, [long_format.unit_column(table, column)])]),
        *notes,
    )
    warnings = (*passed_over, *warnings, *_other_unit_above(table, column, unit))
    return Series(time.seconds, numbers, unit, np.array(values.lines), notes, warnings, time.origin, time.day)


def _with_unit_beside(table: TextTable, column: Column) -> Column:
    beside = long_format.unit_column(table, column)
    if beside is None:
        return column
    found = sorted(set(table.read([beside])[0].texts))
    if len(found) > 1:
        raise InputError(
            f"The rows of {column.title} have several units: {choice.listing(found)}. Keep only the rows of one signal."
        )
    return column.with_unit(*found)


def _other_unit_above(table: TextTable, column: Column, unit: Unit) -> tuple[str, ...]:
    """A warning if the column states no unit, and a title mentions another than the one taken."""
    mentioned = [u for u in units.mentioned(table.preamble[-200:]) if u.kind == unit.kind]
    if column.units_of(unit.kind) or not mentioned or unit in mentioned:
        return ()
    return (f"The text above the data mentions {mentioned[0].name}. Check that the values are in {unit.name}.",)


def _find_footer(columns: Sequence[Cells]) -> tuple[int, str | None]:
    """How many rows there are up to the last with a value in any of the columns, and a note on the rest."""
    lines = columns[0].lines
    end = len(lines)
    while end and not any(is_value(cells.texts[end - 1]) for cells in columns):
        end -= 1
    if end == 0 and lines:
        raise columns[0].refuse(0, "a value that can be read")
    return end, f"From line {lines[end]} on there are no samples: left out." if end < len(lines) else None


def _rows_with_values(
    values: Cells, clocks: Sequence[Cells], is_one_of_many: bool, may_have_gaps: bool
) -> tuple[slice | list[int], list[str], list[str]]:
    """The rows to use, and the notes and warnings on the others."""
    notes, warnings = [], []
    end, footer = _find_footer(clocks or [values])
    if footer:
        has_numbers = any(text[:1].isdigit() for cells in (values, *clocks) for text in cells.texts[end:])
        remarks = warnings if has_numbers else notes
        remarks.append(footer)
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
        remarks = notes if is_one_of_many and rows.start == 0 else warnings
        remarks.append(f"There is a value only from line {first} to line {last}. Rows left out: {left_out:,}.")
    return rows, notes, warnings


def _time(
    table: TextTable, keys: Keys, cells: dict[Column, Cells], fractions: dict[Column, Column]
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


def _decimal_mark(table: TextTable, cells: Cells) -> str | None:
    is_pointed = table.separator == "," and any("." in text for text in cells.texts)
    return table.decimal_mark or ("." if is_pointed else None)


def _most_regular(readings: dict[Column, Times]) -> tuple[Column, list[Column]]:
    """That clock, and those that are nearly as regular and disagree with it. Its equals must agree."""
    flaws = {c: np.count_nonzero(np.diff(time.seconds) <= 0) for c, time in readings.items()}
    best = min(readings, key=lambda c: (flaws[c], not c.units_of(units.TIME)))
    differing = [c for c in readings if not np.allclose(readings[c].seconds, readings[best].seconds, 1e-3, 1)]
    if any(flaws[c] == flaws[best] for c in differing):
        raise choice.ask(
            "Several columns hold a time, and they disagree.", "time_column", list(readings), any_will_do=False
        )
    return best, [c for c in differing if 10 * flaws[c] < len(readings[c].seconds)]


def _holds_dates(column: Column, cells: Cells) -> bool:
    form = rf"{DATE.pattern}|\d{{5,8}}" if column.says(DATE_NAME) else DATE.pattern
    return all(re.fullmatch(form, text, re.IGNORECASE) for text in cells.texts[:2])


# Values without a time, `time_step` apart: in one column, or running on from line to line


def _time_step(table: TextTable, keys: Keys) -> float | None:
    """That of the key or of the file's header, which must not contradict each other."""
    if table.step is None:
        return keys.time_step
    stated = f"The file's header says that its samples are {table.step:g} s apart."
    if keys.time_column is not None or keys.time_unit is not None:
        raise InputError(f"{stated} Remove time_column and time_unit from [reference].")
    if keys.time_step is not None and not np.isclose(keys.time_step, table.step, 1e-3, 0):
        raise InputError(f"{stated} Remove time_step from [reference].")
    return table.step


def _read_untimed(table: TextTable, quantity: Quantity, keys: Keys, step: float) -> Series:
    if clocks := [c for c in choice.marked_as_time(table) if choice.rises(table, c)]:
        raise InputError(f"The file has a time, in {clocks[0].title}. Remove time_step from [reference].")
    if keys.column is None and not table.has_header and _runs_on(table):
        column, values, source, unused = table.columns[0], _line_by_line(table), "the values line by line", ()
    else:
        column = _with_unit_beside(table, choice.value_column(table, quantity, keys, []))
        others = table.columns if quantity.is_measured else table.columns[:2]  # so that a hole shows
        values, *_ = table.read([column, *others])
        source, unused = column.title, choice.unused(table, [column])
    unit, known = choice.unit_of_values(column, quantity, keys.unit)
    rows, notes, warnings = _rows_with_values(values, [], keys.column is not None, quantity.is_measured)
    if quantity.is_measured:
        warnings += _skipped_line(values.lines)
    values, time = values[rows], float(step) * np.arange(len(values.lines))[rows]
    notes = (
        f"Time: {'by the header,' if table.step else 'none in the file;'} the values are {step:g} s apart.",
        f"{quantity.name.capitalize()}: {source}, {known}.",
        f"{len(values.lines):,} samples, on lines {values.lines[0]} to {values.lines[-1]}.",
        *unused,
        *notes,
    )
    warnings = (*warnings, *_other_unit_above(table, column, unit))
    return Series(time - time[0], values.numbers(), unit, np.array(values.lines), notes, warnings, time[0])


def _skipped_line(lines: list[int]) -> list[str]:
    """A warning on the first line that lies between samples and holds none."""
    steps = np.diff(lines)
    skips = steps > steps.min()
    if not skips.any():
        return []
    line = lines[skips.argmax()] + 1
    return [f"Line {line} holds no sample, and takes no time. If samples were lost there, write NaN in their cells."]


def _runs_on(table: TextTable) -> bool:
    """Whether the lines continue each other. Values side by side in columns are nearer to those below them."""
    rows = [numbers for numbers in map(rough_numbers, table.sample) if numbers.size]
    widths = {len(numbers) for numbers in rows}
    if widths == {1}:
        return False
    if len(rows) < 2 or len(widths) > 2:
        return True
    along = np.abs(np.diff(np.concatenate(rows))).mean()
    down = np.abs(np.diff([numbers[: min(widths)] for numbers in rows], axis=0)).mean()
    return bool(along < down)


def _line_by_line(table: TextTable) -> Cells:
    texts, lines = [], []
    for line, cells in table.rows():
        filled = [text for cell in cells if (text := cell.removesuffix(table.columns[0].suffix).strip())]
        texts += filled
        lines += [line] * len(filled)
        if len(texts) > MAX_SAMPLES:
            raise InputError(
                f"The file has more values than the limit of {MAX_SAMPLES:,}. Keep the part that you need."
            )
    return Cells("the list of values", texts, lines)


# A row per straight segment, as regulations give them: a duration, with the values at its ends or with a slope


class _Corners(NamedTuple):
    values: Samples
    unit: Unit
    source: str


def _read_segments(table: TextTable, quantity: Quantity, keys: Keys) -> Series | None:
    """The series, or None if the table is not one of segments."""
    lengths = [c for c in table.columns if c.says(names.DURATION)]
    shape = _segment_columns(table, quantity, keys) if len(lengths) == 1 and keys.time_column is None else []
    if not shape:
        return None
    columns = table.read([*shape, *lengths])
    count, footer = _find_footer(columns[:-1])
    if not count:
        return None
    *cells, length = (column[:count] for column in columns)
    time_unit = choice.unit_of_time(lengths[0], keys.time_unit) or units.SECOND
    durations = _durations(length, time_unit)
    if len(shape) == 2:
        corners = _between_ends(shape, cells, quantity, keys)
    else:
        corners = _from_slopes(shape[0], cells[0], durations, keys)
    time, values, lines = _sampled_segments(durations, corners.values, length.lines)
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


def _sampled_segments(durations: Samples, corners: Samples, lines: list[int]) -> tuple[Samples, Samples, np.ndarray]:
    """Times, values and lines. Samples are later joined by curves, so a straight segment needs more than its ends."""
    knots, pieces = np.append(0, np.cumsum(durations)), np.ceil(durations).astype(int)
    time = np.interp(np.arange(pieces.sum() + 1), np.append(0, np.cumsum(pieces)), knots)
    return time, np.interp(time, knots, corners), np.append(np.repeat(lines, pieces), lines[-1])


def _segment_columns(table: TextTable, quantity: Quantity, keys: Keys) -> list[Column]:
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
