"""The table in a text file."""

import csv
import re
from collections.abc import Iterator

from mfcjax.cruise.files.cells import COMMENT, is_value
from mfcjax.cruise.files.table import TOP_ROWS, Row, Table, is_data, locate
from mfcjax.errors import InputError

# A quoted text, a date with its clock time, or anything up to the next space.
_SPACED = re.compile(r'"([^"]*)"|((?:\d+[-./]\d+[-./]\d+ +(?=\d+:))?[^ \t]+(?: [AP]M\b)?)')


def load(text: str) -> Table:
    lines = text.split("\n")
    if declared := re.fullmatch(r'"?sep=([,;|\t ])"?[,;\s]*', lines[0], re.IGNORECASE):
        separator, lines[0] = declared[1], ""
    else:
        separator = _separator([line[:5000] for line in lines[:TOP_ROWS]])
    return locate(lambda: _rows(lines, separator), separator)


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


def _rows(lines: list[str], separator: str) -> Iterator[Row]:
    i = 0
    while i < len(lines):
        line, used = lines[i], 1
        if separator == " ":
            cells = [quoted or bare for quoted, bare in _SPACED.findall(line)]
        elif '"' in line and not line.startswith(COMMENT):
            cells, used = _quoted(lines, i, separator)
        else:
            cells = line.split(separator)
        if "#" in line[1:] and (remark := re.search(r"(?<=\d)\s+#\s", line)) and '"' not in line:
            cells = next(_rows([line[: remark.start()]], separator))[1]
        yield i + 1, cells
        i += used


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
