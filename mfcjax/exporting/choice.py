"""Which design is meant: a study's only one, the tuned one, the best that keeps the limits, or one that is picked."""

import dataclasses
import math
import shlex
import tomllib
from collections.abc import Iterator, Mapping
from pathlib import Path, PurePath
from typing import Any

import numpy as np
import xarray as xr

from mfcjax.analysis.limits import badness
from mfcjax.base.errors import InputError, unknown
from mfcjax.base.outcomes import MARGIN
from mfcjax.batch.storing import store
from mfcjax.exporting.design import Design
from mfcjax.study import parameter_tables
from mfcjax.study.output_folder import source_of
from mfcjax.study.plan import Plan
from mfcjax.study.study_file import Source
from mfcjax.systems import parameters

_DIGITS = range(4, 18)  # of a value that was copied from a report
_MOST_LISTED = 8


def _asked(plan: Plan, given: Mapping[str, Any]) -> dict[str, Any]:
    """`given`, checked. The limit of a Pareto front is picked like a parameter."""
    scenario, axes = plan.experiment.scenario, {limit.axis for limit in plan.limits if limit.value is None}
    named = parameter_tables.by_name(scenario, {name: x for name, x in given.items() if name not in axes})
    asked = {name: parameter_tables.value(scenario, name, value) for name, value in named.items()}
    for name in axes & given.keys():
        if not isinstance(given[name], int | float):
            raise InputError(f"{name} must be a number, but is {given[name]!r}.")
        asked[name] = float(given[name])
    return asked


def _shown(value: Any) -> str:
    return value if isinstance(value, str) else f"{value:.4g}"


def _picking(axes: Mapping[str, np.ndarray]) -> str:
    """What to give, and the choices."""

    def choices(values: np.ndarray) -> str:
        if len(values) > _MOST_LISTED and values.dtype.kind == "f":
            return f"{len(values)} values from {_shown(values.min())} to {_shown(values.max())}"
        return ", ".join(map(_shown, values.tolist()))

    example = " ".join("--set " + shlex.quote(f"{name}={_shown(values.tolist()[0])}") for name, values in axes.items())
    return f"as in `{example}` (in Python, `set`). " + " ".join(f"{k} has {choices(v)}." for k, v in axes.items())


def _design(plan: Plan, values: Mapping[str, Any], how: str, stored: Mapping[str, float] | None = None) -> Design:
    """`values` has one for each axis and each tuned parameter."""
    experiment, scenario = plan.experiment, plan.experiment.scenario
    values = experiment.fixed | dict(values)
    given = {name: float(value) for name, value in values.items() if name in scenario.parameters}
    if "sample_time" not in given:
        raise InputError(
            "Only a sampled controller can be exported, and this study has no sample_time. Put one under [set], so "
            "that the design is studied with it, or give `--set sample_time=0.001` (in Python, in `set`)."
        )
    limits = [dataclasses.replace(x, value=float(x.bound(values))) for x in plan.limits if x.metric != MARGIN]
    metrics = tuple(name for name in experiment.metrics if name != MARGIN) or scenario.metric_names(None)
    origin = (*_origin(plan), *[f"Chosen as {how}."] * bool(how))
    controller = str(values.get("controller", "mfc"))
    design = Design(scenario, controller, given, metrics, tuple(limits), experiment.options, origin)
    final = design.values
    scenario.check_horizon(final["settle_time"], final["t_end"])
    scenario.check_actuator(final["actuator.min"], final["actuator.max"])
    scenario.check_dead_time(final["actuator.delay"], final["sample_time"])
    return dataclasses.replace(design, notes=tuple(_notes(plan, design)), stored=dict(stored or {}))


def _notes(plan: Plan, design: Design) -> Iterator[str]:
    """What `mfcjax check` would warn of in a study of this design alone, and what the proof leaves out."""
    experiment = plan.experiment
    chosen = {name: value for name, value in design.given.items() if name not in plan.measured.values}
    yield from Plan(Source({"scenario": design.scenario, "set": chosen | {"controller": design.controller}})).warnings
    if MARGIN in experiment.metrics:
        yield f"{MARGIN} is not a metric of a run, so the proof leaves it out."
    if experiment.draws and (drawn := [name for name in experiment.draws.distributions if name not in design.given]):
        yield f"The proof is one run, without draws: {', '.join(drawn)} at the default."


