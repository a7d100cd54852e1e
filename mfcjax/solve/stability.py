"""The loop, linearised about a steady reference. Its poles need no kernel: see `margins`."""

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
from mfcjax.solve.margins import LinearLoop, closed
from mfcjax.solve.sampled.linearise import linear_sampled_loop
from mfcjax.solve.smooth import packed, unpacked
from mfcjax.systems.controller import Command
from mfcjax.systems.loop import ClosedLoop, State
from mfcjax.systems.references import SetPoint
from mfcjax.systems.singular import traced_once
from mfcjax.systems.types import Scalar

_ITERATIONS, _CONVERGED, _ROUNDING = 40, 1e-8, 1e-13
_LARGEST_INVERTED, _SHIFT = 32, 1e-3
_NO, _YES = np.float64(0), np.float64(1)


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

    def broken(x: Vector, arriving: Scalar, limited: Scalar) -> tuple[Vector, Command]:
        state = vectors.state(x)
        wires = loop.wires(0.0, state)
        u, clipped = wires.command
        command = Command(jnp.asarray(u, float), jnp.where(limited > 0, clipped, u))
        return vectors.vector(loop.rate_under(0.0, state, wires._replace(command=command, arriving=arriving))), command

    example = vectors.vector(vectors.guess)
    field, units = traced_once(broken, example, _NO, _NO), np.eye(len(example) + 1)

    @jax.jit
    def at(x: Vector, limited: Scalar) -> _Point:
        arriving = field(x, _NO, limited)[1].clipped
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
        solved = functools.partial(_by_lu, sparsity(lambda x: at(x, _YES).rate, guess), horizon)

    def newton(search: _Search) -> _Search:
        """The last iteration starts from the solution, so it carries the implicit function's derivative."""
        x = jax.lax.stop_gradient(search.x)
        point = at(x, search.limited)
        rate, (_, command, system) = point.rate, jax.lax.stop_gradient(point)
        jacobian, sizes = closed(system), jnp.maximum(search.sizes, jnp.abs(x))
        terms = jnp.abs(jacobian) @ jnp.abs(x) + jnp.abs(system[:-1, -1] * command.clipped)
        step, blur = solved(jacobian, rate, terms)
        rests = jnp.all(jnp.abs(step) <= _CONVERGED * sizes + _ROUNDING * blur)
        limited = jnp.where(rests, _YES, search.limited)
        return _Search(search.iterations + 1, x - step, sizes, limited, rests & (search.limited > 0))

    return jax.lax.while_loop(
        lambda search: (search.iterations < _ITERATIONS) & ~search.converged & jnp.isfinite(search.x).all(),
        newton,
        _Search(jnp.array(0), guess, jnp.zeros_like(guess), jnp.zeros(()), jnp.array(False)),
    )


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
        linear = linear_sampled_loop(loop, vectors.state(found.x), len(vectors.tied))
    are_finite = [jnp.isfinite(part).all() for part in jax.tree.leaves((linear, found.x))]
    return linear, found.converged & jnp.all(jnp.array(are_finite))
