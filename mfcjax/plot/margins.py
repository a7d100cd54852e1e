"""The loop's Bode plot, with its sensitivity."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Complex, Float
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mfcjax.base.outcomes import POOR_SENSITIVITY, SENSITIVITY_PEAK
from mfcjax.plot import style, wording
from mfcjax.plot.view import View, design_of

_SHOWN_GAINS = (-40, 60)  # dB. Frequencies at which no loop's gain lies within them say nothing of the margins
_SHOWN_PHASES = (-560, 200)  # degrees. A dead time takes the phase down without end
_SHOWN_SENSITIVITIES = (-30, 60)  # dB
_GUIDE = {"color": "0.3", "linewidth": 0.8}

Frequencies = Float[np.ndarray, " n"]
Response = Complex[np.ndarray, " n"]
Curve = tuple[str, Frequencies, Response]
"""A label, and the open loop L at frequencies in rad/s."""


def _decibels(values: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return 20 * np.log10(np.abs(values))


def _crossovers(gain: np.ndarray) -> np.ndarray:
    """Where the `gain` passes 0 dB, as fractional indices."""
    before = np.flatnonzero((gain[:-1] > 0) != (gain[1:] > 0))
    return before + gain[before] / (gain[before] - gain[before + 1])


def _phase(response: Response) -> np.ndarray:
    """In degrees, and continuous. It lies between −360 and 0 where the loop comes nearest to −1."""
    phase = np.degrees(np.unwrap(np.angle(response)))
    return phase - 360 * np.ceil(phase[np.abs(1 + response).argmin()] / 360)


def _draw_loop(axes: Sequence[Axes], curve: Curve, number: int) -> None:
    label, frequencies, response = curve
    gain, phase, sensitivity = _decibels(response), _phase(response), -_decibels(1 + response)
    look = {"color": style.PALETTE[number % len(style.PALETTE)], "zorder": 2 if number else 3}
    dashed = {"linewidth": 1.1, "dashes": (2 + number, 1.5)}  # one curve may lie on another
    line: dict[str, Any] = dashed if number else {"linewidth": 2}
    for ax, values in zip(axes, (gain, phase, sensitivity), strict=True):
        ax.plot(frequencies, values, label=style.literal(label), **look, **line)
    crossovers, indices = _crossovers(gain), np.arange(len(gain))
    at = np.exp(np.interp(crossovers, indices, np.log(frequencies)))
    for ax, values in zip(axes, (gain, phase), strict=False):
        ax.plot(at, np.interp(crossovers, indices, values), "o", markersize=5, gid="crossover", **look)


def _band(curves: Sequence[Curve]) -> tuple[float, float]:
    """The frequencies to show."""
    frequencies, gain = np.concatenate([[f, _decibels(response)] for _, f, response in curves], 1)
    inside = frequencies[(gain > _SHOWN_GAINS[0]) & (gain < _SHOWN_GAINS[1])]
    shown = inside if np.unique(inside).size > 1 else frequencies
    return shown.min(), shown.max()


def _fit_height(ax: Axes, holding: Sequence[float], within: tuple[float, float]) -> None:
    """To the curves in the band and the levels that it is `holding`, but no further than `within`."""
    start, end = ax.get_xlim()
    x, y = np.concatenate([np.asarray(line.get_xydata()) for line in ax.lines]).T
    values = np.append(style.finite(y[(x >= start) & (x <= end)]), holding)
    low, high = np.clip([values.min(), values.max()], *within)
    ax.set_ylim(low - 0.06 * (high - low), high + 0.06 * (high - low))


def bode(curves: Sequence[Curve], title: str = "") -> Figure:
    """The gain and phase of each open loop L, and its sensitivity. The first is drawn most prominently."""
    figure, grid = style.new_figure(3, 1, (7.5, 2.1 + 0.07 * len(curves)), sharex=True)
    gain, phase, sensitivity = axes = [style.tidy(ax) for ax in grid[:, 0]]
    for number, curve in enumerate(curves):
        _draw_loop(axes, curve, number)
    sensitivity.set(xscale="log", xlim=_band(curves), xlabel="frequency (rad/s)")
    style.plain_ticks(sensitivity.xaxis)

    poor = 20 * np.log10(POOR_SENSITIVITY)
    _fit_height(gain, [-10, 10], _SHOWN_GAINS)
    _fit_height(phase, [-180, -90], _SHOWN_PHASES)
    _fit_height(sensitivity, [0, poor], _SHOWN_SENSITIVITIES)
    gain.axhline(0, **_GUIDE)
    for level in (180, -180, -540):
        phase.axhline(level, **_GUIDE)
    gain.plot([], [], "o", markersize=5, label="crossover: |L| = 1", **_GUIDE)
    sensitivity.axhline(poor, linestyle="--", label=f"sensitivity of {POOR_SENSITIVITY:g}", **_GUIDE)

    phase.yaxis.set_major_locator(ticker.MultipleLocator(45 if np.ptp(phase.get_ylim()) < 250 else 90))
    for ax, label in zip(axes, ("gain |L| (dB)", "phase of L (°)", "|1 / (1 + L)| (dB)"), strict=True):
        ax.set_ylabel(label)
    figure.align_ylabels()
    style.title(figure, title)
    style.legend_below(figure)
    return figure


def of_designs(view: View, loops: xr.Dataset) -> Figure:
    """`loops` is the group `open_loop` of stored results. Its designs are the first of the finding `margins`."""
    curves = []
    for number, record in enumerate(view.findings["margins"][: loops.sizes["design"]]):
        loop = loops.isel(design=number).dropna("point")
        input = f"broken at {record['input']}" if "input" in record else None
        moment = wording.joined(f"t = {wording.setting(loop['time'].item(), 3)} s", input, loop["where"].item())
        label = (view.place(design_of(record)) or "the design") + wording.bracketed(moment)
        if record[SENSITIVITY_PEAK] is None:
            label += ": unstable"
        curves.append((label, loop["frequency"].values, loop["real"].values + 1j * loop["imag"].values))
    return bode(curves, "the loop, broken at the plant's input, at its worst moment")
