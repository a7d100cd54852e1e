"""Slopes by central differences, for equations that jump at a state. Autodiff would leave out that the jump moves."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mfcjax.base.outcomes import Status
from mfcjax.solve.evaluate import Evaluation
from mfcjax.systems.types import Scalar

_STEP = 0.01  # as a part of the parameter
_SIZE_OF_ZERO = 0.01  # what stands for the size of a parameter that is zero
_STEP_RATIO = 0.45  # the step shrinks so with each level of fineness, which makes the runs ten times as accurate


def differences(
    run: Callable[[Float[Array, " wrt"], Scalar], Evaluation], point: Float[Array, " wrt"], level: Scalar
) -> tuple[Evaluation, Evaluation]:
    """`run(point, level)`, and the slopes of its metrics and signals. Beside a run that fails they are one-sided.

    All the runs are a level finer than was asked for, since a difference magnifies their errors.
    """
    count = len(point)
    steps = _STEP * _STEP_RATIO**level * jnp.where(point == 0, _SIZE_OF_ZERO, jnp.abs(point))
    shifts = np.vstack([np.zeros(count), np.eye(count), -np.eye(count)])
    runs = jax.lax.map(lambda shift: run(point + shift * steps, level + 1), shifts)
    centre = jax.tree.map(lambda x: x[0], runs)
    above, below = jnp.split(runs.status[1:] == Status.ok, 2)
    spans = steps * jnp.where(above & below, 2.0, jnp.where(above | below, 1.0, 0.0))

    def slopes(values: Array) -> Array:
        values, here = jnp.moveaxis(values, 0, -1), values[0][..., None]
        high = jnp.where(above, values[..., 1 : 1 + count], here)
        low = jnp.where(below, values[..., 1 + count :], here)
        found = (high - low) / spans
        return jnp.moveaxis(jnp.where(jnp.isfinite(here), found, 0.0), -1, 0)

    metrics, signals = jax.tree.map(slopes, (runs.metrics, runs.signals))
    return centre, centre._replace(metrics=metrics, signals=signals)
