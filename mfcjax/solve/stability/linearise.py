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
from mfcjax.solve.smooth import packed, unpacked
from mfcjax.solve.stability.poles import LinearLoop, Sampling, closed
from mfcjax.systems.controller import Command
from mfcjax.systems.loop import ClosedLoop, State, as_floats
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
    command: Command
    system: Matrix  # as in `LinearLoop`


def _held_steady(loop: ClosedLoop) -> tuple[ClosedLoop, State]:
    """The loop as it is at t = 0, with a constant reference, and a guess at its equilibrium.

    A limit on the rate has no bearing on it.
    """
    loop = loop.piece(loop.passed_at_start())
    start = loop.initial_state()
    first = loop.reference.derivatives(0.0, start.reference, loop.sensed(0.0, start.plant).named, loop.order)[0]
    steady = loop.plant.steady_reference(first)
    actuator = dataclasses.replace(loop.actuator, rate=None)
    loop = dataclasses.replace(loop, reference=SetPoint((steady,)), actuator=actuator)
    return loop, loop.initial_state(loop.plant.steady_guess(loop.model.reference_gain() * steady))


class _Vectors(NamedTuple):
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


def _linearisation(loop: ClosedLoop, vectors: _Vectors) -> Callable[[Vector, Scalar], _Point]:
    """The continuous loop at any state, with or without the limits on the input."""

    def opened(x: Vector, arriving: Scalar, limited: Scalar) -> tuple[Vector, Command]:
        state = vectors.state(x)
        wires = loop.wires(0.0, state)
        u, clipped = wires.command
        command = Command(jnp.asarray(u, float), jnp.where(limited > 0, clipped, u))
        return vectors.vector(loop.rate_under(0.0, state, wires._replace(command=command, arriving=arriving))), command

    example = vectors.vector(vectors.guess)
    field, units = traced_once(opened, example, np.float64(0), _UNLIMITED), np.eye(len(example) + 1)

    @jax.jit
    def at(x: Vector, limited: Scalar) -> _Point:
        arriving = field(x, np.float64(0), limited)[1].clipped
        (rate, command), slopes = derivatives(
            lambda x, arriving: field(x, arriving, limited), (x, arriving), (units[:, :-1], units[:, -1])
        )
        return _Point(rate, command, jnp.vstack([slopes[0].T, slopes[1].clipped]))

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
        rate, (_, command, system) = point.rate, jax.lax.stop_gradient(point)
        jacobian, sizes = closed(system), jnp.maximum(search.sizes, jnp.abs(x))
        terms = jnp.abs(jacobian) @ jnp.abs(x) + jnp.abs(system[:-1, -1] * command.clipped)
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
    step, x = StepFunction(loop), packed(steady)

    def inputs(state: State) -> Inputs:
        sensed = loop.sensed(0.0, state.plant)
        return Inputs(0.0, sensed, loop.desired(0.0, {}, sensed.named))

    def equations(x: Vector, arriving: Scalar, later: Vector) -> tuple[Vector, Scalar, Vector]:
        state, following = unpacked(x, steady), unpacked(later, steady)
        driven = loop.driven_rate(0.0, state, arriving)
        rate = jax.tree.map(jnp.zeros_like, state)._replace(plant=driven.plant, actuator=driven.actuator)
        memory = step.decided(inputs(state), state.observer, state.controller)
        observer, controller = as_floats(step.advanced(memory, inputs(following)))
        return (
            packed(rate),
            memory.command.clipped,
            packed(following._replace(observer=observer, controller=controller)),
        )

    traced, n = traced_once(equations, x, np.float64(0), x), len(x)
    units, arriving = np.eye(2 * n + 1), traced(x, 0.0, x)[1]
    _, (rate, command, following) = derivatives(
        traced, (x, arriving, x), (units[:, :n], units[:, n], units[:, n + 1 :])
    )
    samples, rest = (0.0 if part is None else part for part in DeadTime.of(loop))
    numbers = as_floats((loop.unit.sample_time, samples, rest, idle))
    system = jnp.vstack([rate[: n + 1].T, command[: n + 1]])
    return LinearLoop(system, Sampling(following[:n].T, following[n + 1 :].T, *numbers))


def linear_loop(loop: ClosedLoop) -> tuple[LinearLoop, Bool[Array, ""]]:
    """The loop at its equilibrium, and whether one was found.

    An observer that merely integrates keeps a constant offset. That is a pole at zero which says nothing of
    stability, so such an observer state is tied to its plant state and left out. Under sampling the offset varies
    from one sample to the next, so the state stays, and its pole is left out later.
    """
    loop, guess = _held_steady(loop)
    vectors = _Vectors(guess, loop.model.integrates)
    at = _linearisation(loop, vectors)
    found = _equilibrium(at, vectors.vector(guess), loop.t_end)
    if loop.unit.sample_time is None:
        linear = LinearLoop(at(found.x, found.limited).system, None)
    else:
        linear = _linear_sampled_loop(loop, vectors.state(found.x), len(vectors.tied))
    are_finite = [jnp.isfinite(part).all() for part in jax.tree.leaves((linear, found.x))]
    return linear, found.converged & jnp.all(jnp.array(are_finite))
