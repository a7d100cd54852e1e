"""The parts that the laws are made of. Each acts on one output's ξ, and knows nothing of the input."""

import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from mfcjax.base.errors import InputError
from mfcjax.systems.parameters import optional, parameter, process_gain
from mfcjax.systems.types import Scalar, Scalars, Tree


def state_feedback(gain: Sequence[Scalar], xi: Scalars, target: Scalars) -> Scalar:
    """−gainᵀ (ξ − target). `target` may go on beyond ξ, as `desired` does."""
    return -sum(k * (x - r) for k, x, r in zip(gain, xi, target[: len(xi)], strict=True))


class HighGain(eqx.Module):
    """v = −k̃ᵀ (ξ − target), with k̃ = (k₁/εⁿ, …, kₙ/ε)."""

    k: Scalars = parameter(name="k", above=0)
    epsilon: Scalar = parameter(name="epsilon", above=0)

    @property
    def order(self) -> int:
        return len(self.k)

    def initial_state(self) -> tuple[()]:
        return ()

    def __call__(self, xi: Scalars, target: Scalars, state: Tree) -> tuple[Scalar, tuple[()]]:
        """v, and the rate of a state that is empty."""
        return state_feedback(self.scaled(), xi, target), ()

    def scaled(self) -> Scalars:
        return tuple(k / self.epsilon ** (len(self.k) - i) for i, k in enumerate(self.k))


class PI(eqx.Module):
    """v = −aᵀ (ξ − target) + b₀ (k_p e + k_i ∫e), with e = target₁ − y.

    With `anti_windup`, in 1/s, the integral's part of v follows what the limits leave of it at that rate.
    """

    a: Scalars = parameter(name="pi_a")
    b0: Scalar = parameter(name="pi_b0")
    k_p: Scalar = parameter(name="k_p", at_least=0)
    k_i: Scalar = parameter(name="k_i", at_least=0)
    anti_windup: Scalar | None = optional(0.0, name="anti_windup", unit="1/s", at_least=0)

    @property
    def order(self) -> int:
        return len(self.a)

    def initial_state(self) -> Scalar:
        return 0.0

    def __call__(self, xi: Scalars, target: Scalars, integral: Scalar) -> tuple[Scalar, Scalar]:
        """v, and the rate of the integral."""
        error = target[0] - xi[0]
        return state_feedback(self.a, xi, target) + self.b0 * (self.k_p * error + self.k_i * integral), error

    def unwound(self, rate: Scalar, shortfall: Scalar) -> Scalar:
        """The integral's `rate` under anti-windup, for a `shortfall` of b (c − u)."""
        assert self.anti_windup is not None
        gain = self.b0 * self.k_i
        return rate + self.anti_windup * shortfall / jnp.where(gain == 0, jnp.inf, gain)


def model_gain() -> Any:
    """The field for the model loop's gain, `mcl_k1`, …. Each follows `k1`, … unless it is given."""
    return parameter(name="mcl_k", above=0, follows=lambda values, name: values[process_gain(name)])


def hedge_field() -> Any:
    """The field for the part of the input's shortfall by which the model loop holds back."""
    return optional(0.0, name="hedge", at_least=0, at_most=1)


class ModelLoop(eqx.Module):
    """The model control loop (MCL) as an integrator chain: ξ̇* = A ξ* + B (y_d⁽ⁿ⁾ − kᵀ (ξ* − ξ_d)).

    It starts at ξ*(0) = ξ(0) + start (ξ_d(0) − ξ(0)) + offset. The default, ξ(0), is what removes the peak.
    """

    k: Scalars = model_gain()
    offset: Scalars = parameter(name="mcl_offset")
    start: Scalar = parameter(0.0, name="mcl_start")
    hedge: Scalar | None = hedge_field()

    @classmethod
    def of_order(cls, n: int) -> "ModelLoop":
        return cls((math.nan,) * n, (0.0,) * n)

    def initial_state(self, xi: Scalars, desired: Scalars) -> Scalars:
        return tuple(x + self.start * (d - x) + o for x, d, o in zip(xi, desired[:-1], self.offset, strict=True))

    def rate(self, xi_star: Scalars, desired: Scalars) -> Scalars:
        return (*xi_star[1:], desired[-1] + state_feedback(self.k, xi_star, desired))

    def hedged(self, rate: Scalars, shortfall: Scalar) -> Scalars:
        """`rate`, held back by a `shortfall` of b (c − u), so that the model goes only where the plant can follow."""
        assert self.hedge is not None
        return (*rate[:-1], rate[-1] + self.hedge * shortfall)


def gains_from_poles(poles: Sequence[complex]) -> tuple[float, ...]:
    """The k for which A − B kᵀ has these poles. The process loop then has them at poles/ε."""
    polynomial = np.atleast_1d(np.poly(np.asarray(poles)))
    if len(polynomial) < 2 or np.iscomplexobj(polynomial) or not (np.real(poles) < 0).all():
        raise InputError(f"Poles must have negative real parts and come in conjugate pairs, but are {poles}.")
    return tuple(float(c) for c in polynomial[:0:-1])


def companion(k: Float[np.ndarray, "*batch n"]) -> Float[np.ndarray, "*batch n n"]:
    """A − B kᵀ."""
    n = k.shape[-1]
    return np.eye(n, k=1) - np.eye(n)[:, -1:] * k[..., None, :]


def is_hurwitz(k: Float[np.ndarray, "*batch n"]) -> Bool[np.ndarray, "*batch"]:
    return np.asarray((np.linalg.eigvals(companion(k)).real < 0).all(-1))