def _origin(plan: Plan) -> list[str]:
    """Without a path of this machine."""
    scenario, named = plan.experiment.scenario, plan.study.scenario
    plant = type(scenario.plant).__name__
    where = f"Plant: {plant}." + (f" Scenario: {PurePath(named).name}." if isinstance(named, str) else "")
    return [f"Study: {plan.title.rstrip('.')}.", where] if plan.source.text or plan.study.title else [where]


def _check_not_a_fit(tables: Mapping[str, Any]) -> None:
    if "fit" in tables:
        raise InputError(
            'A fit has a plant, but no controller. Name its results as `fitted = "FOLDER"` in a study that sets or '
            "tunes a design, and export that."
        )


def of_study(plan: Plan, given: Mapping[str, Any]) -> Design:
    _check_not_a_fit(plan.source.tables)
    asked, experiment = _asked(plan, given), plan.experiment
    if untuned := [name for name in experiment.tuned if name not in asked]:
        raise InputError(
            f"This study tunes {', '.join(untuned)}, so its design is in its results. Run it with `mfcjax run`, and "
            "export the folder that that writes."
        )
    if open_axes := {name: axis for name, axis in experiment.axes.items() if name not in asked and len(axis) > 1}:
        raise InputError(
            "This study has several designs. Run it and export its folder, to get the best. Or pick one, "
            + _picking(open_axes)
        )
    return _design(plan, {name: axis.tolist()[0] for name, axis in experiment.axes.items()} | asked, "")


def results_folder(source: Path) -> Path | None:
    """Unless the `source` is a study file."""
    return source if source.is_dir() else source.parent if source.suffix == ".nc" else None


def _stored_plan(folder: Path, data: xr.Dataset) -> Plan:
    """The study as it was run. Its plant's file and its profile are looked for where the study file was."""
    tables = tomllib.loads(data.attrs["study_text"] or data.attrs["study"])
    _check_not_a_fit(tables)
    if str(tables.get("scenario")).startswith("<"):
        raise InputError(
            "These results come from a Scenario in Python, which they do not hold. Pass that to mfcjax.export, with "
            "the design's values as `set`."
        )
    files = [str(tables["scenario"]).rpartition(":")[0], tables.get("reference", {}).get("file", "")]
    places = [*filter(None, [source_of(folder)]), Path(), folder]
    for place in places:
        if all((place / file).exists() for file in files if file):
            return Plan(Source(tables, data.attrs["study_text"], place, data.attrs["title"]))
    missing = " and ".join(file for file in files if file)
    raise InputError(f"The study of {folder} needs {missing}. Run this command in the folder that held the study file.")


def _index(name: str, axis: np.ndarray, value: Any) -> int | None:
    """Of the grid point that the value is, or is a rounding of. Any other value means itself."""
    if name == "controller":
        return axis.tolist().index(value) if value in axis.tolist() else None
    nearest = int(np.argmin(np.where(axis == value, 0, np.abs(np.nan_to_num(axis) - np.nan_to_num(value)))))
    roundings = (float(f"{axis[nearest]:.{digits}g}") for digits in _DIGITS)
    return nearest if any(math.isclose(rounded, value) for rounded in roundings) else None


def _is_the_designers(plan: Plan, axis: str) -> bool:
    """Whether the firmware decides it. The best plant, sensor or limit is no design."""
    experiment = plan.experiment
    loops = (experiment.scenario.template(name, experiment.given) for name in experiment.controllers)
    own = (place for loop in loops for place in parameters.places(loop) if place.path[0].name == "controller")
    return axis in ("controller", "sample_time") or any(
        axis in place.entries or f"mcl_{axis}" == place.name for place in own
    )


