"""What a cell holds, and the numbers in a column whichever its decimal mark."""

import dataclasses
import itertools
import re
from collections.abc import Iterable, Sequence

import numpy as np

from mfcjax.base.errors import InputError
from mfcjax.files import units
from mfcjax.files.signal import LARGEST, Samples

MAX_COLUMNS = 2000
COMMENT = ("#", "//", "%", "!")
MISSING = {"", "-", "--", "–", "nan", "na", "n/a", "#n/a", "#nv", "null", "none"}

DATE = re.compile(r"\d{1,4}[-./](?:\d\d?|[a-z]{3})[-./]\d{1,4}", re.IGNORECASE)
STAMP = re.compile(
    rf"(?:(?P<date>{DATE.pattern}|(?:[a-z]{{3}},? )?(?:[a-z]{{3,9}} \d\d?|\d\d? [a-z]{{3,9}})(?:,? \d{{4}})?)"
    r"(?:[T_/]|,? +))?(?P<clock>\d{1,4}:[0-5]?\d(?::[0-5]?\d)?(?:[.,]\d+)?)\s?(?P<half>[ap]m)?"
    r" ?(?:Z|GMT|UTC|[a-z]{2,3}T)? ?(?P<offset>[-+]\d\d(?::?\d\d)?)?(?P<year> \d{4})?",
    re.IGNORECASE | re.ASCII,
)
_WITH_UNIT = re.compile(r"([-+−]?[\d.,]+(?:[eE][-+]?\d+)?)\s?((?:[^\W\d]|[%°]).*)")
_GROUPING = " '’\u00a0\u202f\u2009"
_NUMBER = {  # by decimal mark
    mark: re.compile(
        rf"[-+−]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{other}{_GROUPING}]\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)"
        r"(?:[eE][-+]?\d+)?"
    )
    for mark, other in (".,", ",.")
}
_PLAIN = {
    mark: str.maketrans({mark: ".", "−": "-"} | dict.fromkeys(other + _GROUPING, "")) for mark, other in (".,", ",.")
}


def is_number(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in _NUMBER.values())


def suffix(cell: str) -> str:
    """The unit of a cell such as "12.5 km/h", or else nothing."""
    match = _WITH_UNIT.fullmatch(cell) if len(cell) < 60 else None
    return match[2] if match and is_number(match[1]) and units.parse(match[2]) else ""


def is_value(cell: str) -> bool:
    """Whether the cell holds a number with or without a unit, a date or a time."""
    cell = cell.strip()
    return is_number(cell) or bool(STAMP.fullmatch(cell) or DATE.fullmatch(cell) or suffix(cell))


def is_data(cells: list[str], least: int = 2) -> bool:
    """Whether the row holds that many values."""
    values = filter(is_value, cells[:MAX_COLUMNS])
    return len(list(itertools.islice(values, least))) == least and not is_comment(cells)


def is_comment(cells: list[str]) -> bool:
    # A spreadsheet's error, such as #N/A, is a hole in the data.
    first = cells[0].lstrip() if cells else ""
    return first.startswith(COMMENT) and not re.fullmatch(r"#(N/A|NV|[A-Z/0]+[!?])", first)


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The mark of the first number that tells: 0,5 and 1.234,5 do, but 1.234 does not."""
    for cell in cells:
        if "." in cell or "," in cell:
            marks = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(cell)]
            if len(marks) == 1:
                return marks[0]
            if marks and "e" in cell.lower():  # no digits are grouped before an exponent
                return "." if "." in cell else ","
    return None


def number_text(value: float) -> str:
    """A number as a cell that reads back exactly."""
    text = repr(value).removesuffix(".0")
    return text + "0" if text[-4:-3] == "." and "e" not in text else text  # 1.125 might be a thousand


def quote(text: str) -> str:
    return repr(text if len(text) <= 60 else text[:57] + "...")


@dataclasses.dataclass(frozen=True)
class Cells:
    """The cells of one column, and the lines that they are on."""

    title: str
    texts: list[str]
    lines: list[int]

    def __getitem__(self, rows: slice | Sequence[int]) -> "Cells":
        if isinstance(rows, slice):
            return Cells(self.title, self.texts[rows], self.lines[rows])
        return Cells(self.title, [self.texts[i] for i in rows], [self.lines[i] for i in rows])

    def place(self, i: int) -> str:
        return f"line {self.lines[i]} ({quote(self.texts[i])})"

    def refuse(self, i: int, expected: str) -> InputError:
        text, where = self.texts[i], f"Line {self.lines[i]} has"
        if text.lower() in MISSING:
            return InputError(f"{where} no value in {self.title}. Fill it in, or remove the line.")
        if other := suffix(text):
            return InputError(
                f"{where} {quote(text)} in {self.title}, whose other rows are not in {other}. Use one unit."
            )
        return InputError(
            f"{where} {quote(text)} in {self.title}, which is not {expected}. "
            "Correct it, remove the line, or start it with # to make it a comment."
        )

    def numbers(self, mark: str | None = None) -> Samples:
        """The column's numbers. Unless the column or `mark` tells otherwise, 1,234 and 1.234 are below 2."""
        joined = "\n".join(self.texts)
        mark = mark or decimal_mark(self.texts) or ("," if "," in joined else ".")
        values = _plain_numbers(joined, mark)
        if values is None or len(values) != len(self.texts):
            wrong = next((i for i, text in enumerate(self.texts) if not _NUMBER[mark].fullmatch(text)), None)
            if wrong is not None:
                like = f" with {mark!r} as its decimal mark, like the others" if is_number(self.texts[wrong]) else ""
                raise self.refuse(wrong, "a number" + like)
            values = np.array(joined.translate(_PLAIN[mark]).split("\n"), dtype=np.float64)
        if (huge := np.flatnonzero(np.abs(values) >= LARGEST)).size:
            raise self.refuse(huge[0], "a possible value")
        return values


def rough_numbers(texts: Iterable[str]) -> Samples:
    """The cells that are numbers, read well enough to judge a column by."""
    bare = (text.removesuffix(suffix(text)).strip() for text in texts)
    numbers = [float(text.translate(_PLAIN[decimal_mark([text]) or "."])) for text in bare if is_number(text)]
    return np.clip(np.array(numbers, dtype=np.float64), -LARGEST, LARGEST)


def _plain_numbers(joined: str, mark: str) -> Samples | None:
    """The quick way, for lines of numbers with no grouping of digits."""
    if re.search(rf"[^-+0-9eE\n{mark}]", joined):
        return None
    try:
        return np.array(joined.replace(mark, ".").split("\n"), dtype=np.float64)
    except ValueError:
        return None
