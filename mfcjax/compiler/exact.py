"""Which arithmetic must be done as it is written, since a last bit of it may decide something.

49 / 49 is at least 1 and √(1 − 49 / 49) is 0, but neither holds with 49 × (1 / 49). So all the strict arithmetic on
the way to a strict comparison, a rounding, a pole or the edge of a domain is exact, however long that way is and
through whatever loops and tables it leads. It ends at loose arithmetic, whose result is an estimate anyway. Strict
arithmetic outside the loops is exact too: that costs nothing, and a loose loop may start from it.
"""

import math
from collections.abc import Iterator, Sequence

from mfcjax.compiler.graph import Node, value_operands
from mfcjax.compiler.ops import CHOICES, COMPARISONS, MARKS, ROUNDINGS, STATEFUL, Op

_EDGE_AT_ONE = {Op.ASIN, Op.ACOS, Op.ACOSH, Op.ATANH, Op.LOG1P, Op.ERF_INV}
_ANY_BIT_DECIDES = ROUNDINGS | _EDGE_AT_ONE | {Op.BITCAST}
_SIGNED_BY_OPERANDS = MARKS | CHOICES | {Op.MUL, Op.DIV, Op.NEG, Op.ABS, Op.SQRT, Op.MAX, Op.MIN, Op.EXP, Op.COSH}
_HANDING_ON = MARKS | CHOICES | STATEFUL | {Op.LOAD}
_ZERO_WITH_OPERAND = MARKS | {Op.ABS, Op.SQRT}
_NEVER_NEGATIVE = {Op.ABS, Op.SQRT, Op.EXP, Op.EXP2, Op.COSH, Op.LOGISTIC}

Demand = tuple[Node, bool]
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


def _demands(node: Node, never_negative: set[Node]) -> Iterator[Demand]:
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


def exact_nodes(nodes: Sequence[Node]) -> set[Node]:
    """Of the `nodes`, which are all that a program's values need."""
    strict = [node for node in nodes if node.strict and node.args]
    never_negative = _never_negative(nodes)
    waiting = [demand for node in strict for demand in _demands(node, never_negative)]
    met: set[Demand] = set()
    while waiting:
        node, every_bit = demand = waiting.pop()
        if demand in met or node.dtype.kind != "f" or not (node.strict or node.op in _HANDING_ON):
            continue
        met.add(demand)
        if every_bit or node.op in _SIGNED_BY_OPERANDS or node.op in _HANDING_ON:
            waiting += ((operand, every_bit) for operand in value_operands(node))
        elif node.op is Op.ADD and node in never_negative:
            waiting += ((term, False) for term in _terms(node, never_negative))
        else:
            waiting.append((node, True))
    before_the_loops = (node for node in strict if not node.loops and node.dtype.kind == "f")
    return {*before_the_loops, *(node for node, every_bit in met if every_bit)}
