"""Arrays of nodes. A short one is taken apart into its scalars. A long one is a `LazyArray`, read entry by entry.

A *table* is a node that stands for an array in memory.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from mfcjax.compiler.graph import F64, I64, Graph, Node, where
from mfcjax.compiler.ops import Memory, Op

MAX_SCALARISED = 128
"""A constant or a shared array with more entries stays in memory."""

_MAX_SCALARS = 20_000  # of one array. More would not compile in good time
_MAX_SELECTS = 4  # a choice among more constants reads a table
_MAX_LAZY_WORK = 100  # reads for one entry. A costlier array is computed once, into memory
_MAX_SPARSE_ROW = 8  # non-zeros in the mean row of a sparse matrix


class TooLarge(Exception):
    """An array would have to be taken apart into more scalars than compile in good time."""


class LazyArray:
    """An array whose entries are computed where they are read: `entry(index)`, for a flat index in range.

    It is `fixed` if it depends on no variable. Reading an entry reads up to `work` entries of other such arrays.
    """

    def __init__(self, graph: Graph, shape: Sequence[int], entry: Callable[[Node], Node], fixed: bool = False) -> None:
        strict = graph.strict

        def as_strict_as_when_made(index: Node) -> Node:
            with graph.being(strict):
                return entry(index)

        self.graph, self.shape, self.fixed = graph, tuple(shape), fixed
        self.entry = functools.cache(as_strict_as_when_made)
        self.size, self.work = math.prod(shape), 1


class Buffer(NamedTuple):
    """An array that is changed in place. The value of `version` means nothing: it orders the reads and writes."""

    memory: Memory
    version: Node

    @property
    def shape(self) -> tuple[int]:
        return (self.memory.size,)

    def read(self, index: Node) -> Node:
        return self.version.graph.apply(Op.FETCH, self.version, self._inside(index), detail=self.memory)

    def written(self, index: Node, value: Node, guard: Node) -> "Buffer":
        version = self.version.graph.apply(
            Op.STORE, self.version, self._inside(index), value, guard, detail=self.memory
        )
        return Buffer(self.memory, version)

    def _inside(self, index: Node) -> Node:
        return index.clamped(0, self.memory.size - 1)


class Factors(NamedTuple):
    """Those of an LU, which can do nothing but `solve`."""

    shape: tuple[int, ...]
    solve: Callable[[Sequence[Node]], list[Node]]


Value: TypeAlias = Node | np.ndarray | LazyArray | Buffer | Factors


def wide(dtype: np.dtype) -> np.dtype:
    """The type in which values of `dtype` are kept in memory."""
    return F64 if dtype.kind == "f" else I64


def in_memory(table: Node, shape: Sequence[int], dtype: np.dtype) -> LazyArray:
    fixed = table.op is not Op.COLLECTED
    return LazyArray(table.graph, shape, lambda index: table.apply(Op.LOAD, index).to(dtype), fixed)


def from_nodes(nodes: Sequence[Node], shape: Sequence[int]) -> np.ndarray:
    return np.fromiter(nodes, object, len(nodes)).reshape(shape)


def _is_sparse(values: np.ndarray) -> bool:
    """A large matrix with a few entries in each row, such as the identity. It is no table to look things up in."""
    is_large = values.ndim == 2 and min(values.shape) > 4 * _MAX_SPARSE_ROW
    return is_large and bool(np.count_nonzero(values) <= _MAX_SPARSE_ROW * len(values))


def constants(graph: Graph, values: Any, dtype: np.dtype) -> Value:
    values = np.asarray(values, dtype)
    if _is_sparse(values):
        nodes = np.full(values.size, graph.constant(0, dtype), object)
        nodes[np.flatnonzero(values)] = [graph.constant(value, dtype) for value in values[values != 0]]
        return nodes.reshape(values.shape)
    if values.size > MAX_SCALARISED:
        return in_memory(graph.table(values.astype(wide(dtype)).ravel()), values.shape, dtype)
    return from_nodes([graph.constant(value, dtype) for value in values.flat], values.shape)


def scalars(value: Value) -> np.ndarray:
    """As an array of nodes."""
    if isinstance(value, np.ndarray):
        return value
    if isinstance(value, Node):
        return from_nodes([value], ())
    if isinstance(value, Buffer | Factors) or value.size > _MAX_SCALARS:
        raise TooLarge
    return from_nodes([value.entry(value.graph.constant(i, I64)) for i in range(value.size)], value.shape)


def scalar(value: Value) -> Node:
    return value if isinstance(value, Node) else scalars(value).item()


def flattened(values: Iterable[Value]) -> list[Node]:
    return [node for value in values for node in scalars(value).flat]


def shaped(nodes: Iterable[Node], shapes: Iterable[Sequence[int]]) -> list[Value]:
    rest = iter(nodes)
    return [from_nodes(list(itertools.islice(rest, math.prod(shape))), shape) for shape in shapes]


def scalars_if_short(array: LazyArray) -> Value:
    return array if array.size > MAX_SCALARISED else scalars(array)


def _stored_if_costly(array: LazyArray, sources: Sequence[LazyArray]) -> LazyArray:
    """`array`, in memory if reading it has grown too costly. Each pass of a stencil would multiply the work."""
    array.work += sum(source.work for source in sources)
    if array.work <= _MAX_LAZY_WORK or array.size <= MAX_SCALARISED:
        return array
    return in_memory(stored(array), array.shape, array.entry(array.graph.constant(0, I64)).dtype)


def pick(index: Node, options: Sequence[Node]) -> Node:
    """`options[index]`, for an index in range."""
    if index.is_constant:
        return options[index.value]
    if len(set(options)) == 1:
        return options[0]
    if len(options) > _MAX_SELECTS and all(option.is_constant for option in options):
        dtype = options[0].dtype
        values = np.array([option.value for option in options]).astype(wide(dtype))
        return in_memory(index.graph.table(values), values.shape, dtype).entry(index.to(I64))
    chosen = options[0]
    for i, option in enumerate(options[1:], start=1):
        chosen = where(index.equals(i), option, chosen)
    return chosen


def _reader(value: Value) -> Callable[[Node], Node]:
    """`entry`, for any kind of array."""
    return value.entry if isinstance(value, LazyArray) else functools.partial(pick, options=list(scalars(value).flat))


def _is_long_and_scalarised(value: Value) -> bool:
    """As a Jacobian is. A mask beside it is then taken apart too, or each entry would be looked up at run time."""
    return isinstance(value, np.ndarray) and value.size > MAX_SCALARISED and 0 not in value.strides


def each(function: Callable[..., Node], *values: Value) -> Value:
    """`function` of corresponding entries."""
    if all(value.shape == () for value in values):
        return function(*map(scalar, values))
    lazy = [value for value in values if isinstance(value, LazyArray)]
    if not lazy or any(map(_is_long_and_scalarised, values)):
        return np.frompyfunc(function, len(values), 1)(*map(scalars, values))
    shape = np.broadcast_shapes(*(value.shape for value in values))
    alike = (v if v.shape in ((), shape) else rearranged(lambda x: np.broadcast_to(x, shape), v)[0] for v in values)
    readers = [(lambda _, v=v: scalar(v)) if v.shape == () else _reader(v) for v in alike]
    result = LazyArray(lazy[0].graph, shape, lambda index: function(*(read(index) for read in readers)))
    return _stored_if_costly(result, lazy)


def rearranged(move: Callable[..., Any], *values: Value) -> list[Value]:
    """The results of `move`, a NumPy function that only moves entries. Lazy arrays show it their entries' numbers."""

    def listed(results: Any) -> list[Any]:
        return list(results) if isinstance(results, list) else [results]

    lazy = [value for value in values if isinstance(value, LazyArray)]
    if not lazy:
        return listed(move(*map(scalars, values)))
    graph, ends = lazy[0].graph, list(itertools.accumulate(math.prod(value.shape) for value in values))
    firsts = [0, *ends[:-1]]
    sources = [(first, end, _reader(v)) for first, end, v in zip(firsts, ends, values, strict=True) if end > first]

    def entry(origin: Callable[[Node], Node], index: Node) -> Node:
        number = origin(index)
        found, *later = (read((number - first).clamped(0, end - first - 1)) for first, end, read in sources)
        for (first, _, _), option in zip(sources[1:], later, strict=True):
            found = where(number >= first, option, found)
        return found

    numbered = (np.arange(first, end).reshape(v.shape) for first, end, v in zip(firsts, ends, values, strict=True))
    fixed = all(isinstance(value, LazyArray) and value.fixed for value in values)
    moved = (
        LazyArray(graph, np.shape(numbers), functools.partial(entry, _sequence(graph, np.ravel(numbers))), fixed)
        for numbers in listed(move(*numbered))
    )
    return [scalars_if_short(_stored_if_costly(array, lazy)) for array in moved]


