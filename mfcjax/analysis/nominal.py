"""Whether a study's nominal loop is stable: with its sampling and actuator, but no scatter or faulty sensors."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mfcjax.base.outcomes import LEAST_GROWTH, MARGIN
from mfcjax.batch.kernel import Request
from mfcjax.batch.experiment import Experiment
from mfcjax.batch.batch import Batch
from mfcjax.systems.parameters import places

_MOST_POINTS, _FEWEST_POINTS, _SMALL = 256, 8, 20  # the last in states
_MOST_SAMPLED = 65_536  # a sampled run costs far more than its margin does, so nearly every study is checked in full


def is_unstable(margins: np.ndarray, experiment: Experiment) -> np.ndarray:
    return margins * experiment.horizon < -LEAST_GROWTH


def margin_batch(experiment: Experiment) -> Batch:
    """A drawn parameter that has no value of its own, such as a sample time, is at its median."""
    known = experiment.scenario.parameters
    given = [name for name in experiment.given if not name.startswith(("noise.", "bias.", "resolution."))]
    batch = experiment.batch(Request((MARGIN,)), given, local=True)
    for name, distribution in experiment.draws.distributions.items() if experiment.draws else ():
        if known[name].optional or name in ("sample_time", "delay_samples"):
            batch.defaults[name] = float(distribution.quantile(np.array([0.5]))[0])
    return batch


def checked_points(experiment: Experiment, most: int = _MOST_POINTS) -> np.ndarray:
    if experiment.points <= most:
        return np.arange(experiment.points)
    rng = np.random.default_rng(0)  # half of them are corners of the grid, where a loop is most likely to give way
    corners = np.ravel_multi_index([rng.choice([0, n - 1], most // 2) for n in experiment.grid], experiment.grid)
    return np.unique([*corners, *rng.integers(experiment.points, size=most // 2), *experiment.focus_points()])


def affordable(experiment: Experiment, count: int) -> int:
    """Fewer for a large plant, since the eigenvalues take the cube of its size."""
    return max(round(count * min(_SMALL / experiment.scenario.size, 1) ** 3), _FEWEST_POINTS)


def describe(coordinates: Mapping[str, Any], digits: int = 4) -> str:
    return ", ".join(f"{k} = {v}" if isinstance(v, str) else f"{k} = {v:.{digits}g}" for k, v in coordinates.items())


def instability(experiment: Experiment, batch: Batch, designs: Mapping[str, np.ndarray]) -> list[str]:
    """A warning if the loop is unstable at grid points. `designs` holds tuned parameters, a value a point."""
    is_sampled = "sample_time" in experiment.given
    points = checked_points(experiment, affordable(experiment, _MOST_SAMPLED if is_sampled else _MOST_POINTS))
    margins = batch(experiment.at(points) | {name: values[points] for name, values in designs.items()}).metrics[MARGIN]
    unstable = is_unstable(margins, experiment)
    if not unstable.any():
        return _sampled_doubts(experiment, batch, designs, margins) if is_sampled else []
    worst = np.nanargmin(margins)
    where = f" at {unstable.sum()} of {len(points)} grid points checked; the worst is "
    where += describe(experiment.coordinates(points[worst]))
    remedy = _remedy(experiment, points[worst])
    return [
        f"The {'tuned' if designs else 'nominal'} loop is unstable about a steady "
        f"reference{where if experiment.axes else ''}: "
        f"its stability margin is {margins[worst]:.3g} 1/s. Such a run's metrics depend on t_end. {remedy}"
    ]


def _remedy(experiment: Experiment, point: int) -> str:
    """For the controller at this grid point. A high gain overcomes a wrong model, but not what delays its input."""
    loop = experiment.scenario.template(str(experiment.at(point)["controller"]), experiment.given)
    larger = "a larger epsilon or observer_epsilon" if "observer_epsilon" in experiment.given else "a larger epsilon"
    is_sampled = loop.unit.sample_time is not None
    changes = ["a shorter sample_time"] * is_sampled
    if any(place.name == "epsilon" for place in places(loop.controller)):
        is_late = is_sampled or loop.actuator.lag is not None or loop.order < loop.plant_order
        changes.append(larger if is_late else "a smaller epsilon")
    return f"Try {', or '.join([*changes, 'other gains'])}, and map stability_margin to see where it is stable."


def _sampled_doubts(
    experiment: Experiment, batch: Batch, designs: Mapping[str, np.ndarray], nominal: np.ndarray
) -> list[str]:
    """An unstable sampled run can end `ok`. So the draws are checked too, and what cannot be checked is said."""
    if unknown := int(np.isnan(nominal).sum()):
        where = f" at {unknown} of {len(nominal)} grid points" if experiment.axes else ""
        return [
            f"The sampled loop's stability is unknown{where}, since no equilibrium was found at the steady reference. "
            "An unstable run can be `ok`: look at its signals."
        ]
    if not experiment.draws:
        return []
    most = affordable(experiment, _MOST_SAMPLED)
    points = checked_points(experiment, max(most // experiment.samples, 2))
    count = min(experiment.samples, most)
    runs = np.repeat(points, count)
    values = experiment.at(runs) | {name: design[runs] for name, design in designs.items()}
    values |= {name: np.tile(drawn, len(points)) for name, drawn in experiment.draws.values(0, count).items()}
    unstable = is_unstable(batch(values).metrics[MARGIN], experiment)
    return [
        f"The sampled loop is unstable in {unstable.sum():,} of {len(runs):,} draws checked. Such a run's metrics "
        f"depend on t_end. {_remedy(experiment, runs[unstable.argmax()])}"
    ] * bool(unstable.any())
