"""Values without a time, `time_step` apart: in one column, or running on from line to line."""

import numpy as np

from mfcjax.base.errors import InputError
from mfcjax.files import choice
from mfcjax.files.cells import Cells, rough_numbers
from mfcjax.files.layouts import samples
from mfcjax.files.request import Keys, Quantity
from mfcjax.files.signal import MAX_SAMPLES, Series
from mfcjax.files.table import Table


def step_of(table: Table, keys: Keys) -> float | None:
    """That of the key or of the file's header, which must not contradict each other."""
    if table.step is None:
        return keys.time_step
    stated = f"The file's header says that its samples are {table.step:g} s apart."
    if keys.time_column is not None or keys.time_unit is not None:
        raise InputError(f"{stated} Remove time_column and time_unit from [reference].")
    if keys.time_step is not None and not np.isclose(keys.time_step, table.step, 1e-3, 0):
        raise InputError(f"{stated} Remove time_step from [reference].")
    return table.step


def read(table: Table, quantity: Quantity, keys: Keys, step: float) -> Series:
    if clocks := [c for c in choice.marked_as_time(table) if choice.rises(table, c)]:
        raise InputError(f"The file has a time, in {clocks[0].title}. Remove time_step from [reference].")
    if keys.column is None and not table.has_header and _runs_on(table):
        column, values, source, unused = table.columns[0], _line_by_line(table), "the values line by line", ()
    else:
        column = samples.with_unit_beside(table, choice.value_column(table, quantity, keys, []))
        others = table.columns if quantity.is_measured else table.columns[:2]  # so that a hole shows
        values, *_ = table.read([column, *others])
        source, unused = column.title, choice.unused(table, [column])
    unit, known = choice.unit_of_values(column, quantity, keys.unit)
    rows, notes, warnings = samples.rows_with_values(values, [], keys.column is not None, quantity.is_measured)
    warnings += _skipped(values.lines) if quantity.is_measured else []
    values, time = values[rows], float(step) * np.arange(len(values.lines))[rows]
    notes = (
        f"Time: {'by the header,' if table.step else 'none in the file;'} the values are {step:g} s apart.",
        f"{quantity.name.capitalize()}: {source}, {known}.",
        f"{len(values.lines):,} samples, on lines {values.lines[0]} to {values.lines[-1]}.",
        *unused,
        *notes,
    )
    warnings = (*warnings, *samples.other_unit_above(table, column, unit))
    return Series(time - time[0], values.numbers(), unit, np.array(values.lines), notes, warnings, time[0])


def _skipped(lines: list[int]) -> list[str]:
    steps = np.diff(lines)
    return [
        f"Line {lines[i] + 1} holds no sample, and takes no time. If samples were lost there, write NaN in their cells."
        for i in np.flatnonzero(steps > steps.min())[:1]
    ]


def _runs_on(table: Table) -> bool:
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


def _line_by_line(table: Table) -> Cells:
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
