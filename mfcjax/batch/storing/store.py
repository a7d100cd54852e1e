"""Labelled results: in memory, or in a netCDF file that is written and read a slab at a time."""

import itertools
import json
import math
import os
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import h5netcdf
import h5py
import numpy as np
import xarray as xr

from mfcjax.base.errors import InputError, unknown
from mfcjax.base.outcomes import ESTIMATE, Status
from mfcjax.batch.checkpoints import Arrays

if TYPE_CHECKING:
    from mfcjax.batch.experiment import Experiment

FORMAT_VERSION = 2
"""Version 1 has no error estimates, and is otherwise the same. It opens as it is."""
SLAB = 2**17  # values that are read at once
MOST_RUNS_HELD = 200_000  # each read from the file costs a millisecond, so a study up to this size stays in memory
STATUS_NAMES = np.array([status.name for status in Status])
_STATUS_BYTES = STATUS_NAMES.astype(bytes)


def slabs(start: int, stop: int, shape: tuple[int, ...]) -> Iterator[tuple[slice, ...]]:
    """Boxes of an array that, in order, cover its flat range from `start` to `stop`."""
    strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
    if not shape:
        yield ()
    while shape and start < stop:
        index = [int(i) for i in np.unravel_index(start, shape)]
        axis = next(a for a, stride in enumerate(strides) if start % stride == 0 and start + stride <= stop)
        count = min((stop - start) // strides[axis], shape[axis] - index[axis])
        ends = [i + 1 for i in index[:axis]] + [index[axis] + count, *shape[axis + 1 :]]
        yield tuple(map(slice, index, ends))
        start += count * strides[axis]


def read_flat(array: xr.DataArray, start: int, stop: int) -> np.ndarray:
    return np.concatenate([array.variable[box].values.ravel() for box in slabs(start, stop, array.shape)])


def coordinates(experiment: "Experiment") -> dict[str, Any]:
    return {name: (name, axis, {"units": experiment.unit(name)}) for name, axis in experiment.axes.items()}


def _layout(experiment: "Experiment") -> dict[str, int]:
    return dict(zip(experiment.axes, experiment.grid, strict=True)) | (
        {"sample": experiment.samples} if experiment.draws else {}
    )


def _floor(floor: Any) -> dict[str, float]:
    """The attribute that says under which magnitude a metric's digits mean nothing, if that concerns any run."""
    return {"floor": float(floor)} if floor > 0 else {}


def gather(experiment: "Experiment", chunks: Iterable[tuple[int, Arrays]]) -> tuple[xr.Dataset, np.ndarray]:
    """The results in memory, and the count of each status."""
    parts, layout = [arrays for _, arrays in chunks], _layout(experiment)
    keys = ["status", ESTIMATE, *(f"metric {m}" for m in experiment.metrics)]
    whole = {key: np.concatenate([part[key] for part in parts]).reshape(tuple(layout.values())) for key in keys}
    dims, draws = tuple(layout), experiment.draws.values(0, experiment.samples) if experiment.draws else {}
    floors = {m: max(part[f"floor {m}"] for part in parts) for m in experiment.metrics}
    variables = {m: (dims, whole[f"metric {m}"], {"units": experiment.unit(m)} | _floor(floors[m])) for m in floors}
    variables[experiment.estimate] = dims, whole[ESTIMATE], {"units": ""}
    coords = coordinates(experiment) | {k: ("sample", v, {"units": experiment.unit(k)}) for k, v in draws.items()}
    dataset = xr.Dataset({"status": (dims, STATUS_NAMES.astype(object)[whole["status"], ...]), **variables}, coords)
    return dataset, np.bincount(whole["status"].ravel(), minlength=len(Status))


def _lay_out(path: Path, experiment: "Experiment") -> None:
    """The file with its coordinates, and with room for the runs."""
    xr.Dataset(coords=coordinates(experiment)).to_netcdf(path, engine="h5netcdf")
    dims = tuple(_layout(experiment))
    with h5netcdf.File(path, "a") as file:

        def variable(name: str, dims: tuple[str, ...], dtype: Any, **attributes: str) -> Any:
            created = file.create_variable(name, dims, dtype)
            created.attrs.update(attributes)
            return created

        file.dimensions["status_characters"] = _STATUS_BYTES.itemsize
        if experiment.draws:
            file.dimensions["sample"] = experiment.samples
            drawn = {
                k: variable(k, ("sample",), float, units=experiment.unit(k)) for k in experiment.draws.values(0, 1)
            }
            file.attrs["coordinates"] = " ".join(drawn)
            for start in range(0, experiment.samples, SLAB):
                for name, values in experiment.draws.values(start, min(start + SLAB, experiment.samples)).items():
                    drawn[name][start : start + len(values)] = values
        variable("status", (*dims, "status_characters"), "S1", _Encoding="utf-8")
        for metric in experiment.metrics:
            variable(metric, dims, float, units=experiment.unit(metric))
        variable(experiment.estimate, dims, float, units="")


def write(path: Path, experiment: "Experiment", chunks: Iterable[tuple[int, Arrays]]) -> np.ndarray:
    """Write what `gather` would return, without ever holding it. Gives the count of each status."""
    chunks = iter(chunks)
    chunks = itertools.chain([next(chunks)], chunks)  # the next ones are then under way while the file is laid out
    _lay_out(path, experiment)
    shape, counts = tuple(_layout(experiment).values()), np.zeros(len(Status), int)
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
    for box in slabs(start, start + len(values), shape):
        size = [side.stop - side.start for side in box]
        part, values = np.split(values, [math.prod(size)])
        target[box or ...] = part.reshape((*size, *values.shape[1:]))


def finish(path: Path, attributes: Mapping[str, Any], groups: Mapping[str, xr.Dataset]) -> None:
    """Add the attributes, and the further tables as netCDF groups."""
    with h5netcdf.File(path, "a") as file:
        file.attrs.update(attributes)
    for name, group in groups.items():
        group.to_netcdf(path, mode="a", group=name, engine="h5netcdf")


def open_lazily(path: Path, group: str | None = None) -> xr.Dataset:
    """With its own lock, xarray would share a handle that is still open on the file that this one has replaced."""
    return xr.open_dataset(
        path, engine="h5netcdf", group=group, cache=False, lock=False, decode_times=False, decode_timedelta=False
    )


def load(path: str | os.PathLike[str], group: str | None = None, *, lazy: bool = False) -> xr.Dataset:
    """Stored results or one of their groups, with the format checked. See `mfcjax.load`."""
    path = Path(path) / "results.nc" if Path(path).is_dir() else Path(path)
    if not path.is_file():
        raise InputError(f"There are no results at {path}. Run the study, or finish it if it was interrupted.")
    try:
        dataset = open_lazily(path)
    except (OSError, ValueError, KeyError) as error:
        raise InputError(f"{path} is damaged, or is not a netCDF file ({error}). Run the study again.") from error
    version = dataset.attrs.get("format_version")
    if version not in range(1, FORMAT_VERSION + 1):
        dataset.close()
        if version is None:
            raise InputError(f"{path} has no format version, so it holds no results of mfcjax.")
        raise InputError(
            f"{path} has format version {version}, and this mfcjax reads up to {FORMAT_VERSION}. Upgrade mfcjax."
        )
    if group is not None:
        with dataset:
            if group not in (groups := json.loads(dataset.attrs["groups"])):
                raise unknown("group", group, groups)
        dataset = open_lazily(path, group)
    if lazy:
        return dataset
    with dataset:
        return dataset.load()
