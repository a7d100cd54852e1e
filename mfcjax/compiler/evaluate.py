"""A small function at a few points, sooner than XLA would have compiled it."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mfcjax.compiler import machine, program


def at_points(function: Callable[[Float[Array, " n"]], Any], size: int) -> Callable[[np.ndarray], Any]:
    """`function` of a vector of this `size`, as a NumPy function of many. The point is the results' first axis."""
    if machine.is_available():
        try:
            code = program.source(lambda row, _: function(jnp.stack(row)), size, [], hot=False).compiled()
        except program.Unsupported:
            pass
        else:
            executable = program.Executable(code)
            return lambda points: jax.tree.map(lambda x: np.moveaxis(x, -1, 0), executable(len(points), list(points.T)))
    by_xla = jax.jit(jax.vmap(function))
    return lambda points: jax.tree.map(np.asarray, by_xla(points))
