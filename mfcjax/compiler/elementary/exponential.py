"""Exponentials, logarithms, powers and the hyperbolic functions."""

import math
from fractions import Fraction

from mfcjax.compiler.elementary.tools import ROUNDER, fma, in_parts, reciprocal_factorial, series, sign_bit, within
from mfcjax.compiler.graph import F64, I64, Node, where
from mfcjax.compiler.ops import Op

_LN2, _LN2_REST = in_parts(2 * sum(Fraction(1, (2 * i + 1) * 3 ** (2 * i + 1)) for i in range(40)), 2)  # pyright: ignore
_TWO_THIRDS, _TWO_THIRDS_REST = in_parts(Fraction(2, 3), 2)
_BITS_OF_ROOT_HALF = 0x3FE6A09E667F3BCD
_LARGE = 40.0  # e⁻⁴⁰ is lost beside 1

# (eʳ − 1 − r) / r² for |r| ≤ ln 2 / 2
_EXP = series(lambda i: reciprocal_factorial(i + 2), Fraction(-7, 20), Fraction(7, 20), 10)
# (2 atanh s − 2s − 2s³/3) / s⁵ in s², for |s| ≤ 3 − 2√2
_ATANH = series(lambda i: Fraction(2, 2 * i + 5), Fraction(0), Fraction(3, 100), 7)


def _power_of_two(k: Node) -> Node:
    return ((k + 1023) << 52).bits_as(F64)


def _whole(x: Node) -> tuple[Node, Node]:
    """The nearest whole number, as a float and as an integer."""
    shifted = x + ROUNDER
    return shifted - ROUNDER, shifted.bits_as(I64) - x.like(ROUNDER).bits_as(I64)


def _reduced(x: Node, rest: Node | float = 0.0) -> tuple[Node, Node]:
    """(k, p) with exp(x + rest) = 2ᵏ (1 + p)."""
    count, k = _whole(x * (1 / _LN2))
    r = fma(count, -_LN2, x) + (rest - count * _LN2_REST)
    return k, r + (r * r) * _EXP(r)


def _scaled(k: Node, p: Node) -> Node:
    """2ᵏ (1 + p). Two factors reach the ends of the range, and overflow or underflow as they should."""
    half = k >> 1
    return ((1 + p) * _power_of_two(half)) * _power_of_two(k - half)


def exp(x: Node) -> Node:
    return _scaled(*_reduced(within(x, 760)))


def exp2(x: Node) -> Node:
    x = within(x, 1100)
    count, k = _whole(x)
    r = (x - count) * _LN2
    return _scaled(k, r + (r * r) * _EXP(r))


def _moderate_expm1(x: Node) -> Node:
    k, p = _reduced(within(x, _LARGE))
    scale = _power_of_two(k)
    return fma(scale, p, scale - 1)


def expm1(x: Node) -> Node:
    return where(x > _LARGE, exp(x), _moderate_expm1(x))


def logistic(x: Node) -> Node:
    return 1 / (1 + exp(-x))


def _split(x: Node) -> tuple[Node, Node]:
    """(k, f) with x = 2ᵏ (1 + f) and 1 + f between √½ and √2, for a finite x above 0."""
    subnormal = x < 2.0**-1022
    bits = where(subnormal, x * 2.0**54, x).bits_as(I64)
    k = (bits - _BITS_OF_ROOT_HALF) >> 52
    as_float = (k + x.like(ROUNDER).bits_as(I64)).bits_as(F64) - ROUNDER
    return as_float - where(subnormal, 54.0, 0.0), (bits - (k << 52)).bits_as(F64) - 1


def _log_at_the_ends(x: Node, inside: Node) -> Node:
    return where((x > 0) & (x < math.inf), inside, where(x.equals(0), -math.inf, where(x < 0, math.nan, x)))


def log(x: Node) -> Node:
    k, f = _split(x)
    s = f / (2 + f)
    z = s * s
    tail = s * (z * (_TWO_THIRDS + z * _ATANH(z)) - f)  # log(1 + f) − f, as 2s = f − s f
    return _log_at_the_ends(x, k * _LN2 + (f + (tail + k * _LN2_REST)))


