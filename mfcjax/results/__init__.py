"""A study's results. Only this package knows how they are stored, and that they may be too large to read at once."""

from mfcjax.results.column import Column
from mfcjax.results.results import Constraint, HazardThreshold, Kind, Layout, Results, findings, on_grid

__all__ = ["Column", "Constraint", "HazardThreshold", "Kind", "Layout", "Results", "findings", "on_grid"]
