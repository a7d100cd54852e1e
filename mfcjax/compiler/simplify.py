"""What a node can be replaced by at once: operations on constants, and identities.

One identity departs from IEEE 754: a literal zero times anything is zero, even times NaN or infinity. That is how
the sparsity of a matrix shows. And a zero may lose its sign.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from mfcjax.compiler.graph import Node


def _divide(a: Any, b: Any) -> Any:
    return a / b if a.dtype.kind == "f" else (a - np.fmod(a, b)) // b


_FOLD: dict[str, Callable[..., Any]] = {
    "add": np.add, "sub": np.subtract, "mul": np.multiply, "div": _divide, "rem": np.fmod, "neg": np.negative,
    "abs": np.abs, "max": np.maximum, "min": np.minimum, "floor": np.floor, "ceil": np.ceil, "rint": np.rint,
    "lt": np.less, "le": np.less_equal, "eq": np.equal, "ne": np.not_equal,
    "and": np.bitwise_and, "or": np.bitwise_or, "xor": np.bitwise_xor,
    "shift_left": np.left_shift, "shift_right": np.right_shift,
    "sqrt": np.sqrt, "exp": np.exp, "log": np.log, "pow": np.power, "sin": np.sin, "cos": np.cos,
    "convert": lambda x: x, "stop_gradient": lambda x: x,
}  # fmt: skip


def _add(a: "Node", b: "Node") -> "Node | None":
    for x, y in ((a, b), (b, a)):
        if y.is_number(0):
            return x
        if y.op == "neg":
            return x - y.args[0]
    return None


def _sub(a: "Node", b: "Node") -> "Node | None":
    if b.is_number(0):
        return a
    return -b if a.is_number(0) else a + b.args[0] if b.op == "neg" else None


def _mul(a: "Node", b: "Node") -> "Node | None":
    for x, y in ((a, b), (b, a)):
        if y.is_constant and y.detail in (0, 1, -1):
            return y if y.detail == 0 else x if y.detail == 1 else -x
    return None


def _logical(absorbing: bool) -> Callable[["Node", "Node"], "Node | None"]:
    def rule(a: "Node", b: "Node") -> "Node | None":
        for x, y in ((a, b), (b, a)):
            if y.is_constant and y.dtype.kind == "b":
                return y if y.detail == absorbing else x
        return a if a is b else None

    return rule


def _branch(condition: "Node", a: "Node", b: "Node") -> "Node | None":
    if condition.is_constant:
        return a if condition.detail else b
    return a if a is b else None


def _select(condition: "Node", a: "Node", b: "Node") -> "Node | None":
    if a.op == "select" and a.args[2] is b and not condition.is_constant:
        return condition.graph.apply("select", condition & a.args[0], a.args[1], b)
    return _branch(condition, a, b)


def _load(table: "Node", index: "Node") -> "Node | None":
    if table.op == "table" and index.is_constant:
        return table.like(table.detail[np.clip(index.detail, 0, len(table.detail) - 1)])
    return None


_IDENTITIES: dict[str, Callable[..., "Node | None"]] = {
    "add": _add,
    "sub": _sub,
    "mul": _mul,
    "div": lambda a, b: a if b.is_number(1) or a.is_number(0) else None,
    "neg": lambda a: a.args[0] if a.op == "neg" else None,
    "abs": lambda a: a if a.op == "abs" else abs(a.args[0]) if a.op == "neg" else None,
    "lt": lambda a, b: a.graph.constant(False, np.dtype(bool)) if a is b else None,
    "and": _logical(absorbing=False),
    "or": _logical(absorbing=True),
    "select": _select,
    "branch": _branch,
    "load": _load,
}


def simplified(op: str, args: tuple["Node", ...], dtype: np.dtype) -> "Node | None":
    if args[0].op == "constant" == args[-1].op:
        if op in _FOLD:
            return args[0].graph.constant(_FOLD[op](*(arg.detail for arg in args)), dtype)
        if op == "bitcast":
            return args[0].graph.constant(args[0].detail.view(dtype), dtype)
    return _IDENTITIES[op](*args) if op in _IDENTITIES else None
