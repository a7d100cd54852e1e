"""Primitives that only move entries, to places that are known beforehand."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from mfcjax.compiler.arrays import LONGEST_APART, Table, Value, constants, from_nodes, rearranged
from mfcjax.compiler.rules.registry import result_type, rule
from mfcjax.compiler.translate import Translator


def _broadcast(x: np.ndarray, shape: tuple[int, ...], broadcast_dimensions: Sequence[int], **_: Any) -> np.ndarray:
    sizes = dict(zip(broadcast_dimensions, x.shape, strict=True))
    return np.broadcast_to(x.reshape([sizes.get(axis, 1) for axis in range(len(shape))]), shape)


def _slice(x: np.ndarray, start_indices: Any, limit_indices: Any, strides: Any) -> np.ndarray:
    return x[(*map(slice, start_indices, limit_indices, strides or [1] * x.ndim), ...)]


def _pad(x: np.ndarray, filling: np.ndarray, padding_config: Any) -> np.ndarray:
    for axis, (before, after, between) in enumerate(padding_config):
        x = np.moveaxis(x, axis, 0)
        places = before + np.arange(len(x)) * (between + 1)
        length = before + len(x) + max(len(x) - 1, 0) * between + after
        inside = (places >= 0) & (places < length)
        padded = np.broadcast_to(filling, (length, *x.shape[1:])).copy()
        padded[places[inside]] = x[inside]
        x = np.moveaxis(padded, 0, axis)
    return x


_MOVES: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *xs, dimension: np.concatenate(xs, dimension),
    "pad": _pad,
    "reshape": lambda x, new_sizes, dimensions, **_: x.transpose(dimensions or range(x.ndim)).reshape(new_sizes),
    "rev": lambda x, dimensions: np.flip(x, dimensions),
    "slice": _slice,
    "split": lambda x, sizes, axis: np.split(x, np.cumsum(sizes)[:-1], axis),
    "squeeze": lambda x, dimensions: x.squeeze(dimensions),
    "stack": lambda *xs, axis: np.stack(xs, axis),
    "tile": lambda x, reps: np.tile(x, reps),
    "transpose": lambda x, permutation: x.transpose(permutation),
    "unstack": lambda x, axis: [np.moveaxis(x, axis, 0)[i, ...] for i in range(x.shape[axis])],
}


@rule(*_MOVES)
def _move(context: Translator, eqn: Any, *operands: Value) -> list[Value]:
    return rearranged(functools.partial(_MOVES[eqn.primitive.name], **eqn.params), *operands)


@rule("copy", "device_put", "name", "optimization_barrier")
@rule("nonbatchable", "nontraceable", "nondifferentiable_backward")
def _same(context: Translator, eqn: Any, *operands: Value) -> list[Value]:
    return list(operands)


@rule("iota")
def _iota(context: Translator, eqn: Any) -> Value:
    shape, dtype = eqn.params["shape"], result_type(eqn)
    if len(shape) == 1 and shape[0] > LONGEST_APART:
        return Table(context.graph, shape, lambda index: index.to(dtype), fixed=True)
    count = shape[eqn.params["dimension"]]
    line = from_nodes([context.graph.constant(i, dtype) for i in range(count)], [count])
    return _broadcast(line, shape, [eqn.params["dimension"]])


@rule("empty", "empty2")
def _empty(context: Translator, eqn: Any) -> Value:
    return constants(context.graph, np.zeros(eqn.outvars[0].aval.shape), result_type(eqn))
