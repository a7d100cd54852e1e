"""A signal over one step of the solver: what metrics are computed from."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from mfcjax.compiler.derivative import derivatives
from mfcjax.systems.types import Scalar, Scalars

FRACTIONS = (0.0, 0.25, 0.5, 0.75, 1.0)
"""Where in a step the signals are sampled."""

_PLACES = (-2.0, -1.0, 0.0, 1.0, 2.0)  # the same, in the variable of the quartic through the samples
_CORNER_MISFIT = 0.01  # beside a smooth peak, the quartic misses the signal's slopes by a smaller part than this


def larger(a: Scalar, b: Scalar) -> Array:
    """One instruction, where `maximum` takes three. A NaN in `a` is lost."""
    return jnp.where(a > b, a, b)


def smaller(a: Scalar, b: Scalar) -> Array:
    return jnp.where(a < b, a, b)


@jax.custom_jvp
def moving_like(value: Scalar, other: Scalar) -> Scalar:
    """`value`, with the derivative of `other`. A kernel that takes no derivative never computes `other`."""
    return value


moving_like.defjvp(lambda primals, tangents: (primals[0], tangents[1]))


def _horner(coefficients: Scalars, x: Scalar) -> Scalar:
    return functools.reduce(lambda total, c: total * x + c, coefficients[::-1])


def _differentiated(coefficients: Scalars) -> Scalars:
    return tuple(power * c for power, c in enumerate(coefficients) if power)


@jax.jit
def _quartic(samples: Scalars) -> Scalars:
    """The coefficients of the polynomial through the samples, from the constant one up."""
    first, second, middle, fourth, last = samples
    near_odd, far_odd = fourth - second, last - first
    near_even, far_even = (fourth - middle) + (second - middle), (last - middle) + (first - middle)
    odd = (near_odd * (2 / 3) - far_odd * (1 / 12), far_odd * (1 / 12) - near_odd * (1 / 6))
    even = (near_even * (2 / 3) - far_even * (1 / 24), far_even * (1 / 24) - near_even * (1 / 6))
    return middle, odd[0], even[0], odd[1], even[1]


@jax.jit
def _turning_point(heights: Scalars, quartic: Scalars) -> tuple[Scalar, Scalar, Scalar]:
    """The highest sample, and the place and value of the quartic's turning point beside it."""
    best, place = heights[0], _PLACES[0]
    for height, x in zip(heights[1:], _PLACES[1:], strict=True):
        best, place = larger(height, best), jnp.where(height > best, x, place)
    slope = _differentiated(quartic)
    curvature, low, high = _differentiated(slope), larger(place - 1, -2.0), smaller(place + 1, 2.0)
    for _ in range(2):  # Newton's method
        place = larger(smaller(place - _horner(slope, place) / _horner(curvature, place), high), low)
    return best, jax.lax.stop_gradient(place), _horner(quartic, place)


