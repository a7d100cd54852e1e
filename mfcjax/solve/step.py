"""One step of any diffrax solver, with the running peaks and the measure of its error."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from mfcjax.solve.linear import Vector
from mfcjax.solve.peaks import step_peaks
from mfcjax.solve.rodas4 import Rodas4
from mfcjax.solve.smooth import SmoothLoop
from mfcjax.systems.types import Scalar, Tree

# Bounds on a step's error, as parts of `Options.tolerance`. benchmarks/accuracy.py measures what they deliver.
_STATE_RELATIVE, _STATE_ABSOLUTE = 0.06, 2e-4
_METRIC_RELATIVE, _METRIC_ABSOLUTE = 0.1, 2e-4
_FIRST_STEP = 5.0
_DIVERGED = 1e15


class Watch(NamedTuple):
    """It rides in the solver's state, which diffrax rolls back when it rejects a step."""

    peaks: Vector
    sizes: Vector  # the largest magnitude of each state so far: the scale of its error


@dataclasses.dataclass(frozen=True)
class Watcher:
    """`in_window` says for each metric whether this segment counts for it."""

    solver: diffrax.AbstractSolver
    system: SmoothLoop
    in_window: Sequence[Bool[Array, ""] | bool]
    tolerance: Scalar

    def _raised(self, watch: Watch, peaks: Vector, x: Vector) -> Watch:
        so_far = (jnp.where(counts, peak, 0.0) for counts, peak in zip(self.in_window, watch.peaks, strict=True))
        sizes = jax.tree.map(lambda size, x: jnp.maximum(size, jnp.abs(x)), watch.sizes, jax.lax.stop_gradient(x))
        return Watch([jnp.maximum(old, new) for old, new in zip(so_far, peaks, strict=True)], sizes)

    def _squared(self, change: Vector, t: Scalar, y: Vector, watch: Watch) -> Scalar:
        """The size of a change of the state `y`, squared; 1 is what a step's error may be.

        A small difference of large states, such as the tracking error, needs a bound of its own. So the
        metrics count too, by their slopes, most of which the Jacobian has computed already.
        """
        moved = jax.jvp(lambda y: self.system.watched(t, y), (y,), (change,))[1]
        metrics = (
            jnp.abs(e) / (_METRIC_ABSOLUTE + _METRIC_RELATIVE * p) for e, p in zip(moved, watch.peaks, strict=True)
        )
        states = (e / (_STATE_ABSOLUTE + _STATE_RELATIVE * s) for e, s in zip(change, watch.sizes, strict=False))
        ratios = [functools.reduce(jnp.maximum, metrics, 0.0), *states]
        return jax.lax.stop_gradient(sum(r * r for r in ratios) / self.tolerance**2)

    def first_step(self, t: Scalar, x: Vector, watch: Watch) -> Scalar:
        """A step that resolves whatever a breakpoint has excited.

        An L-stable method would step over a fast transient with a small error at the end, and miss its peak.
        A mode of rate λ and size A curves by λ²A, so this step has λh under a few wherever A matters.
        """
        y = self.system.extended(t, x)
        curvature = jax.jvp(self.system.rate, (t, y), (jnp.ones_like(t), self.system.rate(t, y)))[1]
        watch = self._raised(watch, [jnp.abs(value) for value in self.system.watched(t, y)], x)
        return _FIRST_STEP / jnp.sqrt(jnp.sqrt(self._squared(curvature, t, y, watch)))

    def step(self, t0: Scalar, t1: Scalar, x0: Vector, solver_state: Tree, watch: Watch) -> tuple[Vector, Scalar, Tree]:
        """The new state, the squared size of its error, and the new solver state and watch."""
        system, n, rodas = self.system, len(x0), isinstance(self.solver, Rodas4)
        y0, term = system.extended(t0, x0), diffrax.ODETerm(system.rate)
        stepped: Any = self.solver.step(term, t0, t1, y0, None, solver_state, len(y0) > n)
        y1, y_error, dense, solver_state, result = stepped
        path: Any = self.solver.interpolation_cls(t0=t0, t1=t1, **dense)

        def inside(theta: Scalar) -> Vector:
            t = t0 + theta * (t1 - t0)
            return system.watched(t, path.at_fraction(theta) if rodas else path.evaluate(t))

        watch = self._raised(watch, step_peaks(inside, system.watched(t0, y0), system.watched(t1, y1)), y1[:n])
        exact = system.extended(t1, y1[:n])  # the next step's start: the carried reference jumps to it
        errors = [*y_error[:n], *(e + y - x for e, y, x in zip(y_error[n:], y1[n:], exact[n:], strict=True))]
        sound = sum(watch.sizes) < _DIVERGED
        if not rodas:  # which reports a failure through its error
            sound &= result == diffrax.RESULTS.successful
        return y1[:n], jnp.where(sound, self._squared(errors, t0, y0, watch), jnp.inf), (solver_state, watch)
