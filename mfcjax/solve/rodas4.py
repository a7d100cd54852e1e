"""RODAS4 as a diffrax solver. The coefficients are those of Hairer and Wanner, Solving ODEs II, VI.4."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from mfcjax.compiler.derivative import derivatives
from mfcjax.solve.linear import Solve, Vector, factor, sparsity
from mfcjax.systems.types import Scalar, Tree

GAMMA = 0.25
_A5 = (1.221224509226641, 6.019134481288629, 12.53708332932085, -0.6878860361058950)
_A = (
    (),
    (1.544,),
    (0.9466785280815826, 0.2557011698983284),
    (3.314825187068521, 2.896124015972201, 0.9986419139977817),
    _A5,
    (*_A5, 1.0),
)
_C = (
    (),
    (-5.6688,),
    (-2.430093356833875, -0.2063599157091915),
    (-0.1073529058151375, -9.594562251023355, -20.47028614809616),
    (7.496443313967647, -10.24680431464352, -33.99990352819905, 11.70890893206160),
    (8.083246795921522, -7.981132988064893, -31.52159432874371, 16.31930543123136, -6.058818238834054),
)
NODES = (0.0, 0.386, 0.21, 0.63, 1.0, 1.0)
_D = (0.25, -0.1043, 0.1035, -0.0362, 0.0, 0.0)
_DENSE = (
    (10.12623508344586, -7.487995877610167, -34.80091861555747, -7.992771707568823, 1.025137723295662),
    (-0.6762803392801253, 6.087714651680015, 16.43084320892478, 24.76722511418386, -6.594389125716872),
)


def _cubic(theta: Any, y0: Any, y1: Any, d2: Any, d3: Any) -> Any:
    """The dense output, of order 3."""
    bulge = theta * (1 - theta)
    return y0 + theta * (y1 - y0) + bulge * d2 + (theta * bulge) * d3


class _DenseOutput(diffrax.AbstractLocalInterpolation):
    t0: Any
    t1: Any
    y0: Tree
    y1: Tree
    d2: Tree
    d3: Tree

    def evaluate(self, t0: Any, t1: Any = None, left: bool = True) -> Tree:
        if t1 is not None:
            return jax.tree.map(jnp.subtract, self.evaluate(t1), self.evaluate(t0))
        theta = (t0 - self.t0) / jnp.where(self.t1 == self.t0, 1, self.t1 - self.t0)
        return jax.tree.map(lambda *parts: _cubic(theta, *parts), self.y0, self.y1, self.d2, self.d3)


class Step(NamedTuple):
    y0: Vector
    y1: Vector
    d2: Vector
    d3: Vector
    error: Vector
    points: list[Vector]  # the states at which the stages are evaluated, at the `NODES`

    def at(self, theta: Scalar) -> Vector:
        return _cubic(theta, self.y0, self.y1, self.d2, self.d3)


def rosenbrock_step(
    f: Callable[[Scalar, Vector], Vector], t0: Scalar, h: Scalar, y0: Vector, df_dt: Vector, solve: Solve
) -> Step:
    """`solve` inverts W = I/(γh) − J."""
    stages: list[Vector] = []

    def mix(weights: Sequence[float]) -> Any:
        return sum(weight * stage for weight, stage in zip(weights, stages, strict=False))

    y, drift, points = y0, h * df_dt, []
    for a, c, node, d in zip(_A, _C, NODES, _D, strict=True):
        y = y + stages[-1] if len(a) == 5 else y0 + mix(a)
        points.append(y)
        stages.append(solve(f(t0 + node * h, y) + (d * drift + mix(c) * (1 / h))))
    return Step(y0, y + stages[-1], mix(_DENSE[0]), mix(_DENSE[1]), stages[-1], points)


class Rodas4(diffrax.AbstractAdaptiveSolver):
    """A stiffly accurate, L-stable Rosenbrock method of order 4, with an embedded error estimate of order 3.

    A step takes one Jacobian, one LU and six linear solves, and no Newton iteration: every run of a batch
    does the same work. With W = I/(γh) − J,

        W kᵢ = f(t + cᵢh, y + Σ aᵢⱼ kⱼ) + Σ cᵢⱼ kⱼ / h + dᵢ h ∂f/∂t.
    """

    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar[Callable[..., Any]] = _DenseOutput

    def order(self, terms: Any) -> int:
        return 4

    def init(self, terms: Any, t0: Any, t1: Any, y0: Tree, args: Any) -> None:
        return None

    def func(self, terms: Any, t0: Any, y0: Tree, args: Any) -> Tree:
        return terms.vf(t0, y0, args)

    def step(self, terms: Any, t0: Any, t1: Any, y0: Tree, args: Any, solver_state: None, made_jump: Any) -> Any:
        (x0, unravel), h, direction = ravel_pytree(y0), t1 - t0, terms.contr(0.0, 1.0)

        @jax.jit  # so that the user's vector field is traced once
        def f(t: Any, x: Vector) -> Vector:
            rates = jax.tree.map(
                lambda y, rate: jnp.broadcast_to(rate, jnp.shape(y)), y0, terms.vf(t, unravel(x), args)
            )
            return direction * ravel_pytree(rates)[0]

        t0 = jnp.asarray(t0, x0.dtype)
        directions = jnp.eye(len(x0) + 1, dtype=x0.dtype)
        _, slopes = derivatives(f, (t0, x0), (directions[:, 0], directions[:, 1:]))
        solve, trusted = factor(slopes[1:].T, (1 / GAMMA) / h, sparsity(lambda x: f(t0, x), x0))
        step = rosenbrock_step(f, t0, h, x0, slopes[0], solve)

        # An infinite error rejects the step. With a fixed step size, the result ends the solve instead.
        error = jnp.where(trusted, step.error, jnp.inf)
        dense = {"y0": y0, "y1": unravel(step.y1), "d2": unravel(step.d2), "d3": unravel(step.d3)}
        results: Any = diffrax.RESULTS
        return dense["y1"], unravel(error), dense, None, results.where(trusted, results.successful, results.singular)
