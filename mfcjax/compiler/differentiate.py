"""Forward-mode differentiation of a graph, in several directions at once. Two values that tie share a derivative."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from mfcjax.compiler.graph import Graph, Node, needed, spread, where
from mfcjax.compiler.rebuild import Rebuild

Tangent = dict[int, Node]
"""The derivative in each direction in which it is not zero."""


def _share(a: Node, b: Node, y: Node) -> Node:
    """How much of y, the larger or smaller of a and b, is due to a. A tie gives half."""
    return where(a.equals(y), where(b.equals(y), y.like(0.5), 1), 0)


def _power_slope(y: Node, a: Node, b: Node) -> Node:
    return where(b.equals(0), 0, b * a.apply("pow", b - 1))


def _whole_quotient(a: Node, b: Node) -> Node:
    return abs(a / b).apply("floor").apply("copysign", a / b)


# For each operand, the partial derivative as a function of the result y and the operands.
_PARTIALS: dict[str, Sequence[Callable[..., Any]]] = {
    "add": (lambda y, a, b: 1, lambda y, a, b: 1),
    "sub": (lambda y, a, b: 1, lambda y, a, b: -1),
    "mul": (lambda y, a, b: b, lambda y, a, b: a),
    "div": (lambda y, a, b: 1 / b, lambda y, a, b: -(y / b)),
    "rem": (lambda y, a, b: 1, lambda y, a, b: -_whole_quotient(a, b)),
    "max": (lambda y, a, b: _share(a, b, y), lambda y, a, b: _share(b, a, y)),
    "min": (lambda y, a, b: _share(a, b, y), lambda y, a, b: _share(b, a, y)),
    "pow": (_power_slope, lambda y, a, b: where(a.equals(0), 1, a).apply("log") * y),
    "atan2": (lambda y, a, b: b / (a * a + b * b), lambda y, a, b: -(a / (a * a + b * b))),
    "neg": (lambda y, x: -1,),
    "abs": (lambda y, x: where(x >= 0, x.like(1), -1),),
    "sqrt": (lambda y, x: 0.5 / y,),
    "cbrt": (lambda y, x: 1 / (3 * y * y),),
    "exp": (lambda y, x: y,),
    "exp2": (lambda y, x: math.log(2) * y,),
    "expm1": (lambda y, x: y + 1,),
    "log": (lambda y, x: 1 / x,),
    "log1p": (lambda y, x: 1 / (1 + x),),
    "logistic": (lambda y, x: y * (1 - y),),
    "sin": (lambda y, x: x.apply("cos"),),
    "cos": (lambda y, x: -x.apply("sin"),),
    "tan": (lambda y, x: 1 + y * y,),
    "asin": (lambda y, x: 1 / (1 - x * x).apply("sqrt"),),
    "acos": (lambda y, x: -(1 / (1 - x * x).apply("sqrt")),),
    "atan": (lambda y, x: 1 / (1 + x * x),),
    "sinh": (lambda y, x: x.apply("cosh"),),
    "cosh": (lambda y, x: x.apply("sinh"),),
    "tanh": (lambda y, x: (1 + y) * (1 - y),),
    "asinh": (lambda y, x: 1 / (x * x + 1).apply("sqrt"),),
    "acosh": (lambda y, x: 1 / (x * x - 1).apply("sqrt"),),
    "atanh": (lambda y, x: 1 / ((1 + x) * (1 - x)),),
    "erf": (lambda y, x: 2 / math.sqrt(math.pi) * (-(x * x)).apply("exp"),),
    "erfc": (lambda y, x: -2 / math.sqrt(math.pi) * (-(x * x)).apply("exp"),),
    "erf_inv": (lambda y, x: math.sqrt(math.pi) / 2 * (y * y).apply("exp"),),
}
_FLAT = {"stop_gradient", "floor", "ceil", "rint", "copysign", "bitcast"}  # copysign only ever signs a flat value


def can_move(node: Node) -> bool:
    return node.dtype.kind == "f" and node.op not in _FLAT


class _Forward(Rebuild):
    def __init__(self, graph: Graph, nodes: Sequence[Node], seeds: Mapping[Node, tuple[Node, Tangent]]) -> None:
        super().__init__(graph, nodes)
        self.copies.update({variable: value for variable, (value, _) in seeds.items()})
        self.tangents = {variable: tangent for variable, (_, tangent) in seeds.items()}
        # A carry needs its tangents before the loop's body shows which of them move.
        marks = {variable: sum(1 << i for i in tangent) for variable, tangent in self.tangents.items()}
        self.handed: dict[Node, Callable[[Any, int], list[Node]]] = {}
        self.moves = spread(nodes, marks, can_move) if any(node.op == "carry" for node in nodes) else {}

    def slope(self, node: Node, direction: int) -> Node:
        return self.tangents.get(node, {}).get(direction) or node.like(0)

    def carry(self, node: Node, start: Node) -> Node:
        copy, moves = super().carry(node, start), self.moves.get(node, 0)
        directions = [i for i in range(moves.bit_length()) if moves >> i & 1]
        self.tangents[node] = {i: copy.detail.carry(self.slope(node.args[0], i)) for i in directions}
        return copy

    def loop_ends(self, node: Node) -> tuple[dict[Node, Node], list[Node]]:
        following, collected = super().loop_ends(node)
        for carry in self.carries[node.detail]:
            following |= {t: self.slope(node.detail.following[carry], i) for i, t in self.tangents[carry].items()}
        collected += [t for value in self.collected[node] for t in self.tangents.get(value, {}).values()]
        return following, collected

    def after(self, node: Node, loop: Node, value: Node) -> Node:
        inside = self.tangents.get(node.args[1], {})
        self.tangents[node] = {i: self.graph.after(loop, node.op, t) for i, t in inside.items()}
        return super().after(node, loop, value)

    def operation(self, node: Node, args: list[Node]) -> Node:
        copy = super().operation(node, args)
        given = [self.tangents.get(arg) or {} for arg in node.args]
        if any(given) and can_move(node):
            tangent = (
                self._chained(node, copy, args, given) if node.op in _PARTIALS else self._passed(node, args, given)
            )
            self.tangents[node] = {i: t for i, t in tangent.items() if not t.is_number(0)}
        return copy

    def _chained(self, node: Node, result: Node, args: list[Node], given: list[Tangent]) -> Tangent:
        total: Tangent = {}
        for partial, tangent in zip(_PARTIALS[node.op], given, strict=True):
            if tangent:
                factor = partial(result, *args)
                for i, t in tangent.items():
                    total[i] = total[i] + t * factor if i in total else t * factor
        return total

    def _passed(self, node: Node, args: list[Node], given: list[Tangent]) -> Tangent:
        """The tangent of an operation that is linear in its floats, or has a rule of its own."""
        directions = sorted(set().union(*given))
        if node.op == "operands":  # of a call with a rule of its own, for all its results to share
            guard, inputs = args[1], tuple(args[2:])
            self.handed[node] = functools.cache(lambda rule, i: rule(guard, inputs, tuple(t.get(i) for t in given[2:])))
            return dict.fromkeys(directions, node)
        if node.op == "custom":
            rule, output = node.detail
            return {i: self.handed[node.args[1]](rule, i)[output] for i in given[1]}

        def along(i: int) -> list[Node]:
            pairs = zip(node.args, args, strict=True)
            return [self.slope(old, i) if old.dtype.kind == "f" else new for old, new in pairs]

        if node.op == "unsupported":
            return {i: self.graph.apply(node.op, *args, *along(i), detail=node.detail) for i in directions}
        if node.op in ("store", "fetch"):
            memories = {i: node.detail._replace(directions=(*node.detail.directions, i)) for i in directions}
            return {i: self.graph.apply(node.op, *along(i), detail=memories[i]) for i in directions}
        return {i: self.graph.apply(node.op, *along(i), detail=node.detail) for i in directions}


def differentiate(
    graph: Graph, outputs: Sequence[Node], seeds: Mapping[Node, tuple[Node, Tangent]]
) -> list[tuple[Node, Tangent]]:
    """Each output and its tangent, once each variable in `seeds` is replaced by a value with a tangent."""
    since = min((variable.id for variable in seeds), default=graph.size + 1)
    forward = _Forward(graph, needed(outputs, since), seeds)
    forward.run()
    return [(forward.copy_of(output), forward.tangents.get(output, {})) for output in outputs]
