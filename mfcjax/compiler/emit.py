"""From a graph to LLVM IR in which each scalar is a vector, with a run in each lane.

    void kernel(double **columns, i64 *strides, ptr *tables, double *results, i64 row, ptr scratch, i8 *stop, i64 runs)

Input i of run r is at `columns[i][r × strides[i]]`, where a stride is 0 or 1; row j of the results starts at
`results + j × row`. `runs` is a multiple of the lanes. Loops end early once `*stop` is set.
"""

import collections
import contextlib
import struct
from collections.abc import Iterator, Sequence

import numpy as np

from mfcjax.compiler.arrays import Memory
from mfcjax.compiler.branches import Detour, detours
from mfcjax.compiler.graph import BOOL, I64, Node, operands
from mfcjax.compiler.order import in_order

_FLOAT = {"add": "fadd", "sub": "fsub", "mul": "fmul", "div": "fdiv"}
_FLOAT |= {"lt": "fcmp olt", "le": "fcmp ole", "eq": "fcmp oeq", "ne": "fcmp une"}
_WHOLE = {op: op for op in ("add", "sub", "mul", "and", "or", "xor")}
_WHOLE |= {"eq": "icmp eq", "ne": "icmp ne", "shift_left": "shl"}
_SIGNED = _WHOLE | {"div": "sdiv", "rem": "srem", "lt": "icmp slt", "le": "icmp sle", "shift_right": "ashr"}
_UNSIGNED = _WHOLE | {"div": "udiv", "rem": "urem", "lt": "icmp ult", "le": "icmp ule", "shift_right": "lshr"}
_BINARY = {"f": _FLOAT, "i": _SIGNED, "u": _UNSIGNED, "b": _UNSIGNED}
_INTRINSICS = {op: op for op in ("sqrt", "floor", "ceil", "rint", "fma", "copysign")} | {"abs": "fabs"}
_MEMORY = ("table", "shared", "collected")


def _element(dtype: np.dtype) -> str:
    if dtype.kind == "f":
        return "double" if dtype.itemsize == 8 else "float"
    return "i1" if dtype == BOOL else f"i{8 * dtype.itemsize}"


def _splat(constant: Node) -> str:
    is_float = constant.dtype.kind == "f"
    text = "0x" + struct.pack(">d", constant.detail).hex() if is_float else int(constant.detail)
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


def length(table: Node) -> int:
    """The number of entries of a table in memory."""
    if table.op == "collected":
        return table.args[0].detail.length
    return len(table.detail) if table.op == "table" else table.detail[1]


