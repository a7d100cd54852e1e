"""A fit: the plant's parameters from the logs of [fit]."""

import dataclasses
import itertools
import math
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from mfcjax.base.errors import InputError
from mfcjax.base.outcomes import ESTIMATE
from mfcjax.base.text import counted
from mfcjax.files import Quantity, Signal
from mfcjax.files.reading import read_log
from mfcjax.files.signal import LARGEST, check_increasing, real_numbers
from mfcjax.fitting import verdicts
from mfcjax.fitting.fit import Fitter
from mfcjax.fitting.logs import Log
from mfcjax.fitting.problem import BIAS, SAMPLES_AN_UNKNOWN, Task, is_initial
from mfcjax.fitting.replay import Recording, replay_loop
from mfcjax.results import Layout
from mfcjax.results.runs import Runs, stored_whole
from mfcjax.scenario import Scenario
from mfcjax.study import entries
from mfcjax.study.job import Job
from mfcjax.study.schema import FitTable, LogTable, Tables
from mfcjax.study.source import Source
from mfcjax.study.study import Study, equations_of
from mfcjax.study.subject import Subject
from mfcjax.systems import parameters

_DROPOUT = 20  # usual steps
_ONLY_NOISE = 1.5  # an output whose variance is under so many times that of its white part shows no response
_NOT_WITH_A_FIT = ("sweep", "sample", "samples", "limits", "tune", "sensitivity", "worst_case", "guarantee", "peaking")
_NOT_WITH_A_FIT += ("metrics", "draws", "fitted", "reference", "road")


@dataclasses.dataclass(frozen=True, eq=False)
class Fit(Study):
    task: Task

    @classmethod
    def read(cls, source: Source, tables: Tables, subject: Subject, fit: FitTable) -> "Fit":
        scenario = subject.scenario
        foreign = [key for key in _NOT_WITH_A_FIT if key in tables.model_fields_set]
        if foreign or tables.choices:
            key = foreign[0] if foreign else "choices"
            raise InputError(
                f"{key} cannot be combined with [fit]. Fit first, and name its folder as fitted in a second study."
            )
        bounds, fixed = entries.box(scenario, "fit.bounds", fit.bounds).bounds, entries.by_name(scenario, tables.set)
        _check_names(scenario, bounds, fixed)
        reader = _LogReader(scenario, fit, source.folder)
        task = Task(
            scenario,
            logs=tuple(reader.logs("log", bounds)),
            validation=tuple(reader.logs("validation", bounds)),
            bounds=bounds,
            fixed={name: scenario.check(name, value) for name, value in fixed.items()},
            options=tables.solver.options(),
            starts=fit.starts,
            iterations=fit.iterations,
            seed=tables.seed,
            window_length=fit.window_length,
        )
        if not task.logs:
            raise InputError("fit.log is empty. Give it at least one log.")
        _check_apart(task.every_log)
        notes = [*source.notes, *reader.notes]
        if task.window_length:
            notes.append(f"{len(task.pieces.log):,} windows of about {task.window_length:g} s.")
        plot = tables.plot.checked(None) if tables.plot else {}
        return cls(source, tables, subject, plot, notes, reader.warnings, task)

    @property
    def size(self) -> int:
        return self.task.starts

    def described(self) -> dict[str, Any]:
        task = self.task
        return {
            "set": {name: value if math.isfinite(value) else str(value) for name, value in task.fixed.items()},
            "fit": {name: list(ends) for name, ends in task.bounds.items()},
            "logs": {log.name: f"{len(log.time):,} samples in {log.time[-1]:g} s" for log in task.every_log},
        }

    def _own_tables(self) -> dict[str, Any]:
        fit = self.tables.model_dump(exclude_none=True, include={"fit"})["fit"]
        logs = {key: _without_arrays(fit[key]) for key in ("log", "validation")}
        return {"fit": fit | logs, "set": dict(self.task.fixed)}

    def _inputs(self) -> list[Any]:
        task = self.task
        loop = replay_loop(self.scenario, Recording.of(task.every_log), [*task.bounds, *task.fixed])
        columns = [column for log in task.every_log for column in (log.input_time, log.input, log.time, log.output)]
        return [*equations_of(loop), *(column.tobytes() for column in columns)]

    def compute(self, job: Job) -> tuple[Runs, Layout]:
        task, fitter = self.task, Fitter(self.task, job.cluster)
        job.prepare(fitter.batch)
        with job.monitor.stage(f"Fitting from {counted(task.starts, 'start')}", task.starts) as advance:
            fitted = fitter.run(job.kept, advance)
        found = verdicts.parameters(task, fitted)
        job.monitor.warn(*verdicts.warnings(task, fitted, found))
        job.findings |= verdicts.findings(task, fitted, found)
        return stored_whole(verdicts.dataset(task, fitted, found), job.path), Layout(estimate=ESTIMATE)


