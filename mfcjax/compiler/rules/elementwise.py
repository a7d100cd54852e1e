"""Primitives that act on each entry alone. Where C leaves a result undefined, they give what XLA does."""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from mfcjax.compiler.arrays import Value, each, pick
from mfcjax.compiler.elementary import EXPANSIONS
from mfcjax.compiler.graph import BOOL, Node, where
from mfcjax.compiler.ops import COMPARISONS, Op
from mfcjax.compiler.translate import Translator, Unhandled, result_type, rule

_MAX_EXPANDED_POWER = 4  # a whole power up to this is written as products
_NAMED_AS_IN_JAX = [Op.ADD, Op.SUB, Op.MUL, Op.NEG, Op.MAX, Op.MIN, Op.AND, Op.OR, Op.XOR, *COMPARISONS]
_NAMED_AS_IN_JAX += [Op.SQRT, Op.FLOOR, Op.CEIL, Op.STOP_GRADIENT]


def _integer(x: Node, kind: str) -> np.dtype:
    """The signed (`i`) or unsigned (`u`) integers as wide as x."""
    return np.dtype(f"{kind}{x.dtype.itemsize}")


def converted(x: Node, dtype: np.dtype) -> Node:
    """A float saturates on its way to an integer, and NaN becomes 0."""
    if dtype == BOOL:
        return x if x.dtype == BOOL else x.differs(0)
    if x.dtype.kind != "f" or dtype.kind == "f":
        return x.to(dtype)
    limits = np.iinfo(dtype)
    low, high = x <= float(limits.min), x >= float(limits.max + 1)
    inside = where(low | high | x.differs(x), 0, x).to(dtype)
    return where(low, limits.min, where(high, limits.max, inside))


def _whole_power(x: Node, exponent: int) -> Node:
    if exponent < 0:
        return 1 / _whole_power(x, -exponent)
    result = x.like(1)
    while exponent:  # in JAX's order, which decides the last bit
        if exponent % 2:
            result = result * x
        x, exponent = x * x, exponent // 2
    return result


def _power(x: Node, y: Node) -> Node:
    if y.is_constant and abs(y.value) <= _MAX_EXPANDED_POWER and y.value == int(y.value):
        return _whole_power(x, int(y.value))
    return x.apply(Op.POW, y.to(x.dtype))


def _division(op: Op, a: Node, b: Node) -> Node:
    if a.dtype.kind == "f":
        return a / b if op is Op.DIV and not a.graph.strict else a.apply(op, b)
    by_zero = b.equals(0)
    overflows = a.equals(np.iinfo(a.dtype).min) & b.equals(-1) if a.dtype.kind == "i" else by_zero
    result = a.apply(op, where(by_zero | overflows, 1, b))
    return where(by_zero, a.like(-1) if op is Op.DIV else a, result)


def _shift(op: Op, kind: str, x: Node, count: Node) -> Node:
    bits, count, last = x.to(_integer(x, kind)), count.to(_integer(x, "u")), 8 * x.dtype.itemsize - 1
    shifted = bits.apply(op, count.at_most(last).to(bits.dtype))
    return (shifted if kind == "i" else where(count > last, 0, shifted)).to(x.dtype)


def _clamp(low: Node, x: Node, high: Node) -> Node:
    """At a bound it has no slope in any operand, unlike `max` and `min`."""
    if x.dtype.kind != "f":
        return x.clamped(low, high)
    inside = where((low < x) & (x < high), x, 0)
    moving = inside + where((x < low) & (low < high), low, 0) + where(high < x, high, 0)
    return x.clamped(low, high).apply(Op.MOVES_LIKE, moving)


def _sign(x: Node) -> Node:
    return where(x > 0, 1, where(x < 0, -1, x.apply(Op.STOP_GRADIENT)))


def _rounded(eqn: Any, x: Node) -> Node:
    if eqn.params["rounding_method"] == 1:  # ties go to the even number
        return x.apply(Op.RINT)
    below = abs(x).apply(Op.FLOOR)
    return where(abs(x) - below >= 0.5, below + 1, below).apply(Op.COPYSIGN, x)


