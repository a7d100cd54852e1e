"""The elementary functions in float64, as arithmetic on nodes, so that they vectorise. Each is within 4 ulp."""

import functools
import math
from collections.abc import Callable
from fractions import Fraction
from typing import Any

import numpy as np

from mfcjax.compiler.graph import F64, I64, Node, branch, where
from mfcjax.compiler.ops import Op

_ROUNDER = 1.5 * 2.0**52
"""Adding this rounds a float to a whole number, which then stands in the low bits of the sum."""

_TAYLOR_TERMS = 28  # enough for float64 on every interval below


def _fma(a: Node, b: Any, c: Any) -> Node:
    """a × b + c, rounded once."""
    return a.apply(Op.FMA, b, c)


def _in_parts(value: Fraction, count: int) -> list[float]:
    """Floats that sum to `value`, each holding what the ones before left."""
    parts = []
    for _ in range(count):
        parts.append(float(value - sum(map(Fraction, parts))))
    return parts


def _within(x: Node, bound: float) -> Node:
    """Clamped, and a NaN stays."""
    x = where(x > bound, bound, x)
    return where(x < -bound, -bound, x)


def _sign_bit(x: Node) -> Node:
    return x.bits_as(I64) < 0


def _library(name: str, *args: Node) -> Node:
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


def _series(term: Callable[[int], Fraction], low: Fraction, high: Fraction, degree: int) -> Callable[[Node], Node]:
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

    return lambda x: _polynomial(x, coefficients())


def _polynomial(x: Node, coefficients: list[Any]) -> Node:
    """Estrin's scheme, whose chain of dependent operations is far shorter than Horner's."""
    terms = [x.like(c) for c in coefficients]
    while len(terms) > 1:
        pairs = [a + b * x for a, b in zip(terms[::2], terms[1::2], strict=False)]
        terms, x = pairs + terms[2 * len(pairs) :], x * x
    return terms[0]


def _reciprocal_factorial(n: int) -> Fraction:
    return Fraction(1, math.factorial(n))


# Exponentials, logarithms, powers and the hyperbolic functions

_LN2, _LN2_REST = _in_parts(2 * sum(Fraction(1, (2 * i + 1) * 3 ** (2 * i + 1)) for i in range(40)), 2)  # pyright: ignore
_TWO_THIRDS, _TWO_THIRDS_REST = _in_parts(Fraction(2, 3), 2)
_BITS_OF_ROOT_HALF = 0x3FE6A09E667F3BCD
_EXP_SATURATES = 40.0  # e⁻⁴⁰ is lost beside 1

# (eʳ − 1 − r) / r² for |r| ≤ ln 2 / 2
_EXP = _series(lambda i: _reciprocal_factorial(i + 2), Fraction(-7, 20), Fraction(7, 20), 10)
# (2 atanh s − 2s − 2s³/3) / s⁵ in s², for |s| ≤ 3 − 2√2
_ATANH = _series(lambda i: Fraction(2, 2 * i + 5), Fraction(0), Fraction(3, 100), 7)


def _power_of_two(k: Node) -> Node:
    return ((k + 1023) << 52).bits_as(F64)


def _whole(x: Node) -> tuple[Node, Node]:
    """The nearest whole number, as a float and as an integer."""
    shifted = x + _ROUNDER
    return shifted - _ROUNDER, shifted.bits_as(I64) - x.like(_ROUNDER).bits_as(I64)


def _reduced_exp(x: Node, rest: Node | float = 0.0) -> tuple[Node, Node]:
    """(k, p) with exp(x + rest) = 2ᵏ (1 + p)."""
    count, k = _whole(x * (1 / _LN2))
    r = _fma(count, -_LN2, x) + (rest - count * _LN2_REST)
    return k, r + (r * r) * _EXP(r)


def _scaled(k: Node, p: Node) -> Node:
    """2ᵏ (1 + p). Two factors reach the ends of the range, and overflow or underflow as they should."""
    half = k >> 1
    return ((1 + p) * _power_of_two(half)) * _power_of_two(k - half)


def exp(x: Node) -> Node:
    return _scaled(*_reduced_exp(_within(x, 760)))


