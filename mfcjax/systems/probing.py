"""A look at a user's equations near their start, where they may not be defined everywhere."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from mfcjax.compiler.evaluate import at_points

UNITS = (1.0, 1e-6, 1e-12)
"""A state at zero has no size to go by, so it is tried in each of these."""


def numbers(function: Callable[[], Any]) -> Any:
    """A function's value, without the compilation that each of JAX's operations costs when it runs alone."""
    return jax.tree.map(lambda x: x[0], at_points(lambda _: function(), 1)(np.zeros((1, 1))))


def sizes(x0: Float[np.ndarray, " n"], unit: float) -> Float[np.ndarray, " n"]:
    return np.where(x0 == 0, unit, np.abs(x0))


def around(x0: Float[np.ndarray, " n"], unit: float) -> Float[np.ndarray, "points n"]:
    """x0 itself, then points within 5 % of it."""
    return np.vstack([x0, x0 + np.random.default_rng(0).uniform(-0.05, 0.05, (32, len(x0))) * sizes(x0, unit)])


def probed(function: Callable[[Float[Array, " n"]], Any], size: int) -> Callable[[np.ndarray], Any]:
    """`at_points`, with NaN for an error that the user's equations raise at run time, as a root finder may."""
    evaluate = at_points(function, size)

    def forgiving(points: np.ndarray) -> Any:
        try:
            return evaluate(points)
        except (RuntimeError, ValueError):
            shapes = jax.eval_shape(function, points[0])
            return jax.tree.map(lambda x: np.full((len(points), *x.shape), np.nan), shapes)

    return forgiving
