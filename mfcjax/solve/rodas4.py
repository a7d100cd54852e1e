"""RODAS4 as a diffrax solver. The coefficients are those of Hairer and Wanner, Solving ODEs II, VI.4."""

import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import diffrax
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from mfcjax.solve.linear import LARGEST_UNROLLED, Vector, factor_dense, factor_sparse
from mfcjax.systems.types import Tree

_GAMMA = 0.25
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
_NODES = (0.0, 0.386, 0.21, 0.63, 1.0, 1.0)
_D = (0.25, -0.1043, 0.1035, -0.0362, 0.0, 0.0)
_DENSE = (
    (10.12623508344586, -7.487995877610167, -34.80091861555747, -7.992771707568823, 1.025137723295662),
    (-0.6762803392801253, 6.087714651680015, 16.43084320892478, 24.76722511418386, -6.594389125716872),
)


class _DenseOutput(diffrax.AbstractLocalInterpolation):
    """y(θ) = y₀ + θ (y₁ − y₀ + (1 − θ)(d₂ + θ d₃)), of order 3."""

    t0: Any
    t1: Any
    y0: Tree
    y1: Tree
    d2: Tree
    d3: Tree

    def at_fraction(self, theta: Any) -> Tree:
        def cubic(y0: Any, y1: Any, d2: Any, d3: Any) -> Any:
            return y0 + theta * (y1 - y0) + theta * (1 - theta) * (d2 + theta * d3)

        return jax.tree.map(cubic, self.y0, self.y1, self.d2, self.d3)

    def evaluate(self, t0: Any, t1: Any = None, left: bool = True) -> Tree:
        if t1 is not None:
            return jax.tree.map(jnp.subtract, self.evaluate(t1), self.evaluate(t0))
        return self.at_fraction((t0 - self.t0) / jnp.where(self.t1 == self.t0, 1, self.t1 - self.t0))


def is_small(y: Tree) -> bool:
    return sum(jnp.size(leaf) for leaf in jax.tree.leaves(y)) <= LARGEST_UNROLLED


def _as_vector(y: Tree) -> tuple[Callable[[Tree], Vector], Callable[[Vector], Tree]]:
    """Conversions between a pytree like `y` and the vectors of the linear solve."""
    if not is_small(y):
        unravel = ravel_pytree(y)[1]
        return lambda tree: [ravel_pytree(tree)[0]], lambda x: unravel(x[0])
    leaves, structure = jax.tree.flatten(y)

    def pack(tree: Tree) -> Vector:
        parts = (jnp.broadcast_to(a, jnp.shape(b)) for a, b in zip(jax.tree.leaves(tree), leaves, strict=True))
        return [x for part in parts for x in (part.ravel() if part.ndim else [part])]

    def unpack(x: Vector) -> Tree:
        rest = iter(x)
        parts = [([next(rest) for _ in range(math.prod(shape))], shape) for shape in map(jnp.shape, leaves)]
        return structure.unflatten(jnp.stack(xs).reshape(shape) if shape else xs[0] for xs, shape in parts)

    return pack, unpack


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
        pack, unpack = _as_vector(y0)
        x0, h, direction = pack(y0), t1 - t0, terms.contr(0.0, 1.0)

        @jax.jit  # so that the user's vector field is traced once
        def f(t: Any, x: Vector) -> Vector:
            return [direction * rate for rate in pack(terms.vf(t, unpack(x), args))]

        def mix(weights: Sequence[float], i: int) -> Any:
            return sum(w * k[i] for w, k in zip(weights, stages, strict=False))

        factor = factor_sparse if is_small(y0) else factor_dense
        solve, trusted = factor(lambda x: f(t0, x), x0, (1 / _GAMMA) / h)
        df_dt = jax.jvp(lambda t: f(t, x0), (t0,), (jnp.ones_like(t0),))[1]
        stages, rows, x = [], range(len(x0)), x0
        for a, c, node, d in zip(_A, _C, _NODES, _D, strict=True):
            x = [x[i] + stages[-1][i] if len(a) == 5 else x0[i] + mix(a, i) for i in rows]
            rate = f(t0 + node * h, x)
            stages.append(solve([rate[i] + mix(c, i) / h + d * (h * df_dt[i]) for i in rows]))

        y1 = unpack([x[i] + stages[-1][i] for i in rows])
        # An infinite error rejects the step. With a fixed step size, the result ends the solve instead.
        spoil = jnp.where(trusted, 0.0, jnp.inf)
        error = unpack([stages[-1][0] + spoil, *stages[-1][1:]])
        d2, d3 = (unpack([mix(weights, i) for i in rows]) for weights in _DENSE)
        results: Any = diffrax.RESULTS
        return (
            y1,
            error,
            {"y0": y0, "y1": y1, "d2": d2, "d3": d3},
            None,
            results.where(trusted, results.successful, results.singular),
        )
