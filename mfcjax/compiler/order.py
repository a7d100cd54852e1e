"""The order in which to compute a graph's nodes."""

import collections
from collections.abc import Sequence

from mfcjax.compiler.graph import Node, needed, operands
from mfcjax.compiler.ops import STATEFUL, Op

_STRUCTURE = STATEFUL | {Op.BRANCH}


def in_order(outputs: Sequence[Node]) -> list[Node]:
    """All that the `outputs` need. A value with one user waits for that user, and so holds a register only briefly."""
    nodes = needed(outputs)
    users: dict[Node, set[Node | None]] = collections.defaultdict(set, {output: {None} for output in outputs})
    for node in nodes:
        for operand in operands(node):
            users[operand].add(node)
    turn: dict[Node, int] = {}
    for node in reversed(nodes):
        user, *others = users[node]
        waits = user and not others and user.depth == node.depth and _STRUCTURE.isdisjoint([node.op, user.op])
        turn[node] = turn[user] if user and waits else node.id
    return sorted(nodes, key=turn.__getitem__)
