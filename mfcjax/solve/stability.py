"""The loop, linearised about a steady reference. Its eigenvalues need no kernel: see `margins`."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from mfcjax.compiler.derivative import derivatives
from mfcjax.errors import InputError
from mfcjax.solve.linear import Matrix, Vector, pivoted_inverse
from mfcjax.solve.singular import traced_once
from mfcjax.solve.smooth import packed, unpacked
from mfcjax.systems.loop import ClosedLoop, State
from mfcjax.systems.references import SetPoint
from mfcjax.systems.types import Scalar

_ITERATIONS, _CONVERGED, _ROUNDING = 40, 1e-8, 1e-13


class _Search(NamedTuple):
    iterations: Int[Array, ""]
    x: Vector
    sizes: Vector  # the largest magnitudes on the way
    converged: Bool[Array, ""]


def _held_steady(loop: ClosedLoop) -> tuple[ClosedLoop, State]:
    """The loop as it is at t = 0, with a constant reference, and a guess at its equilibrium."""
    loop = loop.piece(loop.passed_at_start())
    start = loop.initial_state()
    first = loop.reference.derivatives(0.0, start.reference, loop.measured(0.0, start.plant), loop.order)[0]
    steady = loop.plant.steady_reference(first)
    loop = dataclasses.replace(loop, reference=SetPoint((steady,)))
    return loop, loop.initial_state(loop.plant.steady_guess(loop.model.reference_gain() * steady))


def steady_jacobian(loop: ClosedLoop) -> tuple[Matrix, Bool[Array, ""]]:
    """The Jacobian at the equilibrium, and whether one was found.

    An observer that merely integrates keeps a constant offset. That is a pole at zero which says nothing of
    stability, so such an observer state is tied to its plant state and left out.
    """
    if loop.unit.sample_time is not None:
        raise InputError("stability_margin is that of the continuous loop. Leave out sample_time, or the margin.")
    loop, guess = _held_steady(loop)
    tied = loop.model.integrates
    offsets = {name: guess.observer[name] - guess.plant[twin] for name, twin in tied.items()}

    def reduced(state: State) -> State:
        return state._replace(observer={k: v for k, v in state.observer.items() if k not in tied})

    def rate(input_scale: Scalar, x: Vector) -> Vector:
        state = unpacked(x, reduced(guess))
        observer = state.observer | {name: state.plant[twin] + offsets[name] for name, twin in tied.items()}
        return packed(reduced(loop.rate(0.0, state._replace(observer=observer), None, input_scale)))

    start = packed(reduced(guess))
    field, units = traced_once(rate, np.float64(1), start), np.eye(len(start) + 1)

    @jax.jit
    def linearised(x: Vector) -> Any:
        value, slopes = derivatives(field, (np.float64(1), x), (units[:, 0], units[:, 1:]))
        return value, slopes[0], slopes[1:].T

    def newton(search: _Search) -> _Search:
        """The last iteration starts from the solution, so it carries the implicit function's derivative."""
        x = jax.lax.stop_gradient(search.x)
        value, *slopes = linearised(x)
        in_input, jacobian = jax.lax.stop_gradient(slopes)
        inverse = pivoted_inverse(jacobian)
        step, sizes = inverse @ value, jnp.maximum(search.sizes, jnp.abs(x))
        noise = _ROUNDING * jnp.abs(inverse) @ (jnp.abs(jacobian) @ jnp.abs(x) + jnp.abs(in_input))
        return _Search(search.iterations + 1, x - step, sizes, jnp.all(jnp.abs(step) <= _CONVERGED * sizes + noise))

    found = jax.lax.while_loop(
        lambda search: (search.iterations < _ITERATIONS) & ~search.converged & jnp.isfinite(search.x).all(),
        newton,
        _Search(jnp.array(0), start, jnp.zeros_like(start), jnp.array(False)),
    )
    *_, jacobian = linearised(found.x)
    return jacobian, found.converged & jnp.isfinite(jacobian).all() & jnp.isfinite(found.x).all()
