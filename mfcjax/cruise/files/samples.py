"""A profile from a table with a row per sample."""

import dataclasses

import numpy as np

from mfcjax.cruise.files import choice, times
from mfcjax.cruise.files.cells import DATE, MISSING, STAMP, Cells, is_value
from mfcjax.cruise.files.choice import Options
from mfcjax.cruise.files.names import Column
from mfcjax.cruise.files.table import Table
from mfcjax.cruise.profile import UNITS, Samples, SpeedProfile, implausible
from mfcjax.errors import InputError


def read(table: Table, options: Options) -> SpeedProfile:
    candidates = choice.time_columns(table, options)
    column = choice.speed_column(table, options, candidates)
    unit = choice.unit_of_speed(choice.with_unit_beside(table, column), options.unit)
    speeds, *clocks = table.read([column, *candidates])

    end, footer = find_footer(clocks)
    given = [i for i, text in enumerate(speeds.texts[:end]) if text.lower() not in MISSING]
    if len(given) < 2:
        raise InputError(f"There are fewer than two samples in {column.title}. A profile needs two or more.")
    rows = slice(given[0], given[-1] + 1)
    lines = speeds.lines[rows]
    speed = speeds[rows].numbers() * UNITS[unit]
    clock_of = {c: cells[rows] for c, cells in zip(candidates, clocks, strict=True)}
    used, time, how, passed_over = _time(table, options, clock_of)

    notes = [
        f"Time: {used[0].title}, {how}.",
        f"Speed: {column.title}, in {unit}.",
        f"{len(time):,} samples, on lines {lines[0]} to {lines[-1]}.",
        *choice.unused(table, [column, *used]),
    ]
    warnings = [
        *passed_over,
        *_gaps(time, lines),
        *implausible(time, speed, unit, lambda i: f"line {lines[i]}"),
    ]
    if footer:
        lost = any(text[:1].isdigit() for cells in (speeds, *clocks) for text in cells.texts[end:])
        (warnings if lost else notes).append(footer)
    if left_out := end - len(lines):
        # Cycles of different lengths, side by side, leave the shorter columns empty.
        shorter = options.column is not None and rows.start == 0 and len(table.columns) > 2
        (notes if shorter else warnings).append(
            f"There is a speed only from line {lines[0]} to line {lines[-1]}. Rows left out: {left_out:,}."
        )
    mentioned = Column(0, table.preamble[-200:]).speed_units
    if not column.speed_units and mentioned and unit not in mentioned:
        warnings.append(f'The text above the data mentions {mentioned[0]}. Check unit = "{unit}".')
    return SpeedProfile(time, speed, tuple(notes), tuple(warnings))


def find_footer(columns: list[Cells]) -> tuple[int, str | None]:
    """How many rows there are up to the last with a value in any of the columns, and a note on the rest."""
    lines = columns[0].lines
    end = len(lines)
    while end and not any(is_value(cells.texts[end - 1]) for cells in columns):
        end -= 1
    if end == 0 and lines:
        raise columns[0].refuse(0, "a time that can be read")
    return end, f"From line {lines[end]} on there is no time: left out." if end < len(lines) else None


def _time(table: Table, options: Options, clocks: dict[Column, Cells]) -> tuple[list[Column], Samples, str, list[str]]:
    """The columns used, the time, how it was read, and warnings. Several columns of time must agree."""
    dates = [c for c in clocks if all(map(DATE.fullmatch, clocks[c].texts[:2]))][: len(clocks) - 1]
    readings, faults = [], []
    for column, cells in clocks.items():
        if column in dates:
            continue
        used = [column]
        if dates and (stamp := STAMP.fullmatch(cells.texts[0])) and not stamp["date"]:
            joined = [f"{d} {t}" if t else "" for d, t in zip(clocks[dates[0]].texts, cells.texts, strict=True)]
            cells, used = dataclasses.replace(cells, texts=joined), [column, dates[0]]
        try:
            unit = choice.unit_of_time(column, options.time_unit)
            pointed = table.separator == "," and any("." in text for text in cells.texts)
            mark = table.decimal_mark or ("." if pointed else None)
            readings.append((used, *times.seconds(cells, unit, mark)))
        except InputError as error:
            faults.append((column, error))
    if not readings:
        raise faults[0][1]
    used, time, how = min(readings, key=lambda reading: reading[0][0].time_unit is None)
    if not all(np.allclose(other, time, rtol=1e-3, atol=1) for _, other, _ in readings):
        raise choice.ask("Several columns hold a time, and they disagree.", "time_column", [r[0][0] for r in readings])
    return (
        used,
        time,
        how,
        [f"The time is from {used[0].title}, not {c.title}. {error}" for c, error in faults],
    )


def _gaps(time: Samples, lines: list[int]) -> list[str]:
    steps = np.diff(time)
    usual = np.median(steps)
    gaps = np.flatnonzero(steps > max(4 * usual, 2))
    if not gaps.size:
        return []
    longest = gaps[np.argsort(-steps[gaps], kind="stable")][:10]
    named = ", ".join(f"{steps[i]:,.6g} s before line {lines[i + 1]}" for i in longest)
    more = f", and {len(gaps) - 10:,} shorter" if len(gaps) > 10 else ""
    return [
        f"The time has {len(gaps):,} gap{'s' * (len(gaps) > 1)} between samples usually {usual:.3g} s apart: "
        f"{named}{more}. The speed is interpolated across a gap; choose a window to leave one out."
    ]
