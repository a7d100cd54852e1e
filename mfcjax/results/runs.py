"""An experiment's runs as labelled arrays: gathered in memory, or streamed to a netCDF file chunk by chunk."""

import itertools
import math
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import h5netcdf
import h5py
import numpy as np
import xarray as xr
from jaxtyping import Int

from mfcjax.base.outcomes import ESTIMATE, Status
from mfcjax.batch.checkpoints import Arrays
from mfcjax.batch.experiment import Experiment
from mfcjax.results import results
from mfcjax.results.column import boxes, slabs

STATUS_NAMES = np.array([status.name for status in Status])
_STATUS_BYTES = STATUS_NAMES.astype(bytes)

Chunks = Iterable[tuple[int, Arrays]]
"""The first run of each chunk and its results, in order."""


class Runs(NamedTuple):
    data: xr.Dataset
    status_counts: Int[np.ndarray, " statuses"]


def collected(experiment: Experiment, chunks: Chunks, path: Path | None) -> Runs:
    """With a `path` they are written there. Few are kept in memory besides, which spares reading them back."""
    if path is None:
        return _gather(experiment, chunks)
    if experiment.runs > results.MOST_RUNS_HELD:
        counts = _write(path, experiment, chunks)
        return Runs(results.open_unfinished(path), counts)
    written, held = itertools.tee(chunks)
    _write(path, experiment, written)
    return _gather(experiment, held)


def stored_whole(data: xr.Dataset, path: Path | None) -> Runs:
    """Results that were made in memory, such as tuned designs. With a `path` they are written there."""
    if path:
        data.to_netcdf(path, engine="h5netcdf")
    return Runs(data, (data["status"].values.reshape(-1, 1) == STATUS_NAMES).sum(0))


def coordinates(experiment: Experiment) -> dict[str, Any]:
    return {name: (name, axis, {"units": experiment.unit(name)}) for name, axis in experiment.axes.items()}


def _sizes(experiment: Experiment) -> dict[str, int]:
    sizes = dict(zip(experiment.axes, experiment.grid, strict=True))
    if experiment.draws:
        sizes["sample"] = experiment.samples
    return sizes


def _floor(floor: Any) -> dict[str, float]:
    """The attribute that says under which magnitude a metric's digits mean nothing, if that concerns any run."""
    return {"floor": float(floor)} if floor > 0 else {}


def _gather(experiment: Experiment, chunks: Chunks) -> Runs:
    parts, sizes = [arrays for _, arrays in chunks], _sizes(experiment)

    def whole(key: str) -> np.ndarray:
        return np.concatenate([part[key] for part in parts]).reshape(tuple(sizes.values()))

    dims, status = tuple(sizes), whole("status")
    variables: dict[str, Any] = {"status": (dims, STATUS_NAMES.astype(object)[status, ...])}
    for name in experiment.metrics:
        floor = max(part[f"floor {name}"] for part in parts)
        variables[name] = dims, whole(f"metric {name}"), {"units": experiment.unit(name)} | _floor(floor)
    variables[experiment.estimate] = dims, whole(ESTIMATE), {"units": ""}
    draws = experiment.draws.values(0, experiment.samples) if experiment.draws else {}
    coords = coordinates(experiment) | {k: ("sample", v, {"units": experiment.unit(k)}) for k, v in draws.items()}
    return Runs(xr.Dataset(variables, coords), np.bincount(status.ravel(), minlength=len(Status)))


def _lay_out(path: Path, experiment: Experiment) -> None:
    """The file with its coordinates, and with room for the runs."""
    xr.Dataset(coords=coordinates(experiment)).to_netcdf(path, engine="h5netcdf")
    dims, draws = tuple(_sizes(experiment)), experiment.draws
    with h5netcdf.File(path, "a") as file:

        def variable(name: str, dims: tuple[str, ...], dtype: Any, **attributes: str) -> Any:
            created = file.create_variable(name, dims, dtype)
            created.attrs.update(attributes)
            return created

        file.dimensions["status_characters"] = _STATUS_BYTES.itemsize
        if draws:
            file.dimensions["sample"] = experiment.samples
            drawn = {k: variable(k, ("sample",), float, units=experiment.unit(k)) for k in draws.values(0, 1)}
            file.attrs["coordinates"] = " ".join(drawn)
            for part in slabs(range(experiment.samples)):
                for name, values in draws.values(part.start, part.stop).items():
                    drawn[name][part.start : part.stop] = values
        variable("status", (*dims, "status_characters"), "S1", _Encoding="utf-8")
        for metric in experiment.metrics:
            variable(metric, dims, float, units=experiment.unit(metric))
        variable(experiment.estimate, dims, float, units="")


def _write(path: Path, experiment: Experiment, chunks: Chunks) -> Int[np.ndarray, " statuses"]:
    """Write what `_gather` would return, without ever holding it."""
    chunks = iter(chunks)
    chunks = itertools.chain([next(chunks)], chunks)  # the next ones are then under way while the file is laid out
    _lay_out(path, experiment)
    shape, counts = tuple(_sizes(experiment).values()), np.zeros(len(Status), int)
    floors = dict.fromkeys(experiment.metrics, 0.0)
    with h5py.File(path, "a") as file:  # h5netcdf would take milliseconds for each slab
        targets: dict[str, Any] = {name: file[name] for name in ("status", experiment.estimate, *experiment.metrics)}
        for start, arrays in chunks:
            floors = {m: max(floor, arrays[f"floor {m}"]) for m, floor in floors.items()}
            counts += np.bincount(arrays["status"], minlength=len(Status))
            characters = _STATUS_BYTES[arrays["status"]].view("S1").reshape(-1, _STATUS_BYTES.itemsize)
            metrics = {m: arrays[f"metric {m}"] for m in floors}
            for name, values in {"status": characters, experiment.estimate: arrays[ESTIMATE], **metrics}.items():
                _write_flat(targets[name], shape, start, values)
        for metric, floor in floors.items():
            targets[metric].attrs.update(_floor(floor))
    return counts


def _write_flat(target: Any, shape: tuple[int, ...], start: int, values: np.ndarray) -> None:
    for box in boxes(range(start, start + len(values)), shape):
        size = [side.stop - side.start for side in box]
        part, values = np.split(values, [math.prod(size)])
        target[box or ...] = part.reshape((*size, *values.shape[1:]))
