"""A scenario, and the loops that it offers.

scenario     the user's type: parameters by name, metrics and controllers
assembly     its parts wired into a closed loop, with the optional ones switched on
checks       mistakes in the parts, and in a parameter's name or value
parametric   a loop as a function of its parameters, which is all that a kernel needs
"""

from mfcjax.base.outcomes import MARGIN
from mfcjax.scenario.scenario import Gauge, Hazard, Scenario

__all__ = ["MARGIN", "Gauge", "Hazard", "Scenario"]
