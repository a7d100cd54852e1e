"""A file's table: named columns, and rows of text that are split on demand, so that a wide log takes little memory."""

import dataclasses
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Self

from mfcjax.base.errors import InputError
from mfcjax.files import header
from mfcjax.files.cells import MAX_COLUMNS, Cells, decimal_mark, is_comment, is_data, is_number, is_value, suffix
from mfcjax.files.names import Column

Row = tuple[int, list[str]]  # the line, from 1, and its cells
RowSource = Callable[[], Iterator[Row]]

TOP_ROWS = 500  # the layout is judged from these
_SUMMARIES = {case(word) for word in ("Total", "Sum", "Summe", "Gesamt") for case in (str, str.upper, str.lower)}


@dataclasses.dataclass(frozen=True)
class TextTable:
    rows: RowSource  # those of the data
    columns: list[Column]
    width: int  # of the header, with any empty cells at its end
    sample: list[list[str]]  # the first rows of data
    separator: str | None = None
    preamble: str = ""  # the text above the data
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    step: float | None = None  # in seconds, where the header gives it in place of a column of times

    @classmethod
    def of_columns(cls, rows: RowSource, columns: list[Column]) -> Self:
        """A table whose format tells its columns."""
        return cls(rows, columns, len(columns), [cells for _, cells in top(rows())])

    @classmethod
    def locate(cls, rows: RowSource, separator: str | None, is_signal: bool) -> Self:
        """The table among titles, comments and rows of a header. Only a signal's header may end in rows of numbers."""
        head = top(rows())
        if wide := [line for line, cells in head if any(cells[MAX_COLUMNS:])]:
            raise InputError(f"Line {wide[0]} has more than {MAX_COLUMNS:,} columns. Give each sample a row.")
        settings, first_rows = header.split_settings([cells for _, cells in head])
        head = [(line, cells) for (line, _), cells in zip(head, first_rows, strict=True) if any(cells)]
        first_rows = [cells for _, cells in head]
        least = header.values_in_a_row(first_rows)
        start = header.first_data(first_rows, least)
        filled = [cells for cells in first_rows[start:] if is_data(cells, least)]
        columns, width = header.named_columns(first_rows[:start], filled, separator)
        start += header.first_sample(first_rows[start:], columns) if is_signal else 0
        sample = [cells for cells in first_rows[start:] if not is_comment(cells)]
        preamble = " ".join(cell for cells in first_rows[:start] for cell in cells)

        def data() -> Iterator[Row]:
            below = itertools.dropwhile(lambda row: row[0] < head[start][0], rows())
            kept = (row for row in below if row[1] and not is_comment(row[1]))
            return ((line, header.blanked(cells, settings.margin)) for line, cells in kept) if settings.margin else kept

        columns = settings.described([_with_suffix(c, sample) for c in columns])
        table = cls(data, columns, width, sample, separator, preamble)
        if settings.step and (channels := header.without_counter(columns, sample)):
            return dataclasses.replace(table, columns=channels, step=settings.step)
        return table

    def noting(self, note: str) -> Self:
        return dataclasses.replace(self, notes=(*self.notes, note))

    def where(self, column: Column, text: str) -> Self:
        """The rows that have this text in that column."""

        def rows() -> Iterator[Row]:
            return (row for row in self.rows() if "".join(row[1][column.index :][:1]).strip() == text)

        sample = [cells for _, cells in top(rows())]
        return dataclasses.replace(self, rows=rows, sample=sample)

    def sampled(self, column: Column) -> list[str]:
        return header.cells_at(column.index, self.sample)

    @property
    def has_header(self) -> bool:
        return any(column.name for column in self.columns)

    @property
    def decimal_mark(self) -> str | None:
        return decimal_mark(cell for cells in self.sample for cell in cells)

    def read(self, columns: Sequence[Column]) -> list[Cells]:
        """All cells of these columns without their units, from the rows that have something in any of them."""
        indices, names = [c.index for c in columns], [c.name for c in columns]
        lines, flat, needed = [], [], max(indices) + 1
        for line, cells in self.rows():
            if len(cells) != self.width:
                self._check_alignment(line, cells)
                cells = cells + [""] * (needed - len(cells))
            picked = [cells[i].strip() for i in indices]
            if cells[0] in _SUMMARIES and 0 not in indices:
                picked = [cells[0]] * len(indices)  # so that it counts as a footer
            if any(picked) and picked != names:  # some loggers write the header again after a pause
                lines.append(line)
                flat += picked
        texts = [flat[i :: len(columns)] for i in range(len(columns))]
        return [Cells(c.title, _without(c.suffix, own), lines) for c, own in zip(columns, texts, strict=True)]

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


def top(rows: Iterable[Row]) -> list[Row]:
    """The first rows that are not empty, trimmed."""
    trimmed = ((line, [cell.strip() for cell in cells]) for line, cells in rows if any(cells))
    return list(itertools.islice((row for row in trimmed if any(row[1])), TOP_ROWS))


def _with_suffix(column: Column, sample: list[list[str]]) -> Column:
    """The column with the unit that stands in its cells, if one does in most."""
    texts = header.cells_at(column.index, sample[:20])
    found = list(filter(None, map(suffix, texts)))
    if 2 * len(found) <= len(texts) - texts.count("0"):
        return column
    return dataclasses.replace(column.with_unit(found[0]), suffix=found[0])


def _without(unit: str, texts: list[str]) -> list[str]:
    if not unit:
        return texts
    bare = (text.removesuffix(unit).rstrip() for text in texts)
    return [number if number[-1:].isdigit() else text for number, text in zip(bare, texts, strict=True)]