def _next_after(x: Node, target: Node) -> Node:
    bits = x.bits_as(_integer(x, "i"))
    moved = where((x < target) ^ (x < 0), bits + 1, bits - 1).bits_as(x.dtype)
    moved = where(x.equals(0), bits.like(1).bits_as(x.dtype).apply(Op.COPYSIGN, target), moved)
    return where(x.differs(x) | target.differs(target), math.nan, where(x.equals(target), target, moved))


def rank(x: Node) -> Node:
    """An integer that sorts as x does in IEEE's total order."""
    if x.dtype.kind != "f":
        return x
    bits = x.bits_as(_integer(x, "i"))
    return where(bits < 0, bits ^ np.iinfo(bits.dtype).max, bits)


def _select(which: Node, *cases: Node) -> Node:
    return where(which, cases[-1], cases[0]) if which.dtype == BOOL else pick(which.clamped(0, len(cases) - 1), cases)


def _bit_cast(eqn: Any, x: Node) -> Node:
    if x.dtype.itemsize != result_type(eqn).itemsize:
        raise Unhandled(" between types of different widths")
    return x.bits_as(result_type(eqn))


def _polynomial(x: Node, *coefficients: Node) -> Node:
    return functools.reduce(lambda higher, coefficient: higher * x + coefficient, reversed(coefficients))


def _node(op: Op) -> Callable[..., Node]:
    return lambda x, *others: x.graph.apply(op, x, *others)


_SCALAR: dict[str, Callable[..., Node]] = {
    **{op.name.lower(): _node(op) for op in (*EXPANSIONS, *_NAMED_AS_IN_JAX)},
    "add_any": operator.add,
    "gt": operator.gt,
    "ge": operator.ge,
    "not": Node.__invert__,
    "abs": lambda x: abs(x) if x.dtype.kind == "f" else where(x < 0, -x, x),
    "sign": _sign,
    "square": lambda x: x * x,
    "rsqrt": lambda x: 1 / x.apply(Op.SQRT),
    "log2": lambda x: x.apply(Op.LOG) / math.log(2),
    "one_minus_square": lambda x: (1 - x) * (1 + x),
    "fmuladd": lambda a, b, c: a * b + c,
    "polynomial": _polynomial,
    "pow": _power,
    "div": functools.partial(_division, Op.DIV),
    "rem": functools.partial(_division, Op.REM),
    "shift_left": functools.partial(_shift, Op.SHIFT_LEFT, "u"),
    "shift_right_logical": functools.partial(_shift, Op.SHIFT_RIGHT, "u"),
    "shift_right_arithmetic": functools.partial(_shift, Op.SHIFT_RIGHT, "i"),
    "is_finite": lambda x: abs(x) < math.inf,
    "nextafter": _next_after,
    "clamp": _clamp,
    "select_n": _select,
    "eq_to": lambda a, b: rank(a).equals(rank(b)),
    "lt_to": lambda a, b: rank(a) < rank(b),
    "le_to": lambda a, b: rank(a) <= rank(b),
    "select_if_vmap": lambda condition, a, b: a,  # equinox's. The loop around it leaves finished lanes alone
}
_WITH_EQUATION: dict[str, Callable[..., Node]] = {
    "convert_element_type": lambda eqn, x: converted(x, result_type(eqn)),
    "bitcast_convert_type": _bit_cast,
    "integer_pow": lambda eqn, x: _whole_power(x, eqn.params["y"]),
    "round": _rounded,
}


@rule(*_SCALAR)
def _plain(context: Translator, eqn: Any, *operands: Value) -> Value:
    if eqn.params.get("out_dtype") is not None:
        raise Unhandled(" with another type of result")
    return each(_SCALAR[eqn.primitive.name], *operands)


@rule(*_WITH_EQUATION)
def _with_equation(context: Translator, eqn: Any, *operands: Value) -> Value:
    return each(functools.partial(_WITH_EQUATION[eqn.primitive.name], eqn), *operands)
