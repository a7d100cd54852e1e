"""A program as a graph of scalars, simplified as it is built.

Every operation is pure and defined for all operands, so a node may be computed early, or not at all. The order
in which nodes are made is one in which they can be computed.
"""

import dataclasses
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any

import numpy as np

from mfcjax.compiler.simplify import simplified

F64, I64, U64, BOOL = (np.dtype(kind) for kind in (np.float64, np.int64, np.uint64, np.bool_))

COMMUTATIVE = {"add", "mul", "and", "or", "xor", "eq", "ne"}
_COMPARISONS = {"lt", "le", "eq", "ne"}


def _operator(op: str, reflected: bool = False) -> Callable[["Node", Any], "Node"]:
    def method(self: "Node", other: Any) -> "Node":
        other = other if type(other) is Node else self.like(other)
        return self.graph.apply(op, other, self) if reflected else self.graph.apply(op, self, other)

    return method


class Node:
    """One scalar. `detail` holds what `op` needs besides its `args`, such as a constant's value.

    `loops` has a bit for each loop whose iteration the value depends on. The highest is where it is computed.
    """

    __slots__ = ("args", "detail", "dtype", "graph", "id", "loops", "op")
    __array_ufunc__ = None  # so that `numpy_scalar * node` comes here
    shape: tuple[int, ...] = ()

    def __init__(self, graph: "Graph", op: str, args: tuple["Node", ...], dtype: np.dtype, detail: Any = None) -> None:
        self.graph, self.op, self.args, self.dtype, self.detail = graph, op, args, dtype, detail
        self.id = graph.size = graph.size + 1
        self.loops = 0
        for arg in args:
            self.loops |= arg.loops

    __add__, __radd__ = _operator("add"), _operator("add", reflected=True)
    __sub__, __rsub__ = _operator("sub"), _operator("sub", reflected=True)
    __mul__, __rmul__ = _operator("mul"), _operator("mul", reflected=True)
    __truediv__, __rtruediv__ = _operator("div"), _operator("div", reflected=True)
    __lt__, __gt__ = _operator("lt"), _operator("lt", reflected=True)
    __le__, __ge__ = _operator("le"), _operator("le", reflected=True)
    __and__, __or__, __xor__ = _operator("and"), _operator("or"), _operator("xor")
    __lshift__, __rshift__ = _operator("shift_left"), _operator("shift_right")
    equals, differs = _operator("eq"), _operator("ne")
    at_least, at_most = _operator("max"), _operator("min")

    def __neg__(self) -> "Node":
        return self.apply("neg")

    def __abs__(self) -> "Node":
        return self.apply("abs")

    def __invert__(self) -> "Node":
        return self ^ ~self.dtype.type(0)

    def like(self, number: Any) -> "Node":
        return number if type(number) is Node else self.graph.constant(number, self.dtype)

    def apply(self, op: str, *others: Any) -> "Node":
        return self.graph.apply(op, self, *map(self.like, others))

    def to(self, dtype: Any) -> "Node":
        """Converted. A float must be in the range of an integer `dtype`."""
        return self if self.dtype == dtype else self.graph.apply("convert", self, detail=np.dtype(dtype))

    def bits_as(self, dtype: Any) -> "Node":
        return self if self.dtype == dtype else self.graph.apply("bitcast", self, detail=np.dtype(dtype))

    def clamped(self, low: Any, high: Any) -> "Node":
        return self.at_least(low).at_most(high)

    @property
    def depth(self) -> int:
        """The number of the loop that computes it. The higher, the more often."""
        return self.loops.bit_length()

    @property
    def is_constant(self) -> bool:
        return self.op == "constant"

    def is_number(self, number: float) -> bool:
        return self.op == "constant" and self.detail == number


def where(condition: Node, a: Any, b: Any, op: str = "select") -> Node:
    """`a` if `condition` holds, else `b`. Plain numbers take the other's type, or else float64."""
    graph = condition.graph
    dtype = a.dtype if type(a) is Node else b.dtype if type(b) is Node else F64
    a, b = (x if type(x) is Node else graph.constant(x, dtype) for x in (a, b))
    return graph.apply(op, condition, a, b)