class Stretch:
    """`at(fraction)` is the signal anywhere in the step. Magnitudes under `floor` mean nothing.

    `misfit` grows with each sign that the five samples do not tell the signal's shape.
    """

    def __init__(
        self, samples: Scalars, at: Callable[[Scalar], Scalar], start: Scalar, duration: Scalar, floor: Scalar
    ) -> None:
        self.samples, self._at, self.start, self.duration, self.floor = samples, at, start, duration, floor
        self._quartic = _quartic(samples)
        self.misfit = 4 * jnp.abs(self._quartic[4])  # how far the middle sample is from the cubic through the others

    def highest(self, height: Callable[[Scalar], Scalar] = jnp.abs) -> tuple[Scalar, Scalar]:
        """The supremum of `height(signal)`, and where the signal turns near it.

        The quartic only locates it. The value is the signal's own there, so a kink cannot make it overshoot.
        The place needs no derivative, since the signal is flat at its peak.
        """
        best, place, expected = _turning_point(tuple(map(height, self.samples)), self._quartic)
        found = self._at(0.5 + 0.25 * place)
        self.misfit += jnp.abs(found - expected)
        return larger(height(found), best), place

    def corner(self, place: Scalar) -> tuple[Bool[Array, ""], Scalar]:
        """Whether the magnitude peaks in a corner near `place`, such as a table's knot, and what its height moves like.

        A corner is not flat, and a parameter may shift it. So it moves like the crossing of its two sides.
        """
        sides, one = (larger(place - 1, -2.0), smaller(place + 1, 2.0)), np.ones(1)

        def heights(a: Scalar, b: Scalar) -> tuple[Scalars, Scalars]:
            own = tuple(jnp.abs(self._at(0.5 + 0.25 * x)) for x in (a, b))
            return own, tuple(jnp.abs(_horner(self._quartic, x)) for x in (a, b))

        ((left, right), _), slopes = derivatives(heights, sides, (one, one))
        (rise, drop), (smooth_rise, smooth_drop) = jax.tree.map(lambda x: jax.lax.stop_gradient(x[0]), slopes)
        fall, missed = -drop, jnp.abs(rise - smooth_rise) + jnp.abs(drop - smooth_drop)
        is_corner = (rise > 0) & (fall > 0) & (missed > _CORNER_MISFIT * (rise + fall))
        share = jnp.where(is_corner, fall / (rise + fall), 0.0)
        return is_corner, share * left + (1 - share) * right

    def mean_magnitude(self) -> Scalar:
        """The quartic's, exactly but for second-order errors in where it changes sign."""
        primitive = (0.0, *(c / (power + 1) for power, c in enumerate(self._quartic)))
        total = 0.0
        for x, a, b in zip(_PLACES, self.samples, self.samples[1:], strict=False):
            turns = a * jnp.sign(b) < 0
            root = jax.lax.stop_gradient(x + jnp.where(turns, a / (a - b), 1.0))
            before, at_root, after = (_horner(primitive, place) for place in (x, root, x + 1))
            total += jnp.abs(at_root - before) + jnp.where(turns, jnp.abs(after - at_root), 0.0)
        return total / 4

    def mean_square(self) -> Scalar:
        """The quartic's, by Gauss and Legendre's rule, which is exact for it."""
        nodes, weights = np.polynomial.legendre.leggauss(5)
        return sum(w / 2 * _horner(self._quartic, 2 * x) ** 2 for x, w in zip(nodes, weights, strict=True))

    def last_time_beyond(self, level: Scalar) -> tuple[Bool[Array, ""] | bool, Scalar]:
        """Whether the magnitude exceeds `level` in this step, and the last time at which it does."""
        peak, turning_point = self.highest()
        low = jnp.where(peak > level, turning_point, -2.0)
        low = jnp.where(jnp.abs(_horner(self._quartic, low)) > level, low, -2.0)
        for x, sample in zip(_PLACES, self.samples, strict=True):
            low = jnp.where((jnp.abs(sample) > level) & (x > low), x, low)
        high = jnp.minimum(jnp.floor(low) + 1, 2.0)

        def excess(x: Scalar) -> Scalar:
            return jnp.abs(_horner(self._quartic, x)) - level

        for _ in range(6):
            middle = (low + high) / 2
            low, high = jnp.where(excess(middle) > 0, middle, low), jnp.where(excess(middle) > 0, high, middle)
        low, high = jax.lax.stop_gradient((low, high))
        drop = excess(low) - excess(high)
        place = low + (high - low) * jnp.clip(excess(low) / jnp.where(drop > 0, drop, jnp.inf), 0, 1)
        return peak > level, self.start + self.duration * (0.5 + 0.25 * place)


class ShortStretch(Stretch):
    """A signal over a step that is short beside its changes: Hermite's cubic, from its ends alone.

    The slopes are per step. The `misfit` is how far the cubic is from a parabola.
    """

    def __init__(
        self,
        first: Scalar,
        last: Scalar,
        first_slope: Scalar,
        last_slope: Scalar,
        start: Scalar,
        duration: Scalar,
        floor: Scalar,
    ) -> None:
        skew = (first_slope + last_slope) - 2 * (last - first)
        self._cubic = first, first_slope, (last_slope - first_slope) / 2 - 1.5 * skew, skew
        self._slopes = first_slope, last_slope
        at = functools.partial(_horner, self._cubic)
        super().__init__((first, *map(at, FRACTIONS[1:-1]), last), at, start, duration, floor)
        self.misfit = jnp.abs(skew) / 4

    def highest(self, height: Callable[[Scalar], Scalar] = jnp.abs) -> tuple[Scalar, Scalar]:
        (rise, drop), at_ends = self._slopes, larger(height(self.samples[0]), height(self.samples[-1]))

        def at_turn() -> tuple[Scalar, Scalar]:
            fraction = jax.lax.stop_gradient(rise / (rise - drop))
            return larger(height(self._at(fraction)), at_ends), 4 * fraction - 2

        return jax.lax.cond(rise * drop < 0, at_turn, lambda: (at_ends, -2.0))

    def corner(self, place: Scalar) -> tuple[Bool[Array, ""], Scalar]:
        return jnp.array(False), 0.0

    def mean_magnitude(self) -> Scalar:
        """The cubic's own mean, unless the signal may come to zero."""
        (rise, drop), first, last = self._slopes, self.samples[0], self.samples[-1]
        mean = (first + last) / 2 + (rise - drop) / 12
        is_near_zero = jnp.abs(first + last) < 2 * jnp.abs(last - first) + jnp.abs(rise - drop)
        return jax.lax.cond(is_near_zero, super().mean_magnitude, lambda: jnp.abs(mean))


class Plateau(ShortStretch):
    """A signal that is held."""

    def __init__(self, value: Scalar, start: Scalar, duration: Scalar, floor: Scalar) -> None:
        super().__init__(value, value, 0.0, 0.0, start, duration, floor)
        self.misfit = 0.0

    def highest(self, height: Callable[[Scalar], Scalar] = jnp.abs) -> tuple[Scalar, Scalar]:
        return height(self.samples[0]), -2.0

    def mean_magnitude(self) -> Scalar:
        return jnp.abs(self.samples[0])

    def mean_square(self) -> Scalar:
        return self.samples[0] ** 2
