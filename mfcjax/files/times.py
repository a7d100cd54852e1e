"""Seconds from a column of numbers, clock times or timestamps."""

import contextlib
import datetime
import re
from typing import NamedTuple

import numpy as np

from mfcjax.base.errors import InputError
from mfcjax.files import units
from mfcjax.files.cells import DATE, STAMP, Cells, decimal_mark, is_value
from mfcjax.files.order import usual_step
from mfcjax.files.signal import Samples
from mfcjax.files.units import Unit

DAY = 86400
_EPOCH = 0.9e9, 2.5e9  # the seconds since 1970 in the years from 1998 to 2049
_MAX_LOGGER_STEP = 2.0  # seconds between samples
_MINUTE = units.named("min")
_DATE_FORMATS = (
    *("%Y %m %d", "%d %m %Y", "%m %d %Y", "%d %m %y", "%m %d %y"),
    *("%d %b %Y", "%d %b %y", "%b %d %Y", "%d %B %Y", "%B %d %Y"),
    *("%y%m%d", "%d%m%y", "%m%d%y", "%Y%m%d", "%d%m%Y"),
)


class Times(NamedTuple):
    seconds: Samples  # from the first, in the order of the rows
    origin: float  # the first as it was written, in seconds
    how: str  # they were read
    day: str = ""  # the first date as it was written, if `origin` counts from its midnight


def read(
    cells: Cells,
    unit: Unit | None = None,
    is_given: bool = False,
    dates: list[str] | None = None,
    mark: str | None = None,
) -> Times:
    """The times in `cells`. `is_given` says that the user gave the unit, and `mark` is the table's decimal mark."""
    first = next(filter(is_value, cells.texts), "")
    if STAMP.fullmatch(first) or DATE.fullmatch(first):
        return _stamps(cells, unit, dates)
    values = _numbers(cells, mark)
    if (unit == units.CLOCK or not is_given) and (packed := _packed(cells, values, unit, dates)):
        return packed
    factor = unit.factor if unit else 1.0
    seconds = (values - values[0]) * factor
    # Loggers often leave milliseconds unmarked, and spreadsheets fractions of a day.
    step = usual_step(seconds)
    if unit is None and (step >= (10 if len(seconds) > 100 else 100) or 0 < step < 9e-4):
        cause = f"The time in {cells.title} has no unit, and its steps of {step:g} are unusual for seconds."
        raise InputError(f"{cause} {_possible_units(values, step)}")
    return Times(seconds, values[0] * factor, f"in {unit.name}" if unit else "taken as seconds")


def _possible_units(values: Samples, step: float) -> str:
    """Each with the duration that it would give, the likeliest first."""
    possible = [units.named(name) for name in (("s", "ms", "us", "ns") if step > 1 else ("s", "d", "h", "min"))]
    if step > 1:
        since_1970 = [unit for unit in possible if _EPOCH[0] < values[0] * unit.factor < _EPOCH[1]]
        likely = [*since_1970, *(unit for unit in possible if step * unit.factor <= _MAX_LOGGER_STEP), possible[-1]][0]
    else:  # a logger's step is a round number of seconds
        likely = next((unit for unit in possible[:2] if _is_round(step * unit.factor)), possible[0])

    def lasting(unit: Unit) -> str:
        return f'{np.ptp(values) * unit.factor:,.6g} s with "{unit.name}"'

    others = ", ".join(lasting(unit) for unit in possible if unit != likely)
    return (
        f'Add its unit to [reference]. A guess is time_unit = "{likely.name}": the samples then last '
        f"{np.ptp(values) * likely.factor:,.6g} s. They would last {others}."
    )


def _is_round(number: float) -> bool:
    """Whether it has two digits, but for rounding."""
    return abs(float(f"{number:.2g}") / number - 1) <= 2e-3


def in_two_columns(whole: Cells, fraction: Cells, unit: Unit) -> Times:
    seconds, parts = whole.numbers(), fraction.numbers() * unit.factor
    elapsed = np.round((seconds - seconds[0]) + (parts - parts[0]), 9)
    return Times(elapsed, seconds[0] + parts[0], f"in s, with the {unit.name} of {fraction.title}")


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


