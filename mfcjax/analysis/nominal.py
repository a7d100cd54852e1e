"""Whether a study's nominal loop is stable: the loop without scatter, sampling or faulty sensors."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mfcjax.batch.batch import Batch
from mfcjax.batch.experiment import Experiment
from mfcjax.batch.kernel import Request
from mfcjax.outcomes import LEAST_GROWTH, MARGIN

_MOST_POINTS = 256


def is_unstable(margins: np.ndarray, experiment: Experiment) -> np.ndarray:
    return margins * experiment.horizon < -LEAST_GROWTH


def margin_batch(experiment: Experiment) -> Batch:
    return experiment.batch(Request((MARGIN,)), given=())


def checked_points(experiment: Experiment, most: int = _MOST_POINTS) -> np.ndarray:
    if experiment.points <= most:
        return np.arange(experiment.points)
    rng = np.random.default_rng(0)  # half of them are corners of the grid, where a loop is most likely to give way
    corners = np.ravel_multi_index([rng.choice([0, n - 1], most // 2) for n in experiment.grid], experiment.grid)
    return np.unique([*corners, *rng.integers(experiment.points, size=most // 2), *experiment.focus_points()])


def describe(coordinates: Mapping[str, Any], digits: int = 4) -> str:
    return ", ".join(f"{k} = {v}" if isinstance(v, str) else f"{k} = {v:.{digits}g}" for k, v in coordinates.items())


def instability(experiment: Experiment, batch: Batch, designs: Mapping[str, np.ndarray] = {}) -> list[str]:
    """A warning if the loop is unstable at grid points. `designs` holds tuned parameters, a value a point."""
    points = checked_points(experiment)
    margins = batch(experiment.at(points) | {name: values[points] for name, values in designs.items()}).metrics[MARGIN]
    unstable = is_unstable(margins, experiment)
    if not unstable.any():
        return []
    worst = np.nanargmin(margins)
    where = f" at {unstable.sum()} of {len(points)} grid points checked; the worst is "
    where += describe(experiment.coordinates(points[worst]))
    return [
        f"The {'tuned' if designs else 'nominal'} loop is unstable about a steady "
        f"reference{where if experiment.axes else ''}: "
        f"its stability margin is {margins[worst]:.3g} 1/s. Such a run's metrics depend on t_end. "
        "Try a smaller epsilon or other gains, and map stability_margin to see where it is stable."
    ]
