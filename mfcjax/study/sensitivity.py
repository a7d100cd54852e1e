"""[sensitivity]: Sobol indices, which tell the parameters that the scatter of a metric comes from."""

import dataclasses
import functools
from collections.abc import Callable, Sequence

import numpy as np
import xarray as xr
from jaxtyping import Float

from mfcjax.analysis.statistics import half_width, per_scramble
from mfcjax.base.errors import InputError
from mfcjax.base.tables import Table
from mfcjax.batch.checkpoints import Arrays
from mfcjax.batch.draws import SCRAMBLES, Draws, UnitCube
from mfcjax.batch.experiment import Experiment
from mfcjax.batch.kernel import Request
from mfcjax.results.records import records
from mfcjax.results.runs import coordinates
from mfcjax.study.job import Job

_AT_ONCE = 4096
_RESOLVED = 0.01  # of the tolerance. A metric that scatters less may show nothing but the solver's error


class SensitivityTable(Table):
    def checked(self, experiment: Experiment) -> "Sensitivity":
        if experiment.samples < 4 * SCRAMBLES:
            raise InputError(f"[sensitivity] needs at least {4 * SCRAMBLES} samples, and better thousands.")
        return Sensitivity()


@dataclasses.dataclass(frozen=True)
class Sensitivity:
    def run(self, job: Job, experiment: Experiment, data: xr.Dataset) -> None:
        assert experiment.draws
        draws, batch = experiment.draws.with_noise_drawn(), experiment.batch(Request(experiment.metrics))
        resolution = _RESOLVED * float(experiment.options.tolerance)

        def at(point: int) -> Arrays:
            def evaluate(values: dict[str, np.ndarray]) -> list[np.ndarray]:
                solved = batch(experiment.at(point) | values, advance)
                return [solved.metrics[name] for name in experiment.metrics]

            return {"indices": sobol_indices(evaluate, draws, resolution)}

        points, copied = experiment.distinct_points()
        runs = len(points) * experiment.samples * (len(draws.factors) + 2)
        with job.monitor.stage("Estimating Sobol indices", runs) as advance:
            found = [job.kept.keep(f"indices {point}", functools.partial(at, point)) for point in points]
        indices = np.array([one["indices"] for one in found])[copied]
        job.groups["sensitivity"] = table = _labelled_indices(experiment, draws.factors, indices)
        job.findings["sensitivity"] = records(table, [str(name) for name in table.data_vars])
        if np.isnan(indices).any():
            job.monitor.warn(
                "Some Sobol indices are undefined: a run failed, or the metric is infinite, or it varies too little to "
                "tell from the solver's error. Narrow the distributions in the first two cases, and lower "
                "solver.tolerance in the last."
            )


def _labelled_indices(experiment: Experiment, factors: list[str], indices: np.ndarray) -> xr.Dataset:
    dims = (*experiment.axes, "metric", "parameter")
    columns = {
        order + bound: (dims, indices[:, :, i, :, j].reshape(*experiment.grid, len(experiment.metrics), -1))
        for i, order in enumerate(("first_order", "total"))
        for j, bound in enumerate(("", "_low", "_high"))
    }
    labels = {"metric": list(experiment.metrics), "parameter": factors}
    return xr.Dataset(columns, coordinates(experiment) | labels)


@np.errstate(invalid="ignore", divide="ignore")
def sobol_indices(
    evaluate: Callable[[dict[str, np.ndarray]], Sequence[np.ndarray]], draws: Draws, resolution: float = 0.0
) -> Float[np.ndarray, "outputs order=2 parameters bound=3"]:
    """First-order (Saltelli, 2010) and total (Jansen) indices, each as (estimate, low, high).

    It takes `draws.count` × (parameters + 2) evaluations. The intervals come from the scatter between
    independent scrambles, by the delta method. One value that is not finite makes that output's indices NaN: a
    variance over only the other runs would mislead. So does a deviation under `resolution` times the mean, which
    may be all the error of `evaluate`.
    """
    d = len(draws.factors)
    cube, sums, centre = UnitCube(2 * d, [draws.seed, 2], draws.sampler), 0.0, None
    for start in range(0, draws.count, _AT_ONCE):
        a, b = np.hsplit(cube.points(start, min(start + _AT_ONCE, draws.count)), 2)
        mixed = [np.where(np.arange(d) == i, b, a) for i in range(d)]
        f = np.array(evaluate(draws.from_unit(np.vstack([a, b, *mixed])))).reshape(-1, d + 2, len(a))
        centre = f[:, :2].mean((1, 2), keepdims=True) if centre is None else centre
        fa, fb, fab = np.split(f - centre, [1, 2], axis=1)
        terms = [np.ones_like(fa), (fa + fb) / 2, (fa**2 + fb**2) / 2, fb * (fab - fa), (fa - fab) ** 2 / 2]
        sums = sums + per_scramble(np.concatenate(terms, 1), start)
    count, first_moment, second_moment, parts = np.split(np.asarray(sums), [1, 2, 3], axis=1)
    mean = first_moment.sum(-1, keepdims=True) / draws.count
    variance = (second_moment - 2 * mean * first_moment) / count + mean**2
    varies = variance.mean(-1, keepdims=True) > (resolution * (mean + centre)) ** 2
    variance = np.where(varies, variance, np.nan)
    index = (parts / count).mean(-1) / variance.mean(-1)
    half = half_width(parts / count - index[..., None] * variance) / variance.mean(-1)
    return np.stack([index, index - half, index + half], -1).reshape(-1, 2, d, 3)
