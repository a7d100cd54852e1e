"""What was recorded on a rig, the pieces of it that are each simulated in one run, and how the two compare."""

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int

from mfcjax.base.errors import InputError
from mfcjax.systems.channels import Channels
from mfcjax.systems.logged import Samples, straight_lines

_LAGS = 20  # the earlier inputs that may explain a residual
_SAMPLES_A_LAG = 20  # the fewest samples for each of them
_SPIKE = 15.0  # times the median residual, which is ten deviations
_MOST_SPIKES = 0.01  # of the samples. More are no spikes


def titled(role: str, channel: str) -> str:
    """For messages: "output", or "output 'left'" if there are several."""
    return f"{role} {channel!r}" if channel else role


class Trace(NamedTuple):
    """One channel of a log, at its own ascending times."""

    time: Samples
    values: Samples
    is_held: bool = True  # or else it goes straight from sample to sample

    @property
    def step(self) -> float:
        """The usual one between its samples."""
        return float(np.median(np.diff(self.time)))

    def at(self, times: Samples) -> Samples:
        """As it was last recorded."""
        return self.values[np.maximum(np.searchsorted(self.time, times, side="right") - 1, 0)]

    def within(self, start: float, end: float) -> "Trace":
        kept = (self.time >= start) & (self.time <= end)
        return Trace(self.time[kept], self.values[kept], self.is_held)

    def acting_until(self, end: float, last: float) -> "Trace":
        """Its samples up to the `end`, and its course up to the `last` time that is simulated."""
        times, values, _ = self.within(-np.inf, max(end, self.time[0]))
        if not self.is_held and (times < last).all():  # it may be on its way to a sample beyond the end
            times, values = np.append(times, last), np.append(values, np.interp(last, self.time, self.values))
        return Trace(times, values, self.is_held)


@dataclasses.dataclass(frozen=True, eq=False)
class Log:
    """In seconds from the log's start. What drives the plant may reach back before that, where it is known there."""

    name: str
    inputs: Channels[Trace]
    outputs: Channels[Trace]
    logged: Mapping[str, Trace]  # for the plant's Logged fields

    @property
    def drivers(self) -> tuple[Trace, ...]:
        return (*self.inputs, *self.logged.values())

    @functools.cached_property
    def time(self) -> Samples:
        """At which any output has a sample."""
        return np.unique(np.concatenate([output.time for output in self.outputs]))

    @property
    def step(self) -> float:
        return min(output.step for output in self.outputs)

    def swapped(self) -> "Log":
        inputs = self.inputs.of(output._replace(is_held=self.inputs[0].is_held) for output in self.outputs)
        return Log(self.name, inputs, self.outputs.of(input.within(0, np.inf) for input in self.inputs), self.logged)

    def between(self, start: float, end: float) -> "Log":
        """That part, moved to start at 0."""
        last = self.time[(self.time >= start) & (self.time <= end)].max(initial=start)

        def moved(trace: Trace) -> Trace:
            return trace._replace(time=trace.time - start)

        inputs = self.inputs.of(moved(input.acting_until(end, last)) for input in self.inputs)
        outputs = self.outputs.of(moved(output.within(start, end)) for output in self.outputs)
        logged = {name: moved(trace.acting_until(end, last)) for name, trace in self.logged.items()}
        return Log(self.name, inputs, outputs, logged)


def padded_size(count: int, least: int) -> int:
    """`count`, rounded up by a quarter at the most, so that logs of like length share a kernel."""
    step = max(2 ** max(count.bit_length() - 3, 0), least)
    return math.ceil(count / step) * step


