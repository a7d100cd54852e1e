"""The remainder, and the error function with its inverse."""

import functools
import math
from collections.abc import Callable

import numpy as np

from mfcjax.compiler.elementary.exponential import log
from mfcjax.compiler.elementary.tools import fma, library, polynomial
from mfcjax.compiler.graph import Node, branch, where
from mfcjax.compiler.ops import Op

_TAIL = 6.25
_TAIL_SPAN = math.log(36.1 / _TAIL)  # 1 − x² is at least e^−36.1
_NODES = 512  # far more than the degree, so that their rounding averages out


def remainder(a: Node, b: Node) -> Node:
    """C's fmod. It is exact."""
    quotient = (abs(a) / abs(b)).apply(Op.FLOOR)
    rest = fma(-quotient, abs(b), abs(a))
    rest = where(rest < 0, rest + abs(b), rest)  # the quotient was rounded up to a whole number
    beyond = (quotient > 2.0**51) | abs(b).equals(math.inf)
    return branch(beyond, library("fmod", a, b), rest.apply(Op.COPYSIGN, a))


def erf(x: Node) -> Node:
    return library("erf", x)


def erfc(x: Node) -> Node:
    return library("erfc", x)


def _inverse_ratio(w: np.ndarray) -> np.ndarray:
    """erfinv(x) / x, where w = −log(1 − x²)."""
    from scipy import special

    x = np.sqrt(-np.expm1(-w))
    return np.where(x < 0.5, special.erfinv(x), special.erfcinv(np.exp(-w) / (1 + x))) / x


def _interpolating(function: Callable[[np.ndarray], np.ndarray], degree: int) -> list[float]:
    """The polynomial through Chebyshev's nodes on [−1, 1], from the constant coefficient up."""
    from scipy import fft

    nodes = np.cos(np.pi * (np.arange(_NODES) + 0.5) / _NODES)
    first, *rest = np.asarray(fft.dct(function(nodes)))[: degree + 1] / _NODES
    return np.polynomial.chebyshev.cheb2poly([first / 2, *rest]).tolist()


@functools.cache
def _inverse_series() -> tuple[list[float], list[float]]:
    """For that ratio: in w up to `_TAIL`, and in log w beyond, each scaled to [−1, 1]."""
    central = _interpolating(lambda t: _inverse_ratio(_TAIL / 2 * (t + 1)), 24)
    return central, _interpolating(lambda t: _inverse_ratio(_TAIL * np.exp(_TAIL_SPAN / 2 * (t + 1))), 26)


def erf_inv(x: Node) -> Node:
    """It makes normal draws of uniform ones. One in a thousand of those lies in the tail."""
    w, (central, tail) = -log((1 - x) * (1 + x)), _inverse_series()
    far = where(abs(x).equals(1), math.inf, polynomial(log(w * (1 / _TAIL)) * (2 / _TAIL_SPAN) - 1, tail))
    return x * branch(w > _TAIL, far, polynomial(w * (2 / _TAIL) - 1, central))
