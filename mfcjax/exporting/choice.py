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

from mfcjax.analysis.designs import Criteria, Designs
from mfcjax.analysis.statistics import statistics
from mfcjax.base.errors import InputError, unknown
from mfcjax.base.text import listed
from mfcjax.exporting.design import Design
from mfcjax.plot.wording import percent
from mfcjax.results import Results
from mfcjax.study import entries
from mfcjax.study.api import read_study
from mfcjax.study.grid import GridStudy
from mfcjax.study.output_folder import source_of
from mfcjax.study.source import Source

_DIGITS = range(4, 18)  # of a value that was copied from a report
_MOST_LISTED = 8


def _asked(study: GridStudy, given: Mapping[str, Any]) -> dict[str, Any]:
    """`given`, checked. The limit of a Pareto front is picked like a parameter."""
    scenario, axes = study.experiment.scenario, {limit.axis for limit in study.limits if limit.value is None}
    named = entries.by_name(scenario, {name: x for name, x in given.items() if name not in axes})
    asked = {name: entries.value(scenario, name, value) for name, value in named.items()}
    for name in asked:
        if own := scenario.overriding(name, study.experiment.given):
            raise InputError(f"{name} would change nothing, since the study has {listed(own)}. Set those instead.")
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


def _design(study: GridStudy, values: Mapping[str, Any], how: str, stored: Mapping[str, float] | None = None) -> Design:
    """`values` has one for each axis and each tuned parameter."""
    experiment, scenario = study.experiment, study.experiment.scenario
    values = experiment.fixed | dict(values)
    given = {name: float(value) for name, value in values.items() if name in scenario.parameters}
    if "sample_time" not in given:
        raise InputError(
            "Only a sampled controller can be exported, and this study has no sample_time. Put one under [set], so "
            "that the design is studied with it, or give `--set sample_time=0.001` (in Python, in `set`)."
        )
    limits = [limit.at(values) for limit in study.limits]
    metrics = tuple(name for name in experiment.metrics if name in scenario.all_metrics) or scenario.metric_names(None)
    design = Design(
        scenario,
        str(values.get("controller", "mfc")),
        given,
        metrics,
        limits=tuple(limit for limit in limits if limit.metric in scenario.all_metrics),
        options=experiment.options,
        origin=(*_origin(study), f"Chosen as {how}.") if how else tuple(_origin(study)),
        margin_limits=tuple(limit for limit in limits if limit.metric not in scenario.all_metrics),
        operating_points=experiment.operating_points,
    )
    final = design.values
    scenario.check_horizon(final["settle_time"], final["t_end"])
    scenario.check_actuators(final.__getitem__, final.__getitem__)
    return dataclasses.replace(design, notes=tuple(_notes(study, design)), stored=dict(stored or {}))


def _notes(study: GridStudy, design: Design) -> Iterator[str]:
    """What `mfcjax check` would warn of in a study of this design alone, and what the proof leaves out."""
    experiment = study.experiment
    bare_name = design.scenario.bare_name
    fitted = {name for name in study.measured.values if not bare_name(name).startswith("actuator.")}  # may be idle
    chosen = {name: value for name, value in design.given.items() if name not in fitted}
    alone = {"scenario": design.scenario, "set": chosen | {"controller": design.controller}}
    yield from read_study(Source(alone)).warnings
    if drawn := [name for name in experiment.distributions if name not in design.given]:
        yield f"The proof is one run, without draws: {', '.join(drawn)} at the default."


def _origin(study: GridStudy) -> list[str]:
    """Without a path of this machine."""
    scenario, named = study.experiment.scenario, study.tables.scenario
    plant = type(scenario.plant).__name__
    where = f"Plant: {plant}." + (f" Scenario: {PurePath(named).name}." if isinstance(named, str) else "")
    return [f"Study: {study.title.rstrip('.')}.", where] if study.source.text or study.tables.title else [where]


def _check_not_a_fit(tables: Mapping[str, Any]) -> None:
    if "fit" in tables:
        raise InputError(
            'A fit has a plant, but no controller. Name its results as `fitted = "FOLDER"` in a study that sets or '
            "tunes a design, and export that."
        )