def exp2(x: Node) -> Node:
    x = _within(x, 1100)
    count, k = _whole(x)
    r = (x - count) * _LN2
    return _scaled(k, r + (r * r) * _EXP(r))


def _moderate_expm1(x: Node) -> Node:
    k, p = _reduced_exp(_within(x, _EXP_SATURATES))
    scale = _power_of_two(k)
    return _fma(scale, p, scale - 1)


def expm1(x: Node) -> Node:
    return where(x > _EXP_SATURATES, exp(x), _moderate_expm1(x))


def logistic(x: Node) -> Node:
    return 1 / (1 + exp(-x))


def _exponent_and_fraction(x: Node) -> tuple[Node, Node]:
    """(k, f) with x = 2ᵏ (1 + f) and 1 + f between √½ and √2, for a finite x above 0."""
    subnormal = x < 2.0**-1022
    bits = where(subnormal, x * 2.0**54, x).bits_as(I64)
    k = (bits - _BITS_OF_ROOT_HALF) >> 52
    as_float = (k + x.like(_ROUNDER).bits_as(I64)).bits_as(F64) - _ROUNDER
    return as_float - where(subnormal, 54.0, 0.0), (bits - (k << 52)).bits_as(F64) - 1


def _log_at_the_ends(x: Node, inside: Node) -> Node:
    return where((x > 0) & (x < math.inf), inside, where(x.equals(0), -math.inf, where(x < 0, math.nan, x)))


def log(x: Node) -> Node:
    k, f = _exponent_and_fraction(x)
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
    return product, _fma(a, b, -product)


def _long_log(x: Node) -> tuple[Node, Node]:
    """log x as a float and its rest, to about 66 bits: a power multiplies its error by up to 700."""
    k, f = _exponent_and_fraction(x)
    divisor, divisor_rest = _exact_sum(f.like(2), f)
    s = f / divisor
    s_rest = (_fma(-s, divisor, f) - s * divisor_rest) / divisor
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
    result = _scaled(*_reduced_exp(_within(exponent, 760), rest))
    result = where(y.equals(0) | x.equals(1) | (size.equals(1) & y.equals(y)), 1, result)
    whole = y.apply(Op.RINT).equals(y)
    odd = whole & (0.5 * y).apply(Op.RINT).differs(0.5 * y)
    return where((x < 0) & (size < math.inf) & ~whole, math.nan, where(odd & _sign_bit(x), -result, result))


def cbrt(x: Node) -> Node:
    size = abs(x)
    guess = exp(log(size) * (1 / 3))
    root = guess - (guess - size / (guess * guess)) * (1 / 3)  # a step of Newton's method
    return where((size > 0) & (size < math.inf), root.apply(Op.COPYSIGN, x), x)


def _half_exp(x: Node) -> Node:
    k, p = _reduced_exp(_within(x, 760))
    return _scaled(k - 1, p)


def sinh(x: Node) -> Node:
    p = _moderate_expm1(abs(x))
    return where(abs(x) > _EXP_SATURATES, _half_exp(abs(x)), 0.5 * (p + p / (p + 1))).apply(Op.COPYSIGN, x)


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


# The circular functions and their inverses. Small arguments, which are the commonest, skip the reduction


def _arctangent_of_one_over(n: int) -> Fraction:
    return sum((Fraction((-1) ** i, (2 * i + 1) * n ** (2 * i + 1)) for i in range(40)), Fraction(0))


_QUARTER_TURN = _in_parts(8 * _arctangent_of_one_over(5) - 2 * _arctangent_of_one_over(239), 3)  # π/2, by Machin
_MAX_REDUCIBLE = 2.0**40  # beyond it, three floats are too few digits of π
_EIGHTH_TURN = math.pi / 4
_TAN_PI_8 = math.sqrt(2) - 1
_TAN_3PI_8 = math.sqrt(2) + 1

