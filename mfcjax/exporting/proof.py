"""What the closed loop shows of the C: each metric and limit beside the study's, and a remedy that was tried."""

import dataclasses
import math
from collections.abc import Iterator

from mfcjax.base.outcomes import PROMISE
from mfcjax.exporting.build import Built, NotBuilt
from mfcjax.exporting.closed_loop import Loop, Outcome
from mfcjax.exporting.code import Code
from mfcjax.exporting.design import Design

TOLERATED = {"float32": 0.01, "float64": PROMISE}
"""The part by which a metric may move."""

_SOFTENING = ("observer_epsilon", "epsilon", "pid_filter")  # the larger, the less of the rounding is amplified
_FACTORS = (2, 4)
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
    return "0 %" if part == 0 else f"{100 * part:+,.{0 if abs(part) >= 1 else 2}{'f' if abs(part) >= 1 else 'g'}} %"


def complaints(design: Design, study: Outcome, code: Outcome, dtype: str) -> list[str]:
    if code.status != "ok":
        return [f"the run ends as {code.status}"]
    found = [f"{code.faults:,} steps give a status"] * bool(code.faults)
    for metric in design.metrics:
        if not abs(change(study, code, metric)) <= TOLERATED[dtype]:
            found.append(f"{metric} goes from {study.metrics[metric]:.4g} to {code.metrics[metric]:.4g}")
    return found + [f"the limit {limit} breaks" for limit in broken(design, code) if limit not in broken(design, study)]


def broken(design: Design, outcome: Outcome) -> list[str]:
    """The NaN of a failed run breaks every limit."""

    def is_kept(value: float, bound: float, lower: bool) -> bool:
        return value >= bound if lower else value <= bound

    return [str(x) for x in design.limits if not is_kept(outcome.metrics[x.metric], x.value or 0.0, x.lower)]


@dataclasses.dataclass(frozen=True)
class Proof:
    """`verdict` is `passed`, `failed` or `unchecked`, and `sentence` says why."""

    verdict: str
    sentence: str
    study: Outcome
    code: Outcome | None = None
    built: Built | None = None
    remedies: tuple[str, ...] = ()


def _softer(loop: Loop, built: Built) -> Iterator[str]:
    """The first change of a gain with which float32 does as the study would, and keeps the limits."""
    law = loop.law
    for name in (name for name in _SOFTENING if name in law.parameters):
        for factor in _FACTORS:
            changes = {name: float(f"{factor * law.parameters[name]:.4g}")}
            study, code = loop.run(None, changes), loop.run(built, changes)
            if study.status == "ok" and not complaints(law.design, study, code, "float32") + broken(law.design, code):
                metrics = ", ".join(f"{metric} {value:.4g}" for metric, value in code.metrics.items())
                yield f"With {name} = {changes[name]:g}, float32 passes. That is another design: {metrics}."
                return


def _chance(loop: Loop, study: Outcome) -> Iterator[str]:
    """Once one reading falls on another count of its sensor, the rest of the run differs as with other noise."""
    design = loop.law.design
    nudged = {name: value * (1 + 1e-6) for name, value in design.given.items() if name.startswith("resolution.")}
    if not nudged:
        return
    other = loop.run(None, nudged)
    metric = max(design.metrics, key=lambda metric: abs(change(study, other, metric)))
    if abs(change(study, other, metric)) > TOLERATED["float32"]:
        yield (
            f"This may be chance. With a resolution that differs by a millionth, the study's own {metric} moves by "
            f"{percent(change(study, other, metric))}, since readings fall on other counts. Leave that much margin."
        )


def _remedies(loop: Loop, built: Built, study: Outcome, narrow: Outcome) -> Iterator[str]:
    yield from _chance(loop, study)
    wide = loop.run(Built(Code(loop.law, built.code.name, "float64")))
    if left := complaints(loop.law.design, study, wide, "float64"):
        yield f"float64 fails too: {'; '.join(left)}. {_TOO_SENSITIVE}"
    else:
        yield 'With --dtype float64 (in Python, dtype="float64"), it passes.'
    yield from _softer(loop, built)
    if (
        all(abs(change(study, narrow, metric)) <= TOLERATED["float32"] for metric in study.metrics)
        and not narrow.faults
    ):
        yield "The design sits on its limit, so any rounding may break it. Tune it against a limit that is 1 % tighter."


def prove(code: Code) -> Proof:
    loop, design, dtype = Loop(code.law), code.law.design, code.dtype
    study = loop.run(None)
    if study.status != "ok":
        reason = f"The study's own run ends as {study.status}, so there is nothing to compare it with"
        return Proof("failed", f"FAILED. {reason}. `mfcjax check` tells whether the loop is stable.", study)
    try:
        built = Built(code)
    except NotBuilt as reason:
        return Proof("unchecked", f"UNCHECKED: {reason}.", study)
    outcome = loop.run(built)
    if found := complaints(design, study, outcome, dtype):
        remedies = tuple(_remedies(loop, built, study, outcome)) if dtype == "float32" else (_TOO_SENSITIVE,)
        sentence = f"FAILED in {dtype}. With this code in the study's loop, {'; '.join(found)}."
        sentence += " Every limit is kept." * bool(design.limits and not broken(design, outcome))
        return Proof("failed", sentence, study, outcome, built, remedies)
    if not (study.is_resolved and outcome.is_resolved):
        sentence = "UNCHECKED: ever finer solves of this loop did not agree, so its metrics prove nothing."
        return Proof("unchecked", sentence, study, outcome, built, (_TOO_SENSITIVE,))
    within = f"every metric is within {100 * TOLERATED[dtype]:g} % of the study's"
    kept = ", and every limit is kept" if design.limits and not broken(design, outcome) else ""
    return Proof(
        "passed", f"Passed in {dtype}. With this code in the study's loop, {within}{kept}.", study, outcome, built
    )
