"""A gradient search for the worst value of a metric within a box of parameters."""

import numpy as np
import xarray as xr
from jaxtyping import Float, Int

from mfcjax.analysis.descent import Box, Local, descend
from mfcjax.analysis.statistics import highest
from mfcjax.base.limits import badness, scaled
from mfcjax.base.outcomes import Status
from mfcjax.batch.checkpoints import Arrays
from mfcjax.batch.kernel import Request
from mfcjax.batch.experiment import Experiment
from mfcjax.batch.batch import Batch
from mfcjax.batch.sites import Solved
from mfcjax.batch.storing import store
from mfcjax.solve.agreement import Check

_STARTS, _FIRST_STEP, _ITERATIONS = 32, 0.1, 300


def _worst_draws(
    experiment: Experiment, data: xr.Dataset, metric: str, points: list[int]
) -> Int[np.ndarray, "points starts"]:
    """The runs that the searches start from."""

    def score(start: int, stop: int) -> np.ndarray:
        values = np.nan_to_num(badness(metric) * store.read_flat(data[metric], start, stop), nan=np.inf)
        return np.where(store.read_flat(data["status"], start, stop) == "invalid", -np.inf, values)

    samples = experiment.samples
    return np.array([highest(score, p * samples, (p + 1) * samples, _STARTS) for p in points])


def _as_objective(solved: Solved, metric: str, horizon: float, slopes: Float[np.ndarray, "n d"]) -> Local:
    """The worse the metric, the lower. `slopes` are those of the parameters over the unit cube."""
    sign, (count, dimensions) = badness(metric), slopes.shape
    value, slope = scaled(metric, solved.metrics[metric], horizon)
    f = np.where(solved.status == Status.invalid, np.nan, np.where(np.isnan(value), -np.inf, -sign * value))
    with np.errstate(invalid="ignore"):  # a gradient that is not finite stays so, for the search to see
        df = -sign * slope[:, None] * solved.gradients[metric].T * slopes
    return Local(f, df, np.zeros((count, 0)), np.zeros((count, 0, dimensions)))


def _batch(experiment: Experiment, request: Request, box: Box, check: Check) -> Batch:
    batch = experiment.batch(request, [*experiment.given, *box.bounds])
    return batch.under(batch.checks._replace(check=check))


def worst_case(experiment: Experiment, data: xr.Dataset, metric: str, box: Box) -> Arrays:
    """At each grid point: the worst parameters found, the metric there, that run's status, and `converged`.

    The searches start from the worst draws, moved into the box. Each keeps its draw's other values. A run that
    fails in the solver is the worst there is; an `invalid` one is no plant at all, and is left out.
    """
    assert experiment.draws
    distinct, copied = experiment.distinct_points()
    runs = _worst_draws(experiment, data, metric, distinct.tolist())
    points, sample = np.divmod(runs.ravel(), experiment.samples)
    drawn = {name: data[name].variable[sample].values for name in experiment.draws.values(0, 1)}

    def values(searches: np.ndarray, z: np.ndarray) -> dict[str, np.ndarray]:
        return {name: column[searches] for name, column in drawn.items()} | box.values(z)

    winners = np.arange(len(runs)) * runs.shape[1]
    worst, converged = values(winners, np.zeros((len(runs), len(box.bounds)))), np.ones(len(runs), bool)
    if box.bounds:  # or else all is drawn jointly, and the worst draw is the worst case
        batch = _batch(experiment, Request((metric,), tuple(box.bounds)), box, Check.none)

        def evaluate(searches: np.ndarray, z: np.ndarray) -> Local:
            solved = batch(experiment.at(points[searches]) | values(searches, z))
            return _as_objective(solved, metric, experiment.horizon, box.slopes(z))

        starts = box.place({name: np.full(runs.size, experiment.nominal(name)) for name in box.bounds} | drawn)
        search = descend(evaluate, starts, _FIRST_STEP, _ITERATIONS)
        winners += search.merit.reshape(runs.shape).argmin(1)
        worst, converged = values(winners, search.best[winners]), search.converged[winners]

    solved = _batch(experiment, Request(experiment.metrics), box, Check.always)(experiment.at(points[winners]) | worst)
    found = worst | {
        "status": store.STATUS_NAMES[solved.status],
        metric: solved.metrics[metric],
        experiment.estimate: solved.error_estimate,
        "converged": converged,
    }
    return {name: column[copied] for name, column in found.items()}
