"""From a jaxpr to a graph. `rules/` says what each primitive means."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import jax
import numpy as np

from mfcjax.base.jax_internals import Tracer, core
from mfcjax.compiler import arrays
from mfcjax.compiler.arrays import Buffer, Factors, LazyArray, Value
from mfcjax.compiler.graph import BOOL, I64, U64, Graph, Node
from mfcjax.compiler.hints import strictness
from mfcjax.compiler.ops import Obstacle, Op
from mfcjax.compiler.simplify import simplified

_PACKAGE = str(Path(__file__).parents[1])
_LIBRARIES = {"jax", "jaxlib", "equinox", "diffrax", "lineax", "optimistix"}


Rule: TypeAlias = Callable[..., Any]
"""It takes the translator, the equation and its operands, and gives one result or a list."""

RULES: dict[str, Rule] = {}
"""By the primitive's name. Import it from `rules`, which fills it."""


def rule(*names: str) -> Callable[[Rule], Rule]:
    def register(function: Rule) -> Rule:
        RULES.update(dict.fromkeys(names, function))
        return function

    return register


class Unhandled(Exception):
    """This use of a primitive has no native form. The message goes after the primitive's name."""


@functools.cache
def storage(dtype: Any) -> np.dtype | None:
    """The type of the nodes for a JAX type, if there is one. A random key's two words share a node."""
    if isinstance(dtype, np.dtype):
        return dtype if dtype.kind in "biu" or dtype in (np.float32, np.float64) else None
    is_key = dtype is not None and jax.numpy.issubdtype(dtype, jax.dtypes.prng_key)
    return U64 if is_key and str(dtype) == "key<fry>" else None


def result_type(eqn: Any, index: int = 0) -> np.dtype:
    dtype = storage(eqn.outvars[index].aval.dtype)
    assert dtype is not None
    return dtype


def _reason(error: Exception) -> str:
    """What goes after the name of the primitive whose rule raised this."""
    if isinstance(error, Unhandled):
        return str(error)
    return " on a large array" if isinstance(error, arrays.TooLarge) else f", on which it fails with {summary(error)}"


def summary(error: Exception) -> str:
    return ": ".join([type(error).__name__, *str(error).splitlines()[:1]])


def _users_line(calls: Sequence[core.JaxprEqn]) -> str:
    """The outermost call that the user's equations make. Those further in may have been traced for another."""
    for eqn in calls:
        traceback = eqn.source_info.traceback
        for frame in traceback.frames if traceback else ():
            if frame.file_name.startswith(_PACKAGE):
                break
            if not _LIBRARIES.intersection(Path(frame.file_name).parts[:-1]) and "contextlib" not in frame.file_name:
                return f"{Path(frame.file_name).name}, line {frame.line_num}"
    return ""


def _live_equations(jaxpr: core.Jaxpr) -> list[core.JaxprEqn]:
    wanted, kept = {id(atom) for atom in jaxpr.outvars}, []
    for eqn in reversed(jaxpr.eqns):
        if eqn.effects or any(id(variable) in wanted for variable in eqn.outvars):
            wanted.update(map(id, eqn.invars))
            kept.append(eqn)
    return kept[::-1]


