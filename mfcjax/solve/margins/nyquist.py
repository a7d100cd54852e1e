"""The margins of one linear loop, by a search along the frequency axis with a control of its steps.

A step is short enough if a cubic fits ln L, and if the open loop's characteristic function D changes as its slopes
foretell. So it cannot pass over a resonance, however narrow. The cubics locate the crossings, and the margins are then
taken from L itself. The turns of D (1 + L) about zero tell whether the closed loop is stable.

The search runs along s = shift + jω, a hair right of the axis, so that an integrator counts as stable and L is finite.
Its variable is u = ln(ω + shift), which starts at ω = 0.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from mfcjax.compiler.derivative import derivatives
from mfcjax.compiler.hints import loosely
from mfcjax.solve.margins.response import Complex, Factored, Response
from mfcjax.solve.smooth import choose
from mfcjax.systems.stretch import larger, moving_like, smaller
from mfcjax.systems.types import Scalar

Margins = Float[Array, "4"]
"""The phase margin in radians, the gain margin, the delay margin, and the least |1 + L|. In each, less is worse."""

PHASE, GAIN, DELAY, DISTANCE = range(4)
UNSTABLE = np.array([0.0, 1.0, 0.0, 0.0])
_NO_CROSSING = np.array([np.inf, np.inf, np.inf, 1.0])  # and 1 + L tends to 1

_LARGEST_GAIN_MARGIN = 1e6  # one beyond it counts as infinite
_DETERMINANT_MISFIT = 0.5  # by how much the trapezoidal rule may miss ln D. A resonance within the step makes it π
_DETERMINANT_BEND = 5.0  # the step times the change in the slope of ln D. Two resonances within it make that 8 or more
_MAX_LAG = 1.0  # the phase that the dead time may add in a step
_MISFIT = 0.04  # by how much the trapezoidal rule may miss ln L. The cubic is over ten times as close
_MISFIT_PER_GAIN = 0.04  # and by how much more for each unit that ln |L| is from 0
_MISFIT_PER_DISTANCE = 0.1  # but where L passes −1, by no more than this part of its distance
_LEAST_GRAZE = 1e-4  # a curve that passes a level by less within a step may be taken not to reach it
_LONGEST_STEP = 2.5  # in u
_STEPS = 2000  # the limit on steps
_STEPS_PER_DEAD_SAMPLE = 8  # what it grows by with the dead time
_ROOT_ITERATIONS = 3
_NUDGE = 1e-4  # in u, for the curvature of |1 + L|
_MAX_CORRECTION = 0.3, 0.02  # in u: of where a crossing was located, and of where |1 + L| is least
_GROWTH_RATIO = 1.02  # the bisection for a rate of growth ends with bounds so close
_MAX_BISECTIONS = 60

Flag = Bool[Array, ""]
T = TypeVar("T")


class _Point(NamedTuple):
    """L at one frequency. The `log` holds the gain ln |L| and the phase, and the `slope` is its derivative in u.

    The `distance` is |1 + L|², and the `distance_slope` is half its derivative. D is the `pivots`' product.
    """

    frequency: Scalar
    loop: Complex
    log: Complex
    slope: Complex
    pivots: Complex
    determinant_slope: Complex  # of ln D
    distance: Scalar
    distance_slope: Scalar


def _point(response: Response, shift: Scalar, frequency: Scalar) -> _Point:
    def factored(frequency: Scalar) -> Factored:
        return response.factored(Complex(shift, frequency))

    radius = frequency + shift
    (rational, pivots), changes = derivatives(factored, (frequency,), (jnp.reshape(radius, 1),))
    change, pivot_changes = jax.tree.map(lambda x: x[0], changes)
    log = rational.log() - Complex(shift * response.dead_time, frequency * response.dead_time)
    slope = jax.lax.stop_gradient(change * rational.reciprocal() - Complex(0.0, radius * response.dead_time))
    determinant_slope = (pivot_changes * pivots.reciprocal()).sum()
    loop = response.delayed(rational, Complex(shift, frequency))
    return _Point(frequency, loop, log, slope, pivots, determinant_slope, *_squared_distance(loop, slope))


def _turns(phase: Scalar) -> Scalar:
    return jnp.round(phase * (0.5 / np.pi))


def _wrapped(phase: Scalar) -> Scalar:
    """Within ±π."""
    return phase - 2 * np.pi * _turns(phase)


def _squared_distance(loop: Complex, slope: Complex) -> tuple[Scalar, Scalar]:
    """|1 + L|², and half its derivative, from the `slope` of ln L."""
    difference = loop + Complex(1.0)
    return difference.squared_magnitude(), (difference.conjugate() * loop * slope).real


def _root(function: Callable[[Scalar], Scalar], at_start: Scalar, at_end: Scalar) -> Scalar:
    """In [0, 1], at whose ends the `function` has opposite signs. It is the Illinois variant of regula falsi."""

    def secant(bracket: tuple[Scalar, ...]) -> Scalar:
        older, at_older, newer, at_newer = bracket
        return jnp.where(at_older == at_newer, newer, newer + (older - newer) * (at_newer / (at_newer - at_older)))

    def narrowed(bracket: tuple[Scalar, ...], _: None) -> tuple[tuple[Scalar, ...], None]:
        older, at_older, newer, at_newer = bracket
        place = secant(bracket)
        value = function(place)
        other = choose(value * at_newer < 0, (newer, at_newer), (older, at_older / 2))
        return (*other, place, value), None

    start = jnp.zeros(()), at_start, jnp.ones(()), at_end
    return secant(jax.lax.scan(narrowed, start, length=_ROOT_ITERATIONS)[0])


class _Step(NamedTuple):
    """From one point to the next, which is `length` further in u."""

    first: _Point
    last: _Point
    length: Scalar
    shift: Scalar
    determinant_turn: Scalar  # the angle by which D turns

    def at(self, fraction: Scalar) -> tuple[Complex, Complex]:
        """ln L by Hermite's cubic, and its derivative in the fraction."""

        def cubic(first: Scalar, last: Scalar, first_slope: Scalar, last_slope: Scalar) -> tuple[Scalar, Scalar]:
            rise, drop = self.length * first_slope, self.length * last_slope
            third = rise + drop - 2 * (last - first)
            second = (drop - rise) / 2 - 1.5 * third
            value = first + fraction * (rise + fraction * (second + fraction * third))
            return value, rise + fraction * (2 * second + 3 * fraction * third)

        ends = self.first.log, self.last.log, self.first.slope, self.last.slope
        gain, phase = cubic(*(end.real for end in ends)), cubic(*(end.imag for end in ends))
        return Complex(gain[0], phase[0]), Complex(gain[1], phase[1])

    def frequency(self, fraction: Scalar) -> Scalar:
        return (self.first.frequency + self.shift) * jnp.exp(fraction * self.length) - self.shift

    @property
    def crosses_unit_gain(self) -> Flag:
        return jnp.not_equal(self.first.log.real > 0, self.last.log.real > 0)

    @property
    def least_gain(self) -> Scalar:
        """The least |ln |L|| at its ends, or 0."""
        return jnp.where(self.crosses_unit_gain, 0.0, smaller(abs(self.first.log.real), abs(self.last.log.real)))

    @property
    def critical_phase(self) -> Scalar:
        """The odd multiple of π that is nearest."""
        return np.pi + 2 * np.pi * _turns((self.first.log.imag + self.last.log.imag) / 2 - np.pi)

    @property
    def may_cross_twice(self) -> Flag:
        """Whether the gain or the phase turns back within the step, so near to its level that it may pass it."""

        def grazes(first: Scalar, last: Scalar, first_slope: Scalar, last_slope: Scalar) -> Flag:
            side = first + last  # where L is real, the phase is at its level but for rounding
            turns_back = (first * last > -1e-12) & (side * first_slope < 0) & (side * last_slope > 0)
            beyond = self.length * smaller(abs(first_slope), abs(last_slope))
            return turns_back & (beyond > larger(smaller(abs(first), abs(last)), _LEAST_GRAZE))

        level = Complex(0.0, self.critical_phase)
        ends = self.first.log - level, self.last.log - level, self.first.slope, self.last.slope
        return grazes(*(end.real for end in ends)) | grazes(*(end.imag for end in ends))

    def may_hide_approach(self, least_distance: Scalar) -> Flag:
        """Whether |1 + L| is near its least so far, and changes too little for slopes that show no turn."""
        first, last = self.first, self.last
        foretold = self.length * (first.distance_slope + last.distance_slope)
        shows_no_turn = first.distance_slope * last.distance_slope > -1e-4 * (foretold / self.length) ** 2
        falls_short = (last.distance - first.distance) * foretold < 0.7 * foretold**2
        is_near = larger(first.distance, last.distance) < 1.5 * least_distance
        return shows_no_turn & falls_short & is_near & (abs(foretold) > 1e-2 * least_distance)


