"""From one breakpoint to the next, through `diffrax.diffeqsolve`, with our own control of the step size."""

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
from mfcjax.solve.step import Stepper
from mfcjax.solve.watch import Watch
from mfcjax.systems.stretch import larger, smaller
from mfcjax.systems.types import Scalar, Tree

_SAFETY = 0.9  # the next step aims under the tolerance, so that few are rejected
_MIN_FACTOR = 0.1  # the least ratio of a step to the one before
_MAX_FACTOR = 6.0  # and the largest

_IDLE_STEP = 1e-9  # the step of a run that has arrived, as a part of the segment


class Pace(NamedTuple):
    step: Scalar
    steps_left: Scalar


class StepSize(diffrax.AbstractStepSizeController):
    """The elementary controller, on a segment scaled to [0, 1]. It gets a squared error, which is 1 at the tolerance.

    It carries the step size and the budget of steps over from the segment before, and ends a run at once
    whose step size collapses.
    """

    first: Pace
    longest: Scalar

    def wrap(self, direction: Any) -> "StepSize":
        return self

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, dt0: Any, args: Any, func: Any, error_order: Any) -> Any:
        return t0 + self.first.step, self.first

    def adapt_step_size(
        self,
        t0: Any,
        t1: Any,
        y0: Any,
        y1_candidate: Any,
        args: Any,
        y_error: Any,
        error_order: Any,
        controller_state: Pace,
    ) -> Any:
        error, taken = jax.lax.stop_gradient((y_error, t1 - t0))
        keep = error <= 1
        root = jnp.sqrt(jnp.sqrt(jnp.sqrt(error))) if error_order == 4 else error ** (0.5 / error_order)
        excess = larger(_SAFETY / _MAX_FACTOR, smaller(_SAFETY / _MIN_FACTOR, root))  # a NaN stays
        step = smaller(self.longest, _SAFETY * taken / excess)
        # A last step that was cut short says nothing against the size that was planned.
        step = jnp.where(keep & (t1 == 1) & (step > taken), jnp.maximum(step, controller_state.step), step)
        t, steps_left = jnp.where(keep, t1, t0), controller_state.steps_left - 1
        results = diffrax.RESULTS
        result = results.where(steps_left >= 0, results.successful, results.max_steps_reached)
        result = results.where(step >= 1e-14 * t + 1e-25, result, results.dt_min_reached)  # a NaN ends it too
        return keep, t, t + step, False, Pace(step, steps_left), result


class _GivenStep(diffrax.AbstractSolver):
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
    margins: Tree = None  # the tally of a `Monitor`, if there is one


def _scaled_step(stepper: Stepper, length: Scalar, reverse_mode: bool) -> Callable[..., Any]:
    """The stepper's step, from one part of this `length` to another, with the count of those taken."""

    @jax.jit  # diffrax traces its loop's body several times
    def step(s0: Scalar, s1: Scalar, x: Vector, taken: Scalar, *carried: Tree) -> Any:
        if reverse_mode:  # under `vmap` a run that has arrived idles, and a step of no length would send back NaN
            s1 = jnp.where(s1 > s0, s1, s0 + _IDLE_STEP)
        x, error, *later = stepper.step(s0 * length, (s1 - s0) * length, x, taken, *carried)
        return x, error, (taken + 1, *later)

    return step


def _course_after(solution: Any, length: Scalar) -> Course:
    results, (step_size, steps_left) = diffrax.RESULTS, solution.controller_state
    failure = jnp.where(solution.result == results.max_steps_reached, Status.step_limit, Status.diverged)
    *_, watch, margins = solution.solver_state
    return Course(
        solution.ys[0],
        watch,
        Pace(jax.lax.stop_gradient(step_size * length), steps_left),
        jnp.where(solution.result == results.successful, Status.ok, failure),
        margins,
    )


@loosely()
def solve_segment(stepper: Stepper, length: Scalar, course: Course, reverse_mode: bool = False) -> Course:
    """Go on for this `length` of time.

    diffrax sees the segment scaled to [0, 1]. So the derivative with respect to either end flows through the
    length, even where that is zero because two breakpoints coincide.
    """
    system, max_step, zero = stepper.system, stepper.bounds.max_step, jnp.zeros(())
    x0, watch, pace, _, margins = course
    length += jnp.where(length > 0, 0.0, 1e-20 * stepper.bounds.horizon)
    first_step, max_step = jax.lax.stop_gradient((jnp.minimum(pace.step, max_step) / length, max_step / length))
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda s, x, _: x),  # only its shape is read: the step holds the equations
        _GivenStep(stepper.method.order),
        t0=0.0,
        t1=1.0,
        dt0=None,  # a given one would add a host callback, which no cache can store
        y0=x0,
        args=_scaled_step(stepper, length, reverse_mode),
        saveat=diffrax.SaveAt(t1=True, solver_state=True, controller_state=True),
        stepsize_controller=StepSize(Pace(first_step, pace.steps_left), max_step),
        solver_state=(zero, stepper.method.start(system, length, system.extended(zero, x0)), watch, margins),
        adjoint=diffrax.RecursiveCheckpointAdjoint(128) if reverse_mode else diffrax.ForwardMode(),
        max_steps=None,
        throw=False,
    )
    return _course_after(solution, length)
