"""An instrument's settings, which stand above the table, beside it, or in columns that have no samples."""

import itertools
import re
from typing import NamedTuple

import numpy as np

from mfcjax.files import units
from mfcjax.files.cells import is_data, is_number, is_value, rough_numbers
from mfcjax.files.header import Rows, cells_at
from mfcjax.files.names import Column
from mfcjax.files.units import words

# Patterns over `words`.
_END = r"end of header"
_STEP = r"(x )?increment|delta ?[xt]|sampl(e|ing) (interval|period)"
_VALUE_UNIT = r"(y|vertical) units?( label)?"
_TIME_UNIT = r"(x|horizontal) units?( label)?"


class Settings(NamedTuple):
    """Each has its key in the first cell. The first `margin` cells of every row belong to them."""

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
        return (
            float(min(steps)) * unit.factor if len(steps) == 1 and min(steps) > 0 and unit.kind == units.TIME else None
        )


def parted(rows: Rows) -> tuple[Settings, Rows]:
    """The settings among a file's first rows, and those rows without them. A row of nothing else becomes empty."""
    ends = [i + 1 for i, cells in enumerate(rows) if re.fullmatch(_END, words(cells[0]))]
    if end := max((i for i in ends if i < len(rows) and not any(map(_is_sample, rows[:i]))), default=0):
        return Settings(rows[:end]), [[] for _ in range(end)] + rows[end:]
    if margin := _margin(rows):
        return Settings([cells[:margin] for cells in rows], margin), [blanked(cells, margin) for cells in rows]
    return _in_columns(rows)


def _is_sample(cells: list[str]) -> bool:
    return is_data(cells) and is_value(next(filter(None, cells)))


def blanked(cells: list[str], margin: int) -> list[str]:
    return [""] * margin + cells[margin:]


def _margin(rows: Rows) -> int:
    """How many cells lie left of the samples, if those hold keys at first and nothing in the end."""
    margin = len(list(itertools.takewhile(lambda cell: not cell, rows[-1]))) if rows else 0
    has_key = margin >= 2 and rows[0][0] and not is_value(rows[0][0])
    return margin if has_key and all(is_data(cells[margin:]) for cells in rows) else 0


def _in_columns(rows: Rows) -> tuple[Settings, Rows]:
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
