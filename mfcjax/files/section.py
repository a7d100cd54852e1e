"""The study file's keys for reading any file, and its [reference] table. The rest of the reader needs no pydantic."""

import dataclasses

import numpy as np

from mfcjax.base.errors import InputError
from mfcjax.base.tables import Pair, Positive, Table
from mfcjax.files.request import Keys
from mfcjax.files.signal import Samples


class FileTable(Table):
    file: str | None = None
    unit: str | None = None
    time_column: str | int | None = None
    time_unit: str | None = None
    time_step: Positive | None = None
    sheet: str | int | None = None
    window: Pair | None = None

    @property
    def file_keys(self) -> Keys:
        return Keys(**self.model_dump(include={field.name for field in dataclasses.fields(Keys)}))


class Reference(FileTable):
    knots: list[Pair] | None = None
    column: str | int | None = None
    smooth: Positive | None = None

    def check(self) -> None:
        if (self.file is None) == (self.knots is None):
            raise InputError('[reference] needs either file = "…" or knots = [[time, value], …], and not both.')
        if self.knots is not None and self.file_keys != Keys(self.unit):
            raise InputError("Knots take unit, window and smooth in [reference]. Remove the keys for files.")

    def knot_arrays(self) -> tuple[Samples, Samples]:
        time, values = np.reshape(self.knots or [], (-1, 2)).T
        return time, values
