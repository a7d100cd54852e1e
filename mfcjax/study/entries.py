"""The entries of a study's tables, checked against the scenario: values, axes, boxes, limits and the solver."""

import importlib
import itertools
from collections.abc import Collection, Mapping
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from mfcjax.analysis.descent import Box
from mfcjax.base.errors import InputError, unknown
from mfcjax.base.limits import Limit, badness
from mfcjax.base.tables import Number, Pair, Positive, Table
from mfcjax.batch.draws import Distribution, numbers
from mfcjax.batch.experiment import Experiment
from mfcjax.scenario import MARGIN, Scenario
from mfcjax.solve.options import Options
from mfcjax.solve.switches import check_derivatives_exist

MAX_RUNS = 10**9
MAX_AXIS = 10**7
MAX_DESIGNS = 10**5
_METHODS = ("Rodas4", "Tsit5", "Dopri5", "Dopri8", "Kvaerno3", "Kvaerno4", "Kvaerno5")


class Range(Table):
    linear: Pair | None = None
    log: Pair | None = None
    n: Annotated[int, Field(ge=1, le=MAX_AXIS)]


class SolverTable(Table):
    method: Any = "Rodas4"
    tolerance: Number = 1e-3
    max_steps: Annotated[int, Field(ge=1, le=10**15)] | None = None
    max_step: Positive | None = None
    backend: str = "auto"
    audit: Annotated[int, Field(ge=0, le=10**6)] | Literal["all"] | None = None

    def options(self) -> Options:
        method = self.method
        if isinstance(method, str):
            if method not in _METHODS:
                raise unknown("solver.method", method, _METHODS)
            method = None if method == "Rodas4" else getattr(importlib.import_module("diffrax"), method)()
        max_steps, max_step = (np.nan if given is None else float(given) for given in (self.max_steps, self.max_step))
        return Options(method, self.tolerance, max_steps, max_step=max_step, backend=self.backend)


