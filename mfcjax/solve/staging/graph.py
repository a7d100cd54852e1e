"""Expression graphs of scalars, simplified as they are built."""

import dataclasses
import functools
import operator
from collections.abc import Callable, Hashable, Iterable
from typing import Any

import numpy as np
from jax import lax


@dataclasses.dataclass(eq=False, slots=True)
class Node:
    """`function(*args)`, an input (neither function nor value), or a constant `value`."""

    op: str
    function: Callable[..., Any] | None
    args: tuple["Node", ...]
    dtype: Any
    shape: tuple[int, ...] = ()
    reads: int = 0  # a bit for each varying input that it depends on; without any it is loop-invariant
    value: Any = None
    faster: "Node | None" = None  # the same value by cheaper operations, not to be differentiated

    def equals(self, number: float) -> bool:
        return self.value is not None and self.shape == () and bool(self.value == number)


_ARITHMETIC = {"add": lax.add, "sub": lax.sub, "mul": lax.mul, "div": lax.div, "neg": lax.neg}
_FOLD = {"add": np.add, "sub": np.subtract, "mul": np.multiply, "div": np.divide, "neg": np.negative}


class Graph:
    """Makes nodes. An expression that occurs twice becomes one node."""

    def __init__(self) -> None:
        self._known: dict[Hashable, Node] = {}

    def constant(self, value: Any, dtype: Any = np.float64) -> Node:
        value = np.asarray(value, dtype)
        node = Node("constant", None, (), value.dtype, value.shape, value=value[()])
        return self._known.setdefault((value.dtype, value.shape, value.tobytes()), node)

    def apply(
        self,
        op: str,
        function: Callable[..., Any],
        args: Iterable[Node],
        dtype: Any,
        shape: tuple[int, ...] = (),
        key: Hashable = None,
    ) -> Node:
        """`function(*args)`. `op` and `key` together identify `function`."""
        args = tuple(args)
        key = (op, key, frozenset(args) if op in ("add", "mul") else args)
        if key not in self._known:
            reads = functools.reduce(operator.or_, (a.reads for a in args), 0)
            self._known[key] = Node(op, function, args, dtype, shape, reads)
        return self._known[key]

    def arithmetic(self, op: str, *args: Node) -> Node:
        """Float arithmetic. A product with a literal zero is zero: that is how sparsity shows."""
        a, b, dtype = args[0], args[-1], args[0].dtype
        if all(x.value is not None for x in args):
            with np.errstate(all="ignore"):
                return self.constant(_FOLD[op](*(x.value for x in args)), dtype)
        if op == "div" and not a.equals(1):  # a reciprocal can be shared, and often hoisted out of the loop
            return self.arithmetic("mul", a, self.arithmetic("div", self.constant(1, dtype), b))
        if op == "neg" and a.op == "neg":
            return a.args[0]
        if op == "sub" and (a.equals(0) or b.op == "neg"):
            return self.arithmetic("add", a, self.arithmetic("neg", b))
        if op == "sub" and b.equals(0):
            return a
        for x, y in ((a, b), (b, a)):
            if (op == "add" and y.equals(0)) or (op == "mul" and (y.equals(1) or x.equals(0))):
                return x
            if op == "mul" and y.equals(-1):
                return self.arithmetic("neg", x)
            if op == "mul" and not x.reads and y.reads and y.op == "mul":
                for factor, rest in (y.args, y.args[::-1]):
                    if not factor.reads:  # gather invariant factors, so that they are multiplied once
                        return self.arithmetic("mul", self.arithmetic("mul", x, factor), rest)
        return self.apply(op, _ARITHMETIC[op], args, dtype)

    def power(self, base: Node, exponent: int) -> Node:
        one = self.constant(1, base.dtype)
        factor = base if exponent > 0 else self.arithmetic("div", one, base)
        return functools.reduce(functools.partial(self.arithmetic, "mul"), [factor] * abs(exponent), one)


def ordered(outputs: Iterable[Node], operands: Callable[[Node], Iterable[Node]] = lambda n: n.args) -> list[Node]:
    """The nodes that `outputs` need, each after its operands."""
    done: dict[Node, None] = {}
    stack = [(node, False) for node in reversed(list(outputs))]
    while stack:
        node, ready = stack.pop()
        if ready:
            done[node] = None
        elif node not in done:
            stack += [(node, True), *((operand, False) for operand in reversed(list(operands(node))))]
    return list(done)
