"""The extended high-gain observer, which finds ξ and a from y alone."""

import dataclasses
import functools
import math
from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from mfcjax.controllers.feedback import HighGain
from mfcjax.systems.channels import Channels, Names, dot
from mfcjax.systems.parameters import optional, parameter
from mfcjax.systems.references import taylor
from mfcjax.systems.types import Scalar, Scalars

_BANDWIDTH_RATIO = 10  # by default, the observer is so much faster than the loop that it serves


class Observer(eqx.Module):
    """żᵢ = zᵢ₊₁ + C(n+1, i) (y − z₁) / ε₀ⁱ, with zₙ₊₂ = 0 and b c added to żₙ. All its poles are at −1/ε₀.

    (z₁, …, zₙ) estimates ξ, and zₙ₊₁ all of y⁽ⁿ⁾ that is not b c. `b` is this output's row of the decoupling matrix.
    """

    epsilon: Scalar = parameter(name="observer_epsilon", unit="s", above=0)
    b: Channels[Scalar] = parameter(name="observer_b")
    offset: tuple[Scalar | None, ...] = optional(0.0, name="observer_offset")

    @classmethod
    def of_order(cls, n: int, inputs: Names) -> Self:
        return cls(math.nan, Channels.alike(inputs, math.nan), (None,) * (n + 1))

    def with_defaults(self, b: Scalars, feedback: HighGain) -> Self:
        """For what is not given: the model's `b`, and poles ten times the geometric mean of the loop's."""
        epsilon = feedback.epsilon / (_BANDWIDTH_RATIO * feedback.k[0] ** (1 / len(feedback.k)))
        return dataclasses.replace(
            self,
            epsilon=jnp.where(jnp.isnan(self.epsilon), epsilon, self.epsilon),
            b=self.b.of(jnp.where(jnp.isnan(own), entry, own) for own, entry in zip(self.b, b, strict=True)),
        )

    def initial_state(self, y: Scalar) -> Scalars:
        first, *others = (0.0 if offset is None else offset for offset in self.offset)
        return (y + first, *others)

    def rate(self, z: Scalars, y: Scalar) -> Scalars:
        """Without the command's part."""
        innovation = y - z[0]
        following = (*z[1:], 0.0)
        return tuple(
            after + math.comb(len(z), i) / self.epsilon**i * innovation for i, after in enumerate(following, 1)
        )

    def driven(self, rate: Scalars, commands: Scalars) -> Scalars:
        return (*rate[:-2], rate[-2] + dot(self.b, commands), rate[-1])

    def advanced(self, z: Scalars, y: Scalar | None, commands: Scalars, duration: Scalar) -> Scalars:
        """The current form: the chain's exact prediction, and then the correction by this sample's y."""
        chain = (*z[:-1], z[-1] + dot(self.b, commands))
        predicted = (*(taylor(chain[i:], duration) for i in range(len(z) - 1)), z[-1])
        if y is None:
            return predicted
        innovation = y - predicted[0]
        return tuple(p + gain * innovation for p, gain in zip(predicted, self.gains(duration), strict=True))

    def gains(self, duration: Scalar) -> Scalars:
        """The L that puts all poles at q = exp(−T/ε₀)."""
        size = len(self.offset)
        decay = -jnp.expm1(-duration / self.epsilon)  # 1 − q
        in_samples = (sum(c * decay**power for power, c in enumerate(row) if c) for row in _gain_polynomials(size))
        return tuple(gain / duration**i for i, gain in enumerate(in_samples))


@functools.cache
def _gain_polynomials(size: int) -> Float[np.ndarray, "size size+1"]:
    """The gains for T = 1, by powers of 1 − q. That loses no digits where q is near 1.

    It is Ackermann's formula, L = (Φ − q I)ᴺ O⁻¹ e_N with O's rows C Φ, …, C Φᴺ, expanded about Φ − I.
    """
    transition = sum(np.eye(size, k=i) / math.factorial(i) for i in range(size))
    observability = [np.linalg.matrix_power(transition, i + 1)[0] for i in range(size)]
    last = np.linalg.solve(observability, np.eye(size)[-1])
    shift = transition - np.eye(size)
    return np.array([math.comb(size, j) * np.linalg.matrix_power(shift, size - j) @ last for j in range(size + 1)]).T
