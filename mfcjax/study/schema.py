"""The shape of a study file. Each kind of study checks the names and values in it against the scenario."""

import os
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import Field

from mfcjax.base.errors import InputError
from mfcjax.base.tables import OrByName, Positive, Table
from mfcjax.cruise.tables import Road
from mfcjax.files.section import FileTable, LoggedTable, Reference
from mfcjax.study.entries import MAX_RUNS, SolverTable
from mfcjax.study.plot_table import PlotTable
from mfcjax.study.sensitivity import SensitivityTable
from mfcjax.study.theorems import GuaranteeTable, PeakingTable
from mfcjax.study.worst_case import WorstCaseTable

_TOP_LEVEL_KEYS = ("scenario", "title", "metrics", "choices", "samples", "seed", "sampler", "fitted", "draws")
Probability = Annotated[float, Field(gt=0, lt=1)]


class TuneTable(Table):
    objective: str
    bounds: dict[str, Any]
    maximise: bool = False
    across: list[str] = Field(default_factory=list)
    starts: Annotated[int, Field(ge=1, le=1024)] | Annotated[list[dict[str, Any]], Field(min_length=1)] = 8
    iterations: Annotated[int, Field(ge=1, le=100_000)] = 400
    statistic: Literal["mean", "cvar"] = "mean"
    tail: Probability = 0.1
    probability: Probability = 0.95


class LogTable(FileTable):
    t: Any = None
    u: Any = None
    y: Any = None
    input: OrByName[str | int] | None = None
    output: OrByName[str | int] | None = None
    logged: dict[str, Any] = Field(default_factory=dict)  # a column or an array for each name
    input_unit: OrByName[str] | None = None
    output_unit: OrByName[str] | None = None  # or `unit`, as [reference] calls it
    logged_unit: dict[str, str] = Field(default_factory=dict)


class FitTable(Table):
    log: Any
    bounds: dict[str, Any]
    validation: Any = Field(default_factory=list)
    window_length: Positive | None = None
    between_samples: Literal["held", "linear"] = "held"
    starts: Annotated[int, Field(ge=1, le=1024)] = 16
    iterations: Annotated[int, Field(ge=1, le=100_000)] = 200


class Tables(Table):
    """A whole study file."""

    scenario: Any
    title: Annotated[str, Field(max_length=1000)] | None = None
    metrics: list[str] | None = None
    choices: list[str] | None = None
    samples: Annotated[int, Field(ge=1, le=MAX_RUNS)] | None = None
    seed: Annotated[int, Field(ge=0, lt=2**63)] = 0
    sampler: Literal["sobol", "random"] = "sobol"
    fitted: str | None = None
    draws: str | None = None
    set: dict[str, Any] = Field(default_factory=dict)
    sweep: dict[str, Any] = Field(default_factory=dict)
    sample: dict[str, Any] = Field(default_factory=dict)
    limits: dict[str, Any] = Field(default_factory=dict)
    tune: TuneTable | None = None
    fit: FitTable | None = None
    sensitivity: SensitivityTable | None = None
    worst_case: WorstCaseTable | None = None
    guarantee: GuaranteeTable | None = None
    peaking: PeakingTable | None = None
    reference: Reference | None = None
    logged: dict[str, Any] = Field(default_factory=dict)
    road: Road | None = None
    solver: SolverTable = SolverTable()
    plot: PlotTable | None = None

    @classmethod
    def read(cls, given: Any) -> Self:
        """`fitted` and `draws` may be Python's objects. Here a text stands for them."""
        if not isinstance(given, Mapping):
            return cls.parse(given)
        _check_placement(given)
        return cls.parse({**given, **{key: _as_text(given[key]) for key in ("fitted", "draws") if key in given}})

    @property
    def logged_tables(self) -> dict[str, LoggedTable]:
        return {name: LoggedTable.parse(table, f"logged.{name}") for name, table in self.logged.items()}

    @property
    def analyses(self) -> dict[str, SensitivityTable | WorstCaseTable | GuaranteeTable | PeakingTable]:
        """The tables that ask for an analysis after a sweep's runs, by their keys."""
        keys = ("sensitivity", "worst_case", "guarantee", "peaking")
        return {key: getattr(self, key) for key in keys if getattr(self, key) is not None}


def _check_placement(given: Mapping[str, Any]) -> None:
    """In TOML, a key that follows a table's header belongs to that table."""
    for name, table in given.items():
        if isinstance(table, dict) and (misplaced := [key for key in _TOP_LEVEL_KEYS if key in table]):
            raise InputError(
                f"{misplaced[0]} stands in [{name}]. Move it to the top of the file, above the first table."
            )


def _as_text(value: Any) -> str | None:
    if value is None:
        return None
    return os.fspath(value) if isinstance(value, str | os.PathLike) else f"<{type(value).__name__}>"
