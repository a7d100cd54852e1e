"""A gradient search for the worst value of a metric within a box of parameters."""

import numpy as np
import xarray as xr

from mfcjax.analysis.descent import Box, Local, descend
from mfcjax.analysis.limits import badness, scaled
from mfcjax.analysis.statistics import highest
from mfcjax.base.outcomes import Status
from mfcjax.batch.compiling.kernel import Request
from mfcjax.batch.drawing.experiment import Experiment
from mfcjax.batch.storing import store
from mfcjax.batch.storing.checkpoints import Arrays
from mfcjax.solve.agreement import Check

_STARTS = 32


def worst_case(experiment: Experiment, data: xr.Dataset, metric: str, box: Box) -> Arrays:
    """At each grid point: the worst parameters found, the metric there, that run's status, and `converged`.

    The searches start from the worst draws, moved into the box. Each keeps its draw's other values. A run that
    fails in the solver is the worst there is; an `invalid` one is no plant at all, and is left out.
    """
    assert experiment.draws
    sign, samples = badness(metric), experiment.samples
    batch = experiment.batch(Request((metric,), tuple(box.bounds)), [*experiment.given, *box.bounds])
    batch = batch.under(batch.checks._replace(check=Check.none))
    verifier = experiment.batch(Request(experiment.metrics), [*experiment.given, *box.bounds])

    def score(start: int, stop: int) -> np.ndarray:
        values = np.nan_to_num(sign * store.read_flat(data[metric], start, stop), nan=np.inf)
        return np.where(store.read_flat(data["status"], start, stop) == "invalid", -np.inf, values)

    distinct, copied = np.unique(experiment.originals(np.arange(experiment.points)), return_inverse=True)
    runs = np.array([highest(score, p * samples, (p + 1) * samples, _STARTS) for p in distinct.tolist()])
    points, sample = np.divmod(runs.ravel(), samples)
    drawn = {name: data[name].variable[sample].values for name in experiment.draws.values(0, 1)}

    def values(searches: np.ndarray, z: np.ndarray) -> dict[str, np.ndarray]:
        return {name: column[searches] for name, column in drawn.items()} | box.values(z)

    def evaluate(searches: np.ndarray, z: np.ndarray) -> Local:
        solved = batch(experiment.at(points[searches]) | values(searches, z))
        value, slope = scaled(metric, solved.metrics[metric], experiment.horizon)
        f = np.where(solved.status == Status.invalid, np.nan, np.where(np.isnan(value), -np.inf, -sign * value))
        with np.errstate(invalid="ignore"):  # a gradient that is not finite stays so, for the search to see
            df = -sign * slope[:, None] * solved.gradients[metric].T * box.slopes(z)
        return Local(f, df, np.zeros((len(z), 0)), np.zeros((len(z), 0, z.shape[1])))

    winners = np.arange(len(runs)) * runs.shape[1]
    worst, converged = values(winners, np.zeros((len(runs), len(box.bounds)))), np.ones(len(runs), bool)
    if box.bounds:  # or else all is drawn jointly, and the worst draw is the worst case
        starts = box.place({name: np.full(runs.size, experiment.nominal(name)) for name in box.bounds} | drawn)
        search = descend(evaluate, starts, 0.1, 300)
        winners += search.merit.reshape(runs.shape).argmin(1)
        worst, converged = values(winners, search.best[winners]), search.converged[winners]
    solved = verifier.under(batch.checks._replace(check=Check.always))(experiment.at(points[winners]) | worst)
    outcome = {
        "status": store.STATUS_NAMES[solved.status],
        metric: solved.metrics[metric],
        experiment.estimate: solved.error_estimate,
    }
    return {name: column[copied] for name, column in (worst | outcome | {"converged": converged}).items()}
