"""The metrics of a step response. Both measure the error against its own largest value, so any step will do."""

import dataclasses
from typing import ClassVar

import jax.numpy as jnp

from mfcjax.systems.metrics import AbstractMetric, Reading, Terms
from mfcjax.systems.stretch import Stretch, larger
from mfcjax.systems.types import Scalar, Scalars


@dataclasses.dataclass(frozen=True)
class SettlingTime(AbstractMetric):
    """The last time at which |signal| exceeds `settling_band` times its largest value; infinite if that is the end.

    That time comes after the largest value, so the largest so far will do.
    """

    start: ClassVar = (0.0, 0.0, 0.0)

    def follow(self, tally: Scalars, stretch: Stretch, terms: Terms) -> Reading:
        here, _ = stretch.highest()
        largest = larger(tally[0], here)
        level = larger(terms.band * largest, stretch.floor)
        beyond, time = stretch.last_time_beyond(level)
        unsettled = jnp.where(jnp.abs(stretch.samples[-1]) > level, 1.0, 0.0)
        scale = larger(level, here)
        return Reading((largest, jnp.where(beyond, time, tally[1]), unsettled), scale / 4, scale / 4)

    def result(self, tally: Scalars, floor: Scalar, terms: Terms) -> tuple[Scalar, Scalar]:
        _, time, unsettled = tally
        return jnp.where(unsettled > 0, jnp.inf, time), 1e-8 * terms.duration


@dataclasses.dataclass(frozen=True)
class Overshoot(AbstractMetric):
    """How far the signal passes zero after its largest magnitude, in per cent of that."""

    start: ClassVar = (0.0, 1.0, 0.0)

    def follow(self, tally: Scalars, stretch: Stretch, terms: Terms) -> Reading:
        before, side, past = tally
        (up, _), (down, _) = stretch.highest(jnp.positive), stretch.highest(jnp.negative)
        here = larger(up, down)
        record = here > before
        side = jnp.where(record, jnp.where(up > down, 1.0, -1.0), side)
        past = jnp.where(record, larger(-side * stretch.samples[-1], 0.0), larger(past, jnp.where(side > 0, down, up)))
        scale = larger(past, here)
        return Reading((larger(before, here), side, past), scale / 4, scale / 4)

    def result(self, tally: Scalars, floor: Scalar, terms: Terms) -> tuple[Scalar, Scalar]:
        largest, _, past = tally
        percent = 100 / jnp.where(largest > floor, largest, jnp.inf)
        return jnp.where(past > floor / 2, past * percent, 0.0), floor * percent
