"""Whether feedback linearisation suits a plant: its slopes, its relative degrees, its b and its zeros.

Each is judged at and around the initial state, since a user's equations may not be defined everywhere.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from mfcjax.base.errors import InputError
from mfcjax.compiler.derivative import derivatives
from mfcjax.compiler.program import at_points
from mfcjax.systems.plant import AbstractPlant, channel_names, each_channel, external_states, for_user
from mfcjax.systems.singular import traced_once
from mfcjax.systems.types import Named

_SIZES_AT_ZERO = (1.0, 1e-6, 1e-12)
"""A state at zero has no size to go by, so it is tried with each of these."""

_DIFFERENCE_STEPS = (1e-3, 1e-6)  # as parts of a state's size. Each is tried beside a quarter of it
_DIFFERENCES_RTOL = 0.01  # two differences that agree to this part are believed
_SLOPE_RTOL = 0.05  # a slope that misses them by more than this part is wrong
_ROUNDING = 1e-9  # a change under this part of a value says nothing
_SLOPE_POINTS = 12  # how many points around the start are tried
_WRONG_SHARE = 0.9  # the slope must be wrong at this part of them, since a kink explains a few

_ITERATIONS = 12  # of the search for the state at which the plant rests

NamedFunction = tuple[str, Callable[[Float[Array, " n"]], Any]]
"""A scalar function of the state, with the name of the user's method that it comes from."""


def numbers(function: Callable[[], Any]) -> Any:
    """A function's value, without the compilation that each of JAX's operations costs when it runs alone."""
    return jax.tree.map(lambda x: x[0], at_points(lambda _: function(), 1)(np.zeros((1, 1))))


def _sizes(x0: Float[np.ndarray, " n"], size_at_zero: float) -> Float[np.ndarray, " n"]:
    return np.where(x0 == 0, size_at_zero, np.abs(x0))


def _around(x0: Float[np.ndarray, " n"], size_at_zero: float) -> Float[np.ndarray, "points n"]:
    """x0 itself, then points within 5 % of it."""
    return np.vstack([x0, x0 + np.random.default_rng(0).uniform(-0.05, 0.05, (32, len(x0))) * _sizes(x0, size_at_zero)])


def _at_points_or_nan(function: Callable[[Float[Array, " n"]], Any], size: int) -> Callable[[np.ndarray], Any]:
    """`at_points`, with NaN for an error that the user's equations raise at run time, as a root finder may."""
    evaluate = at_points(function, size)

    def evaluate_or_nan(points: np.ndarray) -> Any:
        try:
            return evaluate(points)
        except (RuntimeError, ValueError):
            shapes = jax.eval_shape(function, points[0])
            return jax.tree.map(lambda x: np.full((len(points), *x.shape), np.nan), shapes)

    return evaluate_or_nan


def check_slopes(functions: Sequence[NamedFunction], x0: np.ndarray) -> None:
    """Refuse the first of these scalar functions whose slope is not that of its differences all around x0.

    Autodiff sees no slope in a bisection or a rounding.
    """
    name = next(_with_wrong_slopes(functions, x0), None)
    if name is not None:
        raise InputError(
            f"{name} has a part whose slope JAX does not see, so the derivatives that the controller "
            "is built from would be wrong. A root that is found by a loop needs jax.lax.custom_root, or a "
            "solver of optimistix. A rounding, a table without interpolation or a stop_gradient needs a smooth "
            "stand-in, or a jax.custom_jvp. Or give the Scenario a smooth model=, and leave the plant as it is."
        )


def _with_wrong_slopes(functions: Sequence[NamedFunction], x0: np.ndarray) -> Iterator[str]:
    def values(x: Array) -> Array:
        return jnp.array([function(x) for _, function in functions])

    at = _at_points_or_nan(lambda x: derivatives(values, (x,), (np.eye(len(x)),)), len(x0))
    has_zeros = not x0.all()
    for size_at_zero in _SIZES_AT_ZERO if has_zeros else _SIZES_AT_ZERO[:1]:
        points = _around(x0, size_at_zero)[1 : 1 + _SLOPE_POINTS]
        for step in _DIFFERENCE_STEPS:
            is_wrong = _is_slope_wrong(at, points, step * _sizes(x0, size_at_zero)).any(0)
            yield from (functions[i][0] for i in np.flatnonzero(is_wrong).tolist())