@dataclasses.dataclass
class Translator:
    """`guard` holds in the lanes that need what is being translated. Only loops heed it: all else is harmless.

    `rules` has a function for each primitive's name. `own_rules` has the derivative of each call that brings one.
    """

    rules: Mapping[str, Rule]
    graph: Graph = dataclasses.field(default_factory=lambda: Graph(simplified))
    own_rules: list[Callable[..., list[Node]]] = dataclasses.field(default_factory=list)
    effects: list[Obstacle] = dataclasses.field(default_factory=list)
    calls: list[core.JaxprEqn] = dataclasses.field(default_factory=list)
    _kept: dict[Any, tuple[Any, Any]] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        self.guard = self.graph.constant(True, BOOL)

    def once(self, owner: Any, make: Callable[[], Any], *key: Any) -> Any:
        """`make()`, remembered for this very `owner`."""
        if (id(owner), key) not in self._kept:
            self._kept[id(owner), key] = owner, make()
        return self._kept[id(owner), key][1]

    def keeps_rolled(self, scan: core.JaxprEqn) -> bool:
        """Whether it is to stay a loop, though it would be faster written out."""
        return False

    def by_own_rule(self, call: int, *arguments: Any) -> list[Node]:
        return self.own_rules[call](*arguments)

    def call(self, called: Any, args: Sequence[Value], guard: Node | None = None) -> list[Value]:
        """The results of a jaxpr, open or closed."""
        jaxpr: core.Jaxpr = getattr(called, "jaxpr", called)
        captured = [self._captured(value) for value in getattr(called, "consts", ())]
        values: dict[Any, Value] = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*captured, *args], strict=True))

        def read(atom: Any) -> Value:
            if not isinstance(atom, core.Literal):
                return values[atom]
            aval: Any = atom.aval
            return self._captured(atom.val) if aval.shape else self._number(atom.val, aval.dtype)

        outer, self.guard = self.guard, guard or self.guard
        try:
            for eqn in self.once(jaxpr, lambda: _live_equations(jaxpr)):
                values.update(zip(eqn.outvars, self._equation(eqn, [read(a) for a in eqn.invars]), strict=True))
        finally:
            self.guard = outer
        return [read(atom) for atom in jaxpr.outvars]

    def variables(self, aval: Any) -> Value:
        """An array of which nothing is known."""
        dtype, size = storage(aval.dtype) or I64, math.prod(aval.shape)
        if size > arrays.MAX_SCALARISED:
            return arrays.in_memory(self.graph.variable(arrays.wide(dtype)), aval.shape, dtype)
        return arrays.from_nodes([self.graph.variable(dtype) for _ in range(size)], aval.shape)

    def _number(self, value: Any, dtype: np.dtype) -> Node:
        return self.graph.constant(value, dtype) if storage(dtype) else self._unsupported(f"{dtype} numbers", [], I64)

    def _captured(self, value: Any) -> Value:
        def convert() -> Value:
            aval = jax.typeof(value)
            if isinstance(value, Tracer):
                return self.variables(aval)
            if not isinstance(aval.dtype, np.dtype) and storage(aval.dtype):
                words = np.asarray(jax.random.key_data(value), np.uint64)
                return arrays.constants(self.graph, (words[..., 0] << np.uint64(32)) | words[..., 1], U64)
            if storage(aval.dtype) is None:
                return self.unknown(f"{aval.dtype} numbers", [], aval)
            return arrays.constants(self.graph, value, aval.dtype)

        return self.once(value, convert)

    def _equation(self, eqn: core.JaxprEqn, operands: list[Value]) -> Sequence[Value]:
        name, outer = eqn.primitive.name, self.graph.strict
        self.graph.strict = strictness(eqn, outer)
        self.calls.append(eqn)
        try:
            if name not in self.rules:
                raise Unhandled
            dtypes = [getattr(atom.aval, "dtype", None) for atom in (*eqn.invars, *eqn.outvars)]
            if unknown := [dtype for dtype in dtypes if storage(dtype) is None]:
                raise Unhandled(f" on {unknown[0]} numbers")
            results = self.rules[name](self, eqn, *operands)
            return results if isinstance(results, list) else [results]
        except Exception as error:  # foreseen or not, XLA can still take it
            what = f"`{name}`{_reason(error)}"
            if eqn.effects:
                self.effects.append(Obstacle(what, _users_line(self.calls)))
            return [self.unknown(what, operands, variable.aval) for variable in eqn.outvars]
        finally:
            self.calls.pop()
            self.graph.strict = outer

    def _unsupported(self, what: str, sources: list[Node], dtype: np.dtype) -> Node:
        obstacle = Obstacle(what, _users_line(self.calls))
        return self.graph.apply(Op.UNSUPPORTED, self.graph.variable(dtype), *sources, detail=obstacle)

    def unknown(self, what: str, operands: Sequence[Value], aval: Any) -> Value:
        """A value that depends on all the `operands`. It stops the compiler only if a result needs it."""
        anywhere = self.graph.variable(I64)
        sources: list[Node] = []
        for operand in operands:
            if isinstance(operand, Buffer):
                sources.append(operand.version)
            elif isinstance(operand, LazyArray):
                sources.append(operand.entry(anywhere))
            elif not isinstance(operand, Factors):
                sources += arrays.flattened([operand])
        node = self._unsupported(what, sources, storage(getattr(aval, "dtype", None)) or np.dtype(float))
        return np.broadcast_to(arrays.scalars(node), getattr(aval, "shape", ()))
