"""How a run is solved."""

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import numpy as np

from mfcjax.base.errors import InputError, unknown
from mfcjax.base.jax_internals import Tracer
from mfcjax.systems.types import Scalar

if TYPE_CHECKING:
    import diffrax

FEWEST_STEPS = 50
"""By default no step is longer than this part of the run."""

BACKENDS = ("auto", "native", "xla")
NUMBERS = ("tolerance", "max_steps", "max_step")
"""The options that are inputs of a kernel, as the parameters are."""


class Fineness(NamedTuple):
    """How much finer a solve is than its `Options` ask.

    Each `level` divides the tolerance by 10, and the longest step by as much as that shortens the others. `shorter`
    divides the longest step alone.
    """

    level: Scalar = 0.0
    shorter: Scalar = 1.0


def _rodas4() -> "diffrax.AbstractSolver":
    from mfcjax.solve.rodas4 import Rodas4

    return Rodas4()


def _known(value: Any) -> np.ndarray:
    """An option's numbers, of whatever type. A traced one has none yet."""
    return np.asarray(value if eqx.is_array_like(value) and not isinstance(value, Tracer) else [])


class Options(eqx.Module):
    """The numerical settings. The defaults keep the promise that docs/accuracy.md states.

    - `solver`: any diffrax solver for ODEs. `None` is Rodas4 too, without the wait for diffrax's import.
    - `tolerance`: the relative accuracy to aim at in the metrics.
    - `max_steps`: the limit on steps, rejected ones included. By default it grows with the run's length.
    - `reverse_mode`: differentiate by backpropagation through the steps, under XLA. `jax.grad` works either way,
      and is faster without this unless there are dozens of parameters.
    - `max_step`: the longest step, in seconds; by default t_end/50. A feature that lasts for less than half of it
      can be missed.
    - `backend`: `native`, `xla`, or `auto`, which is `native` on a CPU wherever that can compile the equations.
    """

    solver: "diffrax.AbstractSolver | None" = eqx.field(default_factory=_rodas4)
    tolerance: Scalar = 1e-3
    max_steps: Scalar = math.nan
    reverse_mode: bool = eqx.field(static=True, default=False)
    max_step: Scalar = math.nan
    backend: str = eqx.field(static=True, default="auto")

    def __check_init__(self) -> None:
        if self.solver is not None:
            import diffrax

            if not isinstance(self.solver, diffrax.AbstractSolver):
                raise InputError(f"solver must be a diffrax solver such as diffrax.Tsit5(), but is {self.solver!r}.")
        tolerance, max_steps, max_step = map(_known, self.numbers().values())
        if not np.all((tolerance >= 1e-9) & (tolerance <= 0.1)):
            raise InputError(f"tolerance must be between 1e-9 and 0.1, but is {self.tolerance}.")
        if np.any(max_steps < 1):
            raise InputError(f"max_steps must be at least 1, but is {self.max_steps}.")
        if np.any(max_step <= 0):
            raise InputError(f"max_step is the longest step in seconds, and must be above 0, but is {self.max_step}.")
        if self.backend not in BACKENDS:
            raise unknown("backend", self.backend, BACKENDS)
        if self.backend == "native" and self.reverse_mode:
            raise InputError('reverse_mode needs XLA. Leave it off, since jax.grad still works, or set backend="xla".')

    @property
    def other_solver(self) -> "diffrax.AbstractSolver | None":
        """The solver, unless it is Rodas4."""
        return None if self.solver is None or isinstance(self.solver, type(_rodas4())) else self.solver

    def numbers(self) -> dict[str, Scalar]:
        return {name: getattr(self, name) for name in NUMBERS}
