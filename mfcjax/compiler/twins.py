"""Work that is done twice if two inputs are equal, as they often are: the second time is skipped while they are."""

import collections
import functools
import operator
from collections.abc import Hashable, Mapping, Sequence

from mfcjax.compiler.graph import I64, Graph, Node, branch, needed, operands
from mfcjax.compiler.ops import ARRAYS, COMMUTATIVE, STATEFUL, Op
from mfcjax.compiler.rebuild import Rebuild

_COSTS = {Op.DIV: 10, Op.SQRT: 10, Op.LIBRARY: 100}
_WORTH_A_BRANCH = 20

Pair = tuple[Node, Node]


def _twins(nodes: Sequence[Node], usually: Mapping[Node, Node]) -> tuple[dict[Node, Node], dict[Node, set[Pair]]]:
    """The earlier node that each node equals, if there is one; and which inputs must be equal for that."""
    elders, provisos = dict(usually), {node: {(node, other)} for node, other in usually.items()}
    known: dict[Hashable, Node] = {}
    for node in nodes:
        if node.args and node.op not in STATEFUL and node.op not in ARRAYS:
            args = [elders.get(arg, arg).id for arg in node.args]
            key = node.op, node.detail, *(sorted(args) if node.op in COMMUTATIVE else args)
            if (elder := known.setdefault(key, node)) is not node:
                elders[node] = elder
                provisos[node] = set().union(*(provisos.get(arg, ()) for arg in (*node.args, *elder.args)))
    return elders, provisos


class _Sharing(Rebuild):
    def __init__(self, graph: Graph, nodes: Sequence[Node], usually: Mapping[Node, Node]) -> None:
        super().__init__(graph, nodes)
        self.elders, self.provisos = _twins(nodes, usually)
        readers = collections.Counter(operand for node in nodes for operand in set(operands(node)))
        ends = {operand for node in nodes if node not in self.elders for operand in operands(node)}
        forks = {node for node, count in readers.items() if count > 1}  # no one branch could skip what two need
        self.shared = {node for node in ends | forks if node.depth and self._cost(node) >= _WORTH_A_BRANCH}

    def _cost(self, node: Node) -> int:
        """Of what has a twin on the way to it, within its loop. Counting stops once it is enough."""
        total, seen, waiting = 0, set(), [node]
        while waiting and total < _WORTH_A_BRANCH:
            part = waiting.pop()
            if part in self.elders and part.depth == node.depth and part not in seen:
                seen.add(part)
                total += _COSTS.get(part.op, 1)
                waiting += part.args
        return total

    def operation(self, node: Node, args: list[Node]) -> Node:
        copy = super().operation(node, args)
        if node not in self.shared:
            return copy
        pairs = sorted(self.provisos[node], key=lambda pair: pair[0].id)
        differ = functools.reduce(operator.or_, (a.bits_as(I64).differs(b.bits_as(I64)) for a, b in pairs))  # −0 ≠ 0
        return branch(differ, copy, self.copy_of(self.elders[node]))


def shared_between_twins(graph: Graph, outputs: Sequence[Node], twins: Sequence[tuple[int, int]]) -> list[Node]:
    """`twins` are the numbers of inputs that are usually equal. The results are right whether they are or not."""
    nodes = needed(outputs)
    inputs = {node.detail_as(int): node for node in nodes if node.op is Op.INPUT}
    sharing = _Sharing(graph, nodes, {inputs[b]: inputs[a] for a, b in twins if a in inputs and b in inputs})
    if sharing.shared:
        sharing.run()
    return [sharing.copy_of(output) for output in outputs]
