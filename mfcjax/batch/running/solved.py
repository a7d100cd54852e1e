"""What goes into a batch, and what comes out."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

Values = Mapping[str, Any]
"""Parameters by name, `controller` among them: each one value, or an array with a value a run."""

CHECK = "solver check"
"""Among the values, each run's `Check`."""

Progress = Callable[[int], None]


class Solved(NamedTuple):
    """The run is the last axis throughout. Under its floor, a metric's digits mean nothing."""

    metrics: dict[str, Float[np.ndarray, " runs"]]
    gradients: dict[str, Float[np.ndarray, "wrt runs"]]
    signals: dict[str, Float[np.ndarray, "times runs"]]
    floors: dict[str, Float[np.ndarray, " runs"]]
    status: Int[np.ndarray, " runs"]
    steps: Float[np.ndarray, " runs"]
    error_estimate: Float[np.ndarray, " runs"]

    def of(self, runs: Int[np.ndarray, " n"]) -> "Solved":
        return jax.tree.map(lambda array: array[..., runs], self)


def joined(parts: Sequence[Solved], order: Int[np.ndarray, " runs"] | slice = slice(None)) -> Solved:
    return jax.tree.map(lambda *arrays: np.concatenate(arrays, -1)[..., order], *parts)


def count_runs(values: Values) -> int:
    return max((np.size(value) for value in values.values()), default=1)
