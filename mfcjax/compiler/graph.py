"""A program as a graph of scalars, simplified as it is built.

Every operation is pure and defined for all operands, so a node may be computed early, or not at all. The order
in which nodes are made is one in which they can be computed.
"""

import collections
import contextlib
import dataclasses
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import Any, TypeVar

import numpy as np

from mfcjax.compiler.ops import CASTS, CHOICES, COMMUTATIVE, COMPARISONS, MARKS, Op

F64, I64, U64, BOOL = (np.dtype(kind) for kind in (np.float64, np.int64, np.uint64, np.bool_))

T = TypeVar("T")
_CONSTANT, _CARRY = Op.CONSTANT, Op.CARRY  # looking them up each time would slow every pass
_WITH_VALUE = (Op.CONSTANT, Op.TABLE)
_OF_LOOPS = {Op.CARRY, Op.LOOP, Op.FINAL, Op.COLLECTED}


def _operator(op: Op, reflected: bool = False) -> Callable[["Node", Any], "Node"]:
    def method(self: "Node", other: Any) -> "Node":
        other = other if type(other) is Node else self.like(other)
        return self.graph.apply(op, other, self) if reflected else self.graph.apply(op, self, other)

    return method


class Node:
    """One scalar. `detail` holds what `op` needs besides its `args`; `verify.py` has its type for each.

    `loops` has a bit for each loop whose iteration the value depends on. The highest is where it is computed.
    It is `strict` unless only code that `hints.loosely` marks has asked for it.
    """

    __slots__ = ("args", "detail", "dtype", "graph", "id", "loops", "op", "strict")
    __array_ufunc__ = None  # so that `numpy_scalar * node` comes here
    shape: tuple[int, ...] = ()

    def __init__(
        self, graph: "Graph", op: Op, args: tuple["Node", ...], dtype: np.dtype, detail: object = None
    ) -> None:
        self.graph, self.op, self.args, self.dtype, self.detail = graph, op, args, dtype, detail
        self.id = graph.size = graph.size + 1
        self.loops, self.strict = 0, graph.strict
        for arg in args:
            self.loops |= arg.loops

    __add__, __radd__ = _operator(Op.ADD), _operator(Op.ADD, reflected=True)
    __sub__, __rsub__ = _operator(Op.SUB), _operator(Op.SUB, reflected=True)
    __mul__, __rmul__ = _operator(Op.MUL), _operator(Op.MUL, reflected=True)
    divided_by, __rtruediv__ = _operator(Op.DIV), _operator(Op.DIV, reflected=True)
    __lt__, __gt__ = _operator(Op.LT), _operator(Op.LT, reflected=True)
    __le__, __ge__ = _operator(Op.LE), _operator(Op.LE, reflected=True)
    __and__, __or__, __xor__ = _operator(Op.AND), _operator(Op.OR), _operator(Op.XOR)
    __lshift__, __rshift__ = _operator(Op.SHIFT_LEFT), _operator(Op.SHIFT_RIGHT)
    equals, differs = _operator(Op.EQ), _operator(Op.NE)
    at_least, at_most = _operator(Op.MAX), _operator(Op.MIN)

    def __truediv__(self, other: Any) -> "Node":
        """Unlike `divided_by`, it leaves a literal zero as it is, so that a matrix stays sparse."""
        return self if self.is_number(0) else self.divided_by(other)

    def __neg__(self) -> "Node":
        return self.apply(Op.NEG)

    def __abs__(self) -> "Node":
        return self.apply(Op.ABS)

    def __invert__(self) -> "Node":
        return self ^ ~self.dtype.type(0)

    def like(self, number: Any) -> "Node":
        return number if type(number) is Node else self.graph.constant(number, self.dtype)

    def apply(self, op: Op, *others: Any) -> "Node":
        return self.graph.apply(op, self, *map(self.like, others))

    def to(self, dtype: Any) -> "Node":
        """Converted. A float must be in the range of an integer `dtype`."""
        return self if self.dtype == dtype else self.graph.apply(Op.CONVERT, self, detail=np.dtype(dtype))

    def bits_as(self, dtype: Any) -> "Node":
        return self if self.dtype == dtype else self.graph.apply(Op.BITCAST, self, detail=np.dtype(dtype))

    def clamped(self, low: Any, high: Any) -> "Node":
        return self.at_least(low).at_most(high)

    def detail_as(self, kind: type[T]) -> T:
        assert isinstance(self.detail, kind)
        return self.detail

    @property
    def value(self) -> Any:
        """A constant's NumPy scalar, or a constant table's array."""
        assert self.op in _WITH_VALUE
        return self.detail

    @property
    def loop(self) -> "Loop":
        """The loop that it runs, or is a carry of."""
        return self.detail_as(Loop)

    @property
    def depth(self) -> int:
        """The number of the loop that computes it. The higher, the more often."""
        return self.loops.bit_length()

    @property
    def is_constant(self) -> bool:
        return self.op is _CONSTANT

    def is_number(self, number: float) -> bool:
        return self.op is _CONSTANT and self.detail == number


