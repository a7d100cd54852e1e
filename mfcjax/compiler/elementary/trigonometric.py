"""The circular functions and their inverses. Small arguments, which are the commonest, skip the reduction."""

import math
from fractions import Fraction

from mfcjax.compiler.elementary.tools import (
    ROUNDER,
    fma,
    in_parts,
    library,
    reciprocal_factorial,
    series,
    sign_bit,
    within,
)
from mfcjax.compiler.graph import F64, I64, Node, branch, where
from mfcjax.compiler.ops import Op


def _arctangent_of_one_over(n: int) -> Fraction:
    return sum((Fraction((-1) ** i, (2 * i + 1) * n ** (2 * i + 1)) for i in range(40)), Fraction(0))


_QUARTER_TURN = in_parts(8 * _arctangent_of_one_over(5) - 2 * _arctangent_of_one_over(239), 3)  # π/2, by Machin
_REDUCIBLE = 2.0**40  # beyond it, three floats are too few digits of π
_EIGHTH_TURN, _SHALLOW, _STEEP = math.pi / 4, math.sqrt(2) - 1, math.sqrt(2) + 1

# (sin r − r) / r³ and (cos r − 1) / r² in r², for |r| ≤ π/4
_SIN = series(lambda i: (-1) ** (i + 1) * reciprocal_factorial(2 * i + 3), Fraction(0), Fraction(5, 8), 5)
_COS = series(lambda i: (-1) ** (i + 1) * reciprocal_factorial(2 * i + 2), Fraction(0), Fraction(5, 8), 6)
# the same for |r| ≤ π/2
_WIDE_SIN = series(lambda i: (-1) ** (i + 1) * reciprocal_factorial(2 * i + 3), Fraction(0), Fraction(5, 2), 7)
# (atan t − t) / t³ in t², for |t| ≤ tan(π/8)
_ATAN = series(lambda i: Fraction((-1) ** (i + 1), 2 * i + 3), Fraction(0), Fraction(11, 64), 10)


def _less_turns(x: Node, count: Node, quarters: float) -> Node:
    """x − count × quarters × π/2."""
    for part in _QUARTER_TURN:
        x = fma(count, -quarters * part, x)
    return x


def _reduced(x: Node) -> tuple[Node, Node, Node]:
    """(k, sin r, cos r) with x = k π/2 + r. Only the low bits of k are right."""
    is_wide, shifted = abs(x) > _EIGHTH_TURN, x * (2 / math.pi) + ROUNDER
    r = branch(is_wide, _less_turns(x, shifted - ROUNDER, 1.0), x)
    z = r * r
    return where(is_wide, shifted.bits_as(I64), 0), r + (r * z) * _SIN(z), 1 + z * _COS(z)


def _folded(x: Node) -> Node:
    """The angle within ±π/2 that has the same sine."""
    shifted = x * (1 / math.pi) + ROUNDER
    r = _less_turns(x, shifted - ROUNDER, 2.0)
    r = (r.bits_as(I64) ^ (shifted.bits_as(I64) << 63)).bits_as(F64)
    return branch(abs(x) > _REDUCIBLE, library("asin", library("sin", x)), r)


def sin(x: Node) -> Node:
    """By half turns, which needs one polynomial instead of two. Near a crest it could pass 1 by rounding."""
    r = branch(abs(x) > math.pi / 2, _folded(x), x)
    z = r * r
    return within(r + (r * z) * _WIDE_SIN(z), 1.0)


def cos(x: Node) -> Node:
    k, sine, cosine = _reduced(x)
    value = where((k & 1).equals(0), cosine, sine)
    value = (value.bits_as(I64) ^ ((k + 1 & 2) << 62)).bits_as(F64)
    return branch(abs(x) > _EIGHTH_TURN, branch(abs(x) > _REDUCIBLE, library("cos", x), value), cosine)


def tan(x: Node) -> Node:
    k, sine, cosine = _reduced(x)
    even = (k & 1).equals(0)
    return branch(abs(x) > _REDUCIBLE, library("tan", x), where(even, sine, -cosine) / where(even, cosine, sine))


def _nearest_eighth(rise: Node, run: Node) -> tuple[Node, Node]:
    """(base, t) with atan(rise / run) = base + atan(t) and |t| ≤ tan(π/8).

    The two are numbers from 0 up, whose ratio is defined and whose sum does not overflow.
    """
    steep, middling = rise > _STEEP * run, rise > _SHALLOW * run
    t = where(steep, -run, where(middling, rise - run, rise)) / where(steep, rise, where(middling, rise + run, run))
    return where(steep, math.pi / 2, where(middling, math.pi / 4, 0.0)), t


def _shallow_atan(t: Node) -> Node:
    z = t * t
    return t * (1 + z * _ATAN(z))


def _angle(rise: Node, run: Node) -> Node:
    base, t = _nearest_eighth(rise, run)
    return base + _shallow_atan(t)


def atan(x: Node) -> Node:
    is_wide, sign = abs(x) > _SHALLOW, x.like(1).apply(Op.COPYSIGN, x)
    base, t = (sign * part for part in _nearest_eighth(abs(x), x.like(1)))
    base, t = branch(is_wide, base, -0.0), branch(is_wide, t, x)
    return base + _shallow_atan(t)


def atan2(y: Node, x: Node) -> Node:
    angle = _angle(abs(y), abs(x))
    angle = where(sign_bit(x), math.pi - angle, angle).apply(Op.COPYSIGN, y)
    size = abs(x) + abs(y)
    return branch((size < 1e-290) | (size > 1e290), library("atan2", y, x), angle)


def _other_leg(x: Node) -> Node:
    return ((1 - x) * (1 + x)).apply(Op.SQRT)


def asin(x: Node) -> Node:
    return _angle(abs(x), _other_leg(x)).apply(Op.COPYSIGN, x)


def acos(x: Node) -> Node:
    angle = _angle(_other_leg(x), abs(x))
    return where(x < 0, math.pi - angle, angle)
