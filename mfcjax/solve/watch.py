"""The running metrics, and the bounds that they and the states set on a step's errors."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp

from mfcjax.base.outcomes import PROMISE
from mfcjax.solve import rules
from mfcjax.solve.lanes import Flag, choose
from mfcjax.solve.linear import Vector
from mfcjax.solve.scales import FLOOR, PerMetric, Scales
from mfcjax.systems.metrics import AbstractMetric, Reading, Terms
from mfcjax.systems.stretch import Plateau, Stretch
from mfcjax.systems.types import Scalar, Scalars

TINY = 1e-290  # so that no error is in parts of zero


class Watch(NamedTuple):
    """It rides in the solver's state, which diffrax rolls back when it rejects a step."""

    tallies: list[Scalars]
    scales: Scales
    spent: tuple[Vector, PerMetric]  # the sums of the steps' estimated errors, in the states and in the signals

    @classmethod
    def at_start(cls, metrics: Sequence[AbstractMetric], x: Vector, y: Scalar) -> "Watch":
        scales = Scales.at_start(x, y, len(metrics))
        return cls([metric.start for metric in metrics], scales, (jnp.zeros_like(x), jnp.zeros(len(metrics))))


@dataclasses.dataclass(frozen=True)
class Standards:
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
