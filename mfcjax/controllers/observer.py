"""The extended high-gain observer, which finds ξ and a from y alone."""

import dataclasses
import math
from typing import Self

import equinox as eqx
import jax.numpy as jnp

from mfcjax.controllers.feedback import HighGain
from mfcjax.systems.parameters import parameter
from mfcjax.systems.types import Scalar, Scalars

_FASTER = 10  # than the loop that it serves, by default


class Observer(eqx.Module):
    """żᵢ = zᵢ₊₁ + C(n+1, i) (y − z₁) / ε₀ⁱ, with zₙ₊₂ = 0 and b c added to żₙ. All its poles are at −1/ε₀.

    (z₁, …, zₙ) estimates ξ, and zₙ₊₁ all of y⁽ⁿ⁾ that is not b c.
    """

    epsilon: Scalar = parameter(math.nan, name="observer_epsilon", unit="s", above=0)
    b: Scalar = parameter(math.nan, name="observer_b")

    def with_defaults(self, b: Scalar, feedback: HighGain) -> Self:
        """For what is not given: the model's `b`, and poles ten times the geometric mean of the loop's."""
        epsilon = feedback.epsilon / (_FASTER * feedback.k[0] ** (1 / len(feedback.k)))
        return dataclasses.replace(
            self,
            epsilon=jnp.where(jnp.isnan(self.epsilon), epsilon, self.epsilon),
            b=jnp.where(jnp.isnan(self.b), b, self.b),
        )

    def initial_state(self, y: Scalar, order: int) -> Scalars:
        return (y, *[0.0] * order)

    def rate(self, z: Scalars, y: Scalar) -> Scalars:
        """Without the command's part."""
        innovation = y - z[0]
        following = (*z[1:], 0.0)
        return tuple(
            after + math.comb(len(z), i) / self.epsilon**i * innovation for i, after in enumerate(following, 1)
        )

    def driven(self, rate: Scalars, command: Scalar) -> Scalars:
        return (*rate[:-2], rate[-2] + self.b * command, rate[-1])
