"""Smoothing a signal, and telling when it needs that."""

import math

import numpy as np

from mfcjax.base.errors import InputError
from mfcjax.files.request import Quantity
from mfcjax.files.signal import Samples, Signal

_REMEDY = "Its derivatives are fed forward, so the input will jitter. Add smooth = "
_MAX_RANGE_LOST = 0.1  # of the range, to a suggested width
_MIN_SAMPLES = 30  # with fewer, noise cannot be told from the signal


def averaged(signal: Signal, seconds: float, most_reach: Samples) -> Signal:
    """The signal averaged over about `seconds`, and no farther than `most_reach` to either side of each sample."""
    if not 0 <= seconds < math.inf:
        raise InputError(f"The smoothing width must be 0 s or more, and finite, not {seconds:g}.")
    if seconds == 0:
        return signal
    # Two passes make a triangular kernel; each is narrowed so that they spread like one of full width.
    time, reach = signal.time, np.minimum(min(seconds / math.sqrt(8), signal.time[-1]), most_reach)
    values = _average(time, _average(time, signal.values, reach), reach)
    return _smoothed(signal, values, f"Smoothed over {seconds:g} s.")


def fitted(signal: Signal, seconds: float, degree: int) -> Signal:
    """The signal on its least-squares spline with pieces of about `seconds`, which quiets high derivatives too."""
    from scipy.interpolate import make_lsq_spline  # half a second to import

    time = signal.time
    degree = min(degree, len(time) - 1)
    # Pieces meet at samples. Each holds two or more, and those at the ends enough to fix the spline's ends.
    pieces = int(np.clip(time[-1] / seconds + 0.5, 1, len(time)))
    joints = np.unique(np.searchsorted(time, np.linspace(0, time[-1], pieces + 1)) // 2 * 2)
    joints = joints[(joints > degree) & (joints < len(time) - 1 - degree)]
    knots = np.concatenate([[0] * (degree + 1), time[joints], [time[-1]] * (degree + 1)])
    values = np.asarray(make_lsq_spline(time, signal.values, knots, degree)(time))
    change = np.abs(values - signal.values).max() / (np.ptp(signal.values) or 1)
    return _smoothed(
        signal, values, f"Smoothed over {seconds:g} s, which moves a sample by up to {change:.2%} of the range."
    )


def _smoothed(signal: Signal, values: Samples, note: str) -> Signal:
    warnings = tuple(warning for warning in signal.warnings if _REMEDY not in warning)
    return Signal(signal.time, values, (*signal.notes, note), warnings)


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
    if len(time) < _MIN_SAMPLES:
        return ()
    order = max(quantity.derivatives, 2)
    stride = 1
    while len(time) >= 4 * stride * (order + 1) and _is_jitter(time, values, order, stride):
        stride *= 2
    resolution = _coarse_resolution(values)
    if stride == 1 and not resolution:
        return ()
    width, loss = _suggested_width(Signal(time, values), max(2 * stride, 3))
    fault = f"rounded to steps of {resolution:.3g}" if resolution else "noisy, or has corners or too few digits"
    guess = f"That width is a guess, and takes about {100 * loss:.0f} % off the values' range."
    return (f"The {quantity.name} is {fault}. {_REMEDY}{width:g} to [reference]. {guess}",)


def _suggested_width(signal: Signal, samples: float) -> tuple[float, float]:
    """A width of at most so many `samples` that keeps the signal's range if any does, and the part of that it loses."""
    step, everywhere = np.median(np.diff(signal.time)), np.full(len(signal.time), np.inf)
    while True:
        width = float(f"{samples * step:.1g}")
        loss = max(1 - np.ptp(averaged(signal, width, everywhere).values) / np.ptp(signal.values), 0)
        if loss <= _MAX_RANGE_LOST or samples < 6:
            return width, loss
        samples /= 2


def _is_jitter(time: Samples, values: Samples, order: int, stride: int) -> bool:
    """Whether noise or corners make much of a derivative that is taken from samples `stride` apart."""
    step = np.median(np.diff(time))
    near, far = (np.sqrt(np.mean(_derivative(time, values, order, n) ** 2)) for n in (stride, 2 * stride))
    if near * (stride * step) ** order < 1e-12 * np.abs(values).max():  # nothing but the rounding of floats
        return False
    # At twice the spacing a true derivative stays as it is. That of noise falls by 2 ** order, and a cycle's
    # corners let the second fall by 1.4.
    if near > 2.4 * far:
        return True
    # In still higher differences only noise is left. At its ends a spline magnifies that some twenty times.
    higher = order + 3
    deviation = 1.5 * np.median(np.abs(_derivative(time, values, higher, 1))) * step**higher / _noise_gain(higher)
    return bool(order > 2 and deviation * _noise_gain(order) / (stride * step) ** order > near / 20)


def _noise_gain(order: int) -> float:
    """The factor by which a difference of this order raises the deviation of noise."""
    return math.sqrt(math.comb(2 * order, order))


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