class _Least(NamedTuple):
    """The least so far of each margin, and at what frequency. The gain margin is a logarithm, the distance a square."""

    values: Margins
    frequencies: Margins

    def including(self, index: int, value: Scalar, frequency: Scalar) -> "_Least":
        is_less = (np.arange(4) == index) & (value < self.values)
        return _Least(jnp.where(is_less, value, self.values), jnp.where(is_less, frequency, self.frequencies))

    def with_real_end(self, end: _Point) -> "_Least":
        """L is real at ω = 0, and at the Nyquist frequency."""
        is_negative = abs(_wrapped(end.log.imag)) > np.pi / 2
        return self.including(GAIN, jnp.where(is_negative, abs(end.log.real), np.inf), end.frequency)

    @property
    def relevant_gain(self) -> Scalar:
        """Where |ln |L|| is larger, no margin can be less than these."""
        nearest = larger(1 - jnp.sqrt(self.values[DISTANCE]), 1 / _LARGEST_GAIN_MARGIN)
        return larger(self.values[GAIN], -jnp.log(nearest))


class _Search(NamedTuple):
    point: _Point
    length: Scalar  # of the next step
    least: _Least
    turns: Scalar  # of D (1 + L) about zero, but for what the end adds
    steps_left: Scalar
    is_done: Flag


