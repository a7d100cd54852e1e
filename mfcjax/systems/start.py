"""Where a run starts, if not at the plant's own initial state."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from mfcjax.compiler.derivative import derivatives
from mfcjax.systems.parameters import optional
from mfcjax.systems.plant import AbstractPlant
from mfcjax.systems.types import Named, Scalar

_ITERATIONS = 20  # of Newton's method, in the search for a state with a given output
_RTOL = 1e-9  # how closely that output must be met


class Start(eqx.Module):
    """`states` replace the plant's own, by name. The `inconsistency` is y_d(0) − y(0), and moves them further."""

    states: Any = optional(math.nan, name="initial")
    inconsistency: Scalar | None = optional(math.nan, name="inconsistency")

    def state(self, plant: AbstractPlant) -> Named:
        given = {name: value for name, value in (self.states or {}).items() if value is not None}
        own = plant.initial_state()
        return own | {name: jnp.where(jnp.isnan(value), own[name], value) for name, value in given.items()}


def with_output(plant: AbstractPlant, state: Named, y: Scalar, order: int) -> tuple[Named, Bool[Array, ""]]:
    """A state near `state` whose output is `y`, with the same derivatives of it, and whether one was found."""

    def vector(named: Named) -> Float[Array, " states"]:
        return jnp.array([named[name] for name in state], float)

    @jax.jit
    def xi(x: Float[Array, " states"]) -> Float[Array, " order"]:
        return jnp.array(plant.external_state(0.0, dict(zip(state, x, strict=True)), order), float)

    def newton(x: Float[Array, " states"], _: None) -> tuple[Float[Array, " states"], None]:
        value, slopes = derivatives(xi, (x,), (np.eye(len(x)),))
        return x + _shortest_step(slopes.T, wanted - value), None

    before = xi(vector(state))
    wanted = jnp.append(y, before[1:])
    guess = vector(state) + vector(plant.steady_guess(y)) - vector(plant.steady_guess(before[0]))
    x, _ = jax.lax.scan(newton, guess, length=_ITERATIONS)
    size = jnp.abs(y) + jnp.abs(before[0]) + jnp.abs(x - guess).max()
    return dict(zip(state, x, strict=True)), jnp.abs(xi(x)[0] - y) <= _RTOL * size


def _shortest_step(rows: Float[Array, "order states"], gaps: Float[Array, " order"]) -> Float[Array, " states"]:
    """The shortest s with rows · s = gaps, by Gram and Schmidt's method."""
    step, basis = jnp.zeros(rows.shape[1]), []
    for row, gap in zip(rows, gaps, strict=True):
        orthogonal = row
        for earlier in basis:
            orthogonal -= earlier * (earlier @ orthogonal) / (earlier @ earlier)
        basis.append(orthogonal)
        step += orthogonal * (gap - row @ step) / (orthogonal @ orthogonal)
    return step
