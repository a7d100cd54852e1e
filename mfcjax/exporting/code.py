"""The header and the source of a law."""

import importlib.metadata
import itertools
import math
import re
import textwrap
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import jinja2
import numpy as np

from mfcjax.base.errors import InputError
from mfcjax.compiler.c.analysis import finiteness_tests, inputs_of, is_defined_for_any_input, precomputable
from mfcjax.compiler.c.expressions import literal
from mfcjax.compiler.c.writer import Names, Writer, comment
from mfcjax.compiler.graph import BOOL, Node, needed, operands
from mfcjax.compiler.ops import CHOICES, COMPARISONS, Op
from mfcjax.exporting.law import Law, Slot

REALS = {"float32": "float", "float64": "double"}
_LOCALS = ("controller", "parameters", "input", "first", "p", "c", "state", "output")
_SUFFIXES = ("real", "input", "parameters", "coefficients", "state", "controller", "status", "defaults")
_CONSTANTS = ("H", "OK", "BAD_INPUT", "BAD_PARAMETERS", "NOT_FINITE", "NOT_STARTED", "FIRST", "RUNNING")
_MEANINGS = {
    "request": "the last command before the limits",
    "command": "the last command",
    "u_applied": "where the actuator was, by its lag and its rate limit",
    "y_d": "the desired output",
}
_MOST_SOURCES = 5  # that the remark on a coefficient lists
_GUARDS = CHOICES | COMPARISONS | {Op.MIN, Op.MAX}
_HEADERS = """
    assert complex ctype errno features fenv float inttypes iso646 limits locale math setjmp signal stdarg stdbool
    stddef stdint stdio stdlib string tgmath time wchar wctype
"""


class Member(NamedTuple):
    """Of a struct."""

    kind: str
    name: str
    remark: str = ""


def _paragraph(text: str) -> str:
    return textwrap.fill(comment(text), 116, initial_indent=" * ", subsequent_indent=" *   ")


def _joined(terms: Sequence[str], sign: str, indent: int) -> str:
    """Over several lines, if need be, without a break inside a term."""
    lines = [terms[0]]
    for term in terms[1:]:
        if indent + len(lines[-1]) + len(term) > 108:
            lines.append(f"{sign} {term}")
        else:
            lines[-1] += f" {sign} {term}"
    return ("\n" + " " * indent).join(lines)


_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("mfcjax.exporting", "."),
    trim_blocks=True,
    lstrip_blocks=True,
    keep_trailing_newline=True,
    undefined=jinja2.StrictUndefined,
)
_TEMPLATES.filters |= {"paragraph": _paragraph, "joined": _joined}
_TEMPLATES.tests["reads"] = lambda text, pointer: re.search(rf"\b{pointer}", text)


def check_name(name: Any) -> None:
    is_identifier = isinstance(name, str) and re.fullmatch(r"[A-Za-z][A-Za-z0-9]*(_[A-Za-z0-9]+)*", name)
    if not is_identifier or len(name) > 40:
        raise InputError(
            f"The name {name!r} cannot begin the files' and functions' names. Give up to 40 letters, digits and single "
            "underscores, with a letter first, such as speed_loop."
        )
    if name.lower() in _HEADERS.split():
        raise InputError(f"{name}.h would hide the C library's own. Give another name, such as {name}_loop.")


def _factors(node: Node) -> Sequence[Node]:
    """Its operands that make it 0 if they are."""
    if node.op in (Op.MUL, Op.NEG, Op.ABS):
        return node.args
    return node.args[:1] if node.op is Op.DIV else ()


def _is_infinite_by_design(node: Node) -> bool:
    return node.op in CHOICES and any(arm.is_constant and math.isinf(arm.value) for arm in node.args[1:])


def _must_be_finite(law: Law, coefficients: Collection[Node]) -> list[Node]:
    """The `coefficients` that every step computes with, and the reciprocals of those that it divides by.

    What lies behind a choice is left out: the law may guard against it, as in `where(width > 0, e / width, 0)`.
    """

    def unguarded(node: Node) -> Sequence[Node]:
        is_a_guard = node.op in _GUARDS and node.args[0] is not law.results.is_running
        return () if is_a_guard or node in coefficients else operands(node)

    reached = needed([slot.stepped for slot in law.slots], through=unguarded)
    divisors = [node.args[1] for node in reached if node.op is Op.DIV and node not in coefficients]
    factors = needed(divisors, through=lambda node: () if node in coefficients else _factors(node))
    used = [node for node in reached if node in coefficients and node.dtype.kind == "f"]
    reciprocals = [1.0 / node for node in factors if node in coefficients]
    return [node for node in used if not _is_infinite_by_design(node)] + reciprocals


