"""Solving (shift·I − J) x = b, for a Jacobian whose sparsity is found from the vector field."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from mfcjax.solve.dense import inverse
from mfcjax.solve.staging.tracing import trace

Vector = list[Any]  # of scalars; for a large system, of one array
Solve = Callable[[Vector], Vector]

LARGEST_UNROLLED = 24
_CANCELLATION = 1e-9  # a pivot that is this small a part of its terms has too few digits left


def sparsity(f: Callable[[Vector], Vector], x: Vector) -> set[tuple[int, int]]:
    """The pairs (i, j) for which f(x)[i] depends on x[j]. It holds for every x and every parameter."""
    _, rows, _ = trace(f, x)
    return {(i, j) for i, row in enumerate(rows) for j in range(len(x)) if row.reads >> j & 1}


def _eliminate(lu: dict[tuple[int, int], Any], k: int, rest: list[int]) -> tuple[list[int], list[int]]:
    """The rows below pivot `k` and the columns right of it that hold a non-zero."""
    return [i for i in rest if i != k and (i, k) in lu], [j for j in rest if j != k and (k, j) in lu]


def factor_sparse(f: Callable[[Vector], Vector], x: Vector, shift: Any) -> tuple[Solve, Bool[Array, ""]]:
    """LU over the structural non-zeros, unrolled into scalar operations, and whether it can be trusted.

    The pivots are diagonal, in the order of least fill (Markowitz). They are fixed before any number is
    known, so one may turn out tiny. The caller must then take a shorter step, which raises the diagonal.
    """
    n, pattern = len(x), sparsity(f, x)
    lu = {}
    for j in range(n):
        column = jax.jvp(lambda v, j=j: f([*x[:j], v, *x[j + 1 :]]), (x[j],), (jnp.ones_like(x[j]),))[1]
        lu |= {(i, j): -column[i] for i in range(n) if (i, j) in pattern}
    magnitude = [shift + jnp.abs(lu.get((k, k), 0.0)) for k in range(n)]
    lu |= {(k, k): shift + lu.get((k, k), 0.0) for k in range(n)}

    order, rest, margins = [], list(range(n)), []
    while rest:
        k = min(rest, key=lambda k: operator.mul(*map(len, _eliminate(lu, k, rest))))
        below, right = _eliminate(lu, k, rest)
        margins.append(jnp.abs(lu[k, k]) - _CANCELLATION * magnitude[k])
        for i in below:
            lu[i, k] /= lu[k, k]
            for j in right:
                update = lu[i, k] * lu[k, j]
                lu[i, j] = lu.get((i, j), 0.0) - update
                if i == j:
                    magnitude[i] += jnp.abs(update)
        order.append(k)
        rest.remove(k)

    def solve(b: Vector) -> Vector:
        b = list(b)
        for position, i in enumerate(order):
            b[i] -= sum(lu[i, j] * b[j] for j in order[:position] if (i, j) in lu)
        for position, i in reversed(list(enumerate(order))):
            b[i] = (b[i] - sum(lu[i, j] * b[j] for j in order[position + 1 :] if (i, j) in lu)) / lu[i, i]
        return b

    return solve, functools.reduce(jnp.minimum, margins) > 0


def factor_dense(f: Callable[[Vector], Vector], x: list[Float[Array, " n"]], shift: Any) -> tuple[Solve, bool]:
    """A pivoted dense solve, for systems too large to unroll."""
    jacobian = jax.jacfwd(lambda v: f([v])[0])(x[0])
    inverted = inverse(shift * jnp.eye(len(jacobian)) - jacobian)
    return lambda b: [inverted @ b[0]], True
