"""A rig's input and output from one file, on one clock."""

import contextlib
import re
from collections.abc import Iterator
from pathlib import Path

from mfcjax.base.errors import InputError
from mfcjax.files import formats, layouts, order
from mfcjax.files.request import Keys, Quantity
from mfcjax.files.signal import Series, Signal


def _in_own_words(text: str, role: str, place: str) -> str:
    """The reader speaks of the keys of [reference]."""
    text = re.sub(r"\b(unit)(?= =| from \[)", f"{role}_unit", text)
    text = re.sub(r"\b(?<!time_)column(?= =)|(?<=Unknown )column|(?<=There is no )column(?= '?\d)", role, text)
    return text.replace("[reference]", f"[{place}]").replace("A profile", "A log")


@contextlib.contextmanager
def _speaking_of(path: Path, role: str, place: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {_in_own_words(str(error), role, place)}") from None


def read_log(path: Path, channels: dict[Quantity, Keys], place: str) -> list[Signal]:
    """Both channels' signals, in seconds from the first sample of either. `place` is the table that holds the keys."""
    with _speaking_of(path, "output", place):
        table = formats.load(path, *list(channels.items())[-1])
    found: dict[Quantity, Series] = {}
    for quantity, keys in channels.items():
        with _speaking_of(path, quantity.name, place):
            found[quantity] = order.in_order(layouts.read(table, quantity, keys), quantity)
    first, last = sorted(found.values(), key=lambda series: series.origin)
    has_gone_round = last.lines[0] < first.lines[0] and last.origin > first.origin + first.time[-1]  # with no date
    if first.day != last.day or has_gone_round:
        begins = " and ".join(f"the {q.name}{s.day and f' on {s.day},'} at {s.place(0)}" for q, s in found.items())
        raise InputError(f"{path}: The channels begin on different days: {begins}. Remove the earlier days' rows.")
    return [
        Signal(
            series.time + (series.origin - first.origin),
            quantity.converted(series.values, series.unit),
            tuple(note for note in series.notes if not note.startswith(("Columns not", "Each row"))),
            tuple(_in_own_words(warning, quantity.name, place) for warning in series.warnings),
        )
        for quantity, series in found.items()
    ]
