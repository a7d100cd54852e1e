"""The header and the source of a law."""

import importlib.metadata
import itertools
import math
import re
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jinja2
import numpy as np

from mfcjax.base.errors import InputError
from mfcjax.compiler.c.expressions import literal
from mfcjax.compiler.c.finite import bears_any_input, witnesses
from mfcjax.compiler.c.names import comment
from mfcjax.compiler.c.staging import handed_on, inputs_of
from mfcjax.compiler.c.writer import Names, Writer
from mfcjax.compiler.graph import BOOL, Node
from mfcjax.exporting.law import Law, Slot
from mfcjax.exporting.validity import must_be_finite

REALS = {"float32": "float", "float64": "double"}
_LOCALS = ("controller", "parameters", "input", "first", "p", "c", "state", "output")
_SUFFIXES = ("real", "input", "parameters", "coefficients", "state", "controller", "status", "defaults")
_CONSTANTS = ("H", "OK", "BAD_INPUT", "BAD_PARAMETERS", "NOT_FINITE", "NOT_STARTED", "FIRST", "RUNNING")
_MEANINGS = {
    "request": "the last command before the limits",
    "command": "the last command",
    "y_d": "the desired output",
}
_MOST_SOURCES = 5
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


class Code:
    """The members of the structs are in the order of the law's `parameters`, `row` and `slots`."""

    def __init__(self, law: Law, name: str, dtype: str) -> None:
        self.law, self.name, self.dtype, self.real = law, name, dtype, REALS[dtype]
        self._alias, self._unit = f"{name}_real", law.design.scenario.unit
        self._taken = [f"{name}_{word}" for word in _SUFFIXES] + [f"{name.upper()}_{word}" for word in _CONSTANTS]
        self._writer = Writer(self.real, self._alias, [*self._taken, *_LOCALS])
        self._labels = {node: label for label, node in reversed(law.results.named.items())}
        self.parameters, self.inputs, self.state = self._parameters(), self._inputs(), self._state()
        self._steady = {
            law.arguments.parameters[key]: m.name for key, m in zip(law.parameters, self.parameters, strict=True)
        }
        self._handed = self._coefficients()
        self.coefficients = list(self._handed.values())
        self._functions = self._bodies()

    def _member(self, names: Names, wish: str, *remarks: str) -> Member:
        name = names.new(wish)
        return Member(self._alias, name, comment("; ".join(filter(None, [wish * (name != wish), *remarks]))))

    def _parameters(self) -> list[Member]:
        names, known = Names(self._taken), self.law.design.scenario.parameters
        for key, value in self.law.parameters.items():
            if self.real == "float" and value and not np.finfo(np.float32).tiny <= abs(value) <= 3.4e38:
                raise InputError(f"{key} is {value:g}, which float32 cannot hold. Change its unit, or export float64.")
        rules = {key: known[key].rule.partition("number")[2].strip() for key in self.law.parameters}
        return [self._member(names, key, known[key].unit, rule) for key, rule in rules.items()]

    def _inputs(self) -> list[Member]:
        names = Names([*self._taken, "reference", *["t"] * self.law.reads_time])
        sensors = [self._member(names, sensor, self._unit(sensor)) for sensor in self.law.sensors]
        return sensors + [Member(self._alias, "t", "s; the time of this sample in the study")] * self.law.reads_time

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
        for node in handed_on(outputs, self._steady):
            kind = "int" if node.dtype == BOOL else self._alias if node.dtype.kind == "f" else "long long"
            sources = [self._steady[source] for source in inputs_of([node])]
            listed = ", ".join(sources[:_MOST_SOURCES]) + " and more" * (len(sources) > _MOST_SOURCES)
            wish = self._steady.get(node) or self._labels.get(node)
            remark = f"from {listed}" if sources and node not in self._steady else ""
            members[node] = Member(kind, names.new(wish) if wish else names.numbered("c"), remark)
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
        tested = [texts[node] for node in witnesses(list(changes.values()), doubtful)]
        return {"lines": lines, "stores": stores, "tested": tested, "tests_input": bool(doubtful)}

    def _preparation(self, parameters: Mapping[Node, str]) -> dict[str, Any]:
        """As `_update`, for the coefficients."""
        tested = witnesses(must_be_finite(self.law, self._handed), parameters)
        labels = {node: member.name for node, member in self._handed.items() if node in tested}
        lines, results = self._writer.body([*self._handed, *tested], parameters, labels)
        stores = dict(zip((member.name for member in self.coefficients), results, strict=False))
        return {"lines": lines, "stores": stores, "tested": results[len(stores) :]}

    def _bodies(self) -> dict[str, Any]:
        law = self.law
        parameters = {node: f"p->{name}" for node, name in self._steady.items()}
        running = {node: f"c->{member.name}" for node, member in self._handed.items()}
        running |= {slot.before: f"state->{m.name}" for slot, m in zip(law.slots, self.state, strict=True)}
        running[law.results.is_running] = "is_running"
        self._writer.taken.append("is_running")
        untested = list(self._reading("input")) if bears_any_input([slot.stepped for slot in law.slots]) else []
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
        if not bears_any_input(list(self._handed)):  # else that test can wait for the coefficients
            conditions += [f"isfinite({field})" for field in fields.values()]
        for key, field in fields.items():
            bounds = {">": known[key].above, ">=": known[key].at_least, "<=": known[key].at_most}
            conditions += [f"{field} {sign} {self.number(x)}" for sign, x in bounds.items() if math.isfinite(x)]
            conditions += [f"{field} == floor{'f' * (self.real == 'float')}({field})"] * known[key].whole
        if {"actuator.min", "actuator.max"} <= fields.keys():
            conditions.append(f"{fields['actuator.min']} <= {fields['actuator.max']}")
        for times in self.law.results.breakpoints:
            named = (f"p->{self._steady[node]}" for node in times if node in self._steady)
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
        about = {
            "about": [*design.origin, f"Design: {design}.", *[verdict] * bool(verdict)],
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
