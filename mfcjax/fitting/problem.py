"""Residuals and their slopes, as functions of the unknowns.

The `shared` unknowns lie in the unit cube of a box. In windows, each piece also has unbounded unknowns of its `own`:
its initial state.
"""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from mfcjax.analysis.descent import Box
from mfcjax.base.outcomes import Status
from mfcjax.batch.batch import Batch
from mfcjax.fitting.logs import Pieces
from mfcjax.fitting.noise import Noise
from mfcjax.fitting.replay import LOG, PIECE, START, slope_of

BIAS, BEFORE = "bias.y", "actuator.initial"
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
            columns[:, :, i] = signal(slope_of(name)) * (self.box.slopes(z)[:, i, None] * where)[..., None]
        for i, (name, where) in enumerate(self.own.items(), self.size):
            columns[:, :, i] = signal(slope_of(name)) * where[:, None]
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
