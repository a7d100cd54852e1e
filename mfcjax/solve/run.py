"""One run, from breakpoint to breakpoint. Every kind of study goes through `integrate`."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from mfcjax.errors import InputError
from mfcjax.outcomes import Status
from mfcjax.solve.attempt import method
from mfcjax.solve.linear import Vector
from mfcjax.solve.options import Options
from mfcjax.solve.scales import Scales
from mfcjax.solve.segment import solve_segment
from mfcjax.solve.smooth import SmoothLoop, packed, unpacked
from mfcjax.solve.step import FEWEST_STEPS, Watch, Watcher
from mfcjax.solve.stepsize import Pace
from mfcjax.systems.control_unit import Held
from mfcjax.systems.loop import ClosedLoop, count_up_to
from mfcjax.systems.metrics import AbstractMetric, Terms
from mfcjax.systems.types import Named, Scalar

_STEPS, _STEPS_PER_SECOND, _STEPS_PER_SEGMENT = 50_000, 2_000, 50
_CHECKPOINTS = 16
_SAME_TIME = 1e-15  # relative: 30 × 0.03 is 0.9


class Outcome(NamedTuple):
    values: list[Scalar]
    floors: list[Scalar]
    status: Int[Array, ""]
    steps: Scalar
    signals: Named


class _Progress(NamedTuple):
    t: Scalar
    x: Vector
    held: Held | None
    passed: list[Int[Array, ""]]  # how many of each source's breakpoints lie behind
    samples: Int[Array, ""]
    settled: Bool[Array, ""]
    watch: Watch
    pace: Pace
    status: Int[Array, ""]

    def is_before(self, until: Scalar) -> Bool[Array, ""]:
        return (self.t < until) & (self.status == Status.ok)


class _Event(NamedTuple):
    """What ends a segment: a source's breakpoint, a sample, the start of the settled window, or none of them."""

    t: Scalar
    breaks: list[Bool[Array, ""]]
    samples: Bool[Array, ""]
    settles: Bool[Array, ""]


def _choose(condition: Bool[Array, ""] | bool, a: Any, b: Any) -> Any:
    return jax.tree.map(lambda x, y: jnp.where(condition, x, y), a, b)


def _floats(tree: Any) -> Any:
    return jax.tree.map(lambda x: jnp.asarray(x, float), tree)


