"""What a step's errors are measured against. Nothing here has a unit, or a zero of its own.

A state's scale is how far it has moved from its start, and a signal's is the largest that it has been. Where those
hold nothing but rounding errors, the rounding sets the scale.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from mfcjax.solve import rules
from mfcjax.solve.attempt import Linearised
from mfcjax.solve.linear import Vector
from mfcjax.solve.smooth import Watched
from mfcjax.systems.stretch import larger
from mfcjax.systems.types import Scalar

FLOOR = 1e-8
"""The promise is 0.1 % of a metric, plus this part of the size of its signal."""

_GOLDEN = (5**0.5 - 1) / 2
_RUNAWAY, _OVERFLOW = 1e15, 1e100

PerMetric = Float[Array, " metrics"]


class Scales(NamedTuple):
    """Each is the largest so far."""

    states: Vector
    signals: PerMetric
    signal_noise: PerMetric
    output: Scalar  # what y is meant to reach: |y(0)| or |y_d|, and at least 1

    @classmethod
    def at_start(cls, x: Vector, y: Scalar, metrics: int) -> "Scales":
        x, y = jax.lax.stop_gradient((x, y))
        return cls(jnp.zeros_like(x), jnp.zeros(metrics), jnp.zeros(metrics), larger(jnp.abs(y), 1.0))

    @property
    def floors(self) -> PerMetric:
        """The magnitude under which each signal means nothing."""
        return FLOOR * self.signals + self.signal_noise

    def reached(self, moved: Vector, end: Watched) -> "Scales":
        """After a step whose states have `moved` so far from the start."""
        found = Scales(jnp.abs(moved), end.sizes, self.signal_noise, jnp.abs(end.y_d))
        return jax.tree.map(larger, self, jax.lax.stop_gradient(found))

    def grown(self, moved: Vector, noise: "Noise", allowed: Scalar, end: Watched) -> "Scales":
        """The same with its `noise`. A state's error is `allowed` to be this part of its scale, so that will pass."""
        scales = self.reached(jnp.abs(moved) + noise.states[: len(moved)] * (1 / allowed), end)
        return scales._replace(signal_noise=larger(self.signal_noise, jax.lax.stop_gradient(noise.signals)))

    def admit(self, y: Scalar) -> Bool[Array, ""]:
        """Whether the run has not diverged."""
        return (jnp.abs(y) < _RUNAWAY * self.output) & (self.states.sum() < _OVERFLOW)


class Noise(NamedTuple):
    states: Vector
    signals: PerMetric


def rounding_noise(linear: Linearised, y: Vector, reach: Vector | float, latest: Scalar) -> Noise:
    """What the rounding of the state, of the input and of a clock that reads up to `latest` does in one step.

    The errors keep their signs on the way, since what enters through one input largely cancels in a signal.
    The reference's entries of `y` are rounded as numbers of the size `reach` are.
    """
    tick, places = rules.ROUNDING * latest, np.arange(len(y))
    uneven = rules.ROUNDING * (-1.0) ** places * (1 + places * _GOLDEN % 1)  # so that no difference hides them
    in_rate = (
        linear.jacobian @ (uneven * y) + rules.IN_STAGES * rules.ROUNDING * linear.in_input + tick * linear.in_time
    )
    response, rounded = linear.solve(in_rate), rules.ROUNDING * (jnp.abs(y) + reach) + tick * jnp.abs(linear.rate)
    signals = jnp.abs(linear.signal_slopes @ response) + jnp.abs(linear.signal_slopes) @ rounded
    return Noise(jnp.abs(response) + rounded, signals + tick * jnp.abs(linear.signals_in_time))
