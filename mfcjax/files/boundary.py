"""Where the data begin, among the first rows of a file."""

import re

import numpy as np

from mfcjax.base.errors import InputError
from mfcjax.files.cells import MISSING, is_comment, is_data, is_value, rough_numbers
from mfcjax.files.header import Rows, cells_at, is_text, is_units, known_names
from mfcjax.files.names import Column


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
    texts = [i for i in range(data[0], plain[:2][-1]) if is_text(rows[i])]
    header = max((i for i in texts if i < plain[0] or known_names(rows[i])), default=-1)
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
    placed = _starts_with_value(cells) or any(is_text(row) and known_names(row) for row in above)
    return placed and any(map(is_value, cells)) and not (Column(0, text).is_time or is_units(cells))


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
    if (
        (clock[0] and clock[0] not in numbers)
        or not numbers
        or set(numbers) != {str(first + i) for i in range(len(numbers))}
    ):
        return False
    steps = np.diff(rough_numbers(clock))
    leap = 4 if len(numbers) > 2 else 100  # a short row counts up by chance
    return len(steps) < 2 or steps[0] <= 0 or 0 < leap * steps[1] < steps[0]