def _without_arrays(log: Any) -> Any:
    if isinstance(log, list):
        return [_without_arrays(one) for one in log]
    return {key: f"<{len(value):,} values>" if key in ("t", "u", "y") else value for key, value in log.items()}


def _numbers(place: str, name: str, values: Any) -> np.ndarray:
    """NaN is a gap."""
    array = real_numbers(f"{place}.{name}", values)
    array = array[:, 0] if array.shape[1:] == (1,) else array
    if array.ndim != 1:
        raise InputError(f"{place}.{name} must be one row of numbers, but its shape is {array.shape}.")
    is_wrong = ~(np.abs(array) < LARGEST) if name == "t" else np.abs(array) >= LARGEST
    if is_wrong.any():
        i = is_wrong.argmax()
        raise InputError(f"{place}.{name} is {array[i]} at index {i}. Correct or remove that sample.")
    return array


def _from_arrays(table: LogTable, place: str) -> list[Signal]:
    if extra := table.model_fields_set - {"t", "u", "y", "window"}:
        raise InputError(f"{place}.{min(extra)} is for a file, and this log has arrays. Remove it.")
    t, u, y = (_numbers(place, name, getattr(table, name)) for name in "tuy")
    if not len(t) == len(u) == len(y):
        raise InputError(f"In {place}, t has {len(t)} values, u {len(u)} and y {len(y)}. Give one of each per sample.")
    check_increasing(t, lambda i: f"index {i} of {place}.t ({t[i]:g})")
    for name, values in (("u", u), ("y", y)):
        if np.isfinite(values).sum() < 2:
            raise InputError(f"{place}.{name} has fewer than two values. Give a longer log.")
    holes = int(np.isnan(u).sum())
    doubts = (f"{place}.u is NaN at {holes:,} samples. It is taken to go on from the one before.",) if holes else ()
    return [
        Signal(t[~np.isnan(u)] - t[0], u[~np.isnan(u)], (), doubts),
        Signal(t[~np.isnan(y)] - t[0], y[~np.isnan(y)]),
    ]


def _from_file(scenario: Scenario, table: LogTable, place: str, folder: Path) -> list[Signal]:
    if table.input is None or table.output is None:
        raise InputError(f'{place} needs input = "…" and output = "…": the names or numbers of their columns.')
    if str(table.input).casefold() == str(table.output).casefold():
        raise InputError(f"In {place}, input and output are both {table.input!r}. Change one.")
    keys = table.file_keys

    def read(input: str | int | None, output: str | int | None) -> list[Signal]:
        roles = ("input", "u", input, table.input_unit), ("output", "y", output, table.output_unit or table.unit)
        channels = {
            Quantity.measured(role, scenario.unit(signal)): dataclasses.replace(keys, column=column, unit=unit)
            for role, signal, column, unit in roles
        }
        return read_log(folder / str(table.file), channels, place)

    try:
        return read(table.input, table.output)
    except InputError as error:
        try:
            read(table.output, table.input)
        except InputError:
            raise error from None
        raise InputError(f"{error} By their units, input and output are mistaken for each other. Swap them.") from None


def _signals(scenario: Scenario, table: LogTable, place: str, folder: Path) -> list[Signal]:
    has_arrays = [getattr(table, key) is not None for key in "tuy"]
    if any(has_arrays) == (table.file is not None) or any(has_arrays) != all(has_arrays):
        raise InputError(f"{place} needs either file, input and output, or the arrays t, u and y.")
    return _from_arrays(table, place) if table.file is None else _from_file(scenario, table, place, folder)


def _check_apart(logs: Collection[Log]) -> None:
    for earlier, later in itertools.combinations(logs, 2):
        if later.output.tobytes() in earlier.output.tobytes():
            raise InputError(
                f"The {later.name} holds only samples that the {earlier.name} has too, and they would count twice. "
                "Give another test, or give each a window of its own."
            )


