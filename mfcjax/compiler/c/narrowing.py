"""What a graph needs before it is computed in float32: sums that lose no increment, and constants in range."""

import math
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from mfcjax.compiler.graph import F64, Node, Rebuild, needed, operands
from mfcjax.compiler.ops import CHOICES, Op

_FLOAT32 = np.finfo(np.float32)
_SMALLEST, _LARGEST = float(_FLOAT32.tiny), float(_FLOAT32.max)


def is_beyond_float32(value: float) -> bool:
    """Subnormal numbers count as beyond it, since many processors take them for 0."""
    return bool(value) and math.isfinite(value) and not _SMALLEST <= abs(value) <= _LARGEST


def within_float32(value: float) -> float:
    """The nearest number in its range. So none becomes 0 or infinite that is not."""
    return math.copysign(min(max(abs(value), _SMALLEST), _LARGEST), value) if is_beyond_float32(value) else value


def constants_beyond_float32(outputs: Sequence[Node]) -> list[float]:
    constants = (node for node in needed(outputs) if node.op in (Op.CONSTANT, Op.TABLE) and node.dtype == F64)
    return list(dict.fromkeys(x for node in constants for x in np.ravel(node.value).tolist() if is_beyond_float32(x)))


def _added_terms(node: Node) -> Sequence[Node]:
    if node.op is Op.ADD:
        return node.args
    return node.args[:1] if node.op is Op.SUB else ()


def _is_a_term(term: Node, total: Node) -> bool:
    return term in needed(_added_terms(total), through=_added_terms)


def _increment(total: Node, state: Node) -> Node:
    """The `total` without the `state`, which is one of its terms."""
    rests = {state: state.like(0)}
    for node in needed([total], through=_added_terms):
        terms = _added_terms(node)
        if terms and terms[0] in rests:
            rests[node] = rests[terms[0]].apply(node.op, node.args[1])
        elif terms and terms[-1] in rests:
            rests[node] = terms[0] + rests[terms[-1]]
    return rests[total]


def _arms(node: Node) -> Sequence[Node]:
    return node.args[1:] if node.op in CHOICES else ()


class Compensation(Rebuild):
    """A copy in which states advance by Kahan's summation, so that no increment is too small to move them.

    A state is summed if its `following` value is itself plus other terms, or a choice of such a sum, as under a limit.
    It then gets a variable in `remainders`, for what rounding has kept out of it so far. The `others` are copied too,
    and the `known` nodes are not.
    """

    def __init__(self, following: Mapping[Node, Node], others: Sequence[Node], known: Collection[Node]) -> None:
        nodes = needed([*following.values(), *others], through=lambda node: () if node in known else operands(node))
        super().__init__(nodes[0].graph, [node for node in nodes if node not in known])
        self._following, self._left = following, dict[tuple[Node, Node], Node]()
        self._summed = {
            total: state
            for state, value in following.items()
            for total in needed([value], through=_arms)
            if _is_a_term(state, total)
        }
        self.remainders = {state: self.graph.variable(state.dtype) for state in dict.fromkeys(self._summed.values())}
        self.run()

    def operation(self, node: Node, args: list[Node]) -> Node:
        copy = super().operation(node, args)
        if node not in self._summed:
            return copy
        state = self._summed[node]
        increment, remainder = _increment(copy, state), self.remainders[state]
        if not _is_a_term(remainder, increment):  # else this sum goes on from another one of the same state
            increment += remainder
        total = state + increment
        self._left[state, node] = increment - (total - state)
        return total

    def next_remainder(self, state: Node) -> Node:
        """It is 0 where the state is given a value that is no such sum."""
        left = {state: self.remainders[state]}
        for node in needed([self._following[state]], through=_arms):
            if node.op in CHOICES:
                left[node] = self.graph.apply(node.op, self.copy_of(node.args[0]), *(left[arm] for arm in _arms(node)))
            elif node is not state:
                left[node] = self._left.get((state, node), state.like(0))
        return left[self._following[state]]