class Located(NamedTuple):
    """What a search has found. Unless it `is_done`, it has met a NaN or run out of steps."""

    frequencies: Margins
    exists: Bool[Array, "4"]
    is_stable: Flag
    is_done: Flag


def _with_gain_crossover(step: _Step, least: _Least, turns: Scalar) -> tuple[_Least, Scalar]:
    """While |L| > 1, 1 + L turns with L. So the phases where that begins and ends count its turns."""
    fraction = _root(lambda fraction: step.at(fraction)[0].real, step.first.log.real, step.last.log.real)
    phase, frequency = step.at(fraction)[0].imag, step.frequency(fraction)
    least = least.including(PHASE, np.pi - abs(_wrapped(phase)), frequency)
    least = least.including(DELAY, (np.pi + _wrapped(phase)) / frequency, frequency)
    return least, turns + jnp.where(step.first.log.real > 0, _turns(phase), -_turns(phase))


def _with_phase_crossover(step: _Step, least: _Least) -> _Least:
    level = step.critical_phase
    ends = step.first.log.imag - level, step.last.log.imag - level
    fraction = _root(lambda fraction: step.at(fraction)[0].imag - level, *ends)
    return least.including(GAIN, abs(step.at(fraction)[0].real), step.frequency(fraction))


def _with_closest_approach(step: _Step, least: _Least) -> _Least:
    def scaled(slope: Scalar, loop: Complex) -> Scalar:
        """So that it grows about evenly with the fraction, whatever |L| does."""
        return slope / (jnp.sqrt(loop.squared_magnitude()) + loop.squared_magnitude())

    def at(fraction: Scalar) -> tuple[Scalar, Scalar]:
        log, slope = step.at(fraction)
        loop = Complex.polar(log.real, log.imag)
        distance, distance_slope = _squared_distance(loop, slope)
        return distance, scaled(distance_slope, loop)

    ends = (scaled(step.length * end.distance_slope, end.loop) for end in (step.first, step.last))
    fraction = _root(lambda fraction: at(fraction)[1], *ends)
    return least.including(DISTANCE, at(fraction)[0], step.frequency(fraction))


