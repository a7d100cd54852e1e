"""What is to be fitted to what, and the residuals and their slopes as functions of the unknowns.

The `shared` unknowns lie in the unit cube of a box. In windows, each piece also has unbounded unknowns of its `own`:
its initial state.
"""

import dataclasses
import functools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from mfcjax.analysis.descent import Box
from mfcjax.base.outcomes import Status
from mfcjax.batch.batch import Batch
from mfcjax.batch.sites import Site
from mfcjax.fitting.logs import Log, Pieces, Recording
from mfcjax.fitting.noise import Noise
from mfcjax.fitting.replay import LOG, PIECE, START, replay_batch, replay_loop, slope_of
from mfcjax.scenario import Scenario
from mfcjax.solve.options import Options
from mfcjax.systems.diagnosis import numbers

BIAS = "bias.y"
BEFORE = "actuator.initial"  # the input before a log starts
SAMPLES_AN_UNKNOWN = 4  # the fewest in a log or a window, for each unknown that it must tell
_MOST_POINTS = 1_000_000  # of a call to the batch, which holds that many values of each slope several times over

Shared = Float[np.ndarray, "n shared"]
Own = Float[np.ndarray, "n pieces own"]


def is_initial(name: str) -> bool:
    """Whether it belongs to one log, and not to the rig."""
    return name.startswith("initial.") or name == BEFORE


class Linear(NamedTuple):
    """Simulated less measured, and its slopes. They are zero where there is no sample, and NaN for a failed run."""

    shared: Float[np.ndarray, "pieces points shared"]
    own: Float[np.ndarray, "pieces points own"]
    residual: Float[np.ndarray, "pieces points"]


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    batch: Batch
    every: Pieces
    rows: Int[np.ndarray, " pieces"]  # those of `every` that count
    box: Box
    acts: Mapping[str, tuple[str, Bool[np.ndarray, " pieces"]]]  # for each of the box: its parameter, and where
    own: Mapping[str, Bool[np.ndarray, " pieces"]]  # the pieces in which each of these parameters is free
    held: Mapping[str, Any]  # one value, or one a piece
    tolerance: float
    noise: Noise | None = None  # whose correlation is taken out of the residuals

    @functools.cached_property
    def pieces(self) -> Pieces:
        return Pieces(*(column[self.rows] for column in dataclasses.astuple(self.every)))

    @property
    def size(self) -> int:
        return len(self.box.bounds)

    def _values(self, z: Shared, own: Own) -> dict[str, Float[np.ndarray, "n pieces"]]:
        pieces, shape = self.pieces, (len(z), len(self.rows))
        values = {BIAS: 0.0, **self.held, PIECE: self.rows, LOG: pieces.log, START: pieces.start}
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
        solved = self.batch({name: value.ravel() for name, value in values.items() if name != BIAS})
        shape = len(z), *pieces.time.shape

        def signal(name: str) -> Float[np.ndarray, "n pieces points"]:
            return np.ones(shape) if name == slope_of(BIAS) else solved.signals[name].T.reshape(shape)

        columns = np.zeros((*shape[:2], self.size + len(self.own) + 1, shape[2]))
        for i, label in enumerate(self.box.bounds):
            name, where = self.acts[label]
            columns[:, :, i] = signal(slope_of(name)) * np.where(where, self.box.slopes(z)[:, i, None], 0.0)[..., None]
        for i, (name, where) in enumerate(self.own.items(), self.size):
            columns[:, :, i] = np.where(where[:, None], signal(slope_of(name)), 0.0)
        columns[:, :, -1] = signal("y") + values[BIAS][..., None] - pieces.output
        np.copyto(columns, 0.0, where=~pieces.is_sample[:, None])
        columns[(solved.status != Status.ok).reshape(shape[:2])] = np.nan
        columns = columns.swapaxes(-1, -2)
        return columns if self.noise is None else np.array([self.noise.whitened(one) for one in columns])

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

    def _has(self, name: str) -> bool:
        return name in self.bounds or name in self.fixed

    @property
    def asks_what_was_before(self) -> bool:
        """Whether the input before a log's start matters, and is left open."""
        return (self._has("actuator.delay") or self._has("actuator.lag")) and not self._has(BEFORE)

    @functools.cached_property
    def plant_start(self) -> dict[str, float]:
        """The plant's own initial state and input."""
        plant = self.scenario.plant
        states = {f"initial.{name}": float(x) for name, x in numbers(plant.initial_state).items()}
        return states | {BEFORE: float(numbers(lambda: plant.initial_input() * np.ones(())))}

    @property
    def window_states(self) -> list[str]:
        """What each window has of its own."""
        names = [name for name in self.plant_start if name != BEFORE or self._has("actuator.lag")]
        return names if self.window_length else []

    @functools.cached_property
    def pieces(self) -> Pieces:
        return Pieces.of(self.every_log, self.window_length, SAMPLES_AN_UNKNOWN * len(self.window_states))

    def swapped(self) -> "Task":
        return dataclasses.replace(self, logs=tuple(log.swapped() for log in self.logs), validation=())

    def batch(self, site: Site | None) -> Batch:
        wrt = [name for name in dict.fromkeys([*self.bounds, *self.window_states]) if name != BIAS]
        wrt = wrt or list(self.plant_start)[:1]  # a kernel has slopes, whether or not they are needed
        given = [*wrt, *self.fixed]
        if self.asks_what_was_before:
            given.append(BEFORE)
        loop = replay_loop(self.scenario, Recording.of(self.every_log), given)
        return replay_batch(loop, self.pieces, wrt, self.options, site)

    def problem(
        self, batch: Batch, logs: range, bounds: Mapping[str, tuple[float, float]], held: Mapping[str, Any]
    ) -> Problem:
        """Over these of `every_log`. Each has its own initial state, which is named after it from the second on."""
        rows = np.flatnonzero(np.isin(self.pieces.log, logs))
        log, is_first = self.pieces.log[rows], self.pieces.is_first[rows]
        at_the_start, everywhere = is_first & (log == logs[0]), np.ones(len(rows), bool)
        acts = {name: (name, at_the_start if is_initial(name) else everywhere) for name in bounds}
        for i in logs[1:]:
            of_log = {f"{name} ({self.every_log[i].name})": name for name in bounds if is_initial(name)}
            acts |= {label: (name, is_first & (log == i)) for label, name in of_log.items()}
        own = {name: ~is_first if name in bounds or name in self.fixed else everywhere for name in self.window_states}
        box = Box({label: bounds[name] for label, (name, _) in acts.items()})
        return Problem(batch, self.pieces, rows, box, acts, own, {**self.fixed, **held}, float(self.options.tolerance))

    def first_inputs(self, problem: Problem) -> Float[np.ndarray, " pieces"]:
        places = zip(problem.pieces.log, problem.pieces.start, strict=True)
        return np.array([self.every_log[log].input_at(start) for log, start in places])

    def own_guess(self, problem: Problem) -> Float[np.ndarray, "pieces own"]:
        guesses = {**self.plant_start, **self.fixed, BEFORE: self.first_inputs(problem)}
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