def log1p(x: Node) -> Node:
    rounded = 1 + x
    lost = (x - (rounded - 1)) / rounded
    return log(rounded) + where(lost.equals(lost), lost, 0)


def _exact_sum(large: Node, small: Node) -> tuple[Node, Node]:
    total = large + small
    return total, (large - total) + small


def _exact_product(a: Node, b: Node | float) -> tuple[Node, Node]:
    product = a * b
    return product, fma(a, b, -product)


def _long_log(x: Node) -> tuple[Node, Node]:
    """log x as a float and its rest, to about 66 bits: a power multiplies its error by up to 700."""
    k, f = _split(x)
    divisor, divisor_rest = _exact_sum(f.like(2), f)
    s = f / divisor
    s_rest = (fma(-s, divisor, f) - s * divisor_rest) / divisor
    z, z_rest = _exact_product(s, s)
    cube, cube_rest = _exact_product(z, s)
    cubic, cubic_rest = _exact_product(cube, _TWO_THIRDS)
    cubic_rest += (cube_rest + z_rest * s) * _TWO_THIRDS + cube * _TWO_THIRDS_REST
    fraction, fraction_rest = _exact_sum(2 * s, cubic)
    fraction_rest += cubic_rest + 2 * s_rest * (1 + z + z * z) + cube * z * _ATANH(z)
    whole, whole_rest = _exact_product(k, _LN2)
    total, total_rest = _exact_sum(whole, fraction)
    return _exact_sum(total, total_rest + fraction_rest + whole_rest + k * _LN2_REST)


def power(x: Node, y: Node) -> Node:
    size = abs(x)
    logarithm, logarithm_rest = _long_log(size)
    exponent, rest = _exact_product(_log_at_the_ends(size, logarithm), y)
    rest = where(abs(exponent) < 760, rest + logarithm_rest * y, 0)
    result = _scaled(*_reduced(within(exponent, 760), rest))
    result = where(y.equals(0) | x.equals(1) | (size.equals(1) & y.equals(y)), 1, result)
    whole = y.apply(Op.RINT).equals(y)
    odd = whole & (0.5 * y).apply(Op.RINT).differs(0.5 * y)
    return where((x < 0) & (size < math.inf) & ~whole, math.nan, where(odd & sign_bit(x), -result, result))


def cbrt(x: Node) -> Node:
    size = abs(x)
    guess = exp(log(size) * (1 / 3))
    root = guess - (guess - size / (guess * guess)) * (1 / 3)  # a step of Newton's method
    return where((size > 0) & (size < math.inf), root.apply(Op.COPYSIGN, x), x)


def _half_exp(x: Node) -> Node:
    k, p = _reduced(within(x, 760))
    return _scaled(k - 1, p)


def sinh(x: Node) -> Node:
    p = _moderate_expm1(abs(x))
    return where(abs(x) > _LARGE, _half_exp(abs(x)), 0.5 * (p + p / (p + 1))).apply(Op.COPYSIGN, x)


def cosh(x: Node) -> Node:
    half = _half_exp(abs(x))
    return half + 0.25 / half


def tanh(x: Node) -> Node:
    p = _moderate_expm1(2 * abs(x))
    return (p / (p + 2)).apply(Op.COPYSIGN, x)


def _log_of_double_if(huge: Node, x: Node, otherwise: Node) -> Node:
    """log 2x where x² would overflow, and else log(1 + `otherwise`)."""
    return log1p(where(huge, x, otherwise)) + where(huge, _LN2, 0.0)


def asinh(x: Node) -> Node:
    a = abs(x)
    return _log_of_double_if(a > 1e100, a, a + a * a / (1 + (1 + a * a).apply(Op.SQRT))).apply(Op.COPYSIGN, x)


def acosh(x: Node) -> Node:
    t = x - 1
    return where(x < 1, math.nan, _log_of_double_if(x > 1e100, x, t + (t * (t + 2)).apply(Op.SQRT)))


def atanh(x: Node) -> Node:
    a = abs(x)
    return (0.5 * log1p(2 * a / (1 - a))).apply(Op.COPYSIGN, x)