def where(condition: Node, a: Any, b: Any, op: Op = Op.SELECT) -> Node:
    """`a` if `condition` holds, else `b`. Plain numbers take the other's type, or else float64."""
    graph = condition.graph
    dtype = a.dtype if type(a) is Node else b.dtype if type(b) is Node else F64
    a, b = (x if type(x) is Node else graph.constant(x, dtype) for x in (a, b))
    return graph.apply(op, condition, a, b)


def branch(condition: Node, a: Any, b: Any) -> Node:
    """Like `where`, but what only `a` needs is skipped while the condition holds in no lane."""
    return where(condition, a, b, Op.BRANCH)


@dataclasses.dataclass(eq=False)
class Loop:
    """While its condition holds in any lane, each carry takes its `following` value. `length` is known for a scan."""

    graph: "Graph"
    bit: int
    length: int | None
    following: dict[Node, Node] = dataclasses.field(default_factory=dict)

    def carry(self, start: Node) -> Node:
        node = Node(self.graph, Op.CARRY, (start,), start.dtype, self)
        node.loops = self.bit
        return node

    def close(self, condition: Node, following: dict[Node, Node], collected: Iterable[Node] = ()) -> Node:
        """The node that runs the loop. Only the values named in `collected` can be read for every iteration."""
        self.following = following
        node = Node(self.graph, Op.LOOP, (condition,), BOOL, self)
        for part in (*following.values(), *(carry.args[0] for carry in following), *collected):
            node.loops |= part.loops
        node.loops &= ~self.bit
        return node


def _result_type(op: Op, args: tuple[Node, ...], detail: Any) -> np.dtype:
    if op in COMPARISONS:
        return BOOL
    if op in CASTS:
        return detail
    return args[-1].dtype if op in CHOICES else args[0].dtype


class Graph:
    """Makes nodes. An expression that occurs twice becomes one node.

    `simplified(op, args, dtype)` may give another node in a new one's place. Nodes are `strict` while the graph is.
    """

    def __init__(self, simplified: Callable[[Op, tuple[Node, ...], np.dtype], Node | None]) -> None:
        self.size, self.strict = 0, True
        self._simplified, self._loops = simplified, 0
        self._known: dict[Hashable, Node] = {}
        self._replaced: dict[Hashable, Node] = {}

    @contextlib.contextmanager
    def being(self, strict: bool) -> Iterator[None]:
        outer, self.strict = self.strict, strict
        try:
            yield
        finally:
            self.strict = outer

    def constant(self, value: Any, dtype: np.dtype = F64) -> Node:
        scalar = dtype.type(value) if dtype.kind == "f" else np.asarray(value).astype(dtype)[()]
        key = (dtype, scalar.tobytes())
        if key not in self._known:
            self._known[key] = Node(self, Op.CONSTANT, (), dtype, scalar)
        return self._known[key]

    def table(self, values: np.ndarray) -> Node:
        """Constants in memory, as float64 or int64, for `load` to read."""
        key = (values.dtype, values.shape, values.tobytes())
        if key not in self._known:
            self._known[key] = Node(self, Op.TABLE, (), values.dtype, values)
        return self._known[key]

    def variable(self, dtype: np.dtype, op: Op = Op.VARIABLE, detail: Hashable = None) -> Node:
        return Node(self, op, (), dtype, detail)

    def apply(self, op: Op, *args: Node, detail: Hashable = None) -> Node:
        if op in COMMUTATIVE and args[0].id > args[1].id:
            args = args[::-1]
        key = (op, args, detail)
        node = self._known.get(key)
        if node is not None:
            node.strict |= self.strict
            return node
        # Simplifying may make further nodes, which must be strict if this one is.
        node = self._replaced.get((key, self.strict))
        if node is None:
            dtype = _result_type(op, args, detail)
            if node := self._simplified(op, args, dtype):
                self._replaced[key, self.strict] = node
            else:
                node = self._known[key] = Node(self, op, args, dtype, detail)
        return node

    def loop(self, length: int | None = None) -> Loop:
        self._loops += 1
        return Loop(self, 1 << self._loops, length)

    def after(self, loop: Node, op: Op, value: Node) -> Node:
        """A carry's `final` value, or a table of a value that the loop has `collected`."""
        node = Node(self, op, (loop, value), value.dtype)
        node.loops = loop.loops
        return node


