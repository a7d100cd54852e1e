"""An attempt at a step by any diffrax solver, with what is needed to judge it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from mfcjax.compiler.derivative import derivatives
from mfcjax.solve.linear import Matrix, Solve, Vector, factor
from mfcjax.solve.options import Options
from mfcjax.solve.rosenbrock import GAMMA, NODES, rosenbrock_step
from mfcjax.solve.smooth import Smooth
from mfcjax.systems.types import Scalar, Tree

_EARLY = 2  # the stage whose node is the earliest within the step
_STOCK_MARGIN = 10.0  # the error bounds are tuned for Rodas4, whose estimate is the more pessimistic


class Linearised(NamedTuple):
    """The loop at a step's start. `solve` turns a rate that lasts for the step into the change of state it makes."""

    rate: Vector
    in_time: Vector
    in_input: Vector  # the part of the rate that is due to the plant's input
    jacobian: Matrix
    signals_in_time: Float[Array, " metrics"]
    signal_slopes: Float[Array, "metrics n"]
    solve: Solve
    trusted: Bool[Array, ""] | bool


def linearised(system: Smooth, t: Scalar, h: Scalar, y: Vector) -> Linearised:
    def equations(t: Scalar, input_scale: Scalar, y: Vector) -> tuple[Vector, Vector]:
        return system.rate(t, y, input_scale), system.signals(t, y)

    units = np.eye(len(y) + 2)
    (rate, _), (slopes, signal_slopes) = derivatives(
        equations, (t, np.float64(1), y), (units[:, 0], units[:, 1], units[:, 2:])
    )
    jacobian = slopes[2:].T
    solve, trusted = factor(jacobian, (1 / GAMMA) / h, system.pattern)
    return Linearised(rate, slopes[0], slopes[1], jacobian, signal_slopes[0], signal_slopes[2:].T, solve, trusted)


class Probe(NamedTuple):
    """A state near the solution, at this fraction of the step. Rodas4 has computed the rate there already."""

    fraction: float
    y: Vector


class Attempt(NamedTuple):
    end: Vector
    error: Vector
    early: Probe
    last: Probe
    at: Callable[[Scalar], Vector]  # the dense output, at a fraction of the step
    solver_state: Tree


class Rosenbrock:
    """Our own solver, which shares the linearisation with the error estimate."""

    order = 4.0

    def start(self, system: Smooth, length: Scalar, y: Vector) -> Tree:
        return None

    def attempt(self, system: Smooth, t: Scalar, h: Scalar, y: Vector, linear: Linearised, state: Tree) -> Attempt:
        step = rosenbrock_step(lambda t, y: system.rate(t, y, 1.0), t, h, y, linear.in_time, linear.solve)
        early, last = Probe(NODES[_EARLY], step.points[_EARLY]), Probe(1.0, step.points[-1])
        return Attempt(step.y1, step.error, early, last, step.at, None)


class Stock(NamedTuple):
    """Any other diffrax solver."""

    solver: Any
    order: float

    def start(self, system: Smooth, length: Scalar, y: Vector) -> Tree:
        return self.solver.init(_term(system), 0 * length, length, y, None)

    def attempt(self, system: Smooth, t: Scalar, h: Scalar, y: Vector, linear: Linearised, state: Tree) -> Attempt:
        jumped = len(y) > system.size  # the carried reference starts afresh
        end, error, dense, state, result = self.solver.step(_term(system), t, t + h, y, None, state, jumped)
        path = self.solver.interpolation_cls(t0=t, t1=t + h, **dense)
        error = jnp.where(result == diffrax.RESULTS.successful, _STOCK_MARGIN * error, jnp.inf)
        error = jnp.where(system.end > system.start, error, 0.0)  # between events that coincide, no iteration settles

        def at(fraction: Scalar) -> Vector:
            return path.evaluate(t + fraction * h)

        return Attempt(end, error, Probe(NODES[_EARLY], at(NODES[_EARLY])), Probe(1.0, end), at, state)


Method = Rosenbrock | Stock


def _term(system: Smooth) -> diffrax.ODETerm:
    return diffrax.ODETerm(lambda t, y, _: system.rate(jnp.asarray(t), y, 1.0))


def method(options: Options) -> Method:
    """For a stock solver, this does what `diffeqsolve` would, had it been given that solver directly."""
    solver: Any = options.other_solver
    if solver is None:
        return Rosenbrock()
    if isinstance(solver, diffrax.AbstractImplicitSolver):
        settings = (1e-4 * options.tolerance, 1e-5 * options.tolerance, diffrax.PIDController(1, 1).norm)
        solver = eqx.tree_at(lambda s: (s.root_finder.rtol, s.root_finder.atol, s.root_finder.norm), solver, settings)
    if getattr(solver, "scan_kind", "") is None and not options.reverse_mode:
        solver = eqx.tree_at(lambda s: s.scan_kind, solver, "lax", is_leaf=lambda x: x is None)
    if not isinstance(solver, diffrax.AbstractAdaptiveSolver):
        solver = diffrax.HalfSolver(solver)
    return Stock(solver, float(solver.error_order(diffrax.ODETerm(lambda t, y, _: y)) or 1))
