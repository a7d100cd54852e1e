"""Two things that plain JAX cannot say, and that a long loop needs in order to be fast. Under XLA they are plain."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.core import ShapedArray
from jax.extend import core
from jax.interpreters import batching, mlir
from jaxtyping import Array, Bool, Float

_buffer, _in_any_lane = core.Primitive("buffer"), core.Primitive("in_any_lane")


def buffer(size: int) -> Float[Array, " size"]:
    """Zeros that are changed in place, an entry at a time, so that a write costs the same whatever their number.

    Make it outside any loop. Loops may carry it, `dynamic_slice` and `dynamic_update_slice` read and write one entry,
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
