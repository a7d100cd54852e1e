"""From a graph to a structured program. All that is left for a writer is to spell out each step.

The nodes are put in order, and into their loops. Those that nothing but a branch's first arm needs form a region, which
is skipped when no lane takes that branch.
"""

import collections
import dataclasses
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from mfcjax.compiler.graph import Node, needed, operands
from mfcjax.compiler.ops import STATEFUL, TABLES, Memory, Op, Shared

_NO_STEPS = TABLES | {Op.CONSTANT, Op.CARRY}
# A constant or a table is no instruction, and a loop's own guard ends it at once where no lane needs it.
_NEVER_SKIPPED = STATEFUL | {Op.CONSTANT, Op.TABLE, Op.SHARED}
_MAX_NESTING = 8  # a branch within so many others is a plain choice between two values
_NEVER_MOVED = STATEFUL | {Op.BRANCH}


class MultiplyAdd(NamedTuple):
    """`result` is ± the product of the `factors` ± the `term`, and may be rounded only once."""

    result: Node
    factors: tuple[Node, ...]
    term: Node
    negates_product: bool
    negates_term: bool


class Skippable(NamedTuple):
    """If the `condition` holds in any lane, the `steps` are taken and the `branches` choose.

    Else each of them is its last operand. Nothing after this reads what the steps compute.
    """

    condition: Node
    steps: list["Step"]
    branches: list[Node]


class Repeat(NamedTuple):
    """The loop that `node` runs. Each of the `carries` starts as its operand.

    A round takes the `test`, and is the last unless the `condition` holds in some lane. It then takes the `body`, adds
    an entry to each of the `collected` tables, and gives all carries at once their `node.loop.following` values.
    """

    node: Node
    carries: list[Node]
    test: list["Step"]
    condition: Node
    body: list["Step"]
    collected: list[Node]


Step: TypeAlias = Node | MultiplyAdd | Skippable | Repeat
"""A node alone is computed from its operands."""


class Schedule(NamedTuple):
    """The `constants`, the `tables` and the `buffers`, which start as zeros, are there before the first step."""

    constants: list[Node]
    tables: list[Node]
    buffers: list[Memory]
    steps: list[Step]
    outputs: list[Node]
    dtypes: set[np.dtype]


def length(table: Node) -> int:
    """The number of entries of a table in memory."""
    if table.op is Op.COLLECTED:
        return table.args[0].loop.length or 0
    return len(table.value) if table.op is Op.TABLE else table.detail_as(Shared).size


def _in_order(outputs: Sequence[Node]) -> list[Node]:
    """All that the `outputs` need. A value with one user waits for that user, and so holds a register only briefly."""
    nodes = needed(outputs)
    users: dict[Node, set[Node | None]] = collections.defaultdict(set, {output: {None} for output in outputs})
    for node in nodes:
        for operand in operands(node):
            users[operand].add(node)
    turn: dict[Node, int] = {}
    for node in reversed(nodes):
        user, *others = users[node]
        waits = user and not others and user.depth == node.depth and _NEVER_MOVED.isdisjoint([node.op, user.op])
        turn[node] = turn[user] if user and waits else node.id
    return sorted(nodes, key=turn.__getitem__)


@dataclasses.dataclass(eq=False)
class _Region:
    """The `branches` share a condition and one jump. If it holds in any lane, the `nodes` are computed for them."""

    parent: "_Region | None"
    branches: list[Node] = dataclasses.field(default_factory=list)
    nodes: list[Node] = dataclasses.field(default_factory=list)


_Place = _Region | None
"""Where a node is computed. `None` is the main path."""


def _enclosing(place: _Place) -> list[_Place]:
    return [None] if place is None else [place, *_enclosing(place.parent)]


def _common_region(a: _Place, b: _Place) -> _Place:
    if a is b:
        return a
    return next(place for place in _enclosing(a) if place in _enclosing(b))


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


def _regions(nodes: Sequence[Node], outputs: Sequence[Node]) -> dict[Node, _Region]:
    """The region of each branch that has something to skip. The `nodes` are all that the `outputs` need."""
    first = _first_of_each_row(nodes)
    by_row: dict[tuple[Node, _Place], _Region] = {}
    following = (node.loop.following[node] for node in nodes if node.op is Op.CARRY)
    places: dict[Node, _Place] = dict.fromkeys([*outputs, *following])

    for node in reversed(nodes):  # so that all who need a node have their place before it
        here = None if node.op in _NEVER_SKIPPED else places[node]
        if here is not None:
            here.nodes.insert(0, node)
        needed_at: list[_Place] = [here] * len(operands(node))
        if node.op is Op.BRANCH and len(_enclosing(here)) <= _MAX_NESTING:
            needed_at[1] = own = by_row.setdefault((first[node], here), _Region(here))
            own.branches.insert(0, node)
        for operand, place in zip(operands(node), needed_at, strict=True):
            is_outside_the_loop = operand.depth != node.depth
            places[operand] = None if is_outside_the_loop else _common_region(places.get(operand, place), place)
    return {branch: region for region in by_row.values() if region.nodes for branch in region.branches}


