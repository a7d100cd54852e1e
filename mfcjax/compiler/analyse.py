"""What a function's graph tells without running it: what depends on what, and what identifies it."""

import functools
import hashlib
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from mfcjax.compiler.arrays import Table, apart
from mfcjax.compiler.differentiate import can_move, differentiate
from mfcjax.compiler.graph import I64, Node, needed, operands, spread
from mfcjax.compiler.program import obstacles, translated
from mfcjax.compiler.translate import Translator

_JUMPS = {"lt", "le", "eq", "ne", "floor", "ceil", "rint", "rem"}


class Dependence(NamedTuple):
    """Sets of a function's scalar inputs, as bits: bit i is the i-th entry of its flattened arguments."""

    outputs: Any  # the function's pytree, with a list of such sets for each array
    jumps: set[int]  # one for each comparison or rounding on the way
    smooth: int  # those that some output has a derivative in


def dependence(function: Callable[..., Any], *args: Any) -> Dependence:
    """It holds for all values of the arguments, and of whatever the function closes over."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    translator = Translator()
    anywhere, avals = translator.graph.variable(I64), list[Any](closed.in_avals)
    inputs = [[translator.graph.variable(aval.dtype) for _ in range(aval.size)] for aval in avals]
    with np.errstate(all="ignore"):
        arguments = [np.array(nodes, object).reshape(aval.shape) for nodes, aval in zip(inputs, avals, strict=True)]
        results = translator.call(closed, arguments)
        outputs = [[x.entry(anywhere)] * x.size if isinstance(x, Table) else list(apart(x).flat) for x in results]
    nodes = needed(node for nodes in outputs for node in nodes)
    bits = {node: 1 << i for i, node in enumerate(node for nodes in inputs for node in nodes)}
    reads, moves = spread(nodes, bits), spread(nodes, bits, can_move)
    smooth = functools.reduce(operator.or_, (moves.get(node, 0) for nodes in outputs for node in nodes), 0)
    by_output = jax.tree.structure(shapes).unflatten([reads[node] for node in nodes] for nodes in outputs)
    return Dependence(by_output, {reads[node] for node in nodes if node.op in _JUMPS}, smooth)


def _described(node: Node, numbers: dict[Node, int]) -> bytes:
    detail = node.detail
    if isinstance(detail, np.ndarray | np.generic):
        detail = hashlib.sha256(detail.tobytes()).hexdigest()
    elif node.op in ("carry", "loop"):
        detail = detail.length
    elif node.op == "custom":
        detail = None  # its rule shows in the derivative
    return repr((node.op, node.dtype.str, detail, [numbers[operand] for operand in operands(node)])).encode()


def fingerprint(function: Callable[..., Any], inputs: int, shared: Sequence[Any]) -> str | None:
    """Equal only for functions of (row, shared) with the same values and derivatives. `None` if that is unknown."""
    translator, outputs, results = translated(function, inputs, shared)
    graph, nodes = translator.graph, needed(outputs)
    if any(node.op == "custom" for node in nodes):
        seeds = {node: (node, {0: node}) for node in nodes if node.op == "input"}
        with np.errstate(all="ignore"):
            outputs += [t for _, tangent in differentiate(graph, outputs, seeds) for t in tangent.values()]
        nodes = needed(outputs)
    if obstacles(translator, nodes):
        return None
    numbers = {node: i for i, node in enumerate(nodes)}
    parts = [repr((results, [numbers[node] for node in outputs])).encode(), *(_described(n, numbers) for n in nodes)]
    return hashlib.sha256(b"\n".join(parts)).hexdigest()