@np.errstate(invalid="ignore", over="ignore")
def _is_slope_wrong(
    at: Callable[[np.ndarray], Any], points: Float[np.ndarray, "points n"], steps: Float[np.ndarray, " n"]
) -> Bool[np.ndarray, "n functions"]:
    """Whether differences agree with each other, and nearly everywhere lie to one side of the slope."""
    values, slopes = at(points)

    def difference(steps: np.ndarray) -> np.ndarray:
        high, low = (at((points[:, None] + side * np.diag(steps)).reshape(-1, len(steps)))[0] for side in (1, -1))
        return (high - low).reshape(slopes.shape) / (2 * steps[:, None])

    wide, narrow = difference(steps), difference(steps / 4)
    is_above_rounding = np.abs(wide) * steps[:, None] > _ROUNDING * np.abs(values[:, None])
    is_converged = (np.abs(wide - narrow) < _DIFFERENCES_RTOL * np.abs(wide)) & is_above_rounding
    is_apart = np.abs(wide - slopes) > _SLOPE_RTOL * np.abs(wide)
    sides = (slopes < wide, slopes > wide, np.abs(slopes) < np.abs(wide))
    return np.max([(is_converged & is_apart & side).mean(0) for side in sides], 0) >= _WRONG_SHARE


def relative_degree(
    lie_derivatives: Sequence[Callable[..., Any]], g: Callable[..., Any], x0: np.ndarray, outputs: Sequence[str]
) -> tuple[int, ...]:
    """For each of the `outputs`, the first n for which some entry of L_g L_fⁿ⁻¹ h does not vanish all around x0."""
    degrees = np.zeros(len(outputs), int)
    for n, function in enumerate(lie_derivatives, start=1):

        def terms_at(x: Array, function: Callable[..., Any] = function) -> Float[Array, "states outputs inputs"]:
            return derivatives(function, (x,), (np.eye(len(x)),))[1][:, :, None] * g(x)[:, None, :]

        at = _at_points_or_nan(terms_at, len(x0))
        terms = np.vstack([at(points) for points in (x0[None], *(_around(x0, size) for size in _SIZES_AT_ZERO))])
        is_reached = np.abs(terms.sum(1)) > 1e-9 * np.abs(terms).sum(1)  # by more than what rounding leaves
        degrees[(degrees == 0) & is_reached.any((0, 2))] = n
        if degrees.all():
            return tuple(degrees.tolist())
    unreached = outputs[int(degrees.argmin())]
    raise InputError(
        f"The input never reaches {unreached}: the plant has no relative degree. Check f, g and h. An "
        "f(x, u) must change with u at the plant's `initial_input()`."
    )


def _zeros(linearise: Callable[[Any], Any], point: np.ndarray, orders: Sequence[int]) -> np.ndarray:
    """The zeros of the plant, linearised where it rests with the outputs that it has at this `point` (x, u)."""
    order, n = sum(orders), len(point) - len(orders)
    if order >= n:
        return np.array([])
    rest = np.append(np.zeros(n), linearise(point)[0][n:])
    for _ in range(_ITERATIONS):  # Gauss and Newton's method; a state that never rests stays where it is
        value, system = linearise(point)
        rows, columns = _equilibrated(system)
        moved = point - columns * np.linalg.lstsq(rows[:, None] * system * columns, rows * (value - rest), 1e-12)[0]
        if not all(np.isfinite(part).all() for part in linearise(moved)):
            break
        point = moved
    system = linearise(point)[1]
    a, b, c = system[:n, :n], system[:n, n:], system[n:, :n]
    highest = np.array([row @ np.linalg.matrix_power(a, r - 1) for row, r in zip(c, orders, strict=True)])
    if np.linalg.det(highest @ b) == 0:
        return np.array([])
    # This feedback leaves each output an integrator chain. The other poles are the zeros.
    poles = np.linalg.eigvals(a - b @ np.linalg.solve(highest @ b, highest @ a))
    by_size = poles[np.argsort(np.abs(poles))]
    noise = 2 * np.abs(by_size[order - 1]) + 1e-9 * np.abs(np.linalg.eigvals(a)).max()
    return np.array([zero if abs(zero.real) > noise else 1j * zero.imag for zero in by_size[order:]])