class _Searcher(NamedTuple):
    """No step is much shorter than the `resolution`, in rad/s. That is how near a pole on the axis is to the path."""

    response: Response
    shift: Scalar
    resolution: Scalar

    def start(self) -> _Search:
        response, zero = self.response, jnp.zeros(())
        point = _point(response, self.shift, zero)
        least = _Least(jnp.array([np.inf, np.log(_LARGEST_GAIN_MARGIN), np.inf, 1.0]), jnp.full(4, np.nan))
        least = least.with_real_end(point).including(DISTANCE, point.distance, zero)
        dead_time = response.dead_time + (0.0 if response.inner_dead_time is None else response.inner_dead_time)
        dead_samples = 0.0 if response.period is None else dead_time / response.period
        steps = jnp.asarray(_STEPS + _STEPS_PER_DEAD_SAMPLE * dead_samples)
        return _Search(point, jnp.array(_LONGEST_STEP), least, -_turns_at_real_end(point), steps, jnp.array(False))

    def _tried(self, search: _Search) -> tuple[_Step, Scalar, Scalar]:
        """The next step, with its phases unwrapped. And by how much the trapezoidal rule misses ln L, and ln D."""
        first, response, length = search.point, self.response, search.length
        radius = first.frequency + self.shift
        frequency = radius * jnp.exp(length) - self.shift
        if response.nyquist is not None:
            length = smaller(length, jnp.log((response.nyquist + self.shift) / radius))
            frequency = jnp.where(length < search.length, response.nyquist, smaller(frequency, response.nyquist))
        last = _point(response, self.shift, frequency)
        missed = last.log - first.log - Complex(length / 2) * (first.slope + last.slope)
        mean_radius = (radius + frequency + self.shift) / 2
        missed_lag = response.dead_time * (length * mean_radius - (frequency - first.frequency))
        missed_phase = missed.imag - missed_lag
        last = last._replace(log=last.log - Complex(0.0, 2 * np.pi * _turns(missed_phase)))
        misfit = abs(missed.real) + abs(_wrapped(missed_phase)) + missed_lag

        foretold = Complex(length / 2) * (first.determinant_slope + last.determinant_slope)
        surplus = foretold + (first.pivots * last.pivots.reciprocal()).product().log()
        step = _Step(first, last, length, self.shift, foretold.imag - _wrapped(surplus.imag))
        return step, misfit, abs(surplus.real) + abs(_wrapped(surplus.imag))

    def _excess(self, step: _Step, misfit: Scalar, determinant_misfit: Scalar, least: _Least) -> Scalar:
        """About how many times too long the step is. Where |L| is too small to matter, only D counts."""
        gain, relevant_gain, is_large = step.least_gain, least.relevant_gain, step.first.log.real > 0
        of_loop = misfit / (_MISFIT + _MISFIT_PER_GAIN * smaller(gain, 8.0))
        of_loop = jnp.where(is_large | (gain < relevant_gain + 1), of_loop, 0.0)
        bend = step.length * (step.last.determinant_slope - step.first.determinant_slope).size()
        of_determinant = larger(determinant_misfit * (1 / _DETERMINANT_MISFIT), bend * (1 / _DETERMINANT_BEND))
        of_determinant = jnp.where(determinant_misfit < np.inf, of_determinant, np.inf)  # a product may overflow

        width, inner_dead_time = step.last.frequency - step.first.frequency, self.response.inner_dead_time
        lag = width * self.response.dead_time
        may_hide = step.may_cross_twice | step.may_hide_approach(least.values[DISTANCE])
        of_crossings = larger(jnp.where(may_hide, 2.0, 0.0), lag * (1 / _MAX_LAG))
        of_crossings = jnp.where(gain < relevant_gain + _MISFIT, of_crossings, 0.0)
        if inner_dead_time is not None:  # it turns D, however small L is
            of_crossings = larger(of_crossings, width * inner_dead_time * (1 / _MAX_LAG))
        return larger(of_crossings, jnp.sqrt(larger(of_loop, of_determinant)))

    def _is_last(self, step: _Step, relevant_gain: Scalar) -> Flag:
        """A continuous loop is done once L falls evenly, is too small to matter, and has no pole further out."""
        if self.response.nyquist is not None:
            return jnp.greater_equal(step.last.frequency, self.response.nyquist)
        first, last, asymptote = step.first, step.last, Complex(self.response.states)
        is_beyond_poles = (last.determinant_slope - asymptote).size() < 0.2
        is_beyond_poles &= abs(first.determinant_slope.real - asymptote.real) < 0.5
        falls_evenly = abs(last.slope.real - first.slope.real) + abs(last.slope.imag) < 0.5
        return is_beyond_poles & falls_evenly & jnp.less(last.log.real, -relevant_gain)

    def _after(self, search: _Search, step: _Step, matters: Flag) -> _Search:
        """With all that the step holds."""
        first, last, level = step.first, step.last, step.critical_phase
        turns = search.turns + step.determinant_turn * (0.5 / np.pi)
        found = search.least.including(DISTANCE, last.distance, last.frequency), turns
        least, turns = _if(matters & step.crosses_unit_gain, lambda: _with_gain_crossover(step, *found), found)

        crosses_phase = jnp.not_equal(first.log.imag > level, last.log.imag > level)
        least = _if(matters & crosses_phase, lambda: _with_phase_crossover(step, least), least)

        approaches = (first.distance_slope < 0) & (last.distance_slope > 0)
        least = _if(matters & approaches, lambda: _with_closest_approach(step, least), least)
        return search._replace(point=last, least=least, turns=turns)

    def advanced(self, search: _Search) -> _Search:
        step, misfit, determinant_misfit = self._tried(search)
        relevant_gain = search.least.relevant_gain
        shortest = larger(0.25 * self.resolution / (step.first.frequency + self.shift), 1e-13)
        excess, is_shortest = self._excess(step, misfit, determinant_misfit, search.least), search.length <= shortest
        matters = ((excess <= 1) | is_shortest) & (step.least_gain < relevant_gain + _MISFIT)
        later = self._after(search, step, matters)._replace(is_done=self._is_last(step, relevant_gain))

        before, after = search.least.values, later.least.values
        is_nearest = (after[DISTANCE] < before[DISTANCE]) & (after[DISTANCE] < step.last.distance)
        passes_near = is_nearest | (after[PHASE] < before[PHASE])  # by the cubic, which must then be exact enough
        distance = smaller(jnp.sqrt(after[DISTANCE]), after[PHASE])
        excess = larger(jnp.where(passes_near, jnp.sqrt(misfit / (_MISFIT_PER_DISTANCE * distance)), 0.0), excess)

        is_kept = (excess <= 1) | is_shortest
        length = larger(self._next_length(step, excess, is_kept), shortest)
        steps_left = jnp.where(jnp.isnan(misfit), 0.0, search.steps_left - 1)
        return choose(is_kept, later, search)._replace(length=length, steps_left=steps_left)

    def _next_length(self, step: _Step, excess: Scalar, is_kept: Flag) -> Scalar:
        """It aims at an `excess` of 0.75. On the way to a resonance, the steps must shrink as the slope grows."""
        before, after = (2 + abs(end.slope.real) + abs(end.slope.imag) for end in (step.first, step.last))
        trend = jnp.where(is_kept, smaller(before / after, 1.3), 1.0)
        length = step.length * larger(trend * 2.5 / (1 + 2 * excess), 0.3)
        return smaller(length, _LONGEST_STEP)

    def result(self, search: _Search) -> Located:
        """By the principle of the argument. Each stable pole turns D (1 + L) by a quarter of a turn, or by half a turn
        under sampling. One that is unstable takes half a turn away.
        """
        least, turns = search.least, search.turns
        if self.response.nyquist is None:
            turns -= self.response.states / 4
        else:
            least = least.with_real_end(search.point)
            turns += _turns_at_real_end(search.point) - self.response.states / 2
        return Located(least.frequencies, ~jnp.isnan(least.frequencies), jnp.greater(turns, -0.25), search.is_done)


