"""A profile from a table of segments: start speed, end speed and duration, as regulations give them."""

import numpy as np

from mfcjax.cruise.files import choice
from mfcjax.cruise.files.choice import Options
from mfcjax.cruise.files.names import TIME_UNITS
from mfcjax.cruise.files.samples import find_footer
from mfcjax.cruise.files.table import Table
from mfcjax.cruise.profile import MAX_SAMPLES, UNITS, SpeedProfile, check_increasing, implausible
from mfcjax.errors import InputError

_START = r"start\w*|initial|begin|from|von|anfang\w*"
_END = r"end\w*|final|to|bis"


def read(table: Table, options: Options) -> SpeedProfile | None:
    """The profile, or None if the table is not one of segments."""
    speeds = [c for c in table.columns if c.is_speed]
    found = [
        [c for c in speeds if c.says(_START)],
        [c for c in speeds if c.says(_END)],
        [c for c in table.columns if c.is_duration],
    ]
    if any(len(columns) != 1 for columns in found) or options.time_column is not None:
        return None
    used = first, last, length = [columns[0] for columns in found]
    unit = choice.unit_of_speed(last, choice.unit_of_speed(first, options.unit))
    time_unit = choice.unit_of_time(length, options.time_unit) or "s"
    columns = table.read(used)
    count, footer = find_footer(columns[:2])
    if not count:
        return None
    starts, ends, lengths = (cells[:count] for cells in columns)

    start, end, duration = starts.numbers(), ends.numbers(), lengths.numbers() * TIME_UNITS[time_unit]
    if (empty := np.flatnonzero(duration <= 0)).size:
        raise lengths.refuse(empty[0], "a positive duration")
    if (jumps := np.flatnonzero(start[1:] != end[:-1])).size:
        raise InputError(
            f"The segment at {starts.place(jumps[0] + 1)} does not start at the speed where that at "
            f"{ends.place(jumps[0])} ends. Correct one of them: a car's speed cannot jump."
        )
    knots, speed = np.append(0, np.cumsum(duration)), np.append(start[0], end) * UNITS[unit]
    if knots[-1] + count > MAX_SAMPLES:
        raise InputError(f"The segments last over {MAX_SAMPLES:,} s. Check time_unit in [reference].")
    check_increasing(knots, lambda i: lengths.place(max(i - 1, 0)))

    # Samples are later joined by curves, so a straight segment needs more than its two ends.
    parts = zip(knots[:-1], knots[1:], np.ceil(duration).astype(int), strict=True)
    time = np.concatenate([*(np.linspace(a, b, n, endpoint=False) for a, b, n in parts), knots[-1:]])
    notes = (
        f"{count:,} straight segments, sampled at least once a second.",
        f"Time: the sum of {length.title}, in {time_unit}.",
        f"Speed: from {first.title} to {last.title}, in {unit}.",
        *choice.unused(table, used),
        *filter(None, [footer]),
    )
    warnings = implausible(knots, speed, unit, lambda i: f"line {starts.lines[min(i, count - 1)]}")
    return SpeedProfile(time, np.interp(time, knots, speed), notes, warnings)
