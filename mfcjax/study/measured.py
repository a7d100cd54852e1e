"""What measurements give a study: the values and the spread of `fitted`, and the rows of `draws`."""

import contextlib
import dataclasses
import os
import re
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from mfcjax.base.errors import InputError
from mfcjax.base.outcomes import Verdict
from mfcjax.batch.draws import Joint, numbers
from mfcjax.files.reading import read_columns
from mfcjax.fitting.problem import biases, is_initial
from mfcjax.results import Kind, Results
from mfcjax.scenario import Scenario
from mfcjax.study import entries
from mfcjax.study.schema import Tables
from mfcjax.study.source import Source
from mfcjax.systems.channels import prefixed

_FEW_ROWS = 100


@dataclasses.dataclass
class Measured:
    fitted: dict[str, float] = dataclasses.field(default_factory=dict)
    values: dict[str, float] = dataclasses.field(default_factory=dict)  # those that the study does not give itself
    drawn: dict[str, Joint] = dataclasses.field(default_factory=dict)
    notes: list[str] = dataclasses.field(default_factory=list)
    warnings: list[str] = dataclasses.field(default_factory=list)

    @classmethod
    def of(cls, scenario: Scenario, source: Source, tables: Tables, given: Collection[str]) -> "Measured":
        """`given` names the parameters that the study's other tables give."""
        measured = cls()
        if tables.draws is not None:
            measured._take_rows(scenario, source.tables["draws"], source.folder, given)
        if tables.fitted is not None:
            results = _fit_results(source.tables["fitted"], source.folder)
            measured._take_fit(scenario, results, [*given, *measured.drawn], "sample" in tables.model_fields_set)
        return measured

    def _take_rows(self, scenario: Scenario, draws: Any, folder: Path, given: Collection[str]) -> None:
        columns = _columns(scenario, draws, folder)
        entries.check_apart({"draws": columns, "another table": given})
        self.drawn |= {name: Joint.of("the measured set", column) for name, column in columns.items()}
        rows = len(next(iter(columns.values())))
        note = f"{', '.join(columns)}: drawn from the {rows:,} rows of draws."
        if rows < _FEW_ROWS:
            note += " The intervals are about these rows, and not about all that could have been measured."
        self.notes.append(note)

    def _take_fit(self, scenario: Scenario, results: Results, given: Collection[str], is_drawn: bool) -> None:
        """What the study gives itself comes first."""
        summary, given = results.findings, scenario.on_channels(dict.fromkeys(given))
        of_rig = self._of_rig(scenario, summary, given)
        believed = {re.sub(r"^plant\.", "model.", name): value for name, value in of_rig.items()}
        self.fitted = of_rig | believed
        taken = {k: v for k, v in self.fitted.items() if k in scenario.parameters and k not in given}
        self.values |= {name: scenario.check(name, x) for name, x in taken.items()}
        self.notes.append(f"From the fit: {', '.join(f'{k} = {v:.5g}' for k, v in self.values.items()) or 'nothing'}.")
        for bias in (name for name in biases(scenario.outputs) if name in summary["fit"]):
            self.notes.append(f"The sensor is taken to be calibrated: its fitted offset, {bias}, is left out.")
        if varied := [name for name in summary["fit"] if is_drawn and name in taken]:
            for name in varied:
                self.drawn[name] = Joint.of("the fitted set", results.data["draws"].sel(parameter=name).values)
            self.notes.append(f"{', '.join(varied)}: drawn jointly from the fit.")
        if loose := _judged(summary, Verdict.undetermined, varied):
            self.notes.append(f"The fit's log left {loose} open: the draws range as far as the bounds allow.")
        self.warnings += _doubts(summary, taken, given, is_drawn)

    def _of_rig(self, scenario: Scenario, summary: dict[str, Any], given: Collection[str]) -> dict[str, float]:
        """The fitted and the held values, without the initial state and the sensor's offset: they belong to the log."""
        held = {name: value for name, value in summary["held"].items() if value is not None}  # a limit at infinity
        found = held | {name: record["value"] for name, record in summary["fit"].items()}
        of_log = {name for name in found if is_initial(scenario, name.split()[0])}.union(biases(scenario.outputs))
        found = {name: value for name, value in found.items() if name not in of_log}
        for input in scenario.inputs:
            if "sample_time" not in given and (delay := found.pop(prefixed(input, "actuator.delay"), 0)):
                self.warnings.append(
                    f"The fitted dead time of {delay:.3g} s{f' at {input}' if input else ''} is left out, since only a "
                    "sampled loop can have one. The results are too kind without it. Give a sample_time."
                )
        if foreign := found.keys() - scenario.parameters.keys():
            raise InputError(f"The fit has {min(foreign)}, and this scenario does not. Use the plant that was fitted.")
        return found


