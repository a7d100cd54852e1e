"""RODAS4 as a diffrax solver."""

from collections.abc import Callable
from typing import Any, ClassVar

import diffrax
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from mfcjax.compiler.derivative import derivatives
from mfcjax.solve.linear import Vector, factor, sparsity
from mfcjax.solve.rosenbrock import GAMMA, cubic, rosenbrock_step
from mfcjax.systems.types import Tree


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
        return jax.tree.map(lambda *parts: cubic(theta, *parts), self.y0, self.y1, self.d2, self.d3)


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
