"""The loop, linearised about its equilibrium under a steady reference.

A sampled loop is linearised through the very step function that a run calls.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from mfcjax.compiler.derivative import derivatives
from mfcjax.solve.linear import Matrix, Vector, factor, pivoted_inverse, sparsity
from mfcjax.solve.sampled.step_function import Inputs, StepFunction
from mfcjax.solve.sampled.unit import DeadTime
from mfcjax.solve.smooth import Flag, packed, unpacked
from mfcjax.solve.stability.poles import LinearLoop, Sampling, closed
from mfcjax.systems.controller import Command
from mfcjax.systems.loop import ClosedLoop, State, as_floats
from mfcjax.systems.plant import each_channel, for_user
from mfcjax.systems.references import SetPoint
from mfcjax.systems.singular import traced_once
from mfcjax.systems.types import Scalar

_MAX_ITERATIONS = 40  # of Newton's method
_RTOL = 1e-8  # it has converged once a step is this part of each state's size
_ROUNDING = 1e-13  # or no more than this error in the rate's terms would cause
_LARGEST_INVERTED = 32  # states; the inverse's code grows with their square
_SHIFT = 1e-3  # per run's length. It keeps the LU of a larger loop regular
_UNLIMITED = np.float64(0)  # values of `limited`, which says whether the limits on the input count
_LIMITED = np.float64(1)


class _Search(NamedTuple):
    iterations: Int[Array, ""]
    x: Vector
    sizes: Vector  # the largest magnitudes on the way
    limited: Scalar  # 1 once the limits on the input count
    converged: Bool[Array, ""]


class _Point(NamedTuple):
    rate: Vector
    commands: Vector
    linear: LinearLoop


def _held_steady(loop: ClosedLoop) -> tuple[ClosedLoop, State]:
    """The loop as it is at t = 0, with a constant reference, and a guess at its equilibrium.

    A limit on the rate has no bearing on it.
    """
    loop = loop.piece(loop.passed_at_start())
    references = loop.references(
        0.0, loop.initial_state().reference, loop.sensed(0.0, loop.initial_state().plant).named
    )
    steady = loop.plant.steady_reference(for_user([row[0] for row in references]))
    steady = each_channel(steady, len(references), "steady_reference")
    loop = dataclasses.replace(loop.without_rate_limits(), reference=loop.reference.of(SetPoint((x,)) for x in steady))
    outputs = [row[0] for row in loop.desired_from(tuple((x,) for x in steady))]
    return loop, loop.initial_state(loop.plant.steady_guess(for_user(outputs)))


class Vectors(NamedTuple):
    """The loop's state as a vector. The observer states in `tied` are left out: each follows its plant state."""

    guess: State
    tied: dict[str, str]

    def _reduced(self, state: State) -> State:
        return state._replace(observer={k: v for k, v in state.observer.items() if k not in self.tied})

    def vector(self, state: State) -> Vector:
        return packed(self._reduced(state))

    def state(self, x: Vector) -> State:
        state, guess = unpacked(x, self._reduced(self.guess)), self.guess
        tied = {
            name: state.plant[twin] + (guess.observer[name] - guess.plant[twin]) for name, twin in self.tied.items()
        }
        return state._replace(observer=state.observer | tied)


def broken_continuous_loop(
    loop: ClosedLoop, t: Scalar, vectors: Vectors, x: Vector, arriving: Vector, is_limited: Flag
) -> tuple[Vector, Vector]:
    """The rate and the commands, where what is `arriving` at the actuators need not be those commands."""
    state = vectors.state(x)
    wires = loop.wires(t, state)
    commands = tuple(Command(jnp.asarray(u, float), jnp.where(is_limited, c, u)) for u, c in wires.commands)
    rate = loop.rate_under(t, state, wires._replace(commands=commands, arriving=tuple(arriving)))
    return vectors.vector(rate), jnp.stack([c for _, c in commands])


