"""The study file's [fit] table, checked against the scenario, with its logs read."""

import dataclasses
import itertools
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mfcjax.base.errors import InputError
from mfcjax.files import Keys, Quantity, Signal
from mfcjax.files.log import read_log
from mfcjax.files.signal import LARGEST, check_increasing
from mfcjax.fitting.logs import Log
from mfcjax.fitting.problem import BIAS, is_initial
from mfcjax.fitting.task import Task
from mfcjax.scenario import Scenario
from mfcjax.study import parameter_tables
from mfcjax.study.schema import Fit, LogTable, Study
from mfcjax.systems import parameters

_SAMPLES_AN_UNKNOWN = 4
_DROPOUT = 20  # usual steps
_ONLY_NOISE = 1.5  # an output whose variance is under so many times that of its white part shows no response
_NOT_WITH_A_FIT = ("sweep", "sample", "samples", "limits", "tune", "sensitivity", "worst_case", "guarantee", "peaking")
_NOT_WITH_A_FIT += ("metrics", "draws", "fitted", "reference", "road")


class Asked(NamedTuple):
    task: Task
    notes: list[str]
    warnings: list[str]


class _Read(NamedTuple):
    log: Log
    notes: list[str]
    warnings: list[str]


def _numbers(place: str, name: str, values: Any) -> np.ndarray:
    """NaN is a gap."""
    try:
        if np.asarray(values).dtype.kind in "US":
            raise TypeError
        array = np.array(values, float)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{place}.{name} must be a list or an array of real numbers.") from None
    array = array[:, 0] if array.shape[1:] == (1,) else array
    if array.ndim != 1:
        raise InputError(f"{place}.{name} must be one row of numbers, but its shape is {array.shape}.")
    for i in np.flatnonzero(np.abs(array) >= LARGEST if name != "t" else ~(np.abs(array) < LARGEST))[:1]:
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
    doubts = (f"{place}.u is NaN at {holes:,} samples. It is taken to go on from the one before.",) * bool(holes)
    return [
        Signal(t[~np.isnan(u)] - t[0], u[~np.isnan(u)], (), doubts),
        Signal(t[~np.isnan(y)] - t[0], y[~np.isnan(y)]),
    ]


def _from_file(scenario: Scenario, table: LogTable, place: str, folder: Path) -> list[Signal]:
    if table.input is None or table.output is None:
        raise InputError(f'{place} needs input = "…" and output = "…": the names or numbers of their columns.')
    if str(table.input).casefold() == str(table.output).casefold():
        raise InputError(f"In {place}, input and output are both {table.input!r}. Change one.")
    keys = Keys(None, None, table.time_column, table.time_unit, table.time_step, table.sheet)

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


def _log(scenario: Scenario, entry: Any, place: str, name: str, folder: Path, fewest: int) -> _Read:
    table = LogTable.parse(entry, place)
    has_arrays = [getattr(table, key) is not None for key in "tuy"]
    if any(has_arrays) == (table.file is not None) or any(has_arrays) != all(has_arrays):
        raise InputError(f"{place} needs either file, input and output, or the arrays t, u and y.")
    u, y = _from_arrays(table, place) if table.file is None else _from_file(scenario, table, place, folder)
    start, end = table.window or (u.time[0], y.time[-1])
    if not (0 <= start < min(end, y.time[-1])):
        raise InputError(
            f"The {name} has no output from {start:g} s to {end:g} s, counted from its first sample. It ends at "
            f"{y.time[-1]:g} s. Check {place}.window, and that the input was recorded before the output."
        )
    log = Log(name, u.time, u.values, y.time, y.values).between(max(start, u.time[0]), end)
    said = " ".join(dict.fromkeys(u.notes + y.notes))
    doubts = [f"{name.capitalize()}: {text}" for text in dict.fromkeys(u.warnings + y.warnings)]
    notes = [f"{name.capitalize()}, {table.file}. {said}"] if said else []
    return _Read(log, notes, _excitation(log, fewest) + _dropouts(log) + doubts)


def _logs(scenario: Scenario, fit: Fit, key: str, bounds: Collection[str], folder: Path) -> list[_Read]:
    """Those under this key of [fit]. A lone fitted log must tell all the unknowns, and any other its initial state."""
    entries = getattr(fit, key) if isinstance(getattr(fit, key), list) else [getattr(fit, key)]
    noun = "log" if key == "log" else f"{key} log"
    names = [noun] if len(entries) == 1 else [f"{noun} {i + 1}" for i in range(len(entries))]
    unknowns = len(bounds) if names == ["log"] else sum(map(is_initial, bounds)) + 1
    return [
        _log(scenario, entry, f"fit.{key}", name, folder, _SAMPLES_AN_UNKNOWN * unknowns)
        for entry, name in zip(entries, names, strict=True)
    ]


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
        for name in table.keys() - of_rig:
            twin = name.replace("model.", "plant.", 1)
            remedy = f"Write {twin}." if twin in of_rig else "A fit takes plant.*, initial.*, actuator.* and bias.y."
            raise InputError(f"{name} stands in {place}, but has no effect on a plant that a log drives. {remedy}")
    parameter_tables.check_apart({"[set]": fixed, "fit.bounds": bounds})
    given = {*bounds, *fixed}
    if "actuator.rate" in given and "actuator.lag" not in given:
        raise InputError("actuator.rate limits how fast the actuator's lag moves, so it needs an actuator.lag.")


def read(scenario: Scenario, study: Study, folder: Path) -> Asked:
    fit = study.fit
    assert fit
    for key in study.model_fields_set.intersection(_NOT_WITH_A_FIT):
        raise InputError(
            f"{key} cannot be combined with [fit]. Fit first, and name its folder as fitted in a second study."
        )
    bounds = parameter_tables.box(scenario, "fit.bounds", fit.bounds).bounds
    fixed = parameter_tables.by_name(scenario, study.set)
    _check_names(scenario, bounds, fixed)
    fitted, validation = (_logs(scenario, fit, key, bounds, folder) for key in ("log", "validation"))
    if not fitted:
        raise InputError("fit.log is empty. Give it at least one log.")
    task = Task(
        scenario,
        logs=tuple(one.log for one in fitted),
        validation=tuple(one.log for one in validation),
        bounds=bounds,
        fixed={name: scenario.check(name, value) for name, value in fixed.items()},
        options=parameter_tables.options(study.solver),
        starts=fit.starts,
        iterations=fit.iterations,
        seed=study.seed,
        window_length=fit.window_length,
        is_held=fit.between_samples == "held",
    )
    _check_apart(task.every_log)
    notes = [note for one in fitted + validation for note in one.notes]
    if task.window_length:
        notes.append(f"{len(task.pieces.log):,} windows of about {task.window_length:g} s.")
    return Asked(task, notes, [warning for one in fitted + validation for warning in one.warnings])
