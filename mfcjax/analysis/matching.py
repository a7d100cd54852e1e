"""Whether the controller's model has the plant's normal form, as the theorems assume.

They allow the two to differ in a alone. A mismatch in ξ is a disturbance that the input does not meet, and one in b
makes Δ grow with the input. Both are looked for at many states, at every distance from the initial one.
"""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from mfcjax.systems.loop import ClosedLoop
from mfcjax.systems.types import Scalar

_STATES, _DECADES = 4096, 12
_ROUNDING = 1e-9


def _terms(loop: ClosedLoop, t: Scalar, plant: Any, observer: Any) -> Float[Array, "2 order+1"]:
    """ξ and b, of the plant and as the controller computes them."""

    def highest_rate(u: Scalar) -> Scalar:
        rate = {name: jnp.asarray(value, float) for name, value in loop.plant.rate(t, plant, u).items()}
        return jax.jvp(lambda x: loop.plant.external_state(t, x, loop.order)[-1], (plant,), (rate,))[1]

    true = [*loop.plant.external_state(t, plant, loop.order), jax.jvp(highest_rate, (0.0,), (1.0,))[1]]
    xi, _, b = loop.model.normal_form(t, loop.model.estimate(loop.exactly_measured(t, plant), observer), loop.order)
    return jnp.array([true, [*xi, b]], float)


@eqx.filter_jit
@functools.partial(eqx.filter_vmap, in_axes=(None, 0, 0))
def _compare(loop: ClosedLoop, t: Any, offset: Any) -> tuple[Array, Array]:
    """The terms at this offset from the initial state, and the size by which their rounding is judged."""
    start, unravel = ravel_pytree(loop.initial_state()[:2])
    x = start + offset

    def terms(x: Array) -> Array:
        return _terms(loop, t, *unravel(x))

    contributions = jnp.abs(jax.jacfwd(terms)(x) * x).sum(-1)  # of each state, which may cancel
    return terms(x), (jnp.abs(terms(x)) + contributions).sum(0)


def mismatch(loop: ClosedLoop) -> str | None:
    """The reason why the theorems do not apply, if a mismatch is found."""
    states = jax.tree.leaves(eqx.filter_eval_shape(ClosedLoop.initial_state, loop)[:2])
    rng, shape = np.random.default_rng(0), (_STATES, len(states))
    offsets = rng.normal(size=shape) * 10 ** rng.uniform(-_DECADES, _DECADES, shape)
    offsets[0] = 0
    terms, sizes = map(np.asarray, _compare(loop, np.linspace(0, loop.t_end, _STATES), offsets))
    with np.errstate(invalid="ignore"):  # a state at which the equations have no value shows nothing
        differs = np.abs(terms[:, 0] - terms[:, 1]) > _ROUNDING * sizes
    for term in np.flatnonzero(differs.any(0)):
        state = differs[:, term].argmax()
        true, believed = terms[state, :, term]
        found = f"{believed:.10g} where the plant's is {true:.10g}, at {'some' if state else 'the initial'} state"
        if term < loop.order:
            return (
                f"The model's ξ is not the plant's: its ξ{term + 1} is {found}. The theorem covers only a "
                "perturbation that enters with the input. Simulate this loop instead."
            )
        return (
            f"The model's b is {found}, so Δ grows with the input, and no bound δ + L_Δ ‖ξ‖ covers it. Study the "
            "loop's stability_margin instead."
        )
    return None
