"""What is to be fitted to what, and the residuals and their slopes as functions of the unknowns.

The `shared` unknowns lie in the unit cube of a box. In windows, each piece also has unbounded unknowns of its `own`:
its initial state. With several outputs, every parameter of a channel goes by that channel's own name.
"""

import dataclasses
import functools
import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from mfcjax.analysis.descent import Box
from mfcjax.base.outcomes import Status
from mfcjax.batch.batch import Batch
from mfcjax.batch.sites import Site
from mfcjax.fitting.logs import Log, Pieces
from mfcjax.fitting.noise import Columns, Noise
from mfcjax.fitting.replay import LOG, PIECE, START, replay_batch, replay_loop, slope_of
from mfcjax.scenario import Scenario
from mfcjax.solve.options import Options
from mfcjax.systems.channels import Names, prefixed
from mfcjax.systems.diagnosis import numbers

BIAS = "bias.y"
BEFORE = "actuator.initial"  # the input before a log starts
SAMPLES_AN_UNKNOWN = 4  # the fewest in a log or a window, for each unknown that it must tell
_MOST_POINTS = 1_000_000  # of a call to the batch, which holds that many values of each slope several times over

Shared = Float[np.ndarray, "n shared"]
Own = Float[np.ndarray, "n pieces own"]


def is_initial(scenario: Scenario, name: str) -> bool:
    """Whether it belongs to one log, and not to the rig."""
    return name.startswith("initial.") or scenario.bare_name(name) == BEFORE


def biases(outputs: Names) -> list[str]:
    return [prefixed(output, BIAS) for output in outputs]


