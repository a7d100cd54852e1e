"""Theorem 2, by simulation: below which ε is MFC's worst peak input the lower?"""

import dataclasses
from typing import Any

import numpy as np
import xarray as xr

from mfcjax.batch.kernel import Request
from mfcjax.batch.experiment import Experiment
from mfcjax.batch.batch import Checks
from mfcjax.solve.agreement import Check

_TRIED = 33  # values of ε, and then as many again between the two at which the lead is lost
_CONTROLLERS = ["mfc", "single_loop"]


def _worst_peaks(base: Experiment, initial: dict[str, np.ndarray], epsilons: np.ndarray) -> np.ndarray:
    """By controller and ε. It is NaN if a run failed or is not resolved, and then nothing is claimed."""
    axes = {"controller": np.array(_CONTROLLERS), "epsilon": epsilons, **initial}
    experiment = dataclasses.replace(base, axes=axes, draws=None)
    batch = experiment.batch(Request(("peak_input",))).under(Checks(Check.always, base.checks.shorter))
    solved = batch(experiment.values(0, experiment.runs))
    peaks = np.where(solved.error_estimate >= base.looseness, np.nan, solved.metrics["peak_input"])
    return peaks.reshape(len(_CONTROLLERS), len(epsilons), -1).max(-1)


def _lead(base: Experiment, peaks: np.ndarray) -> int:
    """For how many ε in a row, from the smallest, MFC's peak is the lower by more than the solver's error."""
    return int(np.cumprod(peaks[0] < peaks[1] * (1 - 2 * float(base.options.tolerance))).sum())


def _threshold(
    base: Experiment, initial: dict[str, np.ndarray], epsilons: np.ndarray, peaks: np.ndarray
) -> tuple[float | None, str]:
    """The largest ε up to which MFC leads, and that in words."""
    count = _lead(base, peaks)
    if count == len(epsilons):
        return float(epsilons[-1]), f"MFC's worst peak input is the lower at every ε tried, up to {epsilons[-1]:g}"
    failure = " (a run failed there, or is not resolved)" if np.isnan(peaks[:, count]).any() else ""
    if count == 0:
        return None, f"MFC's worst peak input is not the lower at the smallest ε tried, {epsilons[0]:g}{failure}"
    finer = np.geomspace(epsilons[count - 1], epsilons[count], _TRIED)
    threshold = float(finer[max(_lead(base, _worst_peaks(base, initial, finer)) - 1, 0)])
    return threshold, f"MFC's worst peak input is the lower for ε up to {threshold:.4g}{failure}"


def compare_peaks(
    base: Experiment, initial: dict[str, np.ndarray], epsilon: tuple[float, float]
) -> tuple[dict[str, Any], xr.Dataset]:
    """The finding, and each controller's worst peak input over the `initial` states against ε."""
    epsilons = np.geomspace(*epsilon, _TRIED)
    peaks = _worst_peaks(base, initial, epsilons)
    threshold, words = _threshold(base, initial, epsilons, peaks)
    states = int(np.prod([len(axis) for axis in initial.values()]))
    finding = {
        "epsilon": threshold,
        "method": "simulation",
        "statement": f"{words}. Found by simulation of {states} initial states; not a proof.",
    }
    return finding, xr.Dataset(
        {"peak_input": (("controller", "epsilon"), peaks, {"units": base.unit("peak_input")})},
        {"controller": _CONTROLLERS, "epsilon": epsilons},
    )
