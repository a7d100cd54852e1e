"""A table of numbers by column, with no time."""

from collections.abc import Mapping
from pathlib import Path

from mfcjax.base.errors import InputError
from mfcjax.files import formats, units
from mfcjax.files.request import Keys, Quantity
from mfcjax.files.signal import Samples


def read_columns(path: Path, wanted_units: Mapping[str, str]) -> dict[str, Samples]:
    """Those that have a name. Every failure is an `InputError` that names the file."""
    try:
        table = formats.load(path, Quantity.in_unit("value", "", 0), Keys(time_step=1), is_signal=False)
        named = [column for column in table.columns if column.name]
        if not named or len({column.name for column in named}) < len(named):
            raise InputError("The columns need a row of names above them, each name once.")
        for column in named:
            stated, wanted = "".join(column.unit_texts[:1]).strip("-[]() "), wanted_units.get(column.name)
            if stated and wanted and units.named(stated) != units.named(wanted):
                raise InputError(f"The unit of {column.title} is {stated}, not {wanted}. Convert it.")
        mark = table.decimal_mark
        return {column.name: cells.numbers(mark) for column, cells in zip(named, table.read(named), strict=True)}
    except InputError as error:
        raise InputError(f"{path}: {error}".replace("[reference]", "the study")) from None
