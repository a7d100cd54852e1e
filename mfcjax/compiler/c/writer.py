"""From a graph to statements. A value with one user stands in that user's expression; any other is a constant.

Any text may go into an identifier or a comment. It is turned into ASCII that can break out of neither.
"""

import collections
import itertools
import re
import textwrap
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from mfcjax.compiler.c.analysis import Substitution, ValueRange, ValueRanges
from mfcjax.compiler.c.expressions import FUNCTIONS, Expression, Speller, constant
from mfcjax.compiler.graph import Node, needed, operands
from mfcjax.compiler.ops import Op
from mfcjax.compiler.schedule import Repeat, Skippable, Step, length, scheduled

_KEYWORDS = """
    alignas alignof and and_eq asm auto bitand bitor bool break case catch char char8_t char16_t char32_t class compl
    concept const consteval constexpr constinit const_cast continue co_await co_return co_yield decltype default delete
    do double dynamic_cast else enum explicit export extern false float for friend goto if inline int long mutable
    namespace new noexcept not not_eq nullptr operator or or_eq private protected public register reinterpret_cast
    requires restrict return short signed sizeof static static_assert static_cast struct switch template this
    thread_local throw true try typedef typeid typename typeof typeof_unqual union unsigned using virtual void volatile
    wchar_t while xor xor_eq
"""
_MACROS = """
    NAN INFINITY NULL EOF DOMAIN SING OVERFLOW UNDERFLOW TLOSS PLOSS MAXFLOAT HUGE errno math_errhandling linux unix
    i386 complex stdin stdout stderr isnan isfinite signgam
"""
_RESERVED = {*_KEYWORDS.split(), *_MACROS.split(), *(name + f for name in FUNCTIONS.values() for f in ("", "f"))}
_MACRO_FAMILIES = re.compile(r"(FP|MATH|HUGE|FLT|DBL)_[A-Z0-9_]+|M_(E|PI|[12]_|LN|LOG|SQRT|TWOPI)[A-Z0-9_]*")
_SIGNS = str.maketrans({"²": "^2", "³": "^3", "·": " ", "−": "-", "–": "-", "≤": "<=", "≥": ">=", "°": "deg", "×": "x"})
_MAX_NAME_LENGTH = 48  # C99 tells identifiers apart by 63 characters
_MAX_INLINE_LENGTH = 52  # characters
_READ_TWICE = {Op.MAX, Op.MIN}


def _in_ascii(text: str) -> str:
    """Greek letters by their names, and others without their accents."""

    def spelled(character: str) -> str:
        name = unicodedata.name(character, "")
        if name.startswith("GREEK"):
            return name.split()[-1].lower().replace("lamda", "lambda")
        if " " <= character <= "~":
            return character
        return "" if unicodedata.combining(character) else " "

    return "".join(map(spelled, unicodedata.normalize("NFKD", text.translate(_SIGNS))))


def comment(text: str) -> str:
    """On one line, with nothing that opens or ends a comment, continues a line or is a trigraph."""
    words = " ".join(_in_ascii(text).replace("\\", "/").split())
    return re.sub(r"(?<=\*)(?=/)|(?<=/)(?=\*)|(?<=\?)(?=\?)", " ", words)


class Names:
    """The identifiers of one scope. No two are alike, and none is a word of C or C++."""

    def __init__(self, taken: Iterable[str] = ()) -> None:
        self._taken = {*_RESERVED, *taken}

    def new(self, wanted: str) -> str:
        stem = re.sub(r"[^A-Za-z0-9]+", "_", _in_ascii(wanted)).strip("_")[:_MAX_NAME_LENGTH]
        stem = stem if stem[:1].isalpha() else f"x{stem}"
        if stem in _RESERVED or _MACRO_FAMILIES.fullmatch(stem):
            stem += "_"
        return self._first_free(itertools.chain([stem], (f"{stem.rstrip('_')}_{i}" for i in itertools.count(2))))

    def numbered(self, stem: str) -> str:
        return self._first_free(f"{stem}{i}" for i in itertools.count(1))

    def _first_free(self, candidates: Iterable[str]) -> str:
        name = next(name for name in candidates if name not in self._taken)
        self._taken.add(name)
        return name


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
        """`known` has an expression for each input, and for all else that is at hand. `labels` are names to use."""
        if not outputs:
            return Body([], [])
        substitution = Substitution(outputs, known)
        copies = [substitution.copy_of(output) for output in outputs]
        function = _Function(
            self, copies, substitution.given, {substitution.copy_of(node): name for node, name in labels.items()}
        )
        return Body(function.lines, [function.spell.operand(output).text for output in copies])

    def type_name(self, kind: str) -> str:
        return self.alias if kind == self.real else kind

    def table(self, table: Node, kind: str) -> str:
        if table not in self._table_names:
            name = self._table_names[table] = f"{self.alias.rpartition('_')[0]}_table{len(self.tables) + 1}"
            entries = ", ".join(constant(value, kind).text for value in table.value)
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
        self.spell = Speller(file.real, ValueRanges(nodes), self.texts.__getitem__)
        self.texts |= {t: Expression(file.table(t, self.spell.kind(t))) for t in schedule.tables if t.op is Op.TABLE}
        self.names = Names(file.taken)
        self.users: dict[Node, list[Node | None]] = collections.defaultdict(list)
        for node in nodes:
            reads_twice = node.op in _READ_TWICE or self._needs_guard(node)
            for operand in dict.fromkeys(node.args) if node.op in (Op.EQ, Op.NE) else operands(node):
                self.users[operand] += [node, node] if reads_twice else [node]
        for output in outputs:
            self.users[output].append(None)
        short = ValueRange.of(np.dtype(np.int16))
        file.has_integers |= any(not values.lies_in(short) for values in self.spell.ranges.values())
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
        is_short = len(expression.text) <= _MAX_INLINE_LENGTH or user is None or user.op in (Op.CARRY, Op.BRANCH)
        is_inline = not others and stays_in_its_loop and is_short
        if node not in self.labels and (is_inline or expression.text.isidentifier()):
            self.texts[node] = expression
        else:
            self._put(f"const {self._type(node)} {self._name(node)} = {expression.text};")

    def _needs_guard(self, node: Node) -> bool:
        if node.op is not Op.LOAD:
            return False
        table, index = node.args
        return not self.spell.ranges[index].lies_in(ValueRange(0, length(table) - 1))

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

    def _skippable(self, skippable: Skippable) -> None:
        for branch in skippable.branches:
            self._put(f"{self._type(branch)} {self._name(branch)} = {self._assigned(branch, branch.args[2])};")
        self._open(f"if ({self.spell.operand(skippable.condition).text})")
        self._steps(skippable.steps)
        for branch in skippable.branches:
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
