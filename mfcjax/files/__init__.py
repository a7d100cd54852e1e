"""A signal over time, from a file as loggers, spreadsheets and people save it. It knows nothing of plants.

`read_signal` shows the four stages. They share `request` (what is wanted), `table` with `boundary`, `header` and
`settings` (the columns), `names` and `units` (what a name says), `cells` and `times` (what the data say), and `choice`
(which column and unit to take, or what to ask). `log` reads two signals on one clock, and `columns` a table without.
"""

import os
from pathlib import Path

from mfcjax.base.errors import InputError
from mfcjax.files import formats, layouts, order, smoothing
from mfcjax.files.request import Keys, Quantity
from mfcjax.files.signal import Signal

__all__ = ["Keys", "Quantity", "Signal", "read_signal"]


def read_signal(path: str | os.PathLike[str], quantity: Quantity, keys: Keys) -> Signal:
    """The `quantity` over time, in its unit. Every failure is an `InputError` that names the file."""
    try:
        table = formats.load(Path(path), quantity, keys)  # 1. bytes → named columns of text
        series = layouts.read(table, quantity, keys)  # 2. → times and values, as they were written
        series = order.in_order(series, quantity)  # 3. → one value at each time, ascending from 0
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    values = quantity.converted(series.values, series.unit)  # 4. → the wanted unit, and what looks wrong
    doubts = (
        *quantity.doubts(series.time, values, series.unit.name, series.place),
        *[f"The {quantity.name} is 0 throughout. Check that its channel was connected."] * (not series.values.any()),
        *smoothing.advice(series.time, series.values, quantity),
    )
    return Signal(series.time, values, series.notes, series.warnings + doubts)
