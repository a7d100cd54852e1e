"""A request that only touches the input's limit can do so between a step's stages. A hedge would remember it."""

import jax.numpy as jnp
from jaxtyping import Array, Bool

from mfcjax.solve import rules
from mfcjax.solve.estimates import Tried
from mfcjax.systems.stretch import FRACTIONS, Stretch
from mfcjax.systems.types import Scalar


def grazes(tried: Tried) -> Bool[Array, ""] | bool:
    """Whether the request passes a limit within the step, and at neither of its ends."""
    command = tried.system.command
    if command is None:
        return False

    def at(fraction: Scalar) -> Scalar:
        return command(tried.t + fraction * tried.h, tried.attempt.at(fraction)).requested

    def is_cut(fraction: Scalar, margin: float) -> Bool[Array, ""]:
        found = command(tried.t + fraction * tried.h, tried.attempt.at(fraction))
        return jnp.abs(found.shortfall) > margin * jnp.abs(found.requested)

    stretch = Stretch(tuple(map(at, FRACTIONS)), at, tried.t, tried.h, 0.0)
    highest, lowest = (0.5 + 0.25 * stretch.highest(side)[1] for side in (jnp.positive, jnp.negative))
    return (is_cut(highest, rules.GRAZES) | is_cut(lowest, rules.GRAZES)) & ~(is_cut(0.0, 0.0) | is_cut(1.0, 0.0))
