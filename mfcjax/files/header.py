"""The first rows of a file: the names and units of its columns, where its data begin, and an instrument's settings."""

import itertools
import re
from typing import NamedTuple

import numpy as np

from mfcjax.base.errors import InputError
from mfcjax.files import names, units
from mfcjax.files.cells import MISSING, is_comment, is_data, is_number, is_value, rough_numbers
from mfcjax.files.names import Column
from mfcjax.files.units import words

Rows = list[list[str]]

# Patterns over `words`.
_QUANTITIES = "|".join([names.SPEED, names.ACCELERATION, names.DURATION, names.VALUE])
_END_OF_HEADER = r"end of header"
_STEP = r"(x )?increment|delta ?[xt]|sampl(e|ing) (interval|period)"
_VALUE_UNIT = r"(y|vertical) units?( label)?"
_TIME_UNIT = r"(x|horizontal) units?( label)?"


# What the rows above the data say of each column


def named_columns(above: Rows, data: Rows, separator: str | None) -> tuple[list[Column], int]:
    """The columns that have a name or data, and the width of the header."""
    width = len(data[0])
    filled = sorted({i for cells in data for i, cell in enumerate(cells) if cell})
    if separator == " ":  # later rows may be footers or damaged
        filled = list(range(width))
        above = [_rejoined(cells, above) if len(cells) > width else cells for cells in above]
    columns = _columns(above, filled, width, separator) or [Column(i) for i in range(width)]
    last = max((c.index for c in columns if c.name), default=len(columns) - 1)
    used = [c for c in columns if c.name or (c.index in filled and c.index <= last)]
    return [_with_listed_unit(c, above) for c in used], len(columns)


def _rejoined(cells: list[str], above: Rows) -> list[str]:
    """A row of names, with those in one cell that hold spaces and are also listed on a line of their own."""
    for listed in above:
        places = [i for i in range(len(cells)) if 1 < len(listed) < len(cells) and cells[i : i + len(listed)] == listed]
        if places:
            cells = [*cells[: places[0]], " ".join(listed), *cells[places[0] + len(listed) :]]
    return cells


def _columns(above: Rows, filled: list[int], width: int, separator: str | None) -> list[Column]:
    """The columns that the rows above the data name, or nothing. Comments count if the other rows name none."""
    plain: Rows = []
    remarks: Rows = []
    for row in above:
        cells = _aligned(row, filled, width, separator)
        if _filled_count(cells) >= min(2, len(filled)) or _is_units(cells):
            if is_comment(row) and not (plain and _is_units(cells)):
                remarks.append(cells)
            else:
                plain.append(cells)
    for rows in (plain, remarks):
        at = _row_of_names(rows, filled if rows is plain else None)
        if at is not None:
            return _described(rows, at)
    return []


def _row_of_names(rows: Rows, filled: list[int] | None) -> int | None:
    """The last row that names the most of what is known; else one with a text for each of `filled`; else the units."""
    candidates = [i for i, cells in enumerate(rows) if not _is_units(cells)]
    if known := [i for i in candidates if _known_names(rows[i])]:
        return max(known, key=lambda i: (_known_names(rows[i]), i))
    end = max(candidates, default=-1) + 1  # only rows of units follow
    last = rows[end - 1] if end else []
    to_name = [i for i in filled or () if i or not _is_text(last)]  # pandas leaves its index without a name
    is_complete = to_name and all(any(last[i : i + 1]) for i in to_name)
    if is_complete and (end == len(rows) or _is_text(last)):
        return end - 1
    return end if end < len(rows) else None


def _described(rows: Rows, at: int) -> list[Column]:
    """The columns of `rows[at]`, with their units. Other rows tell apart the columns of one name."""
    header = rows[at]
    nearby = rows[at + 1 :] + [cells for cells in rows[:at][-1:] if len(cells) == len(header)]
    of_units = [cells for cells in nearby if _is_units(cells)]
    of_sources = [cells for cells in nearby if cells != header and cells not in of_units]

    columns = []
    for i, name in enumerate(header):
        if name and header.count(name) > 1 and (sources := cells_at(i, of_sources)):
            name = f"{name} ({sources[0]})"
        columns.append(Column(i, name, tuple(cells_at(i, of_units))))
    return columns


def cells_at(index: int, rows: Rows) -> list[str]:
    """Those that are not empty."""
    return [cells[index] for cells in rows if index < len(cells) and cells[index]]


def _filled_count(cells: list[str]) -> int:
    return len([cell for cell in cells if cell])


def _is_text(cells: list[str]) -> bool:
    return _filled_count(cells) > 1 and not any(map(is_value, cells))


def _known_names(cells: list[str]) -> int:
    """How many of two things the row names: a time, and a quantity."""
    columns = [Column(0, cell) for cell in cells if cell and not is_value(cell)]
    if len(columns) < min(2, _filled_count(cells)):
        return 0
    has_quantity = any(not c.is_time and (c.says(_QUANTITIES) or c.is_distance or c.mentioned) for c in columns)
    has_time = any(c.is_time for c in columns)
    return [has_time, has_quantity].count(True)


