"""What a real control unit adds to a control law: sampling, delay, and imperfect sensors."""

from collections.abc import Collection
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from mfcjax.systems.parameters import parameter
from mfcjax.systems.types import Named, Scalar

MAX_DELAY = 32


class Sensed(NamedTuple):
    """The sensors' readings, and y for a controller that measures only that."""

    named: Named
    y: Scalar | None


class Held(eqx.Module):
    """What stays constant from one sample to the next."""

    sensed: Sensed
    command: Scalar
    applied: Scalar
    queue: Float[Array, " delay"] | None


class ControlUnit(eqx.Module):
    """A field that is `None` is switched off, and then costs nothing."""

    sample_time: Scalar | None = parameter(None, name="sample_time", unit="s", above=0)
    delay: Scalar | None = parameter(None, name="delay_samples", at_least=0, at_most=MAX_DELAY, whole=True)
    noise: Named | None = parameter(None, name="noise", at_least=0)
    seed: Scalar | None = parameter(None, name="noise_seed", at_least=0, at_most=2**32 - 1, whole=True)
    bias: Named | None = parameter(None, name="bias")

    def errors(self, sensors: Collection[str], sample: Int[Array, ""] | None) -> Named:
        """The bias of each sensor and, in a `sample`, white Gaussian noise. y may have an error without being a sensor.

        The noise depends on the seed, the sample's number and the sensor alone.
        """
        bias = self.bias or {}
        if self.noise is None or sample is None:
            return bias
        key = jax.random.fold_in(jax.random.key(jnp.asarray(self.seed).astype(jnp.uint32)), sample)
        names = [*sorted(sensors), *(self.noise.keys() - sensors)]
        noise = {k: self.noise[k] * draw for k, draw in zip(names, jax.random.normal(key, (len(names),)), strict=True)}
        return {name: value + bias[name] for name, value in noise.items()} if bias else noise

    def idle(self, sensed: Sensed, input: Scalar) -> Held:
        return Held(sensed, input, input, None if self.delay is None else jnp.full(MAX_DELAY + 1, input))

    def hold(self, held: Held, sensed: Sensed, command: Scalar) -> Held:
        """Take a new command. The one that acts is `delay` samples old."""
        if held.queue is None:
            return Held(sensed, command, command, None)
        queue = jnp.append(command, held.queue[:-1])
        return Held(sensed, command, queue[jnp.asarray(self.delay).astype(int)], queue)