class Recording(NamedTuple):
    """One channel of all logs in a row, as straight lines. Each log's first line is for the time before it."""

    log: Samples
    end: Samples
    start: Samples
    value: Samples
    slope: Samples

    @classmethod
    def of_input(cls, logs: Sequence[Log], input: int) -> Self:
        """Before a log it has no value."""
        return cls._of(logs, [_lines(i, log.inputs[input], np.nan) for i, log in enumerate(logs)])

    @classmethod
    def of_logged(cls, logs: Sequence[Log], name: str) -> Self:
        traces = [log.logged[name] for log in logs]
        return cls._of(logs, [_lines(i, trace, trace.values[0]) for i, trace in enumerate(traces)])

    @classmethod
    def _of(cls, logs: Sequence[Log], each: Sequence[Float[np.ndarray, "5 lines"]]) -> Self:
        lines = np.hstack(each)
        longest = (max(len(trace.time) for trace in (*log.drivers, *log.outputs)) for log in logs)
        room = padded_size(sum(longest) + len(logs), 2048)
        padding = np.broadcast_to([[np.inf], [np.inf], [0], [0], [0]], (5, room - lines.shape[1]))
        return cls(*np.hstack([lines, padding]))


def _lines(number: int, trace: Trace, before: float) -> Float[np.ndarray, "5 lines"]:
    time, values, slopes = straight_lines(*trace)
    ends, starts = np.append(time, np.inf), np.append(0, time)
    return np.array([np.full(len(ends), number), ends, starts, np.append(before, values), np.append(0, slopes)])


@dataclasses.dataclass(frozen=True, eq=False)
class Pieces:
    """Whole logs, or windows of them. Each is recorded at the times of its `grid`, at which any output has a sample.

    The other rows hold one output after another, each in a part as long as the grid. Its samples come first, and
    the rest is filled up, at an infinite time.
    """

    log: Int[np.ndarray, " pieces"]
    start: Float[np.ndarray, " pieces"]
    grid: Float[np.ndarray, "pieces times"]  # in its log
    time: Float[np.ndarray, "pieces points"]
    output: Float[np.ndarray, "pieces points"]
    place: Int[np.ndarray, "pieces points"]  # in the grid

    @classmethod
    def of(cls, logs: Sequence[Log], window_length: float | None, fewest: int) -> Self:
        """A window needs the `fewest` samples."""
        cuts = [(i, cut) for i, log in enumerate(logs) for cut in _cuts(log, window_length, fewest)]
        length = padded_size(max(cut.stop - cut.start for _, cut in cuts), 32 if window_length else 1024)
        shape = len(cuts), len(logs[0].outputs), length
        grid, time, output = np.full((len(cuts), length), np.inf), np.full(shape, np.inf), np.zeros(shape)
        place = np.tile(np.arange(length), (*shape[:2], 1))
        for row, (i, cut) in enumerate(cuts):
            times = logs[i].time[cut]
            grid[row, : len(times)] = times
            for k, trace in enumerate(logs[i].outputs):
                own = slice(np.searchsorted(trace.time, times[0]), np.searchsorted(trace.time, times[-1], "right"))
                there = row, k, slice(own.stop - own.start)
                time[there], output[there] = trace.time[own], trace.values[own]
                place[there] = np.searchsorted(times, trace.time[own])
        start = np.array([logs[i].time[cut.start] if cut.start else 0.0 for i, cut in cuts])
        in_a_row = (array.reshape(len(cuts), -1) for array in (time, output, place))
        return cls(np.array([i for i, _ in cuts]), start, grid, *in_a_row)

    @property
    def parts(self) -> list[slice]:
        """Each output's points."""
        length = self.grid.shape[1]
        return [slice(first, first + length) for first in range(0, self.time.shape[1], length)]

    def picked(self, part: slice, on_grid: Float[np.ndarray, "n pieces times"]) -> Float[np.ndarray, "n pieces times"]:
        """A signal's values at the samples of the output that has this `part`."""
        has_every_time = np.array_equal(self.time[:, part], self.grid)
        return on_grid if has_every_time else np.take_along_axis(on_grid, self.place[None, :, part], -1)

    def on_grid(self, part: slice, columns: Float[np.ndarray, "pieces times k"]) -> Float[np.ndarray, "pieces times k"]:
        """The other way round. They are zero where that output has no sample."""
        rows, points = np.nonzero(self.is_sample[:, part])
        spread = np.zeros(columns.shape)
        spread[rows, self.place[:, part][rows, points]] = columns[rows, points]
        return spread

    @functools.cached_property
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
    """Windows of equal length. One that a gap leaves too few samples of any output is left out."""
    if window_length is None:
        return [slice(0, len(log.time))]
    count = int(np.clip(round(log.time[-1] / window_length), 1, len(log.time)))
    edges = [*np.searchsorted(log.time, np.linspace(0, log.time[-1], count + 1)[:-1]).tolist(), len(log.time)]
    counts = np.diff([np.searchsorted(trace.time, np.append(log.time, np.inf)[edges]) for trace in log.outputs])
    is_kept = (counts >= fewest).all(0)
    if counts[:, is_kept].sum() < counts.sum() / 2:
        sparsest = int(np.sum(counts < fewest, 1).argmax())
        name = log.outputs.names[sparsest]
        whose = f"{log.name}'s {titled('output', name)}" if name else log.name
        raise InputError(
            f"Windows of {window_length:g} s hold too few samples of the {whose} to give each its own initial "
            f"state. Raise fit.window_length to {1.2 * fewest * log.outputs[sparsest].step:.2g} s or more."
        )
    return [slice(edges[i], edges[i + 1]) for i in np.flatnonzero(is_kept)]


