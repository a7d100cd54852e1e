"""A graph or a schedule as text, a line to an operation."""

from collections.abc import Iterator, Sequence

from mfcjax.compiler.graph import Loop, Node, needed
from mfcjax.compiler.ops import CASTS, Op
from mfcjax.compiler.schedule import MultiplyAdd, Repeat, Schedule, Skippable, Step


def _name(node: Node) -> str:
    return str(node.value) if node.is_constant else f"%{node.id}"


def line(node: Node) -> str:
    words = [node.op.name.lower(), *map(_name, node.args)]
    if isinstance(node.detail, Loop):
        following = node.loop.following.get(node)
        words += [f"then {_name(following)}"] if following else []
    elif node.op is Op.TABLE:
        words.append(f"[{len(node.value)} entries]")
    elif node.detail is not None and node.op not in CASTS:
        words.append(f"[{node.detail}]")
    return f"%{node.id}: {node.dtype} = {' '.join(words)}"


def _returning(outputs: Sequence[Node]) -> str:
    return " ".join(["return", *map(_name, outputs)])


def graph_text(outputs: Sequence[Node]) -> str:
    """A node is indented by the number of loops that it depends on."""
    lines = ["  " * node.loops.bit_count() + line(node) for node in needed(outputs) if not node.is_constant]
    return "\n".join([*lines, _returning(outputs)])


def _lines(steps: Sequence[Step], indent: str) -> Iterator[str]:
    inner = indent + "  "
    for step in steps:
        match step:
            case Node():
                yield indent + line(step)
            case MultiplyAdd(result, factors, term, negates_product, negates_term):
                product = "-" * negates_product + " * ".join(map(_name, factors))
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