def _with_controller(source: Source) -> GridStudy:
    _check_not_a_fit(source.tables)
    study = read_study(source)
    assert isinstance(study, GridStudy)
    return study


def of_study(source: Source, given: Mapping[str, Any]) -> Design:
    study = _with_controller(source)
    asked, experiment = _asked(study, given), study.experiment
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
    return _design(study, {name: axis.tolist()[0] for name, axis in experiment.axes.items()} | asked, "")


def results_folder(source: Path) -> Path | None:
    """Unless the `source` is a study file."""
    return source if source.is_dir() else source.parent if source.suffix == ".nc" else None


def _stored_study(folder: Path, results: Results) -> GridStudy:
    """The study as it was run. Its plant's file and its profile are looked for where the study file was."""
    tables = tomllib.loads(results.study_text)
    _check_not_a_fit(tables)
    if str(tables.get("scenario")).startswith("<"):
        raise InputError(
            "These results come from a Scenario in Python, which they do not hold. Pass that to mfcjax.export, with "
            "the design's values as `set`."
        )
    signals = [tables.get("reference", {}), *tables.get("logged", {}).values()]
    files = [str(tables["scenario"]).rpartition(":")[0], *(table.get("file", "") for table in signals)]
    places = [*filter(None, [source_of(folder)]), Path(), folder]
    for place in places:
        if all((place / file).exists() for file in files if file):
            return _with_controller(Source(tables, results.labels.text, place, results.labels.title))
    missing = " and ".join(file for file in files if file)
    raise InputError(f"The study of {folder} needs {missing}. Run this command in the folder that held the study file.")


def _index(name: str, axis: np.ndarray, value: Any) -> int | None:
    """Of the grid point that the value is, or is a rounding of. Any other value means itself."""
    if name == "controller":
        return axis.tolist().index(value) if value in axis.tolist() else None
    nearest = int(np.argmin(np.where(axis == value, 0, np.abs(np.nan_to_num(axis) - np.nan_to_num(value)))))
    roundings = (float(f"{axis[nearest]:.{digits}g}") for digits in _DIGITS)
    return nearest if any(math.isclose(rounded, value) for rounded in roundings) else None


def _best(
    study: GridStudy, results: Results, picked: Mapping[str, int], metric: str | None
) -> tuple[dict[str, int], str]:
    """Its index on each of the choices, and how it was found. It is judged over all that is not `picked`."""
    criteria, part = Criteria.of(results), results.on_grid.isel({name: [index] for name, index in picked.items()})
    drawn = statistics(part, criteria.metrics, study.limits, study.tables.sampler) if "sample" in part.dims else None
    designs, by = Designs(criteria, part, drawn), metric or criteria.objective
    count, axes = int(designs.eligible.sum()), {name: axis for name, axis in designs.axes.items() if len(axis) > 1}
    if count > 1 and not (metric or study.limits or study.experiment.tuned or len(criteria.metrics) == 1):
        raise InputError(
            f"{count:,} designs ran. Say by which of {', '.join(criteria.metrics)} to choose, as in `--best {by}` "
            f"(in Python, `best`). Or pick one, {_picking(axes)}"
        )
    if (best := designs.best(by)) is None:
        raise InputError(
            "No design of these results keeps the limits, and is stable and resolved, under every condition. To "
            f"export one even so, pick it, {_picking(axes)}"
        )
    among = f"of the {count:,} stable designs{' that keep the limits' if study.limits else ''}"
    how = f"the one with the {'lowest' if criteria.badness(by) > 0 else 'highest'} {by} {among}"
    how = how if count > 1 else "the only design that is stable and keeps the limits"
    if designs.conditions:
        how += f", at its worst over {' and '.join(designs.conditions)}"
    return dict(zip(designs.axes, best, strict=True)) | dict(picked), how


