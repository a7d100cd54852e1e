"""Which nodes can be skipped when no lane takes a `branch`: those that nothing but its first arm needs."""

import collections
import dataclasses
from collections.abc import Sequence

from mfcjax.compiler.graph import Node, operands

_STAY = {"constant", "table", "shared", "carry", "loop", "final", "collected"}


@dataclasses.dataclass(eq=False)
class Detour:
    """The `branches` share a condition and one jump. If it holds in any lane, the `nodes` are computed for them."""

    parent: "Detour | None"
    branches: list[Node] = dataclasses.field(default_factory=list)
    nodes: list[Node] = dataclasses.field(default_factory=list)


def _around(detour: Detour | None) -> list[Detour | None]:
    return [None] if detour is None else [detour, *_around(detour.parent)]


def _holding_both(a: Detour | None, b: Detour | None) -> Detour | None:
    return next(detour for detour in _around(a) if detour in _around(b))


def _first_of_each_row(nodes: Sequence[Node]) -> dict[Node, Node]:
    """Branches form a row if they follow each other with one condition, and none needs another."""
    first: dict[Node, Node] = {}
    rows: dict[int, list[Node]] = collections.defaultdict(list)
    for node in nodes:
        row = rows[node.depth]
        if row and not node.is_constant:
            continues = node.op == "branch" and node.args[0] is row[0].args[0]
            if not continues or any(first.get(arg) is row[0] for arg in node.args):
                row.clear()
        if node.op == "branch":
            row.append(node)
            first[node] = row[0]
    return first


def detours(nodes: Sequence[Node], outputs: Sequence[Node]) -> dict[Node, Detour]:
    """The detour of each branch among the `nodes`, which are all that the `outputs` need."""
    first = _first_of_each_row(nodes)
    shared: dict[tuple[Node, Detour | None], Detour] = {}
    following = (node.detail.following[node] for node in nodes if node.op == "carry")
    place: dict[Node, Detour | None] = dict.fromkeys([*outputs, *following])

    for node in reversed(nodes):  # so that all who need a node have their place before it
        here = None if node.op in _STAY else place[node]
        if here is not None:
            here.nodes.insert(0, node)
        own = None
        if node.op == "branch":
            own = shared.setdefault((first[node], here), Detour(here))
            own.branches.insert(0, node)
        for i, operand in enumerate(operands(node)):
            wanted = None if operand.depth != node.depth else own if own and i == 1 else here
            known = place.setdefault(operand, wanted)
            if known is not wanted and known is not None:
                place[operand] = _holding_both(known, wanted)
    return {branch: detour for detour in shared.values() for branch in detour.branches}
