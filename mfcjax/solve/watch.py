"""The running metrics, and the bounds that they and the states set on a step's errors.

Errors are measured against scales, so nothing here has a unit, or a zero of its own. A state's scale is how far it has
moved from its start, and a signal's is the largest that it has been. Where those hold nothing but rounding errors, the
rounding sets the scale.
"""

import dataclasses
import functools
import operator
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from mfcjax.base.outcomes import PROMISE
from mfcjax.solve import rules
from mfcjax.solve.attempt import Linearised
from mfcjax.solve.linear import Vector
from mfcjax.solve.smooth import Flag, Watched, choose
from mfcjax.systems.channels import Rows, solved
from mfcjax.systems.metrics import AbstractMetric, Reading, Terms
from mfcjax.systems.stretch import Plateau, Stretch, larger
from mfcjax.systems.types import Scalar, Scalars

FLOOR = 1e-8
"""The promise is 0.1 % of a metric, plus this part of the size of its signal."""

_GOLDEN_RATIO = (5**0.5 - 1) / 2  # its multiples spread evenly over [0, 1)
_MAX_OUTPUT = 1e15  # a run has diverged once y is so many times what it is meant to reach
_MAX_STATE = 1e100  # or once its states have moved so far
_MIN_DECOUPLING = 1e-9  # or once det B has changed its sign, or fallen to this part of what it was

PerMetric = Float[Array, " metrics"]

TINY = 1e-290  # so that no error is in parts of zero


class Scales(NamedTuple):
    """Each is the largest so far."""

    states: Vector
    signals: PerMetric
    signal_noise: PerMetric
    output: Float[Array, " outputs"]  # what y is meant to reach: |y(0)| or |y_d|, and at least 1

    @classmethod
    def at_start(cls, x: Vector, y: Vector, metrics: int) -> "Scales":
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

    def admit(self, decoupling: Rows, end: Watched) -> Bool[Array, ""]:
        """Whether the run has not diverged, in a step that began with this `decoupling` matrix."""
        is_bounded = jnp.all(jnp.abs(end.y) < _MAX_OUTPUT * self.output) & (self.states.sum() < _MAX_STATE)
        return is_bounded & (end.determinant > _MIN_DECOUPLING) & _keeps_directions(decoupling, end.decoupling)


def _keeps_directions(before: Rows, after: Rows) -> Flag:
    """Whether no input's effect has reversed. Two that reverse together leave the determinant's sign as it was."""
    kept = [solved(before, column)[i] > 0 for i, column in enumerate(zip(*after, strict=True))]
    return functools.reduce(operator.and_, kept, True)


class Noise(NamedTuple):
    states: Vector
    signals: PerMetric


def rounding_noise(linear: Linearised, y: Vector, reach: Vector | float, latest: Scalar) -> Noise:
    """What the rounding of the state, of the input and of a clock that reads up to `latest` does in one step.

    The errors keep their signs on the way, since what enters through one input largely cancels in a signal.
    The reference's entries of `y` are rounded as numbers of the size `reach` are.
    """
    tick, places = rules.ROUNDING * latest, np.arange(len(y))
    uneven = rules.ROUNDING * (-1.0) ** places * (1 + places * _GOLDEN_RATIO % 1)  # so that no difference hides them
    in_rate = (
        linear.jacobian @ (uneven * y) + rules.INPUT_ROUNDING * rules.ROUNDING * linear.in_input + tick * linear.in_time
    )
    response, rounded = linear.solve(in_rate), rules.ROUNDING * (jnp.abs(y) + reach) + tick * jnp.abs(linear.rate)
    signals = jnp.abs(linear.signal_slopes @ response) + jnp.abs(linear.signal_slopes) @ rounded
    return Noise(jnp.abs(response) + rounded, signals + tick * jnp.abs(linear.signals_in_time))


class Watch(NamedTuple):
    """It rides in the solver's state, which diffrax rolls back when it rejects a step."""

    tallies: list[Scalars]
    scales: Scales
    spent: tuple[Vector, PerMetric]  # the sums of the steps' estimated errors, in the states and in the signals

    @classmethod
    def at_start(cls, metrics: Sequence[AbstractMetric], x: Vector, y: Vector) -> "Watch":
        scales = Scales.at_start(x, y, len(metrics))
        return cls([metric.start for metric in metrics], scales, (jnp.zeros_like(x), jnp.zeros(len(metrics))))


@dataclasses.dataclass(frozen=True)
class ErrorBounds:
    """`counts` says for each metric whether this segment is in its window. The run began at the state `origin`."""

    metrics: Sequence[AbstractMetric]
    terms: Sequence[Terms]
    counts: Sequence[Flag]
    origin: Vector
    tolerance: Scalar
    horizon: Scalar
    max_step: Scalar

    def readings(self, stretches: Sequence[Stretch], watch: Watch) -> list[Reading]:
        """Before its window, a metric starts afresh at each step. So its signal is followed as it dies away."""
        parts = zip(self.metrics, self.counts, watch.tallies, stretches, self.terms, strict=True)
        return [m.follow(choose(counts, tally, m.start), stretch, terms) for m, counts, tally, stretch, terms in parts]

    def tallied(self, before: Watch, after: Watch, lasted: Flag) -> Watch:
        """Between events that coincide, the signals are a mixture that never was. Only a sum takes no harm from it."""
        parts = zip(self.metrics, before.tallies, after.tallies, strict=True)
        tallies = [new if metric.accumulates else choose(lasted, new, old) for metric, old, new in parts]
        return Watch(tallies, choose(lasted, after.scales, before.scales), after.spent)

    def spending(self, watch: Watch, states: Vector, signals: PerMetric) -> tuple[Vector, PerMetric]:
        """What is `spent` with these errors too."""
        states, signals = jax.lax.stop_gradient((jnp.abs(states), self.in_window(jnp.abs(signals))))
        return watch.spent[0] + states, watch.spent[1] + signals

    def summed_up(self, watch: Watch) -> Scalar:
        """A whole run's error in parts of the promise, if every step's has stayed and none has grown."""
        readings = self.readings([Plateau(0.0, self.horizon, 0.0, floor) for floor in watch.scales.floors], watch)
        levels = jnp.array([reading.at_end for reading in readings], float)
        allowed = jnp.concatenate([PROMISE * watch.scales.states, PROMISE * levels + watch.scales.floors])
        return jnp.max(jnp.concatenate(watch.spent) / (allowed + TINY))

    def in_window(self, errors: PerMetric) -> PerMetric:
        return jnp.where(jnp.array(self.counts, bool), errors, 0.0)

    def on_states(self, tolerance: Scalar, scales: Vector) -> Vector:
        return rules.STATE * tolerance * scales + TINY

    def on_signals(self, tolerance: Scalar, parts: PerMetric, scales: Scales) -> PerMetric:
        """A small difference of large states, such as y − y_d, needs a bound of its own."""
        return tolerance * (parts + (rules.OF_FLOOR * FLOOR / PROMISE) * scales.signals) + scales.signal_noise + TINY

    def at_end(self, tolerance: Scalar, readings: Sequence[Reading], scales: Scales) -> PerMetric:
        return self.on_signals(tolerance, rules.SIGNAL * jnp.array([r.at_end for r in readings], float), scales)

    def inside(self, readings: Sequence[Reading], scales: Scales) -> PerMetric:
        return self.on_signals(
            self.tolerance, rules.SIGNAL_INSIDE * jnp.array([r.inside for r in readings], float), scales
        )
