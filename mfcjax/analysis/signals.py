"""Signals over time for a study's figures."""

from typing import Any

import numpy as np
import xarray as xr

from mfcjax.analysis.designs import effort
from mfcjax.base.outcomes import MARGIN, bare
from mfcjax.base.text import describe
from mfcjax.batch.batch import Batch
from mfcjax.batch.experiment import Experiment
from mfcjax.batch.kernel import Request
from mfcjax.results import Column
from mfcjax.scenario import Scenario
from mfcjax.scenario.assembly import NO_DEFAULT
from mfcjax.systems.channels import prefixed
from mfcjax.systems.metrics import Peak

_POINTS, _MOST_RUNS, _MOST_DRAWS = 1001, 6, 512
_FEW_STATES = 20
_ZOOM = 10  # the first such part of a corner's run is recorded as many times more finely
BANDS = [0.05, 0.25, 0.5, 0.75, 0.95]

Signals = dict[str, np.ndarray]


def _outputs(scenario: Scenario) -> list[str]:
    return [prefixed(output, "y") for output in scenario.outputs]


def signal_batch(experiment: Experiment) -> Batch | None:
    """`None` for a study that gets no figure over time: it simulates nothing, or has no common time axis."""
    if experiment.metrics == (MARGIN,) or "t_end" in (*experiment.distributions, *experiment.tuned):
        return None
    scenario = experiment.scenario
    if NO_DEFAULT.intersection(map(scenario.bare_name, experiment.tuned)):  # nothing before tuning to compare with
        return None
    shown = (*scenario.shown, *(f"{name}_d" for name in scenario.shown if name in _outputs(scenario)))
    points = _POINTS if experiment.horizon < 200 or experiment.draws else 10 * _POINTS - 9
    is_brief = experiment.horizon < 200 and not experiment.draws and scenario.size <= _FEW_STATES
    request = Request(scenario.metric_names(["precision"]), (), shown, points, is_brief=is_brief)
    return experiment.batch(request, local=True)


def of_runs(experiment: Experiment, batch: Batch, data: xr.Dataset, at: dict[str, int]) -> dict[str, xr.Dataset]:
    """The group of signals that suits a sweep or a Monte Carlo study, whose results are `data`."""
    if experiment.draws:
        return {"signals": _bands(experiment, batch, at)}
    is_small = experiment.runs <= _MOST_RUNS and len(experiment.axes.get("t_end", ())) <= 1
    if is_small or not _swept(experiment):
        return {"signals": _runs(experiment, batch)}
    return {"corners": _corners(experiment, batch, data, at)}


def _record(experiment: Experiment, batch: Batch, values: dict[str, Any]) -> tuple[Signals, int]:
    """The signals, with the output on the scenario's gauge besides, and how many runs failed."""
    solved, gauge = batch(values), experiment.scenario.gauge
    signals = dict(solved.signals)
    if gauge and "y" in signals:
        factor = gauge.factor({name: experiment.nominal(name) for name in experiment.scenario.parameters} | values)
        signals |= {gauge.name: factor * signals["y"], f"{gauge.name}_d": factor * signals["y_d"]}
    return signals, int((solved.status > 0).sum())


def _labelled(experiment: Experiment, values: dict[str, Any], signals: Signals, dims: tuple[str, ...]) -> xr.Dataset:
    scenario, gauge = experiment.scenario, experiment.scenario.gauge
    units = {name: scenario.unit(name) for name in signals}
    units |= {gauge.name: gauge.unit, f"{gauge.name}_d": gauge.unit} if gauge else {}
    return xr.Dataset(
        {name: (dims, signal, {"units": units[name]}) for name, signal in signals.items()},
        attrs={
            "settle_time": float(np.max(values.get("settle_time", experiment.nominal("settle_time")))),
            "order": "\n".join(gauge.name if gauge and name == "y" else name for name in scenario.shown),
        },
    )


def _over_time(experiment: Experiment, values: dict[str, Any], signals: Signals, **coords: Any) -> xr.Dataset:
    t_end = np.ravel(values.get("t_end", experiment.nominal("t_end")))[0]
    dataset = _labelled(experiment, values, signals, ("time", *coords)).transpose(..., "time")
    time = ("time", np.linspace(0, t_end, dataset.sizes["time"]), {"units": "s"})
    return dataset.assign_coords({"time": time, **coords})


def _runs(experiment: Experiment, batch: Batch) -> xr.Dataset:
    """The signals of every run."""
    values, labels = experiment.values(0, experiment.runs), experiment.controllers
    for digits in (4, 8, 17):
        if len(set(labels)) < experiment.runs:
            labels = [describe(experiment.coordinates(run), digits) for run in range(experiment.runs)]
    return _over_time(experiment, values, _record(experiment, batch, values)[0], run=labels)


def before_and_after(experiment: Experiment, batch: Batch, point: int, design: dict[str, float]) -> xr.Dataset:
    """The signals without and with a tuned design. Sampled parameters are at their medians."""
    drawn = experiment.distributions
    values = experiment.at(np.full(2, point)) | {k: d.quantile(np.full(2, 0.5)) for k, d in drawn.items()}
    values |= {name: np.array([experiment.nominal(name), value]) for name, value in design.items()}
    dataset = _over_time(experiment, values, _record(experiment, batch, values)[0], run=["before", "after"])
    return dataset.assign_attrs(where=describe(experiment.coordinates(point)))


