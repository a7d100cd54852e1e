"""The table in a workbook."""

import contextlib
import datetime
import io
import re
import zipfile
from collections.abc import Iterator
from typing import TYPE_CHECKING

from mfcjax.base.errors import InputError
from mfcjax.files.cells import is_data, number_text
from mfcjax.files.choice import find, listing
from mfcjax.files.table import Row, TextTable, top

if TYPE_CHECKING:
    from python_calamine import CalamineSheet

ZIP = b"PK\x03\x04"
SIGNATURES = (ZIP, b"\xd0\xcf\x11\xe0")
MAX_UNPACKED_BYTES = 300_000_000
MAX_CELLS = 30_000_000
EXPORT = "Save the columns that you need as CSV."


def load(data: bytes, sheet: str | int | None, is_signal: bool) -> TextTable:
    """The table on the sheet that is named, or else on the only visible one that holds numbers."""
    from python_calamine import CalamineWorkbook, SheetVisibleEnum

    with _refusing_damage():
        if data.startswith(ZIP):
            _check_size(data)
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        if sheet is not None:
            names = [book.sheet_names[find("sheet", sheet, book.sheet_names)]]
        else:
            names = [s.name for s in book.sheets_metadata if s.visible == SheetVisibleEnum.Visible]
        if len(names) > 1:
            names = [n for n in names if _holds_data(book.get_sheet_by_name(n))] or names[:1]
        if len(names) > 1:
            raise InputError(
                f'Several sheets hold data: {listing(names)}. Add, say, sheet = "{names[0]}" to [reference].'
            )
        chosen = book.get_sheet_by_name(names[0])
    return TextTable.locate(lambda: _rows(chosen), separator=None, is_signal=is_signal).noting(
        f"Sheet: {chosen.name!r}."
    )


@contextlib.contextmanager
def _refusing_damage() -> Iterator[None]:
    try:
        yield
    except (InputError, KeyboardInterrupt, SystemExit, GeneratorExit):
        raise
    except BaseException as error:  # a panic in calamine's Rust code is no `Exception`
        raise InputError(
            f"The file is damaged, protected by a password or not a workbook ({error}). {EXPORT}"
        ) from None


def _check_size(data: bytes) -> None:
    """Refuse what would fill the memory: calamine allocates the whole rectangle around a sheet's cells."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if sum(part.file_size for part in archive.infolist()) > MAX_UNPACKED_BYTES:
            raise InputError(
                f"The workbook unpacks to more than the limit of {MAX_UNPACKED_BYTES // 10**6} MB. {EXPORT}"
            )
        for part in archive.infolist():
            with archive.open(part) as stream:
                xml = stream.read(part.file_size)
            columns = set(re.findall(rb" r=[\"']([A-Z]+)\d", xml))
            height = max(map(int, re.findall(rb" r=[\"'][A-Z]*(\d+)", xml)), default=0)
            if height * max(map(_column_number, columns), default=0) > MAX_CELLS:
                raise InputError(f"A sheet spans more than the limit of {MAX_CELLS:,} cells. {EXPORT}")


def _column_number(letters: bytes) -> int:
    return sum((letter - ord("A") + 1) * 26**i for i, letter in enumerate(letters[::-1][:8]))


def _holds_data(sheet: "CalamineSheet") -> bool:
    return sum(is_data(cells) for _, cells in top(_rows(sheet))) >= 2


def _rows(sheet: "CalamineSheet") -> Iterator[Row]:
    if sheet.start is None:
        return
    margin = [""] * sheet.start[1]  # calamine keeps empty rows above the cells, but no columns beside them
    with _refusing_damage():
        for line, values in enumerate(sheet.iter_rows(), 1):
            yield line, margin + [_text(value) for value in values]


def _text(value: object) -> str:
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return number_text(value) if isinstance(value, float) else str(value)