class Comparison(NamedTuple):
    """One output of some logs beside its simulation. The residual is NaN where the simulation failed."""

    output: int
    log: Int[np.ndarray, " pieces"]
    time: Float[np.ndarray, "pieces points"]
    measured: Float[np.ndarray, "pieces points"]
    residual: Float[np.ndarray, "pieces points"]

    @property
    def is_sample(self) -> Bool[np.ndarray, "pieces points"]:
        return np.isfinite(self.time)

    @property
    def rms(self) -> float:
        return float(np.sqrt(np.mean(self.residual[self.is_sample] ** 2)))

    @property
    def deviation(self) -> float:
        """Of the measured output, about each piece's mean."""
        output, is_sample = self.measured, self.is_sample
        return float(np.sqrt(np.mean((output - output.mean(1, keepdims=True, where=is_sample))[is_sample] ** 2)))

    @property
    def correlation(self) -> float:
        """Of successive residuals."""
        return np.sum(self.residual[:, 1:] * self.residual[:, :-1]) / max(np.sum(self.residual**2), 1e-300)

    @property
    def is_spike(self) -> Bool[np.ndarray, "pieces points"]:
        """The few samples, if any, that lie far from the simulation and from the sample before or after."""
        is_sample, size = self.is_sample, np.abs(self.residual)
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
        is_sample, inputs = self.is_sample, self._earlier_inputs(logs)
        unexplained = self.residual.copy()
        unexplained[is_sample] -= inputs @ np.linalg.lstsq(inputs, self.residual[is_sample])[0]
        whole, left = (np.mean(np.diff(x)[is_sample[:, 1:]] ** 2) / 2 for x in (self.residual, unexplained))
        by_chance = inputs.shape[1] / len(inputs)
        return float(np.sqrt(max(self.rms**2 - min(whole, left / (1 - by_chance)), 0)))

    def _earlier_inputs(self, logs: Sequence[Log]) -> Float[np.ndarray, "samples lags"]:
        """The logged signals count as inputs."""
        time, owner = self.time[self.is_sample], self.log[np.nonzero(self.is_sample)[0]]
        lags = 0.5 + np.arange(min(_LAGS, len(time) // (_SAMPLES_A_LAG * len(logs[0].drivers))))

        def of_log(i: int) -> Float[np.ndarray, "samples lags"]:
            earlier = time[owner == i, None] - lags * logs[i].outputs[self.output].step
            return np.hstack([driver.at(earlier) for driver in logs[i].drivers])

        inputs = np.concatenate([of_log(i) for i in np.unique(owner)])
        return inputs - inputs.mean(0)
