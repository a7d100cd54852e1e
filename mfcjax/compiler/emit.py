"""From a schedule to LLVM IR in which each scalar is a vector, with a run in each lane.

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
from mfcjax.compiler.ops import Memory, Op, Shared
from mfcjax.compiler.routines import ROUTINES
from mfcjax.compiler.schedule import MultiplyAdd, Repeat, Schedule, Skippable, Step, length

_FLOAT = {Op.ADD: "fadd", Op.SUB: "fsub", Op.MUL: "fmul", Op.ROUNDED_MUL: "fmul", Op.DIV: "fdiv"}
_FLOAT |= {Op.LT: "fcmp olt", Op.LE: "fcmp ole", Op.EQ: "fcmp oeq", Op.NE: "fcmp une"}
_WHOLE = {Op.ADD: "add", Op.SUB: "sub", Op.MUL: "mul", Op.AND: "and", Op.OR: "or", Op.XOR: "xor"}
_WHOLE |= {Op.EQ: "icmp eq", Op.NE: "icmp ne", Op.SHIFT_LEFT: "shl"}
_SIGNED = _WHOLE | {Op.DIV: "sdiv", Op.REM: "srem", Op.LT: "icmp slt", Op.LE: "icmp sle", Op.SHIFT_RIGHT: "ashr"}
_UNSIGNED = _WHOLE | {Op.DIV: "udiv", Op.REM: "urem", Op.LT: "icmp ult", Op.LE: "icmp ule", Op.SHIFT_RIGHT: "lshr"}
_BINARY = {"f": _FLOAT, "i": _SIGNED, "u": _UNSIGNED, "b": _UNSIGNED}
_INTRINSICS = {op: op.name.lower() for op in (Op.SQRT, Op.FLOOR, Op.CEIL, Op.RINT, Op.FMA, Op.COPYSIGN)}
_INTRINSICS |= {Op.ABS: "fabs"}
_POINTERS = "ptr %columns, ptr %strides, ptr %tables, ptr %results, i64 %row, ptr %scratch, ptr %stop"
_SLOTS_A_VALUE = 4  # LLVM may spill a value, its copies, and the parts of an instruction that the processor lacks


def _element(dtype: np.dtype) -> str:
    if dtype.kind == "f":
        return "double" if dtype.itemsize == 8 else "float"
    return "i1" if dtype == BOOL else f"i{8 * dtype.itemsize}"


def _splat(constant: Node) -> str:
    is_float = constant.dtype.kind == "f"
    text = "0x" + struct.pack(">d", constant.value).hex() if is_float else int(constant.value)
    return f"splat ({_element(constant.dtype)} {text})"


def _conversion(source: np.dtype, target: np.dtype) -> str:
    if source.kind == "f" == target.kind:
        return "fpext" if target.itemsize > source.itemsize else "fptrunc"
    if "f" in (source.kind, target.kind):
        signed = "i" in (source.kind, target.kind)
        return ("fptosi" if signed else "fptoui") if source.kind == "f" else ("sitofp" if signed else "uitofp")
    if source == BOOL or target.itemsize > source.itemsize:
        return "sext" if source.kind == "i" else "zext"
    return "bitcast" if _element(source) == _element(target) else "trunc"


class Emitter:
    """After `module()`, `tables` lists the constant tables that follow the shared ones, and `scratch` is in bytes."""

    def __init__(self, schedule: Schedule, shared: int, lanes: int) -> None:
        self.schedule, self.shared, self.lanes = schedule, shared, lanes
        self.tables: list[np.ndarray] = []
        self.scratch = 0
        self._lines: list[str] = []
        self._declarations: dict[str, None] = {}
        self._names = {constant: _splat(constant) for constant in schedule.constants}
        self._buffers: dict[Memory, str] = {}
        self._block, self._count = "begin", 0
        self._types = {dtype: f"<{lanes} x {_element(dtype)}>" for dtype in {BOOL, I64, *schedule.dtypes}}

    @property
    def frame_bound(self) -> int:
        """The frame's bytes if no two values shared a place on the stack."""
        return _SLOTS_A_VALUE * 8 * self.lanes * self._count

    def module(self) -> str:
        self._names.update({table: self._address(table) for table in self.schedule.tables})
        self._buffers.update({memory: self._zeros(memory.size) for memory in self.schedule.buffers})
        self._steps(self.schedule.steps)
        row = 0
        for output in self.schedule.outputs:
            row += self._store(output, row)
        return "\n".join([*self._declarations, _around(self._lines, self.lanes)])

    def _fresh(self, prefix: str) -> str:
        self._count += 1
        return f"{prefix}{self._count}"

    def _put(self, instruction: str) -> str:
        name = self._fresh("%v")
        self._lines.append(f"{name} = {instruction}")
        return name

    def _enter(self, block: str) -> None:
        self._lines.append(f"{block}:")
        self._block = block

    def _typed(self, node: Node) -> str:
        return f"{self._types[node.dtype]} {self._names[node]}"

    def _steps(self, steps: Sequence[Step]) -> None:
        for step in steps:
            match step:
                case Node():
                    self._names[step] = self._value(step)
                case MultiplyAdd():
                    self._names[step.result] = self._multiply_add(step)
                case Skippable():
                    self._skippable(step)
                case Repeat():
                    self._repeat(step)

    def _value(self, node: Node) -> str:
        op, args, vector = node.op, node.args, self._types[node.dtype]
        if args and op in (binary := _BINARY[args[0].dtype.kind]):
            return self._put(f"{binary[op]} {self._typed(args[0])}, {self._names[args[1]]}")
        match op:
            case Op.SELECT | Op.BRANCH:
                return self._put(f"select {', '.join(map(self._typed, args))}")
            case Op.NEG if node.dtype.kind == "f":
                return self._put(f"fneg {self._typed(args[0])}")
            case Op.NEG:
                return self._put(f"sub {vector} zeroinitializer, {self._names[args[0]]}")
            case Op.CONVERT:
                return self._put(f"{_conversion(args[0].dtype, node.dtype)} {self._typed(args[0])} to {vector}")
            case Op.BITCAST:
                return self._put(f"bitcast {self._typed(args[0])} to {vector}")
            case Op.FINAL:
                return self._names[args[1]]
            case Op.INPUT:
                return self._input(node)
            case Op.LOAD:
                return self._load(*args)
            case Op.FETCH:
                return self._gather(node.dtype, self._in_buffer(node))
            case Op.STORE:
                return self._scatter(node)
            case Op.ANY:
                everywhere = f"{vector} splat (i1 1), {vector} zeroinitializer"
                return self._put(f"select i1 {self._any(args[0])}, {everywhere}")
            case Op.PACKED:
                return self._packed(args)
            case Op.FACTORS | Op.SOLUTION | Op.PRODUCT:
                return self._routine(node)
            case Op.ENTRY:
                place = self._word(self._names[args[0]], node.detail_as(int) * self.lanes)
                return self._put(f"load {vector}, ptr {place}, align 8")
            case Op.LIBRARY:
                return self._library(node)
            case _:
                return self._intrinsic(_INTRINSICS[op], node.dtype, [self._names[arg] for arg in args])

    def _declared(self, intrinsic: str, dtype: np.dtype, arity: int) -> str:
        vector = self._types[dtype]
        function = f"{vector} @llvm.{intrinsic}.v{self.lanes}f{8 * dtype.itemsize}"
        self._declarations[f"declare {function}({', '.join([vector] * arity)})"] = None
        return function

    def _write(self, value: str, place: str) -> None:
        """One of many. LLVM would spend the square of their number on trying to join them, unless they are volatile."""
        self._lines.append(f"store volatile {value}, ptr {place}, align 8")

    def _packed(self, entries: Sequence[Node]) -> str:
        base = self._allotted(len(entries))
        for i, entry in enumerate(entries):
            self._write(self._typed(entry), self._word(base, i * self.lanes))
        return base

    def _routine(self, node: Node) -> str:
        name, rows, is_factors = node.op.name.lower(), node.detail_as(int), node.op is Op.FACTORS
        self._declared("fmuladd", node.dtype, 3)
        self._declarations[ROUTINES[name](self.lanes)] = None
        first, second, table = (f"ptr {self._names[arg]}" for arg in node.args)
        out = self._allotted(rows + is_factors * len(node.args[0].args))
        second = self._typed(node.args[1]) if is_factors else second
        self._lines.append(f"call void @{name}(ptr {out}, {first}, {second}, {table}, i64 {rows})")
        return out

    def _intrinsic(self, name: str, dtype: np.dtype, args: Sequence[str]) -> str:
        vector, function = self._types[dtype], self._declared(name, dtype, len(args))
        return self._put(f"call {function}({', '.join(f'{vector} {arg}' for arg in args)})")

    def _multiply_add(self, step: MultiplyAdd) -> str:
        dtype, (a, b, c) = step.result.dtype, (self._names[x] for x in (*step.factors, step.term))
        if step.negates_term:
            c = self._put(f"fneg {self._types[dtype]} {c}")
        if step.negates_product:
            a = self._put(f"fneg {self._types[dtype]} {a}")
        return self._intrinsic("fmuladd", dtype, [a, b, c])

    def _word(self, base: str, index: object) -> str:
        """The address of an 8-byte word."""
        return self._put(f"getelementptr i64, ptr {base}, i64 {index}")

    def _input(self, node: Node) -> str:
        column = self._put(f"load ptr, ptr {self._word('%columns', node.detail)}")
        stride = self._put(f"load i64, ptr {self._word('%strides', node.detail)}")
        place = self._word(column, self._put(f"mul i64 %first, {stride}"))
        return self._put(f"load {self._types[node.dtype]}, ptr {place}, align 8")

    def _allotted(self, entries: int) -> str:
        """Scratch memory with so many entries for each lane."""
        self.scratch += 8 * self.lanes * entries
        return self._word("%scratch", self.scratch // 8 - self.lanes * entries)

    def _zeros(self, entries: int) -> str:
        base = self._allotted(entries)
        with self._counting(entries) as index:
            place = self._word(base, self._put(f"mul i64 {index}, {self.lanes}"))
            self._lines.append(f"store {self._types[I64]} zeroinitializer, ptr {place}, align 8")
        return base

    @contextlib.contextmanager
    def _counting(self, count: int) -> Iterator[str]:
        """A loop around what is written meanwhile. Gives its index."""
        before, body, after = self._block, self._fresh("count"), self._fresh("after")
        index, following = self._fresh("%index"), self._fresh("%index")
        self._lines.append(f"br label %{body}")
        self._enter(body)
        self._lines.append(f"{index} = phi i64 [0, %{before}], [{following}, %{body}]")
        yield index
        self._lines.append(f"{following} = add i64 {index}, 1")
        self._lines.append(f"br i1 {self._put(f'icmp slt i64 {following}, {count}')}, label %{body}, label %{after}")
        self._enter(after)

    def _address(self, table: Node) -> str:
        if table.op is Op.COLLECTED:
            return self._allotted(length(table))
        if table.op is Op.TABLE:
            self.tables.append(table.value)
        number = table.detail_as(Shared).number if table.op is Op.SHARED else self.shared + len(self.tables) - 1
        return self._put(f"load ptr, ptr {self._word('%tables', number)}")

    def _load(self, table: Node, index: Node) -> str:
        """Whatever the index, it reads within the table."""
        vector, element, whole = self._types[table.dtype], _element(table.dtype), self._types[I64]
        if index.is_constant:
            entry = np.clip(index.value, 0, length(table) - 1)
            if table.op is Op.COLLECTED:
                return self._put(f"load {vector}, ptr {self._word(self._names[table], entry * self.lanes)}, align 8")
            place = self._word(self._names[table], entry)
            one = self._put(
                f"insertelement {vector} poison, {element} {self._put(f'load {element}, ptr {place}')}, i32 0"
            )
            return self._put(f"shufflevector {vector} {one}, {vector} poison, <{self.lanes} x i32> zeroinitializer")
        inside = self._put(f"icmp ult {self._typed(index)}, splat (i64 {length(table)})")
        safe = self._put(f"select {self._types[BOOL]} {inside}, {self._typed(index)}, {whole} zeroinitializer")
        if table.op is Op.COLLECTED:
            return self._gather(table.dtype, self._own_entries(self._names[table], safe))
        return self._gather(table.dtype, self._put(f"getelementptr i64, ptr {self._names[table]}, {whole} {safe}"))

    def _own_entries(self, base: str, index: str) -> str:
        """The address of each lane's entry in scratch memory."""
        whole, lane = self._types[I64], ", ".join(f"i64 {i}" for i in range(self.lanes))
        words = self._put(f"add {whole} {self._put(f'mul {whole} {index}, splat (i64 {self.lanes})')}, <{lane}>")
        return self._put(f"getelementptr i64, ptr {base}, {whole} {words}")

    def _in_buffer(self, access: Node) -> str:
        return self._own_entries(self._buffers[access.detail_as(Memory)], self._names[access.args[1]])

    def _gather(self, dtype: np.dtype, places: str) -> str:
        vector, pointers, mask = self._types[dtype], f"<{self.lanes} x ptr>", self._types[BOOL]
        gather = f"{vector} @llvm.masked.gather.v{self.lanes}{dtype.kind}64.v{self.lanes}p0"
        self._declarations[f"declare {gather}({pointers}, i32, {mask}, {vector})"] = None
        return self._put(f"call {gather}({pointers} {places}, i32 8, {mask} splat (i1 1), {vector} poison)")

    def _scatter(self, node: Node) -> str:
        version, _, value, guard = node.args
        places, pointers = self._in_buffer(node), f"<{self.lanes} x ptr>"
        scatter = f"void @llvm.masked.scatter.v{self.lanes}f64.v{self.lanes}p0"
        self._declarations[f"declare {scatter}({self._types[value.dtype]}, {pointers}, i32, {self._types[BOOL]})"] = (
            None
        )
        self._lines.append(f"call {scatter}({self._typed(value)}, {pointers} {places}, i32 8, {self._typed(guard)})")
        return self._names[version]

    def _any(self, mask: Node) -> str:
        bits = self._put(f"bitcast {self._typed(mask)} to i{self.lanes}")
        return self._put(f"icmp ne i{self.lanes} {bits}, 0")

    def _library(self, node: Node) -> str:
        self._declarations[_per_lane(node.detail_as(str), len(node.args), self.lanes)] = None
        args = ", ".join(map(self._typed, node.args))
        return self._put(f"call {self._types[node.dtype]} @each.{node.detail}({args}) #1")

    def _skippable(self, detour: Skippable) -> None:
        before, aside, after = self._block, self._fresh("aside"), self._fresh("after")
        self._lines.append(f"br i1 {self._any(detour.condition)}, label %{aside}, label %{after}, !prof !0")
        self._enter(aside)
        self._steps(detour.steps)
        mixed, last = [self._value(node) for node in detour.branches], self._block
        self._lines.append(f"br label %{after}")
        self._enter(after)
        for node, value in zip(detour.branches, mixed, strict=True):
            sources = f"[{self._names[node.args[2]]}, %{before}], [{value}, %{last}]"
            self._names[node] = self._put(f"phi {self._types[node.dtype]} {sources}")

    def _repeat(self, repeat: Repeat) -> None:
        loop, carries = repeat.node.loop, repeat.carries
        before, head, body, after = self._block, self._fresh("head"), self._fresh("body"), self._fresh("after")
        self._names.update({carry: self._fresh("%carry") for carry in carries})
        self._lines.append(f"br label %{head}")
        self._enter(head)
        phis, count = len(self._lines), self._fresh("%count")
        self._lines.append("")

        self._steps(repeat.test)
        going = self._any(repeat.condition)
        if loop.length is None:
            unstopped = self._put(f"icmp eq i8 {self._put('load volatile i8, ptr %stop')}, 0")
            going = self._put(f"and i1 {going}, {unstopped}")
        self._lines.append(f"br i1 {going}, label %{body}, label %{after}")
        self._enter(body)
        self._steps(repeat.body)
        for table in repeat.collected:
            self._lines.append(
                f"store {self._typed(table.args[1])}, ptr {self._word(self._names[table], count)}, align 8"
            )
        counted = self._put(f"add i64 {count}, {self.lanes}")

        def phi(carry: Node) -> str:
            start, following = self._names[carry.args[0]], self._names[loop.following[carry]]
            sources = f"[{start}, %{before}], [{following}, %{self._block}]"
            return f"{self._names[carry]} = phi {self._types[carry.dtype]} {sources}"

        self._lines[phis] = "\n".join(
            [f"{count} = phi i64 [0, %{before}], [{counted}, %{self._block}]", *map(phi, carries)]
        )
        self._lines.append(f"br label %{head}")
        self._enter(after)

    def _store(self, output: Node, row: int) -> int:
        """Write an output from this row of the results on. Gives the number of its rows."""
        vector = self._types[output.dtype]

        def write(value: str, row: object) -> None:
            place = self._put(f"add i64 {self._put(f'mul i64 {row}, %row')}, %first")
            self._write(f"{vector} {value}", self._word("%results", place))

        if output.is_number(0) and not np.signbit(output.value):  # as the results are to begin with
            return 1
        if output.op is not Op.COLLECTED:
            write(self._names[output], row)
            return 1
        with self._counting(length(output)) as index:
            source = self._word(self._names[output], self._put(f"mul i64 {index}, {self.lanes}"))
            write(self._put(f"load {vector}, ptr {source}, align 8"), self._put(f"add i64 {index}, {row}"))
        return length(output)


def _around(lines: Sequence[str], lanes: int) -> str:
    """The function of one vector with these `lines`, and the kernel that calls it. `machine` adds the attributes #2."""
    body = "\n".join(lines)
    return f"""
declare ptr @llvm.stacksave.p0()

define internal ptr @lanes({_POINTERS}, i64 %first) #0 #2 {{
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

define i64 @kernel({_POINTERS}, i64 %runs) #0 {{
entry:
%idle = icmp eq i64 %runs, 0
br i1 %idle, label %measure, label %next
measure:
%top = call ptr @llvm.stacksave.p0()
%bottom = call ptr @lanes({_POINTERS}, i64 -1)
%high = ptrtoint ptr %top to i64
%low = ptrtoint ptr %bottom to i64
%frame = sub i64 %high, %low
ret i64 %frame
next:
%first = phi i64 [0, %entry], [%following, %next]
call ptr @lanes({_POINTERS}, i64 %first)
%following = add i64 %first, {lanes}
%more = icmp slt i64 %following, %runs
br i1 %more, label %next, label %done
done:
ret i64 0
}}

attributes #0 = {{ noinline nounwind "frame-pointer"="all" }}
attributes #1 = {{ "no_caller_saved_registers" }} ; so that a rare call costs the usual path nothing
!0 = !{{!"branch_weights", i32 1, i32 100}}
"""


def _per_lane(name: str, arity: int, lanes: int) -> str:
    vector = f"<{lanes} x double>"
    parameters = ", ".join(f"{vector} %x{i}" for i in range(arity))
    return "\n".join(
        [
            f"declare double @mfcjax.{name}({', '.join(['double'] * arity)})",
            f"define internal {vector} @each.{name}({parameters}) #0 #1 {{\nentry:\nbr label %next\nnext:",
            "%lane = phi i32 [0, %entry], [%following, %next]",
            f"%before = phi {vector} [zeroinitializer, %entry], [%after, %next]",
            *(f"%a{i} = extractelement {vector} %x{i}, i32 %lane" for i in range(arity)),
            f"%y = call double @mfcjax.{name}({', '.join(f'double %a{i}' for i in range(arity))})",
            f"%after = insertelement {vector} %before, double %y, i32 %lane",
            "%following = add i32 %lane, 1",
            f"%more = icmp slt i32 %following, {lanes}",
            f"br i1 %more, label %next, label %done\ndone:\nret {vector} %after\n}}",
        ]
    )
