"""Results as mfcjax itself reads them. Users get the plain Dataset, whose nested attributes are JSON or TOML."""

import contextlib
import dataclasses
import enum
import functools
import json
import os
import re
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal, NamedTuple

import h5netcdf
import numpy as np
import tomli_w
import xarray as xr

from mfcjax.base.errors import InputError, unknown
from mfcjax.base.limits import Limit
from mfcjax.batch.roles import Roles
from mfcjax.results.records import jsonable

FORMAT_VERSION = 2
"""Version 1 has no error estimates, and is otherwise the same. It opens as it is."""
FILE_NAME = "results.nc"
MOST_RUNS_HELD = 200_000
"""Each read from the file costs a millisecond, so a study up to this size stays in memory."""

_FIRST_FLOOR = 1e-6  # results that name no back end come from the first release, which promised this for every metric
_EARLIER_CHOICES = re.compile(r"controller(\..+)?|epsilon|hedge|sample_time|k\d+|k_[pi]|(pi|pid|mcl|observer)_\w+")
"""Results of earlier releases hold no roles. Those of the laws that they had follow from the names."""


class Kind(enum.Enum):
    """A sweep may have draws: it is then a Monte Carlo study."""

    sweep = enum.auto()
    tuning = enum.auto()
    fit = enum.auto()


class HazardThreshold(NamedTuple):
    """The hazard occurs where `metric` is above the `threshold`, which has the axes along which it changes."""

    label: str
    metric: str
    threshold: xr.DataArray


class Constraint(NamedTuple):
    """What a tuned design rests on. `subject` is the limit's metric, the bound's parameter, or the probability."""

    kind: Literal["limit", "lower bound", "upper bound", "probability"]
    subject: str

    def __str__(self) -> str:
        if self.kind == "probability":
            return f"limits at probability {self.subject}"
        return f"{self.subject} {self.kind}"

    @staticmethod
    def stored(constraints: Sequence["Constraint"]) -> str:
        """An entry of the variable `active`."""
        return ", ".join(map(str, constraints)) or "none"

    @classmethod
    def read(cls, active: str) -> list["Constraint"]:
        found = []
        for entry in active.split(", "):
            if match := re.fullmatch(r"limits at probability (.+)", entry):
                found.append(cls("probability", match[1]))
            elif match := re.fullmatch(r"(.+) (limit|lower bound|upper bound)", entry):
                kind: Any = match[2]
                found.append(cls(kind, match[1]))
        return found


@dataclasses.dataclass(frozen=True)
class Layout:
    """What the figures must know of a study, since they are drawn from its results alone."""

    metrics: Sequence[str] = ()
    focus: Mapping[str, Any] = dataclasses.field(default_factory=dict)  # the value at which figures hold each axis
    controller: str = "mfc"  # unless it is an axis
    limits: Sequence[Limit] = ()
    objective: str | None = None
    tuned: Sequence[str] = ()
    estimate: str | None = None  # the name of the error estimates. Version 1 has none
    unstable: Sequence[int] = ()  # the grid points that were found to be
    hazards: Sequence[HazardThreshold] = ()

    def stored(self) -> dict[str, Any]:
        limits = [dataclasses.asdict(limit) | {"axis": limit.axis} for limit in self.limits]
        hazards = [
            {
                "label": label,
                "metric": metric,
                "coords": {dim: threshold[dim].values for dim in threshold.dims},
                "threshold": threshold.values,
            }
            for label, metric, threshold in self.hazards
        ]
        return vars(self) | {"limits": limits, "hazards": hazards}

    @classmethod
    def read(cls, stored: Mapping[str, Any]) -> "Layout":
        limits = [Limit(x["metric"], x["value"], x["lower"]) for x in stored["limits"]]
        hazards = [
            HazardThreshold(
                x["label"], x["metric"], xr.DataArray(np.array(x["threshold"], float), x["coords"], list(x["coords"]))
            )
            for x in stored["hazards"]
        ]
        return cls(**{**stored, "limits": limits, "hazards": hazards})


