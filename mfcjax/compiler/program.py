"""A JAX function of one run, as a program for many: from tracing it to calling it."""

import contextlib
import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mfcjax.compiler import arrays, machine, verify
from mfcjax.compiler.arrays import LazyArray, Value
from mfcjax.compiler.elementary import EXPANSIONS
from mfcjax.compiler.emit.emitter import emitted
from mfcjax.compiler.graph import F64, Graph, Node, needed
from mfcjax.compiler.ops import Obstacle, Op, Shared
from mfcjax.compiler.optimise import optimised, shared_between_twins
from mfcjax.compiler.rules import RULES
from mfcjax.compiler.schedule import scheduled
from mfcjax.compiler.translate import Translator, storage, summary

_MAX_UNROLLED_OUTPUTS = 8  # a longer stretch of a table is copied by a loop
_CACHE_LINE = 64  # bytes
_MAX_OPTIMISED = 140_000  # nodes; beyond that, LLVM's register allocation takes minutes


class Unsupported(Exception):
    """The function has no native form. The message names the operation, and the user's line."""


@contextlib.contextmanager
def or_unsupported() -> Iterator[None]:
    """Around the compiler's own work: whatever goes wrong in it, XLA may still take the function."""
    try:
        with np.errstate(all="ignore"):
            yield
    except Unsupported:
        raise
    except Exception as error:
        raise Unsupported(f"these equations, on which it fails with {summary(error)}") from error


class Layout(NamedTuple):
    """What a caller must know of a kernel."""

    lanes: int
    results: Any  # the function's pytree, with (shape, dtype) as `_Result` leaves
    tables: list[np.ndarray]
    scratch: int
    frame_bound: int  # in bytes; the true frame is far smaller


@dataclasses.dataclass(frozen=True)
class _Result:
    shape: tuple[int, ...]
    dtype: np.dtype


class Code(NamedTuple):
    """Machine code for one kind of processor."""

    binary: bytes
    layout: Layout


class Source(NamedTuple):
    """LLVM IR, for any processor."""

    module: str
    layout: Layout
    level: int

    def compiled(self, target: machine.Target | None = None) -> Code:
        with or_unsupported():
            return Code(machine.machine_code(self.module, target or machine.host(), self.level), self.layout)


def _shared(translator: Translator, number: int, aval: Any) -> Value:
    dtype = storage(aval.dtype)
    if dtype is None:
        return translator.unknown(f"{aval.dtype} numbers", [], aval)
    table = translator.graph.variable(arrays.wide(dtype), Op.SHARED, Shared(number, aval.size))
    return arrays.scalars_if_short(arrays.in_memory(table, aval.shape, dtype))


def _output_nodes(value: Value) -> list[Node]:
    if isinstance(value, LazyArray):
        return [arrays.stored(value)]
    return [node.to(arrays.wide(node.dtype)) for node in arrays.scalars(value).flat]


def _copied_by_loops(outputs: Sequence[Node]) -> list[Node]:
    """Outputs that are a stretch of a scan's table become one. LLVM's time grows with the square of their number."""

    def stretch(numbered: tuple[int, Node]) -> tuple[Node, int] | None:
        place, node = numbered
        is_entry = node.op is Op.LOAD and node.args[0].op is Op.COLLECTED and node.args[1].is_constant
        return (node.args[0], node.args[1].value - place) if is_entry else None

    joined = []
    for key, group in itertools.groupby(enumerate(outputs), stretch):
        nodes = [node for _, node in group]
        if key and len(nodes) > _MAX_UNROLLED_OUTPUTS:
            table, first = nodes[0].args
            nodes = [_copy(table, first, len(nodes))]
        joined += nodes
    return joined


def _copy(table: Node, first: Node, count: int) -> Node:
    return arrays.stored(LazyArray(table.graph, [count], lambda index: table.apply(Op.LOAD, first + index)))


def translated(function: Callable[..., Any], inputs: int, shared: Sequence[Any]) -> tuple[Translator, list[Node], Any]:
    """The graph of `function(row, shared)`, its output nodes, and the shapes of its results."""
    row = [jax.ShapeDtypeStruct((), F64)] * inputs
    shapes = [jax.ShapeDtypeStruct(np.shape(array), array.dtype) for array in shared]
    closed, results = jax.make_jaxpr(function, return_shape=True)(row, shapes)
    translator = Translator(RULES)
    with or_unsupported():
        columns = [translator.graph.variable(F64, Op.INPUT, i) for i in range(inputs)]
        tables = [_shared(translator, i, aval) for i, aval in enumerate(closed.in_avals[inputs:])]
        outputs = [node for value in translator.call(closed, [*columns, *tables]) for node in _output_nodes(value)]
    verify.after_pass("translate", outputs)
    return translator, outputs, jax.tree.map(lambda x: _Result(x.shape, x.dtype), results)


def obstacles(translator: Translator, nodes: Sequence[Node]) -> list[Obstacle]:
    return [*translator.effects, *(node.detail_as(Obstacle) for node in nodes if node.op is Op.UNSUPPORTED)]


def _rewritten(graph: Graph, outputs: list[Node], twins: Sequence[tuple[int, int]]) -> list[Node]:
    passes: dict[str, Callable[[list[Node]], list[Node]]] = {
        "optimise": lambda outputs: optimised(graph, outputs, EXPANSIONS),
        "twins": lambda outputs: shared_between_twins(graph, outputs, twins),
        "outputs": _copied_by_loops,
    }
    for name, rewrite in passes.items():
        with or_unsupported():
            outputs = rewrite(outputs)
        verify.after_pass(name, outputs)
    return outputs