def branch(condition: Node, a: Any, b: Any) -> Node:
    """Like `where`, but what only `a` needs is skipped while the condition holds in no lane."""
    return where(condition, a, b, "branch")


@dataclasses.dataclass(eq=False)
class Loop:
    """While its condition holds in any lane, each carry takes its `following` value. `length` is known for a scan."""

    graph: "Graph"
    bit: int
    length: int | None
    following: dict[Node, Node] = dataclasses.field(default_factory=dict)

    def carry(self, start: Node) -> Node:
        node = Node(self.graph, "carry", (start,), start.dtype, self)
        node.loops = self.bit
        return node

    def close(self, condition: Node, following: dict[Node, Node], collected: Iterable[Node] = ()) -> Node:
        """The node that runs the loop. Only the values named in `collected` can be read for every iteration."""
        self.following = following
        node = Node(self.graph, "loop", (condition,), BOOL, self)
        for part in (*following.values(), *(carry.args[0] for carry in following), *collected):
            node.loops |= part.loops
        node.loops &= ~self.bit
        return node


class Graph:
    """Makes nodes. An expression that occurs twice becomes one node."""

    def __init__(self) -> None:
        self.size = 0
        self._loops = 0
        self._known: dict[Hashable, Node] = {}

    def constant(self, value: Any, dtype: np.dtype = F64) -> Node:
        scalar = dtype.type(value) if dtype.kind == "f" else np.asarray(value).astype(dtype)[()]
        key = (dtype, scalar.tobytes())
        if key not in self._known:
            self._known[key] = Node(self, "constant", (), dtype, scalar)
        return self._known[key]

    def table(self, values: np.ndarray) -> Node:
        """Constants in memory, as float64 or int64, for `load` to read."""
        key = (values.dtype, values.shape, values.tobytes())
        if key not in self._known:
            self._known[key] = Node(self, "table", (), values.dtype, values)
        return self._known[key]

    def variable(self, dtype: np.dtype, op: str = "variable", detail: Any = None) -> Node:
        return Node(self, op, (), dtype, detail)

    def apply(self, op: str, *args: Node, detail: Hashable = None) -> Node:
        if op in COMMUTATIVE and args[0].id > args[1].id:
            args = args[::-1]
        key = (op, args, detail)
        node = self._known.get(key)
        if node is None:
            dtype: Any = args[-1 if op in ("select", "branch") else 0].dtype
            dtype = BOOL if op in _COMPARISONS else detail if op in ("convert", "bitcast") else dtype
            node = self._known[key] = simplified(op, args, dtype) or Node(self, op, args, dtype, detail)
        return node

    def loop(self, length: int | None = None) -> Loop:
        self._loops += 1
        return Loop(self, 1 << self._loops, length)

    def after(self, loop: Node, op: str, value: Node) -> Node:
        """A carry's `final` value, or a table of a value that the loop has `collected`."""
        node = Node(self, op, (loop, value), value.dtype)
        node.loops = loop.loops
        return node


def operands(node: Node) -> tuple[Node, ...]:
    return (*node.args, node.detail.following[node]) if node.op == "carry" else node.args


def needed(outputs: Iterable[Node], since: int = 0) -> list[Node]:
    """The nodes that `outputs` depend on, in the order in which they were made, from number `since` on."""
    found: set[Node] = set()
    waiting = list(outputs)
    while waiting:
        node = waiting.pop()
        if node.id >= since and node not in found:
            found.add(node)
            waiting += operands(node)
    return sorted(found, key=lambda node: node.id)


def spread(
    nodes: Sequence[Node], marks: dict[Node, int], passes: Callable[[Node], bool] = lambda _: True
) -> dict[Node, int]:
    """For each node, the union of the bits that `marks` gives to the nodes it depends on."""
    marks, open_to = dict(marks), [node for node in nodes if node not in marks and passes(node)]
    carries = [node for node in open_to if node.op == "carry"]
    while True:
        for node in open_to:
            bits = 0
            for operand in operands(node):
                bits |= marks.get(operand, 0)
            marks[node] = bits
        if not any(marks.get(carry.detail.following[carry], 0) & ~marks[carry] for carry in carries):
            return marks