class Labels(NamedTuple):
    """What may change in stored results while their numbers stay."""

    title: str
    tables: Mapping[str, Any]  # the study's, with its defaults filled in
    text: str  # of its file, if it had one
    plot: Mapping[str, Any]

    def attributes(self) -> dict[str, str]:
        study, plot = tomli_w.dumps(self.tables), json.dumps(self.plot)
        return {"title": self.title, "study": study, "study_text": self.text, "plot": plot}


def _open(path: Path, group: str | None = None) -> xr.Dataset:
    """With its own lock, xarray would share a handle that is still open on the file that this one has replaced."""
    return xr.open_dataset(
        path, engine="h5netcdf", group=group, cache=False, lock=False, decode_times=False, decode_timedelta=False
    )


def open_unfinished(path: Path) -> xr.Dataset:
    """The runs in a file that has no attributes yet, read as they are used."""
    return _open(path)


def _open_checked(path: Path) -> xr.Dataset:
    if not path.is_file():
        raise InputError(f"There are no results at {path}. Run the study, or finish it if it was interrupted.")
    try:
        data = _open(path)
    except (OSError, ValueError, KeyError) as error:
        raise InputError(f"{path} is damaged, or is not a netCDF file ({error}). Run the study again.") from error
    version = data.attrs.get("format_version")
    if version in range(1, FORMAT_VERSION + 1):
        return data
    data.close()
    if version is None:
        raise InputError(f"{path} has no format version, so it holds no results of mfcjax.")
    raise InputError(
        f"{path} has format version {version}, and this mfcjax reads up to {FORMAT_VERSION}. Upgrade mfcjax."
    )


def on_grid(designs: xr.Dataset) -> xr.Dataset:
    """A tuning's results, with what belongs to a design repeated along the axes that it was tuned across."""
    sizes = dict(designs["status"].sizes)
    return designs.assign({name: array.variable.set_dims(sizes).copy() for name, array in designs.data_vars.items()})


def add_attributes(path: Path, attributes: Mapping[str, Any]) -> None:
    with h5netcdf.File(path, "a") as file:
        file.attrs.update(attributes)


