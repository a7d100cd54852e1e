"""What a study is about: its scenario, which may come from a user's file, with [reference] and [logged] filled in."""

import dataclasses
import itertools
import sys
import traceback
import types
import uuid
import warnings
from collections.abc import Callable, Collection, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mfcjax.analysis.stability import Stability
from mfcjax.base.errors import InputError, StudyWarning, unknown
from mfcjax.cruise import tables as cruise
from mfcjax.files import Quantity, Signal, choice, read_signal, smoothing
from mfcjax.files.names import Column
from mfcjax.files.section import LoggedTable, Reference
from mfcjax.scenario import Scenario
from mfcjax.study.measured import table_of_draws
from mfcjax.study.schema import Tables
from mfcjax.study.source import Source
from mfcjax.systems.channels import ONLY, by_name, prefixed
from mfcjax.systems.logged import Logged, logged_field
from mfcjax.systems.references import Spline

_MOST_SWING = 0.05  # of the values' range: how far a spline may leave the two samples that it joins
_SAME_START = 1e-3  # of the horizon: how far apart the outputs' references may begin


@dataclasses.dataclass(frozen=True)
class Subject:
    """`reference` sums up the one that was read, and the `notes` and `warnings` are on all that was read.

    The loop must be stable at each of the `operating_points`, and `instability` warns if it is not.
    """

    scenario: Scenario
    reference: dict[str, Any] = dataclasses.field(default_factory=dict)
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    operating_points: tuple[dict[str, float], ...] = ({},)
    instability: Callable[[Stability], list[str]] = Stability.warnings

    @classmethod
    def of(cls, source: Source, tables: Tables) -> "Subject":
        subject = cls._without_logged(source, tables)
        return _with_logged(subject, tables, source.folder) if tables.logged else subject

    @classmethod
    def _without_logged(cls, source: Source, tables: Tables) -> "Subject":
        if tables.scenario == cruise.CYCLE:
            cycle = cruise.Cycle.read(tables.reference, tables.road, source.folder, _given_names(source, tables))
            notes, doubts = cycle.profile.notes, cycle.profile.warnings
            return cls(cycle.scenario, cycle.summary, notes, doubts, cycle.operating_points, cycle.instability)
        scenario = _scenario(tables.scenario, source.folder)
        cruise.check_tables(tables.scenario, tables.reference, tables.road)
        if tables.reference is None:
            return cls(scenario)
        return _with_reference(scenario, tables.reference, source.folder)


def names_a_scenario(text: str) -> bool:
    return text in cruise.NAMES or ".py:" in text


def _given_names(source: Source, tables: Tables) -> Collection[str]:
    rows = {} if tables.draws is None else table_of_draws(source.tables["draws"], source.folder, {})
    tuned = tables.tune.bounds if tables.tune else {}
    return {*tables.set, *tables.sweep, *tables.sample, *rows, *tuned}


def _scenario(name: Any, folder: Path) -> Scenario:
    if isinstance(name, Scenario):
        return name
    if isinstance(name, str) and name in cruise.BUILT_IN:
        return cruise.BUILT_IN[name]()
    if not (isinstance(name, str) and ".py" in name):
        raise unknown("scenario", name, [*cruise.NAMES, "my_plant.py:function"])
    if ":" not in name.rpartition(".py")[2]:  # a drive has a colon too
        raise InputError(f'scenario must name a function of the file, as in "{name}:function".')
    return _user_scenario(name, folder)


def _user_scenario(spec: str, folder: Path) -> Scenario:
    """Run `file.py`, and call its `function`. The file may import its neighbours."""
    file, _, name = spec.rpartition(":")
    path = (folder / file).resolve()
    if not path.is_file():
        raise InputError(f"The scenario's file {path} does not exist. Paths start from the study file's folder.")
    module = types.ModuleType(f"mfcjax_scenario_{uuid.uuid4().hex}")
    module.__file__, sys.modules[module.__name__] = str(path), module
    imported = set(sys.modules)
    sys.path.insert(0, str(path.parent))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", StudyWarning)  # the study repeats them from `Scenario.warnings`
            exec(compile(path.read_bytes(), path, "exec"), module.__dict__)
            if not callable(getattr(module, name, None)):
                own = (k for k, v in vars(module).items() if isinstance(v, types.FunctionType))
                raise unknown(f"function in {file}:", name, own)
            scenario = getattr(module, name)()
    except Exception as error:
        frames = traceback.extract_tb((error.__cause__ or error).__traceback__)
        lines = [f", line {frame.lineno}" for frame in frames if frame.filename == str(path)]
        kind = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
        raise InputError(f"{file}{''.join(lines[-1:])}: {kind}{error}") from error
    finally:
        sys.path.remove(str(path.parent))
        for key in set(sys.modules) - imported:  # so that an edited neighbour is read again
            if Path(getattr(sys.modules[key], "__file__", None) or "/").parent == path.parent:
                del sys.modules[key]
    if not isinstance(scenario, Scenario):
        raise InputError(f"{spec} must return an mfcjax.Scenario, but returns {scenario!r}.")
    return scenario