def broken_sampled_loop(loop: ClosedLoop, t: Scalar, like: State, inputs: Vector, is_limited: bool) -> Vector:
    """From the state at a sample, what arrives at the actuators, and the state that has flowed on to the next one.

    It gives, in the same order, the physical states' rate, the commands, and the whole state at the next sample.
    """
    step, n = StepFunction(loop), len(packed(like))
    state, arriving, following = unpacked(inputs[:n], like), tuple(inputs[n:-n]), unpacked(inputs[-n:], like)

    def seen(state: State) -> Inputs:
        sensed = loop.sensed(t, state.plant)
        return Inputs(t, sensed, loop.desired(t, tuple({} for _ in loop.outputs), sensed.named))

    driven, now = loop.driven_rate(t, state, arriving), seen(state)
    rate = jax.tree.map(jnp.zeros_like, state)._replace(plant=driven.plant, actuator=driven.actuator)
    memory = step.decided(now, state.observer, state.controller)
    if not is_limited:
        unlimited = tuple(Command(u, u) for u, _ in memory.commands)
        memory = step.decided(now, state.observer, state.controller, commands=unlimited)
    observer, controller = as_floats(step.advanced(memory, seen(following)))
    following = following._replace(observer=observer, controller=controller)
    return jnp.concatenate([packed(rate), jnp.stack([c for _, c in memory.commands]), packed(following)])


def as_linear_loop(loop: ClosedLoop, jacobian: Any, n: int, idle: int = 0) -> LinearLoop:
    """From the Jacobian of a broken loop of `n` states. Without any dead time in seconds, the `rest` is `None`."""
    size = n + len(loop.inputs)
    dynamics, gain = jacobian[:n, :size], jacobian[n:size, :n]
    if loop.unit.sample_time is None:
        return LinearLoop(dynamics, gain, None)
    dead_times = DeadTime.of(loop)
    samples = jnp.array([0.0 if dead.samples is None else dead.samples for dead in dead_times], float)
    rests = None
    if any(dead.rest is not None for dead in dead_times):
        rests = jnp.array([0.0 if dead.rest is None else dead.rest for dead in dead_times], float)
    numbers = as_floats((loop.unit.sample_time, samples, rests, idle))
    return LinearLoop(dynamics, gain, Sampling(jacobian[size:, :n], jacobian[size:, size:], *numbers))


def _linearisation(loop: ClosedLoop, vectors: Vectors) -> Callable[[Vector, Scalar], _Point]:
    """The continuous loop at any state, with or without the limits on the inputs."""

    def opened(x: Vector, arriving: Vector, limited: Scalar) -> tuple[Vector, Vector]:
        return broken_continuous_loop(loop, 0.0, vectors, x, arriving, jnp.greater(limited, 0))

    example, nothing = vectors.vector(vectors.guess), np.zeros(len(loop.inputs))
    field, n = traced_once(opened, example, nothing, _UNLIMITED), len(example)
    units = np.eye(n + len(nothing))

    @jax.jit
    def at(x: Vector, limited: Scalar) -> _Point:
        _, arriving = field(x, nothing, limited)
        (rate, commands), (of_rate, of_commands) = derivatives(
            lambda x, arriving: field(x, arriving, limited), (x, arriving), (units[:, :n], units[:, n:])
        )
        return _Point(rate, commands, LinearLoop(of_rate.T, of_commands[:n].T, None))

    return at


def _by_inverse(jacobian: Matrix, rate: Vector, terms: Vector) -> tuple[Vector, Vector]:
    """Newton's step, and how far the rounding of the `terms` can move it."""
    is_constant = (rate == 0) & (jacobian == 0).all(1)  # such as an integral without gain: it stays where it is
    inverse = pivoted_inverse(jnp.where(np.eye(len(rate), dtype=bool) & is_constant, 1.0, jacobian))
    return inverse @ rate, jnp.abs(inverse) @ terms


