"""A plain PID controller, which uses no model."""

import dataclasses
import math
from typing import ClassVar, Self

import jax.numpy as jnp

from mfcjax.systems.controller import AbstractController, Command, Past
from mfcjax.systems.parameters import optional, parameter
from mfcjax.systems.plant import AbstractModel
from mfcjax.systems.types import Named, Scalar, Scalars


class PID(AbstractController):
    """u = offset + k_p e + I + k_d (ẏ_d − ẏ_f), with e = y_d − y and ẏ_f = (y − y_f) / filter.

    İ = k_i e + anti_windup (c − u). The state holds I if there is a k_i, and y_f if there is a k_d.
    """

    k_p: Scalar = parameter(1.0, name="pid_kp")
    k_i: Scalar | None = optional(0.0, name="pid_ki")
    k_d: Scalar | None = optional(0.0, name="pid_kd")
    filter: Scalar = parameter(0.01, name="pid_filter", unit="s", above=0)
    anti_windup: Scalar = parameter(math.nan, name="pid_anti_windup", unit="1/s", at_least=0)
    offset: Scalar = parameter(0.0, name="pid_offset")
    sample_time: Scalar | None = None

    measures_only_y: ClassVar = True

    def with_sample_time(self, sample_time: Scalar) -> Self:
        return dataclasses.replace(self, sample_time=sample_time)

    def initial_state(self, model: AbstractModel, estimate: Scalar, desired: Scalars) -> Named:
        return ({} if self.k_i is None else {"integral": 0.0}) | ({} if self.k_d is None else {"filtered": estimate})

    def __call__(
        self, t: Scalar, state: Named, model: AbstractModel, estimate: Scalar, desired: Scalars
    ) -> tuple[Scalar, Named]:
        error = desired[0] - estimate
        u, rate = self.offset + self.k_p * error, {}
        if self.k_i is not None:
            rate["integral"] = self.k_i * error
            u += state["integral"]
        if self.k_d is not None:
            rate["filtered"] = (estimate - state["filtered"]) / self.filter
            u += self.k_d * (desired[1] - rate["filtered"])
        return u, rate

    def commanded_rate(
        self, t: Scalar, state: Named, model: AbstractModel, estimate: Scalar, rate: Named, command: Command
    ) -> Named:
        if self.k_i is None:
            return rate
        # By default the integral follows the limit within the integral time, but not within the filter's or a sample's.
        shortest = self.filter if self.sample_time is None else jnp.maximum(self.filter, self.sample_time)
        time = jnp.maximum(jnp.abs(self.k_p), jnp.abs(self.k_i) * shortest)
        usual = jnp.abs(self.k_i) / jnp.where(time > 0, time, 1.0)
        given = jnp.where(self.k_i == 0, 0.0, self.anti_windup)
        tracking = jnp.where(jnp.isnan(self.anti_windup), usual, given)
        return rate | {"integral": rate["integral"] + tracking * command.shortfall}

    def advanced(self, past: Past, estimate: Scalar | None, command: Command) -> Named:
        integral = {} if self.k_i is None else {"integral": past.part("integral").summed()}
        return integral | ({} if self.k_d is None else {"filtered": past.part("filtered").integrated()})

    def absorbing(self, state: Named, shift: Scalar) -> Named:
        return (
            state
            if self.k_i is None
            else state | {"integral": state["integral"] + jnp.where(self.k_i == 0, 0.0, shift)}
        )
