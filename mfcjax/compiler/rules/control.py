"""Branches and loops. Every lane goes its own way: it picks its branch, and keeps its values once finished."""

import functools
import itertools
import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from mfcjax.base.jax_internals import core
from mfcjax.compiler import arrays
from mfcjax.compiler.arrays import Buffer, Value, each, flattened, pick, scalar, scalars, shaped
from mfcjax.compiler.graph import BOOL, I64, Node, branch, where
from mfcjax.compiler.ops import Op
from mfcjax.compiler.translate import Translator, result_type, rule

_MAX_UNROLLED = 1000  # scalar operations in all. A search in a table is then shared by those who repeat it


def _carried(values: Iterable[Value]) -> list[Node]:
    """What a loop hands on. A buffer stays where it is."""
    return flattened(value.version if isinstance(value, Buffer) else value for value in values)


def _carried_like(nodes: Iterable[Node], examples: Sequence[Value]) -> list[Value]:
    values = shaped(nodes, (() if isinstance(x, Buffer) else x.shape for x in examples))
    return [Buffer(x.memory, scalar(v)) if isinstance(x, Buffer) else v for v, x in zip(values, examples, strict=True)]


@rule("in_any_lane")
def _in_any_lane(context: Translator, eqn: Any, flag: Value) -> Value:
    return (scalar(flag) & context.guard).apply(Op.ANY)


@rule("platform_index")
def _platform(context: Translator, eqn: Any) -> Value:
    platforms = eqn.params["platforms"]
    index = next(i for i, names in enumerate(platforms) if names is None or "cpu" in names)
    return context.graph.constant(index, result_type(eqn))


@rule("cond")
def _cond(context: Translator, eqn: Any, which: Value, *operands: Value) -> list[Value]:
    branches = eqn.params["branches"]
    index = scalar(which)
    if len(branches) == 2 and index.op is Op.CONVERT and index.args[0].dtype == BOOL:
        holds = index.args[0]
        otherwise = context.call(branches[0], operands, context.guard & ~holds)
        then = context.call(branches[1], operands, context.guard & holds)
        return [each(functools.partial(branch, holds), *options) for options in zip(then, otherwise, strict=True)]
    index = index.clamped(0, len(branches) - 1)
    if index.is_constant:
        return context.call(branches[index.value], operands)
    results = [context.call(jaxpr, operands, context.guard & index.equals(i)) for i, jaxpr in enumerate(branches)]
    return [each(lambda *options: pick(index, options), *options) for options in zip(*results, strict=True)]


@rule("while")
def _while(context: Translator, eqn: Any, *operands: Value) -> list[Value]:
    graph = context.graph
    first, second = itertools.accumulate((eqn.params["cond_nconsts"], eqn.params["body_nconsts"]))
    start, loop = operands[second:], graph.loop()
    carries = [loop.carry(node) for node in _carried(start)]
    state = _carried_like(carries, start)
    # Under `vmap` there is a test for each place on the first axes, which all the carried arrays have.
    tests = scalars(context.call(eqn.params["cond_jaxpr"], [*operands[:first], *state])[0])
    unfinished = [context.guard & test for test in tests.flat]
    going = functools.reduce(Node.__or__, unfinished, graph.constant(False, BOOL))
    results = context.call(eqn.params["body_jaxpr"], [*operands[first:second], *state], going)
    following = {}
    for before, after in zip(state, results, strict=True):
        pairs = list(zip(_carried([before]), _carried([after]), strict=True))
        for i, (old, new) in enumerate(pairs):
            following[old] = where(unfinished[i * len(unfinished) // len(pairs)], new, old)
    ran = loop.close(going, following)
    return _carried_like((graph.after(ran, Op.FINAL, carry) for carry in carries), start)


def _operations(jaxpr: Any) -> float:
    """About how many scalar operations a jaxpr is written out to. A loop inside rules that out."""
    total = 0.0
    for eqn in jaxpr.eqns:
        if eqn.primitive.name in ("while", "scan"):
            return math.inf
        inner = sum(map(_operations, core.jaxprs_in_params(eqn.params)))
        total += inner or sum(math.prod(getattr(variable.aval, "shape", ())) for variable in eqn.outvars)
    return total


def _row(x: Value, index: Node) -> np.ndarray:
    zeros = [index.like(0)] * (len(x.shape) - 1)
    return arrays.window(x, [index, *zeros], [1, *x.shape[1:]])[0, ...]


@rule("scan")
def _scan(context: Translator, eqn: Any, *operands: Value) -> list[Value]:
    graph, body, length, reverse = context.graph, eqn.params["jaxpr"], eqn.params["length"], eqn.params["reverse"]
    consts, start, xs = _scan_operands(eqn, operands)
    row_shapes = [variable.aval.shape[1:] for variable in eqn.outvars[len(start) :]]

    def step(count: Node, carry: Sequence[Value]) -> tuple[list[Value], list[Value]]:
        index = length - 1 - count if reverse else count
        results = context.call(body, [*consts, *carry, *(_row(x, index) for x in xs)])
        return results[: len(start)], results[len(start) :]

    is_short = length * context.once(eqn, lambda: _operations(body.jaxpr)) <= _MAX_UNROLLED
    if length <= 1 or (is_short and not context.keeps_rolled(eqn)):
        carry, ys = start, [np.empty((length, *shape), object) for shape in row_shapes]
        for count in range(length):
            carry, rows = step(graph.constant(count, I64), [x if isinstance(x, Buffer) else scalars(x) for x in carry])
            for y, row in zip(ys, rows, strict=True):
                y[length - 1 - count if reverse else count, ...] = scalars(row)
        return [*carry, *ys]

    def flat_step(count: Node, carries: list[Node]) -> tuple[list[Node], list[Node]]:
        carry, rows = step(count, _carried_like(carries, start))
        return _carried(carry), flattened(rows)

    finals, tables = arrays.counted_loop(graph, length, _carried(start), flat_step)
    columns = shaped(tables, row_shapes)
    ys = [_stacked(scalars(c), length, reverse, result_type(eqn, len(start) + i)) for i, c in enumerate(columns)]
    return [*_carried_like(finals, start), *ys]


def _scan_operands(eqn: Any, operands: Sequence[Value]) -> list[Sequence[Value]]:
    """What stays, what is carried, and what is read a row at a time."""
    if "ft_in" in eqn.params:  # as newer versions of JAX write it
        return [list(part) for part in eqn.params["ft_in"].update(operands).unpack()]
    first, second = itertools.accumulate((eqn.params["num_consts"], eqn.params["num_carry"]))
    return [operands[:first], operands[first:second], operands[second:]]


def _stacked(tables: np.ndarray, length: int, reverse: bool, dtype: np.dtype) -> Value:
    """A scan's output, from the table that each entry of a row was collected in."""
    if not tables.size:
        return np.empty((length, *tables.shape), object)
    columns = [arrays.in_memory(table, [length], dtype) for table in tables.flat]

    def join(shape: tuple[int, ...], *columns: np.ndarray) -> np.ndarray:
        return np.stack(columns, -1)[:: -1 if reverse else 1].reshape(length, *shape)

    return arrays.rearranged(functools.partial(join, tables.shape), *columns)[0]