class Emitter:
    """After `module()`, `tables` lists the constant tables that follow the shared ones, and `scratch` is in bytes."""

    def __init__(self, outputs: Sequence[Node], shared: int, lanes: int) -> None:
        self.outputs, self.shared, self.lanes = outputs, shared, lanes
        self.nodes = in_order(outputs)
        self.tables: list[np.ndarray] = []
        self.scratch = 0
        self._lines: list[str] = []
        self._declarations: dict[str, None] = {}
        self._names: dict[Node, str] = {}
        self._buffers: dict[Memory, str] = {}
        self._block, self._count = "entry", 0
        self._types = {dtype: f"<{lanes} x {_element(dtype)}>" for dtype in {BOOL, I64, *(n.dtype for n in self.nodes)}}
        self._uses = collections.Counter([*outputs, *(arg for node in self.nodes for arg in operands(node))])
        self._detours = detours(self.nodes, outputs)
        self._scopes: dict[int, list[Node]] = collections.defaultdict(list)
        self._collected: dict[Node, list[Node]] = collections.defaultdict(list)
        aside = {node for detour in set(self._detours.values()) for node in detour.nodes}
        for node in self.nodes:
            if node not in aside:
                self._scopes[node.depth].append(node)
            if node.op == "collected":
                self._collected[node.args[0]].append(node)
        self._fused = self._products_to_fuse()

    def _products_to_fuse(self) -> dict[Node, Node]:
        """For a sum, a product that nothing else needs. We choose, so that all processors with FMA round alike."""
        fused = {}
        for node in self.nodes:
            if node.op in ("add", "sub") and node.dtype.kind == "f":
                for arg in node.args:
                    same_loop = arg.depth == node.depth
                    if arg.op == "mul" and not arg.detail and self._uses[arg] == 1 and same_loop:
                        fused[node] = arg
        return fused

    def module(self) -> str:
        self._absorbed = set(self._fused.values())
        for node in self.nodes:
            if node.op in _MEMORY:
                self._names[node] = self._address(node)
            elif node.is_constant:
                self._names[node] = _splat(node)
            elif node.op in ("store", "fetch") and node.detail not in self._buffers:
                self._buffers[node.detail] = self._zeros(node.detail.size)
        self._nodes(self._scopes[0])
        row = 0
        for output in self.outputs:
            row += self._store(output, row)
        pointers = "ptr %columns, ptr %strides, ptr %tables, ptr %results, i64 %row, ptr %scratch, ptr %stop"
        return "\n".join(
            [
                *self._declarations,
                f"define internal void @lanes({pointers}, i64 %first) #0 {{\nentry:",
                *self._lines,
                "ret void\n}",
                f"define void @kernel({pointers}, i64 %runs) #0 {{\nentry:\nbr label %next\nnext:",
                "%first = phi i64 [0, %entry], [%following, %next]",
                f"call void @lanes({pointers}, i64 %first)",
                f"%following = add i64 %first, {self.lanes}",
                "%more = icmp slt i64 %following, %runs",
                "br i1 %more, label %next, label %done\ndone:\nret void\n}",
                'attributes #0 = { noinline nounwind "frame-pointer"="all" "probe-stack"="inline-asm" }',
                'attributes #1 = { "no_caller_saved_registers" }',  # so that a rare call costs the usual path nothing
                '!0 = !{!"branch_weights", i32 1, i32 100}',
            ]
        )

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

    def _nodes(self, nodes: Sequence[Node]) -> None:
        for node in nodes:
            if node.op == "loop":
                self._loop(node)
            elif detour := self._detours.get(node):
                if node is detour.branches[0]:
                    self._detour(detour)
            elif node.op not in (*_MEMORY, "constant", "carry") and node not in self._absorbed:
                self._names[node] = self._value(node)

    def _value(self, node: Node) -> str:
        op, args, vector = node.op, node.args, self._types[node.dtype]
        if node in self._fused:
            return self._multiply_add(node, self._fused[node])
        if args and op in (binary := _BINARY[args[0].dtype.kind]):
            return self._put(f"{binary[op]} {self._typed(args[0])}, {self._names[args[1]]}")
        match op:
            case "select" | "branch":
                return self._put(f"select {', '.join(map(self._typed, args))}")
            case "neg" if node.dtype.kind == "f":
                return self._put(f"fneg {self._typed(args[0])}")
            case "neg":
                return self._put(f"sub {vector} zeroinitializer, {self._names[args[0]]}")
            case "convert":
                return self._put(f"{_conversion(args[0].dtype, node.dtype)} {self._typed(args[0])} to {vector}")
            case "bitcast":
                return self._put(f"bitcast {self._typed(args[0])} to {vector}")
            case "final":
                return self._names[args[1]]
            case "input":
                return self._input(node)
            case "load":
                return self._load(*args)
            case "fetch":
                return self._gather(node.dtype, self._own_entries(self._buffers[node.detail], self._names[args[1]]))
            case "store":
                return self._scatter(node)
            case "any":
                everywhere = f"{vector} splat (i1 1), {vector} zeroinitializer"
                return self._put(f"select i1 {self._any(args[0])}, {everywhere}")
            case "library":
                return self._library(node)
            case _:
                return self._intrinsic(_INTRINSICS[op], node.dtype, [self._names[arg] for arg in args])

    def _intrinsic(self, name: str, dtype: np.dtype, args: Sequence[str]) -> str:
        vector = self._types[dtype]
        function = f"{vector} @llvm.{name}.v{self.lanes}f{8 * dtype.itemsize}"
        self._declarations[f"declare {function}({', '.join([vector] * len(args))})"] = None
        return self._put(f"call {function}({', '.join(f'{vector} {arg}' for arg in args)})")

    def _multiply_add(self, node: Node, product: Node) -> str:
        first = node.args[0] is product
        a, b, c = (self._names[x] for x in (*product.args, node.args[1] if first else node.args[0]))
        if node.op == "sub" and first:
            c = self._put(f"fneg {self._types[node.dtype]} {c}")
        elif node.op == "sub":
            a = self._put(f"fneg {self._types[node.dtype]} {a}")
        return self._intrinsic("fmuladd", node.dtype, [a, b, c])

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
        if table.op == "collected":
            return self._allotted(length(table))
        if table.op == "table":
            self.tables.append(table.detail)
        number = table.detail[0] if table.op == "shared" else self.shared + len(self.tables) - 1
        return self._put(f"load ptr, ptr {self._word('%tables', number)}")

    def _load(self, table: Node, index: Node) -> str:
        """Whatever the index, it reads within the table."""
        vector, element, whole = self._types[table.dtype], _element(table.dtype), self._types[I64]
        if index.is_constant:
            entry = np.clip(index.detail, 0, length(table) - 1)
            if table.op == "collected":
                return self._put(f"load {vector}, ptr {self._word(self._names[table], entry * self.lanes)}, align 8")
            place = self._word(self._names[table], entry)
            one = self._put(
                f"insertelement {vector} poison, {element} {self._put(f'load {element}, ptr {place}')}, i32 0"
            )
            return self._put(f"shufflevector {vector} {one}, {vector} poison, <{self.lanes} x i32> zeroinitializer")
        inside = self._put(f"icmp ult {self._typed(index)}, splat (i64 {length(table)})")
        safe = self._put(f"select {self._types[BOOL]} {inside}, {self._typed(index)}, {whole} zeroinitializer")
        if table.op == "collected":
            return self._gather(table.dtype, self._own_entries(self._names[table], safe))
        return self._gather(table.dtype, self._put(f"getelementptr i64, ptr {self._names[table]}, {whole} {safe}"))

    def _own_entries(self, base: str, index: str) -> str:
        """The address of each lane's entry in scratch memory."""
        whole, lane = self._types[I64], ", ".join(f"i64 {i}" for i in range(self.lanes))
        words = self._put(f"add {whole} {self._put(f'mul {whole} {index}, splat (i64 {self.lanes})')}, <{lane}>")
        return self._put(f"getelementptr i64, ptr {base}, {whole} {words}")

    def _gather(self, dtype: np.dtype, places: str) -> str:
        vector, pointers, mask = self._types[dtype], f"<{self.lanes} x ptr>", self._types[BOOL]
        gather = f"{vector} @llvm.masked.gather.v{self.lanes}{dtype.kind}64.v{self.lanes}p0"
        self._declarations[f"declare {gather}({pointers}, i32, {mask}, {vector})"] = None
        return self._put(f"call {gather}({pointers} {places}, i32 8, {mask} splat (i1 1), {vector} poison)")

    def _scatter(self, node: Node) -> str:
        version, index, value, guard = node.args
        places, pointers = self._own_entries(self._buffers[node.detail], self._names[index]), f"<{self.lanes} x ptr>"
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
        self._declarations[_per_lane(node.detail, len(node.args), self.lanes)] = None
        args = ", ".join(map(self._typed, node.args))
        return self._put(f"call {self._types[node.dtype]} @each.{node.detail}({args}) #1")

    def _detour(self, detour: Detour) -> None:
        before, aside, after = self._block, self._fresh("aside"), self._fresh("after")
        self._lines.append(f"br i1 {self._any(detour.branches[0].args[0])}, label %{aside}, label %{after}, !prof !0")
        self._enter(aside)
        self._nodes(detour.nodes)
        mixed, last = [self._value(node) for node in detour.branches], self._block
        self._lines.append(f"br label %{after}")
        self._enter(after)
        for node, value in zip(detour.branches, mixed, strict=True):
            sources = f"[{self._names[node.args[2]]}, %{before}], [{value}, %{last}]"
            self._names[node] = self._put(f"phi {self._types[node.dtype]} {sources}")

    def _loop(self, node: Node) -> None:
        loop, condition = node.detail, node.args[0]
        members = self._scopes[loop.bit.bit_length()]
        carries = [member for member in members if member.op == "carry"]
        before, head, body, after = self._block, self._fresh("head"), self._fresh("body"), self._fresh("after")
        self._names.update({carry: self._fresh("%carry") for carry in carries})
        self._lines.append(f"br label %{head}")
        self._enter(head)
        phis, count = len(self._lines), self._fresh("%count")
        self._lines.append("")

        tested = self._needed_in_one_pass(condition, members)
        self._nodes([member for member in members if member in tested])
        going = self._any(condition)
        if loop.length is None:
            unstopped = self._put(f"icmp eq i8 {self._put('load volatile i8, ptr %stop')}, 0")
            going = self._put(f"and i1 {going}, {unstopped}")
        self._lines.append(f"br i1 {going}, label %{body}, label %{after}")
        self._enter(body)
        self._nodes([member for member in members if member not in tested])
        for table in self._collected[node]:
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

    def _needed_in_one_pass(self, target: Node, members: Sequence[Node]) -> set[Node]:
        """What `target` is computed from, as far back as the carries of the loop that these are the members of."""
        own = {member for member in members if member.op == "carry"}
        since, found, waiting = min(node.id for node in members or [target]), set(), [target]
        while waiting:
            node = waiting.pop()
            if node.id >= since and node not in found and node not in own:
                found.add(node)
                waiting += operands(node)
                if node in self._detours:
                    waiting += self._detours[node].branches
                if node.op == "loop":  # it runs once, for all who read it
                    waiting += [n for n in self._scopes[node.detail.bit.bit_length()] if n.op == "carry"]
                    waiting += [table.args[1] for table in self._collected[node]]
        return found

    def _store(self, output: Node, row: int) -> int:
        """Write an output from this row of the results on. Gives the number of its rows."""
        vector = self._types[output.dtype]

        def write(value: str, row: object) -> None:
            place = self._put(f"add i64 {self._put(f'mul i64 {row}, %row')}, %first")
            self._lines.append(f"store {vector} {value}, ptr {self._word('%results', place)}, align 8")

        if output.op != "collected":
            write(self._names[output], row)
            return 1
        with self._counting(length(output)) as index:
            source = self._word(self._names[output], self._put(f"mul i64 {index}, {self.lanes}"))
            write(self._put(f"load {vector}, ptr {source}, align 8"), self._put(f"add i64 {index}, {row}"))
        return length(output)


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
