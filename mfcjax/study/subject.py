"""What a study is about: its scenario, which may come from a user's file, and the reference of [reference]."""

import dataclasses
import sys
import traceback
import types
import uuid
import warnings
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

import numpy as np

from mfcjax.analysis.stability import Stability
from mfcjax.base.errors import InputError, StudyWarning, unknown
from mfcjax.cruise import tables as cruise
from mfcjax.files import Quantity, Signal, choice, read_signal, smoothing
from mfcjax.files.names import Column
from mfcjax.files.section import Reference
from mfcjax.scenario import Scenario
from mfcjax.study.measured import table_of_draws
from mfcjax.study.schema import Tables
from mfcjax.study.source import Source
from mfcjax.systems.references import Spline

_MOST_SWING = 0.05  # of the values' range: how far a spline may leave the two samples that it joins


@dataclasses.dataclass(frozen=True)
class Subject:
    """`reference` sums up the one that was read, and the `notes` and `warnings` are on that.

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


def _with_reference(scenario: Scenario, reference: Reference, folder: Path) -> Subject:
    """The scenario with the table's reference in place of its own. It lasts as long as that does."""
    order, unit = scenario.order, scenario.unit("reference") or scenario.unit("y")
    signal = _signal(reference, Quantity.in_unit("reference", unit, order), folder)
    if reference.smooth:
        signal = smoothing.fitted(signal, reference.smooth, Spline.degree_for(order))
    spline, note = _joined(signal, order, are_knots=reference.file is None)
    if reference.window:
        signal, spline = signal.window(*reference.window), spline.window(*reference.window)
    duration, smallest, largest = float(signal.time[-1]), float(signal.values.min()), float(signal.values.max())
    return Subject(
        scenario.with_reference(spline, t_end=duration),
        reference={"duration_s": duration, "smallest": smallest, "largest": largest, "unit": unit},
        notes=(*signal.notes, note),
        warnings=signal.warnings + _swings(spline),
    )


def _signal(reference: Reference, quantity: Quantity, folder: Path) -> Signal:
    reference.check()
    if reference.file is not None:
        return read_signal(folder / reference.file, quantity, reference.file_keys)
    unit, known = choice.unit_of_values(Column(0), quantity, reference.unit)
    knots = Signal.from_arrays(*reference.knot_arrays(), "value")
    return Signal(knots.time, quantity.converted(knots.values, unit), (f"Reference: knots, {known}.",))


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
