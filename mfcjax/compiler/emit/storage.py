"""What lies in memory: inputs, results, tables, buffers and the routines' matrices. All are words of 8 bytes."""

import numpy as np

from mfcjax.compiler.emit.builder import Builder, element
from mfcjax.compiler.emit.routines import ROUTINES
from mfcjax.compiler.graph import BOOL, I64, Node
from mfcjax.compiler.ops import Memory, Op, Shared
from mfcjax.compiler.schedule import Schedule, length


class Storage:
    """`tables` lists the constant tables that follow the `shared` ones, and `scratch` is in bytes."""

    def __init__(self, ir: Builder, schedule: Schedule, shared: int) -> None:
        self._ir, self._shared, self._lanes = ir, shared, ir.lanes
        self.tables: list[np.ndarray] = []
        self.scratch = 0
        ir.names.update({table: self._address(table) for table in schedule.tables})
        self._buffers = {memory: self._zeros(memory.size) for memory in schedule.buffers}

    def _word(self, base: str, index: object) -> str:
        return self._ir.put(f"getelementptr i64, ptr {base}, i64 {index}")

    def _entry(self, base: str, index: str) -> str:
        """The address of a vector in scratch memory."""
        return self._word(base, self._ir.put(f"mul i64 {index}, {self._lanes}"))

    def _read(self, dtype: np.dtype, place: str) -> str:
        return self._ir.put(f"load {self._ir.types[dtype]}, ptr {place}, align 8")

    def _write(self, value: str, place: str) -> None:
        """One of many. LLVM would spend the square of their number on trying to join them, unless they are volatile."""
        self._ir.do(f"store volatile {value}, ptr {place}, align 8")

    def _allotted(self, entries: int) -> str:
        """Scratch memory with so many entries for each lane."""
        start = self.scratch // 8
        self.scratch += 8 * self._lanes * entries
        return self._word("%scratch", start)

    def _zeros(self, entries: int) -> str:
        ir, base = self._ir, self._allotted(entries)
        with ir.counting(entries) as index:
            ir.do(f"store {ir.types[I64]} zeroinitializer, ptr {self._entry(base, index)}, align 8")
        return base

    def _address(self, table: Node) -> str:
        if table.op is Op.COLLECTED:
            return self._allotted(length(table))
        if table.op is Op.TABLE:
            self.tables.append(table.value)
        number = table.detail_as(Shared).number if table.op is Op.SHARED else self._shared + len(self.tables) - 1
        return self._ir.put(f"load ptr, ptr {self._word('%tables', number)}")

    def input(self, node: Node) -> str:
        ir = self._ir
        column = ir.put(f"load ptr, ptr {self._word('%columns', node.detail)}")
        stride = ir.put(f"load i64, ptr {self._word('%strides', node.detail)}")
        return self._read(node.dtype, self._word(column, ir.put(f"mul i64 %first, {stride}")))

    def output(self, output: Node, row: int) -> int:
        """Write it from this row of the results on. Gives the number of its rows."""
        ir = self._ir
        if output.is_number(0) and not np.signbit(output.value):  # as the results are to begin with
            return 1
        if output.op is not Op.COLLECTED:
            self._write(ir.typed(output), self._in_results(row))
            return 1
        with ir.counting(length(output)) as index:
            value = self._read(output.dtype, self._entry(ir.names[output], index))
            self._write(f"{ir.types[output.dtype]} {value}", self._in_results(ir.put(f"add i64 {index}, {row}")))
        return length(output)

    def _in_results(self, row: object) -> str:
        start = self._ir.put(f"mul i64 {row}, %row")
        return self._word("%results", self._ir.put(f"add i64 {start}, %first"))

    def collect(self, table: Node, words: str) -> None:
        """Store this round's entry, after so many `words`."""
        ir = self._ir
        ir.do(f"store {ir.typed(table.args[1])}, ptr {self._word(ir.names[table], words)}, align 8")

    def load(self, node: Node) -> str:
        """Whatever the index, it reads within the table."""
        ir, (table, index) = self._ir, node.args
        if index.is_constant:
            return self._known_entry(table, np.clip(index.value, 0, length(table) - 1))
        inside = ir.put(f"icmp ult {ir.typed(index)}, splat (i64 {length(table)})")
        safe = ir.put(f"select {ir.types[BOOL]} {inside}, {ir.typed(index)}, {ir.types[I64]} zeroinitializer")
        if table.op is Op.COLLECTED:
            return self._gather(table.dtype, self._own_entries(ir.names[table], safe))
        return self._gather(table.dtype, ir.put(f"getelementptr i64, ptr {ir.names[table]}, {ir.types[I64]} {safe}"))

    def _known_entry(self, table: Node, entry: int) -> str:
        ir, vector, scalar = self._ir, self._ir.types[table.dtype], element(table.dtype)
        if table.op is Op.COLLECTED:
            return self._read(table.dtype, self._word(ir.names[table], entry * self._lanes))
        value = ir.put(f"load {scalar}, ptr {self._word(ir.names[table], entry)}")
        first_lane = ir.put(f"insertelement {vector} poison, {scalar} {value}, i32 0")
        return ir.put(f"shufflevector {vector} {first_lane}, {vector} poison, <{self._lanes} x i32> zeroinitializer")

    def _own_entries(self, base: str, index: str) -> str:
        """The address of each lane's entry in scratch memory."""
        ir, whole, lane = self._ir, self._ir.types[I64], ", ".join(f"i64 {i}" for i in range(self._lanes))
        starts = ir.put(f"mul {whole} {index}, splat (i64 {self._lanes})")
        words = ir.put(f"add {whole} {starts}, <{lane}>")
        return ir.put(f"getelementptr i64, ptr {base}, {whole} {words}")

    def _gather(self, dtype: np.dtype, places: str) -> str:
        ir, lanes = self._ir, self._lanes
        vector, pointers, mask = ir.types[dtype], f"<{lanes} x ptr>", ir.types[BOOL]
        gather = f"{vector} @llvm.masked.gather.v{lanes}{dtype.kind}64.v{lanes}p0"
        ir.declare(f"declare {gather}({pointers}, i32, {mask}, {vector})")
        return ir.put(f"call {gather}({pointers} {places}, i32 8, {mask} splat (i1 1), {vector} poison)")

    def _in_buffer(self, access: Node) -> str:
        return self._own_entries(self._buffers[access.detail_as(Memory)], self._ir.names[access.args[1]])

    def fetch(self, node: Node) -> str:
        return self._gather(node.dtype, self._in_buffer(node))

    def store(self, node: Node) -> str:
        ir, lanes, (version, _, value, guard) = self._ir, self._lanes, node.args
        places, pointers = self._in_buffer(node), f"<{lanes} x ptr>"
        scatter = f"void @llvm.masked.scatter.v{lanes}f64.v{lanes}p0"
        ir.declare(f"declare {scatter}({ir.types[value.dtype]}, {pointers}, i32, {ir.types[BOOL]})")
        ir.do(f"call {scatter}({ir.typed(value)}, {pointers} {places}, i32 8, {ir.typed(guard)})")
        return ir.names[version]

    def packed(self, node: Node) -> str:
        base = self._allotted(len(node.args))
        for i, entry in enumerate(node.args):
            self._write(self._ir.typed(entry), self._word(base, i * self._lanes))
        return base

    def unpacked(self, node: Node) -> str:
        return self._read(node.dtype, self._word(self._ir.names[node.args[0]], node.detail_as(int) * self._lanes))

    def routine(self, node: Node) -> str:
        ir, name, rows = self._ir, node.op.name.lower(), node.detail_as(int)
        ir.intrinsic("fmuladd", node.dtype, 3)
        ir.declare(ROUTINES[name](self._lanes))
        first, second, table = (f"ptr {ir.names[arg]}" for arg in node.args)
        entries = rows
        if node.op is Op.FACTORS:  # the whole matrix and a row to work in. The shift is no array
            entries += len(node.args[0].args)
            second = ir.typed(node.args[1])
        out = self._allotted(entries)
        ir.do(f"call void @{name}(ptr {out}, {first}, {second}, {table}, i64 {rows})")
        return out
