"""[worst_case]: a gradient search for the worst value of a metric, within a box of parameters."""

import dataclasses
import functools
from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Float, Int

from mfcjax.analysis.descent import Box, Local, descend
from mfcjax.base.limits import badness, scaled
from mfcjax.base.outcomes import Status
from mfcjax.base.tables import Table
from mfcjax.batch.batch import Batch
from mfcjax.batch.checkpoints import Arrays
from mfcjax.batch.draws import Joint
from mfcjax.batch.experiment import Experiment
from mfcjax.batch.kernel import Request
from mfcjax.batch.sites import Solved
from mfcjax.results import Column
from mfcjax.results.records import records
from mfcjax.results.runs import STATUS_NAMES, coordinates
from mfcjax.solve.agreement import Check
from mfcjax.study import entries
from mfcjax.study.job import Job

_STARTS, _FIRST_STEP, _ITERATIONS = 32, 0.1, 300


class WorstCaseTable(Table):
    metric: str
    box: dict[str, Any] | None = None

    def checked(self, experiment: Experiment) -> "WorstCase":
        experiment.scenario.check_one_metric(self.metric, "worst_case.metric")
        table = _extents(experiment) if self.box is None else self.box
        if self.box is None and not table and _drawn_jointly(experiment):
            return WorstCase(self.metric, Box({}))
        box = entries.box(experiment.scenario, "worst_case.box", table)
        entries.check_apart({"[sweep]": experiment.axes, "worst_case.box": box.bounds})
        entries.check_differentiable(experiment, box)
        return WorstCase(self.metric, box)


@dataclasses.dataclass(frozen=True)
class WorstCase:
    metric: str
    box: Box

    def run(self, job: Job, experiment: Experiment, data: xr.Dataset) -> None:
        with job.monitor.stage("Searching for the worst case"):
            columns = job.kept.keep("worst case", functools.partial(search, experiment, data, self.metric, self.box))
        on_grid = {name: (tuple(experiment.axes), column.reshape(experiment.grid)) for name, column in columns.items()}
        job.findings |= {
            "worst_case_box": [{"parameter": name, "low": a, "high": b} for name, (a, b) in self.box.bounds.items()],
            "drawn_jointly": _drawn_jointly(experiment),
            "worst_case": records(xr.Dataset(on_grid, coordinates(experiment)), list(columns)),
        }
        if (columns[experiment.estimate] >= 1).any():
            job.monitor.warn(f"The worst case is not resolved, so only the size of its {self.metric} means something.")
        if not columns["converged"].all():
            job.monitor.warn(
                f"The search for the worst case did not converge: it ran out of steps, or {self.metric} has no slope "
                "to follow. There may be worse cases. Narrow worst_case.box, or raise samples."
            )


def _drawn_jointly(experiment: Experiment) -> list[str]:
    """These have no box: its corners would be plants that no measurement has shown."""
    return [name for name, distribution in experiment.distributions.items() if isinstance(distribution, Joint)]


def _extents(experiment: Experiment) -> dict[str, list[float]]:
    """The default box: the extent of each distribution but a choice, within the parameter's physical range."""
    extents = {}
    for name, distribution in experiment.distributions.items():
        if distribution.kind == "choice" or isinstance(distribution, Joint):
            continue
        (low, high), known = distribution.extent(), experiment.scenario.parameters[name]
        low, high = max(low, known.at_least), min(high, known.at_most)
        if low <= known.above:  # that end is itself out of range
            low = known.above + 1e-3 * (high - known.above)
        extents[name] = [low, high]
    return extents


def _worst_draws(data: xr.Dataset, metric: str, points: list[int]) -> Int[np.ndarray, "points starts"]:
    """The runs that the searches start from."""
    column, status = Column(data[metric]), Column(data["status"])

    def score(runs: range) -> np.ndarray:
        values = np.nan_to_num(badness(metric) * column[runs], nan=np.inf)
        return np.where(status[runs] == "invalid", -np.inf, values)

    return np.array([column.highest(_STARTS, score, column.draws_at(point)) for point in points])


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


def search(experiment: Experiment, data: xr.Dataset, metric: str, box: Box) -> Arrays:
    """At each grid point: the worst parameters found, the metric there, that run's status, and `converged`.

    The searches start from the worst draws, moved into the box. Each keeps its draw's other values. A run that
    fails in the solver is the worst there is; an `invalid` one is no plant at all, and is left out.
    """
    assert experiment.draws
    distinct, copied = experiment.distinct_points()
    runs = _worst_draws(data, metric, distinct.tolist())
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
        descent = descend(evaluate, starts, _FIRST_STEP, _ITERATIONS)
        winners += descent.merit.reshape(runs.shape).argmin(1)
        worst, converged = values(winners, descent.best[winners]), descent.converged[winners]

    solved = _batch(experiment, Request(experiment.metrics), box, Check.always)(experiment.at(points[winners]) | worst)
    found = worst | {
        "status": STATUS_NAMES[solved.status],
        metric: solved.metrics[metric],
        experiment.estimate: solved.error_estimate,
        "converged": converged,
    }
    return {name: column[copied] for name, column in found.items()}
