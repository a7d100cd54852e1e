"""The logs of [fit], from arrays or from files, and whether they can tell anything."""

import dataclasses
import itertools
from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mfcjax.base.errors import InputError, unknown
from mfcjax.files import Keys, Quantity, Signal
from mfcjax.files.reading import Channel, read_log
from mfcjax.files.signal import LARGEST, check_increasing, real_numbers
from mfcjax.fitting.logs import Log, Trace, titled
from mfcjax.fitting.problem import SAMPLES_AN_UNKNOWN, is_initial
from mfcjax.scenario import Scenario
from mfcjax.study.schema import FitTable, LogTable
from mfcjax.systems.channels import ONLY, Channels, prefixed
from mfcjax.systems.logged import logged_field, logged_fields
from mfcjax.systems.plant import names_given

_DROPOUT = 20  # usual steps
_ONLY_NOISE = 1.5  # an output whose variance is under so many times that of its white part shows no response
_ARRAYS = {"input": "u", "output": "y", "logged": "logged"}


class _Wanted(NamedTuple):
    """One signal of a log: an `input`, an `output`, or one that is `logged`."""

    role: str
    name: str  # empty for a lone input or output

    @property
    def title(self) -> str:
        return titled("logged signal" if self.role == "logged" else self.role, self.name)

    def key(self, table: str) -> str:
        """Of its entry in that table."""
        return f"{table}.{self.name}" if self.name else table

    def unit(self, scenario: Scenario) -> str:
        return scenario.unit(self.name if self.role == "logged" else prefixed(self.name, _ARRAYS[self.role]))


def _by_channel(scenario: Scenario, role: str, given: Any, place: str, *, is_needed: bool) -> dict[_Wanted, Any]:
    """From a table by the names of the inputs or the outputs. What is not needed may be left out, or be one for all."""
    side = ("input", "output").index(role)
    channels, declared = (scenario.inputs, scenario.outputs)[side], names_given(scenario.plant)
    if not isinstance(given, Mapping):
        if is_needed and channels != ONLY:
            example = ", ".join(f"{name} = …" for name in channels)
            raise InputError(f"The plant has several {role}s, so {place} goes by their names: {{ {example} }}.")
        return {_Wanted(role, name): given for name in channels}
    if not declared:
        raise InputError(f"{place} goes by name, but the plant has one {role}, without a name. Give one value.")
    if wrong := [name for name in given if name not in declared[side]]:
        raise unknown(f"{role} in {place}:", wrong[0], declared[side])
    if is_needed and (missing := [name for name in declared[side] if name not in given]):
        raise InputError(f"{place} has no entry for the {role} {missing[0]!r}. Add one.")
    return {_Wanted(role, channel): given.get(name) for channel, name in zip(channels, declared[side], strict=True)}


def _sources(scenario: Scenario, table: LogTable, place: str, keys: tuple[str, str]) -> dict[_Wanted, Any]:
    """The column or the array of each signal. Those of the inputs and the outputs stand under these `keys`."""
    for name in table.logged:
        logged_field(scenario.plant, name, f"{place}.logged")
    sources = {_Wanted("logged", name): source for name, source in sorted(table.logged.items())}
    for role, key in zip(("input", "output"), keys, strict=True):
        sources |= _by_channel(scenario, role, getattr(table, key), f"{place}.{key}", is_needed=True)
    return sources


def _numbers(place: str, values: Any, *, has_gaps: bool) -> np.ndarray:
    """NaN is a gap."""
    array = real_numbers(place, values)
    array = array[:, 0] if array.shape[1:] == (1,) else array
    if array.ndim != 1:
        raise InputError(f"{place} must be one row of numbers, but its shape is {array.shape}.")
    is_wrong = np.abs(array) >= LARGEST if has_gaps else ~(np.abs(array) < LARGEST)
    if is_wrong.any():
        i = is_wrong.argmax()
        raise InputError(f"{place} is {array[i]} at index {i}. Correct or remove that sample.")
    return array


def _from_arrays(scenario: Scenario, table: LogTable, place: str) -> dict[_Wanted, Signal]:
    if extra := table.model_fields_set - {"t", "u", "y", "logged", "window"}:
        raise InputError(f"{place}.{min(extra)} is for a file, and this log has arrays. Remove it.")
    sources, t = _sources(scenario, table, place, ("u", "y")), _numbers(f"{place}.t", table.t, has_gaps=False)
    keys = {wanted: wanted.key(_ARRAYS[wanted.role]) for wanted in sources}
    arrays = {wanted: _numbers(f"{place}.{keys[wanted]}", given, has_gaps=True) for wanted, given in sources.items()}
    if any(len(array) != len(t) for array in arrays.values()):
        *others, last = (f"{keys[wanted]} {len(array)}" for wanted, array in arrays.items())
        raise InputError(
            f"In {place}, t has {len(t)} values, {', '.join(others)} and {last}. Give one of each per sample."
        )
    check_increasing(t, lambda i: f"index {i} of {place}.t ({t[i]:g})")
    return {wanted: _with_gaps(t, array, wanted.role, f"{place}.{keys[wanted]}") for wanted, array in arrays.items()}