class Results:
    """A study's Dataset, with its attributes read. It may be a selection. Stored results also have a `path`."""

    def __init__(self, data: xr.Dataset, path: Path | None = None) -> None:
        if "layout" not in getattr(data, "attrs", ()):
            raise InputError("These are not a study's results. Pass the Dataset that mfcjax gave you.")
        self.data, self.path = data, path

    @classmethod
    def of(
        cls,
        data: xr.Dataset,
        labels: Labels,
        layout: Layout,
        findings: Mapping[str, Any],
        defaults: Mapping[str, float],
        versions: Mapping[str, str],
    ) -> "Results":
        """Of a study that has just ended. `defaults` are those of the scenario's parameters."""
        summary = {"format_version": FORMAT_VERSION, **findings}
        nested = {
            "defaults": defaults,
            "versions": versions,
            "summary": summary,
            "layout": layout.stored(),
            "groups": [],
        }
        texts = {name: json.dumps(jsonable(value)) for name, value in nested.items()}
        return cls(data.assign_attrs({"format_version": FORMAT_VERSION, **labels.attributes(), **texts}))

    def finish(self, path: Path, groups: Mapping[str, xr.Dataset], fingerprint: str) -> None:
        """Complete the file that holds the runs: with the attributes, and with further tables as netCDF groups."""
        own = {"fingerprint": fingerprint, "groups": json.dumps(list(groups))}
        add_attributes(path, self.data.attrs | own)
        for name, group in groups.items():
            group.to_netcdf(path, mode="a", group=name, engine="h5netcdf")

    @classmethod
    def open(cls, place: str | os.PathLike[str]) -> "Results":
        """From their file or its folder. Values are read as they are used, until `data` is closed."""
        path = Path(place) / FILE_NAME if Path(place).is_dir() else Path(place)
        return cls(_open_checked(path), path)

    @classmethod
    @contextlib.contextmanager
    def opened(cls, place: str | os.PathLike[str]) -> Iterator["Results"]:
        """The same for a `with` block, and in memory if they are few."""
        results = cls.open(place)
        with results.data:
            if results.data["status"].size <= MOST_RUNS_HELD:
                results.data.load()
            yield results

    def _json(self, name: str) -> Any:
        return json.loads(self.data.attrs.get(name, "{}"))

    def open_group(self, name: str) -> xr.Dataset:
        """One of the further tables in the file."""
        if self.path is None or name not in self._json("groups"):
            raise unknown("group", name, self._json("groups"))
        return _open(self.path, name)

    @functools.cached_property
    def groups(self) -> dict[str, xr.Dataset]:
        """All further tables, in memory. Results that were never stored have none."""
        groups = {}
        if self.path:
            for name in self._json("groups"):
                with self.open_group(name) as group:
                    groups[name] = group.load()
        return groups

    @functools.cached_property
    def findings(self) -> dict[str, Any]:
        return self._json("summary")

    @functools.cached_property
    def layout(self) -> Layout:
        return Layout.read(self._json("layout"))

    @functools.cached_property
    def labels(self) -> Labels:
        attributes = self.data.attrs
        return Labels(
            attributes["title"], tomllib.loads(attributes["study"]), attributes["study_text"], self._json("plot")
        )

    def has_labels(self, labels: Labels) -> bool:
        return all(self.data.attrs.get(name) == text for name, text in labels.attributes().items())

    @property
    def study_text(self) -> str:
        """The study as TOML: its file, or else its tables."""
        return self.data.attrs["study_text"] or self.data.attrs["study"]

    @property
    def fingerprint(self) -> str | None:
        return self.data.attrs.get("fingerprint")

    @property
    def versions(self) -> dict[str, str]:
        return self._json("versions")

    @property
    def kind(self) -> Kind:
        if "fit" in self.findings:
            return Kind.fit
        return Kind.tuning if self.layout.objective else Kind.sweep

    @property
    def metrics(self) -> list[str]:
        return [name for name in self.layout.metrics if name in self.data]

    @property
    def horizon(self) -> float:
        """The longest t_end, draws aside."""
        if "t_end" in self.data.dims:
            return float(self.data["t_end"].values.max())
        return float(({"t_end": 1.0} | self._json("defaults") | self.labels.tables.get("set", {}))["t_end"])

    def floor(self, name: Any) -> float:
        """The size under which a metric's values are rounding, and no result."""
        if name not in self.metrics:
            return 0.0
        return float(self.data[name].attrs.get("floor", 0.0 if "backend" in self.findings else _FIRST_FLOOR))

    @property
    def table(self) -> xr.Dataset:
        """What `results.csv` holds: a row a run, a design or a fitted parameter."""
        if self.kind is Kind.fit:
            return self.data.drop_dims(set(self.data.dims) - {"parameter"}).drop_vars(["status", "unit"])
        return self.on_grid

    @property
    def on_grid(self) -> xr.Dataset:
        return on_grid(self.data) if self.roles.across else self.data

    @functools.cached_property
    def roles(self) -> Roles:
        if "choices" in self.findings:
            choices, ignored = self.findings["choices"], self.findings["ignored"]
        else:
            choices = [str(dim) for dim in self.data["status"].dims if _EARLIER_CHOICES.fullmatch(str(dim))]
            ignored = self._without_effect(choices)
        fronts = [limit.axis for limit in self.layout.limits if limit.value is None]  # earlier releases left them out
        across = self.labels.tables.get("tune", {}).get("across", [])
        return Roles(list(dict.fromkeys([*choices, *fronts])), ignored, list(dict.fromkeys(across)))

    def _without_effect(self, choices: Sequence[str]) -> dict[str, list[str]]:
        """The choices along which a controller's results are the same to the last bit, while another's are not."""
        if "controller" not in choices or self.data["status"].size > MOST_RUNS_HELD:
            return {}
        metrics = [self.data[name].variable.compute() for name in self.metrics]

        def is_flat(controller: int, axis: str) -> bool:
            parts = (metric.isel(controller=controller) for metric in metrics)
            return all(part.broadcast_equals(part.isel({axis: 0})) for part in parts)

        controllers = self.data["controller"].values.tolist()
        flat = {axis: [is_flat(i, axis) for i in range(len(controllers))] for axis in choices if axis != "controller"}
        return {
            name: [axis for axis in flat if flat[axis][i] and not all(flat[axis])] for i, name in enumerate(controllers)
        }


def findings(results: xr.Dataset) -> dict[str, Any]:
    """What a study found, as in its `summary.json`: counts, warnings, and tables as lists of records."""
    return Results(results).findings
