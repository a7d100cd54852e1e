"""Primitives that combine the entries along an axis: sums, extremes, products of matrices, sorting."""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from mfcjax.compiler.arrays import Table, TooLarge, Value, apart, counted_loop, each, from_nodes
from mfcjax.compiler.graph import BOOL, Node, where
from mfcjax.compiler.rules.elementwise import converted, rank
from mfcjax.compiler.rules.registry import Context, result_type, rule

_REDUCES = {f"reduce_{name}": name for name in ("max", "min", "and", "or", "xor")}
_REDUCES |= {"reduce_sum": "add", "reduce_prod": "mul"}
_REDUCES |= {"unvmap_any": "or", "unvmap_all": "and", "unvmap_max": "max"}  # equinox's; each lane is a run alone
_ACCUMULATES = {"cumsum": "add", "cumprod": "mul", "cummax": "max", "cummin": "min"}
_MOST_PRODUCTS, _LONGEST_SORTED = 200_000, 32


def _rows(x: np.ndarray, axes: Sequence[int]) -> tuple[list[list[Node]], tuple[int, ...]]:
    """The entries along `axes` for each place on the other axes, and the shape of those."""
    kept = [axis for axis in range(x.ndim) if axis not in axes]
    shape = tuple(x.shape[axis] for axis in kept)
    return x.transpose([*kept, *axes]).reshape(math.prod(shape), math.prod(x.shape[a] for a in axes)).tolist(), shape


def _neutral(op: str, dtype: np.dtype) -> Any:
    if op not in ("max", "min"):
        return {"mul": 1, "and": -1}.get(op, 0)
    limits = (False, True) if dtype.kind == "b" else (-np.inf, np.inf) if dtype.kind == "f" else None
    return (limits or (np.iinfo(dtype).min, np.iinfo(dtype).max))[op == "min"]


def _combined(op: str, nodes: Sequence[Node]) -> Node:
    """Pairwise, so that the operations need not wait for each other."""
    middle = len(nodes) // 2
    return _combined(op, nodes[:middle]).apply(op, _combined(op, nodes[middle:])) if middle else nodes[0]


@rule(*_REDUCES)
def _reduce(context: Context, eqn: Any, x: Value) -> Value:
    op, dtype = _REDUCES[eqn.primitive.name], result_type(eqn)
    axes, neutral = eqn.params.get("axes", range(len(x.shape))), context.graph.constant(_neutral(op, dtype), dtype)
    if isinstance(x, Table) and len(axes) == len(x.shape):
        return counted_loop(x.graph, x.size, [neutral], lambda i, c: ([c[0].apply(op, x.entry(i))], []))[0][0]
    rows, shape = _rows(apart(x), axes)
    return from_nodes([_combined(op, row or [neutral]) for row in rows], shape)


@rule("argmax", "argmin")
def _place_of_extreme(context: Context, eqn: Any, x: Value) -> Value:
    """The first, and a NaN wins."""

    def place(row: list[Node]) -> Node:
        best, index = row[0], context.graph.constant(0, result_type(eqn))
        for i, node in enumerate(row[1:], start=1):
            better = node > best if eqn.primitive.name == "argmax" else node < best
            better |= node.differs(node) & best.equals(best)
            best, index = where(better, node, best), where(better, i, index)
        return index

    rows, shape = _rows(apart(x), eqn.params["axes"])
    return from_nodes([place(row) for row in rows], shape)


def _along(axis: int, rows: Sequence[Sequence[Node]], shape: tuple[int, ...], length: int) -> np.ndarray:
    return np.moveaxis(from_nodes([node for row in rows for node in row], (*shape, length)), -1, axis)


@rule(*_ACCUMULATES)
def _accumulate(context: Context, eqn: Any, x: Value) -> Value:
    op, axis, step = _ACCUMULATES[eqn.primitive.name], eqn.params["axis"], -1 if eqn.params["reverse"] else 1
    rows, shape = _rows(apart(x), [axis])
    rows = [list(itertools.accumulate(row[::step], lambda a, b: a.apply(op, b)))[::step] for row in rows]
    return _along(axis, rows, shape, x.shape[axis])


def dot(a: Sequence[Node], b: Sequence[Node], start: Node) -> Node:
    add, multiply = (Node.__or__, Node.__and__) if start.dtype == BOOL else (Node.__add__, Node.__mul__)
    return functools.reduce(add, map(multiply, a, b), start)


@rule("dot_general")
def _product(context: Context, eqn: Any, *operands: Value) -> Value:
    contracted, batched = eqn.params["dimension_numbers"]
    dtype, shape = result_type(eqn), eqn.outvars[0].aval.shape
    if math.prod(shape) * math.prod(operands[0].shape[axis] for axis in contracted[0]) > _MOST_PRODUCTS:
        raise TooLarge

    def vectors(x: Value, summed: Sequence[int], batch: Sequence[int]) -> list[list[list[Node]]]:
        """By batch, by free place, along the contracted axes."""
        free = [axis for axis in range(len(x.shape)) if axis not in (*summed, *batch)]
        sizes = [math.prod(x.shape[axis] for axis in axes) for axes in (batch, free, summed)]
        nodes = apart(each(lambda node: converted(node, dtype), apart(x)))
        return nodes.transpose([*batch, *free, *summed]).reshape(sizes).tolist()

    zero, (left, right) = context.graph.constant(0, dtype), map(vectors, operands, contracted, batched)
    pairs = (pair for rows, columns in zip(left, right, strict=True) for pair in itertools.product(rows, columns))
    return from_nodes([dot(a, b, zero) for a, b in pairs], shape)


def _sort_key(x: Node) -> Node:
    """Zeros are equal, and NaNs come last."""
    return rank(where(x.differs(x), math.nan, where(x.equals(0), 0, x))) if x.dtype.kind == "f" else x


def _sorted(columns: list[list[Node]], keys: int) -> list[list[Node]]:
    """A stable network that exchanges neighbours."""
    entries = [[*map(_sort_key, entry[:keys]), *entry] for entry in zip(*columns, strict=True)]
    for turn in range(len(entries)):
        for i in range(turn % 2, len(entries) - 1, 2):
            first, second = entries[i : i + 2]
            exchange = second[keys - 1] < first[keys - 1]
            for key in reversed(range(keys - 1)):
                exchange = (second[key] < first[key]) | (second[key].equals(first[key]) & exchange)
            entries[i] = [where(exchange, b, a) for a, b in zip(first, second, strict=True)]
            entries[i + 1] = [where(exchange, a, b) for a, b in zip(first, second, strict=True)]
    return [[entry[keys + column] for entry in entries] for column in range(len(columns))]


@rule("sort")
def _sort(context: Context, eqn: Any, *operands: Value) -> list[np.ndarray]:
    axis = eqn.params["dimension"]
    length, split = operands[0].shape[axis], [_rows(apart(x), [axis]) for x in operands]
    if length > _LONGEST_SORTED and not all(n.is_constant for rows, _ in split for row in rows for n in row):
        raise TooLarge
    lines = [_sorted(list(columns), eqn.params["num_keys"]) for columns in zip(*(r for r, _ in split), strict=True)]
    return [_along(axis, [line[i] for line in lines], split[0][1], length) for i in range(len(operands))]
