"""The evidence that the C is the controller that was studied.

It is a run around the C beside the study's own: what has moved, the verdict, and the remedies that were tried.
"""

import dataclasses
import math
from collections.abc import Collection, Iterator, Sequence

import numpy as np

from mfcjax.analysis.stability import LeastMargin
from mfcjax.base.outcomes import PROMISE
from mfcjax.compiler.c.narrowing import is_beyond_float32, within_float32
from mfcjax.exporting.build import Built, NotBuilt, Rejected
from mfcjax.exporting.closed_loop import Loop, Outcome
from mfcjax.exporting.code import Code
from mfcjax.exporting.design import Design
from mfcjax.solve.watch import FLOOR
from mfcjax.systems.channels import prefixed

TOLERATED = {"float32": 0.01, "float64": PROMISE}
"""The part by which a metric may move."""

_NEGLIGIBLE = 1e-5  # of a signal's range: less than a count of a 16-bit converter that spans it
_PERTURBATIONS = (1e-6, -1e-6, 3e-6, -3e-6, 1e-5, -1e-5)  # of a resolution
_SCATTER_FACTOR = 2  # one more run lies beyond twice the farthest of six about once in a hundred
_INVERSE_GAINS = ("observer_epsilon", "epsilon", "pid_filter")  # the larger, the less of the rounding is amplified
_FACTORS = (2, 4)  # by which such a parameter is raised
_MOST_LISTED = 3
_IN_FLOAT64 = 'With --dtype float64 (in Python, dtype="float64"), it passes, with every metric as in the study.'
_TOO_SENSITIVE = (
    "A loop that rings, chatters between a sensor's counts or sits exactly on a limit can turn on a last bit. Then the "
    "study's own figures are no surer. Give the design more margin."
)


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


def failures(design: Design, study: Outcome, code: Outcome, dtype: str, exempt: Collection[str] = ()) -> list[str]:
    """The `exempt` metrics may move, but must keep their limits."""
    if code.status != "ok":
        return [f"the run ends as {code.status}"]
    found = [f"{code.faults:,} steps give a status"] if code.faults else []
    found += [movement(study, code, metric) for metric in moved(study, code, dtype) if metric not in exempt]
    return found + [f"the limit {limit} breaks" for limit in broken(design, code) if limit not in broken(design, study)]


def _distance(one: Outcome, other: Outcome, metric: str) -> float:
    return abs(one.metrics[metric] - other.metrics[metric])


def _travelled(study: Outcome, metric: str) -> float:
    """The range of the metric's output, in parts of its size. For a metric of no one output, it is the least."""
    outputs = {name: y for name, y in study.signals.items() if name.rpartition(".")[2] == "y"}
    parts = {name: min(np.ptp(y) / np.abs(y).max(), 1.0) if np.ptp(y) else 0.0 for name, y in outputs.items()}
    return parts.get(prefixed(metric.partition(".")[0], "y"), min(parts.values()))


def negligible(study: Outcome, code: Outcome) -> dict[str, str]:
    """Why metrics that are next to nothing may move in float32. An offset of y earns nothing: it costs digits."""
    return {
        metric: f"{metric} moves by under 0.001 % of its signal's range. If that matters, give it a limit."
        for metric in moved(study, code, "float32")
        if _distance(study, code, metric) <= _NEGLIGIBLE * _travelled(study, metric) * study.floors[metric] / FLOOR
    }


def by_chance(loop: Loop, study: Outcome, code: Outcome, metrics: Collection[str]) -> dict[str, str]:
    """Why those of the `metrics` may move that do so as far when a reading of the study falls on another count."""
    resolutions = loop.law.design.resolutions
    found: dict[str, str] = {}
    for perturbation in _PERTURBATIONS:
        if not resolutions or len(found) == len(metrics):
            break
        other = loop.run(None, {name: value * (1 + perturbation) for name, value in resolutions.items()})
        for metric in (metric for metric in metrics if metric not in found and other.status == "ok"):
            if _distance(study, code, metric) <= _SCATTER_FACTOR * _distance(study, other, metric) < math.inf:
                found[metric] = (
                    f"{metric} may move by chance: with a resolution that differs by {100 * abs(perturbation):.4f} %, "
                    f"readings fall on other counts, and the study's own goes to {other.metrics[metric]:.4g}. Leave "
                    "that much margin."
                )
    return found


@dataclasses.dataclass(frozen=True)
class Proof:
    """`of_the_code` is `passed`, `failed` or `unchecked`, and `sentence` says why.

    `narrowed` says what float32 cannot hold.
    """

    of_the_code: str
    sentence: str
    study: Outcome
    stability: LeastMargin
    code: Outcome | None = None
    built: Built | None = None
    remedies: tuple[str, ...] = ()
    narrowed: tuple[str, ...] = ()

    @property
    def verdict(self) -> str:
        return "failed" if self.stability.is_unstable else self.of_the_code