class Linear(NamedTuple):
    """Simulated less measured, and its slopes. They are zero where there is no sample, and NaN for a failed run."""

    shared: Float[np.ndarray, "pieces points shared"]
    own: Float[np.ndarray, "pieces points own"]
    residual: Float[np.ndarray, "pieces points"]

    def part(self, points: slice) -> "Linear":
        return Linear(*(array[:, points] for array in self))


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    batch: Batch
    outputs: Names
    every: Pieces
    rows: Int[np.ndarray, " pieces"]  # those of `every` that count
    box: Box
    acts: Mapping[str, tuple[str, Bool[np.ndarray, " pieces"]]]  # for each of the box: its parameter, and where
    own: Mapping[str, Bool[np.ndarray, " pieces"]]  # the pieces in which each of these parameters is free
    held: Mapping[str, Any]  # one value, or one a piece
    tolerance: float
    weights: Float[np.ndarray, " outputs"]  # of each output's residuals. The first is 1
    noises: tuple[Noise, ...] = ()  # of each output, if their correlation is to be taken out of the residuals

    @functools.cached_property
    def pieces(self) -> Pieces:
        return Pieces(*(column[self.rows] for column in dataclasses.astuple(self.every)))

    @property
    def size(self) -> int:
        return len(self.box.bounds)

    def _values(self, z: Shared, own: Own) -> dict[str, Float[np.ndarray, "n pieces"]]:
        pieces, shape = self.pieces, (len(z), len(self.rows))
        values = {
            **dict.fromkeys(biases(self.outputs), 0.0),
            **self.held,
            PIECE: self.rows,
            LOG: pieces.log,
            START: pieces.start,
        }
        values |= {"t_end": pieces.end - pieces.start, "tolerance": self.tolerance}
        for label, value in self.box.values(z).items():
            name, where = self.acts[label]
            values[name] = np.where(where, value[:, None], values.get(name, np.nan))
        for i, (name, where) in enumerate(self.own.items()):
            values[name] = np.where(where, own[..., i], values.get(name, np.nan))
        return {name: np.broadcast_to(value, shape) for name, value in values.items()}

    def columns(self, z: Shared, own: Own) -> Float[np.ndarray, "n pieces points columns"]:
        """Those of a `Linear`, side by side."""
        values, pieces = self._values(z, own), self.pieces
        offsets = [values.pop(name) for name in biases(self.outputs)]
        solved = self.batch({name: value.ravel() for name, value in values.items()})
        columns = np.zeros((len(z), len(self.rows), self.size + len(self.own) + 1, pieces.time.shape[1]))
        for output, part, offset, weight in zip(self.outputs, pieces.parts, offsets, self.weights, strict=True):
            for i, column in enumerate(self._of_output(solved.signals, z, output, part, offset)):
                np.multiply(column, weight, out=columns[:, :, i, part])
        np.copyto(columns, 0.0, where=~pieces.is_sample[:, None])
        columns[(solved.status != Status.ok).reshape(columns.shape[:2])] = np.nan
        columns = columns.swapaxes(-1, -2)
        return np.array([self._whitened(one) for one in columns]) if self.noises else columns

    def _of_output(
        self, signals: Mapping[str, Any], z: Shared, output: str, part: slice, offset: Float[np.ndarray, "n pieces"]
    ) -> Iterator[Float[np.ndarray, "n pieces times"]]:
        """Its columns, without its weight."""
        y, shape = prefixed(output, "y"), (len(z), *self.pieces.grid.shape)

        def sampled(signal: str) -> Float[np.ndarray, "n pieces times"]:
            return self.pieces.picked(part, signals[signal].T.reshape(shape))

        def slope(name: str) -> Any:
            if name in biases(self.outputs):
                return 1.0 if name == prefixed(output, BIAS) else 0.0
            return sampled(slope_of(y, name))

        for i, label in enumerate(self.box.bounds):
            name, where = self.acts[label]
            yield slope(name) * np.where(where, self.box.slopes(z)[:, i, None], 0.0)[..., None]
        for name, where in self.own.items():
            yield np.where(where[:, None], slope(name), 0.0)
        yield sampled(y) + offset[..., None] - self.pieces.output[:, part]

    def _whitened(self, columns: Columns) -> Columns:
        each = zip(self.noises, self.pieces.parts, strict=True)
        return np.concatenate([noise.whitened(columns[:, part]) for noise, part in each], 1)

    def linear(self, z: Float[np.ndarray, " shared"], own: Float[np.ndarray, "pieces own"]) -> Linear:
        (columns,) = self.columns(z[None], own[None])
        return Linear(columns[..., : self.size], columns[..., self.size : -1], columns[..., -1])

    def products(self, z: Shared, own: Own) -> Float[np.ndarray, "n pieces columns columns"]:
        """Of the columns with each other: all that a step needs."""
        at_once = max(_MOST_POINTS // self.pieces.time.size // 8, 1) * 8  # whole vectors of runs
        parts = (self.columns(z[i : i + at_once], own[i : i + at_once]) for i in range(0, len(z), at_once))
        with np.errstate(over="ignore", invalid="ignore"):
            return np.concatenate([columns.swapaxes(-1, -2) @ columns for columns in parts])


@dataclasses.dataclass(frozen=True, eq=False)
class Task:
    """A fit as it was asked for. It makes the `Problem` of each step."""

    scenario: Scenario
    logs: tuple[Log, ...]
    validation: tuple[Log, ...]
    bounds: Mapping[str, tuple[float, float]]
    fixed: Mapping[str, float]
    options: Options
    starts: int
    iterations: int
    seed: int
    window_length: float | None

    @property
    def every_log(self) -> tuple[Log, ...]:
        return self.logs + self.validation

    def _has(self, input: str, name: str) -> bool:
        return prefixed(input, name) in self.bounds or prefixed(input, name) in self.fixed

    @property
    def open_before(self) -> list[str]:
        """For each input whose value before a log's start matters and is left open, the name of that value."""
        inputs = self.scenario.inputs
        late = [input for input in inputs if self._has(input, "actuator.delay") or self._has(input, "actuator.lag")]
        return [prefixed(input, BEFORE) for input in late if not self._has(input, BEFORE)]

    @functools.cached_property
    def _states(self) -> dict[str, float]:
        return {f"initial.{name}": float(x) for name, x in numbers(self.scenario.plant.initial_state).items()}

    @functools.cached_property
    def plant_start(self) -> dict[str, float]:
        """The plant's own initial state and inputs."""
        inputs = self.scenario.inputs
        before = numbers(lambda: jnp.asarray(self.scenario.plant.initial_input(), float) * np.ones(len(inputs)))
        return self._states | {prefixed(input, BEFORE): float(u) for input, u in zip(inputs, before, strict=True)}

    @property
    def window_states(self) -> list[str]:
        """What each window has of its own."""
        lagging = [prefixed(input, BEFORE) for input in self.scenario.inputs if self._has(input, "actuator.lag")]
        return [*self._states, *lagging] if self.window_length else []

    @functools.cached_property
    def deviations(self) -> Float[np.ndarray, " outputs"]:
        """Of each output, over the fitted logs."""
        each = zip(*(log.outputs for log in self.logs), strict=True)
        return np.array([np.concatenate([trace.values for trace in traces]).std() for traces in each])

    @functools.cached_property
    def pieces(self) -> Pieces:
        return Pieces.of(self.every_log, self.window_length, SAMPLES_AN_UNKNOWN * len(self.window_states))

    def swapped(self) -> "Task":
        return dataclasses.replace(self, logs=tuple(log.swapped() for log in self.logs), validation=())

    def batch(self, site: Site | None) -> Batch:
        offsets = biases(self.scenario.outputs)
        wrt = [name for name in dict.fromkeys([*self.bounds, *self.window_states]) if name not in offsets]
        wrt = wrt or list(self.plant_start)[:1]  # a kernel has slopes, whether or not they are needed
        loop = replay_loop(self.scenario, self.every_log, [*wrt, *self.fixed, *self.open_before])
        return replay_batch(loop, self.pieces, wrt, self.options, site)

    def problem(
        self, batch: Batch, logs: range, bounds: Mapping[str, tuple[float, float]], held: Mapping[str, Any]
    ) -> Problem:
        """Over these of `every_log`. Each has its own initial state, which is named after it from the second on."""
        rows = np.flatnonzero(np.isin(self.pieces.log, logs))
        log, is_first = self.pieces.log[rows], self.pieces.is_first[rows]
        at_the_start, everywhere = is_first & (log == logs[0]), np.ones(len(rows), bool)
        initial = [name for name in bounds if is_initial(self.scenario, name)]
        acts = {name: (name, at_the_start if name in initial else everywhere) for name in bounds}
        for i in logs[1:]:
            of_log = {f"{name} ({self.every_log[i].name})": name for name in initial}
            acts |= {label: (name, is_first & (log == i)) for label, name in of_log.items()}
        own = {name: ~is_first if name in bounds or name in self.fixed else everywhere for name in self.window_states}
        box = Box({label: bounds[name] for label, (name, _) in acts.items()})
        held, weights = {**self.fixed, **held}, self.deviations[0] / self.deviations
        tolerance = float(self.options.tolerance)
        return Problem(batch, self.scenario.outputs, self.pieces, rows, box, acts, own, held, tolerance, weights)

    def first_inputs(self, problem: Problem) -> dict[str, Float[np.ndarray, " pieces"]]:
        """Each input at each piece's start, under the name of its value before the log."""
        places = list(zip(problem.pieces.log, problem.pieces.start, strict=True))
        return {
            prefixed(input, BEFORE): np.array([self.every_log[log].inputs[i].at(start) for log, start in places])
            for i, input in enumerate(self.scenario.inputs)
        }

    def steady_before(self, problem: Problem) -> dict[str, Float[np.ndarray, " pieces"]]:
        """What is left open, if the first inputs have acted before."""
        return {name: first for name, first in self.first_inputs(problem).items() if name in self.open_before}

    def own_guess(self, problem: Problem) -> Float[np.ndarray, "pieces own"]:
        guesses = {**self.plant_start, **self.fixed, **self.first_inputs(problem)}
        columns = [np.broadcast_to(guesses[name], len(problem.rows)) for name in problem.own]
        return np.reshape(columns, (len(problem.own), len(problem.rows))).T

    def first_points(self, problem: Problem) -> Float[np.ndarray, "starts shared"]:
        """The plant as it stands, and points that fill the bounds evenly."""
        from scipy.stats import qmc

        known = {name: p.default for name, p in self.scenario.parameters.items()} | self.plant_start
        as_it_stands = problem.box.place(
            {label: known.get(name, math.nan) for label, (name, _) in problem.acts.items()}
        )
        others = qmc.Sobol(problem.size, rng=self.seed).random_base2((self.starts - 1).bit_length())
        return np.vstack([as_it_stands, others[: self.starts - 1]])
