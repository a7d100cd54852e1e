"""One run, from breakpoint to breakpoint. Every kind of study goes through `integrate`."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from mfcjax.errors import InputError
from mfcjax.solve.options import Options, Status
from mfcjax.solve.segment import solve_segment
from mfcjax.solve.smooth import SmoothLoop
from mfcjax.solve.step import Watch
from mfcjax.solve.stepsize import Pace
from mfcjax.systems.control_unit import Held
from mfcjax.systems.loop import ClosedLoop, State
from mfcjax.systems.metrics import Peak
from mfcjax.systems.types import Named, Scalar

_STEPS, _STEPS_PER_SECOND, _STEPS_PER_SEGMENT = 50_000, 2_000, 50


class Outcome(NamedTuple):
    peaks: list[Scalar]
    status: Int[Array, ""]
    steps: Scalar
    signals: Named


class _Progress(NamedTuple):
    t: Scalar
    state: State
    held: Held | None
    passed: list[Int[Array, ""]]  # how many of each source's breakpoints lie behind
    samples: Int[Array, ""]
    settled: Bool[Array, ""]
    watch: Watch
    pace: Pace
    status: Int[Array, ""]


def _choose(condition: Bool[Array, ""] | bool, a: Any, b: Any) -> Any:
    return jax.tree.map(lambda x, y: jnp.where(condition, x, y), a, b)


def integrate(
    loop: ClosedLoop,
    metrics: Sequence[Peak],
    options: Options,
    valid: Bool[Array, ""] | bool = True,
    times: Float[Array, " times"] | None = None,
) -> Outcome:
    """Simulate `loop`. The peaks mean nothing unless the status is `ok`.

    With `times`, also record every signal: the solver stops at each time, so no value is interpolated.
    """
    sample_time = loop.unit.sample_time
    if options.reverse_mode and sample_time is not None:
        raise InputError("reverse_mode cannot follow a sampled controller. Leave it off; jax.grad still works.")
    sources = [jnp.append(source, jnp.inf) for source in loop.breakpoints()]
    segments = sum(len(source) - 1 for source in sources) + 2

    def segment(now: _Progress, until: Scalar) -> _Progress:
        # Events that coincide are taken one at a time, in this order, so that each keeps its own derivative.
        events = [until, *(source[n] for source, n in zip(sources, now.passed, strict=True))]
        events += [jnp.inf if sample_time is None else now.samples * sample_time]
        events += [jnp.where(now.settled, jnp.inf, loop.settle_time)]
        end, first = until, 0
        for i, event in enumerate(events):
            end, first = _choose(event < end, (event, i), (end, first))
        end = jnp.where(running(now, until) & (end >= now.t), end, now.t)  # a finished run of a batch idles

        system = SmoothLoop(loop.piece(now.passed), now.held, metrics, now.state, now.t, end)
        in_window = [now.settled if metric.settled else True for metric in metrics]
        x, structure = jax.tree.flatten(now.state)
        x, watch, pace, status = solve_segment(system, end - now.t, in_window, x, now.watch, now.pace, options)
        state = structure.unflatten(x)
        watch = _choose(end > now.t, watch, now.watch)  # nothing happens between coinciding events
        passed = [n + (first == i + 1) for i, n in enumerate(now.passed)]
        held, due, settles = now.held, first == len(events) - 2, first == len(events) - 1
        if sample_time is not None:
            held = _choose(due, loop.piece(passed).sample(end, state, held, now.samples), held)
        peaks = [jnp.where(settles & m.settled, 0.0, p) for m, p in zip(metrics, watch.peaks, strict=True)]
        watch = watch._replace(peaks=peaks)
        return _Progress(end, state, held, passed, now.samples + due, now.settled | settles, watch, pace, status)

    def running(now: _Progress, until: Scalar) -> Bool[Array, ""]:
        return (now.t < until) & (now.status == Status.ok)

    def advance(now: _Progress, until: Scalar) -> _Progress:
        if options.reverse_mode:  # backpropagation needs a loop of known length
            return jax.lax.fori_loop(0, segments, lambda _, p: _choose(running(p, until), segment(p, until), p), now)
        return jax.lax.while_loop(lambda p: running(p, until), lambda p: segment(p, until), now)

    def record(now: _Progress, t: Scalar) -> tuple[_Progress, Named]:
        now = advance(now, jnp.minimum(t, loop.t_end))
        signals = loop.piece(now.passed).signals(now.t, now.state, now.held)
        reached = (now.status == Status.ok) & (t >= now.t) & (t <= loop.t_end)
        return now, {name: jnp.where(reached, value, jnp.nan) for name, value in signals.items()}

    stops = sum(jnp.isfinite(source).sum() for source in sources) + (0 if times is None else len(times))
    stops += 0 if sample_time is None else loop.t_end / sample_time
    budget = _STEPS + _STEPS_PER_SECOND * loop.t_end + _STEPS_PER_SEGMENT * stops
    budget = jax.lax.stop_gradient(jnp.floor(jnp.where(jnp.isnan(options.max_steps), budget, options.max_steps)))
    now = _start(loop, sources, len(metrics), Pace(jax.lax.stop_gradient(jnp.asarray(loop.t_end) / 100), budget), valid)
    if times is None:
        now, signals = advance(now, loop.t_end), {}
    else:
        now, signals = jax.lax.scan(record, now, jnp.append(times, loop.t_end))
        signals = {name: values[:-1] for name, values in signals.items()}
    return Outcome(now.watch.peaks, now.status, budget - now.pace.steps_left, signals)


def _start(loop: ClosedLoop, sources: list[Array], metrics: int, pace: Pace, valid: Any) -> _Progress:
    zero = jnp.zeros(())
    passed = [jnp.sum(source <= 0) for source in sources]
    state = loop.piece(passed).initial_state()
    held = None
    if loop.unit.sample_time is not None:
        held = jax.tree.map(lambda x: jnp.asarray(x, float), loop.piece(passed).sample(zero, state, None, jnp.array(0)))
    watch = Watch([zero] * metrics, [jnp.abs(x) for x in jax.lax.stop_gradient(jax.tree.leaves(state))])
    status = jnp.where(valid, Status.ok, Status.invalid)
    return _Progress(zero, state, held, passed, jnp.array(1), jnp.asarray(loop.settle_time <= 0), watch, pace, status)
