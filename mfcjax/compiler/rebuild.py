"""Copying a graph node by node, loops included: the base of every pass."""

import collections
from collections.abc import Sequence

from mfcjax.compiler.graph import Graph, Loop, Node
from mfcjax.compiler.ops import Op

_OF_LOOPS = {Op.CARRY, Op.LOOP, Op.FINAL, Op.COLLECTED}


class Rebuild:
    """Subclasses say what becomes of an `operation`. A node that is not among `nodes` stays as it is."""

    def __init__(self, graph: Graph, nodes: Sequence[Node]) -> None:
        self.graph, self.nodes = graph, nodes
        self.copies: dict[Node, Node] = {}
        self.loops: dict[Loop, Loop] = {}
        self.carries: dict[Loop, list[Node]] = collections.defaultdict(list)
        self.collected: dict[Node, list[Node]] = collections.defaultdict(list)
        for node in nodes:
            if node.op is Op.COLLECTED:
                self.collected[node.args[0]].append(node.args[1])

    def copy_of(self, node: Node) -> Node:
        return self.copies.get(node, node)

    def run(self) -> None:
        graph, copies = self.graph, self.copies
        with graph.being(graph.strict):
            for node in self.nodes:
                if node.args:
                    graph.strict, args = node.strict, [copies.get(arg, arg) for arg in node.args]
                    copies[node] = self._of_loop(node, args) if node.op in _OF_LOOPS else self.operation(node, args)

    def _of_loop(self, node: Node, args: list[Node]) -> Node:
        if node.op is Op.CARRY:
            return self.carry(node, args[0])
        if node.op is Op.LOOP:
            return self._new_loop(node.loop).close(args[0], *self.loop_ends(node))
        return self.after(node, *args)

    def _new_loop(self, loop: Loop) -> Loop:
        if loop not in self.loops:
            self.loops[loop] = self.graph.loop(loop.length)
        return self.loops[loop]

    def carry(self, node: Node, start: Node) -> Node:
        self.carries[node.loop].append(node)
        return self._new_loop(node.loop).carry(start)

    def loop_ends(self, node: Node) -> tuple[dict[Node, Node], list[Node]]:
        """What follows each carry of the copied loop, and the values that it collects."""
        loop = node.loop
        following = {self.copies[carry]: self.copy_of(loop.following[carry]) for carry in self.carries[loop]}
        return following, [self.copy_of(value) for value in self.collected[node]]

    def after(self, node: Node, loop: Node, value: Node) -> Node:
        return self.graph.after(loop, node.op, value)

    def operation(self, node: Node, args: list[Node]) -> Node:
        return self.graph.apply(node.op, *args, detail=node.detail)
