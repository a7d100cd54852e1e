"""Derivatives that JAX records and leaves for later.

They mean what `jax.jvp` means, and under XLA they are that. But the native compiler takes them on its own graph,
which is far quicker than having JAX trace the derivative of a derivative, and shows the structural zeros.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from mfcjax.base.jax_internals import ShapedArray, ad, batching, core, mlir

_primitive = core.Primitive("derivatives")
_primitive.multiple_results = True


def derivatives(function: Callable[..., Any], primals: tuple[Any, ...], directions: tuple[Any, ...]) -> tuple[Any, Any]:
    """`function(*primals)`, and its derivatives in several `directions`, which lie along each leaf's first axis.

    Operands and results are pytrees of floats.
    """
    leaves, structure = jax.tree.flatten(primals)
    tangents = structure.flatten_up_to(directions)
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*primals)
    captured = len(closed.consts)
    variables = [*closed.jaxpr.constvars, *closed.jaxpr.invars]
    debug = closed.jaxpr.debug_info.with_unknown_names()
    opened = core.Jaxpr([], variables, closed.jaxpr.outvars, closed.jaxpr.eqns, closed.jaxpr.effects, debug)
    found = _primitive.bind(*closed.consts, *leaves, *tangents, jaxpr=core.ClosedJaxpr(opened, []), captured=captured)
    unflatten, half = jax.tree.structure(shapes).unflatten, len(found) // 2
    return unflatten(found[:half]), unflatten(found[half:])


def derivative(function: Callable[..., Any], primals: tuple[Any, ...], direction: tuple[Any, ...]) -> Any:
    """The derivative of `function` at `primals`, in one direction."""
    slopes = derivatives(function, primals, jax.tree.map(lambda x: jnp.expand_dims(x, 0), direction))[1]
    return jax.tree.map(lambda x: jnp.squeeze(x, 0), slopes)


def _by_jax(*operands: Any, jaxpr: core.ClosedJaxpr, captured: int) -> list[Any]:
    count = len(jaxpr.in_avals)
    function = functools.partial(core.jaxpr_as_fun(jaxpr), *operands[:captured])

    def along(*tangents: Any) -> Any:
        return jax.jvp(function, operands[captured:count], tangents)

    if len(operands[-1]) == 1:
        values, slopes = along(*(tangent[0] for tangent in operands[count:]))
        return [*values, *(slope[None] for slope in slopes)]
    values, slopes = jax.vmap(along, out_axes=(None, 0))(*operands[count:])
    return [*values, *slopes]


def _shapes(*avals: Any, jaxpr: core.ClosedJaxpr, captured: int) -> tuple[list[Any], Any]:
    outputs: list[Any] = list(jaxpr.out_avals)
    values = [ShapedArray(aval.shape, aval.dtype) for aval in outputs]
    return [*values, *(ShapedArray((avals[-1].shape[0], *aval.shape), aval.dtype) for aval in outputs)], jaxpr.effects


def _differentiated(primals: Any, tangents: Any, **params: Any) -> Any:
    moved = {i: tangent for i, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)}

    def of_moved(values: dict[int, Any]) -> list[Any]:
        return _by_jax(*(values.get(i, primal) for i, primal in enumerate(primals)), **params)

    return jax.jvp(of_moved, ({i: primals[i] for i in moved},), (moved,))


def _batched(axis: Any, operands: Any, dimensions: Any, **params: Any) -> tuple[list[Any], list[Any]]:
    if all(dimension is None for dimension in dimensions):
        results = _primitive.bind(*operands, **params)
        return results, [None] * len(results)
    results = jax.vmap(functools.partial(_by_jax, **params), tuple(dimensions))(*operands)
    return results, [0] * len(results)


_primitive.def_impl(_by_jax)
_primitive.def_effectful_abstract_eval(_shapes)
mlir.register_lowering(_primitive, mlir.lower_fun(_by_jax, multiple_results=True))
ad.primitive_jvps[_primitive] = _differentiated
batching.fancy_primitive_batchers[_primitive] = _batched