# (sin r − r) / r³ and (cos r − 1) / r² in r², for |r| ≤ π/4
_SIN = _series(lambda i: (-1) ** (i + 1) * _reciprocal_factorial(2 * i + 3), Fraction(0), Fraction(5, 8), 5)
_COS = _series(lambda i: (-1) ** (i + 1) * _reciprocal_factorial(2 * i + 2), Fraction(0), Fraction(5, 8), 6)
# the same for |r| ≤ π/2
_WIDE_SIN = _series(lambda i: (-1) ** (i + 1) * _reciprocal_factorial(2 * i + 3), Fraction(0), Fraction(5, 2), 7)
# (atan t − t) / t³ in t², for |t| ≤ tan(π/8)
_ATAN = _series(lambda i: Fraction((-1) ** (i + 1), 2 * i + 3), Fraction(0), Fraction(11, 64), 10)


def _less_turns(x: Node, count: Node, quarters: float) -> Node:
    """x − count × quarters × π/2."""
    for part in _QUARTER_TURN:
        x = _fma(count, -quarters * part, x)
    return x


def _reduced_angle(x: Node) -> tuple[Node, Node, Node]:
    """(k, sin r, cos r) with x = k π/2 + r. Only the low bits of k are right."""
    is_wide, shifted = abs(x) > _EIGHTH_TURN, x * (2 / math.pi) + _ROUNDER
    r = branch(is_wide, _less_turns(x, shifted - _ROUNDER, 1.0), x)
    z = r * r
    return where(is_wide, shifted.bits_as(I64), 0), r + (r * z) * _SIN(z), 1 + z * _COS(z)


def _folded(x: Node) -> Node:
    """The angle within ±π/2 that has the same sine."""
    shifted = x * (1 / math.pi) + _ROUNDER
    r = _less_turns(x, shifted - _ROUNDER, 2.0)
    r = (r.bits_as(I64) ^ (shifted.bits_as(I64) << 63)).bits_as(F64)
    return branch(abs(x) > _MAX_REDUCIBLE, _library("asin", _library("sin", x)), r)


def sin(x: Node) -> Node:
    """By half turns, which needs one polynomial instead of two. Near a crest it could pass 1 by rounding."""
    r = branch(abs(x) > math.pi / 2, _folded(x), x)
    z = r * r
    return _within(r + (r * z) * _WIDE_SIN(z), 1.0)


def cos(x: Node) -> Node:
    k, sine, cosine = _reduced_angle(x)
    value = where((k & 1).equals(0), cosine, sine)
    value = (value.bits_as(I64) ^ (((k + 1) & 2) << 62)).bits_as(F64)
    return branch(abs(x) > _EIGHTH_TURN, branch(abs(x) > _MAX_REDUCIBLE, _library("cos", x), value), cosine)


def tan(x: Node) -> Node:
    k, sine, cosine = _reduced_angle(x)
    even = (k & 1).equals(0)
    return branch(abs(x) > _MAX_REDUCIBLE, _library("tan", x), where(even, sine, -cosine) / where(even, cosine, sine))


def _nearest_eighth(rise: Node, run: Node) -> tuple[Node, Node]:
    """(base, t) with atan(rise / run) = base + atan(t) and |t| ≤ tan(π/8).

    The two are numbers from 0 up, whose ratio is defined and whose sum does not overflow.
    """
    steep, middling = rise > _TAN_3PI_8 * run, rise > _TAN_PI_8 * run
    t = where(steep, -run, where(middling, rise - run, rise)) / where(steep, rise, where(middling, rise + run, run))
    return where(steep, math.pi / 2, where(middling, math.pi / 4, 0.0)), t


def _shallow_atan(t: Node) -> Node:
    z = t * t
    return t * (1 + z * _ATAN(z))


def _angle(rise: Node, run: Node) -> Node:
    base, t = _nearest_eighth(rise, run)
    return base + _shallow_atan(t)


def atan(x: Node) -> Node:
    is_wide, sign = abs(x) > _TAN_PI_8, x.like(1).apply(Op.COPYSIGN, x)
    base, t = (sign * part for part in _nearest_eighth(abs(x), x.like(1)))
    base, t = branch(is_wide, base, -0.0), branch(is_wide, t, x)
    return base + _shallow_atan(t)


def atan2(y: Node, x: Node) -> Node:
    angle = _angle(abs(y), abs(x))
    angle = where(_sign_bit(x), math.pi - angle, angle).apply(Op.COPYSIGN, y)
    size = abs(x) + abs(y)
    return branch((size < 1e-290) | (size > 1e290), _library("atan2", y, x), angle)


