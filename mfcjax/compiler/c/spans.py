"""The range of each whole number in a graph. Most are indices, which then need neither 64 bits nor a guard."""

import itertools
import operator
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mfcjax.compiler.graph import BOOL, Node
from mfcjax.compiler.ops import CHOICES, MARKS, Op

_AT_THE_CORNERS = {Op.ADD: operator.add, Op.SUB: operator.sub, Op.MUL: operator.mul, Op.NEG: operator.neg}
_AT_THE_CORNERS |= {Op.MAX: max, Op.MIN: min}


class Span(NamedTuple):
    low: int
    high: int

    @classmethod
    def of(cls, dtype: np.dtype) -> "Span":
        return cls(0, 1) if dtype == BOOL else cls(int(np.iinfo(dtype).min), int(np.iinfo(dtype).max))

    def lies_in(self, other: "Span") -> bool:
        return other.low <= self.low and self.high <= other.high


def _around(values: Sequence[int]) -> Span:
    return Span(min(values), max(values))


class Spans(dict[Node, Span]):
    """For all the `nodes` that a program needs, in their order. Those that are `proven` never wrap around."""

    def __init__(self, nodes: Sequence[Node]) -> None:
        self.proven: set[Node] = set()
        for node in nodes:
            if node.dtype.kind != "f":
                found, whole = self._found(node), Span.of(node.dtype)
                if found and found.lies_in(whole):
                    self.proven.add(node)
                self[node] = found if found and node in self.proven else whole

    def _found(self, node: Node) -> Span | None:
        op, args = node.op, node.args
        if op in (Op.CONSTANT, Op.TABLE):
            return Span(int(node.value.min()), int(node.value.max()))
        if op is Op.CARRY:
            return self._counting(node)
        if op in MARKS or op in (Op.CONVERT, Op.LOAD):
            return self.get(args[0])
        if op in CHOICES:
            return _around([*self[args[1]], *self[args[2]]])
        if node.dtype == BOOL:
            return None
        if op in _AT_THE_CORNERS:
            return _around([_AT_THE_CORNERS[op](*ends) for ends in itertools.product(*(self[arg] for arg in args))])
        if op in (Op.DIV, Op.REM, Op.SHIFT_RIGHT, Op.AND) and all(self[arg].low >= 0 for arg in args):
            (low, high), (least, most) = self[args[0]], self[args[1]]
            if op is Op.DIV and least > 0:
                return Span(low // most, high // least)
            return Span(0, min(high, most) if op in (Op.REM, Op.AND) else high)
        return None

    def _counting(self, carry: Node) -> Span | None:
        """That of a loop's variable which moves by a constant."""
        following, length = carry.loop.following[carry], carry.loop.length
        steps = [arg for arg in following.args if arg.is_constant]
        if length is None or following.op is not Op.ADD or carry not in following.args or not steps:
            return None
        start = self[carry.args[0]]
        return _around([*start, *(end + length * int(steps[0].value) for end in start)])
