"""Roots and powers that can be differentiated at rest.

The slope of √x or x^0.75 at 0 is infinite, and 0 × ∞ is NaN. But a run that starts from rest, or passes through
it, spends no time there, so the slope at that one point has no bearing on the result: we take it as 0. Functions
of the parameters alone are left as they are, since there an infinite slope is the truth.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from mfcjax.base.jax_internals import core
from mfcjax.compiler.hints import strictly
from mfcjax.systems.types import Scalar


@jax.custom_jvp
def _sqrt(x: Scalar) -> Scalar:
    return lax.sqrt(x)


@jax.custom_jvp
def _cbrt(x: Scalar) -> Scalar:
    return lax.cbrt(x)


@jax.custom_jvp
def _pow(x: Scalar, y: Scalar) -> Scalar:
    return lax.pow(x, y)


@jax.custom_jvp
def _atan2(y: Scalar, x: Scalar) -> Scalar:
    return lax.atan2(y, x)


def _ratio_or_zero(numerator: Scalar, denominator: Scalar) -> Scalar:
    """Zero where the denominator is, and so are all its derivatives."""
    return jnp.where(denominator == 0, 0.0, numerator / jnp.where(denominator == 0, 1.0, denominator))


def _base_slope(x: Scalar, y: Scalar) -> Scalar:
    singular = (x == 0) & (y < 1)
    return jnp.where(singular, 0.0, y * _pow(jnp.where(singular, 1.0, x), y - 1.0))


_sqrt.defjvps(lambda t, root, x: t * _ratio_or_zero(0.5, root))
_cbrt.defjvps(lambda t, root, x: t * _ratio_or_zero(1 / 3, root * root))
_pow.defjvps(
    lambda t, power, x, y: t * _base_slope(x, y),
    lambda t, power, x, y: t * (power * jnp.log(jnp.where(x > 0, x, 1.0))),
)
_atan2.defjvps(
    lambda t, _, y, x: t * _ratio_or_zero(x, x * x + y * y), lambda t, _, y, x: t * _ratio_or_zero(-y, x * x + y * y)
)
_REGULAR = {"sqrt": _sqrt, "cbrt": _cbrt, "pow": _pow, "atan2": _atan2}
_NESTED = {  # the primitives that hold further equations, and the parameter in which each does
    "jit": "jaxpr",
    "pjit": "jaxpr",
    "derivatives": "jaxpr",
    "scan": "jaxpr",
    "cond": "branches",
    "while": "body_jaxpr",
}


@functools.cache
def _stand_in(name: str, *avals: Any) -> core.JaxprEqn:
    (eqn,) = jax.make_jaxpr(_REGULAR[name])(*avals).eqns
    return eqn


def _regular_equation(eqn: core.JaxprEqn) -> core.JaxprEqn:
    name, avals = eqn.primitive.name, list[Any](atom.aval for atom in eqn.invars)
    if name in _REGULAR and all(jnp.issubdtype(aval.dtype, jnp.floating) for aval in avals):
        return _stand_in(name, *avals).replace(invars=eqn.invars, outvars=eqn.outvars, source_info=eqn.source_info)
    if name not in _NESTED:
        return eqn
    inner = eqn.params[_NESTED[name]]
    changed = jax.tree.map(lambda closed: _regular_jaxpr(closed, len(closed.in_avals)), inner)
    return eqn if changed == inner else eqn.replace(params=eqn.params | {_NESTED[name]: changed})


def _regular_jaxpr(closed: core.ClosedJaxpr, varying: int) -> core.ClosedJaxpr:
    """With stand-ins for whatever depends on the first `varying` inputs."""
    dependent, equations = set(map(id, closed.jaxpr.invars[:varying])), []
    for eqn in closed.jaxpr.eqns:
        if any(id(atom) in dependent for atom in eqn.invars):
            dependent.update(map(id, eqn.outvars))
            equations.append(_regular_equation(eqn))
        else:
            equations.append(eqn)
    if all(new is old for new, old in zip(equations, closed.jaxpr.eqns, strict=True)):
        return closed
    return core.ClosedJaxpr(closed.jaxpr.replace(eqns=equations), closed.consts)


def traced_once(function: Callable[..., Any], *example: Any) -> Callable[..., Any]:
    """`function` for arguments like these, with regular roots and powers. The user's code runs only now.

    It is strict, even where the solver calls it `loosely`.
    """
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*example)
    evaluate = jax.jit(core.jaxpr_as_fun(_regular_jaxpr(closed, len(closed.in_avals))))

    def call(*args: Any) -> Any:
        with strictly():
            return jax.tree.structure(shapes).unflatten(evaluate(*map(_strongly_typed, jax.tree.leaves(args))))

    return call


def _strongly_typed(x: Any) -> Any:
    """One type for all calls, so that JAX finds the first one's trace."""
    if isinstance(x, float):
        return np.float64(x)
    return lax.convert_element_type(x, x.dtype) if jax.typeof(x).weak_type else x
