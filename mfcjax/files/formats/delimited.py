"""The table in a text file."""

import csv
import re
from collections.abc import Iterator

import numpy as np

from mfcjax.base.errors import InputError
from mfcjax.files.cells import COMMENT, is_data, is_value, rough_numbers, suffix
from mfcjax.files.names import UNIT
from mfcjax.files.table import TOP_ROWS, Row, TextTable

# A quoted text, a date with its clock time, or anything up to the next space.
_SPACED = re.compile(r'"([^"]*)"|((?:\d+[-./]\d+[-./]\d+ +(?=\d+:))?[^ \t]+(?: [AP]M\b)?)')


def load(text: str, has_time: bool, is_signal: bool) -> TextTable:
    lines = text.split("\n")
    if declared := re.fullmatch(r'"?sep=([,;|\t ])"?[,;\s]*', lines[0], re.IGNORECASE):
        separator, lines[0] = declared[1], ""
    else:
        top = [line[:5000] for line in lines[:TOP_ROWS]]
        separator = ";" if not has_time and _is_one_column(top) else _separator(top)
    has_unit_column = any(re.search(rf"\s({UNIT})(\s|$)", line[:5000], re.IGNORECASE) for line in lines[:TOP_ROWS])
    return TextTable.locate(lambda: _rows(lines, separator, has_unit_column), separator, is_signal)


def _is_one_column(lines: list[str]) -> bool:
    """Whether the commas in lines such as 4,5 are decimal marks: no header has one, and nothing counts before them."""
    with_comma = [line.strip() for line in lines if "," in line and not line.startswith(COMMENT)]
    steps = np.diff(rough_numbers(line.partition(",")[0] for line in with_comma))
    is_counted = len(steps) > 1 and steps[0] > 0 and not np.ptp(steps)
    return bool(with_comma) and all(map(is_value, with_comma)) and not is_counted


def _separator(lines: list[str]) -> str:
    """The separator that yields rows of values. Commas and spaces come last: values can contain them."""
    data = {s: [cells for _, cells in _rows(lines, s) if is_data(cells)] for s in "\t;|, "}
    most = max(map(len, data.values()))
    for separator in "\t;|":
        if 2 * len(data[separator]) > most:
            return separator
    return max(", ", key=lambda s: sum(map(_share_of_values, data[s])))


def _share_of_values(cells: list[str]) -> float:
    return sum(map(is_value, cells)) / sum(bool(cell.strip()) for cell in cells)


def _rows(lines: list[str], separator: str, has_unit_column: bool = False) -> Iterator[Row]:
    i = 0
    while i < len(lines):
        line, used = lines[i], 1
        if separator == " ":
            cells = _spaced(line, has_unit_column)
        elif '"' in line and not line.startswith(COMMENT):
            cells, used = _quoted(lines, i, separator)
        else:
            cells = line.split(separator)
        if "#" in line[1:] and (remark := re.search(r"(?<=\d)\s+#\s", line)) and '"' not in line:
            cells = next(_rows([line[: remark.start()]], separator, has_unit_column))[1]
        yield i + 1, cells
        i += used


def _spaced(line: str, has_unit_column: bool) -> list[str]:
    """The cells between spaces. A unit stays with the number before it, unless units have a column."""
    cells: list[str] = []
    for quoted, bare in _SPACED.findall(line):
        may_be_unit = bare[:1].isalpha() and bare not in list("ADHKMNSW") and not has_unit_column  # N is north, too
        if cells and may_be_unit and suffix(f"{cells[-1]} {bare}") == bare:
            cells[-1] += f" {bare}"
        else:
            cells.append(quoted or bare)
    return cells


def _quoted(lines: list[str], i: int, separator: str) -> tuple[list[str], int]:
    """The cells of the row at `lines[i]`, and how many lines it takes: a quoted cell may hold line breaks."""
    text, used = lines[i], 1
    while text.count('"') % 2:
        rest = lines[i + used] if i + used < len(lines) else None
        # A stray quote must not swallow rows of data.
        if rest is None or used > 100 or is_data(rest.partition('"')[0].split(separator)):
            return lines[i].split(separator), 1
        text, used = f"{text} {rest}", used + 1
    try:
        return next(csv.reader([text], delimiter=separator, skipinitialspace=True)), used
    except csv.Error as error:
        raise InputError(f"Line {i + 1} is not a row of a table ({error}). Correct or remove it.") from None
