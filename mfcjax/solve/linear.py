"""Solving (shift·I − J) x = b, for a Jacobian whose sparsity is found from the vector field."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import sequential_vmap
from jaxtyping import Array, Bool, Float, Int

from mfcjax.compiler.analyse import dependence
from mfcjax.compiler.derivative import unrolled
from mfcjax.solve import rules
from mfcjax.systems.types import Scalar

Vector = Float[Array, " n"]
Matrix = Float[Array, "n n"]
Solve = Callable[[Vector], Vector]

LARGEST_SPARSE = 100


def sparsity(f: Callable[[Vector], Vector], x: Vector | np.ndarray) -> Bool[np.ndarray, "n n"]:
    """Whether f(x)[i] depends on x[j]. It holds for every x and every parameter."""
    if len(x) > LARGEST_SPARSE:
        return np.ones((len(x), len(x)), bool)
    return np.array([[reads >> j & 1 for j in range(len(x))] for reads in dependence(f, x).outputs], bool)


def _least_fill(pattern: Bool[np.ndarray, "n n"]) -> Int[np.ndarray, " n"]:
    """An order of diagonal pivots that makes few new non-zeros (Markowitz)."""
    pattern, rest, order = pattern.copy(), list(range(len(pattern))), []
    while rest:
        np.fill_diagonal(pattern, False)
        fill = pattern.sum(0) * pattern.sum(1)
        order.append(k := min(rest, key=fill.__getitem__))
        pattern |= np.outer(pattern[:, k], pattern[k])
        pattern[k] = pattern[:, k] = False
        rest.remove(k)
    return np.array(order)


def _permuted(x: Array, order: Int[np.ndarray, " n"]) -> Array:
    numbers = jax.lax.GatherDimensionNumbers(tuple(range(1, x.ndim)), (0,), (0,))
    return jax.lax.gather(x, order[:, None], numbers, (1, *x.shape[1:]), unique_indices=True, mode="promise_in_bounds")


def _entry(x: Array, k: Any, axis: int = 0) -> Array:
    return jax.lax.dynamic_index_in_dim(x, k, axis, keepdims=False, allow_negative_indices=False)


def _eliminated(matrix: Matrix, magnitudes: Vector) -> tuple[Matrix, Matrix, Vector, Bool[Array, ""]]:
    """The columns of L and of U, with U's diagonal divided out; that diagonal's reciprocal; and whether it is sound."""
    index = np.arange(len(matrix))

    def eliminate(carry: tuple[Matrix, Vector], k: Any) -> tuple[Matrix, Vector]:
        matrix, magnitudes = carry
        row, column = _entry(matrix, k), _entry(matrix, k, axis=1)
        below, right = jnp.where(index > k, column * (1 / _entry(row, k)), 0.0), jnp.where(index > k, row, 0.0)
        return matrix - jnp.outer(below, right), magnitudes + jnp.abs(below * right)

    matrix, magnitudes = unrolled(eliminate, (matrix, magnitudes), index)
    down, across = np.indices(matrix.shape)
    pivots = jnp.where(across == down, matrix, 0.0).sum(0)
    reciprocals = 1 / pivots
    lower = jnp.where(across > down, matrix.T * reciprocals[:, None], 0.0)
    upper = jnp.where(across < down, matrix.T * reciprocals[None], 0.0)
    has_digits = jnp.all(jnp.abs(pivots) > rules.CANCELLATION * magnitudes)
    return (
        lower,
        upper,
        reciprocals,
        has_digits & ~jax.lax.reduce_xor(pivots < 0, (0,)) & ~(jnp.any(pivots < 0) & (rules.ANY_PIVOT > 0)),
    )


@jax.jit
def _substituted(lower: Matrix, upper: Matrix, reciprocals: Vector, b: Vector) -> Vector:
    def subtract(b: Vector, numbered_column: tuple[Any, Vector]) -> Vector:
        k, column = numbered_column
        return b - column * _entry(b, k)

    index = np.arange(len(b))
    return unrolled(subtract, unrolled(subtract, b, (index, lower)) * reciprocals, (index, upper), reverse=True)


def factor(jacobian: Matrix, shift: Scalar, pattern: Bool[np.ndarray, "n n"]) -> tuple[Solve, Bool[Array, ""] | bool]:
    """A solver by LU, and whether it can be trusted. The native compiler leaves out the work on zeros.

    The pivots are diagonal, and their order is fixed before any number is known, so one may turn out tiny. The
    caller must then take a shorter step, which raises the diagonal. So it must if the determinant is negative: a mode
    then grows faster than the shift, and an L-stable step could land beyond a pole of the solution.
    """
    diagonal = np.eye(len(pattern), dtype=bool)
    if len(pattern) > LARGEST_SPARSE:
        inverted = _inverse(jnp.where(diagonal, shift, 0.0) - jacobian)
        return lambda b: inverted @ b, True
    order = _least_fill(pattern)
    jacobian = _permuted(_permuted(jacobian, order).T, order).T
    magnitudes = shift + jnp.abs(jnp.where(diagonal, jacobian, 0.0).sum(0))
    *factors, trusted = _eliminated(jnp.where(diagonal, shift, 0.0) - jacobian, magnitudes)
    return jax.jit(lambda b: _permuted(_substituted(*factors, _permuted(b, order)), np.argsort(order))), trusted


@jax.custom_jvp
def _inverse(matrix: Matrix) -> Matrix:
    """LAPACK gets one matrix at a time: batched calls from several threads deadlock XLA's pool on a CPU."""
    return sequential_vmap(jnp.linalg.inv)(matrix)


@_inverse.defjvp
def _inverse_jvp(primals: tuple[Matrix], tangents: tuple[Matrix]) -> tuple[Matrix, Matrix]:
    result = _inverse(*primals)
    return result, -result @ tangents[0] @ result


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
