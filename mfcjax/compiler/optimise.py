"""Two passes that make a graph cheaper to compute.

`optimised` rewrites arithmetic wherever no last bit decides. 49 / 49 is at least 1 and √(1 − 49 / 49) is 0, but neither
holds with 49 × (1 / 49). So all the strict arithmetic on the way to a strict comparison, a rounding, a pole or the edge
of a domain is *exact*: it is done as it is written, through whatever loops and tables that way leads. The way ends at
loose arithmetic, whose result is an estimate anyway. Strict arithmetic outside the loops is exact too: that costs
nothing, and a loose loop may start from it.

`shared_between_twins` finds work that is done twice if two inputs are equal, and skips the second time while they are.
"""

import collections
import functools
import math
import operator
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence

from mfcjax.compiler.graph import F64, I64, Graph, Node, Rebuild, branch, needed, operands, value_operands, where
from mfcjax.compiler.ops import ARRAYS, CHOICES, COMMUTATIVE, COMPARISONS, MARKS, ROUNDINGS, STATEFUL, Op

_EDGE_AT_ONE = {Op.ASIN, Op.ACOS, Op.ACOSH, Op.ATANH, Op.LOG1P, Op.ERF_INV}
_ANY_BIT_DECIDES = ROUNDINGS | _EDGE_AT_ONE | {Op.BITCAST}
_SIGNED_BY_OPERANDS = MARKS | CHOICES | {Op.MUL, Op.DIV, Op.NEG, Op.ABS, Op.SQRT, Op.MAX, Op.MIN, Op.EXP, Op.COSH}
_PASSES_VALUE_ON = MARKS | CHOICES | STATEFUL | {Op.LOAD}
_ZERO_WITH_OPERAND = MARKS | {Op.ABS, Op.SQRT}
_NEVER_NEGATIVE = {Op.ABS, Op.SQRT, Op.EXP, Op.EXP2, Op.COSH, Op.LOGISTIC}
_COSTS = {Op.DIV: 10, Op.SQRT: 10, Op.LIBRARY: 100}  # any other operation costs 1
_BRANCH_COST = 20  # skipping less than this gains nothing

Expansions = Mapping[Op, Callable[..., Node]]
_Pair = tuple[Node, Node]
_Demand = tuple[Node, bool]
"""A value that must be JAX's: in every bit, or else only in whether it is negative, zero or positive."""


def _never_negative(nodes: Sequence[Node]) -> set[Node]:
    """However they are rounded."""
    found: set[Node] = set()
    from_operands = MARKS | {Op.ADD, Op.MUL, Op.DIV}
    for node in nodes:
        if node.op in from_operands:
            is_square = node.op is Op.MUL and node.args[0] is node.args[1]
            if is_square or found.issuperset(value_operands(node)):
                found.add(node)
        elif node.op in _NEVER_NEGATIVE or (node.is_constant and node.value >= 0):
            found.add(node)
    return found


def _demands(node: Node, never_negative: set[Node]) -> Iterator[_Demand]:
    """What this operation decides by."""
    op, args = node.op, node.args
    if op in COMPARISONS:
        # Whether a value is NaN or infinite is decided at the edge or the pole that it comes from.
        if args[0] is not args[1] and not any(arg.is_number(math.inf) for arg in args):
            with_zero = any(arg.is_number(0) for arg in args)
            yield from ((arg, not with_zero) for arg in args)
    elif op in _ANY_BIT_DECIDES or (op is Op.CONVERT and node.dtype.kind != "f"):
        yield from ((arg, True) for arg in args)
    elif op in (Op.LOG, Op.ATAN2) or (op is Op.SQRT and args[0] not in never_negative):
        yield from ((arg, False) for arg in args)
    elif op in (Op.DIV, Op.COPYSIGN):
        yield args[1], False
    elif op is Op.POW:
        yield from ((args[0], False), (args[1], True))  # a negative base needs a whole exponent


def _terms(total: Node, never_negative: set[Node]) -> set[Node]:
    """For a sum that cannot cancel, values that are all zero just when it is."""
    parts, terms, waiting = set(), set(), [total]
    while waiting:
        if (node := waiting.pop()) in parts:
            continue
        parts.add(node)
        is_square = node.op is Op.MUL and node.args[0] is node.args[1]
        is_sum = node.op is Op.ADD and node in never_negative
        if node.strict and (is_square or is_sum or node.op in _ZERO_WITH_OPERAND):
            waiting += value_operands(node)
        else:
            terms.add(node)
    # In |a| + |b| + |a − b|, the last adds nothing to what the others say.
    return {term for term in terms if not (term.op is Op.SUB and parts.issuperset(term.args))}


