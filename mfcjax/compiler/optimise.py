"""Cheaper arithmetic wherever no last bit decides, and elementary functions in terms of what a processor has."""

import collections
import math
from collections.abc import Callable, Mapping, Sequence

from mfcjax.compiler.exact import exact_nodes
from mfcjax.compiler.graph import F64, Graph, Node, needed, value_operands, where
from mfcjax.compiler.ops import MARKS, Op
from mfcjax.compiler.rebuild import Rebuild

Expansions = Mapping[Op, Callable[..., Node]]


class _Optimiser(Rebuild):
    def __init__(self, graph: Graph, nodes: Sequence[Node], expansions: Expansions) -> None:
        super().__init__(graph, nodes)
        self.expansions, self.exact = expansions, exact_nodes(nodes)
        self.divisions = collections.Counter(n.args[1] for n in nodes if n.op is Op.DIV and n not in self.exact)

    def operation(self, node: Node, args: list[Node]) -> Node:
        op, is_exact = node.op, node in self.exact
        if op in MARKS:
            return args[0]
        if op in (Op.MAX, Op.MIN):
            return _extreme(op, *args)
        if node.dtype.kind == "f" and op in self.expansions:
            return self.expansions[op](*(arg.to(F64) for arg in args)).to(node.dtype)
        if op is Op.MUL and is_exact:
            return self.graph.apply(Op.ROUNDED_MUL, *args)
        if op is Op.DIV and is_exact and _has_exact_reciprocal(args[1]):
            return self.graph.apply(Op.ROUNDED_MUL, args[0], 1 / args[1])
        if node.dtype == F64 and not is_exact:
            if op is Op.MUL:
                return _product(*args)
            if op is Op.DIV and (args[1].depth < args[0].depth or self.divisions[node.args[1]] > 1):
                return _product(args[0], 1 / args[1])  # the reciprocal is shared, or leaves the loop
            if op is Op.DIV:
                return _quotient(*args)
        return super().operation(node, args)


def _has_exact_reciprocal(x: Node) -> bool:
    return x.is_constant and abs(math.frexp(x.value)[0]) == 0.5 and 1e-30 < abs(x.value) < 1e30


def _product(a: Node, b: Node) -> Node:
    """a × b, with the factors that a loop does not change gathered, so that they are multiplied once."""
    for steady, other in ((a, b), (b, a)):
        if other.op is Op.MUL and steady.depth < other.depth:
            for factor, rest in (other.args, other.args[::-1]):
                if factor.depth < other.depth:
                    return (steady * factor) * rest
    return a * b


def _quotient(a: Node, b: Node) -> Node:
    """a / b. A division is slow, so it does not wait for its divisor to be halved or doubled."""
    if b.op is Op.MUL:
        for factor, rest in (b.args, b.args[::-1]):
            if _has_exact_reciprocal(factor):
                return (a * (1 / factor)).divided_by(rest)
    return a.divided_by(b)


def _extreme(op: Op, a: Node, b: Node) -> Node:
    """A NaN on either side comes out. The test for one falls on the operand that changes least, and leaves the loop."""
    a, b = sorted((a, b), key=lambda node: (not node.is_constant, node.depth))
    extreme = where(a > b if op is Op.MAX else a < b, a, b)
    return extreme + where(a.equals(a), 0, a) if a.dtype.kind == "f" else extreme


def optimised(graph: Graph, outputs: Sequence[Node], expansions: Expansions) -> list[Node]:
    """No mark, `MAX` or `MIN` is left, and no operation on floats that `expansions` has a formula for."""
    optimiser = _Optimiser(graph, needed(outputs, through=value_operands), expansions)
    optimiser.run()
    return [optimiser.copy_of(output) for output in outputs]
