"""Copying a graph node by node, loops included: the base of every pass."""

import collections
from collections.abc import Sequence

from mfcjax.compiler.graph import Graph, Loop, Node


class Rebuild:
    """Subclasses say what becomes of an `operation`. A node that is not among `nodes` stays as it is."""

    def __init__(self, graph: Graph, nodes: Sequence[Node]) -> None:
        self.graph, self.nodes = graph, nodes
        self.copies: dict[Node, Node] = {}
        self.loops: dict[Loop, Loop] = {}
        self.carries: dict[Loop, list[Node]] = collections.defaultdict(list)
        self.collected: dict[Node, list[Node]] = collections.defaultdict(list)
        for node in nodes:
            if node.op == "collected":
                self.collected[node.args[0]].append(node.args[1])

    def copy_of(self, node: Node) -> Node:
        return self.copies.get(node, node)

    def run(self) -> None:
        copies = self.copies
        for node in self.nodes:
            if not node.args:
                continue
            args = [copies.get(arg, arg) for arg in node.args]
            if node.op == "carry":
                copies[node] = self.carry(node, args[0])
            elif node.op == "loop":
                copies[node] = self._new_loop(node.detail).close(args[0], *self.loop_ends(node))
            elif node.op in ("final", "collected"):
                copies[node] = self.after(node, *args)
            else:
                copies[node] = self.operation(node, args)

    def _new_loop(self, loop: Loop) -> Loop:
        if loop not in self.loops:
            self.loops[loop] = self.graph.loop(loop.length)
        return self.loops[loop]

    def carry(self, node: Node, start: Node) -> Node:
        self.carries[node.detail].append(node)
        return self._new_loop(node.detail).carry(start)

    def loop_ends(self, node: Node) -> tuple[dict[Node, Node], list[Node]]:
        """What follows each carry of the copied loop, and the values that it collects."""
        loop = node.detail
        following = {self.copies[carry]: self.copy_of(loop.following[carry]) for carry in self.carries[loop]}
        return following, [self.copy_of(value) for value in self.collected[node]]

    def after(self, node: Node, loop: Node, value: Node) -> Node:
        return self.graph.after(loop, node.op, value)

    def operation(self, node: Node, args: list[Node]) -> Node:
        return self.graph.apply(node.op, *args, detail=node.detail)
