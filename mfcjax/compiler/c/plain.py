"""A graph without its marks, and without the tests that can have only one answer. Its inputs must be finite."""

import math
from collections.abc import Sequence

from mfcjax.compiler.c.spans import Spans
from mfcjax.compiler.graph import BOOL, Node, needed, value_operands, where
from mfcjax.compiler.ops import COMPARISONS, MARKS, Op
from mfcjax.compiler.rebuild import Rebuild


def _is_a_number(x: Node) -> bool:
    """Whether it is sure not to be NaN."""
    if x.op in (Op.NEG, Op.ABS):
        return _is_a_number(x.args[0])
    if x.op is Op.LOAD and x.args[0].op is Op.TABLE:
        return not any(map(math.isnan, x.args[0].value))
    return x.op is Op.INPUT or x.dtype.kind != "f" or (x.is_constant and not math.isnan(x.value))


def _extreme(op: Op, a: Node, b: Node) -> Node:
    """A NaN on either side comes out, which `fmax` would drop."""
    for bound, other in ((a, b), (b, a)):
        if bound.is_number(-math.inf if op is Op.MAX else math.inf):
            return other
    if not _is_a_number(a):
        a, b = b, a
    wins = b < a if op is Op.MAX else a < b
    return where(wins if _is_a_number(a) else wins | a.differs(a), a, b)


class Plain(Rebuild):
    """No mark is left, no `LOGISTIC`, and no `MAX` or `MIN` of floats."""

    def __init__(self, outputs: Sequence[Node]) -> None:
        super().__init__(outputs[0].graph, needed(outputs, through=value_operands))
        self.spans = Spans(self.nodes)
        self.run()

    def operation(self, node: Node, args: list[Node]) -> Node:
        op, is_whole = node.op, args[0].dtype.kind in "iu"
        if op in MARKS:
            return args[0]
        if op in COMPARISONS and args[0] is args[1] and _is_a_number(args[0]):
            return self.graph.constant(op in (Op.EQ, Op.LE), BOOL)
        if op in COMPARISONS and is_whole and (answer := self._foregone(node)) is not None:
            return self.graph.constant(answer, BOOL)
        if op in (Op.MAX, Op.MIN):
            return self._whole_extreme(node, args) if is_whole else _extreme(op, *args)
        if op is Op.POW and args[1].is_number(0.5):  # one instruction, where `powf` is a kilobyte
            return args[0].apply(Op.SQRT)
        if op is Op.LOGISTIC:
            return 1 / (1 + (-args[0]).apply(Op.EXP))
        if op is Op.SUB and args[0] is args[1] and args[0].op is Op.INPUT:
            return args[0].like(0)
        if op is Op.SELECT and args[0].op is Op.XOR and any(arg.is_number(1) for arg in args[0].args):
            return where(next(arg for arg in args[0].args if not arg.is_constant), args[2], args[1])
        return super().operation(node, args)

    def _foregone(self, comparison: Node) -> bool | None:
        a, b = (self.spans[arg] for arg in comparison.args)
        if comparison.op is Op.LT:
            return True if a.high < b.low else False if a.low >= b.high else None
        if comparison.op is Op.LE:
            return True if a.high <= b.low else False if a.low > b.high else None
        return comparison.op is Op.NE if a.high < b.low or b.high < a.low else None

    def _whole_extreme(self, node: Node, args: list[Node]) -> Node:
        a, b = (self.spans[arg] for arg in node.args)
        if a.high <= b.low or b.high <= a.low:
            smaller, larger = args if a.high <= b.low else args[::-1]
            return larger if node.op is Op.MAX else smaller
        return args[0] if args[0] is args[1] else super().operation(node, args)
