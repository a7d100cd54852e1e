"""Text: a user's, read however it was saved and shown without side effects, and the phrases of our messages."""

import codecs
import re
from collections.abc import Iterable, Mapping
from typing import Any

_MARKS = (  # UTF-32 first: its little-endian mark begins with that of UTF-16
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
    (codecs.BOM_UTF8, "utf-8"),
)


def decode(data: bytes) -> str:
    """Decode UTF-8, -16 or -32, with or without a byte-order mark, or else Windows-1252.

    Lines end in a line feed. It never fails: a byte that means nothing becomes U+FFFD.
    """
    if encoding := _marked(data) or _wide(data):
        text = data.decode(encoding, errors="replace")
    else:
        try:
            text = data.decode("utf-8")
        except UnicodeDecodeError:
            text = data.decode("cp1252", errors="replace")
    text = text.lstrip("\ufeff").rstrip("\x1a")  # DOS tools end a file with Ctrl-Z
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def is_unicode(data: bytes) -> bool:
    """Whether `decode` knows the encoding, and does not assume it."""
    return bool(_marked(data) or _wide(data)) or data.decode("utf-8", errors="ignore").encode() == data


def _marked(data: bytes) -> str | None:
    return next((encoding for mark, encoding in _MARKS if data.startswith(mark)), None)


def _wide(data: bytes) -> str | None:
    """UTF-16 or -32 without a mark, told by where the zero bytes of mostly Latin text fall."""
    lanes = [data[i:4096:4] for i in range(4)]
    zeros = "".join("0" if 2 * lane.count(0) > len(lane) else "x" for lane in lanes)
    return {"x000": "utf-32-le", "000x": "utf-32-be", "x0x0": "utf-16-le", "0x0x": "utf-16-be"}.get(zeros)


def printable(text: str) -> str:
    """Users' text without the control characters that a terminal would obey."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", "\ufffd", text)


def counted(count: int, noun: str, plural: str = "") -> str:
    """Such as "1 run" or "2,048 runs"."""
    if count == 1:
        return f"1 {noun}"
    return f"{count:,} {plural or noun + 's'}"


def listed(items: Iterable[str]) -> str:
    """Such as "a, b and c"."""
    *first, last = list(items) or [""]
    return f"{', '.join(first)} and {last}" if first else last


def exact_digits(value: float) -> int:
    """The fewest significant digits, from 4 on, with which a number reads back as itself."""
    return next((digits for digits in range(4, 17) if float(f"{value:.{digits}g}") == value), 17)


def describe(values: Mapping[str, Any], digits: int = 4) -> str:
    """Such as "controller = mfc, epsilon = 0.1"."""
    return ", ".join(f"{k} = {v}" if isinstance(v, str) else f"{k} = {v:.{digits}g}" for k, v in values.items())


def margin_digits(value: float) -> int:
    """Three; or more, where a margin would be rounded down to 1, which is unstable, or a poor peak down to 2."""
    for digits in range(3, 6):
        rounded = float(f"{value:.{digits}g}")
        if rounded not in (1, 2) or rounded >= value:
            return digits
    return 6
