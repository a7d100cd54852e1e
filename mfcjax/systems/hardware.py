"""What lies between a control law and the plant: the actuator and the control unit. The model knows neither."""

import math
from collections.abc import Collection
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from mfcjax.systems.channels import Channels
from mfcjax.systems.parameters import optional, parameter
from mfcjax.systems.stretch import moving_like
from mfcjax.systems.types import Named, Scalar, Scalars

MAX_DEAD_SAMPLES = 10_000
"""The actuator's longest `delay`, in samples."""

MAX_DELAY = 32
"""The most `delay_samples`."""

MAX_CLEARANCE = 0.5
"""In counts. No reading is farther from flipping, and one that is not rounded is always so far."""


class Actuator(eqx.Module):
    """The command c is u clipped to [min, max]. With a lag, the plant gets a, where ȧ = clip((c − a)/lag, ±rate).

    So the rate limit acts as further limits on the command, at a ± rate · lag. A controller always knows what `min` and
    `max` leave of its request. With `rate_known`, it knows what these leave too.
    """

    min: Scalar | None = optional(-math.inf)
    max: Scalar | None = optional(math.inf)
    lag: Scalar | None = optional(math.nan, unit="s", above=0)
    rate: Scalar | None = optional(math.inf, above=0)
    rate_known: Scalar | None = optional(0.0, at_least=0, at_most=1, whole=True)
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

    @property
    def tells_of_rate(self) -> bool:
        """Whether there is a rate limit, of which a run may tell its controller."""
        return self.rate is not None and self.rate_known is not None

    def _excess(self, applied: Scalar, command: Scalar) -> Scalar:
        """By how much the `command` lies beyond a ± rate · lag, as far as the controller knows."""
        assert self.lag is not None and self.rate is not None
        slope = (command - applied) / self.lag
        return jnp.where(self.rate_known == 1, self.lag * (slope - jnp.clip(slope, -self.rate, self.rate)), 0.0)

    def effective(self, applied: Scalar, command: Scalar) -> Scalar:
        """The command under which the lag alone would move as the actuator does from `applied`."""
        return command - self._excess(applied, command)

    def held(self, applied: Scalar, command: Scalar, duration: Scalar) -> tuple[Scalar, Scalar]:
        """Under a `command` that is held: the mean of the `effective` one, and a at the end. Both are exact.

        The actuator ramps until the excess is used up, and then closes in on the command at the pace of its lag.
        """
        assert self.lag is not None and self.rate is not None
        excess = self._excess(applied, command)
        mean_slope = jnp.clip(excess / duration, -self.rate, self.rate)
        ramp, ramp_share = mean_slope * duration, jnp.abs(mean_slope) / self.rate
        closed_share = -jnp.expm1(-(1 - ramp_share) * duration / self.lag)
        mean_command = command - ramp_share * (excess - ramp / 2)
        return mean_command, applied + ramp + closed_share * (command - applied - ramp)


class Sensed(NamedTuple):
    """The sensors' readings, and each output for a controller that measures only those."""

    named: Named
    y: Scalars | None


class Clearance(NamedTuple):
    """How far the rounded readings have stayed from where their counts flip, in counts: at least, and in total.

    The total shifts with every reading. So two solves' totals show how far their readings are apart.
    """

    least: Scalar = MAX_CLEARANCE
    total: Scalar = 0.0

    def after(self, distance: Scalar) -> "Clearance":
        return Clearance(jnp.minimum(self.least, distance), self.total + distance)


class ControlUnit(eqx.Module):
    """What a real control unit adds to a law: sampling, delay, and imperfect sensors.

    A field that is `None` is switched off, and then costs nothing. The errors go by sensor. Unless a sensor is called
    y, that entry is for the outputs that a law measures alone, and has a value for each.
    """

    sample_time: Scalar | None = parameter(None, name="sample_time", unit="s", above=0)
    delay: Scalar | None = parameter(None, name="delay_samples", at_least=0, at_most=MAX_DELAY, whole=True)
    noise: Named | None = parameter(None, name="noise", at_least=0)
    seed: Scalar | None = parameter(None, name="noise_seed", at_least=0, at_most=2**32 - 1, whole=True)
    bias: Named | None = parameter(None, name="bias")
    resolution: Named | None = parameter(None, name="resolution", at_least=0)

    def reading(
        self, name: str, exact: Scalar, sensors: Collection[str], sample: Scalar | None, output: int = 0
    ) -> Scalar:
        """With the sensor's bias and, in the `sample` of that number, its noise and its rounding."""
        bias, noise, resolution = (_entry(table, name, output) for table in (self.bias, self.noise, self.resolution))
        value = exact if bias is None else exact + bias
        if sample is None:
            return value
        if self.noise and noise is not None:
            names = sorted(sensors)
            outputs = 0 if "y" in sensors else len(self.noise.get("y", ()))
            place = names.index(name) if name in sensors else len(names) + output
            value += _noise(noise, self._draws(len(names) + outputs, sample)[place])
        return value if resolution is None else _rounded(value, resolution)

    def clearance(self, unrounded: Sensed) -> Scalar:
        """The least distance of these readings from where their count flips, in counts."""
        readings = unrounded.named if "y" in unrounded.named else unrounded.named | {"y": unrounded.y}
        least = jnp.array(MAX_CLEARANCE)
        for name, resolutions in (self.resolution or {}).items():
            for reading, resolution in zip(jax.tree.leaves(readings[name]), jax.tree.leaves(resolutions), strict=True):
                counts = _counts(reading, resolution)
                least = jnp.minimum(least, MAX_CLEARANCE - jnp.abs(counts - jnp.round(counts)))
        return least

    def _draws(self, count: int, sample: Scalar) -> jax.Array:
        """White Gaussian noise. It depends on the seed, the sample's number and the sensor alone."""
        seed, sample = (jnp.asarray(number).astype(jnp.uint32) for number in (self.seed, sample))
        return jax.random.normal(jax.random.fold_in(jax.random.key(seed), sample), (count,))


def _entry(table: Named | None, name: str, output: int) -> Scalar | None:
    entry = (table or {}).get(name)
    return entry[output] if isinstance(entry, Channels) else entry


def _noise(deviation: Scalar, draw: Scalar) -> Scalar:
    """The native back end skips the draw of a sensor that has no noise."""
    return moving_like(jax.lax.cond(deviation > 0, lambda: deviation * draw, lambda: 0 * deviation), deviation * draw)


def _counts(value: Scalar, resolution: Scalar) -> Scalar:
    return jax.lax.stop_gradient(value / jnp.where(resolution > 0, resolution, jnp.inf))


def _rounded(value: Scalar, resolution: Scalar) -> Scalar:
    """A staircase has no slope to tune by. So a derivative takes the rounding for noise that scales with its steps."""
    counts = _counts(value, resolution)
    whole = jnp.round(counts)
    return moving_like(jnp.where(resolution > 0, whole * resolution, value), value + (whole - counts) * resolution)
