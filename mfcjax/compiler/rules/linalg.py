"""Small dense linear algebra, written out. Each lane pivots for itself."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from mfcjax.compiler.arrays import TooLarge, Value, apart, each, from_nodes, pick
from mfcjax.compiler.graph import Node, where
from mfcjax.compiler.ops import Op
from mfcjax.compiler.rules.reductions import dot
from mfcjax.compiler.rules.registry import result_type, rule
from mfcjax.compiler.translate import Translator

_LARGEST = 24

Rows = list[list[Node]]


def _over_batch(function: Callable[..., list[Any]], eqn: Any, *matrices: Value) -> list[Value]:
    """`function` of each matrix, as a list of rows."""
    if max(matrices[0].shape[-2:]) > _LARGEST:
        raise TooLarge
    results = [np.empty(variable.aval.shape, object) for variable in eqn.outvars]
    for at in np.ndindex(matrices[0].shape[:-2]):
        for result, part in zip(results, function(*(apart(m)[at].tolist() for m in matrices)), strict=True):
            result[at] = np.array(part, object).reshape(result.shape[len(at) :])
    return list(results)


@rule("lu")
def _lu(context: Translator, eqn: Any, matrix: Value) -> list[Value]:
    """As LAPACK's: L and U in one matrix, the exchanges of rows, and the permutation that they make."""

    def factor(rows: Rows) -> list[Any]:
        width, number = len(rows[0]), lambda i: context.graph.constant(i, result_type(eqn, 1))
        rows, exchanges = [[*row, number(i)] for i, row in enumerate(rows)], []
        for k in range(min(len(rows), width)):
            largest, place = abs(rows[k][k]), number(k)
            candidates = [i for i in range(k + 1, len(rows)) if not rows[i][k].is_number(0)]
            for i in candidates:
                larger = abs(rows[i][k]) > largest
                largest, place = where(larger, abs(rows[i][k]), largest), where(larger, i, place)
            top = rows[k]
            for i in candidates:
                chosen = place.equals(i)
                rows[k] = [where(chosen, a, b) for a, b in zip(rows[i], rows[k], strict=True)]
                rows[i] = [where(chosen, a, b) for a, b in zip(top, rows[i], strict=True)]
            pivot = where(rows[k][k].equals(0), 1, rows[k][k])
            for row in rows[k + 1 :]:
                row[k] = row[k] / pivot
                row[k + 1 : width] = [row[j] - row[k] * rows[k][j] for j in range(k + 1, width)]
            exchanges.append(place)
        return [[row[:width] for row in rows], exchanges, [row[width] for row in rows]]

    return _over_batch(factor, eqn, matrix)


@rule("lu_pivots_to_permutation")
def _permutation(context: Translator, eqn: Any, exchanges: Value) -> list[Value]:
    size = eqn.params["permutation_size"]
    if size > _LARGEST:
        raise TooLarge
    result = np.empty((*exchanges.shape[:-1], size), object)
    for at in np.ndindex(exchanges.shape[:-1]):
        order = [context.graph.constant(i, result_type(eqn)) for i in range(size)]
        for k, place in enumerate(apart(exchanges)[at]):
            chosen = pick(place.clamped(0, size - 1), order)
            order = [where(place.equals(i), order[k], row) for i, row in enumerate(order)]
            order[k] = chosen
        result[at] = from_nodes(order, [size])
    return [result]


@rule("triangular_solve")
def _triangular_solve(context: Translator, eqn: Any, matrix: Value, right: Value) -> list[Value]:
    left_side, unit = eqn.params["left_side"], eqn.params["unit_diagonal"]
    transposed = eqn.params["transpose_a"] == left_side  # x A = b is Aᵀ xᵀ = bᵀ

    def solve(a: Rows, b: Rows) -> list[Any]:
        a = [list(row) for row in zip(*a, strict=True)] if transposed else a
        order = range(len(a))[:: 1 if eqn.params["lower"] != transposed else -1]
        columns = [list(column) for column in (zip(*b, strict=True) if left_side else b)]
        for x in columns:
            for count, i in enumerate(order):
                x[i] = dot([-a[i][j] for j in order[:count]], [x[j] for j in order[:count]], x[i])
                x[i] = x[i] if unit else x[i] / a[i][i]
        return [list(zip(*columns, strict=True)) if left_side else columns]

    return _over_batch(solve, eqn, matrix, right)


@rule("cholesky")
def _cholesky(context: Translator, eqn: Any, matrix: Value) -> list[Value]:
    """All NaN unless the matrix is positive definite."""

    def factor(a: Rows) -> list[Any]:
        low = [[a[0][0].like(0)] * len(a) for _ in a]
        for i, row in enumerate(low):
            for j in range(i + 1):
                rest = dot([-x for x in row[:j]], low[j][:j], a[i][j])
                row[j] = where(rest > 0, rest, math.nan).apply(Op.SQRT) if i == j else rest / low[j][j]
        last, entries = low[-1][-1], from_nodes([x for row in low for x in row], (len(a), len(a)))
        return [each(lambda x: where(last.equals(last), x, math.nan), entries)]

    return _over_batch(factor, eqn, matrix)
