"""What the elementary functions are made of: polynomials from Taylor series, exact products, the C library."""

import functools
import math
from collections.abc import Callable
from fractions import Fraction
from typing import Any

from mfcjax.compiler.graph import I64, Node, where
from mfcjax.compiler.ops import Op

ROUNDER = 1.5 * 2.0**52
"""Adding this rounds a float to a whole number, which then stands in the low bits of the sum."""

_TAYLOR_TERMS = 28


def fma(a: Node, b: Any, c: Any) -> Node:
    """a × b + c, rounded once."""
    return a.apply(Op.FMA, b, c)


def in_parts(value: Fraction, count: int) -> list[float]:
    """Floats that sum to `value`, each holding what the ones before left."""
    parts = []
    for _ in range(count):
        parts.append(float(value - sum(map(Fraction, parts))))
    return parts


def within(x: Node, bound: float) -> Node:
    """Clamped, and a NaN stays."""
    x = where(x > bound, bound, x)
    return where(x < -bound, -bound, x)


def sign_bit(x: Node) -> Node:
    return x.bits_as(I64) < 0


def library(name: str, *args: Node) -> Node:
    """The C library's function, called for each lane. That is slow, so it belongs in a `branch`."""
    return args[0].graph.apply(Op.LIBRARY, *args, detail=name)


def _shifted_chebyshev(degree: int, low: Fraction, high: Fraction) -> list[Fraction]:
    """The coefficients of Chebyshev's polynomial for the interval, from the constant one up."""
    slope, offset = 2 / (high - low), -(high + low) / (high - low)
    before, now = [Fraction(1)], [offset, slope]
    for _ in range(degree - 1):
        terms = zip([0, *now], [*now, 0], [*before, 0, 0], strict=True)
        before, now = now, [2 * (slope * a + offset * b) - c for a, b, c in terms]
    return now


def series(term: Callable[[int], Fraction], low: Fraction, high: Fraction, degree: int) -> Callable[[Node], Node]:
    """Σ term(i) xⁱ on [low, high], economised to `degree` by Chebyshev's polynomials in exact arithmetic."""

    @functools.cache
    def coefficients() -> list[float]:
        reach = float(max(-low, high))
        kept = [term(i) for i in range(_TAYLOR_TERMS) if i <= degree or abs(term(i)) * reach**i > 1e-19]
        while len(kept) > degree + 1:
            chebyshev = _shifted_chebyshev(len(kept) - 1, low, high)
            scale = kept[-1] / chebyshev[-1]
            kept = [a - scale * c for a, c in zip(kept[:-1], chebyshev, strict=False)]
        return [float(c) for c in kept]

    return lambda x: polynomial(x, coefficients())


def polynomial(x: Node, coefficients: list[Any]) -> Node:
    """Estrin's scheme, whose chain of dependent operations is far shorter than Horner's."""
    terms = [x.like(c) for c in coefficients]
    while len(terms) > 1:
        pairs = [a + b * x for a, b in zip(terms[::2], terms[1::2], strict=False)]
        terms, x = pairs + terms[2 * len(pairs) :], x * x
    return terms[0]


def reciprocal_factorial(n: int) -> Fraction:
    return Fraction(1, math.factorial(n))
