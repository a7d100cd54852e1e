"""A table of numbers by column, with no time."""

import os
from pathlib import Path

from mfcjax.base.errors import InputError
from mfcjax.files import formats
from mfcjax.files.request import Keys, Quantity
from mfcjax.files.signal import Samples


def read_columns(path: str | os.PathLike[str]) -> dict[str, Samples]:
    """Those that have a name. Every failure is an `InputError` that names the file."""
    try:
        table = formats.load(Path(path), Quantity.in_unit("value", "", 0), Keys(time_step=1))
        named = [column for column in table.columns if column.name]
        if not named or len({column.name for column in named}) < len(named):
            raise InputError("The columns need a row of names above them, each name once.")
        return {
            column.name: cells.numbers(table.decimal_mark)
            for column, cells in zip(named, table.read(named), strict=True)
        }
    except InputError as error:
        raise InputError(f"{path}: {error}".replace("[reference]", "the study")) from None
