"""The LU of `compiler/lu.py`, on the non-zeros. A small one is written out; a large one loops over memory."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from mfcjax.compiler.arrays import Factors, Value, apart, from_nodes, scalar
from mfcjax.compiler.graph import F64, Node
from mfcjax.compiler.ops import Op
from mfcjax.compiler.rules.registry import rule
from mfcjax.compiler.translate import Translator

_MOST_WRITTEN_OUT = 3000  # products. Beyond that, the code no longer fits the processor's cache

Rows = list[dict[int, Node]]


def _with_fill(rows: Rows) -> tuple[list[list[int]], int]:
    """The columns in which each row of the factors may not be zero, and the products that the elimination takes."""
    filled, products = np.eye(len(rows), dtype=bool), 0
    for i, row in enumerate(rows):
        filled[i, list(row)] = True
    for k in range(len(rows)):
        below, right = (k + 1 + np.flatnonzero(line[k + 1 :]) for line in (filled[:, k], filled[k]))
        filled[np.ix_(below, right)] = True
        products += len(below) * len(right)
    return [np.flatnonzero(row).tolist() for row in filled], products


def _written_out(rows: Rows, shift: Node, columns: Sequence[Sequence[int]]) -> tuple[Any, list[Node]]:
    """The solver, and the pivots' reciprocals. L and U are scaled so that no division is left for a solve."""
    zero, lower, upper, reciprocals = shift.like(0), Rows(), Rows(), list[Node]()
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


def _in_memory(rows: Rows, shift: Node, columns: Sequence[Sequence[int]]) -> tuple[Any, list[Node]]:
    """The same by the loops of `compiler/routines.py`, which also says what the table holds."""
    graph, starts = shift.graph, [0, *itertools.accumulate(map(len, columns))]
    diagonal = [start + row.index(i) for i, (start, row) in enumerate(zip(starts, columns, strict=False))]
    table = graph.table(np.array([*starts, *diagonal, *itertools.chain(*columns)], np.int64))
    entries = [row.get(j, shift.like(0)) for row, own in zip(rows, columns, strict=True) for j in own]
    factors = graph.apply(Op.FACTORS, graph.apply(Op.PACKED, *entries), shift, table, detail=len(rows))

    def solve(b: Sequence[Node]) -> list[Node]:
        x = graph.apply(Op.SOLUTION, factors, graph.apply(Op.PACKED, *b), table, detail=len(b))
        return [graph.apply(Op.ENTRY, x, detail=i) for i in range(len(b))]

    return solve, [graph.apply(Op.ENTRY, factors, detail=place) for place in diagonal]


def _in_place_of(order: Sequence[int], nodes: Sequence[Node]) -> Value:
    return from_nodes(nodes, [len(nodes)])[np.argsort(order)]


@rule("shifted_lu")
def _factor(context: Translator, eqn: Any, jacobian: Value, shift: Value) -> list[Value]:
    order, shift = list(eqn.params["order"]), scalar(shift)
    rows = [{j: x for j, x in enumerate(row) if not x.is_number(0)} for row in apart(jacobian)[np.ix_(order, order)]]
    columns, products = _with_fill(rows)
    is_small = products <= _MOST_WRITTEN_OUT or shift.dtype != F64
    solve, reciprocals = (_written_out if is_small else _in_memory)(rows, shift, columns)
    return [Factors(jacobian.shape, solve), _in_place_of(order, reciprocals)]


@rule("shifted_lu_solve")
def _solve(context: Translator, eqn: Any, factors: Factors, b: Value) -> list[Value]:
    order = list(eqn.params["order"])
    return [_in_place_of(order, factors.solve(apart(b)[order].tolist()))]
