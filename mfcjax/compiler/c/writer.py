"""From a graph to statements. A value with one user stands in that user's expression; any other is a constant."""

import collections
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from mfcjax.compiler.c.expressions import Expression, Speller, literal
from mfcjax.compiler.c.names import Names
from mfcjax.compiler.c.spans import Span, Spans
from mfcjax.compiler.c.staging import Cut
from mfcjax.compiler.graph import Node, needed, operands
from mfcjax.compiler.ops import Op
from mfcjax.compiler.schedule import Repeat, Skippable, Step, length, scheduled

_LONGEST_INLINE = 52  # characters
_READ_TWICE = {Op.MAX, Op.MIN}


class Body(NamedTuple):
    """After the `lines`, the `results` are the outputs' expressions."""

    lines: list[str]
    results: list[str]


class Writer:
    """For the functions of one file, which share its `tables`. `real` is `float` or `double`, and `alias` its name."""

    def __init__(self, real: str, alias: str, taken: Iterable[str]) -> None:
        self.real, self.alias, self.taken = real, alias, [alias, *taken]
        self.tables: list[str] = []
        self.has_integers = False
        self._table_names: dict[Node, str] = {}

    def body(self, outputs: Sequence[Node], known: Mapping[Node, str], labels: Mapping[Node, str]) -> Body:
        """`known` has an expression for each input, and for all else that is at hand. `labels` are wished names."""
        if not outputs:
            return Body([], [])
        cut = Cut(outputs, known)
        copies = [cut.copy_of(output) for output in outputs]
        function = _Function(self, copies, cut.given, {cut.copy_of(node): name for node, name in labels.items()})
        return Body(function.lines, [function.spell.operand(output).text for output in copies])

    def type_name(self, kind: str) -> str:
        return self.alias if kind == self.real else kind

    def table(self, table: Node, kind: str) -> str:
        if table not in self._table_names:
            name = self._table_names[table] = f"{self.alias.rpartition('_')[0]}_table{len(self.tables) + 1}"
            entries = ", ".join(literal(value, kind).text for value in table.value)
            rows = textwrap.fill(entries, 116, initial_indent="    ", subsequent_indent="    ", break_on_hyphens=False)
            self.tables.append(f"static const {self.type_name(kind)} {name}[{length(table)}] = {{\n{rows}\n}};")
            self.taken.append(name)
        return self._table_names[table]


class _Function:
    def __init__(
        self, file: Writer, outputs: Sequence[Node], given: Mapping[Node, str], labels: Mapping[Node, str]
    ) -> None:
        nodes, schedule = needed(outputs), scheduled(outputs, fuse=False)
        self.file, self.labels, self.indent = file, labels, ""
        self.lines: list[str] = []
        self.texts = {node: Expression(text) for node, text in given.items()}
        self.spell = Speller(file.real, Spans(nodes), self.texts.__getitem__)
        self.texts |= {t: Expression(file.table(t, self.spell.kind(t))) for t in schedule.tables if t.op is Op.TABLE}
        self.names = Names(file.taken)
        self.users: dict[Node, list[Node | None]] = collections.defaultdict(list)
        for node in nodes:
            for operand in dict.fromkeys(node.args) if node.op in (Op.EQ, Op.NE) else operands(node):
                self.users[operand] += [node] * (1 + (node.op in _READ_TWICE or self._needs_guard(node)))
        for output in outputs:
            self.users[output].append(None)
        file.has_integers |= any(not span.lies_in(Span.of(np.dtype(np.int16))) for span in self.spell.spans.values())
        self._steps(schedule.steps)

    def _put(self, line: str) -> None:
        self.lines.append(self.indent + line)

    def _type(self, node: Node) -> str:
        return self.file.type_name(self.spell.kind(node))

    def _name(self, node: Node) -> str:
        name = self.names.new(self.labels[node]) if node in self.labels else self.names.numbered("v")
        self.texts[node] = Expression(name)
        return name

    def _steps(self, steps: Sequence[Step]) -> None:
        for step in steps:
            match step:
                case Node() if step not in self.texts:
                    self._value(step)
                case Skippable():
                    self._skippable(step)
                case Repeat():
                    self._repeat(step)

    def _value(self, node: Node) -> None:
        if node.op is Op.FINAL:
            expression = self.spell.operand(node.args[1], self.spell.kind(node))
        else:
            expression = self._load(node) if node.op is Op.LOAD else self.spell(node)
        user, *others = self.users[node]
        stays_in_its_loop = user is None or user.depth == node.depth or user.op is Op.LOOP
        is_short = len(expression.text) <= _LONGEST_INLINE or user is None or user.op in (Op.CARRY, Op.BRANCH)
        is_inline = not others and stays_in_its_loop and is_short
        if node not in self.labels and (is_inline or expression.text.isidentifier()):
            self.texts[node] = expression
        else:
            self._put(f"const {self._type(node)} {self._name(node)} = {expression.text};")

    def _needs_guard(self, node: Node) -> bool:
        return node.op is Op.LOAD and not self.spell.spans[node.args[1]].lies_in(Span(0, length(node.args[0]) - 1))

    def _load(self, node: Node) -> Expression:
        table, index = node.args
        place = self.spell.operand(index).text
        if self._needs_guard(node):
            place = f"0 <= {place} && {place} < {length(table)} ? {place} : 0"
        return Expression(f"{self.texts[table].text}[{place}]")

    def _open(self, head: str) -> None:
        self._put(f"{head} {{")
        self.indent += "    "

    def _close(self) -> None:
        self.indent = self.indent[4:]
        self._put("}")

    def _assigned(self, target: Node, value: Node) -> str:
        return self.spell.operand(value, self.spell.kind(target)).text

    def _skippable(self, detour: Skippable) -> None:
        for branch in detour.branches:
            self._put(f"{self._type(branch)} {self._name(branch)} = {self._assigned(branch, branch.args[2])};")
        self._open(f"if ({self.spell.operand(detour.condition).text})")
        self._steps(detour.steps)
        for branch in detour.branches:
            self._put(f"{self.texts[branch].text} = {self._assigned(branch, branch.args[1])};")
        self._close()

    def _repeat(self, repeat: Repeat) -> None:
        loop, counter = repeat.node.loop, repeat.condition.args[0]
        carries = [carry for carry in repeat.carries if carry is not counter]
        for carry in carries:
            self._put(f"{self._type(carry)} {self._name(carry)} = {self._assigned(carry, carry.args[0])};")
        for table in repeat.collected:
            self._put(f"{self._type(table)} {self._name(table)}[{loop.length}];")
        index = self.names.numbered("i")
        self.texts[counter] = Expression(index)
        self._open(f"for (int {index} = 0; {index} < {loop.length}; ++{index})")
        self._steps([*repeat.test, *repeat.body])
        for table in repeat.collected:
            self._put(f"{self.texts[table].text}[{index}] = {self._assigned(table, table.args[1])};")
        following = {carry: self.names.new(f"next_{self.texts[carry].text}") for carry in carries}
        for carry, name in following.items():  # all change at once
            self._put(f"const {self._type(carry)} {name} = {self._assigned(carry, loop.following[carry])};")
        for carry, name in following.items():
            self._put(f"{self.texts[carry].text} = {name};")
        self._close()
