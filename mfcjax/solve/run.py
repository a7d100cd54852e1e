"""One run, from breakpoint to breakpoint. Every kind of study goes through `integrate`."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from mfcjax.base.errors import InputError
from mfcjax.base.jax_internals import checkpointed_while_loop
from mfcjax.base.outcomes import Status
from mfcjax.solve.attempt import method
from mfcjax.solve.margins.frozen import FrozenLoops
from mfcjax.solve.margins.moments import Detail, Explanation, Monitor
from mfcjax.solve.options import FEWEST_STEPS, Fineness, Options
from mfcjax.solve.sampled.samples import solve_samples
from mfcjax.solve.sampled.unit import Held, Queue, Unit, longest_interval
from mfcjax.solve.segment import Course, Pace, solve_segment
from mfcjax.solve.smooth import Flag, OperatingPoint, SmoothLoop, choose, inside, packed, unpacked
from mfcjax.solve.step import Stepper
from mfcjax.solve.watch import ErrorBounds, Watch
from mfcjax.systems.channels import prefixed
from mfcjax.systems.hardware import Clearance
from mfcjax.systems.loop import ClosedLoop, as_floats, count_up_to
from mfcjax.systems.metrics import AbstractMetric, Peak, Terms
from mfcjax.systems.types import Named, Scalar

_STEPS = 50_000  # the default limit on steps, for a run of any length
_STEPS_PER_SECOND = 2_000  # what it grows by with the run's length
_STEPS_PER_SEGMENT = 50  # and with each breakpoint, sample or recorded time
_CHECKPOINTS = 16  # of the loop over segments, in reverse mode
_MIN_TOLERANCE = 1e-11  # a finer solve would chase rounding
_ORDER = 4  # of Rodas4: its error goes with this power of the step


class Outcome(NamedTuple):
    values: Named
    floors: Named
    status: Int[Array, ""]
    steps: Scalar
    signals: Named
    error_estimate: Scalar
    clearance: Clearance | None
    margins: Named
    explanation: Explanation | None


class _Progress(NamedTuple):
    t: Scalar
    course: Course
    sampling: tuple[Held, Queue] | None
    passed: list[Int[Array, ""]]  # how many of each source's breakpoints lie behind
    settled: Bool[Array, ""]

    def is_before(self, until: Scalar) -> Bool[Array, ""]:
        return (self.t < until) & (self.course.status == Status.ok)


class _Event(NamedTuple):
    """What ends a segment: a source's breakpoint, the start of the settled window, or neither."""

    t: Scalar
    breaks: list[Bool[Array, ""]]
    settles: Bool[Array, ""]