def _bands(experiment: Experiment, batch: Batch, at: dict[str, int]) -> xr.Dataset:
    """Quantiles over the first draws, `at` a grid point or in focus. A failed run counts for as long as it lasted."""
    indices = experiment.focus() | at
    indices |= {"controller": np.arange(len(experiment.controllers))} if "controller" in indices else {}
    points = np.atleast_1d(np.ravel_multi_index(tuple(indices.values()), experiment.grid) if indices else 0)
    count, found, failed = min(experiment.samples, _MOST_DRAWS), [], 0
    for point in points:
        values = experiment.values(point * experiment.samples, point * experiment.samples + count)
        recorded, failures = _record(experiment, batch, values)
        found.append({k: _quantiles(v) for k, v in recorded.items()})
        failed += failures
    signals = {k: np.stack([f[k] for f in found], 1) for k in found[0]}
    dataset = _over_time(experiment, experiment.at(points), signals, run=experiment.controllers, quantile=BANDS)
    focus = {k: v for k, v in experiment.coordinates(points[0]).items() if k != "controller"}
    return dataset.assign_attrs(draws=count, failed=failed, where=describe(focus))


def _quantiles(values: np.ndarray) -> np.ndarray:
    if not np.isnan(values).any():
        return np.quantile(values, BANDS, 1).T  # nanquantile loops in Python
    alive = ~np.isnan(values).all(1, keepdims=True)
    return np.where(alive, np.nanquantile(np.where(alive, values, 0), BANDS, 1).T, np.nan)


def _swept(experiment: Experiment) -> list[str]:
    return [name for name, axis in experiment.axes.items() if name != "controller" and len(axis) > 1]


def _places(experiment: Experiment, data: xr.Dataset, held: dict[str, int]) -> dict[tuple[int, ...], str]:
    """The corners that matter, as indices on the swept axes, each with the metric that is highest there, if any.

    They are the ends and the middle of ε, or else of the first axis, and the run with the highest effort.
    """
    swept, focus = _swept(experiment), experiment.focus() | held
    leading = next((name for name in swept if bare(name) == "epsilon"), swept[0])
    order = np.argsort(experiment.axes[leading])
    places = {
        tuple(int(index) if name == leading else focus[name] for name in swept): ""
        for index in order[[0, len(order) // 2, -1]]
    }
    metric = effort(experiment.metrics) or experiment.scenario.metric_names(["precision"])[0]
    for run in Column(data[metric]).highest(1) if metric in data else ():
        indices = dict(zip(experiment.axes, np.unravel_index(run, experiment.grid), strict=True))
        places[tuple(int(indices[name]) for name in swept)] = metric
    return places


def _peaking_signal(experiment: Experiment) -> str:
    """The shown signal whose peak the study measures, or else the input."""
    scenario = experiment.scenario
    metrics = (scenario.metrics.get(name) for name in experiment.metrics)
    measured = [metric.signal for metric in metrics if isinstance(metric, Peak) and not metric.settled]
    inputs = [prefixed(input, "u") for input in scenario.inputs]
    return next(
        name for name in (*measured, *inputs, *scenario.shown) if isinstance(name, str) and name in scenario.shown
    )


def _corners(experiment: Experiment, batch: Batch, data: xr.Dataset, held: dict[str, int]) -> xr.Dataset:
    """Every controller at the corners that matter. Each runs twice, once cut short, to resolve an early peak."""
    places, controllers = _places(experiment, data, held), experiment.controllers
    swept = {
        name: experiment.axes[name][list(column)] for name, *column in zip(_swept(experiment), *places, strict=True)
    }
    at = experiment.in_focus() | swept
    t_end, settle_time = (
        np.broadcast_to(at.get(k, experiment.nominal(k)), len(places)) for k in ("t_end", "settle_time")
    )

    shape = (2, len(places), len(controllers))  # cut short or whole; corner; controller
    varied = {name: column[:, None] for name, column in swept.items()} | {
        "controller": np.array(controllers),
        "t_end": np.stack([t_end / _ZOOM, t_end])[..., None],
        "settle_time": np.stack([0 * settle_time, settle_time])[..., None],
    }
    values = at | {name: np.broadcast_to(column, shape).ravel() for name, column in varied.items()}
    recorded, failed = _record(experiment, batch, values)

    def merged(signal: np.ndarray) -> np.ndarray:
        early, whole = np.moveaxis(signal.reshape(-1, *shape), 0, -1)
        return np.concatenate([early, whole[..., (len(signal) - 1) // _ZOOM + 1 :]], -1)

    time = merged(np.linspace(0, values["t_end"], len(next(iter(recorded.values())))))[:, 0]
    corners = _labelled(
        experiment, values, {k: merged(v) for k, v in recorded.items()}, ("corner", "controller", "point")
    )
    corners = corners.assign_coords(
        {f"at_{name}": ("corner", column, {"units": experiment.unit(name)}) for name, column in swept.items()}
        | {"time": (("corner", "point"), time, {"units": "s"}), "highest": ("corner", list(places.values()))}
        | {"controller": controllers}
    )
    return corners.assign_attrs(peak=_peaking_signal(experiment), failed=failed)
