"""A graph in two stages: what depends on the steady inputs alone is computed once, and the rest reads it."""

from collections.abc import Collection, Mapping, Sequence

from mfcjax.compiler.graph import Node, needed, operands, spread
from mfcjax.compiler.ops import TABLES, Op
from mfcjax.compiler.rebuild import Rebuild

_NO_VALUES = TABLES | {Op.LOOP, Op.CONSTANT}


def inputs_of(outputs: Sequence[Node]) -> list[Node]:
    return [node for node in needed(outputs) if node.op is Op.INPUT]


def handed_on(outputs: Sequence[Node], steady: Collection[Node]) -> list[Node]:
    """The last values on the way to the `outputs` that depend on no input but the `steady` ones."""
    nodes = needed(outputs)
    moves = spread(nodes, {node: 1 for node in nodes if node.op is Op.INPUT and node not in steady})

    def is_ready(node: Node) -> bool:
        return not moves[node] and not node.loops and node.op not in _NO_VALUES

    return list(filter(is_ready, needed(outputs, through=lambda node: () if is_ready(node) else operands(node))))


class Cut(Rebuild):
    """A copy in which the `known` nodes are not computed. `given` has the text for what stands in their place."""

    def __init__(self, outputs: Sequence[Node], known: Mapping[Node, str]) -> None:
        nodes = needed(outputs, through=lambda node: () if node in known else operands(node))
        super().__init__(outputs[0].graph, [node for node in nodes if node not in known])
        self.copies = {node: self.graph.variable(node.dtype) for node in nodes if node in known}
        self.given = {variable: known[node] for node, variable in self.copies.items()}
        self.run()
