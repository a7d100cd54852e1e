"""Which nodes can be skipped when no lane takes a `branch`: those that nothing but its first arm needs."""

import collections
import dataclasses
from collections.abc import Sequence

from mfcjax.compiler.graph import Node, operands
from mfcjax.compiler.ops import STATEFUL, Op

# A constant or a table is no instruction, and a loop's own guard ends it at once where no lane needs it.
_NEVER_SKIPPED = STATEFUL | {Op.CONSTANT, Op.TABLE, Op.SHARED}
_DEEPEST = 8  # a branch within so many others is a plain choice between two values


@dataclasses.dataclass(eq=False)
class Detour:
    """The `branches` share a condition and one jump. If it holds in any lane, the `nodes` are computed for them."""

    parent: "Detour | None"
    branches: list[Node] = dataclasses.field(default_factory=list)
    nodes: list[Node] = dataclasses.field(default_factory=list)


Place = Detour | None
"""Where a node is computed. `None` is the main path."""


def _around(place: Place) -> list[Place]:
    return [None] if place is None else [place, *_around(place.parent)]


def _holding_both(a: Place, b: Place) -> Place:
    if a is b:
        return a
    return next(place for place in _around(a) if place in _around(b))


def _first_of_each_row(nodes: Sequence[Node]) -> dict[Node, Node]:
    """Branches form a row if they follow each other with one condition, and none needs another.

    All that a row needs is then known where it begins. Constants do not count, since they are known everywhere.
    """
    first: dict[Node, Node] = {}
    rows: dict[int, list[Node]] = collections.defaultdict(list)
    for node in nodes:
        row = rows[node.depth]
        if row and not node.is_constant:
            continues = node.op is Op.BRANCH and node.args[0] is row[0].args[0]
            if not continues or any(first.get(arg) is row[0] for arg in node.args):
                row.clear()
        if node.op is Op.BRANCH:
            row.append(node)
            first[node] = row[0]
    return first


def detours(nodes: Sequence[Node], outputs: Sequence[Node]) -> dict[Node, Detour]:
    """The detour of each branch that has something to skip. The `nodes` are all that the `outputs` need."""
    first = _first_of_each_row(nodes)
    by_row: dict[tuple[Node, Place], Detour] = {}
    following = (node.loop.following[node] for node in nodes if node.op is Op.CARRY)
    places: dict[Node, Place] = dict.fromkeys([*outputs, *following])

    for node in reversed(nodes):  # so that all who need a node have their place before it
        here = None if node.op in _NEVER_SKIPPED else places[node]
        if here is not None:
            here.nodes.insert(0, node)
        needed_at: list[Place] = [here] * len(operands(node))
        if node.op is Op.BRANCH and len(_around(here)) <= _DEEPEST:
            needed_at[1] = own = by_row.setdefault((first[node], here), Detour(here))
            own.branches.insert(0, node)
        for operand, place in zip(operands(node), needed_at, strict=True):
            is_outside_the_loop = operand.depth != node.depth
            places[operand] = None if is_outside_the_loop else _holding_both(places.get(operand, place), place)
    return {branch: detour for detour in by_row.values() if detour.nodes for branch in detour.branches}
