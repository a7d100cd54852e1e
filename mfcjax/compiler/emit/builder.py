"""The lines of one function in LLVM IR, and the names and types of its values."""

import contextlib
import struct
from collections.abc import Iterator

import numpy as np

from mfcjax.compiler.graph import BOOL, I64, Node
from mfcjax.compiler.schedule import Schedule


def element(dtype: np.dtype) -> str:
    if dtype.kind == "f":
        return "double" if dtype.itemsize == 8 else "float"
    return "i1" if dtype == BOOL else f"i{8 * dtype.itemsize}"


def _splat(constant: Node) -> str:
    is_float = constant.dtype.kind == "f"
    text = "0x" + struct.pack(">d", constant.value).hex() if is_float else int(constant.value)
    return f"splat ({element(constant.dtype)} {text})"


class Builder:
    """`block` is the one being written, and `count` the number of names that were given out."""

    def __init__(self, schedule: Schedule, lanes: int) -> None:
        self.lanes, self.block, self.count = lanes, "begin", 0
        self.lines: list[str] = []
        self.declarations: dict[str, None] = {}
        self.names = {constant: _splat(constant) for constant in schedule.constants}
        self.types = {dtype: f"<{lanes} x {element(dtype)}>" for dtype in {BOOL, I64, *schedule.dtypes}}

    def fresh(self, prefix: str) -> str:
        self.count += 1
        return f"{prefix}{self.count}"

    def put(self, instruction: str) -> str:
        """Gives the name of its result."""
        name = self.fresh("%v")
        self.lines.append(f"{name} = {instruction}")
        return name

    def do(self, instruction: str) -> None:
        self.lines.append(instruction)

    def enter(self, block: str) -> None:
        self.lines.append(f"{block}:")
        self.block = block

    def go_to(self, block: str) -> None:
        self.do(f"br label %{block}")
        self.enter(block)

    def typed(self, node: Node) -> str:
        return f"{self.types[node.dtype]} {self.names[node]}"

    def declare(self, text: str) -> None:
        self.declarations[text] = None

    def intrinsic(self, name: str, dtype: np.dtype, arity: int) -> str:
        """Declares it, and gives its type and name."""
        vector = self.types[dtype]
        function = f"{vector} @llvm.{name}.v{self.lanes}f{8 * dtype.itemsize}"
        self.declare(f"declare {function}({', '.join([vector] * arity)})")
        return function

    @contextlib.contextmanager
    def counting(self, count: int) -> Iterator[str]:
        """A loop around what is written meanwhile. Gives its index."""
        before, body, after = self.block, self.fresh("count"), self.fresh("after")
        index, following = self.fresh("%index"), self.fresh("%index")
        self.go_to(body)
        self.do(f"{index} = phi i64 [0, %{before}], [{following}, %{body}]")
        yield index
        self.do(f"{following} = add i64 {index}, 1")
        more = self.put(f"icmp slt i64 {following}, {count}")
        self.do(f"br i1 {more}, label %{body}, label %{after}")
        self.enter(after)
