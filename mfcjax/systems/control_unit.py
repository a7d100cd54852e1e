"""What a real control unit adds to a control law: sampling, delay, and imperfect sensors."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from mfcjax.systems.parameters import parameter
from mfcjax.systems.types import Named, Scalar

MAX_DELAY = 32


class Held(eqx.Module):
    """What stays constant from one sample to the next."""

    measured: Named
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

    def biased(self, measured: Named) -> Named:
        return measured if self.bias is None else {k: v + self.bias[k] for k, v in measured.items()}

    def noisy(self, measured: Named, sample: Int[Array, ""]) -> Named:
        """Add white Gaussian noise. It depends on the seed, the sample's number and the sensor alone."""
        if self.noise is None:
            return measured
        key = jax.random.fold_in(jax.random.key(jnp.asarray(self.seed).astype(jnp.uint32)), sample)
        draws = jax.random.normal(key, (len(measured),))
        return {k: measured[k] + self.noise[k] * draw for k, draw in zip(sorted(measured), draws, strict=True)}

    def idle(self, measured: Named, input: Scalar) -> Held:
        return Held(measured, input, input, None if self.delay is None else jnp.full(MAX_DELAY + 1, input))

    def hold(self, held: Held, measured: Named, command: Scalar) -> Held:
        """Take a new command. The one that acts is `delay` samples old."""
        if held.queue is None:
            return Held(measured, command, command, None)
        queue = jnp.append(command, held.queue[:-1])
        return Held(measured, command, queue[jnp.asarray(self.delay).astype(int)], queue)
