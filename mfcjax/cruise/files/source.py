"""From a path to a table, within limits of size."""

import re
import stat
from pathlib import Path

from mfcjax.cruise.files import delimited, workbook
from mfcjax.cruise.files.table import Table
from mfcjax.cruise.profile import MAX_SAMPLES
from mfcjax.errors import InputError
from mfcjax.text import decode

MAX_BYTES = 200_000_000
SHORTEN = "Keep only the time and the speed of the part that you need."


def load(path: Path, sheet: str | int | None) -> Table:
    """The table in a file. Its content tells its kind: the extension is often wrong."""
    data = _read(path)
    if data.startswith(workbook.SIGNATURES):
        return workbook.load(data, sheet)
    if sheet is not None:
        raise InputError("This is a text file, which has no sheets. Remove sheet from [reference].")
    text = decode(data)
    if not text.strip():
        raise InputError("The file is empty. It needs a column of times and a column of speeds.")
    start = text[:10_000]
    if len(re.findall(r"[\x00-\x08\x0e-\x1a]", start)) > len(start) / 50:
        raise InputError("The file is binary, not a table. Unpack it, or export it as CSV or xlsx.")
    if text.count("\n") > MAX_SAMPLES:
        raise InputError(f"The file has more lines than the limit of {MAX_SAMPLES:,}. {SHORTEN}")
    return delimited.load(text)


def _read(path: Path) -> bytes:
    try:
        status = path.stat()
        if stat.S_ISREG(status.st_mode) and status.st_size <= MAX_BYTES:
            return path.read_bytes()
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"The file cannot be read ({cause}). Check file in [reference].") from None
    if not stat.S_ISREG(status.st_mode):
        raise InputError("This is a folder or a device, not a file. Check file in [reference].")
    raise InputError(f"The file is larger than the limit of {MAX_BYTES // 10**6} MB. {SHORTEN}")
