"""Turn a JAX function into a graph of scalars.

Small arrays are taken apart, so `x[0]`, `jnp.stack` and `A @ x` cost nothing and hide no sparsity. Any other
operation stays whole, as one node that depends on all its operands: slower, but never wrong.
"""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jax.extend import core

from mfcjax.solve.staging import elementary
from mfcjax.solve.staging.graph import Graph, Node

Value = Node | np.ndarray  # a whole array, or an array of scalar nodes

_LARGEST_TAKEN_APART = 256
_ELEMENTWISE = {
    "abs", "acos", "acosh", "add", "and", "asin", "asinh", "atan", "atan2", "atanh", "cbrt", "ceil", "clamp",
    "convert_element_type", "cos", "cosh", "div", "eq", "erf", "erfc", "exp", "exp2", "expm1", "floor", "ge", "gt",
    "is_finite", "le", "log", "log1p", "logistic", "lt", "max", "min", "mul", "ne", "neg", "not", "or", "pow",
    "rem", "round", "rsqrt", "select_n", "sign", "sin", "sinh", "sqrt", "stop_gradient", "sub", "tan", "tanh",
    "xor",
}  # fmt: skip
_SPECIAL = {"add_any", "integer_pow", "square", "dot_general", "reduce_sum"}
_FASTER = {"sin": elementary.sin, "cos": elementary.cos, "atan": elementary.atan}


def _broadcast(x: np.ndarray, shape: tuple[int, ...], broadcast_dimensions: Sequence[int], **_: Any) -> Any:
    sizes = dict(zip(broadcast_dimensions, x.shape, strict=True))
    return np.broadcast_to(x.reshape([sizes.get(axis, 1) for axis in range(len(shape))]), shape)


def _slice(x: np.ndarray, start_indices: Any, limit_indices: Any, strides: Any) -> Any:
    return x[(*map(slice, start_indices, limit_indices, strides or [1] * x.ndim), ...)]


_REARRANGE: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *xs, dimension: np.concatenate(xs, dimension),
    "copy": lambda x: x,
    "reshape": lambda x, new_sizes, dimensions, **_: x.transpose(dimensions or range(x.ndim)).reshape(new_sizes),
    "rev": lambda x, dimensions: np.flip(x, dimensions),
    "slice": _slice,
    "split": lambda x, sizes, axis: np.split(x, np.cumsum(sizes)[:-1], axis),
    "squeeze": lambda x, dimensions: x.squeeze(dimensions),
    "stack": lambda *xs, axis: np.stack(xs, axis),
    "transpose": lambda x, permutation: x.transpose(permutation),
    "unstack": lambda x, axis: list(np.moveaxis(x, axis, 0)),
}


@functools.cache
def _jaxpr_of(function: Callable[..., Any]) -> core.ClosedJaxpr:
    return jax.make_jaxpr(function)(np.float64(0))


