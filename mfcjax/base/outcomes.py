"""The names in results that every layer knows, from the solver to the report. Importing them needs no JAX."""

import enum

MARGIN = "stability_margin"
PROMISE = 1e-3
"""A metric is right within this part of it, plus its floor."""
GRADIENT_PROMISE = 1e-2
"""A metric's relative sensitivities are right within this part of the largest."""
ESTIMATE = "error_estimate"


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
