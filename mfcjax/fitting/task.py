"""What is to be fitted to what, and the problems that this makes."""

import dataclasses
import functools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Float

from mfcjax.analysis.descent import Box
from mfcjax.batch.batch import Batch
from mfcjax.batch.sites import Site
from mfcjax.fitting.logs import Log, Pieces, Recording
from mfcjax.fitting.problem import BEFORE, BIAS, Problem, is_initial
from mfcjax.fitting.replay import replay_batch, replay_loop
from mfcjax.scenario import Scenario
from mfcjax.solve.options import Options
from mfcjax.systems.probing import numbers

SAMPLES_AN_UNKNOWN = 4  # the fewest in a log or a window, for each unknown that it must tell


@dataclasses.dataclass(frozen=True, eq=False)
class Task:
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
        acts = {name: (name, is_first & (log == logs[0]) | (not is_initial(name))) for name in bounds}
        for i in logs[1:]:
            of_log = {f"{name} ({self.every_log[i].name})": name for name in bounds if is_initial(name)}
            acts |= {label: (name, is_first & (log == i)) for label, name in of_log.items()}
        own = {name: ~(is_first & (name in bounds or name in self.fixed)) for name in self.window_states}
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