def _with_gaps(t: np.ndarray, values: np.ndarray, role: str, place: str) -> Signal:
    is_known = ~np.isnan(values)
    if is_known.sum() < 2:
        raise InputError(f"{place} has fewer than two values. Give a longer log.")
    doubts = ()
    if role == "input" and not is_known.all():
        doubts = (f"{place} is NaN at {np.sum(~is_known):,} samples. It is taken to go on from the one before.",)
    return Signal(t[is_known] - t[0], values[is_known], (), doubts)


def _stated_units(scenario: Scenario, table: LogTable, place: str) -> dict[_Wanted, str | None]:
    if wrong := [name for name in table.logged_unit if name not in table.logged]:
        raise InputError(f"{place}.logged_unit has {wrong[0]!r}, and {place}.logged does not. Add its column there.")
    units = {_Wanted("logged", name): table.logged_unit.get(name) for name in table.logged}
    for role, given in (("input", table.input_unit), ("output", table.output_unit or table.unit)):
        units |= _by_channel(scenario, role, given, f"{place}.{role}_unit", is_needed=False)
    return units


def _check_columns(columns: Mapping[_Wanted, Any], place: str) -> None:
    if wrong := [wanted for wanted, column in columns.items() if not isinstance(column, str | int)]:
        raise InputError(
            f"{place}.{wrong[0].key(wrong[0].role)} must be the name or the number of a column of the file."
        )
    for (first, column), (second, other) in itertools.combinations(columns.items(), 2):
        if str(column).casefold() == str(other).casefold():
            keys = " and ".join(wanted.key(wanted.role) for wanted in (first, second))
            raise InputError(f"In {place}, {keys} are both {column!r}. Change one.")


def _from_file(scenario: Scenario, table: LogTable, place: str, folder: Path) -> dict[_Wanted, Signal]:
    if table.input is None or table.output is None:
        raise InputError(f'{place} needs input = "…" and output = "…": the names or numbers of their columns.')
    columns, units = _sources(scenario, table, place, ("input", "output")), _stated_units(scenario, table, place)
    _check_columns(columns, place)

    def channel(wanted: _Wanted, column: str | int) -> Channel:
        keys: Keys = dataclasses.replace(table.file_keys, column=column, unit=units[wanted])
        quantity = Quantity.measured(wanted.title, wanted.unit(scenario))
        return Channel(quantity, keys, wanted.key(wanted.role), wanted.key(f"{wanted.role}_unit"))

    def read(columns: Mapping[_Wanted, Any]) -> dict[_Wanted, Signal]:
        signals = read_log(folder / str(table.file), list(itertools.starmap(channel, columns.items())), place)
        return dict(zip(columns, signals, strict=True))

    try:
        return read(columns)
    except InputError as error:
        inputs, outputs = ([wanted for wanted in columns if wanted.role == role] for role in ("input", "output"))
        try:
            read(columns | {a: columns[b] for a, b in zip(inputs + outputs, outputs + inputs, strict=True)})
        except InputError:
            raise error from None
        raise InputError(f"{error} By their units, input and output are mistaken for each other. Swap them.") from None


def _signals(scenario: Scenario, table: LogTable, place: str, folder: Path) -> dict[_Wanted, Signal]:
    has_arrays = [getattr(table, key) is not None for key in "tuy"]
    if any(has_arrays) == (table.file is not None) or any(has_arrays) != all(has_arrays):
        raise InputError(f"{place} needs either file, input and output, or the arrays t, u and y.")
    return _from_arrays(scenario, table, place) if table.file is None else _from_file(scenario, table, place, folder)


def check_together(logs: Sequence[Log]) -> None:
    for earlier, later in itertools.combinations(logs, 2):
        if lone := earlier.logged.keys() ^ later.logged.keys():
            raise InputError(
                f"Only one of the {earlier.name} and the {later.name} has the logged signal {min(lone)!r}. Give it to "
                "every log, or to none."
            )
        if any(b.values.tobytes() in a.values.tobytes() for a, b in zip(earlier.outputs, later.outputs, strict=True)):
            raise InputError(
                f"The {later.name} holds only samples that the {earlier.name} has too, and they would count twice. "
                "Give another test, or give each a window of its own."
            )


def _titled(role: str, traces: Channels[Trace]) -> dict[str, Trace]:
    return {titled(role, name): trace for name, trace in zip(traces.names, traces, strict=True)}


