"""A reference made at run time: an outer loop that keeps the gap to a lead car."""

from mfcjax.systems.parameters import parameter
from mfcjax.systems.references import AbstractReference
from mfcjax.systems.types import Named, Scalar, Scalars


class GapKeeper(AbstractReference):
    """It commands a speed v with a = v̇ and lag·ȧ = gap_gain·e + speed_gain·(v_lead − v_x) − a.

    e = gap − standstill_gap − headway·v_x. The command starts at the lead car's speed, whatever our own.
    """

    lead: AbstractReference
    initial_gap: Scalar = parameter(40.0, unit="m", above=0)
    standstill_gap: Scalar = parameter(5.0, unit="m", at_least=0)
    headway: Scalar = parameter(1.5, unit="s", at_least=0)
    gap_gain: Scalar = parameter(0.2, unit="1/s²", above=0)
    speed_gain: Scalar = parameter(0.6, unit="1/s", at_least=0)
    lag: Scalar = parameter(0.3, unit="s", above=0)

    def _lead_speed(self, t: Scalar) -> Scalar:
        return self.lead.derivatives(t, {}, {}, 0)[0]

    def initial_state(self, measured: Named) -> Named:
        return {"gap": self.initial_gap, "v_command": self._lead_speed(0.0), "a_command": 0.0}

    def signals(self, t: Scalar, state: Named, measured: Named) -> Named:
        wanted = self.standstill_gap + self.headway * measured["v_x"]
        return {"v_lead": self._lead_speed(t), "gap_error": state["gap"] - wanted}

    def rate(self, t: Scalar, state: Named, measured: Named) -> Named:
        closing = self._lead_speed(t) - measured["v_x"]
        wanted = self.gap_gain * self.signals(t, state, measured)["gap_error"] + self.speed_gain * closing
        jerk = (wanted - state["a_command"]) / self.lag
        return {"gap": closing, "v_command": state["a_command"], "a_command": jerk}

    def derivatives(self, t: Scalar, state: Named, measured: Named, order: int) -> Scalars:
        return state["v_command"], state["a_command"], self.rate(t, state, measured)["a_command"]
