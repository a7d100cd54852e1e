"""From one breakpoint to the next, through `diffrax.diffeqsolve`."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from mfcjax.solve.linear import Vector
from mfcjax.solve.options import Options, Status
from mfcjax.solve.rodas4 import Rodas4, is_small
from mfcjax.solve.smooth import SmoothLoop
from mfcjax.solve.staging.program import stage
from mfcjax.solve.step import Watch, Watcher
from mfcjax.solve.stepsize import Pace, StepSize
from mfcjax.systems.types import Scalar, Tree

_STOCK_MARGIN = 0.01  # the error bounds are tuned for Rodas4, and other dense outputs are rougher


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


def _completed(options: Options) -> diffrax.AbstractSolver:
    """Do for a stock solver what `diffeqsolve` would, had it been given that solver directly."""
    solver: Any = options.solver
    if isinstance(solver, diffrax.AbstractImplicitSolver):
        settings = (1e-4 * options.tolerance, 1e-5 * options.tolerance, diffrax.PIDController(1, 1).norm)
        solver = eqx.tree_at(lambda s: (s.root_finder.rtol, s.root_finder.atol, s.root_finder.norm), solver, settings)
    if getattr(solver, "scan_kind", "") is None and not options.reverse_mode:
        solver = eqx.tree_at(lambda s: s.scan_kind, solver, "lax", is_leaf=lambda x: x is None)
    return solver if isinstance(solver, diffrax.AbstractAdaptiveSolver) else diffrax.HalfSolver(solver)


def solve_segment(
    system: SmoothLoop,
    length: Scalar,
    in_window: Sequence[Bool[Array, ""] | bool],
    x0: Vector,
    watch: Watch,
    pace: Pace,
    options: Options,
) -> tuple[Vector, Watch, Pace, Int[Array, ""]]:
    """Advance `x0` by `length`, and give the run's status.

    diffrax sees the segment scaled to [0, 1]. So the derivative with respect to either end flows through the
    length, even where that is zero because two breakpoints coincide.
    """
    length += jnp.where(length > 0, 0.0, 1e-20)
    solver, term = _completed(options), diffrax.ODETerm(system.rate)
    watcher = Watcher(
        solver, system, in_window, options.tolerance * (1 if isinstance(solver, Rodas4) else _STOCK_MARGIN)
    )

    def step(s0: Scalar, s1: Scalar, x: Vector, solver_state: Tree, watch: Watch) -> Any:
        return watcher.step(s0 * length, s1 * length, x, solver_state, watch)

    y0 = system.extended(0.0, x0)
    solver_state = (solver.init(term, 0 * length, length, y0, None), watch)
    staged = isinstance(solver, Rodas4) and is_small(y0) and not options.reverse_mode
    start = jax.lax.stop_gradient((0 * length, x0, watch))
    first_step = (stage(watcher.first_step, start) if staged else watcher.first_step)(*start)
    first_step = jax.lax.stop_gradient(jnp.fmin(first_step, pace.step) / length)
    solution: Any = diffrax.diffeqsolve(
        diffrax.ODETerm(
            lambda s, x, _: [length * r for r in system.rate(s * length, system.extended(s * length, x))[: len(x)]]
        ),
        _Stepper(float(solver.error_order(term) or 1)),
        t0=0.0,
        t1=1.0,
        dt0=None,  # a given one would add a host callback, which no cache can store
        y0=x0,
        args=stage(step, (length, length), x0, *solver_state) if staged else step,
        saveat=diffrax.SaveAt(t1=True, solver_state=True, controller_state=True),
        stepsize_controller=StepSize(Pace(first_step, pace.steps_left)),
        solver_state=solver_state,
        adjoint=diffrax.RecursiveCheckpointAdjoint(128) if options.reverse_mode else diffrax.ForwardMode(),
        max_steps=None,
        throw=False,
    )
    results, (step_size, steps_left) = diffrax.RESULTS, solution.controller_state
    failure = jnp.where(solution.result == results.max_steps_reached, Status.step_limit, Status.diverged)
    return (
        [x[0] for x in solution.ys],
        solution.solver_state[1],
        Pace(jax.lax.stop_gradient(step_size * length), steps_left),
        jnp.where(solution.result == results.successful, Status.ok, failure),
    )
