"""Solving (shift · I − J) x = b by an LU whose pivots are diagonal, in an order that is known beforehand.

Under XLA these are the dense loops here. The native compiler works on the non-zeros alone: see `rules/linalg.py`.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mfcjax.base.jax_internals import ShapedArray, ad, batching, core, mlir

Vector = Float[Array, " n"]
Matrix = Float[Array, "n n"]


def factored(jacobian: Matrix, shift: Any, order: tuple[int, ...]) -> tuple[Matrix, Vector]:
    """The factors, which only `solved` may read, and the reciprocal of each state's pivot, which has no derivative."""
    factors, reciprocals = _factor.bind(jacobian, jnp.asarray(shift, jacobian.dtype), order=order)
    return factors, jax.lax.stop_gradient(reciprocals)


def solved(factors: Matrix, b: Vector, order: tuple[int, ...]) -> Vector:
    return _solve.bind(factors, b, order=order)[0]


def _entry(x: Array, k: Any, axis: int = 0) -> Array:
    return jax.lax.dynamic_index_in_dim(x, k, axis, keepdims=False, allow_negative_indices=False)


def _eliminated(jacobian: Matrix, shift: Any, order: tuple[int, ...]) -> list[Array]:
    """The columns of L and U as the rows of one matrix, with the pivots' reciprocals on its diagonal."""
    index, chosen = np.arange(len(order)), np.array(order)

    def eliminate(matrix: Matrix, k: Any) -> tuple[Matrix, None]:
        row, column = _entry(matrix, k), _entry(matrix, k, axis=1)
        below, right = jnp.where(index > k, column * (1 / _entry(row, k)), 0.0), jnp.where(index > k, row, 0.0)
        return matrix - jnp.outer(below, right), None

    diagonal = np.eye(len(order), dtype=bool)
    matrix, _ = jax.lax.scan(eliminate, jnp.where(diagonal, shift, 0.0) - jacobian[chosen][:, chosen], index)
    reciprocals = 1 / jnp.where(diagonal, matrix, 0.0).sum(0)
    scales = jnp.where(index > index[:, None], reciprocals[:, None], reciprocals[None])
    return [jnp.where(diagonal, 1.0, matrix.T) * scales, reciprocals[np.argsort(chosen)]]


def _substituted(factors: Matrix, b: Vector, order: tuple[int, ...]) -> list[Array]:
    def subtract(b: Vector, numbered_column: tuple[Any, Vector]) -> tuple[Vector, None]:
        k, column = numbered_column
        return b - column * _entry(b, k), None

    index, reciprocals = np.arange(len(b)), jnp.where(np.eye(len(b), dtype=bool), factors, 0.0).sum(0)
    b, _ = jax.lax.scan(subtract, b[np.array(order)], (index, jnp.triu(factors, 1)))
    b, _ = jax.lax.scan(subtract, b * reciprocals, (index, jnp.tril(factors, -1)), reverse=True)
    return [b[np.argsort(order)]]


def _primitive(name: str, plain: Callable[..., list[Array]], shapes: Callable[..., list[Any]]) -> core.Primitive:
    """One that means the `plain` function to everything but the native compiler."""
    plain = jax.jit(plain, static_argnames="order")

    def differentiated(primals: Any, tangents: Any, order: tuple[int, ...]) -> Any:
        return jax.jvp(
            functools.partial(plain, order=order), tuple(primals), tuple(map(ad.instantiate_zeros, tangents))
        )

    def batched(operands: Any, dimensions: Any, order: tuple[int, ...]) -> tuple[list[Array], list[int]]:
        results = jax.vmap(functools.partial(plain, order=order), tuple(dimensions))(*operands)
        return results, [0] * len(results)

    primitive = core.Primitive(name)
    primitive.multiple_results = True
    primitive.def_impl(plain)
    primitive.def_abstract_eval(lambda *avals, order: [ShapedArray(s, avals[0].dtype) for s in shapes(len(order))])
    mlir.register_lowering(primitive, mlir.lower_fun(plain, multiple_results=True))
    ad.primitive_jvps[primitive] = differentiated
    batching.primitive_batchers[primitive] = batched
    return primitive


_factor = _primitive("shifted_lu", _eliminated, lambda n: [(n, n), (n,)])
_solve = _primitive("shifted_lu_solve", _substituted, lambda n: [(n,)])
