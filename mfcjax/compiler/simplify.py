"""What a node can be replaced by at once: operations on constants, and identities.

One identity departs from IEEE 754: a literal zero times anything is zero, even times NaN or infinity. That is how
the sparsity of a matrix shows. And a zero may lose its sign.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from mfcjax.compiler.graph import Node
from mfcjax.compiler.ops import Op


def _divide(a: Any, b: Any) -> Any:
    return a / b if a.dtype.kind == "f" else (a - np.fmod(a, b)) // b


_FOLD: dict[Op, Callable[..., Any]] = {
    Op.ADD: np.add, Op.SUB: np.subtract, Op.MUL: np.multiply, Op.DIV: _divide, Op.REM: np.fmod, Op.NEG: np.negative,
    Op.ABS: np.abs, Op.MAX: np.maximum, Op.MIN: np.minimum, Op.FLOOR: np.floor, Op.CEIL: np.ceil, Op.RINT: np.rint,
    Op.LT: np.less, Op.LE: np.less_equal, Op.EQ: np.equal, Op.NE: np.not_equal,
    Op.AND: np.bitwise_and, Op.OR: np.bitwise_or, Op.XOR: np.bitwise_xor,
    Op.SHIFT_LEFT: np.left_shift, Op.SHIFT_RIGHT: np.right_shift,
    Op.SQRT: np.sqrt, Op.EXP: np.exp, Op.LOG: np.log, Op.POW: np.power, Op.SIN: np.sin, Op.COS: np.cos,
    Op.CONVERT: lambda x: x, Op.STOP_GRADIENT: lambda x: x,
}  # fmt: skip


def _add(a: Node, b: Node) -> Node | None:
    for x, y in ((a, b), (b, a)):
        if y.is_number(0):
            return x
        if y.op is Op.NEG:
            return x - y.args[0]
    return None


def _sub(a: Node, b: Node) -> Node | None:
    if b.is_number(0):
        return a
    if a.is_number(0):
        return -b
    return a + b.args[0] if b.op is Op.NEG else None


def _mul(a: Node, b: Node) -> Node | None:
    for x, y in ((a, b), (b, a)):
        if y.is_number(0):
            return y
        if y.is_constant and y.value in (1, -1):
            return x if y.value == 1 else -x
    return None


def _logical(absorbing: bool) -> Callable[[Node, Node], Node | None]:
    def rule(a: Node, b: Node) -> Node | None:
        for x, y in ((a, b), (b, a)):
            if y.is_constant and y.dtype.kind == "b":
                return y if y.value == absorbing else x
        return a if a is b else None

    return rule


def _branch(condition: Node, a: Node, b: Node) -> Node | None:
    if condition.is_constant:
        return a if condition.value else b
    return a if a is b else None


def _select(condition: Node, a: Node, b: Node) -> Node | None:
    if a.op is Op.SELECT and a.args[2] is b and not condition.is_constant:
        return condition.graph.apply(Op.SELECT, condition & a.args[0], a.args[1], b)
    return _branch(condition, a, b)


def _load(table: Node, index: Node) -> Node | None:
    if table.op is Op.TABLE and index.is_constant:
        return table.like(table.value[np.clip(index.value, 0, len(table.value) - 1)])
    return None


_IDENTITIES: dict[Op, Callable[..., Node | None]] = {
    Op.ADD: _add,
    Op.SUB: _sub,
    Op.MUL: _mul,
    Op.DIV: lambda a, b: a if b.is_number(1) else None,
    Op.NEG: lambda a: a.args[0] if a.op is Op.NEG else None,
    Op.ABS: lambda a: a if a.op is Op.ABS else abs(a.args[0]) if a.op is Op.NEG else None,
    Op.LT: lambda a, b: a.graph.constant(False, np.dtype(bool)) if a is b else None,
    Op.AND: _logical(absorbing=False),
    Op.OR: _logical(absorbing=True),
    Op.SELECT: _select,
    Op.BRANCH: _branch,
    Op.LOAD: _load,
    Op.MOVES_LIKE: lambda value, other: value if value is other or value.is_constant else None,
}


def simplified(op: Op, args: tuple[Node, ...], dtype: np.dtype) -> Node | None:
    if args[0].is_constant and args[-1].is_constant:
        if op in _FOLD:
            return args[0].graph.constant(_FOLD[op](*(arg.value for arg in args)), dtype)
        if op is Op.BITCAST:
            return args[0].graph.constant(args[0].value.view(dtype), dtype)
    return _IDENTITIES[op](*args) if op in _IDENTITIES else None
