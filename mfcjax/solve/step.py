"""One step of any diffrax solver, with the running peaks and the measure of its error."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from mfcjax.solve.linear import Vector
from mfcjax.solve.peaks import step_peak
from mfcjax.solve.rodas4 import Rodas4
from mfcjax.solve.smooth import SmoothLoop
from mfcjax.systems.types import Scalar, Tree

# Bounds on a step's error, as parts of `Options.tolerance`. benchmarks/accuracy.py measures what they deliver.
_STATE_RELATIVE, _STATE_ABSOLUTE = 0.1, 1e-4
_METRIC_RELATIVE, _METRIC_ABSOLUTE = 0.1, 2e-4
_DIVERGED = 1e15


class Watch(NamedTuple):
    """It rides in the solver's state, which diffrax rolls back when it rejects a step."""

    peaks: Vector
    sizes: Vector  # the largest magnitude of each state so far: the scale of its error


def watched_step(
    solver: diffrax.AbstractSolver,
    system: SmoothLoop,
    in_window: Sequence[Bool[Array, ""] | bool],
    tolerance: Scalar,
    t0: Scalar,
    t1: Scalar,
    x0: Vector,
    solver_state: Tree,
    watch: Watch,
) -> tuple[Vector, Scalar, tuple[Tree, Watch]]:
    """The new state, the squared error as a part of what is allowed, and the new solver state and watch."""
    y0 = system.extended(t0, x0)
    y1, y_error, dense, solver_state, result = solver.step(
        diffrax.ODETerm(system.rate), t0, t1, y0, None, solver_state, len(y0) > len(x0)
    )
    x1, path = y1[: len(x0)], solver.interpolation_cls(t0=t0, t1=t1, **dense)

    def inside(theta: Scalar) -> Vector:
        t, rodas = t0 + theta * (t1 - t0), isinstance(solver, Rodas4)
        return system.watched(t, path.at_fraction(theta) if rodas else path.evaluate(t))  # pyright: ignore

    first, last, peaks = system.watched(t0, y0), system.watched(t1, y1), []
    for i, counts in enumerate(in_window):
        peak = step_peak(lambda theta, i=i: inside(theta)[i], first[i], last[i])
        peaks.append(jnp.maximum(jnp.where(counts, watch.peaks[i], 0.0), peak))
    sizes = [jnp.maximum(size, jnp.abs(x)) for size, x in zip(watch.sizes, jax.lax.stop_gradient(x1), strict=True)]

    # A small difference of large states, such as the tracking error, needs a bound of its own.
    rough = system.watched(t1, jax.tree.map(jnp.subtract, system.extended(t1, x1), y_error))
    ratios = [(a - b) / (_METRIC_ABSOLUTE + _METRIC_RELATIVE * p) for a, b, p in zip(last, rough, peaks, strict=True)]
    ratios += [e / (_STATE_ABSOLUTE + _STATE_RELATIVE * s) for e, s in zip(y_error[: len(x0)], sizes, strict=True)]  # pyright: ignore
    sound = sum(sizes) < _DIVERGED
    if not isinstance(solver, Rodas4):  # which reports a failure through its error
        sound &= result == diffrax.RESULTS.successful
    error = jnp.where(sound, sum(r * r for r in ratios) / tolerance**2, jnp.inf)
    return x1, jax.lax.stop_gradient(error), (solver_state, Watch(peaks, sizes))
