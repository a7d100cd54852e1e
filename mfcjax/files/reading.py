"""The three ways to read a file: one signal, a rig's log of two on one clock, and columns without a time."""

import contextlib
import os
import re
from collections.abc import Iterator, Mapping
from pathlib import Path

from mfcjax.base.errors import InputError
from mfcjax.files import formats, layouts, order, smoothing, units
from mfcjax.files.names import Column
from mfcjax.files.request import Keys, Quantity
from mfcjax.files.signal import Samples, Series, Signal


def read_signal(path: str | os.PathLike[str], quantity: Quantity, keys: Keys) -> Signal:
    """The `quantity` over time, in its unit. Every failure is an `InputError` that names the file."""
    try:
        table = formats.load(Path(path), quantity, keys)  # 1. bytes → named columns of text
        series = layouts.read(table, quantity, keys)  # 2. → times and values, as they were written
        series = order.in_order(series, quantity)  # 3. → one value at each time, ascending from 0
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    values = quantity.converted(series.values, series.unit)  # 4. → the wanted unit, and what looks wrong
    warnings = [*series.warnings, *quantity.doubts(series.time, values, series.unit.name, series.place)]
    if not series.values.any():
        warnings.append(f"The {quantity.name} is 0 throughout. Check that its channel was connected.")
    warnings += smoothing.advice(series.time, series.values, quantity)
    return Signal(series.time, values, series.notes, tuple(warnings))


def _reworded_for_log(text: str, role: str, place: str) -> str:
    """Messages name the keys of [reference]. A log has a key for each `role`, in the table named `place`."""
    text = re.sub(r"\b(unit)(?= =| from \[)", f"{role}_unit", text)
    text = re.sub(r"\b(?<!time_)column(?= =)|(?<=Unknown )column|(?<=There is no )column(?= '?\d)", role, text)
    return text.replace("[reference]", f"[{place}]").replace("A profile", "A log")


@contextlib.contextmanager
def _log_errors(path: Path, role: str, place: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {_reworded_for_log(str(error), role, place)}") from None


def _beginning(quantity: Quantity, series: Series) -> str:
    day = f" on {series.day}," if series.day else ""
    return f"the {quantity.name}{day} at {series.place(0)}"


def read_log(path: Path, channels: dict[Quantity, Keys], place: str) -> list[Signal]:
    """Both channels' signals, in seconds from the first sample of either. `place` is the table that holds the keys."""
    with _log_errors(path, "output", place):
        table = formats.load(path, *list(channels.items())[-1])
    found: dict[Quantity, Series] = {}
    for quantity, keys in channels.items():
        with _log_errors(path, quantity.name, place):
            found[quantity] = order.in_order(layouts.read(table, quantity, keys), quantity)
    first, last = sorted(found.values(), key=lambda series: series.origin)
    passed_midnight = last.lines[0] < first.lines[0] and last.origin > first.origin + first.time[-1]  # with no date
    if first.day != last.day or passed_midnight:
        begins = " and ".join(_beginning(quantity, series) for quantity, series in found.items())
        raise InputError(f"{path}: The channels begin on different days: {begins}. Remove the earlier days' rows.")
    return [
        Signal(
            series.time + (series.origin - first.origin),
            quantity.converted(series.values, series.unit),
            tuple(note for note in series.notes if not note.startswith(("Columns not", "Each row"))),
            tuple(_reworded_for_log(warning, quantity.name, place) for warning in series.warnings),
        )
        for quantity, series in found.items()
    ]


def _check_unit(column: Column, wanted: str | None) -> None:
    stated = "".join(column.unit_texts[:1]).strip("-[]() ")
    if stated and wanted and units.named(stated) != units.named(wanted):
        raise InputError(f"The unit of {column.title} is {stated}, not {wanted}. Convert it.")


def read_columns(path: Path, wanted_units: Mapping[str, str]) -> dict[str, Samples]:
    """The numbers of each column that has a name. Every failure is an `InputError` that names the file."""
    try:
        table = formats.load(path, Quantity.in_unit("value", "", 0), Keys(time_step=1), is_signal=False)
        named = [column for column in table.columns if column.name]
        if not named or len({column.name for column in named}) < len(named):
            raise InputError("The columns need a row of names above them, each name once.")
        for column in named:
            _check_unit(column, wanted_units.get(column.name))
        mark = table.decimal_mark
        return {column.name: cells.numbers(mark) for column, cells in zip(named, table.read(named), strict=True)}
    except InputError as error:
        raise InputError(f"{path}: {error}".replace("[reference]", "the study")) from None