def _check_output(log: Log, title: str, output: Trace, fewest: int) -> None:
    """Refuse one that can tell nothing."""
    if (count := len(output.time)) < fewest:
        raise InputError(f"The {log.name} has {count} samples of the {title}. This fit needs at least {fewest}.")
    if np.ptp(output.values) == 0:
        raise InputError(
            f"The {log.name}'s {title} stays at {output.values[0]:g}, so it shows no response to any excitation. Check "
            "that its channel was connected, and record a test in which the input steps."
        )
    inputs = _titled("input", log.inputs)
    if same := [name for name, input in inputs.items() if np.array_equal(input.at(output.time), output.values)]:
        raise InputError(f"The {log.name}'s {same[0]} and {title} are the same signal. Check which columns they are.")


def _excitation(log: Log) -> list[str]:
    """A warning if nothing drives the plant, or an error if it does not move either."""
    acting = [driver.at(np.append(0, driver.time.clip(0))) for driver in log.drivers]
    if any(np.ptp(values) > 0 for values in acting):
        return []
    inputs = zip(_titled("input", log.inputs), acting, strict=False)
    still = f"The {log.name} has no excitation: " + ", ".join(f"its {title} stays at {u[0]:g}" for title, u in inputs)
    if all(np.var(y) < _ONLY_NOISE * np.mean(np.diff(y) ** 2) / 2 for _, y, _ in log.outputs):
        raise InputError(f"{still}, and its output is only noise. Record a test in which the input steps.")
    return [f"{still}. It tells only how the output leaves its start. Record a step as well."]


def _dropouts(log: Log) -> Iterator[str]:
    """A warning if an input changed while nothing was recorded, not even an output."""
    for title, (time, values, _) in _titled("input", log.inputs).items():
        steps, outputs_within = np.diff(time), np.diff(np.searchsorted(log.time, time)) - 1
        is_silent = (steps > _DROPOUT * log.step) & (outputs_within <= 0) & (time[1:] > 0)
        for i in np.flatnonzero(is_silent & (np.diff(values) != 0))[:1]:
            yield (
                f"The {log.name} records nothing for {steps[i]:.3g} s after {time[i]:.6g} s, and its {title} changes "
                "meanwhile. The fit cannot know when. Give the parts before and after as two logs, each with a window."
            )


def _shortfalls(whole: Log, start: float, end: float) -> Iterator[str]:
    """Warnings of logged signals that do not span the part that is used. A held one may end at its last change."""
    for name, trace in whole.logged.items():
        slack = 2 * max(trace.step, whole.step)
        if trace.time[0] > start + slack or (not trace.is_held and trace.time[-1] < end - slack):
            yield (
                f"The {whole.name} has {name!r} only from {trace.time[0]:.6g} s to {trace.time[-1]:.6g} s. Its first "
                "value is taken to hold before that, and its last after. Choose a window to leave the rest out."
            )


@dataclasses.dataclass
class LogReader:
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
        initial = [name for name in bounds if is_initial(self.scenario, name)]
        for number, entry in enumerate(tables, 1):
            name = noun if len(tables) == 1 else f"{noun} {number}"
            unknowns = len(bounds) if name == "log" else len(initial) + 1
            yield self._log(entry, f"fit.{key}", name, SAMPLES_AN_UNKNOWN * unknowns)

    def _whole(self, name: str, signals: Mapping[_Wanted, Signal]) -> Log:
        def trace(role: str, channel: str, between_samples: str = self.fit.between_samples) -> Trace:
            signal = signals[_Wanted(role, channel)]
            return Trace(signal.time, signal.values, between_samples == "held")

        scenario, fields = self.scenario, logged_fields(self.scenario.plant)
        inputs = Channels(scenario.inputs, [trace("input", input) for input in scenario.inputs])
        outputs = Channels(scenario.outputs, [trace("output", output) for output in scenario.outputs])
        logged = {key: trace(role, key, fields[key].between_samples) for role, key in signals if role == "logged"}
        return Log(name, inputs, outputs, logged)

    def _log(self, entry: Any, place: str, name: str, fewest: int) -> Log:
        table = LogTable.parse(entry, place)
        signals = _signals(self.scenario, table, place, self.folder)
        whole = self._whole(name, signals)
        first, last = max(input.time[0] for input in whole.inputs), whole.time[-1]
        start, end = table.window or (first, last)
        if not (0 <= start < min(end, last)):
            raise InputError(
                f"The {name} has no output from {start:g} s to {end:g} s, counted from its first sample. It ends at "
                f"{last:g} s. Check {place}.window, and that the input was recorded before the output."
            )
        log = whole.between(max(start, first), end)
        for title, output in _titled("output", log.outputs).items():
            _check_output(log, title, output, fewest)
        if said := " ".join(dict.fromkeys(note for signal in signals.values() for note in signal.notes)):
            self.notes.append(f"{name.capitalize()}, {table.file}. {said}")
        self.warnings += [*_excitation(log), *_dropouts(log), *_shortfalls(whole, max(start, first), min(end, last))]
        doubts = dict.fromkeys(warning for signal in signals.values() for warning in signal.warnings)
        self.warnings += [f"{name.capitalize()}: {text}" for text in doubts]
        return log
