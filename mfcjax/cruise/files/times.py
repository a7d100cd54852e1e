"""Seconds from a column of numbers, clock times or timestamps."""

import contextlib
import datetime
import re

import numpy as np

from mfcjax.cruise.files.cells import DATE, STAMP, Cells, decimal_mark, is_value
from mfcjax.cruise.files.names import TIME_UNITS
from mfcjax.cruise.profile import Samples, check_increasing
from mfcjax.errors import InputError

DAY = 86400
_DATE_FORMATS = (
    *("%Y %m %d", "%d %m %Y", "%m %d %Y", "%d %m %y", "%m %d %y"),
    *("%d %b %Y", "%d %b %y", "%b %d %Y", "%d %B %Y", "%B %d %Y"),
)


def seconds(cells: Cells, unit: str | None, table_mark: str | None) -> tuple[Samples, str]:
    """Increasing times in seconds from the first, and in words how they were read."""
    first = next(filter(is_value, cells.texts), "")
    if STAMP.fullmatch(first) or DATE.fullmatch(first):
        time, how = _stamps(cells, unit)
    else:
        values = _numbers(cells, table_mark)
        time = (values - values[0]) * TIME_UNITS[unit or "s"]
        how = f"in {unit}" if unit else "taken as seconds"
    check_increasing(time, cells.place)
    # Loggers often leave milliseconds unmarked, and spreadsheets fractions of a day.
    step = np.median(np.diff(time))
    if how == "taken as seconds" and (step >= (10 if len(time) > 100 else 100) or step < 9e-4):
        likely = "ms" if step > 1 else "d"
        raise InputError(
            f"The time in {cells.title} has no unit, and its steps of {step:g} are unusual for seconds. "
            f'Add time_unit = "{likely}" to [reference], or another of {", ".join(TIME_UNITS)}.'
        )
    return time, how


def _numbers(cells: Cells, table_mark: str | None) -> Samples:
    """Where 1.000 may be one or a thousand, the order of the times tells, or else the other columns."""
    unclear = next((i for i, text in enumerate(cells.texts) if "." in text or "," in text), None)
    if unclear is None or decimal_mark(cells.texts):
        return cells.numbers()
    readings = {mark: cells.numbers(mark) for mark in ".,"}
    backwards = {mark: np.count_nonzero(np.diff(values) <= 0) for mark, values in readings.items()}
    if backwards["."] != backwards[","]:
        return readings[min(".,", key=backwards.__getitem__)]
    if table_mark is None:
        raise InputError(
            f"The time at {cells.place(unclear)} may have decimals or a thousands separator. "
            "Save the column without separators of thousands, and with other than three decimals."
        )
    return readings[table_mark]


def _stamps(cells: Cells, unit: str | None) -> tuple[Samples, str]:
    clocks, dates, colons = [], [], None
    for i, text in enumerate(cells.texts):
        # Spreadsheets write midnight as the date alone.
        match = STAMP.fullmatch(text) or STAMP.fullmatch(text + " 0:00" + ":00" * (colons != 1))
        if not match:
            raise cells.refuse(i, "a time like the others")
        date, clock, half, offset, year = match.groups("")
        *larger, smallest = clock.replace(",", ".").split(":")
        colons = colons or len(larger)
        if len(larger) == 2:
            value = int(larger[0]) * 3600 + int(larger[1]) * 60 + float(smallest)
        else:
            in_minutes = date or half or (colons == 1 and _is_hours_and_minutes(cells, unit))
            value = (int(larger[0]) * 60 + float(smallest)) * (60 if in_minutes else 1)
        if half:
            value = value % (DAY / 2) + (DAY / 2 if half.lower() == "pm" else 0)
        if offset:
            value -= int(offset[:3]) * 3600 + int(offset[0] + (offset[3:].lstrip(":") or "0")) * 60
        if dates and bool(date) != bool(dates[0]):
            raise cells.refuse(i, "a time like the others")
        clocks.append(value)
        dates.append(date + year)
    time = np.array(clocks) - clocks[0]
    if dates[0]:
        return np.round(time + DAY * _days(cells, dates), 9), "as timestamps"
    # A clock that starts again does so near the end of its round; any other step back is a fault.
    period = 3600 if colons == 1 and unit != "min" else DAY
    steps = np.diff(time, prepend=0)
    time += period * np.cumsum((steps > -period) & (steps < -period * 23 / 24))
    return np.round(time, 9), "as clock times"


def _is_hours_and_minutes(cells: Cells, unit: str | None) -> bool:
    if unit is None and not any(mark in cells.texts[0] + cells.texts[1] for mark in ".,"):
        raise InputError(
            f"The time at {cells.place(1)} may be minutes:seconds or hours:minutes. "
            'Add time_unit = "s" to [reference] for the first, or "min" for the second.'
        )
    if unit not in (None, "s", "min"):
        raise InputError(f"The time at {cells.place(1)} is not in {unit}. Write it as hours:minutes:seconds.")
    return unit == "min"


def _days(cells: Cells, dates: list[str]) -> Samples:
    """Days from the first date. Only their differences matter, so 01/02/2024 alone is not ambiguous."""
    distinct = list(dict.fromkeys(dates))
    if len(distinct) > 1000:
        raise InputError(f"The time in {cells.title} spans over 1,000 days. Keep one trip in the file.")
    readings = [_parse_dates(distinct, form) for form in _DATE_FORMATS]
    whole = {tuple(day - days[0] for day in days) for days in readings if len(days) == len(distinct)}
    if not whole:
        raise cells.refuse(dates.index(distinct[max(map(len, readings))]), "a date that can be read")
    # A drive through midnight goes on the next day, not a month later.
    days = tuple(range(len(distinct)))
    if days not in whole:
        if len(whole) > 1:
            raise InputError(
                f"The date at {cells.place(dates.index(distinct[1]))} may have the day or the month first. "
                "Write the dates as year-month-day, or choose another time_column in [reference]."
            )
        (days,) = whole
    day_of = dict(zip(distinct, days, strict=True))
    return np.array([day_of[date] for date in dates], dtype=np.float64)


def _parse_dates(dates: list[str], form: str) -> list[int]:
    """The numbers of the days, up to the first date that is not of this form."""
    days = []
    with contextlib.suppress(ValueError):
        for date in dates:
            last = " ".join(re.findall(r"\w+", date)[-3:])  # without a weekday
            days.append(datetime.datetime.strptime(last, form).toordinal())
    return days
