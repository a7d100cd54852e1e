"""The three ways to read a file: one signal, a rig's log of several on one clock, and columns without a time."""

import contextlib
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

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
    if not quantity.is_measured:
        warnings += smoothing.advice(series.time, series.values, quantity)
    return Signal(series.time, values, series.notes, tuple(warnings), series.origin)


class Channel(NamedTuple):
    """One of a rig's log. The log's table names its column and its unit by keys of its own."""

    quantity: Quantity
    keys: Keys
    column_key: str
    unit_key: str

    def reworded(self, text: str, place: str) -> str:
        """Messages name the keys of [reference]. `place` is the table that holds the log's."""
        text = re.sub(r"\b(unit)(?= =| from \[)", self.unit_key, text)
        column = r"\b(?<!time_)column(?= =)|(?<=Unknown )column|(?<=There is no )column(?= '?\d)"
        text = re.sub(column, self.column_key, text)
        return text.replace("[reference]", f"[{place}]").replace("A profile", "A log")


@contextlib.contextmanager
def _log_errors(path: Path, channel: Channel, place: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {channel.reworded(str(error), place)}") from None


def _beginning(quantity: Quantity, series: Series) -> str:
    day = f" on {series.day}," if series.day else ""
    return f"the {quantity.name}{day} at {series.place(0)}"


def read_log(path: Path, channels: Sequence[Channel], place: str) -> list[Signal]:
    """Each channel's signal, in seconds from the first sample of any. `place` is the table that holds the keys."""
    with _log_errors(path, channels[-1], place):
        table = formats.load(path, channels[-1].quantity, channels[-1].keys)
    found: dict[Channel, Series] = {}
    for channel in channels:
        with _log_errors(path, channel, place):
            found[channel] = order.in_order(layouts.read(table, channel.quantity, channel.keys), channel.quantity)
    first, *later = sorted(found.values(), key=lambda series: series.origin)
    if any(_begins_on_another_day(first, series) for series in later):
        begins = " and ".join(_beginning(channel.quantity, series) for channel, series in found.items())
        raise InputError(f"{path}: The channels begin on different days: {begins}. Remove the earlier days' rows.")
    return [
        Signal(
            series.time + (series.origin - first.origin),
            channel.quantity.converted(series.values, series.unit),
            tuple(note for note in series.notes if not note.startswith(("Columns not", "Each row"))),
            tuple(channel.reworded(warning, place) for warning in series.warnings),
        )
        for channel, series in found.items()
    ]


def _begins_on_another_day(first: Series, other: Series) -> bool:
    passed_midnight = other.lines[0] < first.lines[0] and other.origin > first.origin + first.time[-1]  # with no date
    return first.day != other.day or passed_midnight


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
