"""The supremum of a signal over one step."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from mfcjax.systems.types import Scalar


def _turning_point(s0: Scalar, s1: Scalar, s2: Scalar, s3: Scalar) -> Scalar:
    """Where in [0, 1] the cubic through four evenly spaced values turns farthest from zero."""
    side = jnp.where(s0 + s1 + s2 + s3 < 0, -1.0, 1.0)
    first, second, third = s1 - s0, s2 - 2 * s1 + s0, s3 - s0 - 3 * (s2 - s1)
    # In x = 3θ its slope is a x² + 2 b x + c. Of the two forms of the root, take the one without cancellation.
    a, b, c = side * third / 2, side * (second - third) / 2, side * (first - second / 2 + third / 3)
    root = jnp.sqrt(jnp.maximum(b * b - a * c, 0.0))
    theta = jnp.where(b < 0, c, -b - root) / (3 * jnp.where(b < 0, root - b, a))
    return jnp.where(theta > 0, jnp.minimum(theta, 1.0), 0.0)


def step_peaks(signals: Callable[[Scalar], list[Scalar]], start: list[Scalar], end: list[Scalar]) -> list[Scalar]:
    """sup |signals(θ)| over θ in [0, 1], for each signal.

    A cubic only locates the peak. The value is the signal's own there, so a kink cannot make it overshoot.
    The place needs no derivative, since the signal is flat at its peak.
    """
    samples = jax.lax.stop_gradient([start, signals(1 / 3), signals(2 / 3), end])
    turning = [signals(_turning_point(*values))[i] for i, values in enumerate(zip(*samples, strict=True))]
    return [jnp.maximum(jnp.maximum(abs(a), abs(b)), abs(c)) for a, b, c in zip(start, end, turning, strict=True)]