def _by_lu(pattern: Any, horizon: Scalar, jacobian: Matrix, rate: Vector, terms: Vector) -> tuple[Vector, Vector]:
    """The same for a large loop: an implicit Euler step, a thousand runs long."""
    solve, _ = factor(jacobian, _SHIFT / jax.lax.stop_gradient(horizon), pattern)
    return -solve(rate), jnp.abs(solve(terms))


def _equilibrium(at: Callable[[Vector, Scalar], _Point], guess: Vector, horizon: Scalar) -> _Search:
    """By Newton's method. It sets out without the limits on the input, since a saturated loop shows it no way."""
    solved = _by_inverse
    if len(guess) > _LARGEST_INVERTED:
        solved = functools.partial(_by_lu, sparsity(lambda x: at(x, _LIMITED).rate, guess), horizon)

    def newton(search: _Search) -> _Search:
        """The last iteration starts from the solution, so it carries the implicit function's derivative."""
        x = jax.lax.stop_gradient(search.x)
        point = at(x, search.limited)
        rate, (_, commands, linear) = point.rate, jax.lax.stop_gradient(point)
        jacobian, sizes = closed(linear), jnp.maximum(search.sizes, jnp.abs(x))
        terms = jnp.abs(jacobian) @ jnp.abs(x) + jnp.abs(linear.dynamics[:, len(x) :]) @ jnp.abs(commands)
        step, noise = solved(jacobian, rate, terms)
        rests = jnp.all(jnp.abs(step) <= _RTOL * sizes + _ROUNDING * noise)
        limited = jnp.where(rests, _LIMITED, search.limited)
        return _Search(search.iterations + 1, x - step, sizes, limited, rests & (search.limited > 0))

    return jax.lax.while_loop(
        lambda search: (search.iterations < _MAX_ITERATIONS) & ~search.converged & jnp.isfinite(search.x).all(),
        newton,
        _Search(jnp.array(0), guess, jnp.zeros_like(guess), jnp.zeros(()), jnp.array(False)),
    )


def _linear_sampled_loop(loop: ClosedLoop, steady: State, idle: int) -> LinearLoop:
    """`loop` has a constant reference, and rests at `steady`. It has so many `idle` poles at z = 1."""
    x = packed(steady)
    n, m = len(x), len(loop.inputs)
    inputs = jnp.concatenate([x, np.zeros(m), x])
    equations = traced_once(lambda inputs: broken_sampled_loop(loop, 0.0, steady, inputs, is_limited=True), inputs)
    inputs = jnp.concatenate([x, equations(inputs)[n : n + m], x])
    linear = as_linear_loop(loop, derivatives(equations, (inputs,), (np.eye(len(inputs)),))[1].T, n, idle)
    assert linear.sampling is not None
    if linear.sampling.rest is None:
        return linear._replace(sampling=linear.sampling._replace(rest=jnp.zeros(m)))
    return linear


def linear_loop(loop: ClosedLoop) -> tuple[LinearLoop, Bool[Array, ""]]:
    """The loop at its equilibrium, and whether one was found.

    An observer that merely integrates keeps a constant offset. That is a pole at zero which says nothing of
    stability, so such an observer state is tied to its plant state and left out. Under sampling the offset varies
    from one sample to the next, so the state stays, and its pole is left out later.
    """
    loop, guess = _held_steady(loop)
    vectors = Vectors(guess, loop.model.integrates)
    at = _linearisation(loop, vectors)
    found = _equilibrium(at, vectors.vector(guess), loop.t_end)
    if loop.unit.sample_time is None:
        linear = at(found.x, found.limited).linear
    else:
        linear = _linear_sampled_loop(loop, vectors.state(found.x), len(vectors.tied))
    are_finite = [jnp.isfinite(part).all() for part in jax.tree.leaves((linear, found.x))]
    return linear, found.converged & jnp.all(jnp.array(are_finite))
