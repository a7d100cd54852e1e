"""Primitives that call a jaxpr: as it is, with a derivative of its own, or to differentiate it."""

import functools
import itertools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from mfcjax.base.jax_internals import core
from mfcjax.compiler import arrays
from mfcjax.compiler.arrays import LazyArray, Value, each, flattened, scalars, shaped
from mfcjax.compiler.differentiate import Tangent, differentiate
from mfcjax.compiler.graph import Graph, Node
from mfcjax.compiler.ops import CallResult, Op
from mfcjax.compiler.translate import Translator, Unhandled, result_type, rule

Pair = tuple[Node, Tangent]


@rule("jit", "pjit", "closed_call", "core_call", "remat2", "checkpoint", "custom_vmap_call")
def _call(context: Translator, eqn: Any, *operands: Value) -> list[Value]:
    return context.call(next(eqn.params[key] for key in ("jaxpr", "call_jaxpr", "call") if key in eqn.params), operands)


@rule("custom_jvp_call", "custom_vjp_call")
def _custom(context: Translator, eqn: Any, *operands: Value) -> list[Value]:
    return with_own_derivative(context, eqn, operands, context.call(eqn.params["call_jaxpr"], operands))


@rule("call_hi_primitive", "linear_solve")
def _composite(context: Translator, eqn: Any, *operands: Value) -> list[Value]:
    """Newer versions of JAX keep `searchsorted` and others whole, as lineax does its solve. Each has a definition."""

    def written_out() -> core.ClosedJaxpr:
        definition = eqn.primitive.impl if eqn.primitive.name == "linear_solve" else eqn.primitive.to_lojax
        return jax.make_jaxpr(functools.partial(definition, **eqn.params))(*_shapes(eqn))

    results = context.call(context.once(eqn, written_out), operands)
    gives_floats = any(result_type(eqn, i).kind == "f" for i in range(len(results)))
    return with_own_derivative(context, eqn, operands, results) if gives_floats else results


def _shapes(eqn: Any) -> list[jax.ShapeDtypeStruct]:
    avals = (atom.aval for atom in eqn.invars)
    return [jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type) for aval in avals]


@rule("custom_linear_solve")
def _linear_solve(context: Translator, eqn: Any, *operands: Value) -> list[Value]:
    counts = eqn.params["const_lengths"]
    first = counts.matvec + counts.vecmat
    solved = context.call(
        eqn.params["jaxprs"].solve, [*operands[first : first + counts.solve], *operands[sum(counts) :]]
    )
    return with_own_derivative(context, eqn, operands, solved)


def _is_fixed(value: Value) -> bool:
    return isinstance(value, LazyArray) and value.fixed


def with_own_derivative(context: Translator, eqn: Any, operands: Sequence[Value], results: list[Value]) -> list[Value]:
    """`results`, marked so that differentiating them asks JAX for the equation's rule."""
    inputs = flattened(x for x in operands if not _is_fixed(x))
    if all(node.is_constant for node in inputs):
        return results
    fixed = tuple(x if _is_fixed(x) else None for x in operands)

    def registered() -> int:
        context.own_rules.append(_DerivativeByJax(context, eqn, fixed))
        return len(context.own_rules) - 1

    graph, call = context.graph, context.once(eqn, registered, fixed)
    bundle = graph.apply(Op.OPERANDS, graph.constant(0.0), context.guard, *inputs)
    marked = (
        graph.apply(Op.CUSTOM, node, bundle, detail=CallResult(call, i)) for i, node in enumerate(flattened(results))
    )
    return shaped(marked, [result.shape for result in results])


class _DerivativeByJax:
    """(guard, inputs, their tangents or None) → the outputs' tangents. The inputs are the operands but the `fixed`."""

    def __init__(self, context: Translator, eqn: Any, fixed: Sequence[Value | None]) -> None:
        self._context, self._eqn, self._fixed, self._calls = context, eqn, fixed, list(context.calls)
        open_places = [i for i, array in enumerate(fixed) if array is None]
        ends = list(itertools.accumulate(eqn.invars[i].aval.size for i in open_places))
        self._spans = dict(zip(open_places, map(slice, [0, *ends], ends), strict=False))
        self._traced = functools.cache(functools.partial(_pushed_forward, eqn))
        self._found: dict[Any, list[Node]] = {}

    def __call__(self, guard: Node, inputs: Sequence[Node], tangents: Sequence[Node | None]) -> list[Node]:
        key = self._context.graph.strict, guard, inputs, tangents
        if key not in self._found:
            self._found[key] = self._translated(guard, inputs, tangents)
        return self._found[key]

    def _operand(self, nodes: Sequence[Node], place: int) -> Value:
        return arrays.from_nodes(nodes[self._spans[place]], self._eqn.invars[place].aval.shape)

    def _translated(self, guard: Node, inputs: Sequence[Node], tangents: Sequence[Node | None]) -> list[Node]:
        moved = tuple(i for i, span in self._spans.items() if any(tangents[span]))
        filled = [tangent or node.like(0) for node, tangent in zip(inputs, tangents, strict=True)]
        operands = [self._operand(inputs, i) if array is None else array for i, array in enumerate(self._fixed)]
        operands += [self._operand(filled, i) for i in moved]
        context = self._context
        outer, context.calls = context.calls, list(self._calls)
        try:
            return flattened(context.call(self._traced(moved), operands, guard))
        finally:
            context.calls = outer


