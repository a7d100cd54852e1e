"""A run around the C beside the study's own: what has moved, and whether that is the C's fault."""

import math
from collections.abc import Collection

import numpy as np

from mfcjax.base.outcomes import PROMISE
from mfcjax.exporting.closed_loop import Loop, Outcome
from mfcjax.exporting.design import Design
from mfcjax.solve.watch import FLOOR

TOLERATED = {"float32": 0.01, "float64": PROMISE}
"""The part by which a metric may move."""

_NEGLIGIBLE = 1e-5  # of a signal's range: less than a count of a 16-bit converter that spans it
_NUDGES = (1e-6, -1e-6, 3e-6, -3e-6, 1e-5, -1e-5)  # of a resolution
_OVER_THE_SCATTER = 2  # one more run lies beyond twice the farthest of six about once in a hundred


def change(study: Outcome, code: Outcome, metric: str) -> float:
    """Relative to the study's value. It is 0 below the floor to which the study knows that."""
    before, after = study.metrics[metric], code.metrics[metric]
    if before == after or abs(after - before) <= study.floors[metric]:
        return 0.0
    return (after - before) / abs(before) if 0 < abs(before) < math.inf else (after - before) * math.inf


def percent(part: float) -> str:
    if not math.isfinite(part):
        return "-" if math.isnan(part) else f"{part:+}"
    if abs(part) < 1e-6:
        return "0 %"
    return f"{100 * part:+,.0f} %" if abs(part) >= 1 else f"{100 * part:+.2g} %"


def moved(study: Outcome, code: Outcome, dtype: str) -> list[str]:
    return [metric for metric in study.metrics if not abs(change(study, code, metric)) <= TOLERATED[dtype]]


def movement(study: Outcome, code: Outcome, metric: str) -> str:
    return f"{metric} goes from {study.metrics[metric]:.4g} to {code.metrics[metric]:.4g}"


def broken(design: Design, outcome: Outcome) -> list[str]:
    return [str(limit) for limit in design.limits if limit.broken(np.float64(outcome.metrics[limit.metric]))]


def complaints(design: Design, study: Outcome, code: Outcome, dtype: str, excused: Collection[str] = ()) -> list[str]:
    """The `excused` metrics may move, but must keep their limits."""
    if code.status != "ok":
        return [f"the run ends as {code.status}"]
    found = [f"{code.faults:,} steps give a status"] if code.faults else []
    found += [movement(study, code, metric) for metric in moved(study, code, dtype) if metric not in excused]
    return found + [f"the limit {limit} breaks" for limit in broken(design, code) if limit not in broken(design, study)]


def _distance(one: Outcome, other: Outcome, metric: str) -> float:
    return abs(one.metrics[metric] - other.metrics[metric])


def negligible(study: Outcome, code: Outcome) -> dict[str, str]:
    """Why metrics that are next to nothing may move in float32. An offset of y earns nothing: it costs digits."""
    y = study.signals["y"]
    travelled = min(np.ptp(y) / np.abs(y).max(), 1.0) if np.ptp(y) else 0.0
    return {
        metric: f"{metric} moves by under 0.001 % of its signal's range. If that matters, give it a limit."
        for metric in moved(study, code, "float32")
        if _distance(study, code, metric) <= _NEGLIGIBLE * travelled * study.floors[metric] / FLOOR
    }


def by_chance(loop: Loop, study: Outcome, code: Outcome, metrics: Collection[str]) -> dict[str, str]:
    """Why those of the `metrics` may move that do so as far when a reading of the study falls on another count."""
    resolutions = {name: x for name, x in loop.law.design.given.items() if name.startswith("resolution.") and x}
    found: dict[str, str] = {}
    for nudge in _NUDGES:
        if not resolutions or len(found) == len(metrics):
            break
        other = loop.run(None, {name: value * (1 + nudge) for name, value in resolutions.items()})
        for metric in (metric for metric in metrics if metric not in found and other.status == "ok"):
            if _distance(study, code, metric) <= _OVER_THE_SCATTER * _distance(study, other, metric) < math.inf:
                found[metric] = (
                    f"{metric} may move by chance: with a resolution that differs by {100 * abs(nudge):.4f} %, "
                    f"readings fall on other counts, and the study's own goes to {other.metrics[metric]:.4g}. Leave "
                    "that much margin."
                )
    return found
