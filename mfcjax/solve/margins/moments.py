"""Which moments of a run are examined for their margins, and the worst that they show.

The Jacobian is cheap, so it is observed at every sample, or within every step. A search for the margins is dear, so a
moment is chosen for one only where an entry of the Jacobian turns back or has moved far, or much time has passed.
Between two chosen moments, each entry thus moves one way, and not far.

A chosen moment waits until some run of the vector has the next one. Then all runs examine theirs together.
Each input has findings of its own, from the same moments.
"""

import dataclasses
import enum
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from mfcjax.base.outcomes import (
    DELAY_MARGIN,
    FROZEN_GROWTH,
    GAIN_MARGIN,
    LEAST_GROWTH,
    PHASE_MARGIN,
    POOR_SENSITIVITY,
    PROMISE,
    SENSITIVITY_PEAK,
)
from mfcjax.compiler.derivative import derivatives
from mfcjax.compiler.hints import in_any_lane, loosely
from mfcjax.solve.linear import Vector
from mfcjax.solve.margins import nyquist
from mfcjax.solve.margins.frozen import FrozenLoops, Passed
from mfcjax.solve.margins.nyquist import DELAY, DISTANCE, GAIN, PHASE, Margins
from mfcjax.solve.margins.response import Complex, Index, Response
from mfcjax.solve.smooth import Flag, OperatingPoint, SmoothLoop, choose
from mfcjax.systems.channels import by_name
from mfcjax.systems.loop import as_floats
from mfcjax.systems.stretch import larger, moving_like, smaller
from mfcjax.systems.types import Named, Scalar

if TYPE_CHECKING:  # it imports diffrax, which a kernel from the cache does not need
    from mfcjax.solve.step import Tried

# These are for the default tolerance, and shrink with its square root.
_LEAST_MOVE = 5e-4  # an entry that has moved by a smaller part of itself has not moved
_SPACING = 0.15, 9.0  # the least and the largest part of itself by which an entry may move between chosen moments
_MOST_MOVE = 0.3  # however flat the margins are, since a drifting mode may pass another one in between
_SMALL_ENTRY = 0.01  # an entry under this part of its largest value is near zero, where only the spacing binds it
_MARGIN_CHANGE = 0.05  # the spacing adapts, so that a margin near its worst changes by this part from one to the next
_GAP = 1 / 12, 1 / 3  # the time between chosen moments, as a part of the run. It grows with the spacing

_INSTANT = 1e-13  # a part of the run. The first observation lies just inside its segment, and counts as at 0
_MAX_OBSERVATIONS = 8  # within a step
_LEAST_OVERSHOOT = 1e-4  # the part of itself by which an entry may pass the observations on either side of its turn
_MAX_DIP = 0.03  # the largest part by which a margin is believed to dip between two moments
_FREQUENCIES = 601  # of an explanation's response
_DECADES = 2  # by which they reach beyond those of the margins


class Detail(enum.IntEnum):
    """What is asked of a run's margins. Each includes those before."""

    none = 0
    margins = 1
    growth = 2
    explanation = 3


class Moment(NamedTuple):
    """The `entries` of `FrozenLoops`. Only a continuous loop has their `rates`."""

    t: Scalar
    entries: Vector
    rates: Vector | None


class _Examined(NamedTuple):
    t: Scalar
    margins: Margins
    rates: Margins
    clearance: Scalar  # the least |1 + L|, which counts as negative if the loop is unstable


class _Findings(NamedTuple):
    latest: _Examined
    worst: Margins
    times: Margins
    growth: Scalar  # the largest real part of a pole, or 0
    has_failed: Bool[Array, ""]
    widening: Scalar  # the factor by which the spacing should change
    critical: tuple[Scalar, Vector, Margins]  # of the worst peak or growth: the time, the entries and the frequencies
    durations: Vector  # for how long the sensitivity peak has been poor, and the loop unstable


class Tally(NamedTuple):
    last: Moment
    chosen: Moment
    is_waiting: Bool[Array, ""]  # whether the chosen moment is yet to be examined
    largest: Vector  # each entry's magnitude so far
    spacing: Scalar
    findings: _Findings  # stacked, with a row for each input


class _Observing(NamedTuple):
    """A step has been observed up to the fraction that is `done`, and is next observed at this `fraction`."""

    done: Scalar
    fraction: Scalar
    is_final: Flag  # whether that observation is kept in any case
    is_going: Flag
    tally: Any


