"""Whether feedback linearisation suits a plant, judged at and around its initial state."""

import difflib
import inspect
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mfcjax.base.errors import InputError
from mfcjax.compiler.derivative import derivatives
from mfcjax.systems.parameters import is_real
from mfcjax.systems.plant import AbstractPlant
from mfcjax.systems.probing import UNITS, around, numbers, probed
from mfcjax.systems.singular import traced_once
from mfcjax.systems.types import Named

_ITERATIONS = 12


def relative_degree(lie_derivatives: Sequence[Callable[..., Any]], g: Callable[..., Any], x0: np.ndarray) -> int:
    """The first n for which L_g L_fⁿ⁻¹ h does not vanish all around x0."""
    for n, function in enumerate(lie_derivatives, start=1):
        at = probed(lambda x, f=function: derivatives(f, (x,), (np.eye(len(x)),))[1] * g(x), len(x0))
        terms = np.vstack([at(points) for points in (x0[None], *(around(x0, unit) for unit in UNITS))])
        if (np.abs(terms.sum(1)) > 1e-9 * np.abs(terms).sum(1)).any():  # more than what rounding leaves
            return n
    raise InputError(
        "The input never reaches the output: the plant has no relative degree. Check f, g and h. An f(x, u) must "
        "change with u at the plant's `initial_input()`."
    )


def _zeros(linearise: Callable[[Any], Any], point: np.ndarray, order: int) -> np.ndarray:
    """The zeros of the plant, linearised where it rests with the output that it has at this `point` (x, u)."""
    if order >= len(point) - 1:
        return np.array([])
    rest = np.append(np.zeros(len(point) - 1), linearise(point)[0][-1])
    for _ in range(_ITERATIONS):  # Gauss and Newton's method; a state that never rests stays where it is
        value, system = linearise(point)
        rows, columns = _equilibrated(system)
        moved = point - columns * np.linalg.lstsq(rows[:, None] * system * columns, rows * (value - rest), 1e-12)[0]
        if not all(np.isfinite(part).all() for part in linearise(moved)):
            break
        point = moved
    system = linearise(point)[1]
    a, b, c = system[:-1, :-1], system[:-1, -1], system[-1, :-1]
    outputs = np.array([c @ np.linalg.matrix_power(a, i) for i in range(order + 1)])
    if outputs[-2] @ b == 0:
        return np.array([])
    # This feedback leaves the output an integrator chain. The other poles are the zeros.
    poles = np.linalg.eigvals(a - np.outer(b, outputs[-1]) / (outputs[-2] @ b))
    by_size = poles[np.argsort(np.abs(poles))]
    noise = 2 * np.abs(by_size[order - 1]) + 1e-9 * np.abs(np.linalg.eigvals(a)).max()
    return np.array([zero if abs(zero.real) > noise else 1j * zero.imag for zero in by_size[order:]])


