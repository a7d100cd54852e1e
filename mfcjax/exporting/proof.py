"""The verdict on the C from the study's closed loop, and the remedies that were tried."""

import dataclasses
from collections.abc import Iterator

from mfcjax.exporting.build import Built, NotBuilt, Rejected
from mfcjax.exporting.closed_loop import Loop, Outcome
from mfcjax.exporting.code import Code
from mfcjax.exporting.comparison import TOLERATED, broken, by_chance, complaints, moved, movement, negligible
from mfcjax.exporting.design import Design
from mfcjax.exporting.stability import Stability

_SOFTENING = ("observer_epsilon", "epsilon", "pid_filter")  # the larger, the less of the rounding is amplified
_FACTORS = (2, 4)
_IN_FLOAT64 = 'With --dtype float64 (in Python, dtype="float64"), it passes, with every metric as in the study.'
_TOO_SENSITIVE = (
    "A loop that rings, chatters between a sensor's counts or sits exactly on a limit can turn on a last bit. Then the "
    "study's own figures are no surer. Give the design more margin."
)


@dataclasses.dataclass(frozen=True)
class Proof:
    """`of_the_code` is `passed`, `failed` or `unchecked`, and `sentence` says why."""

    of_the_code: str
    sentence: str
    study: Outcome
    stability: Stability
    code: Outcome | None = None
    built: Built | None = None
    remedies: tuple[str, ...] = ()

    @property
    def verdict(self) -> str:
        return "failed" if self.stability.is_unstable else self.of_the_code


def _softer(loop: Loop, built: Built) -> Iterator[str]:
    """The first change of a gain with which float32 does as the study would, in a stable loop within the limits."""
    law, design = loop.law, loop.law.design
    for name in (name for name in _SOFTENING if name in law.parameters):
        for factor in _FACTORS:
            changes = {name: float(f"{factor * law.parameters[name]:.4g}")}
            study, code = loop.run(None, changes), loop.run(built, changes)
            if study.status != "ok" or broken(design, code) or Stability.of(design, changes).is_unstable:
                continue
            if not complaints(design, study, code, "float32", negligible(study, code)):
                metrics = ", ".join(f"{metric} {value:.4g}" for metric, value in code.metrics.items())
                yield f"With {name} = {changes[name]:g}, float32 passes. That is another design: {metrics}."
                return


def _looked_into(loop: Loop, built: Built, study: Outcome, narrow: Outcome) -> tuple[list[str], list[str]]:
    """The complaints about float32 that stand, and the remedies. Only code that is right in float64 is excused."""
    design = loop.law.design
    wide = loop.run(Built(Code(loop.law, built.code.name, "float64")))
    if left := complaints(design, study, wide, "float64"):
        remedy = f"float64 fails too: {'; '.join(left)}. {_TOO_SENSITIVE}"
        return complaints(design, study, narrow, "float32"), [remedy, *_softer(loop, built)]

    metrics = moved(study, narrow, "float32")
    excuses = negligible(study, narrow)
    excuses |= by_chance(loop, study, narrow, [metric for metric in metrics if metric not in excuses])
    remedies = [*excuses.values(), _IN_FLOAT64]
    if found := complaints(design, study, narrow, "float32", excuses):
        remedies += _softer(loop, built)
    if not metrics and not narrow.faults:
        remedies.append(
            "The design sits on its limit, so any rounding may break it. Tune it against a limit that is 1 % tighter."
        )
    return found, remedies


def _failed(design: Design, code: Outcome, dtype: str, found: list[str]) -> str:
    kept = " Every limit is kept." if design.limits and not broken(design, code) else ""
    return f"FAILED in {dtype}. With this code in the study's loop, {'; '.join(found)}.{kept}"


def _passed(design: Design, study: Outcome, code: Outcome, dtype: str) -> str:
    excused = moved(study, code, dtype)
    within = f"every {'other ' if excused else ''}metric is within {100 * TOLERATED[dtype]:g} % of the study's"
    kept = ", and every limit is kept" if design.limits and not broken(design, code) else ""
    moves = "".join(f"{movement(study, code, metric)}; " for metric in excused)
    return f"Passed in {dtype}. With this code in the study's loop, {moves}{within}{kept}."


def _judged(loop: Loop, built: Built, study: Outcome, stability: Stability) -> Proof:
    design, dtype, code = loop.law.design, built.code.dtype, loop.run(built)
    found, remedies = complaints(design, study, code, dtype), []
    if found:
        found, remedies = _looked_into(loop, built, study, code) if dtype == "float32" else (found, [_TOO_SENSITIVE])
    if found:
        return Proof("failed", _failed(design, code, dtype, found), study, stability, code, built, tuple(remedies))
    if not (study.is_resolved and code.is_resolved):
        sentence = "UNCHECKED: ever finer solves of this loop did not agree, so its metrics prove nothing."
        return Proof("unchecked", sentence, study, stability, code, built, (_TOO_SENSITIVE,))
    return Proof("passed", _passed(design, study, code, dtype), study, stability, code, built, tuple(remedies))


def prove(code: Code) -> Proof:
    loop = Loop(code.law)
    study, stability = loop.run(None), Stability.of(code.law.design)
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
