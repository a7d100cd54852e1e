"""Polynomial sin, cos and atan. They vectorise; XLA's float64 ones call libm element by element."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

_PI_HEAD = 3.141592651605606  # 30 bits, so that its whole multiples are exact
_PI_TAIL = 1.984187159361081e-09


def _fit(f: Callable[[np.ndarray], np.ndarray], upper: float, degree: int) -> Callable[[Array], Array]:
    series = np.polynomial.Chebyshev.interpolate(f, degree, [0, upper])
    coefficients = series.convert(kind=np.polynomial.Polynomial).coef.tolist()

    def horner(z: Array) -> Array:
        total = coefficients[-1]
        for c in coefficients[-2::-1]:
            total = total * z + c
        return total

    return horner


_SINC = _fit(lambda z: np.sinc(np.sqrt(z) / np.pi), (np.pi / 2) ** 2, 6)
_ATANC = _fit(lambda z: np.arctan(np.sqrt(z)) / np.sqrt(z), 1, 14)


def _sine(x: Float[Array, ""], shift: float) -> Float[Array, ""]:
    """sin(x + shift π), by reduction to [−π/2, π/2]."""
    turns = lax.round(x * (1 / np.pi) + shift, lax.RoundingMethod.TO_NEAREST_EVEN)
    rest = (x - (turns - shift) * _PI_HEAD) - (turns - shift) * _PI_TAIL
    sign = 1 - 4 * (turns * 0.5 - jnp.floor(turns * 0.5))
    return sign * rest * _SINC(rest * rest)


def sin(x: Float[Array, ""]) -> Float[Array, ""]:
    return _sine(x, 0.0)


def cos(x: Float[Array, ""]) -> Float[Array, ""]:
    return _sine(x, 0.5)


def atan(x: Float[Array, ""]) -> Float[Array, ""]:
    large = jnp.abs(x) > 1
    y = jnp.where(large, 1 / x, x)
    angle = y * _ATANC(y * y)
    return jnp.where(large, jnp.where(x > 0, np.pi / 2, -np.pi / 2) - angle, angle)
