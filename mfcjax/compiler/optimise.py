"""The last pass: cheaper arithmetic, and elementary functions in terms of what a processor has."""

import collections
from collections.abc import Sequence

from mfcjax.compiler.elementary import EXPANSIONS
from mfcjax.compiler.graph import F64, Graph, Node, needed, where
from mfcjax.compiler.rebuild import Rebuild

_ROUNDS = {"floor", "ceil", "rint", "rem", "convert", "eq", "ne"}
_ENDS_AT_ZERO = {"sqrt", "pow", "log"}
_ENDS_AT_ONE = {"asin", "acos", "acosh", "atanh"}
_ARITHMETIC = {"add", "sub", "mul", "div", "neg", "abs", "select", "branch", "max", "min", "stop_gradient", "custom"}
_REACH = 6  # operations


def _delicate_operands(node: Node) -> tuple[Node, ...]:
    if node.op in _ENDS_AT_ZERO:
        return node.args[:1] if node.args[0].op == "sub" else ()  # only a difference can slip under zero
    is_test_for_nan = node.op in ("eq", "ne") and node.args[0] is node.args[1]
    return node.args if (node.op in _ROUNDS or node.op in _ENDS_AT_ONE) and not is_test_for_nan else ()


def _delicate(nodes: Sequence[Node]) -> set[Node]:
    """Where the last bit decides: floor(49 / 49) is 1 and √(1 − 49 / 49) is 0, but not with 49 × (1 / 49)."""
    front = {operand for node in nodes for operand in _delicate_operands(node)}
    found: set[Node] = set()
    for _ in range(_REACH):
        found |= front
        front = {arg for node in front if node.op in _ARITHMETIC for arg in node.args if arg.dtype.kind == "f"} - found
    return found


class _Optimiser(Rebuild):
    def __init__(self, graph: Graph, nodes: Sequence[Node]) -> None:
        super().__init__(graph, nodes)
        self.literal = _delicate(nodes)
        self.divisions = collections.Counter(node.args[1] for node in nodes if node.op == "div")

    def operation(self, node: Node, args: list[Node]) -> Node:
        if node.op in ("stop_gradient", "custom", "operands"):
            return args[0]
        if node.op == "mul" and node in self.literal:
            return self.graph.apply("mul", *args, detail="rounded")  # it is not fused with a sum
        if node.op in ("max", "min"):
            return _extreme(node.op, *args)
        if node.dtype.kind == "f" and node.op in EXPANSIONS:
            return EXPANSIONS[node.op](*(arg.to(F64) for arg in args)).to(node.dtype)
        if node.dtype == F64 and node not in self.literal:
            if node.op == "mul":
                return _product(*args)
            if node.op == "div" and (args[1].depth < args[0].depth or self.divisions[node.args[1]] > 1):
                return _product(args[0], 1 / args[1])  # the reciprocal is shared, or leaves the loop
        return super().operation(node, args)


def _product(a: Node, b: Node) -> Node:
    """a × b, with the factors that a loop does not change gathered, so that they are multiplied once."""
    for steady, other in ((a, b), (b, a)):
        if other.op == "mul" and steady.depth < other.depth:
            for factor, rest in (other.args, other.args[::-1]):
                if factor.depth < other.depth:
                    return (steady * factor) * rest
    return a * b


def _extreme(op: str, a: Node, b: Node) -> Node:
    """A NaN on either side comes out. The test for one falls on the operand that changes least, and leaves the loop."""
    a, b = sorted((a, b), key=lambda node: (not node.is_constant, node.depth))
    extreme = where(a > b if op == "max" else a < b, a, b)
    return extreme + where(a.equals(a), 0, a) if a.dtype.kind == "f" else extreme


def optimised(graph: Graph, outputs: Sequence[Node]) -> list[Node]:
    optimiser = _Optimiser(graph, needed(outputs))
    optimiser.run()
    return [optimiser.copy_of(output) for output in outputs]
