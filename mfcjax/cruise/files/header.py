"""The names and units of the columns, among the titles and comments above the data."""

import re

from mfcjax.cruise.files.cells import is_comment, is_value
from mfcjax.cruise.files.names import Column, is_unit


def find(above: list[list[str]], filled: list[int], width: int, separator: str | None) -> list[list[str]]:
    """Of the rows above the data, that of names and those of units; nothing if there is no header.

    The rows of data have `width` cells, and values in the columns `filled`.
    """
    plain, remarks = [], []
    for cells in above:
        remark = is_comment(cells)
        if remark:
            cells = [cells[0].lstrip("#/%! "), *cells[1:]]
        if separator == " " or (separator and sum(map(bool, cells)) == 1):
            cells = _split(cells, filled)
        elif separator == "\t" and len(cells) != width and sum(map(bool, cells)) == len(filled):
            cells = _place([cell for cell in cells if cell], filled)  # several tabs pad some columns
        cells = [re.sub(r"^c (?=\[)", "", cell) for cell in cells]  # VECTO's mark for its row of units
        if sum(map(bool, cells)) > 1:
            (remarks if remark and not (plain and _has_units(cells)) else plain).append(cells)
    for rows in (plain, remarks):
        named = [i for i, cells in enumerate(rows) if _has_names(cells)]
        if named:
            # A row of units gives way to the names just above it.
            first = named[-1] - (named[-1] - 1 in named and _has_units(rows[named[-1]]))
            return [rows[first], *filter(_has_units, rows[first + 1 :])]
        if rows is plain and rows and all(any(rows[-1][i : i + 1]) for i in filled):
            return rows[-2:] if _has_units(rows[-1]) else rows[-1:]
    return []


def _has_names(cells: list[str]) -> bool:
    columns = [Column(0, cell) for cell in cells if cell and not is_value(cell)]
    return len(columns) > 1 and any(c.is_time or c.is_speed or c.is_distance for c in columns)


def _has_units(cells: list[str]) -> bool:
    columns = [Column(0, cell) for cell in cells if not is_unit(cell)]
    marked = len(columns) < len(cells) or any(c.has_other_unit for c in columns)
    return marked and not any(c.is_time or c.is_speed for c in columns)


def _split(cells: list[str], filled: list[int]) -> list[str]:
    """Part a header that is not separated like the data, or whose names hold spaces, into one per column."""
    named = [cell for cell in cells if cell]
    text = " ".join(named)[:5000]
    tokens = re.findall(r"(?:date time|datum uhrzeit)\b|[(\[][^)\]]*[)\]]|\S+", text, re.IGNORECASE)
    after_units: list[str] = [""]
    for token in tokens:
        after_units[-1] += f" {token}"
        if is_unit(token) or token[-1] in ")]":
            after_units.append("")
    splits = [named, re.split("[,;]", text), after_units, tokens, re.split(r" (?![(\[])", text)]
    for parts in splits:
        parts = [part.strip() for part in parts if part.strip()]
        if len(parts) == len(filled) and (_has_names(parts) or _has_units(parts)):
            return _place(parts, filled)
    return []


def _place(names: list[str], filled: list[int]) -> list[str]:
    places = dict(zip(filled, names, strict=True))
    return [places.get(i, "") for i in range(filled[-1] + 1)]
