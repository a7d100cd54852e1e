"""Primitives that move entries, or read and write them by index."""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from mfcjax.compiler.arrays import (
    MAX_SCALARISED,
    Buffer,
    LazyArray,
    Value,
    clamped_starts,
    constants,
    each,
    from_nodes,
    rearranged,
    scalar,
    scalars,
    updated,
    window,
)
from mfcjax.compiler.graph import BOOL, I64, U64, Node, where
from mfcjax.compiler.ops import Memory
from mfcjax.compiler.rules.calls import with_own_derivative
from mfcjax.compiler.translate import Translator, Unhandled, result_type, rule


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
    if len(shape) == 1 and shape[0] > MAX_SCALARISED:
        return LazyArray(context.graph, shape, lambda index: index.to(dtype), fixed=True)
    count = shape[eqn.params["dimension"]]
    line = from_nodes([context.graph.constant(i, dtype) for i in range(count)], [count])
    return _broadcast(line, shape, [eqn.params["dimension"]])


@rule("empty", "empty2")
def _empty(context: Translator, eqn: Any) -> Value:
    return constants(context.graph, np.zeros(eqn.outvars[0].aval.shape), result_type(eqn))


# Places that are known only at run time. No rule can reach outside its array.

_COMBINES: dict[str, Callable[[Node, Node], Node]] = {
    "scatter": lambda old, new: new,
    "scatter-add": Node.__add__,
    "scatter-sub": Node.__sub__,
    "scatter-mul": Node.__mul__,
    "scatter-min": Node.at_most,
    "scatter-max": Node.at_least,
}


def _index(value: Value) -> Node:
    node = scalar(value)
    return (node.at_most(2**62) if node.dtype == U64 else node).to(I64)


@rule("buffer")
def _buffer(context: Translator, eqn: Any) -> Value:
    number = context.graph.variable(I64).id
    return Buffer(Memory(number, eqn.params["size"]), context.graph.constant(0.0))


@rule("dynamic_slice")
def _dynamic_slice(context: Translator, eqn: Any, x: Value, *starts: Value) -> Value:
    if isinstance(x, Buffer) and tuple(eqn.params["slice_sizes"]) == (1,):
        return from_nodes([x.read(_index(starts[0]))], [1])
    return window(x, list(map(_index, starts)), eqn.params["slice_sizes"])


@rule("dynamic_update_slice")
def _dynamic_update(context: Translator, eqn: Any, x: Value, block: Value, *starts: Value) -> Value:
    if isinstance(x, Buffer) and block.shape == (1,):
        return x.written(_index(starts[0]), scalar(block), context.guard)
    corner = clamped_starts(list(map(_index, starts)), x.shape, block.shape)
    return updated(scalars(x), corner, scalars(block), _COMBINES["scatter"])


def _corner(
    context: Translator, rank: int, vector: Iterable[Node], axes: Sequence[int], batches: dict[int, int]
) -> list[Node]:
    """Where a block starts: at the index `vector` on its `axes`, at its own place on the `batches`, else at 0."""
    given = dict(zip(axes, map(_index, vector), strict=True))
    return [given.get(axis) or context.graph.constant(batches.get(axis, 0), I64) for axis in range(rank)]


@rule("gather")
def _gather(context: Translator, eqn: Any, x: Value, indices: Value) -> Value:
    numbers, sizes, vectors = eqn.params["dimension_numbers"], eqn.params["slice_sizes"], scalars(indices)
    dropped = (*numbers.collapsed_slice_dims, *numbers.operand_batching_dims)
    kept = [size for axis, size in enumerate(sizes) if axis not in dropped]
    result = np.empty((*vectors.shape[:-1], *kept), object)
    for at in np.ndindex(vectors.shape[:-1]):
        places = (at[axis] for axis in numbers.start_indices_batching_dims)
        batches = dict(zip(numbers.operand_batching_dims, places, strict=True))
        starts = _corner(context, len(sizes), vectors[at], numbers.start_index_map, batches)
        block = window(x, starts, sizes).reshape(kept)
        if eqn.params["mode"].name == "FILL_OR_DROP":
            fits = (a.equals(b) for a, b in zip(starts, clamped_starts(starts, x.shape, sizes), strict=True))
            inside = functools.reduce(Node.__and__, fits, context.graph.constant(True, BOOL))
            filling = context.graph.constant(eqn.params["fill_value"], result_type(eqn))
            block = scalars(each(where, inside, block, filling))
        result[(*at, ...)] = block
    return np.moveaxis(result, range(vectors.ndim - 1, result.ndim), numbers.offset_dims)


@rule(*_COMBINES)
def _scatter(context: Translator, eqn: Any, x: Value, indices: Value, updates: Value) -> Value:
    if eqn.primitive.name == "scatter" and eqn.params["update_jaxpr"] is not None:
        raise Unhandled(" with a function to apply")
    numbers, result, vectors, blocks = eqn.params["dimension_numbers"], scalars(x), scalars(indices), scalars(updates)
    blocks = np.moveaxis(blocks, numbers.update_window_dims, range(vectors.ndim - 1, blocks.ndim))
    inserted = sorted((*numbers.inserted_window_dims, *numbers.operand_batching_dims))
    for at in np.ndindex(vectors.shape[:-1]):
        places = (at[axis] for axis in numbers.scatter_indices_batching_dims)
        batches = dict(zip(numbers.operand_batching_dims, places, strict=True))
        starts = _corner(context, result.ndim, vectors[at], numbers.scatter_dims_to_operand_dims, batches)
        block = np.expand_dims(blocks[(*at, ...)], inserted)
        if eqn.params["mode"].name == "CLIP":
            starts = clamped_starts(starts, result.shape, block.shape)
        result = updated(result, starts, block, _COMBINES[eqn.primitive.name])
    if eqn.primitive.name in ("scatter-min", "scatter-max"):  # any number of updates may tie
        return with_own_derivative(context, eqn, [x, indices, updates], [result])[0]
    return result


@rule("maybe_set")
def _maybe_set(context: Translator, eqn: Any, wanted: Value, x: Value, block: Value, *index: Value) -> Value:
    """equinox's `x.at[i].set(block)` under a condition. diffrax's Runge–Kutta methods keep their stages so."""
    if len(index) != 1 or index[0].shape or block.shape != x.shape[1:]:
        raise Unhandled(" with this kind of index")
    starts = _corner(context, len(x.shape), [scalar(index[0])], [0], {})
    return updated(scalars(x), starts, scalars(block)[None], lambda old, new: where(scalar(wanted), new, old))