def _equilibrated(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Factors for the rows and columns that bring the entries near 1, whatever the units."""
    rows, columns = np.ones(len(matrix)), np.ones(len(matrix))
    for _ in range(20):
        scaled = np.abs(rows[:, None] * matrix * columns)
        rows, columns = (
            f / np.sqrt(np.where(m > 0, m, 1)) for f, m in ((rows, scaled.max(1)), (columns, scaled.max(0)))
        )
    return rows, columns


def misspellings(part: Any) -> list[str]:
    """Warnings of methods that look like an optional one of ours, and so would be ignored in silence.

    A parameter is none, and neither is a name that the user's own methods use.
    """
    own = [base for base in type(part).__mro__ if not base.__module__.startswith(("mfcjax.", "equinox", "builtins"))]
    defined = {name: value for base in own[::-1] for name, value in vars(base).items()}
    ours = {name for base in type(part).__mro__ if base not in own for name in vars(base) if not name.startswith("_")}
    used = {name for value in defined.values() for name in _names_used(value)}
    parameters = {name for name in part.__dataclass_fields__ if is_real(getattr(part, name, None))}
    return [
        f"{type(part).__name__}.{name} is never called by mfcjax. Did you mean `{meant}`?"
        for name in sorted(defined.keys() - ours - used - parameters)
        if not name.startswith("_")
        for meant in difflib.get_close_matches(name, ours - defined.keys(), n=1, cutoff=0.87)
    ]


def _names_used(member: Any) -> set[str]:
    """The attributes and globals that a method or a property reads."""
    code = getattr(inspect.unwrap(getattr(member, "fget", member)), "__code__", member)
    if not inspect.iscode(code):
        return set()
    return {*code.co_names}.union(*map(_names_used, code.co_consts))


def _linearised(plant: AbstractPlant, order: int, states: Sequence[str]) -> Callable[[np.ndarray], Any]:
    """At rows (x, u): the rate and y, their Jacobian in (x, u), and b."""

    def field(x: Array, u: Any) -> Array:
        rate = plant.rate(0.0, dict(zip(states, x, strict=True)), u)
        return jnp.array([rate[state] for state in states], float)

    def xi(x: Array) -> Array:
        return jnp.array(plant.external_state(0.0, dict(zip(states, x, strict=True)), order), float)

    def linearised(z: Array) -> tuple[Array, Array, Array]:
        both = traced_once(lambda z: (field(z[:-1], z[-1]), xi(z[:-1])), z)
        (rate, outputs), (in_rate, in_outputs) = derivatives(both, (z,), (np.eye(len(z)),))
        jacobian = jnp.column_stack([in_rate, in_outputs[:, 0]]).T
        return jnp.append(rate, outputs[0]), jacobian, in_outputs[:-1, -1] @ in_rate[-1]

    return probed(linearised, len(states) + 1)


def _gains(evaluate: Callable[[np.ndarray], Any], point: np.ndarray) -> np.ndarray:
    """b at the `point` (x, u), and then at states close by."""
    b = evaluate(np.pad(around(point[:-1], UNITS[-1]), ((0, 0), (0, 1)), constant_values=point[-1]))[2]
    return b if np.isfinite(b[0]) else evaluate(point[None])[2]


def _of_a_small_gain(name: str, b: np.ndarray) -> Iterator[str]:
    if np.nanmin(b / b[0]) < 0.1:
        yield (
            f"b is near zero at the initial state of {name}: it is {b[0]:.3g} there, and from "
            f"{np.nanmin(b):.3g} to {np.nanmax(b):.3g} close by. The control law divides by b: expect huge inputs."
        )


def _of_unstable_zeros(name: str, zeros: np.ndarray) -> Iterator[str]:
    if unstable := [z for z in zeros if z.real > 0 and z.imag >= 0]:
        listed = ", ".join(f"{z.real:+.5g}" + (f" ± {z.imag:.5g}j" if z.imag else "") for z in unstable)
        yield (
            f"{name} is not minimum phase: its zero dynamics are unstable at the operating point, with a "
            f"zero at {listed}. Tracking this output drives the internal state away; choose another output."
        )


def concerns(plant: AbstractPlant, order: int, given: Named) -> list[str]:
    """Warnings of a relative degree that is not well defined, a b near zero, and unstable zero dynamics.

    The `plant` is the one that the law inverts. It starts at those of the `given` states that it has.
    """
    name = type(plant).__name__
    start = {state: given.get(state, value) for state, value in numbers(plant.initial_state).items()}
    point = np.append(np.array([*start.values()], float), numbers(lambda: jnp.asarray(plant.initial_input(), float)))
    evaluate = _linearised(plant, order, list(start))

    def linearise(z: np.ndarray) -> list[np.ndarray]:
        return [part[0] for part in evaluate(z[None])[:2]]

    if not all(np.isfinite(part).all() for part in linearise(point)):
        return [f"The equations of {name}, or their derivatives, are not finite at the initial state."]
    b = _gains(evaluate, point)
    if abs(b[0]) <= 1e-9 * np.nanmax(np.abs(b)):
        return [
            f"The relative degree of {name} is not well defined at the initial state: b is zero there. "
            "The control law divides by b, so start elsewhere or choose another output."
        ]
    return [*_of_a_small_gain(name, b), *_of_unstable_zeros(name, _zeros(linearise, point, order))]