def _exact_nodes(nodes: Sequence[Node]) -> set[Node]:
    """Of the `nodes`, which are all that a program's values need."""
    strict = [node for node in nodes if node.strict and node.args]
    never_negative = _never_negative(nodes)
    waiting = [demand for node in strict for demand in _demands(node, never_negative)]
    met: set[_Demand] = set()
    while waiting:
        node, every_bit = demand = waiting.pop()
        if demand in met or node.dtype.kind != "f" or not (node.strict or node.op in _PASSES_VALUE_ON):
            continue
        met.add(demand)
        if every_bit or node.op in _SIGNED_BY_OPERANDS or node.op in _PASSES_VALUE_ON:
            waiting += ((operand, every_bit) for operand in value_operands(node))
        elif node.op is Op.ADD and node in never_negative:
            waiting += ((term, False) for term in _terms(node, never_negative))
        else:
            waiting.append((node, True))
    before_the_loops = (node for node in strict if not node.loops and node.dtype.kind == "f")
    return {*before_the_loops, *(node for node, every_bit in met if every_bit)}


class _Optimiser(Rebuild):
    def __init__(self, graph: Graph, nodes: Sequence[Node], expansions: Expansions) -> None:
        super().__init__(graph, nodes)
        self.expansions, self.exact = expansions, _exact_nodes(nodes)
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
    for invariant, other in ((a, b), (b, a)):
        if other.op is Op.MUL and invariant.depth < other.depth:
            for factor, rest in (other.args, other.args[::-1]):
                if factor.depth < other.depth:
                    return (invariant * factor) * rest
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


def _twins(nodes: Sequence[Node], usually: Mapping[Node, Node]) -> tuple[dict[Node, Node], dict[Node, set[_Pair]]]:
    """The earlier node that each node equals, if there is one; and which inputs must be equal for that."""
    originals, conditions = dict(usually), {node: {(node, other)} for node, other in usually.items()}
    known: dict[Hashable, Node] = {}
    for node in nodes:
        if node.args and node.op not in STATEFUL and node.op not in ARRAYS:
            args = [originals.get(arg, arg).id for arg in node.args]
            key = node.op, node.detail, *(sorted(args) if node.op in COMMUTATIVE else args)
            if (original := known.setdefault(key, node)) is not node:
                originals[node] = original
                conditions[node] = set().union(*(conditions.get(arg, ()) for arg in (*node.args, *original.args)))
    return originals, conditions


class _Sharing(Rebuild):
    def __init__(self, graph: Graph, nodes: Sequence[Node], usually: Mapping[Node, Node]) -> None:
        super().__init__(graph, nodes)
        self.originals, self.conditions = _twins(nodes, usually)
        readers = collections.Counter(operand for node in nodes for operand in set(operands(node)))
        ends = {operand for node in nodes if node not in self.originals for operand in operands(node)}
        forks = {node for node, count in readers.items() if count > 1}  # no one branch could skip what two need
        self.shared = {node for node in ends | forks if node.depth and self._cost(node) >= _BRANCH_COST}

    def _cost(self, node: Node) -> int:
        """Of what has a twin on the way to it, within its loop. Counting stops once it is enough."""
        total, seen, waiting = 0, set(), [node]
        while waiting and total < _BRANCH_COST:
            part = waiting.pop()
            if part in self.originals and part.depth == node.depth and part not in seen:
                seen.add(part)
                total += _COSTS.get(part.op, 1)
                waiting += part.args
        return total

    def operation(self, node: Node, args: list[Node]) -> Node:
        copy = super().operation(node, args)
        if node not in self.shared:
            return copy
        pairs = sorted(self.conditions[node], key=lambda pair: pair[0].id)
        differ = functools.reduce(operator.or_, (a.bits_as(I64).differs(b.bits_as(I64)) for a, b in pairs))  # −0 ≠ 0
        return branch(differ, copy, self.copy_of(self.originals[node]))


def shared_between_twins(graph: Graph, outputs: Sequence[Node], twins: Sequence[tuple[int, int]]) -> list[Node]:
    """`twins` are the numbers of inputs that are usually equal. The results are right whether they are or not."""
    nodes = needed(outputs)
    inputs = {node.detail_as(int): node for node in nodes if node.op is Op.INPUT}
    sharing = _Sharing(graph, nodes, {inputs[b]: inputs[a] for a, b in twins if a in inputs and b in inputs})
    if sharing.shared:
        sharing.run()
    return [sharing.copy_of(output) for output in outputs]