def by_name(scenario: Scenario, table: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """A table with its dotted keys joined, so that `plant.m` and `"plant.m"` are the same."""
    found = {}
    for key, value in table.items():
        name = prefix + key
        if isinstance(value, Mapping) and value and any(p.startswith(f"{name}.") for p in scenario.parameters):
            entries = by_name(scenario, value, f"{name}.")
        elif name == "controller" or name in scenario.parameters:
            entries = {name: value}
        else:
            inner = next(iter(value), "") if isinstance(value, Mapping) else ""
            is_group = any(p.endswith(f".{inner}") for p in scenario.parameters)
            raise scenario.unknown_parameter(f"{name}.{inner}" if is_group else name)
        if twice := entries.keys() & found.keys():
            raise InputError(f"{min(twice)} is given twice. Keep one.")
        found |= entries
    return found


def check_apart(tables: Mapping[str, Collection[str]]) -> None:
    """No name may stand in two of these tables, which go by what the user calls them."""
    for (a, first), (b, second) in itertools.combinations(tables.items(), 2):
        if both := set(first) & set(second):
            raise InputError(f"{min(both)} stands in both {a} and {b}. Keep it in one.")


def value(scenario: Scenario, name: str, given: Any) -> Any:
    if name != "controller":
        return scenario.check(name, given)
    if not isinstance(given, str):
        raise InputError(f"controller must be one name, but is {given!r}. A list belongs in [sweep].")
    scenario.template(given, ())
    return given


def _spaced(name: str, spec: Any) -> np.ndarray:
    """The values of a list, or of a range such as { log = [0.02, 0.25], n = 16 }."""
    if isinstance(spec, Mapping):
        span = Range.parse(spec, name)
        if (span.linear is None) == (span.log is None):
            raise InputError(f"The range of {name} needs either linear = [first, last] or log = [first, last].")
        if span.log and min(span.log) <= 0:
            raise InputError(f"The log range of {name} must be above 0, but is {span.log}. Use linear.")
        first, last = span.log or span.linear or (0, 0)
        if max(abs(first), abs(last)) > 1e300:
            raise InputError(f"The range of {name} is too wide: {[first, last]}.")
        values = (np.geomspace if span.log else np.linspace)(first, last, span.n)
    else:
        values = numbers(f"The axis {name}", spec)
    return _distinct(name, values)


def _distinct(name: str, values: np.ndarray) -> np.ndarray:
    if not len(values):
        raise InputError(f"The axis {name} is empty. Give it values, or remove it.")
    unique, counts = np.unique(values, return_counts=True)
    if len(unique) < len(values):
        raise InputError(f"The axis {name} holds {unique[counts.argmax()]} more than once. Give each value once.")
    return values


def length(spec: Any) -> int:
    """The length that an axis would have, without building it."""
    n = spec.get("n") if isinstance(spec, Mapping) else len(spec) if isinstance(spec, list) else 1
    return n if isinstance(n, int) else 1


def axis(scenario: Scenario, name: str, spec: Any) -> np.ndarray:
    if name == "controller":
        if not isinstance(spec, list):
            raise InputError(f'The axis controller must be a list such as ["mfc", "single_loop"], but is {spec!r}.')
        return _distinct(name, np.array([value(scenario, name, item) for item in spec]))
    values = _spaced(name, spec)
    with np.errstate(invalid="ignore"):
        outside = values[~scenario.parameter(name).admits(values)]
    if len(outside):
        scenario.check(name, float(outside[0]))  # which says what is wrong with it
    return values


def distribution(scenario: Scenario, name: str, spec: Any) -> Distribution:
    if name == "controller":
        raise InputError("controller cannot be sampled. Put it in [sweep]: each one then meets the same draws.")
    parsed = Distribution.parse(name, spec)
    if scenario.parameter(name).whole and parsed.kind != "choice":
        raise InputError(f"{name} is a whole number, so sample it with {{ choice = [...] }}.")
    known, (low, high) = scenario.parameter(name), parsed.extent()
    if parsed.kind != "choice" and (high <= max(known.above, known.at_least) or low >= known.at_most):
        raise InputError(f"{name} must be {known.rule}, but its distribution lies from {low:g} to {high:g}.")
    for option in parsed.arguments if parsed.kind == "choice" else ():
        scenario.check(name, option)
    return parsed


def box(scenario: Scenario, place: str, table: Mapping[str, Any]) -> Box:
    bounds = {}
    for name, pair in by_name(scenario, table).items():
        if name == "controller" or scenario.parameter(name).whole:
            raise InputError(f"{name} is not real-valued, so it cannot stand in {place}. Sweep it instead.")
        ends = numbers(f"{name} in {place}", pair)
        if len(ends) != 2 or not (np.isfinite(ends).all() and ends[0] < ends[1]):
            raise InputError(f"{name} in {place} must be [low, high], finite and with low under high, but is {pair}.")
        bounds[name] = tuple(scenario.check(name, float(end)) for end in ends)
    if not bounds:
        raise InputError(f"{place} is empty. Give at least one parameter as NAME = [low, high].")
    return Box(bounds)


def check_differentiable(experiment: Experiment, box: Box) -> None:
    for controller in experiment.controllers:
        loop = experiment.scenario.parametric(controller, [*experiment.given, *box.bounds])
        check_derivatives_exist(loop, list(box.bounds))


def _by_metric(scenario: Scenario, table: Mapping[str, Any]) -> dict[str, Any]:
    """TOML makes `tau1.peak_input` a table within a table."""
    found = {}
    for key, spec in table.items():
        if key in (*scenario.inputs, *scenario.outputs) and isinstance(spec, Mapping):
            found |= {f"{key}.{name}": own for name, own in spec.items()}
        else:
            found[key] = spec
    return found


def limit_sides(scenario: Scenario, table: Mapping[str, Any]) -> dict[Limit, Any]:
    """Each limit with its entry, unread. `metric = x` is an upper limit; { min = x, max = y } gives either.

    A limit on a bare name holds for each channel that has none of its own.
    """
    table, sides = _by_metric(scenario, table), {}
    for_each = {metric: spec for name, spec in table.items() for metric in scenario.metric_names([name])}
    for metric, spec in (for_each | {name: x for name, x in table.items() if name in for_each}).items():
        is_range = not isinstance(spec, Mapping) or spec.keys() & Range.model_fields.keys() or not spec
        if is_range and badness(metric) < 0 and metric not in (MARGIN, *scenario.metrics):
            raise InputError(
                f"limits.{metric} would be an upper limit, but a wider margin is the better. For a lower limit, write "
                f"{metric} = {{ min = … }}. If you do mean an upper one, write max."
            )
        for side, entry in ({"max": spec} if is_range else spec).items():
            if side not in ("min", "max"):
                raise unknown(f"key in the limit on {metric}:", side, ["min", "max", *Range.model_fields])
            sides[Limit(metric, None, side == "min")] = entry
    return sides


def limit_values(limit: Limit, entry: Any) -> np.ndarray:
    name = f"limits.{limit.metric}"
    values = _spaced(name, entry) if isinstance(entry, list | Mapping) else numbers(name, [entry])
    if not np.isfinite(values).all() or (limit.metric != MARGIN and values.min() <= 0):
        raise InputError(f"{name} must be finite{'' if limit.metric == MARGIN else ' and above 0'}, but is {entry}.")
    return values
