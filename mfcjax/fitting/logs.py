"""What was recorded on a rig, the pieces of it that are each simulated in one run, and how the two compare."""

import dataclasses
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int

from mfcjax.base.errors import InputError

_LAGS = 20  # the earlier inputs that may explain a residual
_SAMPLES_A_LAG = 20  # the fewest samples for each of them
_SPIKE = 15.0  # times the median residual, which is ten deviations
_MOST_SPIKES = 0.01  # of the samples. More are no spikes

Samples = Float[np.ndarray, " n"]


@dataclasses.dataclass(frozen=True, eq=False)
class Log:
    """The input and the output, each at its own ascending times, in seconds from the log's start.

    The input may reach back before the start, where it is known there.
    """

    name: str
    input_time: Samples
    input: Samples
    time: Samples
    output: Samples
    is_held: bool  # or else the input goes straight from sample to sample

    @property
    def step(self) -> float:
        """The usual one between the output's samples."""
        return float(np.median(np.diff(self.time)))

    def swapped(self) -> "Log":
        known = self.input_time >= 0
        return Log(self.name, self.time, self.output, self.input_time[known], self.input[known], self.is_held)

    def between(self, start: float, end: float) -> "Log":
        """That part, moved to start at 0."""
        kept, acts = (self.time >= start) & (self.time <= end), self.input_time <= end
        times, inputs, last = self.input_time[acts], self.input[acts], self.time[kept].max(initial=start)
        if not self.is_held and (times < last).all():  # the input may be on its way to a sample beyond the end
            times, inputs = np.append(times, last), np.append(inputs, np.interp(last, self.input_time, self.input))
        return Log(self.name, times - start, inputs, self.time[kept] - start, self.output[kept], self.is_held)

    def input_at(self, times: Samples) -> Samples:
        """As it was last recorded."""
        return self.input[np.maximum(np.searchsorted(self.input_time, times, side="right") - 1, 0)]


def padded_size(count: int, least: int) -> int:
    """`count`, rounded up by a quarter at the most, so that logs of like length share a kernel."""
    step = max(2 ** max(count.bit_length() - 3, 0), least)
    return math.ceil(count / step) * step


class Recording(NamedTuple):
    """The inputs of all logs in a row, as straight lines. Each log's first, without a value, is the time before it."""

    log: Samples
    end: Samples
    start: Samples
    value: Samples
    slope: Samples

    @classmethod
    def of(cls, logs: Sequence[Log]) -> Self:
        lines = np.hstack([_lines(i, log) for i, log in enumerate(logs)])
        room = padded_size(sum(max(len(log.input), len(log.output)) + 1 for log in logs), 2048)
        padding = np.broadcast_to([[np.inf], [np.inf], [0], [0], [0]], (5, room - lines.shape[1]))
        return cls(*np.hstack([lines, padding]))


def _lines(number: int, log: Log) -> Float[np.ndarray, "5 lines"]:
    """Where the input stays as it is, the solver need not stop."""
    slopes = np.zeros(len(log.input)) if log.is_held else np.append(np.diff(log.input) / np.diff(log.input_time), 0)
    is_new = (np.diff(log.input, prepend=np.nan) != 0) | (slopes != 0) | (np.roll(slopes, 1) != 0)
    time, values, slopes = log.input_time[is_new], log.input[is_new], slopes[is_new]
    ends, starts = np.append(time, np.inf), np.append(0, time)
    return np.array([np.full(len(ends), number), ends, starts, np.append(np.nan, values), np.append(0, slopes)])


@dataclasses.dataclass(frozen=True, eq=False)
class Pieces:
    """Whole logs, or windows of them. Rows are filled up to one length, at an infinite time."""

    log: Int[np.ndarray, " pieces"]
    start: Float[np.ndarray, " pieces"]
    time: Float[np.ndarray, "pieces points"]  # in its log
    output: Float[np.ndarray, "pieces points"]

    @classmethod
    def of(cls, logs: Sequence[Log], window_length: float | None, fewest: int) -> Self:
        """A window needs the `fewest` samples."""
        cuts = [(i, cut) for i, log in enumerate(logs) for cut in _cuts(log, window_length, fewest)]
        longest = max(cut.stop - cut.start for _, cut in cuts)
        shape = len(cuts), padded_size(longest, 32 if window_length else 1024)
        time, output = np.full(shape, np.inf), np.zeros(shape)
        for row, (i, cut) in enumerate(cuts):
            count = cut.stop - cut.start
            time[row, :count], output[row, :count] = logs[i].time[cut], logs[i].output[cut]
        start = np.array([logs[i].time[cut.start] if cut.start else 0.0 for i, cut in cuts])
        return cls(np.array([i for i, _ in cuts]), start, time, output)

    @property
    def is_sample(self) -> Bool[np.ndarray, "pieces points"]:
        return np.isfinite(self.time)

    @property
    def is_first(self) -> Bool[np.ndarray, " pieces"]:
        """Of its log."""
        return np.diff(self.log, prepend=-1) > 0

    @property
    def end(self) -> Float[np.ndarray, " pieces"]:
        return self.time.max(1, where=self.is_sample, initial=0.0)


