"""One operation as an expression of C, with the casts and brackets that it needs and no more."""

import enum
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mfcjax.compiler.c.analysis import ValueRange, ValueRanges
from mfcjax.compiler.c.narrowing import within_float32
from mfcjax.compiler.graph import BOOL, F64, Node
from mfcjax.compiler.ops import CASTS, CHOICES, COMPARISONS, Op


class Precedence(enum.IntEnum):
    """How tightly an expression holds together."""

    CHOICE = enum.auto()
    LOGIC = enum.auto()
    BITS = enum.auto()
    COMPARISON = enum.auto()
    SUM = enum.auto()
    PRODUCT = enum.auto()
    PREFIX = enum.auto()
    ATOM = enum.auto()


_NAMED_AS_IN_C = "sqrt floor ceil rint copysign fma exp exp2 expm1 log log1p pow cbrt sinh cosh tanh asinh acosh atanh"
_NAMED_AS_IN_C += " sin cos tan asin acos atan atan2 erf erfc"
FUNCTIONS = {Op[name.upper()]: name for name in _NAMED_AS_IN_C.split()} | {Op.ABS: "fabs", Op.REM: "fmod"}
_INFIX = {
    **{op: (sign, Precedence.SUM) for op, sign in ((Op.ADD, "+"), (Op.SUB, "-"))},
    **{op: (sign, Precedence.PRODUCT) for op, sign in ((Op.MUL, "*"), (Op.DIV, "/"), (Op.REM, "%"))},
    **{op: (sign, Precedence.COMPARISON) for op, sign in ((Op.LT, "<"), (Op.LE, "<="), (Op.EQ, "=="), (Op.NE, "!="))},
    **{op: (sign, Precedence.BITS) for op, sign in ((Op.AND, "&"), (Op.OR, "|"), (Op.XOR, "^"))},
    **{op: (sign, Precedence.BITS) for op, sign in ((Op.SHIFT_LEFT, "<<"), (Op.SHIFT_RIGHT, ">>"))},
}
SPELLED = frozenset({*FUNCTIONS, *_INFIX, *CHOICES, *CASTS, Op.NEG, Op.MAX, Op.MIN, Op.LOAD})

_INTEGERS = {"i1": "signed char", "i2": "short", "i4": "int", "i8": "long long"}
_INTEGERS |= {"u1": "unsigned char", "u2": "unsigned short", "u4": "unsigned", "u8": "unsigned long long"}
_SUFFIXES = {"float": "f", "unsigned": "u", "long long": "LL", "unsigned long long": "uLL"}
_MAY_WRAP = {Op.ADD, Op.SUB, Op.MUL, Op.NEG, Op.SHIFT_LEFT}
_INT = ValueRange.of(np.dtype(np.int32))


class Expression(NamedTuple):
    text: str
    precedence: Precedence = Precedence.ATOM

    def within(self, precedence: int) -> str:
        return self.text if self.precedence >= precedence else f"({self.text})"

    def after(self, prefix: str) -> "Expression":
        return Expression(prefix + self.within(Precedence.ATOM), Precedence.PREFIX)


def literal(value: float, kind: str) -> Expression:
    """The shortest text that gives the nearest number of the C type `kind`."""
    if kind in ("float", "double"):
        with np.errstate(over="ignore"):
            number = np.float32(value) if kind == "float" else np.float64(value)
        if math.isfinite(number):
            text = repr(float(str(number))) + _SUFFIXES.get(kind, "")
        else:
            sign = "-" if number < 0 else ""
            cast = "(double)" if kind == "double" else ""
            text = sign + cast + ("NAN" if math.isnan(number) else "INFINITY")
    elif value in (-(2**31), -(2**63)):  # its negative is too large for the type
        return Expression(f"{int(value) + 1}{_SUFFIXES.get(kind, '')} - 1", Precedence.SUM)
    else:
        text = f"{int(value)}{_SUFFIXES.get(kind, '')}"
    return Expression(text, Precedence.PREFIX if text[0] in "-(" else Precedence.ATOM)


def constant(value: Any, kind: str) -> Expression:
    """One of the graph's, in the range of the C type `kind`."""
    if kind.startswith("unsigned"):
        return literal(int(value) % 2 ** (64 if "long" in kind else 32), kind)
    return literal(within_float32(value) if kind == "float" and value.dtype == F64 else value, kind)


def _infix(op: Op, a: Expression, b: Expression) -> Expression:
    """Floats do not associate, so brackets on the right stay. Compilers warn of a bare sum among bits."""
    sign, precedence = _INFIX[op]
    left = {Precedence.BITS: Precedence.PREFIX, Precedence.COMPARISON: Precedence.SUM}.get(precedence, precedence)
    return Expression(f"{a.within(left)} {sign} {b.within(max(left, precedence + 1))}", precedence)