def _other_leg(x: Node) -> Node:
    return ((1 - x) * (1 + x)).apply(Op.SQRT)


def asin(x: Node) -> Node:
    return _angle(abs(x), _other_leg(x)).apply(Op.COPYSIGN, x)


def acos(x: Node) -> Node:
    angle = _angle(_other_leg(x), abs(x))
    return where(x < 0, math.pi - angle, angle)


# The remainder, and the error function with its inverse

_TAIL = 6.25  # of −log(1 − x²), where erfinv changes its series
_TAIL_SPAN = math.log(36.1 / _TAIL)  # 1 − x² is at least e^−36.1
_CHEBYSHEV_NODES = 512  # far more than the degree, so that their rounding averages out


def remainder(a: Node, b: Node) -> Node:
    """C's fmod. It is exact."""
    quotient = (abs(a) / abs(b)).apply(Op.FLOOR)
    rest = _fma(-quotient, abs(b), abs(a))
    rest = where(rest < 0, rest + abs(b), rest)  # the quotient was rounded up to a whole number
    beyond = (quotient > 2.0**51) | abs(b).equals(math.inf)
    return branch(beyond, _library("fmod", a, b), rest.apply(Op.COPYSIGN, a))


def erf(x: Node) -> Node:
    return _library("erf", x)


def erfc(x: Node) -> Node:
    return _library("erfc", x)


def _inverse_ratio(w: np.ndarray) -> np.ndarray:
    """erfinv(x) / x, where w = −log(1 − x²)."""
    from scipy import special

    x = np.sqrt(-np.expm1(-w))
    return np.where(x < 0.5, special.erfinv(x), special.erfcinv(np.exp(-w) / (1 + x))) / x


def _interpolating(function: Callable[[np.ndarray], np.ndarray], degree: int) -> list[float]:
    """The polynomial through Chebyshev's nodes on [−1, 1], from the constant coefficient up."""
    from scipy import fft

    nodes = np.cos(np.pi * (np.arange(_CHEBYSHEV_NODES) + 0.5) / _CHEBYSHEV_NODES)
    first, *rest = np.asarray(fft.dct(function(nodes)))[: degree + 1] / _CHEBYSHEV_NODES
    return np.polynomial.chebyshev.cheb2poly([first / 2, *rest]).tolist()


@functools.cache
def _inverse_series() -> tuple[list[float], list[float]]:
    """For that ratio: in w up to `_TAIL`, and in log w beyond, each scaled to [−1, 1]."""
    central = _interpolating(lambda t: _inverse_ratio(_TAIL / 2 * (t + 1)), 24)
    return central, _interpolating(lambda t: _inverse_ratio(_TAIL * np.exp(_TAIL_SPAN / 2 * (t + 1))), 26)


def erf_inv(x: Node) -> Node:
    """It makes normal draws of uniform ones. One in a thousand of those lies in the tail."""
    w, (central, tail) = -log((1 - x) * (1 + x)), _inverse_series()
    far = where(abs(x).equals(1), math.inf, _polynomial(log(w * (1 / _TAIL)) * (2 / _TAIL_SPAN) - 1, tail))
    return x * branch(w > _TAIL, far, _polynomial(w * (2 / _TAIL) - 1, central))


EXPANSIONS: dict[Op, Callable[..., Node]] = {
    Op.EXP: exp,
    Op.EXP2: exp2,
    Op.EXPM1: expm1,
    Op.LOG: log,
    Op.LOG1P: log1p,
    Op.LOGISTIC: logistic,
    Op.POW: power,
    Op.CBRT: cbrt,
    Op.SINH: sinh,
    Op.COSH: cosh,
    Op.TANH: tanh,
    Op.ASINH: asinh,
    Op.ACOSH: acosh,
    Op.ATANH: atanh,
    Op.SIN: sin,
    Op.COS: cos,
    Op.TAN: tan,
    Op.ASIN: asin,
    Op.ACOS: acos,
    Op.ATAN: atan,
    Op.ATAN2: atan2,
    Op.REM: remainder,
    Op.ERF: erf,
    Op.ERFC: erfc,
    Op.ERF_INV: erf_inv,
}