class _Run:
    """What stays the same throughout a run."""

    def __init__(self, loop: ClosedLoop, metrics: Sequence[AbstractMetric], options: Options) -> None:
        self.loop, self.metrics, self.options = loop, metrics, options
        self.sources = [jnp.append(source, jnp.inf) for source in loop.breakpoints()]
        self.horizon = jax.lax.stop_gradient(jnp.asarray(loop.t_end, float))
        self.max_step = jnp.where(jnp.isnan(options.max_step), self.horizon / FEWEST_STEPS, options.max_step)
        self.terms = [Terms(loop.t_end - loop.settle_time * m.settled, loop.settling_band) for m in metrics]
        self.passed = loop.passed_at_start()
        self.initial = loop.piece(self.passed).initial_state()

    def budget(self, recorded: int) -> Scalar:
        """The limit on steps."""
        stops = recorded + sum(count_up_to(source, self.horizon) for source in self.sources)
        if self.loop.unit.sample_time is not None:
            stops += self.horizon / self.loop.unit.sample_time
        demanded = jnp.where(jnp.isnan(self.options.max_step), 0.0, 2 * self.horizon / self.max_step)
        default = _STEPS + _STEPS_PER_SECOND * self.horizon + _STEPS_PER_SEGMENT * stops + demanded
        given = self.options.max_steps
        return jax.lax.stop_gradient(jnp.floor(jnp.where(jnp.isnan(given), default, given)))

    def beginning(self, budget: Scalar, valid: Bool[Array, ""] | bool) -> _Progress:
        loop, zero, x = self.loop.piece(self.passed), jnp.zeros(()), packed(self.initial)
        held = None if loop.unit.sample_time is None else _floats(loop.sample(zero, self.initial, None, jnp.array(0)))
        output = loop.plant.external_state(zero, self.initial.plant, loop.order)[0]
        watch = _floats(Watch([metric.start for metric in self.metrics], Scales.at_start(x, output, len(self.metrics))))
        pace, status = Pace(self.horizon / 100, budget), jnp.where(valid, Status.ok, Status.invalid)
        return _Progress(zero, x, held, self.passed, jnp.array(1), jnp.array(False), watch, pace, status)

    def _next_sample(self, now: _Progress, others: list[Scalar]) -> Scalar:
        """One that misses another event only by rounding coincides with it."""
        if self.loop.unit.sample_time is None:
            return jnp.inf
        time = now.samples * self.loop.unit.sample_time
        for other in others:
            time += jax.lax.stop_gradient(jnp.where(jnp.abs(other - time) < _SAME_TIME * time, other - time, 0.0))
        return time

    def _next_event(self, now: _Progress, until: Scalar) -> _Event:
        """Events that coincide are taken one at a time, in the order of `times`, so that each keeps its derivative."""
        breakpoints = [source[count] for source, count in zip(self.sources, now.passed, strict=True)]
        settling = jnp.where(now.settled, jnp.inf, self.loop.settle_time)
        times = [*breakpoints, self._next_sample(now, [until, settling, *breakpoints]), settling]
        end, first = until, -1
        for i, time in enumerate(times):
            end, first = _choose(time < end, (time, i), (end, first))
        end = jnp.where(now.is_before(until) & (end >= now.t), end, now.t)  # a finished run of a batch idles
        *breaks, samples, settles = (jnp.asarray(first == i) for i in range(len(times)))
        return _Event(end, breaks, samples, settles)

    def _tallied(self, before: Watch, after: Watch, lasted: Bool[Array, ""] | bool, settles: Bool[Array, ""]) -> Watch:
        """Nothing happens between coinciding events, and a settled metric starts afresh at `settle_time`."""
        tallies = []
        for metric, old, new in zip(self.metrics, before.tallies, after.tallies, strict=True):
            tally = new if metric.accumulates else _choose(lasted, new, old)
            tallies.append(_choose(settles, metric.start, tally) if metric.settled else tally)
        return Watch(tallies, _choose(lasted, after.scales, before.scales))

    def segment(self, now: _Progress, until: Scalar) -> _Progress:
        loop, options, event = self.loop, self.options, self._next_event(now, until)
        system = SmoothLoop(loop.piece(now.passed), now.held, self.metrics, self.initial, now.t, event.t)
        counts = [now.settled if metric.settled else True for metric in self.metrics]
        judged = self.metrics, self.terms, counts, packed(self.initial)
        watcher = Watcher(method(options), system, *judged, options.tolerance, self.horizon)
        x, watch, pace, status = solve_segment(
            watcher, event.t - now.t, now.x, now.watch, now.pace, self.max_step, options.reverse_mode
        )
        watch = self._tallied(now.watch, watch, event.t > now.t, event.settles)
        passed, held = [count + breaks for count, breaks in zip(now.passed, event.breaks, strict=True)], now.held
        if held is not None:
            taken = loop.piece(passed).sample(event.t, unpacked(x, self.initial), held, now.samples)
            held = _choose(event.samples, taken, held)
        samples, settled = now.samples + event.samples, now.settled | event.settles
        return _Progress(event.t, x, held, passed, samples, settled, watch, pace, status)

    def advance(self, now: _Progress, until: Scalar) -> _Progress:
        parts = (lambda p: p.is_before(until), lambda p: self.segment(p, until), now)
        if self.options.reverse_mode:
            return eqxi.while_loop(*parts, kind="checkpointed", checkpoints=_CHECKPOINTS)
        return jax.lax.while_loop(*parts)

    def record(self, now: _Progress, t: Scalar) -> tuple[_Progress, Named]:
        now = self.advance(now, jnp.minimum(t, self.loop.t_end))
        signals = self.loop.piece(now.passed).signals(now.t, unpacked(now.x, self.initial), now.held)
        reached = (now.status == Status.ok) & (t >= now.t) & (t <= self.loop.t_end)
        return now, {name: jnp.where(reached, value, jnp.nan) for name, value in signals.items()}


def integrate(
    loop: ClosedLoop,
    metrics: Sequence[AbstractMetric],
    options: Options,
    valid: Bool[Array, ""] | bool = True,
    times: Float[Array, " times"] | None = None,
) -> Outcome:
    """Simulate `loop`. The metrics mean nothing unless the status is `ok`.

    With `times`, also record every signal: the solver stops at each time, so no value is interpolated.
    """
    if options.reverse_mode and loop.unit.sample_time is not None:
        raise InputError("reverse_mode cannot follow a sampled controller. Leave it off; jax.grad still works.")
    run = _Run(loop, metrics, options)
    budget = run.budget(0 if times is None else len(times))
    now = run.beginning(budget, valid)
    if times is None:
        now, signals = run.advance(now, loop.t_end), {}
    else:
        record = jax.checkpoint(run.record) if options.reverse_mode else run.record  # pyright: ignore
        now, signals = jax.lax.scan(record, now, jnp.append(times, loop.t_end))
        signals = {name: values[:-1] for name, values in signals.items()}
    watch = now.watch
    results = [m.result(watch.tallies[i], watch.scales.floors[i], run.terms[i]) for i, m in enumerate(metrics)]
    values, floors = ([result[i] for result in results] for i in range(2))
    return Outcome(values, floors, now.status, budget - now.pace.steps_left, signals)