def _keeps_the_limits(plan: Plan, data: xr.Dataset) -> xr.DataArray:
    if plan.task:
        return data["feasible"].astype(bool)
    kept = data["status"] == "ok"
    for limit in plan.limits:
        kept &= ~limit.broken(data[limit.metric])
    return kept.all("sample") if "sample" in kept.dims else kept


def _best(
    plan: Plan, data: xr.Dataset, axes: Mapping[str, np.ndarray], metric: str | None
) -> tuple[dict[str, int], str]:
    """Its index on each of the `axes`, and how it was found."""
    if others := {name: axis for name, axis in axes.items() if not _is_the_designers(plan, name)}:
        raise InputError(f"The study varies more than the controller. Say which case is yours, {_picking(others)}")
    kept = _keeps_the_limits(plan, data).transpose(*axes).values
    if not kept.any():
        raise InputError(
            f"No design of these results keeps the limits. To export one even so, pick it, {_picking(axes)}"
        )
    scores, how = np.zeros(kept.shape), "the only design that keeps the limits"
    if kept.sum() > 1:
        metrics = plan.experiment.metrics
        free = [name for name in metrics if name not in (limit.metric for limit in plan.limits)]
        metric = metric or (plan.task.objective if plan.task else free[0] if len(free) == 1 else None)
        if metric is None:
            raise InputError(
                f"{kept.sum():,} designs {'keep the limits' if plan.limits else 'ran'}. Say by which of "
                f"{', '.join(metrics)} to choose, as in `--best {(free or metrics)[0]}` "
                f"(in Python, `best`). Or pick one, {_picking(axes)}"
            )
        tune = plan.study.tune
        sign = (-1 if tune.maximise else 1) if tune and metric == tune.objective else badness(metric)
        values = data[metric].mean("sample") if "sample" in data[metric].dims else data[metric]
        scores = np.nan_to_num(sign * values.transpose(*axes).values, nan=np.finfo(float).max)
        among = f"the {kept.sum():,} designs that {'keep the limits' if plan.limits else 'ran'}"
        how = f"the one with the {'lowest' if sign > 0 else 'highest'} {metric} of {among}"
    place = np.unravel_index(np.argmin(np.where(kept, scores, np.inf)), kept.shape)
    return dict(zip(axes, map(int, place), strict=True)), how


def of_results(folder: Path, given: Mapping[str, Any], best: str | None) -> Design:
    """What is `given` picks a grid point if it lies on one, and else changes the design."""
    with store.load(folder, lazy=True) as data:
        plan = _stored_plan(folder if folder.is_dir() else folder.parent, data)
        asked, experiment = _asked(plan, given), plan.experiment
        if best is not None and best not in experiment.metrics:
            raise unknown("metric", best, experiment.metrics)
        axes = experiment.axes
        picked = {name: _index(name, axes[name], asked[name]) for name in axes if name in asked}
        off_the_grid = {name: axes[name] for name, index in picked.items() if index is None}
        if off_the_grid and (plan.task or any(name not in asked and len(axes[name]) > 1 for name in axes)):
            raise InputError(
                f"The results hold no such {' or '.join(off_the_grid)}. Pick one, {_picking(off_the_grid)}"
            )
        changes = {name: value for name, value in asked.items() if picked.get(name) is None}
        indices = {name: picked.get(name) or 0 for name in axes if name in picked or len(axes[name]) == 1}
        how = "the design that was picked" if picked else "the tuned design" if plan.task else ""
        if open_axes := {name: axis for name, axis in axes.items() if name not in indices}:
            found, how = _best(plan, data.isel(indices), open_axes, best)
            indices |= found
        point = data.isel(indices)
        values = {name: axes[name].tolist()[indices[name]] for name in axes}
        values |= {name: point[name].item() for name in experiment.tuned}
        is_as_stored = not changes and not experiment.draws
        stored = {name: point[name].item() for name in experiment.metrics if is_as_stored and name != MARGIN}
    if changes and how:
        how += f", and then given another {', '.join(changes)}"
    return _design(plan, values | changes, how, stored)