def _is_units(cells: list[str]) -> bool:
    """Whether the row gives units: most of it does, or some of it and the rest names nothing."""
    filled = [cell for cell in cells if cell]
    others = [Column(0, cell) for cell in filled if not _is_unit(cell)]
    is_named = any(
        (c.is_time and not c.says("^unix")) or c.says(_QUANTITIES) or c.units_of(units.SPEED) for c in others
    )
    return 2 * len(others) < len(filled) or (len(others) < len(filled) and not is_named)


def _is_unit(cell: str) -> bool:
    return bool(units.parse(re.sub(r"^[(\[]?[\d.,]+ ", "", cell)))  # 0.1 km/h is one too


def _aligned(cells: list[str], filled: list[int], width: int, separator: str | None) -> list[str]:
    """A row above the data with one cell for each column, if it can be parted so."""
    if is_comment(cells):
        cells = [cells[0].lstrip("#/%! "), *cells[1:]]
    texts = [cell for cell in cells if cell]
    is_one_cell = len(texts) == 1 < len(filled) and not (len(cells) == width and _is_units(cells))
    if separator == " " or (separator and is_one_cell):
        cells = _placed(_split_names(texts, len(filled)), filled)
    elif separator == "\t" and len(cells) != width and len(texts) == len(filled):
        cells = _placed(texts, filled)  # several tabs pad some columns
    return [re.sub(r"^c (?=\[)", "", cell) for cell in cells]  # VECTO's mark for its row of units


def _split_names(texts: list[str], count: int) -> list[str]:
    """A header that is not separated like the data, or whose names hold spaces, as `count` names."""
    text = " ".join(texts)[:5000]
    tokens = re.findall(r"(?:date time|datum uhrzeit)\b|[(\[][^)\]]*[)\]]|\S+", text, re.IGNORECASE)
    after_units: list[str] = [""]
    for token in tokens:
        after_units[-1] += f" {token}"
        if units.parse(token) or token[-1] in ")]":
            after_units.append("")
    for parts in (texts, re.split("[,;]", text), after_units, tokens, re.split(r" (?![(\[])", text)):
        parts = [part.strip() for part in parts if part.strip()]
        if len(parts) == count and (_known_names(parts) or _is_units(parts)):
            return parts
    return []


def _placed(texts: list[str], filled: list[int]) -> list[str]:
    places = dict(zip(filled, texts, strict=False))
    return [places.get(i, "") for i in range(filled[-1] + 1)]


def _with_listed_unit(column: Column, above: Rows) -> Column:
    """The column with the unit that a line such as "velocity kmh" above the header gives it."""
    if not column.name or column.unit_texts or column.mentioned or column.is_time:
        return column
    pattern = re.compile(rf"\W*{re.escape(column.name)}\W+(?:units?\W+)?(.+)", re.IGNORECASE)
    lines = (" ".join(filter(None, cells))[:200] for cells in above if len(cells) < 5)
    listed = [match[1] for match in map(pattern.fullmatch, lines) if match and len(match[1]) > 1]
    return column.with_unit(next(filter(units.parse, listed), ""))


# Where the data begin


def values_in_a_row(rows: Rows) -> int:
    """How many values make a row of data: two, unless the file is a single column."""
    lone, several = sum(map(_is_lone_value, rows)), sum(map(is_data, rows))
    return 1 if lone > 2 * several else 2


def _is_lone_value(cells: list[str]) -> bool:
    filled = list(filter(None, cells))
    return len(filled) == 1 and is_value(filled[0])


def first_data(rows: Rows, least: int) -> int:
    """The first row with `least` values that belongs to the data."""
    data = [i for i, cells in enumerate(rows) if is_data(cells, least) and (least > 1 or _is_lone_value(cells))]
    if not data:
        raise InputError(
            "No row at the top of the file holds values. It needs a column of times and one of values, as plain "
            "numbers separated by commas, semicolons, tabs or spaces."
        )
    # Rows such as "Recorded; 2024-05-01; 12:00" above a header are not data.
    plain = [i for i in data if _starts_with_value(rows[i])] or data[-1:]
    texts = [i for i in range(data[0], plain[:2][-1]) if _is_text(rows[i])]
    header = max((i for i in texts if i < plain[0] or _known_names(rows[i])), default=-1)
    first = start = next(i for i in data if i > header)
    # A first row with a hole is data all the same.
    for i in reversed(range(first)):
        if not is_comment(rows[i]):
            if not _is_damaged_data(rows[i], rows[:i]) or len(rows[i]) > len(rows[first]):
                break
            start = i
    return start


def _starts_with_value(cells: list[str]) -> bool:
    return is_value(next(filter(None, cells)))


def _is_damaged_data(cells: list[str], above: Rows) -> bool:
    text = " ".join(cells)
    if re.fullmatch(r"\d[\d\s.,;|]*", text):
        return True
    placed = _starts_with_value(cells) or any(_is_text(row) and _known_names(row) for row in above)
    return placed and any(map(is_value, cells)) and not (Column(0, text).is_time or _is_units(cells))


