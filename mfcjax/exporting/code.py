"""The header and the source of a law."""

import importlib.metadata
import itertools
import math
import re
import textwrap
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import jinja2

from mfcjax.base.errors import InputError
from mfcjax.compiler.c.analysis import finiteness_tests, inputs_of, is_defined_for_any_input, precomputable
from mfcjax.compiler.c.expressions import literal
from mfcjax.compiler.c.narrowing import Compensation, constants_beyond_float32, is_beyond_float32
from mfcjax.compiler.c.writer import Names, Writer, comment
from mfcjax.compiler.graph import BOOL, Node, needed, operands
from mfcjax.compiler.ops import CHOICES, COMPARISONS, Op
from mfcjax.exporting.law import Law, Slot
from mfcjax.systems.channels import prefixed

REALS = {"float32": "float", "float64": "double"}
_LOCALS = ("controller", "parameters", "input", "first", "p", "c", "state", "output")
_SUFFIXES = ("real", "input", "parameters", "coefficients", "state", "controller", "status", "defaults")
_CONSTANTS = ("H", "OK", "BAD_INPUT", "BAD_PARAMETERS", "NOT_FINITE", "NOT_STARTED", "SINGULAR", "COMMANDS")
_PHASES = ("FIRST", "RUNNING")
_MOST_CONDITION = {"float32": 1e5, "float64": 1e9}  # where rounding makes 1 % of a command; where a run has diverged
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
    length: int = 0  # of an array

    @property
    def entries(self) -> list[str]:
        return [f"{self.name}[{i}]" for i in range(self.length)] or [self.name]


class Output(NamedTuple):
    """The command for one of the plant's inputs, with its fields of the state. A lone one has no `enumerator`."""

    enumerator: str
    request: str
    command: str
    unit: str

    @property
    def place(self) -> str:
        return f"output[{self.enumerator}]" if self.enumerator else "*output"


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
    if beyond := [key for key, value in values.items() if is_beyond_float32(value)]:
        key = beyond[0]
        raise InputError(f"{key} is {values[key]:g}, which float32 cannot hold. Change its unit, or export float64.")


def _c_type(node: Node, real: str) -> str:
    if node.dtype == BOOL:
        return "int"
    return real if node.dtype.kind == "f" else "long long"


