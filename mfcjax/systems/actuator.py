"""What lies between the controller's request u and the plant's input. The model knows nothing of it."""

import math

import equinox as eqx
import jax.numpy as jnp

from mfcjax.systems.parameters import optional
from mfcjax.systems.types import Named, Scalar

MAX_DEAD_SAMPLES = 10_000
"""The longest `delay`, in samples."""


class Actuator(eqx.Module):
    """The command c is u clipped to [min, max]. With a lag, the plant gets a, where ȧ = clip((c − a)/lag, ±rate)."""

    min: Scalar | None = optional(-math.inf)
    max: Scalar | None = optional(math.inf)
    lag: Scalar | None = optional(math.nan, unit="s", above=0)
    rate: Scalar | None = optional(math.inf, above=0)
    initial: Scalar | None = optional(math.nan)
    delay: Scalar | None = optional(0.0, unit="s", at_least=0)

    def clipped(self, u: Scalar) -> Scalar:
        return u if self.min is None and self.max is None else jnp.clip(u, self.min, self.max)

    def initial_input(self, default: Scalar) -> Scalar:
        return default if self.initial is None else jnp.where(jnp.isnan(self.initial), default, self.initial)

    def initial_state(self, input: Scalar) -> Named:
        return {} if self.lag is None else {"a": input}

    def output(self, state: Named, command: Scalar) -> Scalar:
        return command if self.lag is None else state["a"]

    def state_rate(self, state: Named, command: Scalar) -> Named:
        if self.lag is None:
            return {}
        slope = (command - state["a"]) / self.lag
        return {"a": slope if self.rate is None else jnp.clip(slope, -self.rate, self.rate)}
