"""The warning that the paper's loop is unstable at low speed."""

from collections.abc import Mapping

import numpy as np

from mfcjax.analysis.nominal import checked_points, describe, is_unstable
from mfcjax.base.outcomes import MARGIN
from mfcjax.batch.experiment import Experiment
from mfcjax.batch.batch import Batch
from mfcjax.cruise.profile import SpeedProfile


def low_speed_warning(
    profile: SpeedProfile, experiment: Experiment, batch: Batch, designs: Mapping[str, np.ndarray]
) -> list[str]:
    """The speed under which the loop is unstable, if the profile goes there, and the ε that would hold."""
    slowest, fastest = 3.6 * float(np.abs(profile.speed).min()), profile.top_speed_kmh
    speeds = np.append(slowest, np.geomspace(max(slowest, 0.1), max(fastest, 0.1), 127))

    def margins(points: np.ndarray, **changed: np.ndarray) -> np.ndarray:
        values = experiment.at(points) | {name: design[points] for name, design in designs.items()} | changed
        runs = {name: np.repeat(v, len(speeds)) if np.ndim(v) else v for name, v in values.items()}
        return batch(runs | {"steady_speed_kmh": np.tile(speeds, len(points))}).metrics[MARGIN].reshape(len(points), -1)

    points = checked_points(experiment, 32)
    found = margins(points)
    highest = np.where(is_unstable(found, experiment), np.arange(len(speeds)), -1).max(1)
    worst, last = int(highest.argmax()), int(highest.max())
    if last in (-1, len(speeds) - 1):  # stable at every speed, or unstable for another reason
        return []
    speed = np.interp(0, found[worst, last : last + 2], speeds[last : last + 2])
    epsilons = np.array([0.1, 0.05, 0.03, 0.02, 0.01, 0.005, 0.002])
    stable = epsilons[(margins(np.full(len(epsilons), points[worst]), epsilon=epsilons) > 0).all(1)]
    or_less = " or less" * (epsilons[-1] in stable)  # sampling or a lag bounds it from below
    remedy = f"Set epsilon to {stable[0]:g}{or_less}, or choose" if len(stable) else "Choose other gains, or"
    where = f" ({describe(experiment.coordinates(points[worst]))})" if experiment.axes else ""
    return [
        f"The loop is unstable under {speed:.3g} km/h{where}, and the profile goes down to {slowest:.3g} km/h. "
        f"The torque will oscillate there: that is how this controller behaves. {remedy} a window of the "
        "profile that stays above this speed."
    ]
