"""What is found out about a graph to keep its C small.

That is the range of each whole number, the values that can be computed once beforehand, and the few that must be tested
to know that many are finite.
"""

import itertools
import math
import operator
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from mfcjax.compiler.graph import BOOL, Node, Rebuild, needed, operands, spread
from mfcjax.compiler.ops import CHOICES, MARKS, TABLES, Op

_EXTREME_AT_THE_ENDS = {Op.ADD: operator.add, Op.SUB: operator.sub, Op.MUL: operator.mul, Op.NEG: operator.neg}
_EXTREME_AT_THE_ENDS |= {Op.MAX: max, Op.MIN: min}
_NO_VALUES = TABLES | {Op.LOOP, Op.CONSTANT}
_PROPAGATES_NON_FINITE = {Op.ADD, Op.SUB, Op.MUL, Op.NEG, Op.ABS}


class ValueRange(NamedTuple):
    low: int
    high: int

    @classmethod
    def of(cls, dtype: np.dtype) -> "ValueRange":
        return cls(0, 1) if dtype == BOOL else cls(int(np.iinfo(dtype).min), int(np.iinfo(dtype).max))

    def lies_in(self, other: "ValueRange") -> bool:
        return other.low <= self.low and self.high <= other.high


def _hull(values: Sequence[int]) -> ValueRange:
    return ValueRange(min(values), max(values))


class ValueRanges(dict[Node, ValueRange]):
    """The range of each whole number. Most are indices, which then need neither 64 bits nor a guard.

    The `nodes` are all that a program needs, in their order. Those that are `proven` never wrap around.
    """

    def __init__(self, nodes: Sequence[Node]) -> None:
        self.proven: set[Node] = set()
        for node in nodes:
            if node.dtype.kind != "f":
                found, whole = self._found(node), ValueRange.of(node.dtype)
                if found and found.lies_in(whole):
                    self.proven.add(node)
                self[node] = found if found and node in self.proven else whole

    def _found(self, node: Node) -> ValueRange | None:
        op, args = node.op, node.args
        if op in (Op.CONSTANT, Op.TABLE):
            return ValueRange(int(node.value.min()), int(node.value.max()))
        if op is Op.CARRY:
            return self._counting(node)
        if op in MARKS or op in (Op.CONVERT, Op.LOAD):
            return self.get(args[0])
        if op in CHOICES:
            return _hull([*self[args[1]], *self[args[2]]])
        if node.dtype == BOOL:
            return None
        if op in _EXTREME_AT_THE_ENDS:
            return _hull([_EXTREME_AT_THE_ENDS[op](*ends) for ends in itertools.product(*(self[arg] for arg in args))])
        if op in (Op.DIV, Op.REM, Op.SHIFT_RIGHT, Op.AND) and all(self[arg].low >= 0 for arg in args):
            (low, high), (least, most) = self[args[0]], self[args[1]]
            if op is Op.DIV and least > 0:
                return ValueRange(low // most, high // least)
            return ValueRange(0, min(high, most) if op in (Op.REM, Op.AND) else high)
        return None

    def _counting(self, carry: Node) -> ValueRange | None:
        """That of a loop's variable which moves by a constant."""
        following, length = carry.loop.following[carry], carry.loop.length
        steps = [arg for arg in following.args if arg.is_constant]
        if length is None or following.op is not Op.ADD or carry not in following.args or not steps:
            return None
        start = self[carry.args[0]]
        return _hull([*start, *(end + length * int(steps[0].value) for end in start)])


def inputs_of(outputs: Sequence[Node]) -> list[Node]:
    return [node for node in needed(outputs) if node.op is Op.INPUT]


def precomputable(outputs: Sequence[Node], fixed: Collection[Node]) -> list[Node]:
    """The last values on the way to the `outputs` that depend on no input but the `fixed` ones."""
    nodes = needed(outputs)
    moves = spread(nodes, {node: 1 for node in nodes if node.op is Op.INPUT and node not in fixed})

    def is_ready(node: Node) -> bool:
        return not moves[node] and not node.loops and node.op not in _NO_VALUES

    return list(filter(is_ready, needed(outputs, through=lambda node: () if is_ready(node) else operands(node))))


class Substitution(Rebuild):
    """A copy in which the `known` nodes are not computed. `given` has the text for what stands in their place."""

    def __init__(self, outputs: Sequence[Node], known: Mapping[Node, str]) -> None:
        nodes = needed(outputs, through=lambda node: () if node in known else operands(node))
        super().__init__(outputs[0].graph, [node for node in nodes if node not in known])
        self.copies = {node: self.graph.variable(node.dtype) for node in nodes if node in known}
        self.given = {variable: known[node] for node, variable in self.copies.items()}
        self.run()


def _propagating_operands(node: Node) -> Sequence[Node]:
    """Its operands that make it infinite or NaN if they are."""
    if node.op in _PROPAGATES_NON_FINITE:
        return node.args
    return node.args[:1] if node.op is Op.DIV else ()


def finiteness_tests(values: Sequence[Node], doubtful: Collection[Node] = ()) -> list[Node]:
    """Those of the `values` and the `doubtful` inputs that are finite only if all are. Other inputs are finite."""
    candidates = list(dict.fromkeys([*values, *doubtful]))
    sources = [operand for node in candidates for operand in _propagating_operands(node)]
    implied = set(needed(sources, through=_propagating_operands))

    def is_sure(node: Node) -> bool:
        if node.op is Op.SELECT:
            return all(arg in implied or arg in candidates or is_sure(arg) for arg in node.args[1:])
        return math.isfinite(node.value) if node.is_constant else node.op is Op.INPUT and node not in doubtful

    return [node for node in candidates if node not in implied and not is_sure(node)]


def is_defined_for_any_input(outputs: Sequence[Node]) -> bool:
    """Whether computing them is defined even if an input is not finite. Making an integer of a NaN is not."""
    conversions = (node for node in needed(outputs) if node.op is Op.CONVERT)
    return not any(node.args[0].dtype.kind == "f" and node.dtype.kind != "f" for node in conversions)
