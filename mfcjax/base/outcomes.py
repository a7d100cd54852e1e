"""The names in results that every layer knows, from the solver to the report. Importing them needs no JAX."""

import enum

MARGIN = "stability_margin"
PHASE_MARGIN = "phase_margin"
GAIN_MARGIN = "gain_margin"
DELAY_MARGIN = "delay_margin"
SENSITIVITY_PEAK = "sensitivity_peak"
LOOP_MARGINS = (PHASE_MARGIN, GAIN_MARGIN, DELAY_MARGIN, SENSITIVITY_PEAK)
"""Each is the worst over a run, of the loop that is frozen at one moment. Any of them can be infinite."""
FROZEN_GROWTH = "frozen growth"
"""The largest real part of any frozen loop's poles, or 0 if all are stable. It guides a tuner, and is no user's."""
LOOP_UNITS = {MARGIN: "1/s", PHASE_MARGIN: "°", GAIN_MARGIN: "", DELAY_MARGIN: "s", SENSITIVITY_PEAK: ""}
"""Of the metrics that come from the linearised loop, and from no signal."""
LARGER_IS_BETTER = (MARGIN, PHASE_MARGIN, GAIN_MARGIN, DELAY_MARGIN)
POOR_SENSITIVITY = 2.0
"""A loop whose sensitivity peak is higher is too near to instability."""
LEAST_GROWTH = 1e-5
"""A loop is unstable if it grows by more over a run. A pole at zero comes out within rounding of it."""
PROMISE = 1e-3
"""A metric is right within this part of it, plus its floor."""
MARGIN_PROMISE = 1e-2
"""The same for the `LOOP_MARGINS`, which have no floor."""
GRADIENT_PROMISE = 1e-2
"""A metric's relative sensitivities are right within this part of the largest."""
ESTIMATE = "error_estimate"


def bare(name: str) -> str:
    """A metric's name or a signal's, without that of its input or output: `precision` for `elbow.precision`."""
    return name.rpartition(".")[2]


class Status(enum.IntEnum):
    ok = 0
    diverged = 1
    step_limit = 2
    invalid = 3


class Verdict(enum.StrEnum):
    """On a fitted parameter. Only one that is `determined` has an interval."""

    determined = "determined"
    undetermined = "undetermined"
    on_bound = "on a bound"
    ambiguous = "ambiguous"