def _if(condition: Flag, then: Callable[[], T], otherwise: T) -> T:
    return jax.lax.cond(condition, then, lambda: otherwise)


def _turns_at_real_end(end: _Point) -> Scalar:
    """Of L, where it is real. They count as at a gain crossover, if |L| > 1 there."""
    return jnp.where(end.log.real > 0, _turns(2 * end.log.imag) / 2, 0.0)


@loosely()
def located(response: Response, shift: Scalar, resolution: Scalar) -> Located:
    """The loop counts as stable if no pole lies right of `shift`. The `response` must carry no derivative."""
    searcher = _Searcher(response, shift, resolution)
    search = jax.lax.while_loop(lambda s: ~s.is_done & (s.steps_left > 0), searcher.advanced, searcher.start())
    return searcher.result(search)


def _newton_step(value: Scalar, slope: Scalar, limit: float) -> Scalar:
    is_near = abs(value) < limit * abs(slope)
    return jnp.where(is_near, -value / jnp.where(is_near, slope, 1.0), 0.0)


def _margins_near(response: Response, shift: Scalar, frequency: Scalar) -> Margins:
    """Each as it would be if it lay here. A step of Newton's method makes it exact, and gives it its derivative."""
    _, loop, log, slope, *_ = _point(response, shift, frequency)
    of_crossing, of_distance = _MAX_CORRECTION
    to_unit_gain = _newton_step(log.real, slope.real, of_crossing)
    phase = _wrapped(log.imag) + slope.imag * to_unit_gain
    crossover = frequency + (frequency + shift) * to_unit_gain
    gain = log.real + slope.real * _newton_step(_wrapped(log.imag - np.pi), slope.imag, of_crossing)

    difference, tangent = loop + Complex(1.0), jax.lax.stop_gradient(loop * slope)
    along = _newton_step((difference * tangent.conjugate()).real, tangent.squared_magnitude(), of_distance)
    distance = jnp.sqrt((difference + tangent * Complex(jax.lax.stop_gradient(along))).squared_magnitude())
    return jnp.stack([abs(np.pi - abs(phase)), jnp.exp(abs(gain)), abs(np.pi + phase) / crossover, distance])


