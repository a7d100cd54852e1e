"""From a JAX function of finite scalars to a graph that the writer can spell out."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from mfcjax.compiler import arrays
from mfcjax.compiler.c.expressions import SPELLED
from mfcjax.compiler.c.plain import Plain
from mfcjax.compiler.graph import F64, Node, needed
from mfcjax.compiler.ops import MARKS, Obstacle, Op
from mfcjax.compiler.program import Unsupported
from mfcjax.compiler.rules import RULES
from mfcjax.compiler.rules.registry import Rule
from mfcjax.compiler.translate import Translator, Unhandled

_MANY_ROUNDS = 16
_STRUCTURE = {Op.CONSTANT, Op.TABLE, Op.INPUT, Op.VARIABLE, Op.CARRY, Op.LOOP, Op.FINAL, Op.COLLECTED}
_KNOWN = SPELLED | _STRUCTURE | MARKS | {Op.LOGISTIC, Op.UNSUPPORTED}


class _ForSmallCode(Translator):
    def keeps_rolled(self, scan: Any) -> bool:
        """A search in a table has few rounds, and is written out so that all who repeat it share it."""
        return scan.params["length"] >= _MANY_ROUNDS


def _is_known(node: Node) -> bool:
    """A float's bits are another matter in each width."""
    return node.op in _KNOWN and not (node.op is Op.BITCAST and "f" in (node.dtype.kind, node.args[0].dtype.kind))


def _within_c(rule: Rule) -> Rule:
    """The rule, which gives up where C has no form for its result. The translator then knows the user's line."""

    def checked(context: Translator, eqn: Any, *operands: Any) -> Any:
        before = context.graph.size
        results = rule(context, eqn, *operands)
        values = results if isinstance(results, list) else [results]
        nodes = [node for x in values if isinstance(x, Node | np.ndarray) for node in arrays.apart(x).flat]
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
    translator = _ForSmallCode({name: _within_c(rule) for name, rule in RULES.items()} | _OWN_RULES)
    inputs = [translator.graph.variable(F64, Op.INPUT, i) for i in range(len(closed.in_avals))]
    with np.errstate(all="ignore"):
        outputs = [arrays.scalar(value) for value in translator.call(closed, inputs)]
        plain = Plain(outputs)
    for obstacle in translator.effects:
        raise Unsupported(str(obstacle))
    return jax.tree.structure(shapes).unflatten(inputs), jax.tree.structure(results).unflatten(
        map(plain.copy_of, outputs)
    )


def check(outputs: Sequence[Node]) -> None:
    """Raises `Unsupported` if they need something that C has no form for."""
    for node in needed(outputs):
        if node.op is Op.UNSUPPORTED:
            raise Unsupported(str(node.detail_as(Obstacle)))
        if not _is_known(node):
            raise Unsupported(f"`{node.op.name.lower()}`")
