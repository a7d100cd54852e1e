"""From a JAX function of finite scalars to a graph that the writer can spell out."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from mfcjax.compiler import arrays
from mfcjax.compiler.c.analysis import ValueRanges
from mfcjax.compiler.c.expressions import SPELLED
from mfcjax.compiler.graph import BOOL, F64, Node, Rebuild, needed, value_operands, where
from mfcjax.compiler.ops import COMPARISONS, MARKS, Obstacle, Op
from mfcjax.compiler.program import Unsupported
from mfcjax.compiler.rules import RULES
from mfcjax.compiler.translate import Rule, Translator, Unhandled

_MIN_ROLLED_LENGTH = 16  # a shorter scan may be written out
_STRUCTURE = {Op.CONSTANT, Op.TABLE, Op.INPUT, Op.VARIABLE, Op.CARRY, Op.LOOP, Op.FINAL, Op.COLLECTED}
_KNOWN = SPELLED | _STRUCTURE | MARKS | {Op.LOGISTIC, Op.UNSUPPORTED}


def _is_a_number(x: Node) -> bool:
    """Whether it is sure not to be NaN."""
    if x.op in (Op.NEG, Op.ABS):
        return _is_a_number(x.args[0])
    if x.op is Op.LOAD and x.args[0].op is Op.TABLE:
        return not any(map(math.isnan, x.args[0].value))
    return x.op is Op.INPUT or x.dtype.kind != "f" or (x.is_constant and not math.isnan(x.value))


def _extreme(op: Op, a: Node, b: Node) -> Node:
    """A NaN on either side comes out, which `fmax` would drop."""
    for bound, other in ((a, b), (b, a)):
        if bound.is_number(-math.inf if op is Op.MAX else math.inf):
            return other
    if not _is_a_number(a):
        a, b = b, a
    wins = b < a if op is Op.MAX else a < b
    return where(wins if _is_a_number(a) else wins | a.differs(a), a, b)


class _Simplifier(Rebuild):
    """Drops the tests that can have only one answer, given that the inputs are finite.

    No mark is left, no `LOGISTIC`, and no `MAX` or `MIN` of floats.
    """

    def __init__(self, outputs: Sequence[Node]) -> None:
        super().__init__(outputs[0].graph, needed(outputs, through=value_operands))
        self.ranges = ValueRanges(self.nodes)
        self.run()

    def operation(self, node: Node, args: list[Node]) -> Node:
        op, is_whole = node.op, args[0].dtype.kind in "iu"
        if op in MARKS:
            return args[0]
        if op in COMPARISONS and args[0] is args[1] and _is_a_number(args[0]):
            return self.graph.constant(op in (Op.EQ, Op.LE), BOOL)
        if op in COMPARISONS and is_whole and (answer := self._known_answer(node)) is not None:
            return self.graph.constant(answer, BOOL)
        if op in (Op.MAX, Op.MIN):
            return self._whole_extreme(node, args) if is_whole else _extreme(op, *args)
        if op is Op.POW and args[1].is_number(0.5):  # one instruction, where `powf` is a kilobyte
            return args[0].apply(Op.SQRT)
        if op is Op.LOGISTIC:
            return 1 / (1 + (-args[0]).apply(Op.EXP))
        if op is Op.SUB and args[0] is args[1] and args[0].op is Op.INPUT:
            return args[0].like(0)
        if op is Op.SELECT and args[0].op is Op.XOR and any(arg.is_number(1) for arg in args[0].args):
            return where(next(arg for arg in args[0].args if not arg.is_constant), args[2], args[1])
        return super().operation(node, args)

    def _known_answer(self, comparison: Node) -> bool | None:
        a, b = (self.ranges[arg] for arg in comparison.args)
        if comparison.op is Op.LT:
            always, never = a.high < b.low, a.low >= b.high
        elif comparison.op is Op.LE:
            always, never = a.high <= b.low, a.low > b.high
        else:
            are_disjoint = a.high < b.low or b.high < a.low
            return comparison.op is Op.NE if are_disjoint else None
        return always if always or never else None

    def _whole_extreme(self, node: Node, args: list[Node]) -> Node:
        a, b = (self.ranges[arg] for arg in node.args)
        if a.high <= b.low or b.high <= a.low:
            smaller, larger = args if a.high <= b.low else args[::-1]
            return larger if node.op is Op.MAX else smaller
        return args[0] if args[0] is args[1] else super().operation(node, args)


class _SmallCodeTranslator(Translator):
    def keeps_rolled(self, scan: Any) -> bool:
        """A search in a table has few rounds, and is written out so that all who repeat it share it."""
        return scan.params["length"] >= _MIN_ROLLED_LENGTH


def _is_known(node: Node) -> bool:
    """A float's bits are another matter in each width."""
    return node.op in _KNOWN and not (node.op is Op.BITCAST and "f" in (node.dtype.kind, node.args[0].dtype.kind))


def _within_c(rule: Rule) -> Rule:
    """The rule, which gives up where C has no form for its result. The translator then knows the user's line."""

    def checked(context: Translator, eqn: Any, *operands: Any) -> Any:
        before = context.graph.size
        results = rule(context, eqn, *operands)
        values = results if isinstance(results, list) else [results]
        nodes = [node for x in values if isinstance(x, Node | np.ndarray) for node in arrays.scalars(x).flat]
        if not all(map(_is_known, needed(nodes, since=before + 1))):
            raise Unhandled
        return results

    return checked


def _unbounded(*_: Any) -> Any:
    raise Unhandled(", a loop without a fixed number of rounds")


def _ordered(compare: Callable[[Node, Node], Node]) -> Rule:
    """JAX searches a table in the order of the floats' bits. That is the usual one, with NaN last."""
    return lambda context, eqn, a, b: arrays.each(compare, a, b)


_OWN_RULES: dict[str, Rule] = {
    "while": _unbounded,
    "lt_to": _ordered(lambda a, b: (a < b) | (b.differs(b) & a.equals(a))),
    "le_to": _ordered(lambda a, b: (a <= b) | b.differs(b)),
    "eq_to": _ordered(lambda a, b: a.equals(b) | (a.differs(a) & b.differs(b))),
}


def traced(function: Callable[[Any], Any], example: Any) -> tuple[Any, Any]:
    """The argument and the result of `function`, as pytrees of nodes. Each leaf of the `example` stands for a float."""
    shapes = jax.tree.map(lambda _: jax.ShapeDtypeStruct((), F64), example)
    closed, results = jax.make_jaxpr(function, return_shape=True)(shapes)
    translator = _SmallCodeTranslator({name: _within_c(rule) for name, rule in RULES.items()} | _OWN_RULES)
    inputs = [translator.graph.variable(F64, Op.INPUT, i) for i in range(len(closed.in_avals))]
    with np.errstate(all="ignore"):
        outputs = [arrays.scalar(value) for value in translator.call(closed, inputs)]
        simplifier = _Simplifier(outputs)
    if translator.effects:
        raise Unsupported(str(translator.effects[0]))
    argument = jax.tree.structure(shapes).unflatten(inputs)
    return argument, jax.tree.structure(results).unflatten(map(simplifier.copy_of, outputs))


def check(outputs: Sequence[Node]) -> None:
    """Raises `Unsupported` if they need something that C has no form for."""
    for node in needed(outputs):
        if node.op is Op.UNSUPPORTED:
            raise Unsupported(str(node.detail_as(Obstacle)))
        if not _is_known(node):
            raise Unsupported(f"`{node.op.name.lower()}`")
