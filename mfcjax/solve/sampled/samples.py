"""A sampled loop from one breakpoint to the next: tick by tick, by the cheap step wherever that will do."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from mfcjax.base.jax_internals import unvmap_any
from mfcjax.base.outcomes import Status
from mfcjax.compiler.hints import in_any_lane
from mfcjax.solve.attempt import Method, Rosenbrock
from mfcjax.solve.linear import Vector
from mfcjax.solve.margins.moments import Monitor, Tally
from mfcjax.solve.sampled.between import Between, CheapStep, Driven, Edge, Stepped
from mfcjax.solve.sampled.step_function import SAME_TIME
from mfcjax.solve.sampled.unit import Held, Queue, Unit
from mfcjax.solve.segment import Course, solve_segment
from mfcjax.solve.smooth import choose, inside, unpacked
from mfcjax.solve.step import Stepper
from mfcjax.solve.watch import ErrorBounds
from mfcjax.systems.loop import State
from mfcjax.systems.stretch import moving_like
from mfcjax.systems.types import Scalar

_CHECK_EVERY = 16  # samples between two checks of the stiffness, which costs a Jacobian

Flag = Bool[Array, ""]


class _Stop(NamedTuple):
    """Where a step ends: at a tick, at the piece's end, or on the way if the longest step reaches neither."""

    t: Scalar
    is_tick: Flag
    is_end: Flag


class _Now(NamedTuple):
    t: Scalar
    course: Course
    held: Held
    edge: Edge
    queue: Queue
    arrived: Flag
    stalled: Flag  # the cheap step will not do for the interval ahead
    is_check_due: Flag  # the stiffness is to be checked at the next step
    margins: Tally | None = None

    @property
    def is_going(self) -> Flag:
        return ~self.arrived & (self.course.status == Status.ok)

    def taking(self, other: "_Now", condition: Flag) -> "_Now":
        """The later queue and margins serve either, so they are never copied."""
        taken = choose(condition, *(now._replace(queue=(), margins=None) for now in (other, self)))
        return taken._replace(queue=other.queue, margins=other.margins)


def _repeat(is_due: Callable[[_Now], Flag], step: Callable[[_Now], _Now], now: _Now) -> _Now:
    """`while_loop`, but for `vmap`'s choice between whole queues at each step."""
    return jax.lax.while_loop(lambda now: unvmap_any(is_due(now)), lambda now: now.taking(step(now), is_due(now)), now)