def _choice(condition: Expression, then: Expression, otherwise: Expression) -> Expression:
    parts = (part.within(Precedence.LOGIC) for part in (condition, then, otherwise))
    return Expression("{} ? {} : {}".format(*parts), Precedence.CHOICE)


def _exact_type(dtype: np.dtype) -> str:
    return _INTEGERS[f"{dtype.kind}{dtype.itemsize}"]


class Speller:
    """`real` is the C type of a float64. `known` gives the expression of a node that has been spelled."""

    def __init__(self, real: str, ranges: ValueRanges, known: Callable[[Node], Expression]) -> None:
        self.real, self.ranges, self.known = real, ranges, known

    def kind(self, node: Node) -> str:
        """Its C type. A whole number that is sure to fit is an `int`."""
        if node.dtype.kind == "f":
            return self.real if node.dtype.itemsize == 8 else "float"
        return "int" if self.ranges[node].lies_in(_INT) else _exact_type(node.dtype)

    def operand(self, node: Node, kind: str | None = None) -> Expression:
        kind = kind or self.kind(node)
        if node.is_constant:
            return constant(node.value, kind)
        return self.known(node) if kind == self.kind(node) else self.known(node).after(f"({kind})")

    def __call__(self, node: Node) -> Expression:
        op, args, kind = node.op, node.args, self.kind(node)
        if op in CHOICES:
            return _choice(self.operand(args[0]), self.operand(args[1], kind), self.operand(args[2], kind))
        if op in CASTS:
            return self._converted(node)
        if args[0].dtype == BOOL:
            return self._logical(node)
        return self._of_floats(node) if args[0].dtype.kind == "f" else self._of_integers(node)

    def _converted(self, node: Node) -> Expression:
        (source,), kind = node.args, self.kind(node)
        if node.dtype.kind == "f" or node in self.ranges.proven:
            return self.operand(source, kind)
        exact = self.operand(source).after(f"({_exact_type(node.dtype)})")
        return exact if kind == _exact_type(node.dtype) else exact.after(f"({kind})")

    def _logical(self, node: Node) -> Expression:
        a, b = sorted(node.args, key=lambda arg: arg.is_constant) if node.op is Op.XOR else node.args
        if node.op is Op.XOR and b.is_number(1):
            return self.operand(a).after("!")
        if node.op in (Op.AND, Op.OR):
            parts = (self.operand(arg).within(Precedence.COMPARISON) for arg in (a, b))
            return Expression((" && " if node.op is Op.AND else " || ").join(parts), Precedence.LOGIC)
        first, second = (Expression(self.operand(arg).within(Precedence.ATOM)) for arg in (a, b))
        return _infix(Op.NE if node.op is Op.XOR else node.op, first, second)

    def _of_floats(self, node: Node) -> Expression:
        op, args = node.op, [self.operand(arg) for arg in node.args]
        if op in FUNCTIONS:
            name = FUNCTIONS[op] + "f" if self.kind(node) == "float" else FUNCTIONS[op]
            return Expression(f"{name}({', '.join(arg.text for arg in args)})")
        if op in (Op.EQ, Op.NE) and node.args[0] is node.args[1]:  # isnan may give any number but 0
            return Expression(f"isnan({args[0].text}) {_INFIX[op][0]} 0", Precedence.COMPARISON)
        return args[0].after("-") if op is Op.NEG else _infix(op, *args)

    def _of_integers(self, node: Node) -> Expression:
        """Signed numbers must not overflow in C. So what may wrap around is computed without a sign."""
        op, dtype, kind = node.op, node.args[0].dtype, self.kind(node)
        wraps = op in _MAY_WRAP and node not in self.ranges.proven
        are_small = all(self.kind(x) == "int" for x in (node, *node.args)) and op is not Op.SHIFT_RIGHT
        if wraps:
            working = _INTEGERS[f"u{max(dtype.itemsize, 4)}"]
        else:
            working = "int" if are_small or dtype.itemsize < 4 else _exact_type(dtype)
        args = [self.operand(arg, working) for arg in node.args]
        if op in (Op.MAX, Op.MIN):
            result = _choice(_infix(Op.LT, *(args[::-1] if op is Op.MAX else args)), *args)
        else:
            result = args[0].after("-") if op is Op.NEG else _infix(op, *args)
        if wraps and dtype.itemsize < 4:
            result = result.after(f"({_exact_type(dtype)})")
        return result if op in COMPARISONS or working == kind else result.after(f"({kind})")