def source(
    function: Callable[..., Any],
    inputs: int,
    shared: Sequence[Any],
    hot: bool = True,
    lanes: int = 0,
    twins: Sequence[tuple[int, int]] = (),
) -> Source:
    """Compile `function(row, shared)`: `row` lists a run's floats, and all runs share the list of arrays.

    Unless it is `hot`, the time to compile counts for more than the time to run. The `lanes` suit this
    processor by default. Results do not depend on them. `twins` are pairs of places in the row that are usually equal.
    """
    translator, outputs, results = translated(function, inputs, shared)
    outputs = _rewritten(translator.graph, outputs, twins)
    lanes = lanes or machine.host().lanes
    with or_unsupported():
        nodes = needed(outputs)
        if found := obstacles(translator, nodes):
            raise Unsupported(str(found[0]))
        schedule = scheduled(outputs)
    verify.after_scheduling(schedule)
    with or_unsupported():
        module = emitted(schedule, len(shared), lanes)
    if module.frame_bound > machine.MAX_FRAME:
        raise Unsupported(f"equations of {len(nodes):,} operations")
    level = 1 if hot and len(nodes) <= _MAX_OPTIMISED else 0
    return Source(module.text, Layout(lanes, results, module.tables, module.scratch, module.frame_bound), level)


def _addresses(buffers: Sequence[np.ndarray]) -> np.ndarray:
    return np.array([buffer.__array_interface__["data"][0] for buffer in buffers], np.uint64)


def _aligned(size: int) -> np.ndarray:
    """Bytes of memory in which no vector straddles two lines of the cache."""
    memory = np.empty(size + _CACHE_LINE, np.uint8)
    return memory[-int(_addresses([memory])[0]) % _CACHE_LINE :]


def _columns(row: Sequence[Any], runs: int, padded: int, lanes: int) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
    """Where each input starts, its stride, and the memory that must outlive the call."""
    varied = np.array([isinstance(x, np.ndarray) and x.ndim > 0 for x in row], bool)
    fixed = np.repeat([0.0 if varies else x for x, varies in zip(row, varied, strict=True)], lanes).astype(F64)
    columns = np.empty((varied.sum(), padded))
    for column, i in zip(columns, np.flatnonzero(varied).tolist(), strict=True):
        column[:runs] = row[i]
        column[runs:] = column[runs - 1]  # idle lanes repeat a run, and so hold nobody up
    starts = _addresses([fixed]) + 8 * lanes * np.arange(len(row), dtype=np.uint64)
    starts[varied] = _addresses(list(columns))
    strides = np.where(varied, 1, 0).astype(np.int64)
    return starts, strides, [fixed, columns]


class Executable:
    """Machine code, loaded. Any number of threads may call it at once. A call takes `frame` bytes of stack."""

    def __init__(self, code: Code) -> None:
        self._function, self._layout = machine.loaded(code.binary), code.layout
        self._results, self._structure = jax.tree.flatten(code.layout.results)
        self.lanes = code.layout.lanes
        self.frame = machine.call_with_stack(code.layout.frame_bound, self._measured_frame)

    def _measured_frame(self) -> int:
        return self._function(None, None, None, None, 0, None, None, 0)

    def __call__(
        self,
        runs: int,
        row: Sequence[Any],
        shared: Sequence[np.ndarray] = (),
        stop: np.ndarray | None = None,
    ) -> Any:
        """The function's results, with the run as their last axis. They mean nothing once `stop[0]` is set.

        An entry of `row` is a number, or an array with one for each run.
        """
        padded = math.ceil(runs / self.lanes) * self.lanes
        starts, strides, inputs = _columns(row, runs, padded, self.lanes)
        tables = [np.ascontiguousarray(x, arrays.wide(x.dtype)) for x in shared] + self._layout.tables
        sizes = [math.prod(result.shape) for result in self._results]
        results, scratch = np.zeros((sum(sizes), padded)), _aligned(self._layout.scratch)
        buffers = [starts, strides, _addresses(tables), results, scratch]
        buffers.append(np.zeros(1, np.uint8) if stop is None else stop)

        def call(*_kept_alive: Any) -> None:
            pointers = _addresses(buffers).tolist()
            self._function(*pointers[:4], padded, *pointers[4:], padded)

        if runs:
            machine.call_with_stack(self.frame, functools.partial(call, inputs, tables))
        return self._unpacked(np.split(results[:, :runs], np.cumsum(sizes)[:-1]), runs)

    def _unpacked(self, parts: Sequence[np.ndarray], runs: int) -> Any:
        return self._structure.unflatten(
            part.view(arrays.wide(result.dtype)).astype(result.dtype, copy=False).reshape(*result.shape, runs)
            for part, result in zip(parts, self._results, strict=True)
        )


def at_points(function: Callable[[Float[Array, " n"]], Any], size: int) -> Callable[[np.ndarray], Any]:
    """`function` of a vector of this `size`, as a NumPy function of many. The point is the results' first axis.

    For a small function at a few points, this is done sooner than XLA would have compiled it.
    """
    if machine.is_available():
        try:
            code = source(lambda row, _: function(jnp.stack(row)), size, [], hot=False).compiled()
        except Unsupported:
            pass
        else:
            executable = Executable(code)
            return lambda points: jax.tree.map(lambda x: np.moveaxis(x, -1, 0), executable(len(points), list(points.T)))
    by_xla = jax.jit(jax.vmap(function))
    return lambda points: jax.tree.map(np.asarray, by_xla(points))