def _check_float32(values: Mapping[str, float]) -> None:
    tiny = np.finfo(np.float32).tiny
    if beyond := [key for key, value in values.items() if value and not tiny <= abs(value) <= 3.4e38]:
        key = beyond[0]
        raise InputError(f"{key} is {values[key]:g}, which float32 cannot hold. Change its unit, or export float64.")


def _c_type(node: Node, real: str) -> str:
    if node.dtype == BOOL:
        return "int"
    return real if node.dtype.kind == "f" else "long long"


class Code:
    """The members of the structs are in the order of the law's `parameters`, `row` and `slots`."""

    def __init__(self, law: Law, name: str, dtype: str) -> None:
        self.law, self.name, self.dtype, self.real = law, name, dtype, REALS[dtype]
        self._alias, self._unit = f"{name}_real", law.design.scenario.unit
        self._taken = [f"{name}_{word}" for word in _SUFFIXES] + [f"{name.upper()}_{word}" for word in _CONSTANTS]
        self._writer = Writer(self.real, self._alias, [*self._taken, *_LOCALS])
        self._labels = {node: label for label, node in reversed(law.results.named.items())}
        self.parameters, self.inputs, self.state = self._parameters(), self._inputs(), self._state()
        self._parameter_fields = {
            law.arguments.parameters[key]: m.name for key, m in zip(law.parameters, self.parameters, strict=True)
        }
        self._precomputed = self._coefficients()
        self.coefficients = list(self._precomputed.values())
        self._functions = self._bodies()

    def _member(self, names: Names, wish: str, *remarks: str) -> Member:
        name = names.new(wish)
        if name != wish:
            remarks = (wish, *remarks)
        return Member(self._alias, name, comment("; ".join(filter(None, remarks))))

    def _parameters(self) -> list[Member]:
        names, known = Names(self._taken), self.law.design.scenario.parameters
        if self.real == "float":
            _check_float32(self.law.parameters)
        rules = {key: known[key].rule.partition("number")[2].strip() for key in self.law.parameters}
        return [self._member(names, key, known[key].unit, rule) for key, rule in rules.items()]

    def _inputs(self) -> list[Member]:
        time = [Member(self._alias, "t", "s; the time of this sample in the study")] if self.law.reads_time else []
        names = Names([*self._taken, "reference", *(member.name for member in time)])
        return [self._member(names, sensor, self._unit(sensor)) for sensor in self.law.sensors] + time

    def _state(self) -> list[Member]:
        names = Names([*self._taken, "request", "command"])

        def member(slot: Slot) -> Member:
            if slot in self.law.outputs:  # the frame reads these by name
                return self._member(Names(), slot.name, self._unit("u"), _MEANINGS[slot.name])
            unit = self._unit(slot.name.removeprefix("last_"))
            return self._member(names, slot.name, unit, _MEANINGS.get(slot.name, ""))

        return list(map(member, self.law.slots))

    def _coefficients(self) -> dict[Node, Member]:
        outputs = [node for slot in self.law.slots for node in (slot.stepped, slot.retuned)]
        names, members = Names(self._taken), {}
        for node in precomputable(outputs, self._parameter_fields):
            sources = [self._parameter_fields[source] for source in inputs_of([node])]
            listed = ", ".join(sources[:_MOST_SOURCES])
            if len(sources) > _MOST_SOURCES:
                listed += " and more"
            wish = self._parameter_fields.get(node) or self._labels.get(node)
            remark = f"from {listed}" if sources and node not in self._parameter_fields else ""
            members[node] = Member(_c_type(node, self._alias), names.new(wish) if wish else names.numbered("c"), remark)
        return members

    def _reading(self, pointer: str) -> dict[Node, str]:
        fields = [member.name for member in self.inputs] + [f"reference[{i}]" for i in range(self.law.order + 1)]
        nodes = self.law.row(self.law.arguments.reading)
        return {node: f"{pointer}->{field}" for node, field in zip(nodes, fields, strict=True)}

    def _update(
        self, changes: Mapping[Slot, Node], known: Mapping[Node, str], doubtful: Sequence[Node] = ()
    ) -> dict[str, Any]:
        """Statements that compute what is to be kept, what must then be finite, and the fields with their values."""
        fields = dict(zip(self.law.slots, (member.name for member in self.state), strict=True))
        changes = {slot: node for slot, node in changes.items() if node is not slot.before}
        labels = self._labels | {node: fields[slot] for slot, node in reversed(changes.items())}
        lines, results = self._writer.body(list(changes.values()), known, labels)
        stores = dict(zip((fields[slot] for slot in changes), results, strict=True))
        for field, text in stores.items():
            if text.startswith("state->") and text.removeprefix("state->") in stores:  # it may be stored first
                stores[field] = f"{self.name}_old_{field}"
                lines.append(f"const {self._alias} {stores[field]} = {text};")
        texts = dict(known) | dict(zip(changes.values(), stores.values(), strict=True))
        tested = [texts[node] for node in finiteness_tests(list(changes.values()), doubtful)]
        return {"lines": lines, "stores": stores, "tested": tested, "tests_input": bool(doubtful)}

    def _preparation(self, parameters: Mapping[Node, str]) -> dict[str, Any]:
        """As `_update`, for the coefficients."""
        tested = finiteness_tests(_must_be_finite(self.law, self._precomputed), parameters)
        labels = {node: member.name for node, member in self._precomputed.items() if node in tested}
        lines, results = self._writer.body([*self._precomputed, *tested], parameters, labels)
        stores = dict(zip((member.name for member in self.coefficients), results, strict=False))
        return {"lines": lines, "stores": stores, "tested": results[len(stores) :]}

    def _bodies(self) -> dict[str, Any]:
        law = self.law
        parameters = {node: f"p->{name}" for node, name in self._parameter_fields.items()}
        running = {node: f"c->{member.name}" for node, member in self._precomputed.items()}
        running |= {slot.before: f"state->{m.name}" for slot, m in zip(law.slots, self.state, strict=True)}
        running[law.results.is_running] = "is_running"
        self._writer.taken.append("is_running")
        untested = (
            list(self._reading("input")) if is_defined_for_any_input([slot.stepped for slot in law.slots]) else []
        )
        return {
            "prepare": self._preparation(parameters),
            "start": self._update({s: s.started for s in law.slots}, parameters | self._reading("first")),
            "step": self._update({s: s.stepped for s in law.slots}, running | self._reading("input"), untested),
            "retune": self._update({s: s.retuned for s in law.slots}, running),
        }

    def _conditions(self) -> list[str]:
        """What Python asks of the parameters."""
        known, conditions = self.law.design.scenario.parameters, []
        fields = {key: f"p->{m.name}" for key, m in zip(self.law.parameters, self.parameters, strict=True)}
        if not is_defined_for_any_input(list(self._precomputed)):  # else that test can wait for the coefficients
            conditions += [f"isfinite({field})" for field in fields.values()]
        for key, field in fields.items():
            bounds = {">": known[key].above, ">=": known[key].at_least, "<=": known[key].at_most}
            conditions += [f"{field} {sign} {self.number(x)}" for sign, x in bounds.items() if math.isfinite(x)]
            if known[key].whole:
                floor = "floorf" if self.real == "float" else "floor"
                conditions.append(f"{field} == {floor}({field})")
        if {"actuator.min", "actuator.max"} <= fields.keys():
            conditions.append(f"{fields['actuator.min']} <= {fields['actuator.max']}")
        for times in self.law.results.breakpoints:
            named = (f"p->{self._parameter_fields[node]}" for node in times if node in self._parameter_fields)
            conditions += [f"{earlier} <= {later}" for earlier, later in itertools.pairwise(named)]
        return list(dict.fromkeys(conditions))

    def number(self, value: float) -> str:
        return literal(value, self.real).text

    def filled(self, template: str, **more: Any) -> str:
        version = importlib.metadata.version("mfcjax")
        common = {"code": self, "name": self.name, "NAME": self.name.upper(), "version": version}
        return _TEMPLATES.get_template(template).render(common | more)

    def files(self, verdict: str = "") -> dict[str, str]:
        """The `verdict` goes into a comment, and changes nothing else."""
        law, design = self.law, self.law.design
        paragraphs = [*design.origin, f"Design: {design}."]
        if verdict:
            paragraphs.append(verdict)
        about = {
            "about": paragraphs,
            "units": {key: comment(self._unit(key)) for key in ("u", "reference", "y")},
            "has_limits": len({slot.stepped for slot in law.outputs}) > 1,
            "has_gain": not law.results.named["reference_gain"].is_number(1),
        }
        source = {
            "tables": self._writer.tables,
            "has_integers": self._writer.has_integers,
            "conditions": self._conditions(),
            "readings": list(self._reading("input").values()),
            "defaults": list(zip(self.parameters, map(self.number, law.parameters.values()), strict=True)),
        }
        return {
            f"{self.name}.h": self.filled("header.h.jinja", **about),
            f"{self.name}.c": self.filled("source.c.jinja", **about, **source, **self._functions),
        }