def operands(node: Node) -> tuple[Node, ...]:
    return (*node.args, node.loop.following[node]) if node.op is _CARRY else node.args


def value_operands(node: Node) -> tuple[Node, ...]:
    """Without those that only a derivative would need."""
    return node.args[:1] if node.op in MARKS else operands(node)


def needed(outputs: Iterable[Node], since: int = 0, through: Callable[[Node], Iterable[Node]] = operands) -> list[Node]:
    """The nodes that `outputs` depend on, in the order in which they were made, from number `since` on."""
    found: set[Node] = set()
    waiting = list(outputs)
    while waiting:
        node = waiting.pop()
        if node.id >= since and node not in found:
            found.add(node)
            waiting += through(node)
    return sorted(found, key=lambda node: node.id)


def spread(
    nodes: Sequence[Node], marks: dict[Node, int], passes: Callable[[Node], bool] = lambda _: True
) -> dict[Node, int]:
    """For each node, the union of the bits that `marks` gives to the nodes it depends on."""
    marks, open_to = dict(marks), [node for node in nodes if node not in marks and passes(node)]
    carries = [node for node in open_to if node.op is Op.CARRY]
    while True:
        for node in open_to:
            bits = 0
            for operand in operands(node):
                bits |= marks.get(operand, 0)
            marks[node] = bits
        if not any(marks.get(carry.loop.following[carry], 0) & ~marks[carry] for carry in carries):
            return marks


class Rebuild:
    """Copies a graph node by node, loops included: the base of every pass.

    Subclasses say what becomes of an `operation`. A node that is not among `nodes` stays as it is.
    """

    def __init__(self, graph: Graph, nodes: Sequence[Node]) -> None:
        self.graph, self.nodes = graph, nodes
        self.copies: dict[Node, Node] = {}
        self.loops: dict[Loop, Loop] = {}
        self.carries: dict[Loop, list[Node]] = collections.defaultdict(list)
        self.collected: dict[Node, list[Node]] = collections.defaultdict(list)
        for node in nodes:
            if node.op is Op.COLLECTED:
                self.collected[node.args[0]].append(node.args[1])

    def copy_of(self, node: Node) -> Node:
        return self.copies.get(node, node)

    def run(self) -> None:
        graph, copies = self.graph, self.copies
        with graph.being(graph.strict):
            for node in self.nodes:
                if node.args:
                    graph.strict, args = node.strict, [copies.get(arg, arg) for arg in node.args]
                    copies[node] = self._of_loop(node, args) if node.op in _OF_LOOPS else self.operation(node, args)

    def _of_loop(self, node: Node, args: list[Node]) -> Node:
        if node.op is Op.CARRY:
            return self.carry(node, args[0])
        if node.op is Op.LOOP:
            return self._new_loop(node.loop).close(args[0], *self.loop_ends(node))
        return self.after(node, *args)

    def _new_loop(self, loop: Loop) -> Loop:
        if loop not in self.loops:
            self.loops[loop] = self.graph.loop(loop.length)
        return self.loops[loop]

    def carry(self, node: Node, start: Node) -> Node:
        self.carries[node.loop].append(node)
        return self._new_loop(node.loop).carry(start)

    def loop_ends(self, node: Node) -> tuple[dict[Node, Node], list[Node]]:
        """What follows each carry of the copied loop, and the values that it collects."""
        loop = node.loop
        following = {self.copies[carry]: self.copy_of(loop.following[carry]) for carry in self.carries[loop]}
        return following, [self.copy_of(value) for value in self.collected[node]]

    def after(self, node: Node, loop: Node, value: Node) -> Node:
        return self.graph.after(loop, node.op, value)

    def operation(self, node: Node, args: list[Node]) -> Node:
        return self.graph.apply(node.op, *args, detail=node.detail)
