"""Whether autodiff sees the slopes that ξ, a and b are built from. It sees none in a bisection or a rounding."""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from mfcjax.base.errors import InputError
from mfcjax.compiler.derivative import derivatives
from mfcjax.systems.probing import UNITS, around, probed, sizes

_STEPS = (1e-3, 1e-6)  # as parts of a state's size. Each is tried beside a quarter of it
_SURE, _APART, _ROUNDING = 0.01, 0.05, 1e-9
_POINTS, _MOST = 12, 0.9


def check_slopes(functions: Sequence[tuple[str, Callable[[Float[Array, " n"]], Any]]], x0: np.ndarray) -> None:
    """Refuse the first of these scalar functions whose slope is not that of its differences all around x0.

    Each comes with the name of the user's function that is to blame.
    """
    names, evaluate = [name for name, _ in functions], [function for _, function in functions]
    at = probed(lambda x: derivatives(lambda x: jnp.array([f(x) for f in evaluate]), (x,), (np.eye(len(x)),)), len(x0))
    for unit in UNITS[: 1 if x0.all() else None]:
        points = around(x0, unit)[1 : 1 + _POINTS]
        for step in _STEPS:
            for index in np.flatnonzero(_misses(at, points, step * sizes(x0, unit)).any(0)):
                raise InputError(
                    f"{names[index]} has a part whose slope JAX does not see, so the derivatives that the controller "
                    "is built from would be wrong. A root that is found by a loop needs jax.lax.custom_root, or a "
                    "solver of optimistix. A rounding, a table without interpolation or a stop_gradient needs a smooth "
                    "stand-in, or a jax.custom_jvp. Or give the Scenario a smooth model=, and leave the plant as it is."
                )


@np.errstate(invalid="ignore", over="ignore")
def _misses(
    at: Callable[[np.ndarray], Any], points: Float[np.ndarray, "points n"], steps: Float[np.ndarray, " n"]
) -> Bool[np.ndarray, "n functions"]:
    """Whether differences agree with each other, and nearly everywhere lie to one side of the slope."""
    values, slopes = at(points)

    def difference(steps: np.ndarray) -> np.ndarray:
        high, low = (at((points[:, None] + side * np.diag(steps)).reshape(-1, len(steps)))[0] for side in (1, -1))
        return (high - low).reshape(slopes.shape) / (2 * steps[:, None])

    wide, narrow = difference(steps), difference(steps / 4)
    is_sure = (np.abs(wide - narrow) < _SURE * np.abs(wide)) & (
        np.abs(wide) * steps[:, None] > _ROUNDING * np.abs(values[:, None])
    )
    is_apart = np.abs(wide - slopes) > _APART * np.abs(wide)
    sides = (slopes < wide, slopes > wide, np.abs(slopes) < np.abs(wide))
    return np.max([(is_sure & is_apart & side).mean(0) for side in sides], 0) >= _MOST
