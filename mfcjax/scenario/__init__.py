"""A scenario, which `assembly` builds, `checks` examines, `features` switches on and `names` spells for users."""

from mfcjax.base.outcomes import MARGIN
from mfcjax.scenario.scenario import Gauge, Hazard, Scenario

__all__ = ["MARGIN", "Gauge", "Hazard", "Scenario"]
