"""Where the header and the data are, among titles, comments and rows of units."""

import dataclasses
import itertools
import re
from collections.abc import Callable, Iterable, Iterator, Sequence

from mfcjax.cruise.files import header
from mfcjax.cruise.files.cells import Cells, decimal_mark, is_comment, is_number, is_value
from mfcjax.cruise.files.names import Column
from mfcjax.errors import InputError

Row = tuple[int, list[str]]  # the line, from 1, and its cells

TOP_ROWS = 500  # the layout is judged from these
MAX_COLUMNS = 2000


@dataclasses.dataclass(frozen=True)
class Table:
    """A table whose rows are split on demand, so that a wide log takes little memory."""

    rows: Callable[[], Iterator[Row]]
    separator: str | None  # none in a workbook
    columns: list[Column]
    width: int  # of the header, with any empty cells at its end
    sample: list[Row]  # the first rows of data
    preamble: str
    notes: tuple[str, ...] = ()

    def sampled(self, column: Column) -> list[str]:
        return [cells[column.index] for _, cells in self.sample if any(cells[column.index :][:1])]

    @property
    def decimal_mark(self) -> str | None:
        return decimal_mark(cell for _, cells in self.sample for cell in cells)

    def read(self, columns: Sequence[Column]) -> list[Cells]:
        """All cells of these columns, from the rows that have something in any of them."""
        indices, lines, flat = [c.index for c in columns], [], []
        start, needed = self.sample[0][0], max(indices) + 1
        for line, cells in self.rows():
            if line < start or not cells or is_comment(cells):
                continue
            if len(cells) != self.width:
                self._check_alignment(line, cells)
                cells = cells + [""] * (needed - len(cells))
            picked = [cells[i].strip() for i in indices]
            if any(picked):
                lines.append(line)
                flat += picked
        return [Cells(c.title, flat[i :: len(columns)], lines) for i, c in enumerate(columns)]

    def _check_alignment(self, line: int, cells: list[str]) -> None:
        """Refuse a row whose values may have moved into other columns."""
        surplus = len(cells) > self.width and any(
            is_number(cell.strip()) for cell in cells[self.columns[-1].index + 1 :]
        )
        short = self.separator == " " and 1 < len(cells) < self.width
        if self.separator and (surplus or short) and is_data(cells) and is_value(cells[0] or "0"):
            remedy = "Give every column a name, and every line a value for each"
            if self.separator == ",":
                remedy += "; with decimal commas, separate the columns by semicolons"
            raise InputError(f"Line {line} has {len(cells)} cells for {self.width} columns. {remedy}.")


def is_data(cells: list[str]) -> bool:
    values = filter(is_value, cells[:MAX_COLUMNS])
    return len(list(itertools.islice(values, 2))) == 2 and not is_comment(cells)


def top(rows: Iterable[Row]) -> list[Row]:
    """The first rows that are not empty, trimmed."""
    trimmed = ((line, [cell.strip() for cell in cells]) for line, cells in rows if any(cells))
    return list(itertools.islice((row for row in trimmed if any(row[1])), TOP_ROWS))


def locate(rows: Callable[[], Iterator[Row]], separator: str | None) -> Table:
    head = top(rows())
    if wide := [line for line, cells in head if any(cells[MAX_COLUMNS:])]:
        raise InputError(f"Line {wide[0]} has more than {MAX_COLUMNS:,} columns. Give each sample a row.")
    start = _start(head)
    above = [cells for _, cells in head[:start]]
    sample = [row for row in head[start:] if not is_comment(row[1])]
    data = [cells for _, cells in sample if is_data(cells)]
    filled = sorted({i for cells in data for i, cell in enumerate(cells) if cell})
    if separator == " ":  # later rows may be footers or damaged
        filled = list(range(len(data[0])))
    names, *below = header.find(above, filled, len(data[0]), separator) or [[""] * len(data[0])]
    last = max((i for i, name in enumerate(names) if name), default=len(names) - 1)
    columns = [
        Column(i, name, " ".join(cells[i] for cells in below if i < len(cells)))
        for i, name in enumerate(names)
        if name or (i in filled and i <= last)
    ]
    preamble = " ".join(cell for cells in above for cell in cells)
    return Table(rows, separator, columns, len(names), sample, preamble)


def _starts_with_value(cells: list[str]) -> bool:
    return is_value(next(filter(None, cells)))


def _start(head: list[Row]) -> int:
    """The index of the first row of data."""
    rows = [cells for _, cells in head]
    data = [i for i, cells in enumerate(rows) if is_data(cells)]
    if not data:
        raise InputError(
            f"No row among the first {TOP_ROWS} holds both a time and a speed. The file needs a column of "
            "each, as plain numbers separated by commas, semicolons, tabs or spaces."
        )
    # Rows such as "Recorded; 2024-05-01; 12:00" above a header are not data.
    surely_data = [i for i in data if _starts_with_value(rows[i])][1:] or data[-1:]
    names = max((i for i in range(data[0], surely_data[0]) if _names_time(rows[i])), default=-1)
    data = [i for i in data if i > names]
    # A first row with a hole is data all the same.
    start = data[0]
    for i in reversed(range(start)):
        if not is_comment(rows[i]):
            if not _is_damaged_data(rows[i], rows[:i]) or len(rows[i]) > len(rows[data[0]]):
                break
            start = i
    return start


def _is_damaged_data(cells: list[str], above: list[list[str]]) -> bool:
    text = " ".join(cells)
    if re.fullmatch(r"\d[\d\s.,;|]*", text):
        return True
    placed = _starts_with_value(cells) or any(map(_names_time, above))
    return placed and any(map(is_value, cells)) and not Column(0, text).is_time


def _names_time(cells: list[str]) -> bool:
    named = [cell for cell in cells if cell]
    return len(named) > 1 and not any(map(is_value, named)) and any(Column(0, n).is_time for n in named)
