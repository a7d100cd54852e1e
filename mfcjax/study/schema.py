"""The shape of a study. `plan` checks the names and values in it against the scenario."""

from typing import Annotated, Any, Literal

from pydantic import Field

from mfcjax.base.tables import Number, Pair, Positive, Table
from mfcjax.cruise.tables import Road
from mfcjax.files.section import FileTable, Reference

MAX_RUNS = 10**9
MAX_AXIS = 10**7
MAX_DESIGNS = 10**5
MAX_MAPS = 32
Probability = Annotated[float, Field(gt=0, lt=1)]


class Range(Table):
    linear: Pair | None = None
    log: Pair | None = None
    n: Annotated[int, Field(ge=1, le=MAX_AXIS)]


class Tune(Table):
    objective: str
    bounds: dict[str, Any]
    maximise: bool = False
    starts: Annotated[int, Field(ge=1, le=1024)] | Annotated[list[dict[str, Any]], Field(min_length=1)] = 8
    iterations: Annotated[int, Field(ge=1, le=100_000)] = 400
    statistic: Literal["mean", "cvar"] = "mean"
    tail: Probability = 0.1
    probability: Probability = 0.95


class LogTable(FileTable):
    t: Any = None
    u: Any = None
    y: Any = None
    input: str | int | None = None
    output: str | int | None = None
    input_unit: str | None = None
    output_unit: str | None = None  # or `unit`, as [reference] calls it


class Fit(Table):
    log: Any
    bounds: dict[str, Any]
    validation: Any = Field(default_factory=list)
    window_length: Positive | None = None
    between_samples: Literal["held", "linear"] = "held"
    starts: Annotated[int, Field(ge=1, le=1024)] = 16
    iterations: Annotated[int, Field(ge=1, le=100_000)] = 200


class Sensitivity(Table):
    pass


class WorstCase(Table):
    metric: str
    box: dict[str, Any] | None = None


class Guarantee(Table):
    precision: Annotated[Number, Field(ge=1e-30)] | None = None
    delta: Annotated[Number, Field(ge=0)] | None = None
    lipschitz: Annotated[Number, Field(ge=0)] | None = None
    r_d: Number | list[Number] | None = None
    region: dict[str, Positive] = Field(default_factory=dict)


class Peaking(Table):
    initial: dict[str, Any]
    epsilon: Annotated[list[Positive], Field(min_length=2, max_length=2)] = Field(default_factory=lambda: [0.001, 1.0])


class Solver(Table):
    method: Any = "Rodas4"
    tolerance: Number = 1e-3
    max_steps: Annotated[int, Field(ge=1, le=10**15)] | None = None
    max_step: Positive | None = None
    backend: str = "auto"
    audit: Annotated[int, Field(ge=0, le=10**6)] | Literal["all"] | None = None


class Map(Table):
    metric: str
    x: str
    y: str
    at: dict[str, Any] = Field(default_factory=dict)


class Plot(Table):
    at: dict[str, Any] = Field(default_factory=dict)
    maps: Annotated[list[dict[str, Any]], Field(max_length=MAX_MAPS)] | None = None
    formats: list[str] = Field(default_factory=list)


class Study(Table):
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
    tune: Tune | None = None
    fit: Fit | None = None
    sensitivity: Sensitivity | None = None
    worst_case: WorstCase | None = None
    guarantee: Guarantee | None = None
    peaking: Peaking | None = None
    reference: Reference | None = None
    road: Road | None = None
    solver: Solver = Solver()
    plot: Plot | None = None
