"""The text of a kernel in LLVM IR: a `Builder` for its lines, and the fixed text around them. It is called as

    i64 kernel(double **columns, i64 *strides, ptr *tables, double *results, i64 row, ptr scratch, i8 *stop, i64 runs)

Input i of run r is at `columns[i][r × strides[i]]`, where a stride is 0 or 1; row j of the results starts at
`results + j × row`, and they are all zero before. `runs` is a multiple of the lanes. Loops end early once `*stop` is
set. With no runs it touches no memory, and gives the size of its frame in bytes.
"""

import contextlib
import struct
from collections.abc import Iterator, Sequence

import numpy as np

from mfcjax.compiler.graph import BOOL, I64, Node
from mfcjax.compiler.schedule import Schedule

_POINTERS = "ptr %columns, ptr %strides, ptr %tables, ptr %results, i64 %row, ptr %scratch, ptr %stop"
_ONE_VECTOR = """
declare ptr @llvm.stacksave.p0()

define internal ptr @lanes({pointers}, i64 %first) #0 #2 {{
entry:
%bottom = call ptr @llvm.stacksave.p0()
%measuring = icmp slt i64 %first, 0
br i1 %measuring, label %measured, label %begin
measured:
ret ptr %bottom
begin:
{body}
ret ptr null
}}
"""
_KERNEL = """
define i64 @kernel({pointers}, i64 %runs) #0 {{
entry:
%idle = icmp eq i64 %runs, 0
br i1 %idle, label %measure, label %next
measure:
%top = call ptr @llvm.stacksave.p0()
%bottom = call ptr @lanes({pointers}, i64 -1)
%high = ptrtoint ptr %top to i64
%low = ptrtoint ptr %bottom to i64
%frame = sub i64 %high, %low
ret i64 %frame
next:
%first = phi i64 [0, %entry], [%following, %next]
call ptr @lanes({pointers}, i64 %first)
%following = add i64 %first, {lanes}
%more = icmp slt i64 %following, %runs
br i1 %more, label %next, label %done
done:
ret i64 0
}}
"""
_ATTRIBUTES = """
attributes #0 = { noinline nounwind "frame-pointer"="all" }
!0 = !{!"branch_weights", i32 1, i32 100}
"""
_PER_LANE = """\
declare double @mfcjax.{name}({scalars})
define internal {vector} @each.{name}({parameters}) #0 #1 {{
entry:
br label %next
next:
%lane = phi i32 [0, %entry], [%following, %next]
%before = phi {vector} [zeroinitializer, %entry], [%after, %next]
{extractions}
%y = call double @mfcjax.{name}({arguments})
%after = insertelement {vector} %before, double %y, i32 %lane
%following = add i32 %lane, 1
%more = icmp slt i32 %following, {lanes}
br i1 %more, label %next, label %done
done:
ret {vector} %after
}}"""


def kernel_text(lines: Sequence[str], lanes: int) -> str:
    """The function of one vector with these `lines`, and the kernel that calls it. `machine` adds the attributes #2."""
    one_vector = _ONE_VECTOR.format(pointers=_POINTERS, body="\n".join(lines))
    # A rare call costs the usual path nothing if it saves the registers itself. But on x86, a function whose result
    # has under 256 bits ends by clearing their upper halves, in which the caller may keep constants.
    saving = '"no_caller_saved_registers"' if lanes >= 4 else "nounwind"
    attributes = f"{_ATTRIBUTES}attributes #1 = {{ {saving} }}\n"
    return one_vector + _KERNEL.format(pointers=_POINTERS, lanes=lanes) + attributes


def per_lane_text(name: str, arity: int, lanes: int) -> str:
    """`@each.NAME`, which calls a function of scalars for each lane."""
    vector = f"<{lanes} x double>"
    return _PER_LANE.format(
        name=name,
        lanes=lanes,
        vector=vector,
        scalars=", ".join(["double"] * arity),
        parameters=", ".join(f"{vector} %x{i}" for i in range(arity)),
        extractions="\n".join(f"%a{i} = extractelement {vector} %x{i}, i32 %lane" for i in range(arity)),
        arguments=", ".join(f"double %a{i}" for i in range(arity)),
    )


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
