"""Where a run starts, if not at the plant's own initial state."""

import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from mfcjax.compiler.derivative import derivatives
from mfcjax.systems.channels import ONLY, Channels, Names
from mfcjax.systems.parameters import optional
from mfcjax.systems.plant import AbstractPlant, external_states, for_user
from mfcjax.systems.types import Named, Scalar, Scalars

_ITERATIONS = 20  # of Newton's method, in the search for a state with a given output
_RTOL = 1e-9  # how closely that output must be met


class Start(eqx.Module):
    """`states` replace the plant's own, by name. An output's `inconsistency` is y_d(0) − y(0), and moves them."""

    states: Any = optional(math.nan, name="initial")
    inconsistency: Channels[Scalar | None] = optional(math.nan, name="inconsistency")

    @classmethod
    def of(cls, states: Any = None, outputs: Names = ONLY) -> "Start":
        return cls(states, Channels.alike(outputs, None))

    @property
    def is_inconsistent(self) -> bool:
        return any(value is not None for value in self.inconsistency)

    def state(self, plant: AbstractPlant) -> Named:
        given = {name: value for name, value in (self.states or {}).items() if value is not None}
        own = plant.initial_state()
        return own | {name: jnp.where(jnp.isnan(value), own[name], value) for name, value in given.items()}


def with_outputs(
    plant: AbstractPlant, state: Named, outputs: Scalars, orders: Sequence[int]
) -> tuple[Named, Bool[Array, ""]]:
    """A state near `state` with these `outputs`, with the same derivatives of them, and whether one was found."""
    places, y = np.cumsum([0, *orders[:-1]]), jnp.array(outputs, float)

    def vector(named: Named) -> Float[Array, " states"]:
        return jnp.array([named[name] for name in state], float)

    @jax.jit
    def xi(x: Float[Array, " states"]) -> Float[Array, " order"]:
        return jnp.array(jax.tree.leaves(external_states(plant, 0.0, dict(zip(state, x, strict=True)), orders)), float)

    def newton(x: Float[Array, " states"], _: None) -> tuple[Float[Array, " states"], None]:
        value, slopes = derivatives(xi, (x,), (np.eye(len(x)),))
        return x + _shortest_step(slopes.T, wanted - value), None

    before = xi(vector(state))
    wanted = before.at[places].set(y)
    after, now = (vector(plant.steady_guess(for_user(list(values)))) for values in (y, before[places]))
    guess = vector(state) + after - now
    x, _ = jax.lax.scan(newton, guess, length=_ITERATIONS)
    size = jnp.abs(y) + jnp.abs(before[places]) + jnp.abs(x - guess).max()
    return dict(zip(state, x, strict=True)), jnp.all(jnp.abs(xi(x)[places] - y) <= _RTOL * size)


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
