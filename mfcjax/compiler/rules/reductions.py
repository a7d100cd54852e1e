"""Primitives that combine the entries along an axis: sums, extremes, products of matrices, sorting."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from mfcjax.compiler.arrays import LazyArray, TooLarge, Value, counted_loop, each, from_nodes, scalars
from mfcjax.compiler.graph import BOOL, Node, where
from mfcjax.compiler.ops import Op
from mfcjax.compiler.rules.elementwise import converted, rank
from mfcjax.compiler.translate import Translator, result_type, rule

_REDUCES = {f"reduce_{op.name.lower()}": op for op in (Op.MAX, Op.MIN, Op.AND, Op.OR, Op.XOR)}
_REDUCES |= {"reduce_sum": Op.ADD, "reduce_prod": Op.MUL}
_REDUCES |= {"unvmap_any": Op.OR, "unvmap_all": Op.AND, "unvmap_max": Op.MAX}  # equinox's; each lane is a run alone
_ACCUMULATES = {"cumsum": Op.ADD, "cumprod": Op.MUL, "cummax": Op.MAX, "cummin": Op.MIN}
_EXTREMES = (Op.MAX, Op.MIN)
_MAX_PRODUCTS = 200_000  # in a product of matrices. More would not compile in good time
_MAX_SORTED = 32  # the sorting network grows with the square of the length


def _rows(x: np.ndarray, axes: Sequence[int]) -> tuple[list[list[Node]], tuple[int, ...]]:
    """The entries along `axes` for each place on the other axes, and the shape of those."""
    kept = [axis for axis in range(x.ndim) if axis not in axes]
    shape = tuple(x.shape[axis] for axis in kept)
    return x.transpose([*kept, *axes]).reshape(math.prod(shape), math.prod(x.shape[a] for a in axes)).tolist(), shape


def _neutral(op: Op, dtype: np.dtype) -> Any:
    if op not in _EXTREMES:
        return {Op.MUL: 1, Op.AND: -1}.get(op, 0)
    if dtype.kind == "b":
        lowest, highest = False, True
    elif dtype.kind == "f":
        lowest, highest = -np.inf, np.inf
    else:
        lowest, highest = np.iinfo(dtype).min, np.iinfo(dtype).max
    return highest if op is Op.MIN else lowest


def _combined(op: Op, nodes: Sequence[Node]) -> Node:
    """Pairwise, so that the operations need not wait for each other."""
    middle = len(nodes) // 2
    return _combined(op, nodes[:middle]).apply(op, _combined(op, nodes[middle:])) if middle else nodes[0]


def _folded(array: LazyArray, start: Node, step: Callable[[Node, Node], Node]) -> Node:
    (total,), _ = counted_loop(array.graph, array.size, [start], lambda i, c: ([step(c[0], array.entry(i))], []))
    return total


def _shared_by_ties(extreme: Node, fold: Callable[..., Node]) -> Node:
    """It moves like the mean of the entries that equal it. `fold(start, step)` goes through the entries."""
    zero = extreme.like(0)
    total = fold(zero, lambda total, entry: total + where(entry.equals(extreme), entry, zero))
    count = fold(zero, lambda count, entry: count + where(entry.equals(extreme), 1, zero))
    return extreme.apply(Op.MOVES_LIKE, total / count)


@rule(*_REDUCES)
def _reduce(context: Translator, eqn: Any, x: Value) -> Value:
    op, dtype = _REDUCES[eqn.primitive.name], result_type(eqn)
    axes, neutral = eqn.params.get("axes", range(len(x.shape))), context.graph.constant(_neutral(op, dtype), dtype)
    shares = context.graph.strict and op in _EXTREMES and dtype.kind == "f"
    if isinstance(x, LazyArray) and len(axes) == len(x.shape):
        result = _folded(x, neutral, lambda total, entry: total.apply(op, entry))
        return _shared_by_ties(result, functools.partial(_folded, x)) if shares else result

    def reduced(row: list[Node]) -> Node:
        if context.graph.strict and op in (Op.ADD, Op.MUL):  # XLA's order for a short row, which decides the last bit
            return functools.reduce(lambda total, entry: total.apply(op, entry), row)
        result = _combined(op, row)
        return _shared_by_ties(result, lambda start, step: functools.reduce(step, row, start)) if shares else result

    rows, shape = _rows(scalars(x), axes)
    return from_nodes([reduced(row or [neutral]) for row in rows], shape)


@rule("argmax", "argmin")
def _place_of_extreme(context: Translator, eqn: Any, x: Value) -> Value:
    """The first, and a NaN wins."""

    def place(row: list[Node]) -> Node:
        best, index = row[0], context.graph.constant(0, result_type(eqn))
        for i, node in enumerate(row[1:], start=1):
            better = node > best if eqn.primitive.name == "argmax" else node < best
            better |= node.differs(node) & best.equals(best)
            best, index = where(better, node, best), where(better, i, index)
        return index

    rows, shape = _rows(scalars(x), eqn.params["axes"])
    return from_nodes([place(row) for row in rows], shape)


def _along(axis: int, rows: Sequence[Sequence[Node]], shape: tuple[int, ...], length: int) -> np.ndarray:
    return np.moveaxis(from_nodes([node for row in rows for node in row], (*shape, length)), -1, axis)


def _running(op: Op, row: list[Node]) -> list[Node]:
    """Extremes pair off as in `lax.associative_scan`, so that ties share a derivative as they do in JAX."""
    if op not in _EXTREMES or len(row) < 2:
        return list(itertools.accumulate(row, lambda a, b: a.apply(op, b)))
    results = list(row)
    results[1::2] = _running(op, [a.apply(op, b) for a, b in zip(row[::2], row[1::2], strict=False)])
    results[2::2] = [a.apply(op, b) for a, b in zip(results[1::2], row[2::2], strict=False)]
    return results


@rule(*_ACCUMULATES)
def _accumulate(context: Translator, eqn: Any, x: Value) -> Value:
    op, axis, step = _ACCUMULATES[eqn.primitive.name], eqn.params["axis"], -1 if eqn.params["reverse"] else 1
    rows, shape = _rows(scalars(x), [axis])
    rows = [_running(op, row[::step])[::step] for row in rows]
    return _along(axis, rows, shape, x.shape[axis])


def dot(a: Sequence[Node], b: Sequence[Node], start: Node) -> Node:
    add, multiply = (Node.__or__, Node.__and__) if start.dtype == BOOL else (Node.__add__, Node.__mul__)
    return functools.reduce(
        add, (multiply(x, y) for x, y in zip(a, b, strict=True) if not (x.is_number(0) or y.is_number(0))), start
    )


def _density(x: Value) -> float:
    return float(np.mean([not node.is_number(0) for node in x.flat])) if isinstance(x, np.ndarray) else 1.0


@rule("dot_general")
def _product(context: Translator, eqn: Any, *operands: Value) -> Value:
    contracted, batched = eqn.params["dimension_numbers"]
    dtype, shape = result_type(eqn), eqn.outvars[0].aval.shape
    products = math.prod(shape) * math.prod(operands[0].shape[axis] for axis in contracted[0])
    if products > _MAX_PRODUCTS and products * min(map(_density, operands)) > _MAX_PRODUCTS:
        raise TooLarge

    def vectors(x: Value, summed: Sequence[int], batch: Sequence[int]) -> list[list[list[Node]]]:
        """By batch, by free place, along the contracted axes."""
        free = [axis for axis in range(len(x.shape)) if axis not in (*summed, *batch)]
        sizes = [math.prod(x.shape[axis] for axis in axes) for axes in (batch, free, summed)]
        nodes = scalars(each(lambda node: converted(node, dtype), scalars(x)))
        return nodes.transpose([*batch, *free, *summed]).reshape(sizes).tolist()

    zero, (left, right) = context.graph.constant(0, dtype), map(vectors, operands, contracted, batched)
    pairs = (pair for rows, columns in zip(left, right, strict=True) for pair in itertools.product(rows, columns))
    return from_nodes([dot(a, b, zero) for a, b in pairs], shape)


def _sort_key(x: Node) -> Node:
    """Zeros are equal, and NaNs come last."""
    return rank(where(x.differs(x), math.nan, where(x.equals(0), 0, x))) if x.dtype.kind == "f" else x


def _sorted(columns: list[list[Node]], keys: int) -> list[list[Node]]:
    """Stable. Unless the keys are known already, by a network that exchanges neighbours."""
    if all(node.is_constant for column in columns[:keys] for node in column):
        order = np.lexsort([[_sort_key(node).value for node in column] for column in reversed(columns[:keys])])
        return [[column[i] for i in order] for column in columns]
    if len(columns[0]) > _MAX_SORTED:
        raise TooLarge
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
def _sort(context: Translator, eqn: Any, *operands: Value) -> list[np.ndarray]:
    axis = eqn.params["dimension"]
    length, split = operands[0].shape[axis], [_rows(scalars(x), [axis]) for x in operands]
    lines = [_sorted(list(columns), eqn.params["num_keys"]) for columns in zip(*(r for r, _ in split), strict=True)]
    return [_along(axis, [line[i] for line in lines], split[0][1], length) for i in range(len(operands))]
