"""What an export found: for the terminal, a file, a figure and a program."""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from pathlib import Path

from mfcjax.analysis.margins import remedy
from mfcjax.base.outcomes import SENSITIVITY_PEAK
from mfcjax.exporting.code import Code
from mfcjax.exporting.design import Design
from mfcjax.exporting.proof import TOLERATED, Proof, broken, change, percent
from mfcjax.plot import style
from mfcjax.plot.margins import bode
from mfcjax.systems.channels import prefixed


@dataclasses.dataclass(frozen=True, repr=False)
class Export:
    """What `mfcjax.export` did. Printed, it is the proof's report.

    `verdict` is "passed", "failed" or "unchecked". `study` has the metrics of the simulated controller, and `code`
    those with the compiled C in its place, if it ran. `remedies` were tried. `design` has the values that were set.
    `margins` has its four margins, if they are known. Poor ones give a warning, and do not change the verdict.
    """

    verdict: str
    design: dict[str, float | str]
    study: dict[str, float]
    code: dict[str, float]
    remedies: tuple[str, ...]
    warnings: tuple[str, ...]
    files: tuple[Path, ...]
    text: str
    margins: dict[str, float]

    def __repr__(self) -> str:
        return self.text


def _verdict(design: Design, proof: Proof, of_the_code: str) -> str:
    margin, where, is_unstable, _ = proof.stability
    if is_unstable:
        return (
            f"FAILED: the sampled loop is UNSTABLE {where}, with a stability margin of {margin:.3g} 1/s. Where its run "
            "stays bounded, that is owed to the limits, a nonlinearity or an early t_end. Try a shorter sample_time or "
            f"other gains, and map stability_margin to see where it is stable. The code alone: {of_the_code}"
        )
    if design.has_poor_margins:
        return (
            f"POOR MARGINS: do not put this design on a rig as it is. It has {design.margins.in_words()}. "
            f"{remedy(design.margin_limits)} The code alone: {of_the_code}"
        )
    return of_the_code


def doubts(design: Design, proof: Proof) -> Iterator[str]:
    """Whatever the C does in the study's loop."""
    yield from proof.narrowed
    study = proof.study
    if study.status != "ok":
        return
    yield from design.stability_doubts(proof.stability)
    yield from design.signal_doubts()
    yield from design.known_faults
    for limit in broken(design, study):
        yield f"The design itself breaks the limit {limit}."
    for metric, stored in design.stored.items():
        if not math.isclose(
            stored, study.metrics[metric], rel_tol=TOLERATED["float32"], abs_tol=2 * study.floors[metric]
        ):
            yield (
                f"The stored results have {metric} {stored:.4g}, but the design now gives {study.metrics[metric]:.4g}. "
                "If the plant's file has changed since, run the study again."
            )


def in_the_code(design: Design, proof: Proof) -> str:
    """For the files' first comment. Why there was no compiler concerns this machine alone."""
    never_ran = proof.of_the_code == "unchecked" and proof.code is None
    sentence = "UNCHECKED: this code has not run in the study's loop." if never_ran else proof.sentence
    return " ".join([_verdict(design, proof, sentence), *doubts(design, proof)])


def warnings_of(design: Design, proof: Proof) -> Iterator[str]:
    if proof.verdict != "passed" or proof.remedies or design.has_poor_margins:
        yield " ".join([_verdict(design, proof, proof.sentence), *proof.remedies])
    yield from doubts(design, proof)


def _table(rows: Sequence[Sequence[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(["", *map(str.ljust, row, widths)]).rstrip() for row in rows]


def _comparison(design: Design, proof: Proof) -> list[str]:
    study, code = proof.study, proof.code
    if code is None:
        return []
    rows: list[Sequence[str]] = [("metric", "study", "C", "change", "unit")]
    for name in design.metrics:
        values = (f"{outcome.metrics[name]:.6g}" for outcome in (study, code))
        rows.append((name, *values, percent(change(study, code, name)), design.scenario.metric_unit(name)))
    if design.limits:
        rows += [("",) * 5, ("limit", "study", "C", "", "")]
    for limit in map(str, design.limits):
        rows.append((limit, *("BROKEN" if limit in broken(design, run) else "kept" for run in (study, code)), "", ""))
    return [*_table(rows), ""]


def report(design: Design, proof: Proof) -> str:
    margin, where, *_ = proof.stability
    lines = [*design.origin, f"Design: {design}."]
    if not math.isnan(margin):
        lines.append(f"Stability margin: {margin:.3g} 1/s, {where}.")
    if design.margins.values and (proof.stability.is_unstable or not design.has_poor_margins):  # else in the verdict
        lines.append(f"The design has {design.margins.in_words()}.")
    lines += ["", *_comparison(design, proof), _verdict(design, proof, proof.sentence)]
    lines += [f"- {line}" for line in (*proof.remedies, *doubts(design, proof), *design.notes)]
    return "\n".join(lines) + "\n"


def figure(code: Code, proof: Proof) -> bytes:
    """The two runs, one over the other, as a PNG. Their difference should be too small to see, so it has a panel."""
    assert proof.code
    design, study, compiled = code.law.design, proof.study.signals, proof.code.signals
    scenario = design.scenario
    pairs = len(scenario.inputs)
    sheet, axes = style.new_figure(*((2, 2) if pairs == 1 else (pairs, 4)), (4.4, 2.9))

    def labelled(ax: style.Axes, channel: str, signal: str, words: str) -> None:
        unit, words = scenario.unit(prefixed(channel, signal)), f"{channel}: {words}" if channel else words
        style.tidy(ax).set(xlabel="time [s]", ylabel=style.literal(f"{words} [{unit}]" if unit else words))

    for input, output, (*both, difference) in zip(scenario.inputs, scenario.outputs, axes.reshape(-1, 4), strict=True):
        panels = (output, "y", "y"), (output, "error", "tracking error"), (input, "u", "requested input")
        for ax, (channel, signal, words) in zip(both, panels, strict=True):
            name = prefixed(channel, signal)
            ax.plot(compiled["t"], compiled[name], color=style.PALETTE[1], linewidth=2.2, label=f"C in {code.dtype}")
            ax.plot(study["t"], study[name], color=style.PALETTE[0], linewidth=0.9, label="study")
            labelled(ax, channel, signal, words)
        u = prefixed(input, "u")
        difference.plot(study["t"], compiled[u] - study[u], color=style.PALETTE[1], linewidth=0.9)
        labelled(difference, input, "u", "input, C less study")
    axes[0, 0].legend(frameon=False)
    verdict = f"{proof.verdict}, but with poor margins" if design.has_poor_margins else proof.verdict
    style.title(sheet, f"{code.name}.c ({design.controller}) in the study's loop: {verdict}")
    return style.png(sheet)


def margins_figure(design: Design) -> bytes | None:
    """The loop's Bode plot and its sensitivity at the worst moment, as a PNG."""
    margins = design.margins
    if not margins.values:
        return None
    loop = f"The loop, broken at {margins.input}," if margins.input else "The loop"
    title = f"{loop} at {margins.times[SENSITIVITY_PEAK]:.3g} s, where its sensitivity peak is worst"
    return style.png(bode([(design.controller, margins.frequencies, margins.response)], title))