def _pushed_forward(eqn: Any, moved: tuple[int, ...]) -> core.ClosedJaxpr:
    """From the equation's operands, and the tangents of those that are `moved`, to its results' tangents."""

    def push_forward(operands: list[Any], tangents: dict[int, Any]) -> list[Any]:
        def of_moved(values: dict[int, Any]) -> list[Any]:
            return _bound(eqn, [values.get(i, operand) for i, operand in enumerate(operands)])

        values, slopes = jax.jvp(of_moved, ({i: operands[i] for i in moved},), (tangents,))
        return [v if s.dtype == jax.dtypes.float0 else s for v, s in zip(values, slopes, strict=True)]

    shapes = _shapes(eqn)
    return jax.make_jaxpr(push_forward)(shapes, {i: shapes[i] for i in moved})


def _bound(eqn: Any, operands: list[Any]) -> list[Any]:
    """The equation's primitive, applied to other operands."""
    inputs, outputs = ([core.Var(atom.aval) for atom in atoms] for atoms in (eqn.invars, eqn.outvars))
    debug = jax.make_jaxpr(lambda: ())().jaxpr.debug_info.with_unknown_names()
    alone = core.Jaxpr([], inputs, outputs, [eqn.replace(invars=inputs, outvars=outputs)], eqn.effects, debug)
    return core.jaxpr_as_fun(core.ClosedJaxpr(alone, []))(*operands)


@rule("derivatives")
def _derivatives(context: Translator, eqn: Any, *operands: Value) -> list[Value]:
    graph, jaxpr, captured = context.graph, eqn.params["jaxpr"], eqn.params["captured"]
    primals, tangents = operands[captured : len(jaxpr.in_avals)], operands[len(jaxpr.in_avals) :]
    directions = tangents[0].shape[0]
    seeds = _seeds(graph, primals, tangents, directions)
    results = context.call(jaxpr, [*operands[:captured], *shaped(list(seeds), [x.shape for x in primals])])
    outputs = [[arrays.stored(x)] if isinstance(x, LazyArray) else flattened([x]) for x in results]
    found = iter(differentiate(graph, [node for nodes in outputs for node in nodes], seeds, context.by_own_rule))

    values, stacks = [], []
    for i, (result, nodes) in enumerate(zip(results, outputs, strict=True)):
        pairs, zero = list(itertools.islice(found, len(nodes))), graph.constant(0, result_type(eqn, i))
        gather = _of_lazy_array if isinstance(result, LazyArray) else _of_scalars
        value, stacked = gather(pairs, result.shape, directions, zero)
        values.append(value)
        stacks.append(stacked)
    return values + stacks


def _seeds(graph: Graph, primals: Sequence[Value], tangents: Sequence[Value], directions: int) -> dict[Node, Pair]:
    """A new variable for each scalar of the `primals`, with what it stands for."""
    values = flattened(primals)
    slopes = [row for tangent in tangents for row in scalars(tangent).reshape(directions, -1).T]
    return {
        graph.variable(value.dtype): (value, {i: t for i, t in enumerate(slope) if not t.is_number(0)})
        for value, slope in zip(values, slopes, strict=True)
    }


def _of_scalars(pairs: Sequence[Pair], shape: tuple[int, ...], directions: int, zero: Node) -> tuple[Value, Value]:
    """A result's value, and its stacked tangents."""
    stacked = [tangent.get(i, zero) for i in range(directions) for _, tangent in pairs]
    return arrays.from_nodes([node for node, _ in pairs], shape), arrays.from_nodes(stacked, (directions, *shape))


def _of_lazy_array(pairs: Sequence[Pair], shape: tuple[int, ...], directions: int, zero: Node) -> tuple[Value, Value]:
    ((table, tangent),) = pairs
    value = arrays.in_memory(table, shape, zero.dtype)
    zeros = each(lambda _: zero, value)
    parts = [arrays.in_memory(tangent[i], shape, zero.dtype) if i in tangent else zeros for i in range(directions)]
    return value, arrays.rearranged(lambda *xs: np.stack(xs), *parts)[0]


@rule("pure_callback")
def _callback(context: Translator, eqn: Any, *operands: Value) -> list[Value]:
    """An error that equinox raises at run time, as in a root finder, gives NaN instead.

    A solver tries states that it then rejects, and one run of a batch must not end the others.
    """
    function = getattr(eqn.params["callback"], "callback_func", None)
    if not getattr(function, "__module__", "").startswith("equinox._errors"):
        raise Unhandled
    kinds = [(result_type(eqn, i), variable.aval.shape) for i, variable in enumerate(eqn.outvars)]
    return [arrays.constants(context.graph, np.full(shape, np.nan if t.kind == "f" else 0), t) for t, shape in kinds]