@loosely()
def margins_at(response: Response, shift: Scalar, found: Located) -> Margins:
    """As if the loop were stable. They are taken far nearer to the axis, for the sake of a very slow pole."""
    shift = shift / 100
    frequencies = jnp.where(found.exists, found.frequencies, shift)
    each = jax.lax.map(lambda frequency: _margins_near(response, shift, frequency), frequencies)
    return jnp.where(found.exists, jnp.diagonal(each), _NO_CROSSING)


@loosely()
def sharpened(response: Response, shift: Scalar, found: Located) -> Located:
    """After a step of Newton's method. A margin hardly changes with its frequency, but its derivative does."""
    frequencies, limit = jnp.where(found.exists, found.frequencies, shift), _MAX_CORRECTION[0]
    beside = frequencies[DISTANCE] + (frequencies[DISTANCE] + shift) * _NUDGE
    at = jax.lax.map(lambda frequency: _point(response, shift, frequency), jnp.append(frequencies, beside))
    to_unit_gain = _newton_step(at.log.real[PHASE], at.slope.real[PHASE], limit)
    to_axis = _newton_step(_wrapped(at.log.imag[GAIN] - np.pi), at.slope.imag[GAIN], limit)
    to_delay = _newton_step(at.log.real[DELAY], at.slope.real[DELAY], limit)
    curvature = (at.distance_slope[-1] - at.distance_slope[DISTANCE]) / _NUDGE
    to_peak = _newton_step(at.distance_slope[DISTANCE], curvature, limit)
    steps = jnp.stack([to_unit_gain, to_axis, to_delay, to_peak])
    return found._replace(frequencies=frequencies + (frequencies + shift) * steps)


