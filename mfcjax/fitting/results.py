"""A fit as labelled arrays, and its findings."""

from typing import Any

import numpy as np
import xarray as xr

from mfcjax.fitting import verdicts
from mfcjax.fitting.fit import Fitted
from mfcjax.fitting.task import Task

_SAME_END = 1.01  # times the best residual


def _over_time(task: Task, fitted: Fitted) -> dict[str, Any]:
    """The samples of all logs in a row."""
    parts = []
    for pieces, residual, _ in (fitted.fitted, *fitted.validations):
        rows = np.nonzero(pieces.is_sample)[0]
        parts.append([pieces.log[rows], *(x[pieces.is_sample] for x in (pieces.time, pieces.output, residual))])
    log, time, measured, residual = (np.concatenate(column) for column in zip(*parts, strict=True))
    held = np.concatenate([one.input_at(time[log == i]) for i, one in enumerate(task.every_log)])
    y, u = ({"units": task.scenario.unit(name)} for name in "yu")
    return {
        "log": ("point", log, {"meaning": "the index in log_name"}),
        "log_name": ("logs", [one.name for one in task.every_log]),
        "time": ("point", time, {"units": "s"}),
        "input": ("point", held, u),
        "measured": ("point", measured, y),
        "simulated": ("point", measured + residual, y),
    }


def dataset(task: Task, fitted: Fitted, found: dict[str, verdicts.Record]) -> xr.Dataset:
    labels, bounds = list(found), np.array(list(fitted.best.problem.box.bounds.values()))
    variables = {
        "status": "ok",
        **{key: ("parameter", [record[key] for record in found.values()]) for key in found[labels[0]]},
        "lower_bound": ("parameter", bounds[:, 0]),
        "upper_bound": ("parameter", bounds[:, 1]),
        "correlation": (("parameter", "other"), fitted.spread.correlation),
        "draws": (("parameter", "draw"), np.array(list(fitted.draws.values()))),
        "starts": (("parameter", "start"), np.array(list(fitted.starts.values()))),
        "start_rms": ("start", fitted.start_rms),
    }
    return xr.Dataset(variables | _over_time(task, fitted), {"parameter": labels, "other": labels})


def findings(task: Task, fitted: Fitted, found: dict[str, verdicts.Record]) -> dict[str, Any]:
    records, noise = verdicts.residuals(task, fitted), fitted.spread.noise
    objections = verdicts.objections(fitted, records)
    is_sample, residual = fitted.fitted.pieces.is_sample, fitted.fitted.residual
    return {
        "fit": found,
        "held": dict(task.fixed),
        "residuals": records,
        "trusted": not objections,
        "objections": objections,
        "converged": fitted.converged,
        "starts": {
            "tried": task.starts,
            "at_best": int((fitted.start_rms <= _SAME_END * fitted.start_rms.min()).sum()),
        },
        "windows": len(is_sample) if task.window_length else 0,
        "residual_correlation": np.sum(residual[:, 1:] * residual[:, :-1]) / max(np.sum(residual**2), 1e-300),
        "is_correlated": bool(noise.white < 1 or fitted.best.problem.noise),
        "draws_rms": fitted.draws_rms,
        "error_estimate": fitted.error_estimate,
        "begins_steady": fitted.begins_steady,
    }
