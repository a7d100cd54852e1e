"""For debugging the compiler: a graph or a schedule as text, and what makes one well formed.

With `MFCJAX_VERIFY` set, as in the tests, the result of each pass is checked.
"""

import os
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from mfcjax.compiler.graph import BOOL, I64, Loop, Node, needed
from mfcjax.compiler.ops import (
    ARRAYS,
    CASTS,
    CHOICES,
    COMMUTATIVE,
    COMPARISONS,
    TABLES,
    CallResult,
    Memory,
    Obstacle,
    Op,
    Shared,
)
from mfcjax.compiler.schedule import MultiplyAdd, Repeat, Schedule, Skippable, Step

_DETAILS: dict[Op, type] = {
    Op.CONSTANT: np.generic,
    Op.TABLE: np.ndarray,
    Op.SHARED: Shared,
    Op.INPUT: int,  # its place in the row
    Op.CONVERT: np.dtype,
    Op.BITCAST: np.dtype,
    Op.LIBRARY: str,
    Op.CARRY: Loop,
    Op.LOOP: Loop,
    Op.FETCH: Memory,
    Op.STORE: Memory,
    **dict.fromkeys([Op.FACTORS, Op.SOLUTION, Op.PRODUCT], int),  # the number of rows
    Op.ENTRY: int,  # its place
    Op.CUSTOM: CallResult,
    Op.UNSUPPORTED: Obstacle,
}
_LEAVES = {Op.CONSTANT, Op.TABLE, Op.SHARED, Op.INPUT, Op.VARIABLE}
_BINARY = COMMUTATIVE | {Op.SUB, Op.DIV, Op.REM, Op.MAX, Op.MIN, Op.COPYSIGN, Op.POW, Op.ATAN2, Op.MOVES_LIKE}
_BINARY |= {Op.SHIFT_LEFT, Op.SHIFT_RIGHT}
_ANY_OPERANDS = {Op.OPERANDS, Op.UNSUPPORTED, Op.LIBRARY, Op.PACKED}


def _name(node: Node) -> str:
    return str(node.value) if node.is_constant else f"%{node.id}"


def _line(node: Node) -> str:
    words = [node.op.name.lower(), *map(_name, node.args)]
    if isinstance(node.detail, Loop):
        if following := node.loop.following.get(node):
            words.append(f"then {_name(following)}")
    elif node.op is Op.TABLE:
        words.append(f"[{len(node.value)} entries]")
    elif node.detail is not None and node.op not in CASTS:
        words.append(f"[{node.detail}]")
    return f"%{node.id}: {node.dtype} = {' '.join(words)}"


def _returning(outputs: Sequence[Node]) -> str:
    return " ".join(["return", *map(_name, outputs)])


def graph_text(outputs: Sequence[Node]) -> str:
    """A node is indented by the number of loops that it depends on."""
    lines = ["  " * node.loops.bit_count() + _line(node) for node in needed(outputs) if not node.is_constant]
    return "\n".join([*lines, _returning(outputs)])


def _lines(steps: Sequence[Step], indent: str) -> Iterator[str]:
    inner = indent + "  "
    for step in steps:
        match step:
            case Node():
                yield indent + _line(step)
            case MultiplyAdd(result, factors, term, negates_product, negates_term):
                product = ("-" if negates_product else "") + " * ".join(map(_name, factors))
                yield f"{indent}%{result.id}: {result.dtype} = {product} {'-' if negates_term else '+'} {_name(term)}"
            case Skippable():
                yield f"{indent}if any {_name(step.condition)}"
                yield from _lines([*step.steps, *step.branches], inner)
            case Repeat():
                yield f"{indent}repeat %{step.node.id}"
                yield from _lines([*step.carries, *step.test], inner)
                yield f"{inner}while any {_name(step.condition)}"
                yield from _lines([*step.body, *step.collected], inner)


def schedule_text(schedule: Schedule) -> str:
    given = [table for table in schedule.tables if table.op is not Op.COLLECTED]
    return "\n".join([*_lines([*given, *schedule.steps], ""), _returning(schedule.outputs)])


class Malformed(AssertionError):
    """The compiler is at fault."""