class _Course(NamedTuple):
    """One output's reference."""

    table: Reference
    signal: Signal
    spline: Spline
    origin: float  # its first time, as it was written
    summary: dict[str, Any]


def _with_reference(scenario: Scenario, reference: Reference, folder: Path) -> Subject:
    """The scenario with the table's references in place of its own. It lasts as long as the longest does."""
    courses = {
        output: _course(scenario, output, own, folder) for output, own in _by_output(scenario, reference).items()
    }
    duration = max(float(course.signal.time[-1]) for course in courses.values())
    _check_starts(courses, duration)
    references = dict(zip(scenario.outputs, scenario.bare_loop.reference, strict=True))
    references |= {output: course.spline for output, course in courses.items()}
    signals = {output: course.signal for output, course in courses.items()}
    return Subject(
        scenario.with_reference(references[""] if scenario.outputs == ONLY else references, t_end=duration),
        reference={"duration_s": duration} | by_name(tuple(courses), (course.summary for course in courses.values())),
        notes=tuple(_about(output, note) for output, signal in signals.items() for note in signal.notes),
        warnings=tuple(_about(output, doubt) for output, signal in signals.items() for doubt in signal.warnings),
    )


def _about(name: str, text: str) -> str:
    return f"{name}: {text}" if name else text


def _by_output(scenario: Scenario, reference: Reference) -> dict[str, Reference]:
    """A table for each output that it has a column or knots for. The others keep the scenario's reference."""
    if scenario.outputs == ONLY:
        return {"": reference}
    tables = reference.by_name()
    for key, table in tables.items():
        if wrong := [name for name in table if name not in scenario.outputs]:
            raise unknown(f"output in reference.{key}:", wrong[0], scenario.outputs)
    named = {*tables.get("column", ()), *tables.get("knots", ())}
    if not named or any(getattr(reference, key) is not None and key not in tables for key in ("column", "knots")):
        first = scenario.outputs[0]
        raise InputError(
            f"The plant has several outputs, so [reference] goes by their names: {', '.join(scenario.outputs)}. "
            f'Write column.{first} = "…" with a file, or knots.{first} = [[time, value], …].'
        )
    if reference.file is not None and not tables.get("column"):
        raise InputError("[reference] has a file, but a column for no output. Name one, or remove the file.")
    return {output: reference.of_output(output) for output in scenario.outputs if output in named}


def _course(scenario: Scenario, output: str, table: Reference, folder: Path) -> _Course:
    order = scenario.orders[scenario.outputs.index(output)]
    unit = scenario.unit(prefixed(output, "reference")) or scenario.unit(prefixed(output, "y"))
    try:
        table.check()
        signal = read = _signal(table, Quantity.in_unit("reference", unit, order), folder)
        if isinstance(table.smooth, float):
            signal = smoothing.fitted(signal, table.smooth, Spline.degree_for(order))
        spline, note = _joined(signal, order, are_knots=table.file is None)
        if table.window:
            signal, spline = signal.window(*table.window), spline.window(*table.window)
    except InputError as error:
        raise InputError(_about(output, str(error))) from None
    signal = dataclasses.replace(signal, notes=(*signal.notes, note), warnings=signal.warnings + _swings(spline))
    summary = {"smallest": float(signal.values.min()), "largest": float(signal.values.max()), "unit": unit}
    return _Course(table, signal, spline, read.origin, summary)


def _check_starts(courses: Mapping[str, _Course], duration: float) -> None:
    """Each counts its time from its own first sample. So those of the file must begin together, as must the knots."""
    for (first, one), (second, other) in itertools.combinations(courses.items(), 2):
        gap = abs(one.origin - other.origin)
        if one.table.file == other.table.file and gap > _SAME_START * duration:
            raise InputError(
                f"In [reference], {first} and {second} begin {gap:g} s apart. Give each a value at the same first time."
            )