def _sequence(graph: Graph, numbers: np.ndarray) -> Callable[[Node], Node]:
    """index → numbers[index]; by arithmetic if they are evenly spaced."""
    steps = np.diff(numbers)
    if len(steps) and (steps == steps[0]).all():
        return lambda index: index * steps[0] + numbers[0]
    return lambda index: graph.apply(Op.LOAD, graph.table(numbers.astype(I64)), index)


def clamped_starts(starts: Sequence[Node], shape: Sequence[int], sizes: Sequence[int]) -> list[Node]:
    """Moved so that a block of these `sizes` lies within an array of this `shape`."""
    return [start.clamped(0, n - size) for start, n, size in zip(starts, shape, sizes, strict=True)]


def window(value: Value, starts: Sequence[Node], sizes: Sequence[int]) -> np.ndarray:
    """The block of these `sizes` that begins at `starts`, moved so that it lies within the array."""
    starts = clamped_starts(starts, value.shape, sizes)
    if isinstance(value, LazyArray):
        if math.prod(sizes) > _MAX_SCALARS:
            raise TooLarge
        strides = [math.prod(value.shape[axis + 1 :]) for axis in range(len(sizes))]
        corner = functools.reduce(Node.__add__, map(Node.__mul__, starts, strides))
        return from_nodes([value.entry(corner + int(np.dot(at, strides))) for at in np.ndindex(*sizes)], sizes)
    block = scalars(value)
    for axis in sorted(range(len(sizes)), key=lambda axis: not starts[axis].is_constant):
        start, size, before = starts[axis], sizes[axis], (slice(None),) * axis
        if start.is_constant:
            block = block[(*before, slice(start.value, start.value + size))]
        elif size < block.shape[axis]:
            options = np.lib.stride_tricks.sliding_window_view(block, block.shape[axis] - size + 1, axis)
            chosen = [pick(start, row) for row in options.reshape(-1, options.shape[-1]).tolist()]
            block = from_nodes(chosen, options.shape[:-1])
    return block