class _Bisection(NamedTuple):
    """A pole lies right of `low`, and none right of `high`. Until there is such a `high`, `low` grows by `ratio`."""

    low: Scalar
    high: Scalar
    ratio: Scalar
    frequencies: Margins  # of the margins along `high`
    rounds: Scalar


def _nearest_pole(response: Response, s: Complex) -> tuple[Scalar, Scalar]:
    """Its real part and its squared distance, by a Newton step on the closed loop's characteristic function."""

    def logarithm(shift: Scalar) -> Complex:
        rational, pivots = response.factored(Complex(shift, s.imag))
        loop = response.delayed(rational, Complex(shift, s.imag))
        return (loop + Complex(1.0)).log() + pivots.log().sum()

    log, slope = derivatives(logarithm, (s.real,), (np.ones(1),))
    step = jax.lax.stop_gradient(Complex(slope.real[0], slope.imag[0]).reciprocal())
    return moving_like(s.real - step.real, -(log * step).real), step.squared_magnitude()


def growth_rate(response: Response, fixed: Response, least: Scalar, known: Scalar, is_unstable: Flag) -> Scalar:
    """The largest real part of the closed loop's poles, unless it is hardly above the one that is `known`: then that.

    The search is moved to the right until the loop is stable. `fixed` is the `response` without its derivative. A
    loop that `is_unstable` has a pole right of `least`.
    """

    def is_open(now: _Bisection) -> Flag:
        return is_unstable & (now.high > 1.001 * _GROWTH_RATIO * now.low) & (now.rounds < _MAX_BISECTIONS)

    def narrowed(now: _Bisection) -> _Bisection:
        shift = jnp.where(now.high < np.inf, jnp.sqrt(now.low * now.high), now.low * now.ratio)
        found = located(fixed, shift, least)
        above, below = now._replace(high=shift, frequencies=found.frequencies), now._replace(low=shift)
        now = choose(found.is_stable | ~found.is_done, above, below)
        return now._replace(ratio=smaller(now.ratio**3, 100.0), rounds=now.rounds + 1)

    floor = jax.lax.stop_gradient(known)
    ratio = jnp.where(floor > 0, _GROWTH_RATIO, 100.0)
    start = _Bisection(larger(floor, least), jnp.array(np.inf), ratio, jnp.zeros(4), jnp.zeros(()))
    end = jax.lax.while_loop(is_open, narrowed, start)

    # The pole is near to where some margin lies, or else it is real. One that does not show in L gets no derivative.
    shift, real_ends = smaller(end.high, 2 * end.low), [0.0] if fixed.nyquist is None else [0.0, fixed.nyquist]
    frequencies = jnp.append(jnp.nan_to_num(end.frequencies), jnp.array(real_ends))
    poles, distances = jax.lax.map(lambda frequency: _nearest_pole(response, Complex(shift, frequency)), frequencies)
    rate, nearest = end.low, np.inf
    for pole, distance in zip(poles, distances, strict=True):
        is_nearer = (pole > end.low / _GROWTH_RATIO) & (pole <= end.high) & (distance < nearest)
        rate, nearest = choose(is_nearer, (pole, distance), (rate, nearest))
    return jnp.where(is_unstable & (end.low > floor), rate, known)
