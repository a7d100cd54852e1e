"""The remainder, and the error function with its inverse."""

import functools
import math

import numpy as np

from mfcjax.compiler.elementary.exponential import log, log1p
from mfcjax.compiler.elementary.tools import fma, library
from mfcjax.compiler.graph import Node, branch, where

_SHIFT, _DEGREE = 3.0, 56
_SPAN = math.log(_SHIFT), math.log(_SHIFT + 36.1)  # 1 − x² is at least e^−36.1


def remainder(a: Node, b: Node) -> Node:
    """C's fmod. It is exact."""
    quotient = (abs(a) / abs(b)).apply("floor")
    rest = fma(-quotient, abs(b), abs(a))
    rest = where(rest < 0, rest + abs(b), rest)  # the quotient was rounded up to a whole number
    beyond = (quotient > 2.0**51) | abs(b).equals(math.inf)
    return branch(beyond, library("fmod", a, b), rest.apply("copysign", a))


def erf(x: Node) -> Node:
    return library("erf", x)


def erfc(x: Node) -> Node:
    return library("erfc", x)


@functools.cache
def _inverse_series() -> list[float]:
    """Chebyshev's series for erfinv(x) / (x √(w + 3)) in log(w + 3), where w = −log(1 − x²)."""
    from scipy import fft, special

    nodes = np.cos(np.pi * (np.arange(_DEGREE + 1) + 0.5) / (_DEGREE + 1))
    w = np.exp(np.mean(_SPAN) + nodes * np.diff(_SPAN) / 2) - _SHIFT
    x = np.sqrt(-np.expm1(-w))
    inverse = np.where(x < 0.5, special.erfinv(x), special.erfcinv(np.exp(-w) / (1 + x)))
    first, *rest = np.asarray(fft.dct(inverse / (x * np.sqrt(w + _SHIFT)))) / (_DEGREE + 1)
    return [first / 2, *rest]


def erf_inv(x: Node) -> Node:
    """It makes normal draws of uniform ones."""
    shifted = _SHIFT - where(abs(x) < 0.5, log1p(-(x * x)), log((1 - x) * (1 + x)))
    t = (log(shifted) - float(np.mean(_SPAN))) * (2 / (_SPAN[1] - _SPAN[0]))
    now, before = x.like(0), x.like(0)
    for coefficient in _inverse_series()[:0:-1]:  # Clenshaw's recurrence
        now, before = (2 * t) * now + (coefficient - before), now
    ratio = t * now + (_inverse_series()[0] - before)
    return x * where(abs(x).equals(1), math.inf, ratio * shifted.apply("sqrt"))