def updated(
    array: np.ndarray, starts: Sequence[Node], block: np.ndarray, combine: Callable[[Node, Node], Node]
) -> np.ndarray:
    """`array` with `combine(old, new)` where `block` lies. A block that reaches outside changes nothing."""
    array = array.copy()
    room = [range(n - size + 1) for n, size in zip(array.shape, block.shape, strict=True)]
    places = [[i for i in fits if not s.is_constant or s.value == i] for s, fits in zip(starts, room, strict=True)]
    for corner in itertools.product(*places):
        hits = [start.equals(i) for start, i in zip(starts, corner, strict=True)]
        for offset in np.ndindex(block.shape):
            at = tuple(map(sum, zip(corner, offset, strict=True)))
            new = combine(array.item(at), block.item(offset))
            array[at] = where(functools.reduce(Node.__and__, hits), new, array[at]) if hits else new
    return array


def counted_loop(
    graph: Graph, length: int, start: Sequence[Node], body: Callable[[Node, list[Node]], tuple[list[Node], list[Node]]]
) -> tuple[list[Node], list[Node]]:
    """A scan: `body(i, carries)` gives the next carries and values to collect. Gives the last carries and tables."""
    loop = graph.loop(length)
    counter, carries = loop.carry(graph.constant(0, I64)), [loop.carry(node) for node in start]
    following, collected = body(counter, carries)
    collected = [node.to(wide(node.dtype)) for node in collected]
    ran = loop.close(counter < length, {counter: counter + 1, **dict(zip(carries, following, strict=True))}, collected)
    return [graph.after(ran, Op.FINAL, c) for c in carries], [graph.after(ran, Op.COLLECTED, c) for c in collected]


def stored(array: LazyArray) -> Node:
    """A table of all its entries."""
    _, (table,) = counted_loop(array.graph, array.size, [], lambda index, _: ([], [array.entry(index)]))
    return table