def _operand_types(node: Node) -> list[np.dtype]:
    """As they should be."""
    op, own, given = node.op, node.dtype, [arg.dtype for arg in node.args]
    if op in _ANY_OPERANDS:
        return given
    if op in _BINARY or op in COMPARISONS:
        return given[:1] * 2 if op in COMPARISONS and own == BOOL else [own, own]
    if op in CHOICES:
        return [BOOL, own, own]
    if op in CASTS:
        return given[:1]
    match op:
        case Op.FMA:
            return [own] * 3
        case Op.FINAL | Op.COLLECTED:
            return [BOOL, own]
        case Op.LOAD | Op.FETCH:
            return [own, I64]
        case Op.FACTORS | Op.SOLUTION | Op.PRODUCT:
            return [own, own, I64]
        case Op.STORE:
            return [own, I64, own, BOOL]
        case Op.CUSTOM:
            return [own, *given[-1:]]
        case _:
            return [] if op in _LEAVES else [own]


def _fault(node: Node) -> str | None:
    if not isinstance(node.detail, _DETAILS.get(node.op, type(None))):
        return "has a detail of the wrong type"
    if [arg.dtype for arg in node.args] != _operand_types(node):
        return "has the wrong number or types of operands"
    if any(arg.id >= node.id for arg in node.args):
        return "comes before an operand"
    if node.op is Op.CARRY and node.loop.following[node].dtype != node.dtype:
        return "changes its type"
    if node.op in (Op.FINAL, Op.COLLECTED) and node.args[0].op is not Op.LOOP:
        return "follows no loop"
    if node.op is Op.LOAD and node.args[0].op not in (*TABLES, Op.VARIABLE):
        return "reads no table"
    if node.op not in (*ARRAYS, Op.ENTRY) and any(arg.op in ARRAYS for arg in node.args):
        return "takes an array for a number"
    return None


def check_graph(outputs: Sequence[Node], name: str = "the graph") -> None:
    if faulty := list(filter(_fault, needed(outputs))):
        raise Malformed(f"In {name}, `{_line(faulty[0])}` {_fault(faulty[0])}.")
    if inside := [output for output in outputs if output.loops]:
        raise Malformed(f"In {name}, the output `{_line(inside[0])}` is still inside a loop.")


def _require(nodes: Iterable[Node], known: set[Node]) -> None:
    if unknown := [node for node in nodes if node not in known]:
        raise Malformed(f"In the schedule, `{_line(unknown[0])}` is read where it has not been computed.")


def _follow(steps: Sequence[Step], known: set[Node]) -> list[Node]:
    """Adds to `known` what is so after the steps, and lists that."""
    added: list[Node] = []
    for step in steps:
        match step:
            case Node():
                _require(step.args[:1] if step.op is Op.FINAL else step.args, known)
                results = [step]
            case MultiplyAdd():
                _require([*step.factors, step.term], known)
                results = [step.result]
            case Skippable():
                _require([step.condition, *(branch.args[2] for branch in step.branches)], known)
                known.difference_update(_follow([*step.steps, *step.branches], known))
                results = step.branches
            case Repeat():
                _follow_loop(step, known)
                results = [step.node, *step.collected]
        known.update(results)
        added += results
    return added


def _follow_loop(repeat: Repeat, known: set[Node]) -> None:
    inside = _follow([*repeat.carries, *repeat.test], known)
    _require([repeat.condition], known)
    inside += _follow(repeat.body, known)
    _require((repeat.node.loop.following[carry] for carry in repeat.carries), known)
    _require((table.args[1] for table in repeat.collected), known)
    known.difference_update(inside)


def check_schedule(schedule: Schedule) -> None:
    """Each value must have been computed wherever it is read, in the same block or one around it."""
    known = {*schedule.constants, *(table for table in schedule.tables if table.op is not Op.COLLECTED)}
    _follow(schedule.steps, known)
    _require(schedule.outputs, known)


def after_pass(name: str, outputs: Sequence[Node]) -> None:
    if os.environ.get("MFCJAX_VERIFY"):
        check_graph(outputs, f"the result of `{name}`")


def after_scheduling(schedule: Schedule) -> None:
    if os.environ.get("MFCJAX_VERIFY"):
        check_schedule(schedule)
