"""The poles of the loop, linearised about a steady reference."""

import dataclasses

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Complex, Float

from mfcjax.errors import InputError
from mfcjax.solve.dense import eigenvalues, inverse
from mfcjax.systems.loop import ClosedLoop, State
from mfcjax.systems.references import SetPoint
from mfcjax.systems.types import Scalar

_ITERATIONS = 40


def _held_steady(loop: ClosedLoop) -> tuple[ClosedLoop, State]:
    """The loop as it is at t = 0, with a constant reference, and a guess at its equilibrium."""
    loop = loop.piece([jnp.sum(source <= 0) for source in loop.breakpoints()])
    start = loop.signals(0.0, loop.initial_state())["reference"]
    steady = loop.plant.steady_reference(start)
    loop = dataclasses.replace(loop, reference=SetPoint((steady,)))
    return loop, loop.initial_state(loop.plant.steady_guess(loop.model.reference_gain() * steady))


def poles(loop: ClosedLoop) -> tuple[Complex[Array, " n"], Bool[Array, ""]]:
    """The poles, and whether an equilibrium was found.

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

    x, unravel = ravel_pytree(reduced(guess))

    @jax.jit
    def field(x: Float[Array, " n"]) -> Float[Array, " n"]:
        state = unravel(x)
        observer = state.observer | {name: state.plant[twin] + offsets[name] for name, twin in tied.items()}
        return ravel_pytree(reduced(loop.rate(0.0, state._replace(observer=observer))))[0]

    def newton(x: Array) -> Array:
        return x - inverse(jax.lax.stop_gradient(jax.jacfwd(field)(x))) @ field(x)

    def moving(new: Array, old: Array) -> Array:
        return jnp.any(jnp.abs(new - old) > 1e-8 * (1 + jnp.abs(new)))

    # The last iteration starts from the solution, so it carries the implicit function's derivative.
    _, x, before = jax.lax.while_loop(
        lambda c: (c[0] < _ITERATIONS) & moving(c[1], c[2]),
        lambda c: (c[0] + 1, newton(jax.lax.stop_gradient(c[1])), jax.lax.stop_gradient(c[1])),
        (0, x, jnp.full_like(x, jnp.inf)),
    )
    jacobian = jax.jacfwd(field)(x)
    found = ~moving(x, before) & jnp.isfinite(jacobian).all() & jnp.isfinite(x).all()
    return eigenvalues(jnp.where(found, jacobian, jnp.diag(jnp.arange(len(x), dtype=float)))), found


def stability_margin(loop: ClosedLoop) -> Scalar:
    """Minus the largest real part of the poles, in 1/s. NaN if no equilibrium was found."""
    values, found = poles(loop)
    return jnp.where(found, -values.real[jnp.argmax(values.real)], jnp.nan)
