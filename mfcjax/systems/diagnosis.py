"""Whether feedback linearisation suits a plant, judged at and around its initial state."""

import difflib
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mfcjax.errors import InputError
from mfcjax.systems.plant import AbstractPlant


def _around(x0: Any) -> Float[np.ndarray, "points n"]:
    """x0 itself, then points within 5 % of it."""
    x0 = np.asarray(x0)
    offsets = np.random.default_rng(0).uniform(-0.05, 0.05, (32, len(x0)))
    return np.vstack([x0, x0 + offsets * np.maximum(np.abs(x0), 1.0)])


def relative_degree(lie_derivatives: Sequence[Callable[..., Any]], g: Callable[..., Any], x0: Array) -> int:
    """The first n for which L_g L_fⁿ⁻¹ h does not vanish all around x0."""
    for n, function in enumerate(lie_derivatives, start=1):
        terms = np.asarray(jax.jit(jax.vmap(lambda x, f=function: jax.grad(f)(x) * g(x)))(_around(x0)))
        if (np.abs(terms.sum(1)) > 1e-9 * np.abs(terms).sum(1)).any():  # more than what rounding leaves
            return n
    raise InputError("The input never reaches the output: the plant has no relative degree. Check f, g and h.")


def _zeros(linearise: Callable[[Any], Any], x0: np.ndarray, order: int) -> np.ndarray:
    """The zeros of the plant, linearised where it rests with the output that it has at x0."""
    from scipy.linalg import null_space
    from scipy.optimize import least_squares

    start = np.append(x0, 0.0)
    rest = np.append(np.zeros_like(x0), linearise(start)[0][-1])
    point = least_squares(lambda z: linearise(z)[0] - rest, start, lambda z: np.array(linearise(z)[1])).x  # pyright: ignore
    system = np.asarray(linearise(point)[1])
    a, b, c = system[:-1, :-1], system[:-1, -1], system[-1, :-1]
    rows = [c @ np.linalg.matrix_power(a, i) for i in range(order + 1)]
    if rows[-2] @ b == 0:
        return np.array([])
    hidden = null_space(np.array([row / np.linalg.norm(row) for row in rows[:-1]]))
    return np.linalg.eigvals(hidden.T @ (a - np.outer(b, rows[-1]) / (rows[-2] @ b)) @ hidden)


def misspellings(part: Any) -> list[str]:
    """Warnings of methods that look like an optional one of ours, and so would be ignored in silence."""
    own = [base for base in type(part).__mro__ if not base.__module__.startswith(("mfcjax.", "equinox", "builtins"))]
    defined = {name for base in own for name in vars(base) if not name.startswith("_")}
    ours = {name for base in type(part).__mro__ if base not in own for name in vars(base) if not name.startswith("_")}
    return [
        f"{type(part).__name__}.{name} is never called by mfcjax. Did you mean `{meant}`?"
        for name in sorted(defined - ours)
        for meant in difflib.get_close_matches(name, ours - defined, n=1, cutoff=0.87)
    ]


def concerns(plant: AbstractPlant, order: int) -> list[str]:
    """Warnings of a relative degree that is not well defined, a b near zero, and unstable zero dynamics."""
    start, name = plant.initial_state(), type(plant).__name__
    x0 = np.array([float(value) for value in start.values()])

    def field(x: Array, u: Any) -> Array:
        rate = plant.rate(0.0, dict(zip(start, x, strict=True)), u)
        return jnp.array([rate[state] for state in start], float)

    def xi(x: Array) -> Any:
        return plant.external_state(0.0, dict(zip(start, x, strict=True)), order)

    def gain(x: Array) -> Array:
        return jax.jvp(xi, (x,), (jax.jacfwd(field, 1)(x, 0.0),))[1][-1]

    def system(z: Array) -> Array:
        return jnp.append(field(z[:-1], z[-1]), xi(z[:-1])[0])

    b = np.asarray(jax.jit(jax.vmap(gain))(_around(x0)))
    linearise = jax.jit(lambda z: (system(z), jax.jacfwd(system)(z)))
    if not all(np.isfinite(part).all() for part in linearise(np.append(x0, 0.0))):
        return [f"The equations of {name}, or their derivatives, are not finite at the initial state."]
    if abs(b[0]) <= 1e-9 * np.nanmax(np.abs(b)):
        return [
            f"The relative degree of {name} is not well defined at the initial state: b is zero there. "
            "The control law divides by b, so start elsewhere or choose another output."
        ]
    found = []
    if np.nanmin(b / b[0]) < 0.1 or abs(b[0]) < 1e-8:
        found.append(
            f"b is near zero at the initial state of {name}: it is {b[0]:.3g} there, and from "
            f"{np.nanmin(b):.3g} to {np.nanmax(b):.3g} close by. The control law divides by b: expect huge inputs."
        )
    unstable = [z for z in _zeros(linearise, x0, order) if z.real > 1e-7 and z.imag >= 0]
    if unstable:
        listed = ", ".join(f"{z.real:+.5g}" + (f" ± {z.imag:.5g}j" if z.imag else "") for z in unstable)
        found.append(
            f"{name} is not minimum phase: its zero dynamics are unstable at the operating point, with a "
            f"zero at {listed}. Tracking this output drives the internal state away; choose another output."
        )
    return found