def _with_lower_gain(loop: Loop, built: Built) -> Iterator[str]:
    """The first change of a gain with which float32 does as the study would, in a stable loop within the limits."""
    law, design = loop.law, loop.law.design
    for gain in _INVERSE_GAINS:
        values = {name: x for name, x in law.parameters.items() if design.scenario.bare_name(name) == gain}
        for factor in _FACTORS if values else ():
            changes = {name: float(f"{factor * value:.4g}") for name, value in values.items()}
            study, code = loop.run(None, changes), loop.run(built, changes)
            if study.status != "ok" or broken(design, code) or design.stability(changes).is_unstable:
                continue
            if not failures(design, study, code, "float32", negligible(study, code)):
                metrics = ", ".join(f"{metric} {value:.4g}" for metric, value in code.metrics.items())
                changed = " and ".join(f"{name} = {value:g}" for name, value in changes.items())
                yield f"With {changed}, float32 passes. That is another design: {metrics}."
                return


def _float32_examined(loop: Loop, built: Built, study: Outcome, narrow: Outcome) -> tuple[list[str], list[str]]:
    """The failures about float32 that stand, and the remedies. Only code that is right in float64 is exempt."""
    design = loop.law.design
    wide = loop.run(Built(Code(loop.law, built.code.name, "float64")))
    if left := failures(design, study, wide, "float64"):
        remedy = f"float64 fails too: {'; '.join(left)}. {_TOO_SENSITIVE}"
        return failures(design, study, narrow, "float32"), [remedy, *_with_lower_gain(loop, built)]

    metrics = moved(study, narrow, "float32")
    exempt = negligible(study, narrow)
    exempt |= by_chance(loop, study, narrow, [metric for metric in metrics if metric not in exempt])
    remedies = [*exempt.values(), _IN_FLOAT64]
    if found := failures(design, study, narrow, "float32", exempt):
        remedies += _with_lower_gain(loop, built)
    if not metrics and not narrow.faults:
        remedies.append(
            "The design sits on its limit, so any rounding may break it. Tune it against a limit that is 1 % tighter."
        )
    return found, remedies


def _failed(design: Design, code: Outcome, dtype: str, found: list[str]) -> str:
    kept = " Every limit is kept." if design.limits and not broken(design, code) else ""
    return f"FAILED in {dtype}. With this code in the study's loop, {'; '.join(found)}.{kept}"


def _passed(design: Design, study: Outcome, code: Outcome, dtype: str) -> str:
    exempt = moved(study, code, dtype)
    within = f"every {'other ' if exempt else ''}metric is within {100 * TOLERATED[dtype]:g} % of the study's"
    kept = ", and every limit is kept" if design.limits and not broken(design, code) else ""
    moves = "".join(f"{movement(study, code, metric)}; " for metric in exempt)
    return f"Passed in {dtype}. With this code in the study's loop, {moves}{within}{kept}."


def _judged(loop: Loop, built: Built, study: Outcome, stability: LeastMargin) -> Proof:
    design, dtype, code = loop.law.design, built.code.dtype, loop.run(built)
    found, remedies = failures(design, study, code, dtype), []
    if found:
        found, remedies = (
            _float32_examined(loop, built, study, code) if dtype == "float32" else (found, [_TOO_SENSITIVE])
        )
    if found:
        return Proof("failed", _failed(design, code, dtype, found), study, stability, code, built, tuple(remedies))
    if not (study.is_resolved and code.is_resolved):
        sentence = "UNCHECKED: ever finer solves of this loop did not agree, so its metrics prove nothing."
        return Proof("unchecked", sentence, study, stability, code, built, (_TOO_SENSITIVE,))
    return Proof("passed", _passed(design, study, code, dtype), study, stability, code, built, tuple(remedies))


def _listed(terms: Sequence[str]) -> str:
    return ", ".join(terms[:_MOST_LISTED]) + (" and more" if len(terms) > _MOST_LISTED else "")


def _lost_coefficients(built: Built) -> list[str]:
    """Those that underflow in float32 when the C computes them, with their true values."""
    code = built.code
    if code.dtype != "float32" or not any(x == 0 or is_beyond_float32(x) for x in built.coefficients()):
        return []
    each = zip(code.coefficients, Built(Code(code.law, code.name, "float64")).coefficients(), strict=True)
    return [f"{member.name} = {x:.3g} ({member.remark})" for member, x in each if is_beyond_float32(x)]


def _narrowed(code: Code, built: Built | None) -> Iterator[str]:
    remedy = "Unless that does no harm at any reading, change the number or its unit, or export float64."
    if constants := code.constants_out_of_range:
        changes = _listed([f"{within_float32(value):.3g} for {value:.3g}" for value in constants])
        yield f"float32 cannot hold a constant of the law or its model, so the C has {changes}. {remedy}"
    if built and (coefficients := _lost_coefficients(built)):
        yield f"float32 cannot hold a coefficient, which may then be 0: {_listed(coefficients)}. {remedy}"


def prove(code: Code) -> Proof:
    proof = _compared(code)
    return dataclasses.replace(proof, narrowed=tuple(_narrowed(code, proof.built)))


def _compared(code: Code) -> Proof:
    loop = Loop(code.law)
    study, stability = loop.run(None), code.law.design.stability()
    if study.status != "ok":
        reason = f"The study's own run ends as {study.status}, so there is nothing to compare it with"
        return Proof("failed", f"FAILED. {reason}.", study, stability)
    try:
        built = Built(code)
    except Rejected as reason:
        return Proof("failed", f"FAILED: {reason}.", study, stability)
    except NotBuilt as reason:
        return Proof("unchecked", f"UNCHECKED: {reason}.", study, stability)
    return _judged(loop, built, study, stability)
