"""A study's keys for reading any file, with [reference] and [logged]. The rest of the reader needs no pydantic."""

import dataclasses
from typing import Any, Self

import numpy as np

from mfcjax.base.errors import InputError
from mfcjax.base.tables import OrByName, Pair, Positive, Table
from mfcjax.files.request import Keys
from mfcjax.files.signal import Samples


class FileTable(Table):
    file: str | None = None
    unit: OrByName[str] | None = None
    time_column: str | int | None = None
    time_unit: str | None = None
    time_step: Positive | None = None
    sheet: str | int | None = None
    window: Pair | None = None

    @property
    def file_keys(self) -> Keys:
        return Keys(**self.model_dump(include={field.name for field in dataclasses.fields(Keys)}))


class _SignalTable(FileTable):
    """From a file, or from knots."""

    knots: OrByName[list[Pair]] | None = None
    column: OrByName[str | int] | None = None

    def by_name(self) -> dict[str, dict[str, Any]]:
        """The keys that hold a table, with an entry for each channel."""
        return {key: given for key, given in self if isinstance(given, dict)}

    def check(self, place: str = "reference") -> None:
        """Of a table for one signal."""
        if tables := self.by_name():
            raise InputError(f"{place}.{min(tables)} goes by name, but [{place}] is for one signal. Give one value.")
        if (self.file is None) == (self.knots is None):
            raise InputError(f'[{place}] needs either file = "…" or knots = [[time, value], …], and not both.')
        if self.knots is not None and self.file_keys != Keys(self.file_keys.unit):
            *others, last = (key for key in ("unit", "window", "smooth", "measured") if key in type(self).model_fields)
            raise InputError(f"Knots take {', '.join(others)} and {last} in [{place}]. Remove the keys for files.")

    def knot_arrays(self) -> tuple[Samples, Samples]:
        time, values = np.array(self.knots or []).reshape(-1, 2).T
        return time, values


class Reference(_SignalTable):
    smooth: OrByName[Positive] | None = None

    def of_output(self, output: str) -> Self:
        """The table for that one of several. One that has knots leaves the file to the others."""
        own = self.model_copy(update={key: given.get(output) for key, given in self.by_name().items()})
        if own.knots is None or own.column is not None:
            return own
        return own.model_copy(update=dict.fromkeys(FileTable.model_fields.keys() - {"unit", "window"}))


class LoggedTable(_SignalTable):
    measured: bool = False
