"""A gradient search for the worst value of a metric within a box of parameters."""

from typing import Any

import numpy as np
import xarray as xr

from mfcjax.analysis.descent import Box, Local, descend
from mfcjax.analysis.limits import scaled
from mfcjax.analysis.statistics import highest
from mfcjax.batch import store
from mfcjax.batch.checkpoints import Arrays
from mfcjax.batch.experiment import Experiment
from mfcjax.batch.kernel import Request
from mfcjax.scenario import MARGIN

_STARTS = 32


def worst_case(experiment: Experiment, data: xr.Dataset, metric: str, box: Box) -> Arrays:
    """At each grid point: the worst parameters found, the metric there, and that run's status.

    The searches start from the worst draws, moved into the box. A run that fails is the worst there is.
    Sampled parameters that are not in the box keep their nominal values.
    """
    assert experiment.draws
    sign, samples = (-1 if metric == MARGIN else 1), experiment.samples
    batch = experiment.batch(Request((metric,), tuple(box.bounds)), [*experiment.given, *box.bounds])

    def badness(start: int, stop: int) -> np.ndarray:
        return np.nan_to_num(sign * store.read_flat(data[metric], start, stop), nan=np.inf)

    def solve(points: np.ndarray, z: np.ndarray) -> Any:
        return batch(experiment.at(points) | box.values(z))

    def evaluate(searches: np.ndarray, z: np.ndarray) -> Local:
        solved = solve(points[searches], z)
        value, slope = scaled(metric, solved.metrics[metric])
        df = -sign * slope[:, None] * solved.gradients[metric].T * box.slopes(z)
        return Local(
            np.nan_to_num(-sign * value, nan=-1e3),
            df,
            np.zeros((len(z), 0)),
            np.zeros((len(z), 0, z.shape[1])),
        )

    runs = np.concatenate([highest(badness, p * samples, (p + 1) * samples, _STARTS) for p in range(experiment.points)])
    points, sample = np.divmod(runs, samples)
    drawn = {
        name: data[name].variable[sample].values
        if name in data.coords
        else np.full(len(runs), experiment.nominal(name))
        for name in box.bounds
    }
    search = descend(evaluate, box.place(drawn), 0.1, 300)
    everywhere = np.arange(experiment.points)
    z = search.best.reshape(len(everywhere), -1, len(box.bounds))[
        everywhere, search.merit.reshape(len(everywhere), -1).argmin(1)
    ]
    solved = solve(everywhere, z)
    return box.values(z) | {"status": store.STATUS_NAMES[solved.status], metric: solved.metrics[metric]}
