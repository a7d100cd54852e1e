"""Linear algebra: JAX's dense factorisations, and the LU of `compiler/lu.py`.

A dense matrix must be small. It is written out, and each lane pivots for itself. The LU works on the non-zeros alone.
A small one is written out, and a large one loops over memory.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from mfcjax.compiler.arrays import Factors, TooLarge, Value, each, from_nodes, pick, scalar, scalars
from mfcjax.compiler.graph import F64, Node, where
from mfcjax.compiler.ops import Op
from mfcjax.compiler.rules.reductions import dot
from mfcjax.compiler.translate import Translator, result_type, rule

_MAX_DENSE_ROWS = 24  # the code grows with the cube of their number

Rows = list[list[Node]]
SparseRows = list[dict[int, Node]]


_MAX_UNROLLED_PRODUCTS = 3000  # beyond that, the code no longer fits the processor's cache


def _over_batch(function: Callable[..., list[Any]], eqn: Any, *matrices: Value) -> list[Value]:
    """`function` of each matrix, as a list of rows."""
    if max(matrices[0].shape[-2:]) > _MAX_DENSE_ROWS:
        raise TooLarge
    results = [np.empty(variable.aval.shape, object) for variable in eqn.outvars]
    for at in np.ndindex(matrices[0].shape[:-2]):
        for result, part in zip(results, function(*(scalars(m)[at].tolist() for m in matrices)), strict=True):
            result[at] = np.array(part, object).reshape(result.shape[len(at) :])
    return list(results)


@rule("lu")
def _lu(context: Translator, eqn: Any, matrix: Value) -> list[Value]:
    """As LAPACK's: L and U in one matrix, the exchanges of rows, and the permutation that they make."""

    def number(i: int) -> Node:
        return context.graph.constant(i, result_type(eqn, 1))

    def factor(rows: Rows) -> list[Any]:
        width = len(rows[0])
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
    if size > _MAX_DENSE_ROWS:
        raise TooLarge
    result = np.empty((*exchanges.shape[:-1], size), object)
    for at in np.ndindex(exchanges.shape[:-1]):
        order = [context.graph.constant(i, result_type(eqn)) for i in range(size)]
        for k, place in enumerate(scalars(exchanges)[at]):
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
                if not unit:
                    x[i] = x[i] / a[i][i]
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


def _with_fill(rows: SparseRows) -> tuple[list[list[int]], int]:
    """The columns in which each row of the factors may not be zero, and the products that the elimination takes."""
    filled, products = np.eye(len(rows), dtype=bool), 0
    for i, row in enumerate(rows):
        filled[i, list(row)] = True
    for k in range(len(rows)):
        below, right = (k + 1 + np.flatnonzero(line[k + 1 :]) for line in (filled[:, k], filled[k]))
        filled[np.ix_(below, right)] = True
        products += len(below) * len(right)
    return [np.flatnonzero(row).tolist() for row in filled], products


def _written_out(rows: SparseRows, shift: Node, columns: Sequence[Sequence[int]]) -> tuple[Any, list[Node]]:
    """The solver, and the pivots' reciprocals. L and U are scaled so that no division is left for a solve."""
    zero, lower, upper, reciprocals = shift.like(0), SparseRows(), SparseRows(), list[Node]()
    for i, row in enumerate(rows):
        rest = {j: (shift if j == i else zero) - row.get(j, zero) for j in columns[i]}
        for k in (k for k in columns[i] if k < i):
            for j, entry in upper[k].items():
                rest[j] -= rest[k] * entry
        reciprocals.append(1 / rest[i])
        lower.append({k: entry * reciprocals[k] for k, entry in rest.items() if k < i})
        upper.append({j: entry * reciprocals[i] for j, entry in rest.items() if j > i})

    def solve(b: Sequence[Node]) -> list[Node]:
        x = list(b)
        for i, row in enumerate(lower):
            for k, entry in row.items():
                x[i] -= entry * x[k]
        for i in reversed(range(len(x))):
            x[i] *= reciprocals[i]
            for j, entry in reversed(upper[i].items()):
                x[i] -= entry * x[j]
        return x

    return solve, reciprocals


def _in_memory(rows: SparseRows, shift: Node, columns: Sequence[Sequence[int]]) -> tuple[Any, list[Node]]:
    """The same by the loops of `emit/routines.py`, which also says what the table holds."""
    graph, starts = shift.graph, [0, *itertools.accumulate(map(len, columns))]
    diagonal = [start + row.index(i) for i, (start, row) in enumerate(zip(starts, columns, strict=False))]
    table = graph.table(np.array([*starts, *diagonal, *itertools.chain(*columns)], np.int64))
    entries = [row.get(j, shift.like(0)) for row, own in zip(rows, columns, strict=True) for j in own]
    factors = graph.apply(Op.FACTORS, graph.apply(Op.PACKED, *entries), shift, table, detail=len(rows))

    def solve(b: Sequence[Node]) -> list[Node]:
        x = graph.apply(Op.SOLUTION, factors, graph.apply(Op.PACKED, *b), table, detail=len(b))
        return [graph.apply(Op.ENTRY, x, detail=i) for i in range(len(b))]

    return solve, [graph.apply(Op.ENTRY, factors, detail=place) for place in diagonal]


def _in_original_order(order: Sequence[int], nodes: Sequence[Node]) -> Value:
    return from_nodes(nodes, [len(nodes)])[np.argsort(order)]


@rule("shifted_lu")
def _sparse_factor(context: Translator, eqn: Any, jacobian: Value, shift: Value) -> list[Value]:
    order, shift = list(eqn.params["order"]), scalar(shift)
    rows = [{j: x for j, x in enumerate(row) if not x.is_number(0)} for row in scalars(jacobian)[np.ix_(order, order)]]
    columns, products = _with_fill(rows)
    is_small = products <= _MAX_UNROLLED_PRODUCTS or shift.dtype != F64
    solve, reciprocals = (_written_out if is_small else _in_memory)(rows, shift, columns)
    return [Factors(jacobian.shape, solve), _in_original_order(order, reciprocals)]


@rule("shifted_lu_solve")
def _sparse_solve(context: Translator, eqn: Any, factors: Factors, b: Value) -> list[Value]:
    order = list(eqn.params["order"])
    return [_in_original_order(order, factors.solve(scalars(b)[order].tolist()))]