def _cuts(log: Log, window_length: float | None, fewest: int) -> list[slice]:
    """Windows of equal length. One that a gap leaves too few samples is left out."""
    if window_length is None:
        return [slice(0, len(log.time))]
    count = int(np.clip(round(log.time[-1] / window_length), 1, len(log.time)))
    edges = [*np.searchsorted(log.time, np.linspace(0, log.time[-1], count + 1)[:-1]).tolist(), len(log.time)]
    cuts = [slice(a, b) for a, b in itertools.pairwise(edges) if b - a >= fewest]
    if sum(cut.stop - cut.start for cut in cuts) < len(log.time) / 2:
        raise InputError(
            f"Windows of {window_length:g} s hold too few samples of the {log.name} to give each its own initial "
            f"state. Raise fit.window_length to {1.2 * fewest * log.step:.2g} s or more."
        )
    return cuts


class Comparison(NamedTuple):
    """A log beside its simulation. The residual is NaN where the simulation failed."""

    pieces: Pieces
    residual: Float[np.ndarray, "pieces points"]
    from_own_start: bool = True

    @property
    def rms(self) -> float:
        return float(np.sqrt(np.mean(self.residual[self.pieces.is_sample] ** 2)))

    @property
    def deviation(self) -> float:
        """Of the measured output, about each piece's mean."""
        output, is_sample = self.pieces.output, self.pieces.is_sample
        return float(np.sqrt(np.mean((output - output.mean(1, keepdims=True, where=is_sample))[is_sample] ** 2)))

    @property
    def is_spike(self) -> Bool[np.ndarray, "pieces points"]:
        """The few samples, if any, that lie far from the simulation and from the sample before or after."""
        is_sample, size = self.pieces.is_sample, np.abs(self.residual)
        far = max(_SPIKE * np.median(size[is_sample]), self.deviation / 2)
        leaps = (np.abs(np.diff(self.residual)) > far) & is_sample[:, 1:]
        found = (size > far) & (np.pad(leaps, [(0, 0), (1, 0)]) | np.pad(leaps, [(0, 0), (0, 1)]))
        return found & (found.sum() <= max(_MOST_SPIKES * is_sample.sum(), 1))

    def beyond_noise(self, logs: Sequence[Log]) -> float:
        """The residual's RMS without its white noise, which shows in the changes from sample to sample.

        Under an input that changes at every sample, a model's error is as rough as noise. So what earlier inputs
        explain of the residual is none. The present input does not count, since feedback puts the noise into it.
        """
        if not np.isfinite(self.rms):
            return np.nan
        is_sample, inputs = self.pieces.is_sample, self._earlier_inputs(logs)
        unexplained = self.residual.copy()
        unexplained[is_sample] -= inputs @ np.linalg.lstsq(inputs, self.residual[is_sample])[0]
        whole, left = (np.mean(np.diff(x)[is_sample[:, 1:]] ** 2) / 2 for x in (self.residual, unexplained))
        by_chance = inputs.shape[1] / len(inputs)
        return float(np.sqrt(max(self.rms**2 - min(whole, left / (1 - by_chance)), 0)))

    def _earlier_inputs(self, logs: Sequence[Log]) -> Float[np.ndarray, "samples lags"]:
        is_sample = self.pieces.is_sample
        time, owner = self.pieces.time[is_sample], self.pieces.log[np.nonzero(is_sample)[0]]
        lags = 0.5 + np.arange(min(_LAGS, len(time) // _SAMPLES_A_LAG))
        inputs = np.concatenate(
            [logs[i].input_at(time[owner == i, None] - lags * logs[i].step) for i in np.unique(owner)]
        )
        return inputs - inputs.mean(0)
