"""What the rows above the data say of each column."""

import re

from mfcjax.files import names, units
from mfcjax.files.cells import is_comment, is_value
from mfcjax.files.names import Column

Rows = list[list[str]]

_QUANTITIES = "|".join([names.SPEED, names.ACCELERATION, names.DURATION, names.VALUE])


def read(above: Rows, data: Rows, separator: str | None) -> tuple[list[Column], int]:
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
        if sum(map(bool, cells)) >= min(2, len(filled)) or is_units(cells):
            (remarks if is_comment(row) and not (plain and is_units(cells)) else plain).append(cells)
    for rows in (plain, remarks):
        at = _row_of_names(rows, filled if rows is plain else None)
        if at is not None:
            return _described(rows, at)
    return []


def _row_of_names(rows: Rows, filled: list[int] | None) -> int | None:
    """The last row that names the most of what is known; else one with a text for each of `filled`; else the units."""
    candidates = [i for i, cells in enumerate(rows) if not is_units(cells)]
    if known := [i for i in candidates if known_names(rows[i])]:
        return max(known, key=lambda i: (known_names(rows[i]), i))
    end = max(candidates, default=-1) + 1  # only rows of units follow
    last = rows[end - 1] if end else []
    to_name = [i for i in filled or () if i or not is_text(last)]  # pandas leaves its index without a name
    is_complete = to_name and all(any(last[i : i + 1]) for i in to_name)
    if is_complete and (end == len(rows) or is_text(last)):
        return end - 1
    return end if end < len(rows) else None


def _described(rows: Rows, at: int) -> list[Column]:
    """The columns of `rows[at]`, with their units. Other rows tell apart the columns of one name."""
    header = rows[at]
    nearby = rows[at + 1 :] + [cells for cells in rows[:at][-1:] if len(cells) == len(header)]
    of_units = [cells for cells in nearby if is_units(cells)]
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


def is_text(cells: list[str]) -> bool:
    return sum(map(bool, cells)) > 1 and not any(map(is_value, cells))


def known_names(cells: list[str]) -> int:
    """0, 1 or 2: whether the row names a time, and whether it names a quantity."""
    columns = [Column(0, cell) for cell in cells if cell and not is_value(cell)]
    if len(columns) < min(2, sum(map(bool, cells))):
        return 0
    is_quantity = any(not c.is_time and (c.says(_QUANTITIES) or c.is_distance or c.mentioned) for c in columns)
    return any(c.is_time for c in columns) + is_quantity


def is_units(cells: list[str]) -> bool:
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
    is_one_cell = len(texts) == 1 < len(filled) and not (len(cells) == width and is_units(cells))
    if separator == " " or (separator and is_one_cell):
        cells = _placed(_parted(texts, len(filled)), filled)
    elif separator == "\t" and len(cells) != width and len(texts) == len(filled):
        cells = _placed(texts, filled)  # several tabs pad some columns
    return [re.sub(r"^c (?=\[)", "", cell) for cell in cells]  # VECTO's mark for its row of units


def _parted(texts: list[str], count: int) -> list[str]:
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
        if len(parts) == count and (known_names(parts) or is_units(parts)):
            return parts
    return []


def _placed(texts: list[str], filled: list[int]) -> list[str]:
    places = dict(zip(filled, texts, strict=False))
    return [places.get(i, "") for i in range(filled[-1] + 1)]


def _with_listed_unit(column: Column, above: Rows) -> Column:
    """The column with the unit that a line such as "velocity kmh" above the header gives it."""
    if not column.name or column.unit_texts or column.mentioned:
        return column
    pattern = re.compile(rf"\W*{re.escape(column.name)}\W+(?:units?\W+)?(.+)", re.IGNORECASE)
    lines = (" ".join(filter(None, cells))[:200] for cells in above if len(cells) < 5)
    listed = [match[1] for match in map(pattern.fullmatch, lines) if match and len(match[1]) > 1]
    return column.with_unit(*[text for text in listed if units.parse(text) and not column.is_time][:1])
