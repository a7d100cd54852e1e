"""The check on a run: it is solved again, ever more finely, until two solves agree.

No rule for a single step bounds the error of a whole run, but a second solve measures it. The functions here work on
arrays of NumPy or JAX alike, with the run as their last axis.
"""

import enum
from typing import Any, NamedTuple

import numpy as np

from mfcjax.base.outcomes import FROZEN_GROWTH, GRADIENT_PROMISE, LOOP_MARGINS, MARGIN_PROMISE, PROMISE, Status, bare
from mfcjax.solve.evaluate import Evaluation
from mfcjax.systems.hardware import MAX_CLEARANCE

AGREED = 0.25
"""Two solves agree if they differ by no more than this part of the promise. Two that are wrong seldom come so close."""

_FINEST = 5  # the last level of `Fineness` that is tried
_COARSER = -0.6  # the level of the cheapest check: four times the tolerance
_NEAR_FLOOR = 1e5  # a metric under so many times its floor is a small difference of large values
_MAX_GAP_RATIO = 3.0  # the most by which one level is believed to shrink a gap
_CLEARANCE_RTOL = 0.5  # the most by which two solves may differ in a clearance, as a part of it
_NEGLIGIBLE_GAP = AGREED / 100  # a gap so small, between solves whose counts differ, is seldom chance
_ZERO_SENSITIVITY = 1e-5  # a relative sensitivity under this counts as none
_STEPS_FACTOR = 20  # a finer solve may take so many times the steps of the one before
_SPARE_STEPS = 2000  # and so many more, for a run that took very few

Answer = tuple[Evaluation, Evaluation | None]
"""What a kernel gives: a run, and its slopes."""


class Check(enum.IntEnum):
    none = 0
    unless_sure = 1  # a sampled run's own estimates may stand in for the second solve
    always = 2


def levels(is_sampled: bool, has_slopes: bool) -> list[float]:
    """The levels of the solves after the first. A coarser one is the cheapest check, but samples leave it no room.

    Nor does it check slopes: no step is sized for their errors, so it often shares those.
    """
    finer = [float(level) for level in range(1, _FINEST + 1)]
    return finer if is_sampled or has_slopes else [_COARSER, *finer]


def budget(steps: Any) -> Any:
    """The limit on steps for the next solve. Only one that chatters or chases rounding needs more."""
    return _STEPS_FACTOR * steps + _SPARE_STEPS


def _in_parts(xp: Any, found: Any, other: Any, allowed: Any) -> Any:
    with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
        parts = xp.abs(found - other) / allowed
    return xp.where(found == other, 0.0, xp.where(xp.isnan(parts), xp.inf, parts))


def _promise(metric: str) -> float:
    return MARGIN_PROMISE if bare(metric) in LOOP_MARGINS else PROMISE


def value_gaps(xp: Any, found: Any, other: Any) -> dict[str, Any]:
    """By how many times its promise each metric of the `other` solve differs. Either may be a `Solved` too."""
    are_alike = (found.status == other.status) & (found.status != Status.ok)
    gaps = {
        name: _in_parts(xp, value, other.metrics[name], _promise(name) * xp.abs(value) + found.floors[name])
        for name, value in found.metrics.items()
    }
    return {name: xp.where(are_alike | (name == FROZEN_GROWTH), 0.0, gap) for name, gap in gaps.items()}


def _gradient_gaps(xp: Any, found: Answer, other: Answer, varied: Any) -> list[Any]:
    """The same for the sensitivities to relative changes in the `varied` parameters. One at zero counts as 1."""
    (run, slopes), (_, other_slopes) = found, other
    if slopes is None or other_slopes is None:
        return []
    sizes = xp.where(varied == 0, 1.0, varied)
    gaps = []
    for name, value in run.metrics.items():
        if name == FROZEN_GROWTH:  # it only shows a way, and is never reported
            continue
        own, others = sizes * slopes.metrics[name], sizes * other_slopes.metrics[name]
        allowed = GRADIENT_PROMISE * xp.abs(own).max(0) + _ZERO_SENSITIVITY * xp.abs(value) + run.floors[name]
        gaps.append(xp.where(xp.isfinite(value), _in_parts(xp, own, others, allowed).max(0), 0.0))
    return gaps