class Explanation(NamedTuple):
    """More than the metrics tell. The response is L, at the moment of the worst sensitivity peak or growth.

    That is at the `input` of this index, and so are the durations.
    """

    metrics: Named  # also of a run that has failed, as far as it came
    times: Named
    poor_duration: Scalar
    unstable_duration: Scalar
    frequencies: Vector
    response: Complex
    input: Scalar


def _by_name(margins: Margins) -> Named:
    names = {PHASE_MARGIN: PHASE, GAIN_MARGIN: GAIN, DELAY_MARGIN: DELAY, SENSITIVITY_PEAK: DISTANCE}
    return {name: margins[index] for name, index in names.items()}


def _in_users_terms(worst: Margins) -> Named:
    found = _by_name(worst)
    is_stable, has_crossover = found[SENSITIVITY_PEAK] > 0, found[PHASE_MARGIN] < np.inf
    found[SENSITIVITY_PEAK] = jnp.where(is_stable, 1 / jnp.where(is_stable, found[SENSITIVITY_PEAK], 1.0), np.inf)
    found[PHASE_MARGIN] = jnp.where(has_crossover, jnp.degrees(found[PHASE_MARGIN]), np.inf)
    return found


def _least_by(keys: Array, rows: Any) -> Any:
    """Of the inputs' `rows`, that with the least of the `keys`. A key of several entries chooses entry by entry."""
    least, chosen = keys[0], jax.tree.map(lambda x: x[0], rows)
    for i in range(1, len(keys)):
        least, chosen = choose(keys[i] < least, (keys[i], jax.tree.map(lambda x, i=i: x[i], rows)), (least, chosen))
    return chosen


def _dip(before: _Examined, after: _Examined) -> tuple[Margins, Margins]:
    """Where a margin falls at one moment and rises at the next: the least of Hermite's cubic, and its time."""
    duration = jax.lax.stop_gradient(after.t - before.t)
    turns = (before.rates < 0) & (after.rates > 0) & (before.margins + after.margins < np.inf)
    first, last = jnp.where(turns, before.margins, 1.0), jnp.where(turns, after.margins, 1.0)
    fall, rise = jnp.where(turns, before.rates * duration, -1.0), jnp.where(turns, after.rates * duration, 1.0)
    third = fall + rise - 2 * jax.lax.stop_gradient(last - first)
    second = (rise - fall) / 2 - 1.5 * third
    share = -fall / (second + jnp.sqrt(second**2 - 3 * third * fall))
    least = first + share * (fall + share * (second + share * third))
    tangents = larger(first + share * fall, last - (1 - share) * rise)  # a convex curve stays above them
    least = moving_like(larger(least, tangents), first + share * (last - first))
    is_smooth = (abs(third) < rise - fall) & (least > (1 - _MAX_DIP) * smaller(first, last))
    return jnp.where(turns & is_smooth, least, np.inf), before.t + share * duration


def _turn(before: Moment, after: Moment, largest: Vector) -> Scalar:
    """At what part of the way between the two an entry turns back, if it passes both by much. Otherwise 1."""
    assert before.rates is not None and after.rates is not None
    slower = smaller(abs(before.rates), abs(after.rates))
    overshoots = slower * (after.t - before.t) / (abs(after.entries) + 1e-3 * largest + 1e-300)
    overshoots = jnp.where(before.rates * after.rates < 0, overshoots, 0.0)
    is_most = (overshoots == overshoots.max()) & (overshoots > _LEAST_OVERSHOOT)
    shares = jnp.clip(before.rates / (before.rates - after.rates), 0.01, 0.99)
    return jax.lax.stop_gradient(jnp.where(is_most, shares, 1.0).min())


def _poor_durations(before: _Examined, after: _Examined) -> Vector:
    """For how long between the two the loop is poor, and unstable, if its clearance changes evenly."""
    levels = np.array([1 / POOR_SENSITIVITY, 0.0])
    low, high = smaller(before.clearance, after.clearance), larger(before.clearance, after.clearance)
    share = jnp.where(levels > high, 1.0, jnp.where(levels > low, (levels - low) / (high - low), 0.0))
    return share * (after.t - before.t)


