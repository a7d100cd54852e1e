"""What the C asks of its parameters beyond their ranges: that a step can compute with what is derived from them."""

import math
from collections.abc import Collection, Sequence

from mfcjax.compiler.graph import Node, needed, operands
from mfcjax.compiler.ops import CHOICES, COMPARISONS, Op
from mfcjax.exporting.law import Law

_GUARDS = CHOICES | COMPARISONS | {Op.MIN, Op.MAX}


def _factors(node: Node) -> Sequence[Node]:
    """Its operands that make it 0 if they are."""
    return node.args if node.op in (Op.MUL, Op.NEG, Op.ABS) else node.args[:1] if node.op is Op.DIV else ()


def _is_infinite_by_design(node: Node) -> bool:
    return node.op in CHOICES and any(arm.is_constant and math.isinf(arm.value) for arm in node.args[1:])


def must_be_finite(law: Law, coefficients: Collection[Node]) -> list[Node]:
    """The `coefficients` that every step computes with, and the reciprocals of those that it divides by.

    What lies behind a choice is left out: the law may guard against it, as in `where(width > 0, e / width, 0)`.
    """

    def unguarded(node: Node) -> Sequence[Node]:
        is_a_guard = node.op in _GUARDS and node.args[0] is not law.results.is_running
        return () if is_a_guard or node in coefficients else operands(node)

    reached = needed([slot.stepped for slot in law.slots], through=unguarded)
    divisors = [node.args[1] for node in reached if node.op is Op.DIV and node not in coefficients]
    factors = needed(divisors, through=lambda node: () if node in coefficients else _factors(node))
    used = [node for node in reached if node in coefficients and node.dtype.kind == "f"]
    reciprocals = [1.0 / node for node in factors if node in coefficients]
    return [node for node in used if not _is_infinite_by_design(node)] + reciprocals