class _Tracer(Graph):
    def __init__(self) -> None:
        super().__init__()
        self.captured: dict[Node, Any] = {}

    def call(self, closed: core.ClosedJaxpr, args: Sequence[Value]) -> list[Value]:
        jaxpr = closed.jaxpr
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*map(self._capture, closed.consts), *args], strict=True))

        def read(atom: Any) -> Value:
            return self.constant(atom.val, atom.aval.dtype) if hasattr(atom, "val") else values[atom]

        for eqn in jaxpr.eqns:
            operands = [read(atom) for atom in eqn.invars]
            results = self._scalarised(eqn, operands)
            values.update(zip(eqn.outvars, results or self._opaque(jaxpr, eqn, operands), strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    def _capture(self, value: Any) -> Node:
        aval = jax.typeof(value)
        if not isinstance(value, Tracer) and jnp.issubdtype(aval.dtype, np.number):
            return self.constant(value, aval.dtype)
        node = Node("input", None, (), aval.dtype, aval.shape)
        self.captured[node] = value
        return node

    def apart(self, value: Value) -> np.ndarray:
        if isinstance(value, np.ndarray):
            return value
        parts = np.empty(value.shape, object)
        for index in np.ndindex(value.shape):
            if value.shape == ():
                parts[index] = value
            elif value.value is not None:
                parts[index] = self.constant(value.value[index], value.dtype)
            else:
                parts[index] = self.apply("element", operator.itemgetter(index), [value], value.dtype, key=index)
        return parts

    def whole(self, value: Value) -> Node:
        if isinstance(value, Node):
            return value
        if value.shape == ():
            return value.item()
        shape = value.shape
        return self.apply(
            "pack", lambda *xs: jnp.stack(xs).reshape(shape), value.flat, value.flat[0].dtype, shape, shape
        )

    def _scalarised(self, eqn: core.JaxprEqn, operands: list[Value]) -> list[Value] | None:
        name, params = eqn.primitive.name, eqn.params
        if name in ("jit", "pjit"):
            return self.call(params["jaxpr"], operands)
        if name not in _ELEMENTWISE and name not in _REARRANGE and name not in _SPECIAL:
            return None
        avals: list[Any] = [atom.aval for atom in (*eqn.invars, *eqn.outvars)]
        if not all(0 < math.prod(aval.shape) <= _LARGEST_TAKEN_APART for aval in avals):
            return None
        if name in _REARRANGE:
            result = _REARRANGE[name](*map(self.apart, operands), **params)
            return list(result) if eqn.primitive.multiple_results else [result]
        if name in ("dot_general", "reduce_sum"):
            return self._sum(eqn, [self.apart(x) for x in operands])
        if avals[-1].shape == ():
            return [self._elementwise(eqn, *map(self.whole, operands))]
        each = np.frompyfunc(functools.partial(self._elementwise, eqn), len(operands), 1)
        return [each(*map(self.apart, operands))]

    def _elementwise(self, eqn: core.JaxprEqn, *args: Node) -> Node:
        name, dtype = eqn.primitive.name.removesuffix("_any"), eqn.outvars[0].aval.dtype  # pyright: ignore
        if name in ("add", "sub", "mul", "div", "neg") and dtype == args[0].dtype == np.float64:
            return self.arithmetic(name, *args)
        if name in ("integer_pow", "square") and dtype == np.float64:
            return self.power(args[0], eqn.params.get("y", 2))
        if name == "convert_element_type" and args[0].dtype == dtype:
            return args[0]
        if name == "convert_element_type" and args[0].value is not None:
            return self.constant(args[0].value, dtype)
        if name == "select_n" and (args[0].value is not None or len(set(args[1:])) == 1):
            return args[1 + int(args[0].value or 0)]
        function = functools.partial(eqn.primitive.bind, **eqn.params)
        node = self.apply(name, function, args, dtype, key=str(eqn.params))
        if name in _FASTER and dtype == np.float64 and node.reads and not node.faster:
            node.faster = self.whole(self.call(_jaxpr_of(_FASTER[name]), args)[0])
        return node

    def _sum(self, eqn: core.JaxprEqn, operands: list[np.ndarray]) -> list[Value] | None:
        if any(x.flat[0].dtype != np.float64 for x in operands):
            return None
        add, multiply = (np.frompyfunc(functools.partial(self.arithmetic, op), 2, 1) for op in ("add", "mul"))
        if eqn.primitive.name == "reduce_sum":
            terms = _gather_axes(operands[0], eqn.params["axes"])
        else:
            contracted, batch = eqn.params["dimension_numbers"]
            if batch[0]:
                return None
            left, right = map(_gather_axes, operands, contracted)
            terms = [multiply.outer(self.apart(a), self.apart(b)) for a, b in zip(left, right, strict=True)]
        return [functools.reduce(add, terms)]

    def _opaque(self, jaxpr: core.Jaxpr, eqn: core.JaxprEqn, operands: list[Value]) -> list[Value]:
        inputs = {a: x for a, x in zip(eqn.invars, operands, strict=True) if not isinstance(a, core.Literal)}
        outputs = [v for v in eqn.outvars if not isinstance(v, core.DropVar)]
        alone = core.Jaxpr([], list(inputs), outputs, [eqn], eqn.effects, jaxpr.debug_info.with_unknown_names())
        function = core.jaxpr_as_fun(core.ClosedJaxpr(alone, []))
        call = self.apply(eqn.primitive.name, function, map(self.whole, inputs.values()), None, key=eqn)
        results = {
            v: self.apply("result", operator.itemgetter(i), [call], v.aval.dtype, v.aval.shape, i)  # pyright: ignore
            for i, v in enumerate(outputs)
        }
        return [results.get(v, call) for v in eqn.outvars]


def _gather_axes(x: np.ndarray, axes: Sequence[int]) -> np.ndarray:
    """Merge `axes` into one leading axis."""
    x = np.moveaxis(x, axes, range(len(axes)))
    return x.reshape(-1, *x.shape[len(axes) :])


def trace(function: Callable[..., Any], *args: Any) -> tuple[list[Node], Any, dict[Node, Any]]:
    """The graph of `function(*args)`: its inputs, its pytree of outputs, and the values it closes over.

    Input i, the i-th leaf of `args`, sets bit i of `reads`.
    """
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    avals: list[Any] = list(closed.in_avals)
    inputs = [Node("input", None, (), a.dtype, a.shape, reads=1 << i) for i, a in enumerate(avals)]
    tracer = _Tracer()
    outputs = [tracer.whole(value) for value in tracer.call(closed, inputs)]
    return inputs, jax.tree.unflatten(jax.tree.structure(shapes), outputs), tracer.captured