def _equilibrated(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Factors for the rows and columns that bring the entries near 1, whatever the units."""
    rows, columns = np.ones(len(matrix)), np.ones(len(matrix))
    for _ in range(20):
        scaled = np.abs(rows[:, None] * matrix * columns)
        row_maxima, column_maxima = scaled.max(1), scaled.max(0)
        rows = rows / np.sqrt(np.where(row_maxima > 0, row_maxima, 1))
        columns = columns / np.sqrt(np.where(column_maxima > 0, column_maxima, 1))
    return rows, columns


def _linearised(plant: AbstractPlant, orders: Sequence[int], states: Sequence[str]) -> Callable[[np.ndarray], Any]:
    """At rows (x, u): the rate and y, their Jacobian in (x, u), and the decoupling matrix."""
    n = len(states)

    def equations(z: Array) -> tuple[Array, Array, Array]:
        """The rate, and each output's first and last entry of ξ."""
        state = dict(zip(states, z[:n], strict=True))
        rate, xi = plant.rate(0.0, state, for_user(list(z[n:]))), external_states(plant, 0.0, state, orders)
        first, last = (jnp.array([own[end] for own in xi], float) for end in (0, -1))
        return jnp.array([rate[name] for name in states], float), first, last

    def linearised(z: Array) -> tuple[Array, Array, Array]:
        (rate, y, _), (in_rate, in_y, in_last) = derivatives(traced_once(equations, z), (z,), (np.eye(len(z)),))
        return jnp.append(rate, y), jnp.column_stack([in_rate, in_y]).T, in_last[:n].T @ in_rate[n:].T

    return _at_points_or_nan(linearised, n + len(orders))


def _decoupling_around(
    evaluate: Callable[[np.ndarray], Any], point: np.ndarray, states: int
) -> Float[np.ndarray, "points m m"]:
    """The decoupling matrix at the `point` (x, u), and then at states close by."""
    nearby = _around(point[:states], _SIZES_AT_ZERO[-1])
    b = evaluate(np.hstack([nearby, np.tile(point[states:], (len(nearby), 1))]))[2]
    return b if np.isfinite(b[0]).all() else evaluate(point[None])[2]


def is_singular(matrix: np.ndarray) -> bool:
    """In any units of the inputs and the outputs."""
    rows, columns = _equilibrated(matrix)
    return bool(np.linalg.svd(rows[:, None] * matrix * columns, compute_uv=False)[-1] < _ROUNDING)


def _small_gain_warnings(name: str, symbol: str, b: np.ndarray) -> Iterator[str]:
    if np.nanmin(b / b[0]) < 0.1:
        yield (
            f"{symbol} is near zero at the initial state of {name}: it is {b[0]:.3g} there, and from "
            f"{np.nanmin(b):.3g} to {np.nanmax(b):.3g} close by. The control law divides by it: expect huge inputs."
        )


def _unstable_zero_warnings(name: str, zeros: np.ndarray) -> Iterator[str]:
    if unstable := [z for z in zeros if z.real > 0 and z.imag >= 0]:
        listed = ", ".join(f"{z.real:+.5g}" + (f" ± {z.imag:.5g}j" if z.imag else "") for z in unstable)
        yield (
            f"{name} is not minimum phase: its zero dynamics are unstable at the operating point, with a "
            f"zero at {listed}. Tracking this output drives the internal state away; choose another output."
        )


def _singular(plant: Any, matrix: np.ndarray) -> InputError:
    inputs, outputs = channel_names(plant)
    terms = ([f"{x:.3g} {name}" for x, name in zip(row, inputs, strict=True) if x] for row in matrix)
    rows = (f"{output} by {' + '.join(own) or 'nothing'}" for output, own in zip(outputs, terms, strict=True))
    return InputError(
        f"The decoupling matrix of {type(plant).__name__} is singular at the initial state, so its inputs cannot move "
        f"each output on its own. The first derivative that any input reaches is driven, for {', for '.join(rows)}. "
        "Start elsewhere, or choose other outputs. Or put an integrator, as a further state, in front of each input "
        "that reaches an output before the one that is meant for it."
    )


def concerns(plant: AbstractPlant, orders: Sequence[int], given: Named) -> list[str]:
    """Warnings of a relative degree that is not well defined, a b near zero, and unstable zero dynamics.

    The `plant` is the one that the law inverts. It starts at those of the `given` states that it has. A singular
    decoupling matrix is refused, since the plant then has no vector relative degree.
    """
    name = type(plant).__name__
    start = {state: given.get(state, value) for state, value in numbers(plant.initial_state).items()}
    inputs = numbers(lambda: jnp.array(each_channel(plant.initial_input(), len(orders), "initial_input"), float))
    point, evaluate = np.append(np.array([*start.values()], float), inputs), _linearised(plant, orders, list(start))

    def linearise(z: np.ndarray) -> list[np.ndarray]:
        return [part[0] for part in evaluate(z[None])[:2]]

    if not all(np.isfinite(part).all() for part in linearise(point)):
        return [f"The equations of {name}, or their derivatives, are not finite at the initial state."]
    matrices = _decoupling_around(evaluate, point, len(start))
    with np.errstate(invalid="ignore"):
        b = np.linalg.det(matrices)
    is_zero = abs(b[0]) <= _ROUNDING * np.nanmax(np.abs(b))
    if len(orders) > 1 and (is_zero or is_singular(matrices[0])):
        raise _singular(plant, matrices[0])
    if is_zero:
        return [
            f"The relative degree of {name} is not well defined at the initial state: b is zero there. "
            "The control law divides by b, so start elsewhere or choose another output."
        ]
    small = _small_gain_warnings(name, "b" if len(orders) == 1 else "det B", b)
    return [*small, *_unstable_zero_warnings(name, _zeros(linearise, point, orders))]