def _rounding_gap(xp: Any, found: Evaluation, other: Evaluation, gap: Any) -> Any:
    """Two solves may flip the same count wrongly. So their readings must be closer than any came to flipping.

    That cannot be asked of a fine resolution. There many counts differ, and a slight `gap` shows that none matters.
    """
    if found.clearance is None or other.clearance is None:
        return gap
    (least, total), (other_least, other_total) = found.clearance, other.clearance
    shift = xp.abs(total - other_total)  # the readings' differences add up in it as a random walk does
    is_least_alike = xp.abs(least - other_least) <= _CLEARANCE_RTOL * other_least
    is_clear = is_least_alike & (shift <= other_least * xp.sqrt(other_total))
    is_negligible = (shift > MAX_CLEARANCE) & (gap < _NEGLIGIBLE_GAP)
    return xp.where(is_clear | is_negligible | (other.status != Status.ok), gap, xp.maximum(gap, 2 * AGREED))


def _gap(xp: Any, found: Answer, other: Answer, varied: Any) -> Any:
    gaps = [*value_gaps(xp, found[0], other[0]).values(), *_gradient_gaps(xp, found, other, varied)]
    return _rounding_gap(xp, found[0], other[0], xp.max(xp.stack(gaps), 0))


def _is_fine_enough(xp: Any, level: Any, answer: Answer) -> Any:
    """The errors of all steps add up in a metric near its floor, so it needs a finer solve even if the coarser agrees.

    They also decide which of its crests is the highest, and each crest has its own slopes. So those need another level
    for each decade that the metric is nearer to its floor.
    """
    run, slopes = answer
    margin = _NEAR_FLOOR * 0.1 ** (level - 1) if slopes else _NEAR_FLOOR
    is_near_floor = [xp.abs(value) < margin * run.floors[name] for name, value in run.metrics.items()]
    needed = _FINEST - 1 if slopes else 1
    return ~xp.any(xp.stack(is_near_floor), 0) | (level >= needed)


class Convergence(NamedTuple):
    """A run's `gap` is that between its two finest solves. While it `is_open`, it needs another.

    Two wrong solves can agree by chance. So the `doubt` is at least a part of the gap before.
    """

    gap: Any
    doubt: Any
    is_open: Any

    @classmethod
    def after_first(cls, xp: Any, answer: Answer, check: Any) -> "Convergence":
        """A run that is invalid or out of steps has nothing to compare. That one diverges is checked like a value."""
        run, slopes = answer
        is_due = (check != Check.none) & ((run.status == Status.ok) | (run.status == Status.diverged))
        is_sure = (check == Check.unless_sure) & (run.status == Status.ok) & (run.error_estimate <= AGREED)
        is_sure &= slopes is None and (run.clearance is None or run.clearance.least == MAX_CLEARANCE)
        doubt = xp.where(is_due, xp.where(is_sure, run.error_estimate, xp.inf), xp.nan)
        return cls(xp.zeros_like(doubt), doubt, is_due & ~is_sure)

    def after(
        self, xp: Any, best: Answer, found: Answer, level: Any, tolerance: Any, varied: Any
    ) -> tuple["Convergence", Any]:
        """After one more solve, at this `level`, and whether that takes the place of the `best` so far.

        A `tolerance` that is looser than the promise is all that the solves need to agree to.
        """
        has_ended, is_finer = found[0].status != Status.step_limit, level > 0
        gap = xp.where(has_ended, _gap(xp, best, found, varied), self.gap)
        earlier = xp.where(self.gap < xp.inf, self.gap / _MAX_GAP_RATIO, 0.0)
        doubt = xp.where(has_ended, xp.maximum(gap, earlier), self.doubt)

        is_close = doubt <= AGREED * xp.maximum(tolerance / PROMISE, 1.0)
        is_settled = is_close & _is_fine_enough(xp, level, best)
        is_stuck = is_finer & ~has_ended
        doubt = xp.where(is_stuck & (doubt > AGREED), xp.maximum(doubt, 1.0), doubt)
        return Convergence(gap, doubt, ~is_settled & ~is_stuck), is_finer & has_ended

    def estimate(self, xp: Any) -> Any:
        """A run whose solves never agreed is marked by an estimate of 1 at least."""
        return xp.where(self.is_open, xp.maximum(self.doubt, 1.0), self.doubt)