def _signal(table: Reference | LoggedTable, quantity: Quantity, folder: Path) -> Signal:
    if table.file is not None:
        return read_signal(folder / table.file, quantity, table.file_keys)
    unit, known = choice.unit_of_values(Column(0), quantity, table.file_keys.unit)
    knots = Signal.from_arrays(*table.knot_arrays(), "value")
    note = f"{quantity.name.capitalize()}: knots, {known}."
    return dataclasses.replace(knots, values=quantity.converted(knots.values, unit), notes=(note,))


def _with_logged(subject: Subject, tables: Tables, folder: Path) -> Subject:
    scenario, signals, notes, doubts = subject.scenario, {}, [], []
    for name, table in tables.logged_tables.items():
        between_samples = logged_field(scenario.plant, name, "[logged]").between_samples
        if table.measured:
            logged_field(scenario.bare_loop.model, name, "[logged], with measured = true,")
        signal = _logged_signal(scenario, name, table, folder)
        signals[name] = Logged(signal.values, times=signal.time, between_samples=between_samples)
        seen = "The controller's model gets it too." if table.measured else "The controller's model does not get it."
        notes.append(_about(name, " ".join([*signal.notes, seen])))
        doubts += [_about(name, doubt) for doubt in signal.warnings]
        if table.file and between_samples == "linear":
            doubts += _ends_early(name, signal, tables.set.get("t_end", scenario.parameters["t_end"].default))
    measured = [name for name, table in tables.logged_tables.items() if table.measured]
    return dataclasses.replace(
        subject,
        scenario=scenario.with_logged(signals, measured),
        notes=(*subject.notes, *notes),
        warnings=(*subject.warnings, *doubts),
    )


def _logged_signal(scenario: Scenario, name: str, table: LoggedTable, folder: Path) -> Signal:
    """Knots keep the times at which they are written. A file's count from its first sample."""
    table.check(f"logged.{name}")
    try:
        signal = _signal(table, Quantity.measured("logged signal", scenario.unit(name)), folder)
    except InputError as error:
        raise InputError(_about(name, str(error).replace("[reference]", f"[logged.{name}]"))) from None
    time = signal.time + (0 if table.file else signal.origin)
    start, end = table.window or (0, np.inf)
    if table.window and not 0 <= start < min(end, time[-1]):
        raise InputError(f"logged.{name}.window must begin before its end, and from 0 to {time[-1]:g} s. Correct it.")
    kept = slice(np.searchsorted(time, end) + 1)
    doubts = tuple(text.replace("[reference]", f"[logged.{name}]") for text in signal.warnings)
    return Signal(time[kept] - start, signal.values[kept], signal.notes, doubts)


def _ends_early(name: str, signal: Signal, t_end: Any) -> Iterator[str]:
    last = signal.time[-1]
    if isinstance(t_end, int | float) and t_end > last + np.diff(signal.time).max():
        yield f"{name} ends at {last:g} s, and its last value holds until {t_end:g} s. Lower t_end, or log for longer."


def _joined(signal: Signal, order: int, are_knots: bool) -> tuple[Spline, str]:
    """A curve through the samples with `order` continuous derivatives, and a note on it."""
    degree = Spline.degree_for(order)
    if len(signal.time) > degree:
        spline = Spline.through(signal.time, signal.values, order)
        if not (are_knots and _swings(spline)):
            return spline, f"The samples are joined by a spline of degree {degree}, for relative degree {order}."
    steps = Spline.smoothstep(signal.time, signal.values, flat=order)
    return steps, "The samples are joined by smooth steps, which come to rest at each."


def _swings(spline: Spline) -> tuple[str, ...]:
    """A warning if a piece leaves the range of the samples at its ends by much."""
    values, offsets = spline.coefficients[1:, 0], np.linspace(0.2, 0.8, 4)[:, None] * np.diff(spline.times)
    inside = np.polynomial.polynomial.polyval(offsets, spline.coefficients[1:-1].T, tensor=False)
    low, high = np.minimum(values[:-1], values[1:]), np.maximum(values[:-1], values[1:])
    swing = np.maximum(low - inside, inside - high).max(0)
    if swing.max() <= _MOST_SWING * np.ptp(values) + 1e-9 * np.abs(values).max():
        return ()
    return (
        f"The spline through the reference swings {swing.max():.3g} past its samples after "
        f"{spline.times[swing.argmax()]:g} s, at a step, a corner or a gap. Give the file a gentler course there.",
    )
