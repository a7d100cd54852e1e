"""What a function's graph tells without running it: what depends on what, and what identifies it."""

import functools
import hashlib
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from mfcjax.compiler.arrays import LazyArray, flattened
from mfcjax.compiler.differentiate import can_move, differentiate
from mfcjax.compiler.graph import I64, Node, needed, operands, spread, value_operands
from mfcjax.compiler.ops import COMPARISONS, ROUNDINGS, Op
from mfcjax.compiler.program import Unsupported, obstacles, or_unsupported, translated
from mfcjax.compiler.rules import RULES
from mfcjax.compiler.translate import Translator

_JUMPS = COMPARISONS | ROUNDINGS


class Dependence(NamedTuple):
    """Sets of a function's scalar inputs, as bits: bit i is the i-th entry of its flattened arguments."""

    outputs: Any  # the function's pytree, with a list of such sets for each array
    jumps: set[int]  # one for each comparison or rounding on the way
    smooth: int  # those that some output has a derivative in


def dependence(function: Callable[..., Any], *args: Any) -> Dependence:
    """It holds for all values of the arguments, and of whatever the function closes over."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    try:
        return _traced_dependence(closed, shapes)
    except Exception:  # whatever stops the translator, XLA does not need it
        everything = (1 << sum(aval.size for aval in list[Any](closed.in_avals))) - 1
        return Dependence(jax.tree.map(lambda x: [everything] * x.size, shapes), set(), everything)


def _traced_dependence(closed: Any, shapes: Any) -> Dependence:
    translator = Translator(RULES)
    anywhere, avals = translator.graph.variable(I64), list[Any](closed.in_avals)
    inputs = [[translator.graph.variable(aval.dtype) for _ in range(aval.size)] for aval in avals]
    with np.errstate(all="ignore"):
        arguments = [np.array(nodes, object).reshape(aval.shape) for nodes, aval in zip(inputs, avals, strict=True)]
        results = translator.call(closed, arguments)
        outputs = [[x.entry(anywhere)] * x.size if isinstance(x, LazyArray) else flattened([x]) for x in results]
    all_outputs = [node for nodes in outputs for node in nodes]
    nodes = needed(all_outputs)
    bits = {node: 1 << i for i, node in enumerate(node for nodes in inputs for node in nodes)}
    reads, moves = spread(nodes, bits), spread(nodes, bits, can_move)
    smooth = functools.reduce(operator.or_, (moves.get(node, 0) for node in all_outputs), 0)
    by_output = jax.tree.structure(shapes).unflatten([reads[node] for node in nodes] for nodes in outputs)
    on_the_way = needed(all_outputs, through=value_operands)
    return Dependence(by_output, {reads[node] for node in on_the_way if node.op in _JUMPS}, smooth)


def _described(node: Node, numbers: dict[Node, int]) -> bytes:
    detail: Any = node.detail
    if isinstance(detail, np.ndarray | np.generic):
        detail = hashlib.sha256(detail.tobytes()).hexdigest()
    elif node.op in (Op.CARRY, Op.LOOP):
        detail = node.loop.length
    elif node.op is Op.CUSTOM:
        detail = None  # its rule shows in the derivative
    return repr((node.op.name, node.dtype.str, detail, [numbers[operand] for operand in operands(node)])).encode()


def fingerprint(function: Callable[..., Any], inputs: int, shared: Sequence[Any]) -> str | None:
    """Equal only for functions of (row, shared) with the same values and derivatives. `None` if that is unknown."""
    try:
        translation = translated(function, inputs, shared)
        with or_unsupported():
            return _digest(*translation)
    except Unsupported:
        return None


def _digest(translator: Translator, outputs: list[Node], results: Any) -> str | None:
    graph, nodes = translator.graph, needed(outputs)
    if any(node.op is Op.CUSTOM for node in nodes):
        seeds = {node: (node, {0: node}) for node in nodes if node.op is Op.INPUT}
        moved = differentiate(graph, outputs, seeds, translator.by_own_rule)
        outputs += [slope for _, tangent in moved for slope in tangent.values()]
        nodes = needed(outputs)
    if obstacles(translator, nodes):
        return None
    numbers = {node: i for i, node in enumerate(nodes)}
    parts = [repr((results, [numbers[node] for node in outputs])).encode(), *(_described(n, numbers) for n in nodes)]
    return hashlib.sha256(b"\n".join(parts)).hexdigest()