class _Run:
    """What stays the same throughout a run."""

    def __init__(
        self, loop: ClosedLoop, metrics: Sequence[AbstractMetric], options: Options, fineness: Fineness, detail: Detail
    ) -> None:
        self.loop, self.metrics, self.options = loop, list(metrics), options
        self.sources = [jnp.append(source, jnp.inf) for source in loop.breakpoints()]
        self.horizon = jax.lax.stop_gradient(jnp.asarray(loop.t_end, float))
        self.tolerance = jnp.maximum(options.tolerance * 0.1**fineness.level, _MIN_TOLERANCE)
        self.max_step = jax.lax.stop_gradient(self._longest_step(fineness))
        self.passed = loop.passed_at_start()
        self.initial = loop.piece(self.passed).initial_state()
        self.sampling = None
        if loop.unit.sample_time is not None:
            self.initial = self.initial.physical
            self.sampling = Unit(loop.piece(self.passed)).start(self.initial)
        self.monitor = self._monitor(detail) if detail > Detail.none else None
        if self.monitor and self.monitor.loops.can_vary and not self.sampling:
            # What the law cancels shows in no state, and steps would pass over it.
            self.metrics += [Peak(prefixed(input, "u")) for input in loop.inputs]
        self.terms = [Terms(self._window(metric), loop.settling_band) for metric in self.metrics]

    def _monitor(self, detail: Detail) -> Monitor:
        loop, zero = self.loop.piece(self.passed), jnp.zeros(())
        if self.sampling:
            start = Unit(loop).operating_point(zero, self.initial, self.sampling[0])
        else:
            start = OperatingPoint.of(loop, zero, self.initial)
        loops = FrozenLoops(self.loop, self.passed, start)
        return Monitor(loops, self.passed, self.horizon, self.tolerance, detail)

    def _window(self, metric: AbstractMetric) -> Scalar:
        return self.loop.t_end - self.loop.settle_time if metric.settled else self.loop.t_end

    def _longest_step(self, fineness: Fineness) -> Scalar:
        """A finer solve of a sampled loop must take several steps from tick to tick, or it would be the same."""
        given, period = self.options.max_step, self.loop.unit.sample_time
        longest = jnp.where(jnp.isnan(given), self.horizon / FEWEST_STEPS, given) / fineness.shorter
        if period is not None:
            interval = longest_interval(self.loop)
            longest = jnp.where(fineness.level > 0, jnp.minimum(longest, interval), longest)
        return longest * 0.1 ** (fineness.level / _ORDER)

    def budget(self, recorded: int) -> Scalar:
        """The limit on steps."""
        stops = recorded + sum(count_up_to(source, self.horizon) for source in self.sources)
        if self.loop.unit.sample_time is not None:
            stops += self.horizon / self.loop.unit.sample_time
        demanded = jnp.where(jnp.isnan(self.options.max_step), 0.0, 2 * self.horizon / self.max_step)
        default = _STEPS + _STEPS_PER_SECOND * self.horizon + _STEPS_PER_SEGMENT * stops + demanded
        given = self.options.max_steps
        return jax.lax.stop_gradient(jnp.floor(jnp.where(jnp.isnan(given), default, given)))

    def beginning(self, budget: Scalar, valid: Flag) -> _Progress:
        loop, zero, x = self.loop.piece(self.passed), jnp.zeros(()), packed(self.initial)
        watch = Watch.at_start(self.metrics, x, jnp.array(loop.true_outputs(zero, self.initial.plant), float))
        pace, status = Pace(self.horizon / 100, budget), jnp.where(valid, Status.ok, Status.invalid)
        margins = self.monitor.start(bool(self.sampling)) if self.monitor and self.monitor.loops.can_vary else None
        return _Progress(
            zero, Course(x, as_floats(watch), pace, status, margins), self.sampling, self.passed, jnp.array(False)
        )

    def _next_event(self, now: _Progress, until: Scalar) -> _Event:
        """Events that coincide are taken one at a time, in the order of `times`, so that each keeps its derivative."""
        breakpoints = [source[count] for source, count in zip(self.sources, now.passed, strict=True)]
        times = [*breakpoints, jnp.where(now.settled, jnp.inf, self.loop.settle_time)]
        end, first = until, -1
        for i, time in enumerate(times):
            end, first = choose(time < end, (time, i), (end, first))
        end = jnp.where(now.is_before(until) & (end >= now.t), end, now.t)  # a finished run of a batch idles
        *breaks, settles = (jnp.asarray(first == i) for i in range(len(times)))
        return _Event(end, breaks, settles)

    def bounds(self, settled: Bool[Array, ""]) -> ErrorBounds:
        counts = [settled if metric.settled else True for metric in self.metrics]
        origin = packed(self.initial)
        return ErrorBounds(self.metrics, self.terms, counts, origin, self.tolerance, self.horizon, self.max_step)

    def _solved(self, now: _Progress, end: Scalar, bounds: ErrorBounds) -> tuple[Course, tuple[Held, Queue] | None]:
        loop, solver = self.loop.piece(now.passed), method(self.options)
        monitor = dataclasses.replace(self.monitor, passed=now.passed) if self.monitor and now.course.margins else None
        if now.sampling:
            span = now.t, end
            return solve_samples(Unit(loop), self.initial, solver, bounds, monitor, span, now.course, now.sampling)
        system = SmoothLoop(loop, self.metrics, self.initial, now.t, end)
        stepper = Stepper(solver, system, bounds, monitor.observer(system) if monitor else None)
        return solve_segment(stepper, end - now.t, now.course, self.options.reverse_mode), None

    def segment(self, now: _Progress, until: Scalar) -> _Progress:
        """A settled metric starts afresh at `settle_time`."""
        event, bounds = self._next_event(now, until), self.bounds(now.settled)
        course, sampling = self._solved(now, event.t, bounds)
        watch = bounds.tallied(now.course.watch, course.watch, event.t > now.t)
        pairs = zip(self.metrics, watch.tallies, strict=True)
        tallies = [choose(event.settles & metric.settled, metric.start, tally) for metric, tally in pairs]
        passed = [jnp.where(breaks, count + 1, count) for count, breaks in zip(now.passed, event.breaks, strict=True)]
        course = course._replace(watch=watch._replace(tallies=tallies))
        return _Progress(event.t, course, sampling, passed, now.settled | event.settles)

    def advance(self, now: _Progress, until: Scalar) -> _Progress:
        def is_due(now: _Progress) -> Bool[Array, ""]:
            return now.is_before(until)

        def segment(now: _Progress) -> _Progress:
            return self.segment(now, until)

        if self.options.reverse_mode:
            return checkpointed_while_loop(is_due, segment, now, kind="checkpointed", checkpoints=_CHECKPOINTS)
        return jax.lax.while_loop(is_due, segment, now)

    def record(self, now: _Progress, t: Scalar) -> tuple[_Progress, Named]:
        now = self.advance(now, jnp.minimum(t, self.loop.t_end))
        loop, state = self.loop.piece(now.passed), unpacked(now.course.x, self.initial)
        signals = Unit(loop).signals(now.t, state, now.sampling[0]) if now.sampling else loop.signals(now.t, state)
        reached = (now.course.status == Status.ok) & (t >= now.t) & (t <= self.loop.t_end)
        return now, {name: jnp.where(reached, value, jnp.nan) for name, value in signals.items()}

    def margins(self, now: _Progress) -> tuple[Named, Explanation | None]:
        """Once the run has ended."""
        if self.monitor is None:
            return {}, None
        monitor, end = dataclasses.replace(self.monitor, passed=now.passed), None
        if now.sampling:
            unit, (held, _) = Unit(self.loop.piece(now.passed)), now.sampling
            t = jnp.where(now.course.status == Status.ok, now.t, held.sample.number * unit.period)
            end = unit.operating_point(inside(t, 0.0, t), unpacked(now.course.x, self.initial), held)
        return monitor.results(now.course.margins, end)


