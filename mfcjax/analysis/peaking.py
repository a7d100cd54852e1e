"""Theorem 2, by simulation: below which ε is MFC's worst peak input the lower?"""

import dataclasses
from typing import Any

import numpy as np
import xarray as xr

from mfcjax.batch.compiling.kernel import Request
from mfcjax.batch.drawing.experiment import Experiment


def compare_peaks(
    base: Experiment, initial: dict[str, np.ndarray], epsilon: tuple[float, float]
) -> tuple[dict[str, Any], xr.Dataset]:
    """The finding, and each controller's worst peak input over the `initial` states against ε."""

    def worst(epsilons: np.ndarray) -> np.ndarray:
        axes = {"controller": np.array(["mfc", "single_loop"]), "epsilon": epsilons, **initial}
        experiment = dataclasses.replace(base, axes=axes, draws=None)
        peaks = experiment.batch(Request(("peak_input",)))(experiment.values(0, experiment.runs)).metrics["peak_input"]
        return peaks.reshape(2, len(epsilons), -1).max(-1)  # NaN if a run failed, and then nothing is claimed

    def holds_until(peaks: np.ndarray) -> int:
        return int(np.cumprod(peaks[0] < peaks[1] * (1 - 2 * float(base.options.tolerance))).sum())

    epsilons = np.geomspace(*epsilon, 33)
    peaks = worst(epsilons)
    count = holds_until(peaks)
    if count == 0:
        threshold, words = (None, f"MFC's worst peak input is not the lower at the smallest ε tried, {epsilon[0]:g}")
    elif count == len(epsilons):
        threshold, words = (epsilon[1], f"MFC's worst peak input is the lower at every ε tried, up to {epsilon[1]:g}")
    else:
        finer = np.geomspace(epsilons[count - 1], epsilons[count], 33)
        threshold = float(finer[max(holds_until(worst(finer)) - 1, 0)])
        words = f"MFC's worst peak input is the lower for ε up to {threshold:.4g}"
    words += " (a run failed there)" if count < len(epsilons) and np.isnan(peaks[:, count]).any() else ""
    states = int(np.prod([len(axis) for axis in initial.values()]))
    finding = {
        "epsilon": threshold,
        "method": "simulation",
        "statement": f"{words}. Found by simulation of {states} initial states; not a proof.",
    }
    unit = {"units": base.unit("peak_input")}
    return finding, xr.Dataset(
        {"peak_input": (("controller", "epsilon"), peaks, unit)},
        {"controller": ["mfc", "single_loop"], "epsilon": epsilons},
    )
