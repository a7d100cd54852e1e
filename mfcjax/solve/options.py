"""How a run is solved, and how it can end."""

import dataclasses
import enum
import math

import diffrax
import equinox as eqx
import numpy as np

from mfcjax.errors import InputError
from mfcjax.solve.rodas4 import Rodas4
from mfcjax.systems.types import Scalar


class Status(enum.IntEnum):
    ok = 0
    diverged = 1
    step_limit = 2
    invalid = 3


class Options(eqx.Module):
    """The numerical settings. The defaults give every metric of a stable run within 0.1 % + 1e-6.

    - `solver`: any diffrax solver for ODEs.
    - `tolerance`: the relative accuracy to aim at in the metrics.
    - `max_steps`: the limit on steps, rejected ones included. By default it grows with the run's length.
    - `reverse_mode`: differentiate by backpropagation through the steps. `jax.grad` works either way, and
      is faster without this unless there are dozens of parameters.
    """

    solver: diffrax.AbstractSolver = Rodas4()
    tolerance: Scalar = 1e-3
    max_steps: Scalar = math.nan
    reverse_mode: bool = eqx.field(static=True, default=False)

    def __check_init__(self) -> None:
        if not isinstance(self.solver, diffrax.AbstractSolver):
            raise InputError(f"solver must be a diffrax solver such as diffrax.Tsit5(), but is {self.solver!r}.")
        if isinstance(self.tolerance, int | float) and not 1e-9 <= self.tolerance <= 0.1:
            raise InputError(f"tolerance must be between 1e-9 and 0.1, but is {self.tolerance}.")
        if isinstance(self.max_steps, int | float) and self.max_steps < 1:
            raise InputError(f"max_steps must be at least 1, but is {self.max_steps}.")

    def traced(self) -> "Options":
        """With the numbers as arrays, so that another tolerance needs no other kernel."""
        tolerance, max_steps = (
            np.float64(x) if isinstance(x, int | float) else x for x in (self.tolerance, self.max_steps)
        )
        return dataclasses.replace(self, tolerance=tolerance, max_steps=max_steps)