def _open_conditions(study: GridStudy, picked: Mapping[str, int]) -> dict[str, int]:
    """The index in focus of each that is not `picked`. A tuned design holds for its own conditions alone."""
    experiment = study.experiment
    axes = {name: axis for name, axis in experiment.axes.items() if name not in (*picked, *experiment.roles.choices)}
    in_the_law = {name for reach in study.reach.values() for name in reach.design}
    tuned_apart = set(axes).difference(experiment.roles.across) if experiment.tuned else set()
    if needed := {name: axis for name, axis in axes.items() if name in tuned_apart | in_the_law}:
        raise InputError(f"The code depends on a condition of the study. Say which case is yours, {_picking(needed)}")
    return {name: index for name, index in experiment.focus().items() if name in axes}


def _share_kept(study: GridStudy, point: xr.Dataset) -> float:
    """Of one design's draws, those that keep the limits. A failed run breaks them."""
    if study.experiment.tuned:
        return point["kept"].item()
    drawn = statistics(point, study.experiment.metrics, study.limits, study.tables.sampler)
    return 1 - drawn["probability"].sel(event="any limit broken").item()


def _with_draws(design: Design, kept: float, is_tuned: bool) -> Design:
    """The proof is one run, so the files say what the draws found. A tuning has allowed for some that break a limit."""
    said = f"In the study, the design keeps the limits in {percent(kept, 3)} of the draws."
    if kept < 1 and not is_tuned:
        return dataclasses.replace(design, known_faults=(said,))
    return dataclasses.replace(design, origin=(*design.origin, said))


def of_results(folder: Path, given: Mapping[str, Any], best: str | None) -> Design:
    """What is `given` picks a grid point if it lies on one, and else changes the design."""
    with Results.opened(folder) as results:
        study = _stored_study(folder if folder.is_dir() else folder.parent, results)
        asked, experiment = _asked(study, given), study.experiment
        if best is not None and best not in experiment.metrics:
            raise unknown("metric", best, experiment.metrics)
        axes = experiment.axes
        picked = {name: _index(name, axes[name], asked[name]) for name in axes if name in asked}
        unread = experiment.roles.ignored.get(asked.get("controller", experiment.fixed.get("controller", "")), ())
        indices = {name: picked.get(name) or 0 for name in axes if name in (*picked, *unread) or len(axes[name]) == 1}
        is_open = any(name not in indices for name in experiment.roles.choices)
        off_the_grid = {name: axes[name] for name, index in picked.items() if index is None}
        if off_the_grid and (study.experiment.tuned or is_open):
            raise InputError(
                f"The results hold no such {' or '.join(off_the_grid)}. Pick one, {_picking(off_the_grid)}"
            )
        changes = {name: value for name, value in asked.items() if picked.get(name) is None}
        how = "the design that was picked" if picked else "the tuned design" if study.experiment.tuned else ""
        if fronts := {x.axis: axes[x.axis] for x in study.limits if x.value is None and x.axis not in indices}:
            raise InputError(f"A Pareto front has a design for each limit. Say which is yours, {_picking(fronts)}")
        held = _open_conditions(study, indices)
        if is_open:
            indices, how = _best(study, results, indices, best)
        indices |= held
        point = results.data.isel(indices)
        values = {name: axes[name].tolist()[indices[name]] for name in axes}
        values |= {name: point[name].item() for name in experiment.tuned}
        controller = values.get("controller", experiment.controllers[0])
        values = {name: value for name, value in values.items() if not experiment.roles.ignores(controller, name)}
        is_as_stored, of_a_run = not changes and not experiment.draws, experiment.scenario.all_metrics
        stored = {name: point[name].item() for name in experiment.metrics if is_as_stored and name in of_a_run}
        kept = _share_kept(study, point) if experiment.draws and study.limits and not changes else None
    if changes and how:
        how += f", and then given another {', '.join(changes)}"
    design = _design(study, values | changes, how, stored)
    if kept is not None:
        design = _with_draws(design, kept, bool(experiment.tuned))
    if cases := ", ".join(f"{name} = {_shown(values[name])}" for name in held if name in values):
        note = f"Of the study's conditions, the code and its proof have {cases}. `--set` picks others."
        design = dataclasses.replace(design, notes=(*design.notes, note))
    return design