def integrate(
    loop: ClosedLoop,
    metrics: Mapping[str, AbstractMetric],
    options: Options,
    fineness: Fineness,
    valid: Flag,
    times: Float[Array, " times"] | None,
    detail: Detail = Detail.none,
) -> Outcome:
    """Simulate `loop`. The metrics mean nothing unless the status is `ok`.

    With `times`, also record every signal: the solver stops at each time, so no value is interpolated.
    """
    if options.reverse_mode and loop.unit.sample_time is not None:
        raise InputError("reverse_mode cannot follow a sampled controller. Leave it off; jax.grad still works.")
    if options.reverse_mode and detail > Detail.none:
        raise InputError("reverse_mode cannot follow the search for a margin. Leave it off; jax.grad still works.")
    run = _Run(loop, list(metrics.values()), options, fineness, detail)
    budget = run.budget(0 if times is None else len(times))
    now = run.beginning(budget, valid)
    if times is None:
        now, signals = run.advance(now, loop.t_end), {}
    else:
        record = jax.checkpoint(run.record) if options.reverse_mode else run.record  # pyright: ignore
        now, signals = jax.lax.scan(record, now, jnp.append(times, loop.t_end))
        signals = {name: values[:-1] for name, values in signals.items()}
    _, watch, pace, status, _ = now.course
    values, floors = {}, {}
    for i, (name, metric) in enumerate(metrics.items()):
        values[name], floors[name] = metric.result(watch.tallies[i], watch.scales.floors[i], run.terms[i])
    estimate = jnp.nan if now.sampling is None else jax.lax.stop_gradient(run.bounds(now.settled).summed_up(watch))
    clearance = now.sampling[0].sample.clearance if now.sampling else None
    steps = budget - pace.steps_left
    return Outcome(values, floors, status, steps, signals, jnp.asarray(estimate), clearance, *run.margins(now))
