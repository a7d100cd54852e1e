"""Metrics: numbers that sum up a signal over continuous time. They are computed as the solver goes.

A new kind of metric is a subclass of `AbstractMetric`.
"""

import abc
import dataclasses
import inspect
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from mfcjax.base.errors import InputError, unknown
from mfcjax.base.jax_internals import core
from mfcjax.base.outcomes import bare
from mfcjax.compiler.derivative import derivatives
from mfcjax.compiler.hints import loosely
from mfcjax.systems.stretch import Stretch, larger, moving_like
from mfcjax.systems.types import Named, Scalar, Scalars

_TIE = 1e-9  # two peaks that differ by this part are equally high
_FAR_BELOW = 30.0  # how much coarser a signal may be resolved where it is far below its peak
_ONE_MOMENT = (
    "It gets each signal at one moment, as one number. For a mean or a sum over time, use mfcjax.RMS(signal) or "
    "mfcjax.Integral(signal), or name the metrics rms_error, iae or input_energy."
)


class Terms(NamedTuple):
    """The time over which a metric counts, and the run's `settling_band`."""

    duration: Scalar
    band: Scalar


class Reading(NamedTuple):
    """A metric after a step. The signal's errors are judged against `at_end` there, and `inside` on the way."""

    tally: Scalars
    at_end: Scalar
    inside: Scalar


def _sums_over_time(jaxpr: core.Jaxpr) -> bool:
    """A sum or a median of a single number is that number, and cannot be what was meant. Its norm can."""
    for equation in jaxpr.eqns:
        name = equation.params.get("name", equation.primitive.name)
        if name in ("reduce_sum", "cumsum", "median", "quantile") and equation.invars[0].aval.shape == ():  # pyright: ignore
            return True
        if name != "norm" and any(map(_sums_over_time, core.jaxprs_in_params(equation.params))):
            return True
    return False


@loosely()
def _sizes(signals: Named) -> Named:
    """The tracking errors are differences from y, and are no more exact than it is."""
    sizes = {name: jnp.abs(value) for name, value in signals.items()}
    for y in (name.removesuffix("_d") for name in signals if bare(name) == "y_d"):
        for error in (y.removesuffix("y") + kind for kind in ("error", "state_error")):
            sizes[error] = larger(sizes[error], sizes[y])
    return sizes


@dataclasses.dataclass(frozen=True)
class AbstractMetric(abc.ABC):
    """`signal` is a name, or a function of the dict of all signals. If `settled`, it counts from `settle_time` on."""

    signal: str | Callable[[Named], Scalar]
    unit: str = ""
    settled: bool = False

    start: ClassVar[Scalars] = (0.0,)
    """The tally before the first step."""
    accumulates: ClassVar[bool] = False
    """Whether a step counts by its duration, so that one of no duration can do no harm."""

    def __call__(self, signals: Named) -> Scalar:
        if not callable(self.signal):
            if self.signal not in signals:
                raise unknown("signal", self.signal, signals)
            return signals[self.signal]
        try:
            value = jnp.asarray(self.signal(signals), float)
        except KeyError as error:
            raise unknown("signal", error.args[0], signals) from error
        if value.size != 1:
            raise InputError(f"A metric's function must return one number, but its shape is {value.shape}.")
        return value.reshape(())

    def check(self, signals: Named) -> None:
        """Refuse a function that takes the signals for arrays over time."""
        if not callable(self.signal):
            self(signals)
            return
        try:
            inspect.signature(self.signal).bind(signals)
        except TypeError as error:
            raise InputError(
                'A metric\'s function takes one argument, the signals: lambda s: s["t"] * s["u"].'
            ) from error
        except ValueError:  # it has no signature to look at
            pass
        try:
            traced = jax.make_jaxpr(self)(signals)
        except (InputError, jax.errors.JAXTypeError):
            raise
        except (IndexError, TypeError, ValueError) as error:
            raise InputError(f"A metric's function fails: {error}. {_ONE_MOMENT}") from error
        if _sums_over_time(traced.jaxpr):
            raise InputError(f"The function of a {type(self).__name__} sums or averages a signal. {_ONE_MOMENT}")

    def size(self, signals: Named) -> Scalar:
        """The magnitude of what the signal comes from: for a function, the largest share that a signal has in it."""
        sizes = _sizes(signals)
        if not callable(self.signal):
            return sizes[self.signal]
        directions = {name: sizes[name] * unit for name, unit in zip(signals, jnp.eye(len(signals)), strict=True)}
        value, shares = derivatives(self, (signals,), (directions,))
        return larger(jnp.abs(shares).max(), jnp.abs(value))

    @abc.abstractmethod
    def follow(self, tally: Scalars, stretch: Stretch, terms: Terms) -> Reading:
        """Take in one more step."""

    @abc.abstractmethod
    def result(self, tally: Scalars, floor: Scalar, terms: Terms) -> tuple[Scalar, Scalar]:
        """The metric, and what the `floor` of the signal comes to in it."""


@dataclasses.dataclass(frozen=True)
class Peak(AbstractMetric):
    """sup |signal|, over the whole run or, if `settled`, from `settle_time` on.

    `signal` is a signal's name, or a function of the dict of all signals.
    """

    def follow(self, tally: Scalars, stretch: Stretch, terms: Terms) -> Reading:
        here, place = stretch.highest()
        peak = larger(tally[0], here)
        # A step shares its first sample with the one before, so a near tie goes to whichever has the corner.
        is_corner, crossing = stretch.corner(place)
        is_new = here > tally[0] * jnp.where(is_corner, 1 - _TIE, 1 + _TIE)
        peak = moving_like(peak, jnp.where(is_new, jnp.where(is_corner, crossing, here), tally[0]))
        return Reading((peak,), peak, peak + _FAR_BELOW * (peak - here))

    def result(self, tally: Scalars, floor: Scalar, terms: Terms) -> tuple[Scalar, Scalar]:
        return tally[0], floor


@dataclasses.dataclass(frozen=True)
class Integral(AbstractMetric):
    """∫ |signal| dt, over the whole run or, if `settled`, from `settle_time` on. `unit` is that of the integral.

    `signal` is a signal's name, or a function of the dict of all signals.
    """

    accumulates: ClassVar = True

    def follow(self, tally: Scalars, stretch: Stretch, terms: Terms) -> Reading:
        mean = stretch.mean_magnitude()
        total = tally[0] + stretch.duration * mean
        typical = larger(total / terms.duration, mean)
        return Reading((total,), typical, typical)

    def result(self, tally: Scalars, floor: Scalar, terms: Terms) -> tuple[Scalar, Scalar]:
        return tally[0], floor * terms.duration


@dataclasses.dataclass(frozen=True)
class RMS(AbstractMetric):
    """The root mean square of the signal, over the whole run or, if `settled`, from `settle_time` on.

    `signal` is a signal's name, or a function of the dict of all signals.
    """

    accumulates: ClassVar = True

    def follow(self, tally: Scalars, stretch: Stretch, terms: Terms) -> Reading:
        mean = stretch.mean_square()
        total = tally[0] + stretch.duration * mean
        typical = jnp.sqrt(jax.lax.stop_gradient(larger(total / terms.duration, mean)))
        return Reading((total,), typical, typical)

    def result(self, tally: Scalars, floor: Scalar, terms: Terms) -> tuple[Scalar, Scalar]:
        moves = tally[0] > 0  # a root has no derivative at zero
        return jnp.where(moves, jnp.sqrt(jnp.where(moves, tally[0], 1.0) / terms.duration), 0.0), floor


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
    """How far the signal passes zero after its largest magnitude, in per cent of that. So any step will do."""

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
