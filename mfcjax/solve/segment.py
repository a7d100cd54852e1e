"""From one breakpoint to the next, through `diffrax.diffeqsolve`."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from mfcjax.base.outcomes import Status
from mfcjax.compiler.hints import loosely
from mfcjax.solve.linear import Vector
from mfcjax.solve.step import Watcher
from mfcjax.solve.stepsize import Pace, StepSize
from mfcjax.solve.watch import Watch
from mfcjax.systems.types import Scalar, Tree

_IDLE = 1e-9  # of a segment


class _Stepper(diffrax.AbstractSolver):
    """A solver whose step is the function that `diffeqsolve` gets as `args`."""

    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar[Callable[..., Any]] = diffrax.LocalLinearInterpolation
    control_order: float = eqx.field(static=True)

    def error_order(self, terms: Any) -> float:
        return self.control_order

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> None:
        return None

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Tree:
        return terms.vf(t0, y0, args)

    def step(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any) -> Any:
        y1, error, solver_state = args(t0, t1, y0, *solver_state)
        return y1, error, {"y0": y0, "y1": y1}, solver_state, diffrax.RESULTS.successful


class Course(NamedTuple):
    """How far a run has come."""

    x: Vector
    watch: Watch
    pace: Pace
    status: Int[Array, ""]


def _scaled_step(watcher: Watcher, length: Scalar, reverse_mode: bool) -> Callable[..., Any]:
    """The watcher's step, from one part of this `length` to another, with the count of those taken."""

    @jax.jit  # diffrax traces its loop's body several times
    def step(s0: Scalar, s1: Scalar, x: Vector, taken: Scalar, solver_state: Tree, watch: Watch) -> Any:
        if reverse_mode:  # under `vmap` a run that has arrived idles, and a step of no length would send back NaN
            s1 = jnp.where(s1 > s0, s1, s0 + _IDLE)
        x, error, *carried = watcher.step(s0 * length, (s1 - s0) * length, x, taken, solver_state, watch)
        return x, error, (taken + 1, *carried)

    return step


def _course_after(solution: Any, length: Scalar) -> Course:
    results, (step_size, steps_left) = diffrax.RESULTS, solution.controller_state
    failure = jnp.where(solution.result == results.max_steps_reached, Status.step_limit, Status.diverged)
    return Course(
        solution.ys[0],
        solution.solver_state[-1],
        Pace(jax.lax.stop_gradient(step_size * length), steps_left),
        jnp.where(solution.result == results.successful, Status.ok, failure),
    )


@loosely()
def solve_segment(watcher: Watcher, length: Scalar, course: Course, reverse_mode: bool = False) -> Course:
    """Go on for this `length` of time.

    diffrax sees the segment scaled to [0, 1]. So the derivative with respect to either end flows through the
    length, even where that is zero because two breakpoints coincide.
    """
    system, max_step, zero = watcher.system, watcher.standards.max_step, jnp.zeros(())
    x0, watch, pace, _ = course
    length += jnp.where(length > 0, 0.0, 1e-20 * watcher.standards.horizon)
    first_step, max_step = jax.lax.stop_gradient((jnp.minimum(pace.step, max_step) / length, max_step / length))
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda s, x, _: x),  # only its shape is read: the step holds the equations
        _Stepper(watcher.method.order),
        t0=0.0,
        t1=1.0,
        dt0=None,  # a given one would add a host callback, which no cache can store
        y0=x0,
        args=_scaled_step(watcher, length, reverse_mode),
        saveat=diffrax.SaveAt(t1=True, solver_state=True, controller_state=True),
        stepsize_controller=StepSize(Pace(first_step, pace.steps_left), max_step),
        solver_state=(zero, watcher.method.start(system, length, system.extended(zero, x0)), watch),
        adjoint=diffrax.RecursiveCheckpointAdjoint(128) if reverse_mode else diffrax.ForwardMode(),
        max_steps=None,
        throw=False,
    )
    return _course_after(solution, length)
