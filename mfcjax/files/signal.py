"""Samples over time: as a file had them (`Series`), and ready for use (`Signal`)."""

import dataclasses
from collections.abc import Callable
from typing import Self

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from mfcjax.base.errors import InputError
from mfcjax.files.units import Unit

Samples = Float[np.ndarray, " n"]
Place = Callable[[int], str]  # names a sample for a message

MAX_SAMPLES = 5_000_000
LARGEST = 1e30  # no time or value comes near it, and sums and products of smaller values stay finite


@dataclasses.dataclass(frozen=True, eq=False)
class Series:
    """Values in the file's `unit`, at seconds from the first, which may repeat or start again."""

    time: Samples
    values: Samples
    unit: Unit
    lines: Int[np.ndarray, " n"]
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    origin: float = 0.0  # the first time as it was written, in seconds
    day: str = ""  # the date from whose midnight that counts, if there is one

    def place(self, i: int) -> str:
        return f"line {self.lines[i]}"


@dataclasses.dataclass(frozen=True, eq=False)
class Signal:
    """Values at two or more times in s, which start at 0 and increase strictly.

    `notes` say what was understood of the source, and `warnings` what deserves a look.
    """

    time: Samples
    values: Samples
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    origin: float = 0.0  # the first time as it was written, in seconds

    @classmethod
    def from_arrays(cls, time: ArrayLike, values: ArrayLike, name: str) -> Self:
        """From times in seconds, with any origin. `name` is what messages call the values."""
        t, v = _samples("time", time), _samples(name, values)
        if len(t) != len(v):
            raise InputError(f"time has {len(t)} values and {name} has {len(v)}. Give one {name} per time.")
        check_increasing(t - t[0], lambda i: f"index {i} ({t[i]:g})")
        return cls(t - t[0], v, origin=float(t[0]))

    def window(self, start: float, end: float) -> Self:
        """The part from `start` to `end`, in seconds from the first sample, moved to start at 0."""
        duration, slack = self.time[-1], 1e-6  # times counted from a distant origin carry its rounding error
        if not (0 <= start < min(end, duration) and end <= duration + slack):
            raise InputError(
                f"The window from {start:g} s to {end:g} s does not fit the profile. "
                f"Choose 0 ≤ start < end ≤ {duration:.12g} s."
            )
        inner = self.time[(self.time > start + slack) & (self.time < end - slack)]
        time = np.concatenate([[start], inner, [end]])
        values = np.interp(time, self.time, self.values)
        notes = (*self.notes, f"Window: {start:g} s to {end:g} s.")
        return dataclasses.replace(self, time=time - start, values=values, notes=notes)


def check_increasing(time: Samples, place: Place) -> None:
    """Refuse time that stands still or runs backwards."""
    steps = np.diff(time)
    if (steps <= 0).any():
        i = int(np.argmax(steps <= 0))
        if steps[i] == 0:
            fault, remedy = "repeats that of", "Remove one of the two, or save the time with more digits"
        else:
            fault, remedy = "runs backwards from", "Correct it, or keep one trip, in the order of time"
        raise InputError(f"The time at {place(i + 1)} {fault} {place(i)}. {remedy}.")


def real_numbers(name: str, values: ArrayLike) -> np.ndarray:
    try:
        if np.asarray(values).dtype.kind in "mMc":  # these would convert, to ticks or to the real part
            raise TypeError
        return np.array(values, dtype=np.float64)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{name} must be a list or an array of real numbers.") from None


def _samples(name: str, values: ArrayLike) -> Samples:
    array = real_numbers(name, values)
    if array.ndim != 1 or not 2 <= len(array) <= MAX_SAMPLES:
        raise InputError(f"{name} must be a row of 2 to {MAX_SAMPLES:,} values, not of shape {array.shape}.")
    if (bad := np.flatnonzero(~(np.abs(array) < LARGEST))).size:
        raise InputError(f"{name} is {array[bad[0]]} at index {bad[0]}. Correct or remove that sample.")
    return array
