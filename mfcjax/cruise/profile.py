"""A speed profile: samples of the desired speed over time."""

import dataclasses
import math
import re
from collections.abc import Callable
from typing import Self

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from mfcjax.errors import InputError, unknown

Samples = Float[np.ndarray, " n"]

UNITS = {"km/h": 1 / 3.6, "m/s": 1.0, "mph": 0.44704}
"""Metres per second in each unit of speed."""

SPELLINGS = {
    "km/h": r"k ?m? ?p ?h|(km|kilomet(er|re)s?) ?(per |pro )?(h|hr|hour|std|stunde)( ?1)?",
    "m/s": r"mps|(m|met(er|re)s?) ?(per |pro |p)?(s|sec|second|sek|sekunde)( ?1)?",
    "mph": r"m ?p ?h|(mi|miles?) ?(per )?(h|hr|hour)( ?1)?",
}
"""Patterns for each unit, in lower case and with a space for any punctuation."""

MAX_SAMPLES = 5_000_000
LARGEST = 1e30  # no time or speed comes near it, and sums and products of smaller values stay finite


def speed_unit(spelling: str) -> str:
    """The key of `UNITS` that a spelling such as "kph" stands for."""
    words = " ".join(re.findall(r"[^\W_]+", str(spelling).lower()))
    for unit, pattern in SPELLINGS.items():
        if re.fullmatch(pattern, words):
            return unit
    raise unknown("unit of speed", spelling, UNITS)


def check_increasing(time: Samples, place: Callable[[int], str]) -> None:
    """Refuse time that stands still or runs backwards; `place` names a sample for the message."""
    steps = np.diff(time)
    if (steps <= 0).any():
        i = int(np.argmax(steps <= 0))
        if steps[i] == 0:
            fault, remedy = "repeats that of", "Remove one of the two, or save the time with more digits"
        else:
            fault, remedy = "runs backwards from", "Correct it, or keep one trip, in the order of time"
        raise InputError(f"The time at {place(i + 1)} {fault} {place(i)}. {remedy}.")


@dataclasses.dataclass(frozen=True, eq=False)
class SpeedProfile:
    """Speed in m/s at two or more times in s, which start at 0 and increase strictly.

    `notes` say what was understood of the source, and `warnings` what deserves a look.
    """

    time: Samples
    speed: Samples
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    @classmethod
    def from_arrays(cls, time: ArrayLike, speed: ArrayLike, unit: str) -> Self:
        """A profile from times in seconds, with any origin, and speeds in `unit`."""
        unit = speed_unit(unit)
        t, v = _samples("time", time), _samples("speed", speed) * UNITS[unit]
        if len(t) != len(v):
            raise InputError(f"time has {len(t)} values and speed has {len(v)}. Give one speed per time.")
        check_increasing(t - t[0], lambda i: f"index {i} ({t[i]:g})")
        return cls(t - t[0], v, warnings=implausible(t - t[0], v, unit, lambda i: f"index {i}"))

    @property
    def duration_s(self) -> float:
        return float(self.time[-1])

    @property
    def top_speed_kmh(self) -> float:
        return float(self.speed.max() * 3.6)

    @property
    def distance_km(self) -> float:
        return float(np.trapezoid(self.speed, self.time) / 1000)

    def window(self, start: float, end: float) -> Self:
        """The part from `start` to `end`, in seconds from the first sample, moved to start at 0."""
        slack = 1e-6  # times counted from a distant origin carry its rounding error
        if not (0 <= start < min(end, self.duration_s) and end <= self.duration_s + slack):
            raise InputError(
                f"The window from {start:g} s to {end:g} s does not fit the profile. "
                f"Choose 0 ≤ start < end ≤ {self.duration_s:.12g} s."
            )
        inner = self.time[(self.time > start + slack) & (self.time < end - slack)]
        time = np.concatenate([[start], inner, [end]])
        speed = np.interp(time, self.time, self.speed)
        notes = (*self.notes, f"Window: {start:g} s to {end:g} s.")
        return dataclasses.replace(self, time=time - start, speed=speed, notes=notes)

    def smoothed(self, seconds: float) -> Self:
        """The profile averaged over about `seconds`, without delay, at the same times.

        The average is over time, not over samples, so uneven sampling does not bias it. It narrows
        towards a standstill of `seconds` or longer, which therefore stays at zero from end to end.
        """
        if not 0 <= seconds < math.inf:
            raise InputError(f"The smoothing width must be 0 s or more, and finite, not {seconds:g}.")
        if seconds == 0:
            return self
        # Two passes make a triangular kernel; each is narrowed so that they spread like one of full width.
        reach = min(seconds / math.sqrt(8), self.duration_s)
        reaches = np.minimum(reach, _time_to_standstill(self.time, self.speed, seconds))
        speed = _average(self.time, _average(self.time, self.speed, reaches), reaches)
        speed = np.clip(speed, self.speed.min(), self.speed.max())
        return dataclasses.replace(self, speed=speed, notes=(*self.notes, f"Smoothed over {seconds:g} s."))


