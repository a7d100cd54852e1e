"""Solving (shift·I − J) x = b, for a Jacobian whose sparsity is found from the vector field."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from mfcjax.compiler import lu
from mfcjax.compiler.analyse import dependence
from mfcjax.solve import rules
from mfcjax.systems.types import Scalar

Vector = Float[Array, " n"]
Matrix = Float[Array, "n n"]
Solve = Callable[[Vector], Vector]


def sparsity(f: Callable[[Vector], Vector], x: Vector | np.ndarray) -> Bool[np.ndarray, "n n"]:
    """Whether f(x)[i] depends on x[j]. It holds for every x and every parameter."""
    bits = [1 << j for j in range(len(x))]
    return np.array([[reads & bit != 0 for bit in bits] for reads in dependence(f, x).outputs], bool)


def _least_fill(pattern: Bool[np.ndarray, "n n"]) -> Int[np.ndarray, " n"]:
    """An order of diagonal pivots that makes few new non-zeros (Markowitz)."""
    pattern, rest, order = pattern.copy(), list(range(len(pattern))), []
    while rest:
        np.fill_diagonal(pattern, False)
        fill = pattern.sum(0) * pattern.sum(1)
        k = min(rest, key=fill.__getitem__)
        order.append(k)
        pattern |= np.outer(pattern[:, k], pattern[k])
        pattern[k] = pattern[:, k] = False
        rest.remove(k)
    return np.array(order)


def reachable(pattern: Bool[np.ndarray, "n n"]) -> Bool[np.ndarray, "n n"]:
    """Whether x[i] depends on x[j], however indirectly."""
    reaches = pattern | np.eye(len(pattern), dtype=bool)
    for k in range(len(pattern)):  # Warshall's method
        reaches[reaches[:, k]] |= reaches[k]
    return reaches


def _strong_components(pattern: Bool[np.ndarray, "n n"]) -> Bool[np.ndarray, "groups n"]:
    reaches = reachable(pattern)
    return np.unique(reaches & reaches.T, axis=0)


@functools.lru_cache(maxsize=32)
def _structure(entries: bytes, size: int) -> tuple[tuple[int, ...], Bool[np.ndarray, "groups n"]]:
    pattern = np.frombuffer(entries, bool).reshape(size, size)
    return tuple(_least_fill(pattern).tolist()), _strong_components(pattern)


def factor(jacobian: Matrix, shift: Scalar, pattern: Bool[np.ndarray, "n n"]) -> tuple[Solve, Bool[Array, ""]]:
    """A solver by LU, and whether it can be trusted.

    The pivots are diagonal, and their order is fixed before any number is known, so one may turn out tiny. The
    caller must then take a shorter step, which raises the diagonal. So it must if a mode grows faster than the shift,
    since an L-stable step could land beyond a pole of the solution. A negative determinant shows an odd number of such
    modes, so it is taken for each group of states that drive each other.
    """
    order, groups = _structure(pattern.tobytes(), len(pattern))
    factors, reciprocals = lu.factored(jacobian, shift, order)
    terms = shift + jnp.abs(jnp.diagonal(jacobian))
    has_digits = jnp.all(jnp.abs(reciprocals) * (rules.CANCELLATION * terms) < 1)
    outgrows = jnp.any(jax.lax.reduce_xor(groups & (reciprocals < 0)[None], (1,)))
    return lambda b: lu.solved(factors, b, order), has_digits & ~outgrows


def _entry(x: Array, k: Any, axis: int = 0) -> Array:
    return jax.lax.dynamic_index_in_dim(x, k, axis, keepdims=False, allow_negative_indices=False)


@jax.jit
def pivoted_inverse(matrix: Matrix) -> Matrix:
    """Gauss–Jordan elimination in place, as a loop whose code grows with n² only. It needs no LAPACK."""
    index = np.arange(len(matrix))

    def eliminate(carry: tuple[Matrix, Any], k: Any) -> tuple[tuple[Matrix, Any], None]:
        matrix, columns = carry  # the column that each row was the pivot of
        column = _entry(matrix, k, axis=1)
        chosen = jnp.argmax(jnp.where(columns < 0, jnp.abs(column), -1.0))
        row = jnp.where(index == k, 1.0, _entry(matrix, chosen)) / _entry(column, chosen)
        matrix = jnp.where(index == k, 0.0, matrix) - jnp.outer(column, row)
        return (jnp.where((index == chosen)[:, None], row, matrix), jnp.where(index == chosen, k, columns)), None

    def move(carry: Matrix, numbered: tuple[Any, Vector]) -> tuple[Matrix, None]:
        place, row = numbered
        return jnp.where((index == place)[:, None], row, carry), None

    (matrix, columns), _ = jax.lax.scan(eliminate, (matrix, jnp.full(len(index), -1)), index)
    rows = jnp.where(columns[:, None] == index, index[:, None], 0).sum(0)  # the pivot row of each column
    matrix = jax.lax.scan(move, matrix, (columns, matrix))[0].T
    return jax.lax.scan(move, matrix, (rows, matrix))[0].T