def first_sample(rows: Rows, columns: list[Column]) -> int:
    """The index of the first of these rows that is a sample. A header may end in rows of numbers."""
    clocks = [c.index for c in columns if c.is_time and any(map(is_value, cells_at(c.index, rows)))]
    start = 0
    while clocks and start + 2 < len(rows) and _is_more_header(rows[start : start + 3], clocks[0]):
        start += 1
    return start


def _is_more_header(rows: Rows, time_index: int) -> bool:
    """Whether the first of three rows is no sample: it has a label in place of a time, or it numbers the channels."""
    clock = [cells[time_index] if time_index < len(cells) else "" for cells in rows]
    if clock[0].lower() not in MISSING and not re.search(r"\d|^[-+]?inf(inity)?$|^#", clock[0], re.IGNORECASE):
        return True
    numbers = [cell for cell in rows[0] if is_value(cell)]
    first = 0 if "0" in numbers and len(numbers) > 2 else 1
    counts_up = bool(numbers) and set(numbers) == {str(first + i) for i in range(len(numbers))}
    if not counts_up or (clock[0] and clock[0] not in numbers):
        return False
    steps = np.diff(rough_numbers(clock))
    leap = 4 if len(numbers) > 2 else 100  # a short row counts up by chance
    return len(steps) < 2 or steps[0] <= 0 or 0 < leap * steps[1] < steps[0]


# An instrument's settings


class Settings(NamedTuple):
    """An instrument's settings, which stand above the table, beside it, or in columns that have no samples.

    Each has its key in the first cell. The first `margin` cells of every row belong to them.
    """

    rows: Rows
    margin: int = 0

    def _find(self, key: str) -> list[str]:
        return next((cells for cells in reversed(self.rows) if re.fullmatch(key, words(cells[0]))), [])

    def described(self, columns: list[Column]) -> list[Column]:
        """With the units that the settings give them: each its own, or beside the table one for all."""
        of_values, of_time = self._find(_VALUE_UNIT), self._find(_TIME_UNIT)[1:2]
        if not self.margin:
            return [c.with_unit(*of_values[c.index : c.index + 1]) if c.index else c for c in columns]
        first, *others = columns
        if of_time and units.parse(of_time[0], units.TIME):
            first = Column(first.index, first.name or "time", tuple(of_time))
        return [first, *(column.with_unit(*of_values[1:2]) for column in others)]

    @property
    def step(self) -> float | None:
        """The seconds between samples, if all channels have the same."""
        cells = self._find(_STEP)[1:]
        steps, stated = set(rough_numbers(filter(is_number, cells))), [*cells, *self._find(_TIME_UNIT)[1:2]]
        unit = next(filter(None, map(units.parse, filter(None, stated))), units.SECOND)
        if len(steps) == 1 and min(steps) > 0 and unit.kind == units.TIME:
            return float(min(steps)) * unit.factor
        return None


def split_settings(rows: Rows) -> tuple[Settings, Rows]:
    """The settings among a file's first rows, and those rows without them. A row of nothing else becomes empty."""
    ends = [i + 1 for i, cells in enumerate(rows) if re.fullmatch(_END_OF_HEADER, words(cells[0]))]
    if end := max((i for i in ends if i < len(rows) and not any(map(_is_sample, rows[:i]))), default=0):
        return Settings(rows[:end]), [[] for _ in range(end)] + rows[end:]
    if margin := _margin(rows):
        return Settings([cells[:margin] for cells in rows], margin), [blanked(cells, margin) for cells in rows]
    return _settings_in_columns(rows)


def _is_sample(cells: list[str]) -> bool:
    return is_data(cells) and _starts_with_value(cells)


def blanked(cells: list[str], margin: int) -> list[str]:
    return [""] * margin + cells[margin:]


def _margin(rows: Rows) -> int:
    """How many cells lie left of the samples, if those hold keys at first and nothing in the end."""
    margin = len(list(itertools.takewhile(lambda cell: not cell, rows[-1]))) if rows else 0
    has_key = margin >= 2 and rows[0][0] and not is_value(rows[0][0])
    return margin if has_key and all(is_data(cells[margin:]) for cells in rows) else 0


def _settings_in_columns(rows: Rows) -> tuple[Settings, Rows]:
    """Those at the right end of a header, each with its value in the row below."""
    if len(rows) > 3 and any(re.fullmatch(_STEP, words(cell)) for cell in rows[0]):
        width = max(i + 1 for cells in rows[2:] for i, cell in enumerate(cells) if cell)
        if any(rows[1][width:]):
            pairs = [list(pair) for pair in zip(rows[0][width:], rows[1][width:], strict=False)]
            return Settings(pairs), [rows[0][:width], rows[1][:width], *rows[2:]]
    return Settings([]), rows


def without_counter(columns: list[Column], sample: Rows) -> list[Column] | None:
    """The other columns, if the first stands for a time that it does not hold: it is empty, or numbers the samples."""
    first, *others = columns
    texts = cells_at(first.index, sample)
    is_counted = (
        not first.is_time and len(texts) > 2 and np.array_equal(np.diff(rough_numbers(texts)), [1] * (len(texts) - 1))
    )
    return others if others and (not texts or is_counted) else None
