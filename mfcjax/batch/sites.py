"""A site is where runs are solved: this machine, or a cluster. What it takes, and what it gives back."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
from jaxtyping import Float, Int

from mfcjax.base.errors import InputError
from mfcjax.batch.kernel import Kernel
from mfcjax.solve.margins.moments import Explanation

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
    explanation: Explanation | None = None  # of the margins, if it was asked for

    def of(self, runs: Int[np.ndarray, " n"]) -> "Solved":
        return jax.tree.map(lambda array: array[..., runs], self)


def joined(parts: Sequence[Solved], order: Int[np.ndarray, " runs"] | slice = slice(None)) -> Solved:
    return jax.tree.map(lambda *arrays: np.concatenate(arrays, -1)[..., order], *parts)


def count_runs(values: Values) -> int:
    return max((np.size(value) for value in values.values()), default=1)


@dataclasses.dataclass(eq=False)
class Workload:
    """What a site sees of a batch. It sets the last three when it prepares the kernels."""

    kernels: dict[str, Kernel]  # by controller
    defaults: dict[str, float]  # for each entry of a kernel's row
    grouped: bool = True  # whether runs are sorted by their cost; on a grid, neighbours are alike already
    ready: Any = None  # the compiled kernels, in the site's own form
    backend: str = ""
    notes: tuple[str, ...] = ()

    def set_ready(self, ready: Any, backends: Sequence[str], notes: Sequence[str]) -> None:
        """With a back end and a note for each kernel. If XLA has stood in for any, it is the one that is named."""
        self.backend = "xla" if "xla" in backends else backends[0]
        self.notes = tuple(note for note in dict.fromkeys(notes) if note)
        self.ready = ready


class Site(Protocol):
    def prepare(self, workloads: Sequence[Workload]) -> None:
        """Get their kernels ready."""
        ...

    def solve(self, workload: Workload, values: Values, progress: Progress | None, stop: np.ndarray) -> Solved: ...

    def concurrency(self) -> int:
        """How many large calls it takes at once to keep busy."""
        ...

    def block(self, workload: Workload) -> int:
        """The fewest runs that a large call should have."""
        ...


@contextlib.contextmanager
def needing_the_cluster_extra() -> Iterator[None]:
    try:
        yield
    except ImportError as error:
        raise InputError(
            f'A cluster needs the cluster extra on every machine ({error}). Run pip install ".[cluster]" in the '
            "checkout."
        ) from error