def _products_to_fuse(nodes: Sequence[Node], outputs: Sequence[Node]) -> dict[Node, Node]:
    """For a sum, a product that nothing else needs. We choose, so that all processors with FMA round alike."""
    uses = collections.Counter([*outputs, *(operand for node in nodes for operand in operands(node))])
    alone = {node for node in nodes if node.op is Op.MUL and uses[node] == 1 and node.dtype.kind == "f"}
    sums = (node for node in nodes if node.op in (Op.ADD, Op.SUB))
    return {node: arg for node in sums for arg in node.args if arg in alone and arg.depth == node.depth}


def _multiply_add(node: Node, product: Node) -> MultiplyAdd:
    is_first, subtracts = node.args[0] is product, node.op is Op.SUB
    term = node.args[1] if is_first else node.args[0]
    return MultiplyAdd(node, product.args, term, subtracts and not is_first, subtracts and is_first)


class _Scheduler:
    def __init__(self, nodes: Sequence[Node], outputs: Sequence[Node], fused: dict[Node, Node]) -> None:
        self.fused, self.absorbed = fused, set(fused.values())
        self.regions = _regions(nodes, outputs)
        self.scopes: dict[int, list[Node]] = collections.defaultdict(list)
        self.collected: dict[Node, list[Node]] = collections.defaultdict(list)
        skippable = {node for region in set(self.regions.values()) for node in region.nodes}
        for node in nodes:
            if node not in skippable:
                self.scopes[node.depth].append(node)
            if node.op is Op.COLLECTED:
                self.collected[node.args[0]].append(node)

    def steps(self, nodes: Sequence[Node]) -> list[Step]:
        steps: list[Step] = []
        for node in nodes:
            if node.op is Op.LOOP:
                steps.append(self._repeat(node))
            elif region := self.regions.get(node):
                if node is region.branches[0]:
                    steps.append(Skippable(node.args[0], self.steps(region.nodes), region.branches))
            elif node in self.fused:
                steps.append(_multiply_add(node, self.fused[node]))
            elif node.op not in _NO_STEPS and node not in self.absorbed:
                steps.append(node)
        return steps

    def _members(self, loop: Node) -> list[Node]:
        return self.scopes[loop.loop.bit.bit_length()]

    def _carries(self, loop: Node) -> list[Node]:
        return [member for member in self._members(loop) if member.op is Op.CARRY]

    def _repeat(self, loop: Node) -> Repeat:
        members, tested = self._members(loop), self._needed_by_the_test(loop)
        test = self.steps([member for member in members if member in tested])
        body = self.steps([member for member in members if member not in tested])
        return Repeat(loop, self._carries(loop), test, loop.args[0], body, self.collected[loop])

    def _needed_by_the_test(self, loop: Node) -> set[Node]:
        """What the loop's condition is computed from, as far back as its carries."""
        own, waiting, found = set(self._carries(loop)), [loop.args[0]], set()
        since = min(node.id for node in self._members(loop) or waiting)
        while waiting:
            node = waiting.pop()
            if node.id >= since and node not in found and node not in own:
                found.add(node)
                waiting += operands(node)
                if node in self.regions:
                    waiting += self.regions[node].branches
                if node.op is Op.LOOP:  # it runs once, for all who read it
                    waiting += [*self._carries(node), *(table.args[1] for table in self.collected[node])]
        return found


def scheduled(outputs: Sequence[Node], fuse: bool = True) -> Schedule:
    """Unless products may `fuse` with sums, it has no `MultiplyAdd`."""
    nodes = _in_order(outputs)
    scheduler = _Scheduler(nodes, outputs, _products_to_fuse(nodes, outputs) if fuse else {})
    accesses = (node for node in nodes if node.op in (Op.STORE, Op.FETCH))
    return Schedule(
        constants=[node for node in nodes if node.is_constant],
        tables=[node for node in nodes if node.op in TABLES],
        buffers=list(dict.fromkeys(node.detail_as(Memory) for node in accesses)),
        steps=scheduler.steps(scheduler.scopes[0]),
        outputs=list(outputs),
        dtypes={node.dtype for node in nodes},
    )
