"""Which few values must be tested, to know that many are finite."""

import math
from collections.abc import Collection, Sequence

from mfcjax.compiler.graph import Node, needed
from mfcjax.compiler.ops import Op

_CONTAGIOUS = {Op.ADD, Op.SUB, Op.MUL, Op.NEG, Op.ABS}


def _spoilers(node: Node) -> Sequence[Node]:
    """Its operands that make it infinite or NaN if they are."""
    return node.args if node.op in _CONTAGIOUS else node.args[:1] if node.op is Op.DIV else ()


def witnesses(values: Sequence[Node], doubtful: Collection[Node] = ()) -> list[Node]:
    """Those of the `values` and the `doubtful` inputs that are finite only if all are. Other inputs are finite."""
    candidates = list(dict.fromkeys([*values, *doubtful]))
    vouched = set(needed((operand for node in candidates for operand in _spoilers(node)), through=_spoilers))

    def is_sure(node: Node) -> bool:
        if node.op is Op.SELECT:
            return all(arg in vouched or arg in candidates or is_sure(arg) for arg in node.args[1:])
        return math.isfinite(node.value) if node.is_constant else node.op is Op.INPUT and node not in doubtful

    return [node for node in candidates if node not in vouched and not is_sure(node)]


def bears_any_input(outputs: Sequence[Node]) -> bool:
    """Whether computing them is defined even if an input is not finite. Making an integer of a NaN is not."""
    conversions = (node for node in needed(outputs) if node.op is Op.CONVERT)
    return not any(node.args[0].dtype.kind == "f" != node.dtype.kind for node in conversions)
