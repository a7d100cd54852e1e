"""What plain JAX cannot say, and the compiler needs to know in order to be fast. Under XLA it is all plain."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from mfcjax.base.jax_internals import ShapedArray, batching, core, mlir

_buffer, _in_any_lane = map(core.Primitive, ("buffer", "in_any_lane"))
_LOOSELY = "mfcjax_loosely"
_STRICTLY = "mfcjax_strictly"


@contextlib.contextmanager
def loosely() -> Iterator[None]:
    """Marks code, as a block or a decorator, for which no last bit matters: a solver's estimates and its tests of them.

    All other code is strict: its comparisons and the edges of its domains fall as they do in JAX. Code that is not
    one's own must be called `strictly` from here.
    """
    with jax.named_scope(_LOOSELY):
        yield


@contextlib.contextmanager
def strictly() -> Iterator[None]:
    with jax.named_scope(_STRICTLY):
        yield


def strictness(eqn: core.JaxprEqn, otherwise: bool) -> bool:
    """By the innermost mark around the equation within its jaxpr, if it has one."""
    for scope in reversed(eqn.source_info.name_stack.stack):
        if scope.name in (_LOOSELY, _STRICTLY):
            return scope.name == _STRICTLY
    return otherwise


def buffer(size: int) -> Float[Array, " size"]:
    """Zeros that are changed in place, an entry at a time, so that a write costs the same whatever their number.

    One that is made within a loop keeps its entries from round to round.
    Loops may carry it, `dynamic_slice` and `dynamic_update_slice` read and write one entry,
    and a write ends the life of the version before it.
    """
    return _buffer.bind(size=size)


def in_any_lane(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    """Whether `flag` holds in any of the runs that step together. It may decide when work is done, but no result."""
    return _in_any_lane.bind(flag)


def _zeros(size: int) -> Array:
    return jnp.zeros(size, np.float64)


def _any_of_batch(operands: Any, _: Any) -> tuple[Array, None]:
    return in_any_lane(jnp.any(operands[0])), None


_buffer.def_impl(_zeros)
_buffer.def_abstract_eval(lambda size: ShapedArray((size,), np.float64))
mlir.register_lowering(_buffer, mlir.lower_fun(_zeros, multiple_results=False))

_in_any_lane.def_impl(lambda flag: flag)
_in_any_lane.def_abstract_eval(lambda flag: flag)
mlir.register_lowering(_in_any_lane, lambda _, flag: [flag])
batching.primitive_batchers[_in_any_lane] = _any_of_batch
