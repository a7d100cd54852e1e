"""One value at each time, ascending: laps are joined, repeated times merged and gaps named."""

import dataclasses

import numpy as np

from mfcjax.base.errors import InputError
from mfcjax.files.request import Quantity
from mfcjax.files.signal import Samples, Series, check_increasing

_MAX_JUMP_SHARE = 1 / 3  # of the rows. More repeats come from a coarse clock, or from several signals
_JUMP_DURATION = 1e-6  # of the usual step, so that it is as good as none


def in_order(series: Series, quantity: Quantity) -> Series:
    if not (np.diff(series.time) > 0).any():
        check_increasing(series.time, series.place)
    if quantity.is_measured:
        _check_one_test(series)
        return _merge_repeats(_separate_jumps(series), is_measured=True)
    series = _merge_repeats(_join_laps(series), is_measured=False)
    return dataclasses.replace(series, warnings=series.warnings + _gaps(series))


def usual_step(time: Samples) -> float:
    steps = np.diff(time)
    return float(np.median(steps[steps > 0])) if (steps > 0).any() else 0.0


def _counted(count: int, first: str) -> str:
    return f"at {first}" if count == 1 else f"{count:,} times, first at {first}"


def _check_one_test(series: Series) -> None:
    """Laps are not joined in a rig's log: nothing says how long the rig ran between them."""
    backwards = np.diff(series.time) < 0
    if backwards.any():
        i = int(backwards.argmax())
        raise InputError(
            f"The time at {series.place(i + 1)} runs backwards from {series.place(i)}. Correct it; or, if another "
            "test begins there, save each in a file of its own, and give a list of logs."
        )


def _separate_jumps(series: Series) -> Series:
    """Simulators and event loggers write a jump as two rows of one time. The second then comes an instant later."""
    repeats = np.diff(series.time, prepend=-np.inf) == 0
    jumps = repeats & (np.diff(series.values, prepend=np.nan) != 0)
    if not jumps.any() or repeats.mean() > _MAX_JUMP_SHARE:
        return series
    count = np.cumsum(jumps)
    since_new_time = count - np.maximum.accumulate(np.where(repeats, 0, count))
    time = series.time + since_new_time * _JUMP_DURATION * usual_step(series.time)
    where = _counted(count[-1], series.place(int(jumps.argmax())))
    note = f"The time repeats with another value {where}. That is read as a jump."
    return dataclasses.replace(series, time=time, notes=(*series.notes, note))


def _join_laps(series: Series) -> Series:
    """A lap goes back to about zero and counts on from there. Any other step back is a fault."""
    time, values, step = series.time, series.values, usual_step(series.time)
    starts = np.flatnonzero(np.diff(time) < 0) + 1
    if not starts.size:
        return series
    written, following = time[starts] + series.origin, np.append(time, np.inf)[starts + 1]
    counts_on = (time[starts] <= following) & (following <= np.minimum(time[starts] + 4 * step, time[starts - 1]))
    is_lap = (np.abs(written) <= 1.5 * step) & counts_on
    if not is_lap.all():
        i = starts[np.argmin(is_lap)] - 1
        check_increasing(time[i : i + 2], lambda j: series.place(i + j))

    changes = np.abs(np.diff(values))
    jumps = changes[starts - 1]
    if jumps.max() > max(3 * np.delete(changes, starts - 1).max(), 0.1 * np.abs(values).max()):
        raise InputError(
            f"The time starts again at {series.place(starts[jumps.argmax()])}, where the value jumps by "
            f"{jumps.max():.4g}: that is no further lap. Keep one signal of one trip in the file."
        )
    is_shared = not written.any() and not jumps.any()  # the last sample of each lap is the first of the next
    shifts = np.zeros_like(time)
    shifts[starts] = time[starts - 1] - time[starts] + (0 if is_shared else step)
    kept = np.delete(np.arange(len(time)), starts if is_shared else [])
    how = "at the sample that they share" if is_shared else f"{step:.3g} s apart"
    note = f"The time starts again {_counted(len(starts), series.place(starts[0]))}. The laps are joined {how}."
    time = np.round(time + np.cumsum(shifts), 9)
    return dataclasses.replace(
        series, time=time[kept], values=values[kept], lines=series.lines[kept], notes=(*series.notes, note)
    )


def _merge_repeats(series: Series, is_measured: bool) -> Series:
    """Rows of one time give their mean, unless they look like different signals."""
    firsts = np.flatnonzero(np.diff(series.time, prepend=-np.inf) > 0)
    counts = np.diff(firsts, append=len(series.time))
    if counts.max() == 1:
        return series
    values = series.values
    means = np.add.reduceat(values, firsts) / counts
    spreads = np.maximum.reduceat(values, firsts) - np.minimum.reduceat(values, firsts)
    widest = series.place(firsts[spreads.argmax()] + 1)
    # Within one time, a single signal moves about as far as it does from one time to the next, or by its noise.
    changes = np.abs(np.diff(means))
    is_apart = spreads > np.maximum(
        2 * np.maximum(np.append(changes, 0), np.append(0, changes)), 0.1 * np.abs(values).max()
    )
    if is_apart.mean() >= 0.25:
        raise InputError(
            f"The time at {widest} repeats with another value, {spreads.max():.4g} apart: the rows seem to hold "
            "several signals. Keep the rows of one, or add a column that is named signal and tells them apart."
        )
    repeats = _counted(len(values) - len(firsts), series.place(firsts[np.argmax(counts > 1)] + 1))
    said = f"The time repeats {repeats}. Rows of the same time are merged to their mean."
    is_mostly_merged = 2 * np.count_nonzero(spreads) > len(firsts) and len(values) > 3 * len(firsts)
    loses_detail = spreads.any() if is_measured else is_mostly_merged
    if is_apart.any():
        remarks = {"warnings": (*series.warnings, f"{said} They are {spreads.max():.4g} apart at {widest}: check it.")}
    elif loses_detail:
        lost = f"That leaves {len(firsts):,} of {len(values):,} samples. Choose or save a time with more digits."
        remarks = {"warnings": (*series.warnings, f"{said} {lost}")}
    else:
        remarks = {"notes": (*series.notes, said)}
    return dataclasses.replace(series, time=series.time[firsts], values=means, lines=series.lines[firsts], **remarks)


def _gaps(series: Series) -> tuple[str, ...]:
    steps, usual = np.diff(series.time), usual_step(series.time)
    gaps = np.flatnonzero(steps > max(4 * usual, 2))
    if not gaps.size:
        return ()
    longest = gaps[np.argsort(-steps[gaps], kind="stable")][:10]
    named = ", ".join(f"{steps[i]:,.6g} s before {series.place(i + 1)}" for i in longest)
    noun = "gap" if len(gaps) == 1 else "gaps"
    more = f", and {len(gaps) - 10:,} shorter" if len(gaps) > 10 else ""
    return (
        f"The time has {len(gaps):,} {noun} between samples usually {usual:.3g} s apart: "
        f"{named}{more}. Values are interpolated across a gap; choose a window to leave one out.",
    )