def _packed(cells: Cells, values: Samples, unit: Unit | None, dates: list[str] | None) -> Times | None:
    """The times, if the numbers are clock times without colons: 101559, 101559000 or 20240305101559."""
    digits, scale = values, 1
    if ((values > 19e12) & (values < 21e12)).all():
        digits, dates = values % 1e6, [f"{day:.0f}" for day in values // 1e6]
    elif values.max() >= 1e7 and not (values % 1).any():
        digits, scale = values / 1000, 1000
    hours, minutes, seconds = digits // 10_000, digits // 100 % 100, digits % 100
    is_valid = (digits >= 0) & (hours < 24) & (minutes < 60) & (seconds < 60)
    clock = hours * 3600 + minutes * 60 + seconds
    if unit != units.CLOCK:
        # Plain seconds spend two fifths of their time between 60 and 99. A clock does so only by a fault.
        may_be = is_valid.mean() >= 0.9 and (unit is None or unit.factor == 1 / scale)
        valid = np.flatnonzero(is_valid).tolist() if may_be else []
        if not (may_be and _skips_like_a_clock(cells[valid], digits[valid], clock[valid], unit)):
            return None
    if not is_valid.all():
        raise cells.refuse(int(is_valid.argmin()), "a clock time written as hhmmss")
    return _from_clock(cells, clock, dates, DAY, "as clock times written hhmmss")


def _skips_like_a_clock(cells: Cells, digits: Samples, clock: Samples, unit: Unit | None) -> bool:
    """Whether the numbers skip from 59 to 00 at the usual pace. Where that may be a gap, the user must say."""
    steps, is_new_minute = np.diff(clock) % DAY, np.diff(digits // 100) != 0
    within, across = steps[~is_new_minute & (steps > 0)], steps[is_new_minute]
    if not across.size or not (within.size or np.median(across) < 60):
        return False
    usual = np.median(within) if within.size else np.nan
    is_steady = np.median(across) <= 2.5 * usual
    has_hours = digits.max() >= 10_000 or all(re.match(r"\d{6}", text) for text in cells.texts)
    if has_hours and is_steady and (usual < 10 or across.size > 1):
        return True
    if unit is None and (has_hours or (is_steady and usual <= 5)):
        raise InputError(
            f"The time at {cells.place(int(is_new_minute.argmax()) + 1)} may be a clock time without colons, or come "
            'after a gap. Add to [reference] time_unit = "hhmmss" for the first, or the unit of the numbers, as "s".'
        )
    return False


def _stamps(cells: Cells, unit: Unit | None, dates_beside: list[str] | None) -> Times:
    clocks, dates, colons = [], [], None
    for i, text in enumerate(cells.texts):
        # Spreadsheets write midnight as the date alone.
        midnight = "0:00" if colons == 1 else "0:00:00"
        match = STAMP.fullmatch(text) or STAMP.fullmatch(f"{text} {midnight}")
        if not match or (dates and bool(match["date"]) != bool(dates[0])):
            raise cells.refuse(i, "a time like the others")
        date, clock, half, offset, year = match.groups("")
        *larger, smallest = clock.replace(",", ".").split(":")
        colons = colons or len(larger)
        if len(larger) == 2:
            value = int(larger[0]) * 3600 + int(larger[1]) * 60 + float(smallest)
        else:
            in_minutes = date or dates_beside or half or (colons == 1 and _is_hours_and_minutes(cells, unit))
            value = (int(larger[0]) * 60 + float(smallest)) * (60 if in_minutes else 1)
        if half:
            value = value % (DAY / 2) + (DAY / 2 if half.lower() == "pm" else 0)
        if offset:
            value -= int(offset[:3]) * 3600 + int(offset[0] + (offset[3:].lstrip(":") or "0")) * 60
        clocks.append(value)
        dates.append(date + year if date else "")
    days = dates if dates[0] else dates_beside
    period = 3600 if colons == 1 and unit != _MINUTE else DAY
    return _from_clock(cells, np.array(clocks), days, period, "as timestamps" if days else "as clock times")


def _from_clock(cells: Cells, clock: Samples, dates: list[str] | None, period: int, how: str) -> Times:
    """Without dates, a clock that starts again near the end of its `period` has gone round."""
    seconds = clock - clock[0]
    if dates:
        seconds += DAY * _days(cells, dates)
    else:
        steps = np.diff(seconds, prepend=0)
        wraps = (steps > -period) & (steps < -period * 23 / 24)
        seconds += np.cumsum(np.where(wraps, period, 0))
    return Times(np.round(seconds, 9), clock[0], how, dates[0] if dates else "")


def _is_hours_and_minutes(cells: Cells, unit: Unit | None) -> bool:
    if unit is None and not any(mark in cells.texts[0] + cells.texts[1] for mark in ".,"):
        raise InputError(
            f"The time at {cells.place(1)} may be minutes:seconds or hours:minutes. "
            'Add time_unit = "s" to [reference] for the first, or "min" for the second.'
        )
    if unit and unit.name not in ("s", "min"):
        raise InputError(f"The time at {cells.place(1)} is not in {unit.name}. Write it as hours:minutes:seconds.")
    return unit == _MINUTE


def _days(cells: Cells, dates: list[str]) -> Samples:
    """Days from the first date. Only their differences matter, so 01/02/2024 alone is not ambiguous."""
    distinct = list(dict.fromkeys(dates))
    if len(distinct) > 1000:
        raise InputError(f"The time in {cells.title} spans over 1,000 days. Keep one trip in the file.")
    readings = [_parse_dates(distinct, form) for form in _DATE_FORMATS]
    whole = {tuple(day - days[0] for day in days) for days in readings if len(days) == len(distinct)}
    if not whole:
        raise cells.refuse(dates.index(distinct[max(map(len, readings))]), "a date that can be read")
    # A recording through midnight goes on the next day, not a month later.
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
