"""Forward-mode differentiation of a graph, in several directions at once. Two values that tie share a derivative."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from mfcjax.compiler.graph import Graph, Node, Rebuild, needed, spread, where
from mfcjax.compiler.ops import CallResult, Memory, Op

Tangent = dict[int, Node]
"""The derivative in each direction in which it is not zero."""

OwnRule = Callable[[int, Node, tuple[Node, ...], tuple[Node | None, ...]], list[Node]]
"""(a call's number, its guard, its inputs, their tangents) → the tangents of its outputs."""

Seeds = Mapping[Node, tuple[Node, Tangent]]


def _share(a: Node, b: Node, y: Node) -> Node:
    """How much of y, the larger or smaller of a and b, is due to a. A tie gives half."""
    return where(a.equals(y), where(b.equals(y), y.like(0.5), 1), 0)


def _power_slope(y: Node, a: Node, b: Node) -> Node:
    return where(b.equals(0), 0, b * a.apply(Op.POW, b - 1))


def _whole_quotient(a: Node, b: Node) -> Node:
    return abs(a / b).apply(Op.FLOOR).apply(Op.COPYSIGN, a / b)


# For each operand, the partial derivative as a function of the result y and the operands.
_PARTIALS: dict[Op, Sequence[Callable[..., Any]]] = {
    Op.ADD: (lambda y, a, b: 1, lambda y, a, b: 1),
    Op.SUB: (lambda y, a, b: 1, lambda y, a, b: -1),
    Op.MUL: (lambda y, a, b: b, lambda y, a, b: a),
    Op.DIV: (lambda y, a, b: 1 / b, lambda y, a, b: -(y / b)),
    Op.REM: (lambda y, a, b: 1, lambda y, a, b: -_whole_quotient(a, b)),
    Op.MAX: (lambda y, a, b: _share(a, b, y), lambda y, a, b: _share(b, a, y)),
    Op.MIN: (lambda y, a, b: _share(a, b, y), lambda y, a, b: _share(b, a, y)),
    Op.POW: (_power_slope, lambda y, a, b: where(a.equals(0), 1, a).apply(Op.LOG) * y),
    Op.ATAN2: (lambda y, a, b: b / (a * a + b * b), lambda y, a, b: -(a / (a * a + b * b))),
    Op.NEG: (lambda y, x: -1,),
    Op.ABS: (lambda y, x: where(x >= 0, x.like(1), -1),),
    Op.SQRT: (lambda y, x: 0.5 / y,),
    Op.CBRT: (lambda y, x: 1 / (3 * y * y),),
    Op.EXP: (lambda y, x: y,),
    Op.EXP2: (lambda y, x: math.log(2) * y,),
    Op.EXPM1: (lambda y, x: y + 1,),
    Op.LOG: (lambda y, x: 1 / x,),
    Op.LOG1P: (lambda y, x: 1 / (1 + x),),
    Op.LOGISTIC: (lambda y, x: y * (1 - y),),
    Op.SIN: (lambda y, x: x.apply(Op.COS),),
    Op.COS: (lambda y, x: -x.apply(Op.SIN),),
    Op.TAN: (lambda y, x: 1 + y * y,),
    Op.ASIN: (lambda y, x: 1 / (1 - x * x).apply(Op.SQRT),),
    Op.ACOS: (lambda y, x: -(1 / (1 - x * x).apply(Op.SQRT)),),
    Op.ATAN: (lambda y, x: 1 / (1 + x * x),),
    Op.SINH: (lambda y, x: x.apply(Op.COSH),),
    Op.COSH: (lambda y, x: x.apply(Op.SINH),),
    Op.TANH: (lambda y, x: (1 + y) * (1 - y),),
    Op.ASINH: (lambda y, x: 1 / (x * x + 1).apply(Op.SQRT),),
    Op.ACOSH: (lambda y, x: 1 / (x * x - 1).apply(Op.SQRT),),
    Op.ATANH: (lambda y, x: 1 / ((1 + x) * (1 - x)),),
    Op.ERF: (lambda y, x: 2 / math.sqrt(math.pi) * (-(x * x)).apply(Op.EXP),),
    Op.ERFC: (lambda y, x: -2 / math.sqrt(math.pi) * (-(x * x)).apply(Op.EXP),),
    Op.ERF_INV: (lambda y, x: math.sqrt(math.pi) / 2 * (y * y).apply(Op.EXP),),
}
_FLAT = {Op.STOP_GRADIENT, Op.FLOOR, Op.CEIL, Op.RINT, Op.COPYSIGN, Op.BITCAST}  # copysign only ever signs a flat value


def can_move(node: Node) -> bool:
    return node.dtype.kind == "f" and node.op not in _FLAT


class _Forward(Rebuild):
    def __init__(self, graph: Graph, nodes: Sequence[Node], seeds: Seeds, own_rule: OwnRule) -> None:
        super().__init__(graph, nodes)
        self.own_rule, self.strict = own_rule, graph.strict
        self.call_operands: dict[Node, tuple[Node, tuple[Node, ...], list[Tangent]]] = {}
        self.by_rule: dict[tuple[Node, int, int], list[Node]] = {}
        self.copies.update({variable: value for variable, (value, _) in seeds.items()})
        self.tangents = {variable: tangent for variable, (_, tangent) in seeds.items()}
        # A carry needs its tangents before the loop's body shows which of them move.
        marks = {variable: sum(1 << i for i in tangent) for variable, tangent in self.tangents.items()}
        self.moves = spread(nodes, marks, can_move) if any(node.op is Op.CARRY for node in nodes) else {}

    def slope(self, node: Node, direction: int) -> Node:
        return self.tangents.get(node, {}).get(direction) or node.like(0)

    def carry(self, node: Node, start: Node) -> Node:
        copy, moves = super().carry(node, start), self.moves.get(node, 0)
        directions = [i for i in range(moves.bit_length()) if moves & (1 << i)]
        self.tangents[node] = {i: copy.loop.carry(self.slope(node.args[0], i)) for i in directions}
        return copy

    def loop_ends(self, node: Node) -> tuple[dict[Node, Node], list[Node]]:
        following, collected = super().loop_ends(node)
        for carry in self.carries[node.loop]:
            following |= {t: self.slope(node.loop.following[carry], i) for i, t in self.tangents[carry].items()}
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
            self.graph.strict &= self.strict  # a derivative is strict only if it is asked for strictly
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
        if node.op is Op.OPERANDS:  # of a call with a rule of its own, for all its results to share
            self.call_operands[node] = args[1], tuple(args[2:]), given[2:]
            return dict.fromkeys(directions, node)
        if node.op is Op.CUSTOM:
            call, output = node.detail_as(CallResult)
            return {i: self._by_own_rule(node.args[1], call, i)[output] for i in given[1]}
        if node.op is Op.MOVES_LIKE:
            return given[1]
        if node.op is Op.FACTORS:  # a solution looks at what they were made of
            return dict.fromkeys(directions, self.graph.apply(node.op, *args, detail=node.detail))
        if node.op is Op.SOLUTION:
            return {i: self._of_solution(node, args, i) for i in directions}

        def along(i: int) -> list[Node]:
            pairs = zip(node.args, args, strict=True)
            return [self.slope(old, i) if old.dtype.kind == "f" else new for old, new in pairs]

        if node.op is Op.UNSUPPORTED:
            return {i: self.graph.apply(node.op, *args, *along(i), detail=node.detail) for i in directions}
        if node.op in (Op.STORE, Op.FETCH):
            memory = node.detail_as(Memory)
            memories = {i: memory._replace(directions=(*memory.directions, i)) for i in directions}
            return {i: self.graph.apply(node.op, *along(i), detail=memories[i]) for i in directions}
        return {i: self.graph.apply(node.op, *along(i), detail=node.detail) for i in directions}

    def _of_solution(self, node: Node, args: list[Node], direction: int) -> Node:
        """(σ I − J) x = b gives (σ I − J) dx = db + dJ x − dσ x."""
        graph, size, (factors, _, table) = self.graph, node.detail_as(int), args
        x = graph.apply(node.op, *args, detail=size)
        matrix, shift, b = (self.slope(part, direction) for part in (*node.args[0].args[:2], node.args[1]))
        product = matrix if matrix.is_constant else graph.apply(Op.PRODUCT, matrix, x, table, detail=size)

        def entry(array: Node, i: int) -> Node:
            return array if array.is_constant else graph.apply(Op.ENTRY, array, detail=i)

        right = graph.apply(Op.PACKED, *(entry(b, i) + entry(product, i) - shift * entry(x, i) for i in range(size)))
        return graph.apply(node.op, factors, right, table, detail=size)

    def _by_own_rule(self, operands: Node, call: int, direction: int) -> list[Node]:
        if (key := (operands, call, direction)) not in self.by_rule:
            guard, inputs, tangents = self.call_operands[operands]
            self.by_rule[key] = self.own_rule(call, guard, inputs, tuple(t.get(direction) for t in tangents))
        return self.by_rule[key]


def differentiate(graph: Graph, outputs: Sequence[Node], seeds: Seeds, own_rule: OwnRule) -> list[tuple[Node, Tangent]]:
    """Each output and its tangent, once each variable in `seeds` is replaced by a value with a tangent."""
    since = min((variable.id for variable in seeds), default=graph.size + 1)
    forward = _Forward(graph, needed(outputs, since), seeds, own_rule)
    forward.run()
    return [(forward.copy_of(output), forward.tangents.get(output, {})) for output in outputs]