def implausible(time: Samples, speed: Samples, unit: str, place: Callable[[int], str]) -> tuple[str, ...]:
    """Warnings of values that no car drives, which mostly come from a wrong unit or column."""
    found = []
    if (top := speed.max() * 3.6) > 250:
        found.append(
            f"The top speed is {top:.4g} km/h, at {place(int(speed.argmax()))}. "
            f"Check that the values are the vehicle's speed in {unit}."
        )
    if speed.min() < 0:
        found.append(
            f"The speed is negative, first at {place(int(np.argmax(speed < 0)))}. "
            "Check that the car reverses: some loggers write -1 for a missing value."
        )
    # Over whole seconds, so that the noise of a fast logger does not count.
    if (change := np.abs(np.interp(time + 1, time, speed) - speed)).max() > 15:
        found.append(
            f"The speed changes by {change.max() * 3.6:.4g} km/h within a second of "
            f"{place(int(change.argmax()))}. Check the values there, and the units of time and speed."
        )
    return tuple(found)


def _samples(name: str, values: ArrayLike) -> Samples:
    try:
        if np.asarray(values).dtype.kind in "mMc":  # these would convert, to ticks or to the real part
            raise TypeError
        array = np.array(values, dtype=np.float64)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{name} must be a list or an array of real numbers.") from None
    if array.ndim != 1 or not 2 <= len(array) <= MAX_SAMPLES:
        raise InputError(f"{name} must be a row of 2 to {MAX_SAMPLES:,} values, not of shape {array.shape}.")
    if (bad := np.flatnonzero(~(np.abs(array) < LARGEST))).size:
        raise InputError(f"{name} is {array[bad[0]]} at index {bad[0]}. Correct or remove that sample.")
    return array


def _time_to_standstill(time: Samples, speed: Samples, shortest: float) -> Samples:
    """How far each sample is from the nearest standstill that lasts `shortest` or longer."""
    edges = np.diff((speed == 0).astype(int), prepend=0, append=0)
    starts, ends = time[edges[:-1] == 1], time[edges[1:] == -1]
    long = ends - starts >= shortest
    starts, ends = np.append(starts[long], np.inf), np.append(-np.inf, ends[long])
    following = np.searchsorted(starts, time, side="right")
    return np.maximum(0, np.minimum(starts[following] - time, time - ends[following]))


def _average(time: Samples, speed: Samples, reach: Samples) -> Samples:
    """The mean over time ± reach of the straight lines that join the samples."""
    steps = np.diff(time)
    covered = np.append(0, np.cumsum(steps * (speed[:-1] + speed[1:]) / 2))

    def distance(t: Samples) -> Samples:
        i = np.clip(np.searchsorted(time, t) - 1, 0, len(steps) - 1)
        return covered[i] + (t - time[i]) * (speed[i] + np.interp(t, time, speed)) / 2

    def end_speed(i: int, inwards: int) -> float:
        """The speed at an end, freed of noise: the line through two means beside it, extended."""
        if speed[i] == 0 or reach[i] < 1e-6:
            return speed[i]
        step = inwards * min(reach[i], time[-1] / 2)
        near, far = np.diff(distance(time[i] + step * np.arange(3.0))) / step
        return 1.5 * near - 0.5 * far

    def continued(t: Samples) -> Samples:
        """Past its ends the speed is mirrored through the end point, which keeps a ramp straight."""
        before, after = np.maximum(-t, 0), np.maximum(t - time[-1], 0)
        mirrored = distance(t + 2 * before - 2 * after)
        return mirrored - 2 * before * end_speed(0, 1) + 2 * after * end_speed(-1, -1)

    covered_within = continued(time + reach) - continued(time - reach)
    return np.divide(covered_within, 2 * reach, out=speed.copy(), where=reach >= 1e-6)