@dataclasses.dataclass
class _Piece:
    unit: Unit
    driven: Driven
    like: State
    method: Method
    bounds: ErrorBounds
    monitor: Monitor | None
    start: Scalar
    end: Scalar

    def __post_init__(self) -> None:
        self.cheap = CheapStep(self.driven, self.bounds, functools.partial(inside, start=self.start, end=self.end))
        self.tick = jax.jit(lambda t, x, held, queue: self.unit.tick(t, unpacked(x, self.like), held, queue))

    def _next_stop(self, now: _Now) -> _Stop:
        """A tick that meets the piece's end is the next piece's."""
        tick, farthest = self.unit.next_tick(now.held), now.t + self.bounds.max_step
        is_tick = jnp.less(tick, self.end * (1 - SAME_TIME))
        tick = moving_like(jnp.where(tick < now.t * (1 + SAME_TIME), now.t, tick), tick)
        goal = jnp.where(is_tick, tick, self.end)
        is_near = goal <= farthest
        return _Stop(jnp.where(is_near, goal, farthest), is_near & is_tick, is_near & ~is_tick)

    def _at_stop(self, now: _Now, stop: _Stop, x: Vector) -> _Now:
        """Once the state has come to `x` there, but for the metrics."""
        t, no = stop.t, jnp.array(False)
        held, queue = self.tick(self.cheap.inside(t), x, now.held, now.queue)
        held = choose(stop.is_tick, held, now.held)
        return _Now(
            t, now.course._replace(x=x), held, self.cheap.edge(t, x, held), queue, stop.is_end, no, no, now.margins
        )

    def _tallied(self, now: _Now, later: _Now, course: Course) -> _Now:
        watch = self.bounds.tallied(now.course.watch, course.watch, later.t > now.t)
        return later._replace(course=course._replace(watch=watch))

    def _checked_stiffness(self, now: _Now, stop: Scalar, step: Stepped) -> tuple[Flag, Any]:
        """Whether the loop is stiff, and the errors that have been spent, by a look at one sample in so many.

        A fast mode at rest shows in no estimate, but would ruin a derivative. One that sets in abruptly is not at rest.
        So that will do, with another look after each breakpoint and after each interval that needed adaptive steps.
        """
        watch, rounds = now.course.watch, now.held.sample.number * (1 / _CHECK_EVERY)

        def look() -> tuple[Flag, Any]:
            in_states, in_signals = self.cheap.own_errors(now.t, stop, now.course.x, now.held, now.edge, step)
            spent = self.bounds.spending(watch, _CHECK_EVERY * in_states, _CHECK_EVERY * in_signals)
            return self.cheap.is_stiff(stop, step.x, now.held, stop - now.t), spent

        return jax.lax.cond(now.is_check_due | (rounds == jnp.floor(rounds)), look, lambda: (False, watch.spent))

    def observed(self, now: _Now) -> _Now:
        """A sampled loop has margins at its samples. To observe one twice does no harm."""
        if self.monitor is None or now.margins is None:
            return now
        is_sample = now.t <= now.held.sample.number * self.unit.period * (1 + 2 * SAME_TIME)
        point = self.unit.operating_point(self.cheap.inside(now.t), unpacked(now.course.x, self.like), now.held)
        return now._replace(margins=self.monitor.at_sample(now.margins, point, is_sample & now.is_going))

    def cheap_step(self, now: _Now) -> _Now:
        now = self.observed(now)
        stop, (x, watch, pace, status, _) = self._next_stop(now), now.course
        step = self.cheap(now.t, stop.t, x, now.held, now.edge)
        later = self._at_stop(now, stop, step.x)  # before the judging, which the next step need not wait for
        watch, is_accurate = self.cheap.judged(now.t, stop.t, now.held, now.edge, step, watch)
        is_stiff, spent = self._checked_stiffness(now, stop.t, step)
        course = Course(step.x, watch._replace(spent=spent), pace._replace(steps_left=pace.steps_left - 1), status)
        later = self._tallied(now, later, course)._replace(is_check_due=now.is_check_due & (stop.t == now.t))
        will_do = is_accurate & ~is_stiff & (pace.steps_left >= 1)
        return now.taking(later, will_do)._replace(stalled=~will_do)

    def adaptive_steps(self, now: _Now) -> _Now:
        stop = self._next_stop(now)
        stepper = Stepper(self.method, Between(self.driven, now.held, now.t, stop.t), self.bounds)
        course = solve_segment(stepper, stop.t - now.t, now.course)
        return self._tallied(now, self._at_stop(now, stop, course.x), course)._replace(is_check_due=jnp.array(True))

    def mixed_steps(self, now: _Now) -> _Now:
        """Cheap steps until one will not do, and then that interval adaptively. Runs of a batch keep in step."""
        now = _repeat(lambda now: now.is_going & ~in_any_lane(now.stalled), self.cheap_step, now)
        return _repeat(lambda now: now.stalled, self.adaptive_steps, now)


def solve_samples(
    unit: Unit,
    like: State,
    method: Method,
    bounds: ErrorBounds,
    monitor: Monitor | None,
    span: tuple[Scalar, Scalar],
    course: Course,
    sampling: tuple[Held, Queue],
) -> tuple[Course, tuple[Held, Queue]]:
    """Over a `span` in which the loop is smooth. A solver that the user has chosen takes every step."""
    held, queue = sampling
    piece = _Piece(unit, Driven(unit, bounds.metrics, like, held), like, method, bounds, monitor, *span)
    edge, no = piece.cheap.edge(piece.start, course.x, held), jnp.array(False)
    step = (
        piece.mixed_steps if isinstance(method, Rosenbrock) else lambda now: piece.adaptive_steps(piece.observed(now))
    )
    now = _Now(piece.start, course._replace(margins=None), held, edge, queue, no, no, ~no, course.margins)
    now = _repeat(lambda now: now.is_going, step, now)
    return now.course._replace(margins=now.margins), (now.held, now.queue)
