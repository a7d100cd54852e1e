"""Averaging a signal over time, and telling when it needs that."""

import math

import numpy as np

from mfcjax.errors import InputError
from mfcjax.files.request import Quantity
from mfcjax.files.signal import Samples, Signal

_REMEDY = "Its derivatives are fed forward, so the input will jitter. Add smooth = "
_FEWEST = 30  # samples to judge by


def smoothed(signal: Signal, seconds: float, passes: int, most_reach: Samples | float = math.inf) -> Signal:
    """The signal after `passes` centred moving averages, which together spread like one that is `seconds` wide.

    Each pass quiets one more derivative. An average reaches no farther than `most_reach` to either side of a sample.
    """
    if not 0 <= seconds < math.inf:
        raise InputError(f"The smoothing width must be 0 s or more, and finite, not {seconds:g}.")
    if seconds == 0:
        return signal
    time, values = signal.time, signal.values
    reach = np.minimum(np.full_like(time, min(seconds / math.sqrt(4 * passes), time[-1])), most_reach)
    for _ in range(passes):
        values = _average(time, values, reach)
    warnings = tuple(warning for warning in signal.warnings if _REMEDY not in warning)
    return Signal(time, values, (*signal.notes, f"Smoothed over {seconds:g} s."), warnings)


def _average(time: Samples, values: Samples, reach: Samples) -> Samples:
    """The mean over time ± reach of the straight lines that join the samples."""
    steps = np.diff(time)
    areas = np.append(0, np.cumsum(steps * (values[:-1] + values[1:]) / 2))

    def area(t: Samples) -> Samples:
        i = np.clip(np.searchsorted(time, t) - 1, 0, len(steps) - 1)
        return areas[i] + (t - time[i]) * (values[i] + np.interp(t, time, values)) / 2

    def end_value(i: int, inwards: int) -> float:
        """The value at an end, freed of noise: the line through two means beside it, extended."""
        if values[i] == 0 or reach[i] < 1e-6:
            return values[i]
        step = inwards * min(reach[i], time[-1] / 2)
        near, far = np.diff(area(time[i] + step * np.arange(3.0))) / step
        return 1.5 * near - 0.5 * far

    def continued(t: Samples) -> Samples:
        """Past its ends the signal is mirrored through the end point, which keeps a ramp straight."""
        before, after = np.maximum(-t, 0), np.maximum(t - time[-1], 0)
        mirrored = area(t + 2 * before - 2 * after)
        return mirrored - 2 * before * end_value(0, 1) + 2 * after * end_value(-1, -1)

    area_within = continued(time + reach) - continued(time - reach)
    return np.divide(area_within, 2 * reach, out=values.copy(), where=reach >= 1e-6)


def advice(time: Samples, values: Samples, quantity: Quantity) -> tuple[str, ...]:
    """A warning with a width to smooth over, if rounding or noise makes much of the derivatives that are used."""
    if len(time) < _FEWEST:
        return ()
    order = max(quantity.derivatives, 2)
    stride = 1
    while len(time) >= 4 * stride * (order + 1) and _is_jitter(time, values, order, stride):
        stride *= 2
    resolution = _coarse_resolution(values)
    if stride == 1 and not resolution:
        return ()
    width = 2 * order * max(stride / 2, 0.75) * np.median(np.diff(time))
    fault = f"rounded to steps of {resolution:.3g}" if resolution else "noisy, or has too few digits"
    return (f"The {quantity.name} is {fault}. {_REMEDY}{float(f'{width:.1g}'):g} to [reference].",)


def _is_jitter(time: Samples, values: Samples, order: int, stride: int) -> bool:
    """At twice the spacing, a true derivative stays as it is, and that of noise falls by 2 to the power of `order`."""
    near, far = (_derivative(time, values, order, spacing) for spacing in (stride, 2 * stride))
    is_above_rounding = np.abs(near).max() * (stride * np.median(np.diff(time))) ** order > 1e-9 * np.abs(values).max()
    return bool(is_above_rounding and np.linalg.norm(near) > 2 ** (order - 0.75) * np.linalg.norm(far))


def _derivative(time: Samples, values: Samples, order: int, stride: int) -> Samples:
    """By divided differences between samples that are `stride` apart."""
    for k in range(1, order + 1):
        values = k * (values[stride:] - values[:-stride]) / (time[k * stride :] - time[: -k * stride])
    return values


def _coarse_resolution(values: Samples) -> float | None:
    """The step to which the values are rounded, if it is a 200th of their range or more and their slope flickers."""
    levels = np.unique(values)
    step = np.diff(levels).min(initial=math.inf)
    if not 1 <= np.ptp(levels) / step <= 200 or not np.allclose((n := np.diff(levels) / step), n.round(), atol=0.1):
        return None
    bends = np.diff(np.round(np.diff(values) / step))
    flickers = np.count_nonzero(bends[1:] * bends[:-1] == -1)
    return step if flickers >= max(5, np.count_nonzero(bends) / 10) else None