class Code:
    """The members of the structs are in the order of the law's `parameters`, `row` and `slots`.

    In float32 the state ends with the remainders of its sums.
    """

    def __init__(self, law: Law, name: str, dtype: str) -> None:
        self.law, self.name, self.dtype, self.real = law, name, dtype, REALS[dtype]
        self._alias, self._unit = f"{name}_real", law.design.scenario.unit
        self._taken = [f"{name}_{word}" for word in _SUFFIXES]
        self._taken += [f"{name.upper()}_{word}" for word in (*_CONSTANTS, *_PHASES)]
        self._writer = Writer(self.real, self._alias, [*self._taken, *_LOCALS])
        self._labels = {node: label for label, node in reversed(law.results.named.items())}
        self.references = self._references()
        self.parameters, self.inputs = self._parameters(), self._inputs()
        self._parameter_fields = {
            law.arguments.parameters[key]: m.name for key, m in zip(law.parameters, self.parameters, strict=True)
        }
        fixed = self._parameter_fields.keys()
        self._fixed_conditions = [node for node in law.results.step_conditions if set(inputs_of([node])) <= fixed]
        self._precomputed = self._coefficients()
        self.coefficients = list(self._precomputed.values())
        self._step = self._compensated_step()
        members = self._state()
        self.state, self._state_fields = list(members.values()), {node: m.name for node, m in members.items()}
        self.outputs = self._outputs()
        self._functions = self._bodies()

    def _compensated_step(self) -> Compensation:
        """In float64 no increment that matters is lost."""
        stepped = {slot.before: slot.stepped for slot in self.law.slots}
        others = [*stepped.values(), *self._varying(self.law.results.step_conditions)]
        return Compensation(stepped if self.real == "float" else {}, others, self._precomputed)

    @property
    def constants_out_of_range(self) -> list[float]:
        """The C has the nearest number in its range for each."""
        outputs = [node for slot in self.law.slots for node in (slot.started, slot.stepped, slot.retuned)]
        return constants_beyond_float32(outputs) if self.real == "float" else []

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

    def _references(self) -> list[Member]:
        scenario, names, members = self.law.design.scenario, Names(self._taken), []
        for output, order in zip(scenario.outputs, scenario.orders, strict=True):
            unit = self._unit(prefixed(output, "reference"))
            if self.law.results.named[prefixed(output, "reference_gain")].is_number(1):
                unit = unit or self._unit(prefixed(output, "y"))
            remark = "; ".join(filter(None, [comment(unit), "the reference, and then its derivatives in time"]))
            members.append(Member(self._alias, names.new(prefixed(output, "reference")), remark, order + 1))
        return members

    def _inputs(self) -> list[Member]:
        time = [Member(self._alias, "t", "s; the time of this sample in the study")] if self.law.reads_time else []
        names = Names([*self._taken, *(member.name for member in (*self.references, *time))])
        return [self._member(names, sensor, self._unit(sensor)) for sensor in self.law.sensors] + time

    def _state(self) -> dict[Node, Member]:
        names, outputs = Names(self._taken), [slot for pair in self.law.outputs for slot in pair]

        def member(slot: Slot) -> Member:
            signal = "u" if slot in outputs else slot.name.removeprefix("last_")
            wish = f"{slot.channel}_{slot.name}" if slot.channel else slot.name
            return self._member(names, wish, self._unit(prefixed(slot.channel, signal)), _MEANINGS.get(slot.name, ""))

        named = {slot: member(slot) for slot in dict.fromkeys([*outputs, *self.law.slots])}  # they choose first
        members = {slot.before: named[slot] for slot in self.law.slots}
        for state, remainder in self._step.remainders.items():
            members[remainder] = Member(self._alias, names.new(f"{members[state].name}_remainder"))
        return members

    def _outputs(self) -> list[Output]:
        names, outputs = Names(self._taken), []
        for request, command in self.law.outputs:
            input = command.channel
            enumerator = f"{self.name.upper()}_COMMAND_{names.new(comment(input).upper())}" if input else ""
            fields = self._state_fields[request.before], self._state_fields[command.before]
            outputs.append(Output(enumerator, *fields, comment(self._unit(prefixed(input, "u")))))
        return outputs

    def _varying(self, conditions: Sequence[Node]) -> list[Node]:
        """The others depend on the parameters alone, and are tested with those."""
        return [node for node in conditions if node not in self._fixed_conditions]

    def _coefficients(self) -> dict[Node, Member]:
        outputs = [node for slot in self.law.slots for node in (slot.stepped, slot.retuned)]
        outputs += self._varying([*self.law.results.step_conditions, *self.law.retune_conditions])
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
        fields = [entry for member in (*self.inputs, *self.references) for entry in member.entries]
        nodes = self.law.row(self.law.arguments.reading)
        return {node: f"{pointer}->{field}" for node, field in zip(nodes, fields, strict=True)}

    def _regularity(self, conditions: Sequence[str]) -> list[str]:
        return [f"{condition} < {self.number(_MOST_CONDITION[self.dtype])}" for condition in conditions]

    def _update(
        self,
        changes: Mapping[Node, Node],
        known: Mapping[Node, str],
        labels: Mapping[Node, str],
        conditions: Sequence[Node] = (),
        doubtful: Sequence[Node] = (),
    ) -> dict[str, Any]:
        """Statements that compute what is to be kept, what must then hold or be finite, and the fields' values."""
        fields, changes = self._state_fields, {old: new for old, new in changes.items() if new is not old}
        conditions = self._varying(conditions) if changes else []
        labels = {**labels, **{new: fields[old] for old, new in reversed(changes.items())}}
        labels |= dict.fromkeys(conditions, "condition")
        lines, results = self._writer.body([*changes.values(), *conditions], known, labels)
        stores = dict(zip((fields[old] for old in changes), results, strict=False))
        for field, text in stores.items():
            if text.startswith("state->") and text.removeprefix("state->") in stores:  # it may be stored first
                stores[field] = f"{self.name}_old_{field}"
                lines.append(f"const {self._alias} {stores[field]} = {text};")
        texts = dict(known) | dict(zip(changes.values(), stores.values(), strict=True))
        remainders = set(self._step.remainders.values())  # each is finite if its sum is
        values = [new for old, new in changes.items() if old not in remainders]
        tested = [texts[node] for node in finiteness_tests(values, doubtful)]
        regular = self._regularity(results[len(stores) :])
        return {"lines": lines, "stores": stores, "tested": tested, "tests_input": bool(doubtful), "regular": regular}

    def _preparation(self, parameters: Mapping[Node, str]) -> dict[str, Any]:
        """As `_update`, for the coefficients."""
        tested = finiteness_tests(_must_be_finite(self.law, self._precomputed), parameters)
        labels = {node: member.name for node, member in self._precomputed.items() if node in tested}
        labels |= dict.fromkeys(self._fixed_conditions, "condition")
        lines, results = self._writer.body([*self._precomputed, *tested, *self._fixed_conditions], parameters, labels)
        stores = dict(zip((member.name for member in self.coefficients), results, strict=False))
        tests = results[len(stores) :]
        regular = self._regularity(tests[len(tested) :])
        return {"lines": lines, "stores": stores, "tested": tests[: len(tested)], "regular": regular}

    def _bodies(self) -> dict[str, Any]:
        law = self.law
        parameters = {node: f"p->{name}" for node, name in self._parameter_fields.items()}
        running = {node: f"c->{member.name}" for node, member in self._precomputed.items()}
        running |= {node: f"state->{field}" for node, field in self._state_fields.items()}
        running[law.results.is_running] = "is_running"
        self._writer.taken.append("is_running")
        started = {slot.before: slot.started for slot in law.slots}
        started |= {remainder: remainder.like(0) for remainder in self._step.remainders.values()}
        retuned = {slot.before: slot.retuned for slot in law.slots}
        return {
            "prepare": self._preparation(parameters),
            "start": self._update(started, parameters | self._reading("first"), self._labels),
            "step": self._step_body(running),
            "retune": self._update(retuned, running, self._labels, law.retune_conditions),
        }

    def _step_body(self, running: Mapping[Node, str]) -> dict[str, Any]:
        step, reading = self._step, self._reading("input")
        stepped = {slot.before: step.copy_of(slot.stepped) for slot in self.law.slots}
        stepped |= {remainder: step.next_remainder(state) for state, remainder in step.remainders.items()}
        conditions = list(map(step.copy_of, self._varying(self.law.results.step_conditions)))
        labels = {step.copy_of(node): label for node, label in self._labels.items()}
        untested = list(reading) if is_defined_for_any_input([*stepped.values(), *conditions]) else []
        return self._update(stepped, {**running, **reading}, labels, conditions, untested)

    def _rules(self) -> list[str]:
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
        for input in self.law.design.scenario.inputs:
            lower, upper = (fields.get(prefixed(input, f"actuator.{side}")) for side in ("min", "max"))
            if lower and upper:
                conditions.append(f"{lower} <= {upper}")
        for times in self.law.results.breakpoints:
            named = (f"p->{self._parameter_fields[node]}" for node in times if node in self._parameter_fields)
            conditions += [f"{earlier} <= {later}" for earlier, later in itertools.pairwise(named)]
        return list(dict.fromkeys(conditions))

    def number(self, value: float) -> str:
        return literal(value, self.real).text

    def filled(self, template: str, **more: Any) -> str:
        version = importlib.metadata.version("mfcjax")
        common = {"code": self, "name": self.name, "NAME": self.name.upper(), "version": version}
        common["has_several"] = len(self.outputs) > 1
        return _TEMPLATES.get_template(template).render(common | more)

    def files(self, verdict: str = "") -> dict[str, str]:
        """The `verdict` goes into a comment, and changes nothing else."""
        law, design = self.law, self.law.design
        paragraphs = [*design.origin, f"Design: {design}."]
        if verdict:
            paragraphs.append(verdict)
        about = {
            "about": paragraphs,
            "has_limits": [request.stepped is not command.stepped for request, command in law.outputs],
            "has_remainders": bool(self._step.remainders),
            "may_be_singular": bool(self._varying(law.results.step_conditions)),
        }
        source = {
            "tables": self._writer.tables,
            "has_integers": self._writer.has_integers,
            "conditions": self._rules(),
            "readings": list(self._reading("input").values()),
            "defaults": list(zip(self.parameters, map(self.number, law.parameters.values()), strict=True)),
        }
        return {
            f"{self.name}.h": self.filled("header.h.jinja", **about),
            f"{self.name}.c": self.filled("source.c.jinja", **about, **source, **self._functions),
        }
