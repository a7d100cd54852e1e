"""A schedule's steps as LLVM IR: arithmetic, blocks that can be skipped, and loops."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from mfcjax.compiler.emit.builder import Builder, element, kernel_text, per_lane_text
from mfcjax.compiler.emit.storage import Storage
from mfcjax.compiler.graph import BOOL, Node
from mfcjax.compiler.ops import Op
from mfcjax.compiler.schedule import MultiplyAdd, Repeat, Schedule, Skippable, Step

_FLOAT = {Op.ADD: "fadd", Op.SUB: "fsub", Op.MUL: "fmul", Op.ROUNDED_MUL: "fmul", Op.DIV: "fdiv"}
_FLOAT |= {Op.LT: "fcmp olt", Op.LE: "fcmp ole", Op.EQ: "fcmp oeq", Op.NE: "fcmp une"}
_WHOLE = {Op.ADD: "add", Op.SUB: "sub", Op.MUL: "mul", Op.AND: "and", Op.OR: "or", Op.XOR: "xor"}
_WHOLE |= {Op.EQ: "icmp eq", Op.NE: "icmp ne", Op.SHIFT_LEFT: "shl"}
_SIGNED = _WHOLE | {Op.DIV: "sdiv", Op.REM: "srem", Op.LT: "icmp slt", Op.LE: "icmp sle", Op.SHIFT_RIGHT: "ashr"}
_UNSIGNED = _WHOLE | {Op.DIV: "udiv", Op.REM: "urem", Op.LT: "icmp ult", Op.LE: "icmp ule", Op.SHIFT_RIGHT: "lshr"}
_BINARY = {"f": _FLOAT, "i": _SIGNED, "u": _UNSIGNED, "b": _UNSIGNED}
_INTRINSICS = {op: op.name.lower() for op in (Op.SQRT, Op.FLOOR, Op.CEIL, Op.RINT, Op.FMA, Op.COPYSIGN)}
_INTRINSICS |= {Op.ABS: "fabs"}
_IN_MEMORY: dict[Op, Callable[[Storage, Node], str]] = {
    Op.INPUT: Storage.input,
    Op.LOAD: Storage.load,
    Op.FETCH: Storage.fetch,
    Op.STORE: Storage.store,
    Op.PACKED: Storage.packed,
    Op.ENTRY: Storage.unpacked,
    **dict.fromkeys((Op.FACTORS, Op.SOLUTION, Op.PRODUCT), Storage.routine),
}
_SLOTS_A_VALUE = 4  # LLVM may spill a value, its copies, and the parts of an instruction that the processor lacks


class Module(NamedTuple):
    """`tables` follow the shared ones. `frame_bound` is the frame if no two values shared a place on the stack."""

    text: str
    tables: list[np.ndarray]
    scratch: int  # bytes
    frame_bound: int  # bytes


def emitted(schedule: Schedule, shared: int, lanes: int) -> Module:
    ir = Builder(schedule, lanes)
    storage = Storage(ir, schedule, shared)
    _Emitter(ir, storage).steps(schedule.steps)
    row = 0
    for output in schedule.outputs:
        row += storage.output(output, row)
    text = "\n".join([*ir.declarations, kernel_text(ir.lines, lanes)])
    return Module(text, storage.tables, storage.scratch, _SLOTS_A_VALUE * 8 * lanes * ir.count)


def _conversion(source: np.dtype, target: np.dtype) -> str:
    if source.kind == "f" == target.kind:
        return "fpext" if target.itemsize > source.itemsize else "fptrunc"
    if source.kind == "f":
        return "fptosi" if target.kind == "i" else "fptoui"
    if target.kind == "f":
        return "sitofp" if source.kind == "i" else "uitofp"
    if source == BOOL or target.itemsize > source.itemsize:
        return "sext" if source.kind == "i" else "zext"
    return "bitcast" if element(source) == element(target) else "trunc"


class _Emitter:
    def __init__(self, ir: Builder, storage: Storage) -> None:
        self._ir, self._storage = ir, storage

    def steps(self, steps: Sequence[Step]) -> None:
        for step in steps:
            match step:
                case Node():
                    self._ir.names[step] = self._value(step)
                case MultiplyAdd():
                    self._ir.names[step.result] = self._multiply_add(step)
                case Skippable():
                    self._skippable(step)
                case Repeat():
                    self._repeat(step)

    def _value(self, node: Node) -> str:
        if node.op is Op.FINAL:
            return self._ir.names[node.args[1]]
        if node.op in _IN_MEMORY:
            return _IN_MEMORY[node.op](self._storage, node)
        return self._ir.put(self._instruction(node))

    def _instruction(self, node: Node) -> str:
        ir, op, first = self._ir, node.op, node.args[0]
        if op in (binary := _BINARY[first.dtype.kind]):
            return f"{binary[op]} {ir.typed(first)}, {ir.names[node.args[1]]}"
        vector, operands = ir.types[node.dtype], ", ".join(map(ir.typed, node.args))
        match op:
            case Op.SELECT | Op.BRANCH:
                return f"select {operands}"
            case Op.NEG if node.dtype.kind == "f":
                return f"fneg {operands}"
            case Op.NEG:
                return f"sub {vector} zeroinitializer, {ir.names[first]}"
            case Op.CONVERT:
                return f"{_conversion(first.dtype, node.dtype)} {operands} to {vector}"
            case Op.BITCAST:
                return f"bitcast {operands} to {vector}"
            case Op.ANY:
                return f"select i1 {self._any(first)}, {vector} splat (i1 1), {vector} zeroinitializer"
            case Op.LIBRARY:
                ir.declare(per_lane_text(node.detail_as(str), len(node.args), ir.lanes))
                return f"call {vector} @each.{node.detail}({operands}) #1"
            case _:
                return f"call {ir.intrinsic(_INTRINSICS[op], node.dtype, len(node.args))}({operands})"

    def _multiply_add(self, step: MultiplyAdd) -> str:
        ir, dtype = self._ir, step.result.dtype
        vector, (a, b, c) = ir.types[dtype], (ir.names[x] for x in (*step.factors, step.term))
        if step.negates_term:
            c = ir.put(f"fneg {vector} {c}")
        if step.negates_product:
            a = ir.put(f"fneg {vector} {a}")
        return ir.put(f"call {ir.intrinsic('fmuladd', dtype, 3)}({vector} {a}, {vector} {b}, {vector} {c})")

    def _any(self, mask: Node) -> str:
        ir = self._ir
        bits = ir.put(f"bitcast {ir.typed(mask)} to i{ir.lanes}")
        return ir.put(f"icmp ne i{ir.lanes} {bits}, 0")

    def _skippable(self, skippable: Skippable) -> None:
        ir = self._ir
        before, aside, after = ir.block, ir.fresh("aside"), ir.fresh("after")
        ir.do(f"br i1 {self._any(skippable.condition)}, label %{aside}, label %{after}, !prof !0")
        ir.enter(aside)
        self.steps(skippable.steps)
        mixed, last = [self._value(node) for node in skippable.branches], ir.block
        ir.go_to(after)
        for node, value in zip(skippable.branches, mixed, strict=True):
            sources = f"[{ir.names[node.args[2]]}, %{before}], [{value}, %{last}]"
            ir.names[node] = ir.put(f"phi {ir.types[node.dtype]} {sources}")

    def _repeat(self, repeat: Repeat) -> None:
        ir = self._ir
        before, head, body, after = ir.block, ir.fresh("head"), ir.fresh("body"), ir.fresh("after")
        ir.names.update({carry: ir.fresh("%carry") for carry in repeat.carries})
        ir.go_to(head)
        line_of_the_phis, words = len(ir.lines), ir.fresh("%count")
        ir.do("")  # they name values of the body, which has yet to be written
        ir.do(f"br i1 {self._continues(repeat)}, label %{body}, label %{after}")

        ir.enter(body)
        self.steps(repeat.body)
        for table in repeat.collected:
            self._storage.collect(table, words)
        more_words = ir.put(f"add i64 {words}, {ir.lanes}")
        counting = f"{words} = phi i64 [0, %{before}], [{more_words}, %{ir.block}]"
        ir.lines[line_of_the_phis] = "\n".join([counting, *(self._carried(c, before) for c in repeat.carries)])
        ir.do(f"br label %{head}")
        ir.enter(after)

    def _continues(self, repeat: Repeat) -> str:
        """While any lane does. A loop without a fixed length can be stopped from outside."""
        ir = self._ir
        self.steps(repeat.test)
        going = self._any(repeat.condition)
        if repeat.node.loop.length is not None:
            return going
        stop = ir.put("load volatile i8, ptr %stop")
        unstopped = ir.put(f"icmp eq i8 {stop}, 0")
        return ir.put(f"and i1 {going}, {unstopped}")

    def _carried(self, carry: Node, before: str) -> str:
        """Its value comes from the block `before` the loop, or from the present one."""
        ir = self._ir
        start, following = ir.names[carry.args[0]], ir.names[carry.loop.following[carry]]
        return f"{ir.names[carry]} = phi {ir.types[carry.dtype]} [{start}, %{before}], [{following}, %{ir.block}]"
