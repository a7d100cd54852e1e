"""The ways in which a table can hold a signal, each in a file of its own."""

import dataclasses

from mfcjax.files.layouts import samples, segments, signals, untimed
from mfcjax.files.request import Keys, Quantity
from mfcjax.files.signal import Series
from mfcjax.files.table import Table


def read(table: Table, quantity: Quantity, keys: Keys) -> Series:
    table, keys = signals.select(table, quantity, keys)
    if step := untimed.step_of(table, keys):
        series = untimed.read(table, quantity, keys, step)
    else:
        series = segments.read(table, quantity, keys) or samples.read(table, quantity, keys)
    return dataclasses.replace(series, notes=table.notes + series.notes, warnings=table.warnings + series.warnings)