@dataclasses.dataclass(frozen=True)
class Monitor:
    """It follows a run of this `horizon`, on the smooth piece after the `passed` breakpoints.

    The first unstable moment decides all margins. So it goes on from there only for more `detail`.
    """

    loops: FrozenLoops
    passed: Passed
    horizon: Scalar
    tolerance: Scalar
    detail: Detail

    @property
    def _fineness(self) -> Scalar:
        return jnp.sqrt(self.tolerance / PROMISE)

    @property
    def _shift(self) -> Scalar:
        return LEAST_GROWTH / self.horizon

    def start(self, is_sampled: bool) -> Tally:
        entries, zero, no = self.loops.entries_at_start, jnp.zeros(()), jnp.array(False)
        moment = Moment(zero, entries, None if is_sampled else jnp.zeros_like(entries))
        unknown, zeros = jnp.full(4, np.inf), jnp.zeros(4)
        latest = _Examined(zero, unknown, zeros, zero)
        findings = _Findings(latest, unknown, zeros, zero, no, jnp.ones(()), (zero, entries, zeros), jnp.zeros(2))
        findings = jax.tree.map(lambda x: jnp.stack([x for _ in self.loops.inputs]), findings)
        largest = jax.lax.stop_gradient(abs(entries))
        return Tally(moment, moment, no, largest, _SPACING[0] * self._fineness, findings)

    def at_sample(self, tally: Tally, point: OperatingPoint, counts: Flag) -> Tally:
        return self._observed(tally, Moment(point.t, self.loops.entries(self.passed, point), None), counts)

    def observer(self, system: SmoothLoop) -> Callable[[Tally, "Tried", Flag, Flag], Tally]:
        """For a `Stepper`. Between breakpoints that coincide, the loop is a mixture that never was."""
        point, lasts = system.traced_operating_point(), system.end > system.start

        def observed(tally: Tally, tried: "Tried", is_first: Flag, is_kept: Flag) -> Tally:
            def at(fraction: Scalar) -> OperatingPoint:
                return point(tried.t + fraction * tried.h, tried.attempt.at(fraction))

            return self._along_step(tally, at, tried.h, is_first, is_kept & lasts)

        return observed

    def _along_step(
        self, tally: Tally, at: Callable[[Scalar], OperatingPoint], duration: Scalar, is_first: Flag, counts: Flag
    ) -> Tally:
        """`at` takes a fraction of the step. Only a segment's first step is observed at its start."""
        duration = jax.lax.stop_gradient(duration)

        def timed_entries(fraction: Scalar) -> tuple[Scalar, Vector]:
            point = at(fraction)
            return point.t, self.loops.entries(self.passed, point)

        def following(fraction: Scalar, tally: Tally) -> Scalar:
            """The faster the entries move, the more parts the rest of the step is cut into."""
            _, entries, rates = jax.lax.stop_gradient(tally.last)
            assert rates is not None
            speed = (abs(rates) / (abs(entries) + 0.05 * tally.largest + 1e-300)).max() * duration
            parts = jnp.ceil((1 - fraction) * smaller(speed / (_SPACING[0] * self._fineness), _MAX_OBSERVATIONS))
            return jnp.where(parts > 1, fraction + (1 - fraction) / parts, 1.0)

        def observed(now: _Observing) -> _Observing:
            """An observation that lies past an entry's turn gives way to one at that turn."""
            (t, entries), (_, slopes) = derivatives(timed_entries, (now.fraction,), (np.ones(1),))
            moment = Moment(t, entries, jax.lax.stop_gradient(slopes[0]) / duration)
            share = _turn(now.tally.last, moment, now.tally.largest)
            is_kept = now.is_final | (share == 1)
            tally = self._observed(now.tally, moment, is_kept)
            onwards = _Observing(now.fraction, following(now.fraction, tally), False, now.fraction < 1, None)
            back = _Observing(now.done, now.done + share * (now.fraction - now.done), True, True, None)
            return choose(is_kept, onwards, back)._replace(tally=tally)

        first = jnp.where(is_first, 0.0, following(0.0, tally))
        start = _Observing(jnp.zeros(()), first, is_first, counts, tally)
        return jax.lax.while_loop(lambda now: now.is_going, observed, start).tally

    @loosely()
    def _is_due(self, tally: Tally, moment: Moment) -> Bool[Array, ""]:
        """Whether the last moment is to be chosen, now that the one after it is known."""
        chosen, last, fineness = tally.chosen, tally.last, self._fineness
        moved = last.entries - chosen.entries
        has_moved = abs(moved) > _LEAST_MOVE * fineness * abs(last.entries)
        turns_back = moved * (moment.entries - last.entries) < 0
        gap = smaller(_GAP[0] / _SPACING[0] * tally.spacing, _GAP[1] * fineness)
        is_late = moment.t - chosen.t > gap * self.horizon
        size = smaller(abs(moment.entries), abs(chosen.entries)) + 1e-9 * tally.largest
        most = smaller(tally.spacing * size, _MOST_MOVE * fineness * (size + _SMALL_ENTRY * tally.largest))
        is_far = abs(moment.entries - chosen.entries) > most
        is_start = last.t <= 0
        return (moment.t > 0) & (is_start | jnp.any(is_far | (has_moved & (turns_back | is_late))))

    def _observed(self, tally: Tally, moment: Moment, counts: Flag) -> Tally:
        """The spacing follows what earlier moments have shown, and never depends on when they were examined."""
        moment = moment._replace(t=jnp.where(moment.t > _INSTANT * self.horizon, moment.t, 0.0))
        is_due = counts & self._is_due(tally, moment)
        if self.detail < Detail.growth:
            is_due &= jnp.all(tally.findings.worst[:, DISTANCE] > 0)
        is_examined = tally.is_waiting & in_any_lane(is_due & tally.is_waiting)
        findings = self._examined_if(is_examined, tally.chosen, tally.findings)
        spacing = jnp.clip(tally.spacing * jnp.min(findings.widening), *(bound * self._fineness for bound in _SPACING))
        chosen, spacing = choose(is_due, (tally.last, spacing), (tally.chosen, tally.spacing))
        largest = larger(jax.lax.stop_gradient(abs(moment.entries)), tally.largest)
        last, largest = choose(counts, (moment, largest), (tally.last, tally.largest))
        return Tally(last, chosen, is_due | (tally.is_waiting & ~is_examined), largest, spacing, findings)

    def _examined_if(self, condition: Flag, moment: Moment, findings: _Findings) -> _Findings:
        """A loop of at most one round. Neither back end would skip a `cond` around the search's own loops.

        It carries the moment, since what a loop does not change is computed before it.
        """

        def examined(carry: tuple[Flag, Moment, _Findings]) -> tuple[Flag, Moment, _Findings]:
            _, moment, findings = carry
            return jnp.array(False), jax.tree.map(jnp.zeros_like, moment), self._examined(moment, findings)

        return jax.lax.while_loop(lambda carry: carry[0], examined, (condition, moment, findings))[2]

    def _response(self, entries: Vector, input: Index, has_derivative: bool = True) -> Response:
        loop = self.loops.linear_loop(entries)
        return Response(loop if has_derivative else jax.lax.stop_gradient(loop), self.loops.pattern, input)

    def _examined(self, moment: Moment, findings: _Findings) -> _Findings:
        """The inputs take turns in a loop, so that the search is compiled once."""
        count = len(self.loops.inputs)
        if count > 1:
            return jax.lax.map(lambda row: self._examined_at(moment, *row), (jnp.arange(count), findings))
        return jax.tree.map(lambda x: x[None], self._examined_at(moment, 0, jax.tree.map(lambda x: x[0], findings)))

    def _examined_at(self, moment: Moment, input: Index, findings: _Findings) -> _Findings:
        fixed = self._response(moment.entries, input, has_derivative=False)
        found = nyquist.located(fixed, self._shift, self._shift)

        def margins_of(entries: Vector, found: nyquist.Located = found) -> Margins:
            return nyquist.margins_at(self._response(entries, input), self._shift, found)

        if moment.rates is None:
            margins, rates = margins_of(moment.entries), jnp.zeros(4)
        else:
            margins, (rates,) = derivatives(margins_of, (moment.entries,), (moment.rates[None],))
        for_gradient = margins_of(moment.entries, nyquist.sharpened(fixed, self._shift, found))
        margins = jnp.asarray(moving_like(margins, for_gradient))
        clearance = jnp.where(found.is_stable, margins[DISTANCE], -margins[DISTANCE])
        margins, rates = choose(found.is_stable, (margins, rates), (nyquist.UNSTABLE, np.zeros(4)))
        now = _Examined(moment.t, margins, *jax.lax.stop_gradient((rates, clearance)))

        growth = findings.growth
        if self.detail >= Detail.growth:
            is_unstable = found.is_done & ~found.is_stable
            moving = self._response(moment.entries, input)
            growth = nyquist.growth_rate(moving, fixed, self._shift, growth, is_unstable)
        is_critical = (margins[DISTANCE] < findings.worst[DISTANCE]) | (growth > findings.growth)
        critical = choose(is_critical, (moment.t, moment.entries, found.frequencies), findings.critical)
        later = self._including(findings, now)._replace(growth=growth, critical=critical)
        is_sound = found.is_done & ~jnp.isnan(margins).any()
        has_failed = findings.has_failed | (~is_sound & (findings.worst[DISTANCE] > 0))
        return choose(is_sound, later, findings)._replace(has_failed=has_failed)

    def _including(self, findings: _Findings, now: _Examined) -> _Findings:
        before, worst, times = findings.latest, findings.worst, findings.times
        for margins, time in (_dip(before, now), (now.margins, now.t)):
            worst, times = choose(margins < worst, (margins, time), (worst, times))

        nearer = smaller(before.margins, now.margins)
        allowed = _MARGIN_CHANGE * self._fineness * nearer
        if self.detail < Detail.explanation:  # only the durations need what is far from the worst
            allowed += (nearer - worst) / 2
        widening = jnp.where(before.margins == now.margins, np.inf, allowed / abs(now.margins - before.margins)).min()
        widening = jax.lax.stop_gradient(smaller(larger(widening, 0.3), 2.5))
        durations = findings.durations + _poor_durations(before, now)
        return findings._replace(latest=now, worst=worst, times=times, widening=widening, durations=durations)

    def results(self, tally: Tally | None, end: OperatingPoint | None) -> tuple[Named, Explanation | None]:
        """A loop that cannot vary has no `tally`. A sampled run's `end` may lie between two samples."""
        if tally is None:
            start = self.start(is_sampled=True)
            findings = self._examined(start.last, start.findings)
            reached = self.horizon
        else:
            findings = self._finished(tally, end)
            reached = tally.last.t if end is None else end.t
        explanation = self._explanation(findings, reached) if self.detail == Detail.explanation else None
        return self._metrics(findings), explanation

    def _finished(self, tally: Tally, end: OperatingPoint | None) -> _Findings:
        """With the moments that are left."""
        moments, conditions = [tally.chosen, tally.last], [tally.is_waiting, True]
        if end is not None:
            moments.append(Moment(end.t, self.loops.entries(self.passed, end), None))
            conditions.append(jnp.any(moments[-1].entries != tally.last.entries))
        stacked = jnp.array(conditions), jax.tree.map(lambda *parts: jnp.stack(parts), *moments)
        return jax.lax.scan(lambda found, row: (self._examined_if(*row, found), None), tally.findings, stacked)[0]

    def _metrics(self, findings: _Findings) -> Named:
        """The margins are NaN if a search has failed at a moment before any unstable one.

        A loop that is unstable is so at every input. A bare name has the worst of all inputs.
        """
        is_stable = jnp.all(findings.worst[:, DISTANCE] > 0)
        each = list(jnp.where(is_stable, findings.worst, nyquist.UNSTABLE))
        found = by_name(self.loops.inputs, map(_in_users_terms, each)) | _in_users_terms(
            functools.reduce(smaller, each)
        )
        found = {name: jnp.where(findings.has_failed.any(), np.nan, value) for name, value in found.items()}
        return found | {FROZEN_GROWTH: functools.reduce(larger, jnp.unstack(findings.growth))}

    def _explanation(self, each: _Findings, reached: Scalar) -> Explanation:
        """Of a run that has `reached` this time."""
        severity = jnp.where(each.growth > 0, -each.growth, each.worst[:, DISTANCE])
        input, findings = _least_by(severity, (np.arange(len(severity)), each))
        t, entries, critical = findings.critical
        response = self._response(entries, input)
        frequencies = _frequencies(critical, response.nyquist, self.horizon)

        def at(frequency: Scalar) -> Complex:
            s = Complex(0.0, frequency)
            return as_floats(response.delayed(response.factored(s).rational, s))

        latest = findings.latest
        poor, unstable = findings.durations + _poor_durations(latest, latest._replace(t=reached))
        times = _by_name(jnp.where(findings.growth > 0, t, _least_by(each.worst, each.times)))
        values = jax.lax.map(at, frequencies)
        return Explanation(self._metrics(each), times, poor, unstable, frequencies, values, jnp.asarray(input, float))


def _frequencies(critical: Margins, highest: Scalar | None, horizon: Scalar) -> Vector:
    """Evenly spaced in their logarithm, around the `critical` ones. That of the sensitivity peak is among them."""
    counts = critical * horizon > 1e-3  # neither a NaN, nor at rest
    low = jnp.where(counts.any(), jnp.where(counts, critical, np.inf).min(), 1 / horizon) * 10.0**-_DECADES
    high = jnp.where(counts.any(), jnp.where(counts, critical, 0.0).max(), 100 / horizon) * 10.0**_DECADES
    high = high if highest is None else smaller(high, highest)
    spacing = jnp.log(high / low) / (_FREQUENCIES - 1)
    peak_place = jnp.where(counts[DISTANCE], jnp.log(critical[DISTANCE] / low) / spacing, -1.0)

    def frequency(place: Scalar) -> Scalar:
        return low * jnp.exp(spacing * jnp.where(place == jnp.round(peak_place), peak_place, place))

    return jax.lax.map(frequency, np.arange(float(_FREQUENCIES)))