def _excitation(log: Log, fewest: int) -> list[str]:
    """Refuse a log that can tell nothing, and warn of one that may tell little."""
    if len(log.time) < fewest:
        raise InputError(f"The {log.name} has {len(log.time)} samples of the output. This fit needs at least {fewest}.")
    if np.ptp(log.output) == 0:
        raise InputError(
            f"The {log.name}'s output stays at {log.output[0]:g}, so it shows no response to any excitation. Check "
            "that its channel was connected, and record a test in which the input steps."
        )
    if np.array_equal(log.input_at(log.time), log.output):
        raise InputError(f"The {log.name}'s input and output are the same signal. Check which columns they are.")
    if np.ptp(acting := log.input_at(np.append(0, log.input_time.clip(0)))) > 0:
        return []
    still = f"The {log.name} has no excitation: its input stays at {acting[0]:g}"
    if np.var(log.output) < _ONLY_NOISE * np.mean(np.diff(log.output) ** 2) / 2:
        raise InputError(f"{still}, and its output is only noise. Record a test in which the input steps.")
    return [f"{still}. It tells only how the output leaves its start. Record a step as well."]


def _dropouts(log: Log) -> list[str]:
    """A warning if the input changed while nothing was recorded, not even the output."""
    steps = np.diff(log.input_time)
    outputs_within = np.diff(np.searchsorted(log.time, log.input_time)) - 1
    is_silent = (steps > _DROPOUT * log.step) & (outputs_within <= 0) & (log.input_time[1:] > 0)
    return [
        f"The {log.name} records nothing for {steps[i]:.3g} s after {log.input_time[i]:.6g} s, and its input changes "
        "meanwhile. The fit cannot know when. Give the parts before and after as two logs, each with a window."
        for i in np.flatnonzero(is_silent & (np.diff(log.input) != 0))[:1]
    ]


def _rig_parameters(scenario: Scenario) -> set[str]:
    """Those that a replay of the input depends on."""
    own = {name for place in parameters.places({"plant": scenario.plant}) for name in place.entries}
    of_rig = {name for name in scenario.parameters if name.startswith(("initial.", "actuator.")) or name == BIAS}
    return own | of_rig


def _check_names(scenario: Scenario, bounds: Mapping[str, Any], fixed: Mapping[str, Any]) -> None:
    of_rig = _rig_parameters(scenario)
    for place, table in (("fit.bounds", bounds), ("[set]", fixed)):
        if foreign := table.keys() - of_rig:
            name = min(foreign)
            twin = name.replace("model.", "plant.", 1)
            remedy = f"Write {twin}." if twin in of_rig else "A fit takes plant.*, initial.*, actuator.* and bias.y."
            raise InputError(f"{name} stands in {place}, but has no effect on a plant that a log drives. {remedy}")
    entries.check_apart({"[set]": fixed, "fit.bounds": bounds})
    given = {*bounds, *fixed}
    if "actuator.rate" in given and "actuator.lag" not in given:
        raise InputError("actuator.rate limits how fast the actuator's lag moves, so it needs an actuator.lag.")


@dataclasses.dataclass
class _LogReader:
    """Reads the logs of [fit], and gathers the `notes` and `warnings` on them."""

    scenario: Scenario
    fit: FitTable
    folder: Path
    notes: list[str] = dataclasses.field(default_factory=list)
    warnings: list[str] = dataclasses.field(default_factory=list)

    def logs(self, key: str, bounds: Collection[str]) -> Iterator[Log]:
        """Those under this key. A lone fitted log must tell all the unknowns, and any other its initial state."""
        given = getattr(self.fit, key)
        tables = given if isinstance(given, list) else [given]
        noun = "log" if key == "log" else f"{key} log"
        for number, entry in enumerate(tables, 1):
            name = noun if len(tables) == 1 else f"{noun} {number}"
            unknowns = len(bounds) if name == "log" else sum(map(is_initial, bounds)) + 1
            yield self._log(entry, f"fit.{key}", name, SAMPLES_AN_UNKNOWN * unknowns)

    def _log(self, entry: Any, place: str, name: str, fewest: int) -> Log:
        table = LogTable.parse(entry, place)
        u, y = _signals(self.scenario, table, place, self.folder)
        start, end = table.window or (u.time[0], y.time[-1])
        if not (0 <= start < min(end, y.time[-1])):
            raise InputError(
                f"The {name} has no output from {start:g} s to {end:g} s, counted from its first sample. It ends at "
                f"{y.time[-1]:g} s. Check {place}.window, and that the input was recorded before the output."
            )
        is_held = self.fit.between_samples == "held"
        log = Log(name, u.time, u.values, y.time, y.values, is_held).between(max(start, u.time[0]), end)
        if said := " ".join(dict.fromkeys(u.notes + y.notes)):
            self.notes.append(f"{name.capitalize()}, {table.file}. {said}")
        self.warnings += _excitation(log, fewest) + _dropouts(log)
        self.warnings += [f"{name.capitalize()}: {text}" for text in dict.fromkeys(u.warnings + y.warnings)]
        return log