def _judged(summary: dict[str, Any], verdict: Verdict, among: Collection[str]) -> str:
    """The names with this verdict, as a list in words."""
    return ", ".join(name for name, record in summary["fit"].items() if name in among and record["verdict"] == verdict)


def _doubts(summary: dict[str, Any], taken: Collection[str], given: Collection[str], is_drawn: bool) -> Iterator[str]:
    """Why the plant that a study takes from this fit, and its draws, may not be the rig's."""
    if not summary["trusted"]:
        yield f"This study rests on a fit that is not to be trusted: {summary['objections'][0]}."
    loose, replaced = (_judged(summary, Verdict.undetermined, among) for among in (taken, given))
    if loose and replaced:
        yield (
            f"The fit's log left {loose} and {replaced} open. It may tell only a combination of them, which this "
            f"study's own {replaced} breaks. Put what you know in the fit's [set], and fit again."
        )
    elif loose and not is_drawn:
        yield (
            f"The fit's log left {loose} open, and this study takes one choice of many. Add [sample] to draw from "
            "all; or put what you know in the fit's [set], and fit again."
        )
    if pinned := _judged(summary, Verdict.on_bound, taken):
        yield (
            f"The fit ended on a bound of {pinned}, and neither its values nor its draws go past that. Fit again with "
            "wider bounds; or, if it can go no further, with it in [set]."
        )
    if rivalled := _judged(summary, Verdict.ambiguous, taken):
        yield (
            f"Other values of {rivalled} fit the log as well, and this study knows nothing of them. Fit again, with "
            "bounds that hold only the right ones."
        )


def _fit_results(fitted: Any, folder: Path) -> Results:
    if isinstance(fitted, str | os.PathLike):
        with Results.opened(folder / fitted) as stored:
            fitted = stored.data  # a fit is small, and so in memory
    with contextlib.suppress(InputError):
        if (results := Results(fitted)).kind is Kind.fit:
            return results
    raise InputError("fitted must be the folder of a study with [fit], or the Dataset that mfcjax.fit gave you.")


def table_of_draws(draws: Any, folder: Path, units: Mapping[str, str]) -> dict[str, Any]:
    if isinstance(draws, str | os.PathLike):
        return read_columns(folder / draws, units)
    if not (isinstance(draws, Mapping) or hasattr(draws, "columns")):
        raise InputError("draws must be a file's name, a DataFrame, or a table with a list for each parameter.")
    return {str(name): column for name, column in draws.items()}


def _columns(scenario: Scenario, draws: Any, folder: Path) -> dict[str, np.ndarray]:
    units = {name: known.unit for name, known in scenario.parameters.items()}
    named = entries.by_name(scenario, table_of_draws(draws, folder, units))
    columns = {name: numbers(f"The column {name} of draws", column) for name, column in named.items()}
    if len(lengths := {len(column) for column in columns.values()}) != 1 or 0 in lengths:
        raise InputError("draws needs at least one column and one row, and a value in every row of each column.")
    for name, column in columns.items():
        if not (admitted := scenario.parameter(name).admits(column)).all():
            row = admitted.argmin()
            raise InputError(
                f"{name} must be {scenario.parameter(name).rule}, but is {column[row]:g} in row {row + 1} of draws."
            )
    return columns
