"""A rig's input and output from one file, on one clock."""

import dataclasses
import os
import re
from pathlib import Path

from mfcjax.base.errors import InputError
from mfcjax.files import formats, layouts, order
from mfcjax.files.request import Keys, Quantity
from mfcjax.files.signal import Series, Signal
from mfcjax.files.table import Table


def _in_own_words(text: str, role: str, place: str) -> str:
    """The reader speaks of the keys of [reference]."""
    text = re.sub(r"\b(unit)(?= =| from \[)", f"{role}_unit", text)
    text = re.sub(r"\b(?<!time_)column(?= =)|(?<=Unknown )column|(?<=There is no )column(?= '?\d)", role, text)
    return text.replace("[reference]", f"[{place}]").replace("A profile", "A log")


def _series(table: Table, quantity: Quantity, keys: Keys, place: str) -> Series:
    try:
        series = order.in_order(layouts.read(table, quantity, keys), quantity)
    except InputError as error:
        raise InputError(_in_own_words(str(error), quantity.name, place)) from None
    warnings = tuple(_in_own_words(warning, quantity.name, place) for warning in series.warnings)
    return dataclasses.replace(series, values=quantity.converted(series.values, series.unit), warnings=warnings)


def read_log(path: str | os.PathLike[str], channels: dict[Quantity, Keys], place: str) -> list[Signal]:
    """A signal for each channel, in seconds from the first sample of any. `place` is the table that holds the keys."""
    try:
        try:
            table = formats.load(Path(path), *list(channels.items())[-1])
        except InputError as error:
            raise InputError(_in_own_words(str(error), "output", place)) from None
        found = [_series(table, quantity, keys, place) for quantity, keys in channels.items()]
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    first = min(series.origin for series in found)
    notes = [
        tuple(note for note in series.notes if not note.startswith(("Columns not", "Each row"))) for series in found
    ]
    return [Signal(s.time + (s.origin - first), s.values, own, s.warnings) for s, own in zip(found, notes, strict=True)]
