"""The study file's [reference] table, for a plant of the user's own."""

import dataclasses
from pathlib import Path

import numpy as np

from mfcjax.files import Quantity, Signal, choice, read_signal, smoothing
from mfcjax.files.names import Column
from mfcjax.files.section import Reference
from mfcjax.scenario import Scenario
from mfcjax.systems.references import Spline

_MOST_SWING = 0.05  # of the values' range: how far a spline may leave the two samples that it joins


@dataclasses.dataclass(frozen=True)
class Trajectory:
    scenario: Scenario
    profile: Signal

    @property
    def summary(self) -> dict[str, float | str]:
        time, values = self.profile.time, self.profile.values
        extremes = {"smallest": float(values.min()), "largest": float(values.max())}
        return {"duration_s": float(time[-1]), **extremes, "unit": _unit(self.scenario)}


def _unit(scenario: Scenario) -> str:
    return scenario.unit("reference") or scenario.unit("y")


def read_trajectory(scenario: Scenario, reference: Reference, folder: Path) -> Trajectory:
    """The scenario with the table's reference in place of its own. It lasts as long as that does."""
    order = scenario.order
    quantity = Quantity.in_unit("reference", _unit(scenario), order)
    signal = _signal(reference, quantity, folder)
    if reference.smooth:
        signal = smoothing.fitted(signal, reference.smooth, Spline.degree_for(order))
    spline, note = _joined(signal, order, are_knots=reference.file is None)
    if reference.window:
        signal, spline = signal.window(*reference.window), spline.window(*reference.window)
    signal = Signal(signal.time, signal.values, (*signal.notes, note), signal.warnings + _swings(spline))
    return Trajectory(scenario.with_reference(spline, t_end=signal.time[-1]), signal)


def _signal(reference: Reference, quantity: Quantity, folder: Path) -> Signal:
    reference.check()
    if reference.file is not None:
        return read_signal(folder / reference.file, quantity, reference.file_keys)
    unit, known = choice.unit_of_values(Column(0), quantity, reference.unit)
    knots = Signal.from_arrays(*reference.knot_arrays(), "value")
    return Signal(knots.time, quantity.converted(knots.values, unit), (f"Reference: knots, {known}.",))


def _joined(signal: Signal, order: int, are_knots: bool) -> tuple[Spline, str]:
    """A curve through the samples with `order` continuous derivatives, and a note on it."""
    degree = Spline.degree_for(order)
    if len(signal.time) > degree:
        spline = Spline.through(signal.time, signal.values, order)
        if not (are_knots and _swings(spline)):
            return spline, f"The samples are joined by a spline of degree {degree}, for relative degree {order}."
    steps = Spline.smoothstep(signal.time, signal.values, flat=order)
    return steps, "The samples are joined by smooth steps, which come to rest at each."


def _swings(spline: Spline) -> tuple[str, ...]:
    """A warning if a piece leaves the range of the samples at its ends by much."""
    values, offsets = spline.coefficients[1:, 0], np.linspace(0.2, 0.8, 4)[:, None] * np.diff(spline.times)
    inside = np.polynomial.polynomial.polyval(offsets, spline.coefficients[1:-1].T, tensor=False)
    low, high = np.minimum(values[:-1], values[1:]), np.maximum(values[:-1], values[1:])
    swing = np.maximum(low - inside, inside - high).max(0)
    if swing.max() <= _MOST_SWING * np.ptp(values) + 1e-9 * np.abs(values).max():
        return ()
    return (
        f"The spline through the reference swings {swing.max():.3g} past its samples after "
        f"{spline.times[swing.argmax()]:g} s, at a step, a corner or a gap. Give the file a gentler course there.",
    )
