"""Signals over time for a study's figures."""

from typing import Any

import numpy as np
import xarray as xr

from mfcjax.analysis.nominal import describe
from mfcjax.batch.batch import Batch
from mfcjax.batch.experiment import Experiment
from mfcjax.batch.kernel import Request
from mfcjax.scenario import MARGIN

_POINTS, _MOST_RUNS, _MOST_DRAWS = 1001, 6, 512
BANDS = [0.05, 0.25, 0.5, 0.75, 0.95]


def signal_batch(experiment: Experiment) -> Batch | None:
    """`None` for a study that gets no figure over time: one of many runs, or without a common time axis."""
    drawn = experiment.draws.distributions if experiment.draws else {}
    if experiment.metrics == (MARGIN,) or "t_end" in (*drawn, *experiment.tuned):
        return None
    if "sample_time" in experiment.tuned:  # there is no design before tuning to compare with
        return None
    if not (drawn or experiment.tuned) and (experiment.runs > _MOST_RUNS or len(experiment.axes.get("t_end", ())) > 1):
        return None
    shown = experiment.scenario.shown
    points = _POINTS if experiment.horizon < 200 or experiment.draws else 10 * _POINTS - 9
    return experiment.batch(Request(("precision",), signals=(*shown, "y_d") if "y" in shown else shown, points=points))


def _dataset(
    experiment: Experiment, values: dict[str, Any], signals: dict[str, np.ndarray], **coords: Any
) -> xr.Dataset:
    t_end = np.ravel(values.get("t_end", experiment.nominal("t_end")))[0]
    time = ("time", np.linspace(0, t_end, len(next(iter(signals.values())))), {"units": "s"})
    variables = {k: (("time", *coords), v, {"units": experiment.scenario.unit(k)}) for k, v in signals.items()}
    return xr.Dataset(
        variables,
        {"time": time, **coords},
        {
            "settle_time": float(np.max(values.get("settle_time", experiment.nominal("settle_time")))),
            "order": "\n".join(experiment.scenario.shown),
        },
    ).transpose(..., "time")


def runs(experiment: Experiment, batch: Batch) -> xr.Dataset:
    """The signals of every run."""
    values, labels = experiment.values(0, experiment.runs), experiment.controllers
    for digits in (4, 8, 17):
        if len(set(labels)) < experiment.runs:
            labels = [describe(experiment.coordinates(run), digits) for run in range(experiment.runs)]
    return _dataset(experiment, values, batch(values).signals, run=labels)


def before_and_after(experiment: Experiment, batch: Batch, point: int, design: dict[str, float]) -> xr.Dataset:
    """The signals without and with a tuned design. Sampled parameters are at their medians."""
    drawn = experiment.draws.distributions if experiment.draws else {}
    values = experiment.at(np.full(2, point)) | {k: d.quantile(np.full(2, 0.5)) for k, d in drawn.items()}
    values |= {name: np.array([experiment.nominal(name), value]) for name, value in design.items()}
    dataset = _dataset(experiment, values, batch(values).signals, run=["before", "after"])
    return dataset.assign_attrs(where=describe(experiment.coordinates(point)))


def bands(experiment: Experiment, batch: Batch) -> xr.Dataset:
    """Quantiles over the first draws, at the point in focus. A failed run counts for as long as it lasted."""
    count, found, failed = min(experiment.samples, _MOST_DRAWS), [], 0
    for point in experiment.focus_points():
        values = experiment.values(point * experiment.samples, point * experiment.samples + count)
        solved = batch(values)
        failed += int((solved.status > 0).sum())
        found.append({k: _quantiles(v) for k, v in solved.signals.items()})
    signals = {k: np.stack([f[k] for f in found], 1) for k in found[0]}
    dataset = _dataset(
        experiment, experiment.at(experiment.focus_points()), signals, run=experiment.controllers, quantile=BANDS
    )
    focus = {k: v for k, v in experiment.coordinates(experiment.focus_points()[0]).items() if k != "controller"}
    return dataset.assign_attrs(draws=count, failed=failed, where=describe(focus))


def _quantiles(values: np.ndarray) -> np.ndarray:
    alive = ~np.isnan(values).all(1, keepdims=True)
    return np.where(alive, np.nanquantile(np.where(alive, values, 0), BANDS, 1).T, np.nan)
