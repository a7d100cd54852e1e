"""Speed profiles from tables, as loggers, spreadsheets and people save them.

bytes (`source`) → rows of cells (`delimited`, `workbook`) → a header and data (`table`, `header`, `names`)
→ the columns to use (`choice`) → values (`cells`, `times`) → a profile (`samples`, `segments`).
"""

import dataclasses
import os
from pathlib import Path

from mfcjax.cruise.files import samples, segments, source
from mfcjax.cruise.files.choice import Options
from mfcjax.cruise.profile import SpeedProfile
from mfcjax.errors import InputError

__all__ = ["read_profile"]


def read_profile(
    path: str | os.PathLike[str],
    *,
    unit: str | None = None,
    column: str | int | None = None,
    time_column: str | int | None = None,
    time_unit: str | None = None,
    sheet: str | int | None = None,
) -> SpeedProfile:
    """Read speed over time from a text table or a workbook.

    The keywords settle what the file leaves open, and must not contradict it. Columns and sheets go by
    name, in any letter case, or by number from 1. Every failure is an `InputError`.
    """
    options = Options(unit, column, time_column, time_unit)
    try:
        table = source.load(Path(path), sheet)
        profile = segments.read(table, options) or samples.read(table, options)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return dataclasses.replace(profile, notes=table.notes + profile.notes)
