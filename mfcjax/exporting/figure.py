"""The study's run and that around the C, one over the other."""

from mfcjax.exporting.code import Code
from mfcjax.exporting.proof import Proof
from mfcjax.plot import render, style

_PANELS = (("y", "y"), ("error", "tracking error"), ("u", "requested input"))


def figure(code: Code, proof: Proof) -> bytes:
    """As a PNG. The difference has a panel of its own, since it should be too small to see elsewhere."""
    assert proof.code
    design, study, compiled = code.law.design, proof.study.signals, proof.code.signals
    sheet, axes = style.new_figure(2, 2, (4.4, 2.9))

    def labelled(ax: style.Axes, words: str, signal: str) -> None:
        unit = design.scenario.unit(signal)
        style.tidy(ax).set(xlabel="time [s]", ylabel=style.literal(f"{words} [{unit}]" if unit else words))

    for ax, (signal, words) in zip(axes.flat, _PANELS, strict=False):
        ax.plot(compiled["t"], compiled[signal], color=style.PALETTE[1], linewidth=2.2, label=f"C in {code.dtype}")
        ax.plot(study["t"], study[signal], color=style.PALETTE[0], linewidth=0.9, label="study")
        labelled(ax, words, signal)
    axes[0, 0].legend(frameon=False)
    axes[1, 1].plot(study["t"], compiled["u"] - study["u"], color=style.PALETTE[1], linewidth=0.9)
    labelled(axes[1, 1], "input, C less study", "u")
    style.title(sheet, f"{code.name}.c ({design.controller}) in the study's loop: {proof.verdict}")
    render.arrange(sheet)
    return render.png(sheet)
