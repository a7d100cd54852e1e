"""What a graph needs before it is computed in float32: sums that lose no increment, and constants in range."""

import math
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from mfcjax.compiler.graph import F64, Node, Rebuild, needed, operands
from mfcjax.compiler.ops import CHOICES, Op

_FLOAT32 = np.finfo(np.float32)
_SMALLEST, _LARGEST = float(_FLOAT32.tiny), float(_FLOAT32.max)
_LEAST_FACTOR = 0.5  # a state that keeps less of itself from step to step is within two last places of its goal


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


def _own_term(total: Node, state: Node) -> tuple[Node, Node] | None:
    """The term of the `total` that is the `state`, or else a multiple of it, as in a filter; and its factor."""
    terms = needed(_added_terms(total), through=_added_terms)
    if state in terms:
        return state, state.like(1)
    for term in (term for term in terms if term.op is Op.MUL and state in term.args):
        factor = term.args[1] if term.args[0] is state else term.args[0]
        if not factor.is_constant or factor.value > _LEAST_FACTOR:
            return term, factor
    return None


def _increment(total: Node, state: Node, own_term: Node, factor: Node) -> Node:
    """The `total` less the `state`."""
    rests = {own_term: (factor - 1) * state}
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

    A state is summed if its `following` value is a multiple of itself plus other terms, or a choice of such a sum, as
    under a limit. It then gets a variable in `remainders`, for what rounding has kept out of it so far. The `others`
    are copied too, and the `known` nodes are not.
    """

    def __init__(self, following: Mapping[Node, Node], others: Sequence[Node], known: Collection[Node]) -> None:
        nodes = needed([*following.values(), *others], through=lambda node: () if node in known else operands(node))
        super().__init__(nodes[0].graph, [node for node in nodes if node not in known])
        self._following = following
        self.remainders: dict[Node, Node] = {}
        self._states: dict[Node, Node] = {}  # by each sum, and by each choice among sums
        self._left: dict[Node, Node] = {}  # the remainder that goes with each of those
        for state, value in following.items():
            outcomes = needed([value], through=_arms)
            if sums := [node for node in outcomes if _own_term(node, state)]:
                self.remainders[state] = self.graph.variable(state.dtype)
                self._states |= dict.fromkeys([*sums, *filter(_arms, outcomes)], state)
        self.run()

    def operation(self, node: Node, args: list[Node]) -> Node:
        copy, state = super().operation(node, args), self._states.get(node)
        if state is None:
            return copy
        if node.op in CHOICES:
            self._left[node] = self.graph.apply(node.op, args[0], *(self._left_by(arm, state) for arm in _arms(node)))
            return copy
        own = _own_term(copy, state)
        assert own
        increment, remainder = _increment(copy, state, *own), self.remainders[state]
        if remainder not in needed([increment], through=_added_terms):  # else it goes on from another sum of this state
            increment += remainder
        total = state + increment
        self._left[node] = increment - (total - state)
        return total

    def _left_by(self, value: Node, state: Node) -> Node:
        """Nothing is left where the state is given a value that is no sum of its own."""
        if value is state:
            return self.remainders[state]
        return self._left.get(value, state.like(0)) if self._states.get(value) is state else state.like(0)

    def next_remainder(self, state: Node) -> Node:
        return self._left_by(self._following[state], state)
