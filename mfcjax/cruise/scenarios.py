"""The cruise scenarios. The paper gives no horizons and no overtaking reference: those are our choice."""

import functools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from mfcjax.base.errors import InputError
from mfcjax.controllers.feedback import PI
from mfcjax.cruise.profile import SpeedProfile
from mfcjax.cruise.vehicle import KMH, Vehicle, VehicleModel, road
from mfcjax.scenario import Gauge, Hazard, Scenario
from mfcjax.systems.metrics import Peak
from mfcjax.systems.parameters import parameter
from mfcjax.systems.references import AbstractReference, SetPoint, Spline
from mfcjax.systems.types import Named, Scalar, Scalars

WORDS = {
    "mu": "friction μ",
    "mu_hat": "friction estimate",
    "inconsistency_kmh": "initial inconsistency",
    "steady_speed_kmh": "steady speed",
    "speed_error_kmh": "speed error",
    "wheel_speed_kmh": "wheel speed",
}
"""How figures and reports name the car's parameters, metrics and signals. Their units are shown beside them."""

_METRICS = {
    "peak_torque": Peak("T_m", "N m"),
    "peak_input": Peak("u", "N m"),
    "peak_slip": Peak("slip"),
    "peak_twist": Peak("phi_c", "rad"),
    "peak_acceleration": Peak("acceleration", "m/s²"),
    "precision": Peak("error", "rad/s", settled=True),
    "state_error": Peak("state_error", settled=True),
    "speed_error_kmh": Peak(lambda s: (s["v_x"] - s["reference"]) / KMH, "km/h", settled=True),
}


def _slip_at_peak_force(values: Mapping[str, Any]) -> Any:
    return np.tan(np.pi / 2 / np.maximum(values["plant.C_r"], 1)) / values["plant.B_r"]


def _cruise(
    reference: AbstractReference,
    start: float,
    inconsistency_kmh: float,
    t_end: float,
    mu: Mapping[float, float] | None = None,
    mu_hat: Mapping[float, float] | None = None,
    kappa: float = 1e-6,
    settle_time: float = 10.0,
    metrics: Mapping[str, Peak] = {},
    shown: tuple[str, ...] = ("T_m", "error", "y", "slip"),
) -> Scenario:
    plant = Vehicle(
        inconsistency_kmh=inconsistency_kmh,
        desired_start=np.array(start),
        steady_speed_kmh=abs(float(start)) * 3.6,
        road=road(mu),
        kappa=kappa,
    )
    model = VehicleModel(road=road(mu_hat), kappa=kappa)
    b0 = model.i_G / (model.tau_m * model.J_r)  # the paper prints its reciprocal
    scenario = Scenario(
        plant,
        reference,
        model=model,
        t_end=t_end,
        settle_time=settle_time,
        k=(1, 2),
        epsilon=0.15,
        metrics={**_METRICS, **metrics},
        pi=PI(a=(0.0, 1 / model.tau_m), b0=b0, k_p=0.65, k_i=0.16),
        shown=shown,
        hazards=[Hazard("lost traction", "peak_slip", _slip_at_peak_force)],
        gauge=Gauge("wheel_speed_kmh", "km/h", lambda values: values["plant.r_r"] / KMH),
    )
    scenario.given_gains.clear()  # they are the paper's
    return scenario


def _knots(kmh: Mapping[float, float]) -> Spline:
    return Spline.smoothstep(list(kmh), np.array(list(kmh.values())) * KMH)


@functools.cache
def acceleration() -> Scenario:
    """From 70 km/h, follow a smoothstep from 90 to 120 km/h in 15 s."""
    return _cruise(_knots({0: 90, 15: 120}), 90 * KMH, 20.0, 25.0)


@functools.cache
def deceleration() -> Scenario:
    """From 130 km/h, follow a smoothstep from 120 to 90 km/h in 15 s."""
    return _cruise(_knots({0: 120, 15: 90}), 120 * KMH, -10.0, 25.0)


@functools.cache
def overtaking() -> Scenario:
    """Up to 120 km/h and back to 90, with a wet stretch (μ = 0.5, μ̂ = 0.4) from 10 s to 25 s."""
    mu, mu_hat = {10.0: 0.5, 25.0: math.nan}, {10.0: 0.4, 25.0: math.nan}
    return _cruise(_knots({0: 90, 15: 120, 20: 120, 35: 90}), 90 * KMH, 20.0, 40.0, mu, mu_hat)


@functools.cache
def set_point() -> Scenario:
    """Cruise at 90 km/h, until the set-point jumps to 100 km/h at 5 s."""
    return _cruise(SetPoint((90 * KMH, 100 * KMH), (5.0,)), 90 * KMH, 0.0, 25.0, settle_time=15.0)


class GapKeeper(AbstractReference):
    """A reference made at run time: an outer loop that keeps the gap to a lead car.

    It commands a speed v with a = v̇ and lag·ȧ = gap_gain·e + speed_gain·(v_lead − v_x) − a.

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


@functools.cache
def following() -> Scenario:
    """From 80 km/h, keep the gap to a lead car that goes from 90 up to 110 and down to 70 km/h."""
    reference = GapKeeper(_knots({10: 90, 20: 110, 25: 110, 40: 70}))
    metrics = {"gap_error": Peak("gap_error", "m", settled=True)}
    return _cruise(reference, 90 * KMH, 10.0, 50.0, metrics=metrics, shown=("T_m", "error", "y", "gap_error"))


def _check_friction(name: str, friction: Mapping[float, float] | None) -> None:
    if friction and not all(0 < value < math.inf for value in friction.values()):
        raise InputError(
            f"Each {name} of the road must be a finite number above 0, but they are {list(friction.values())}."
        )


def cycle(
    profile: SpeedProfile, *, mu: Mapping[float, float] | None = None, mu_hat: Mapping[float, float] | None = None
) -> Scenario:
    """Follow a speed profile, joined by PCHIP.

    `mu` and `mu_hat` map times to the friction, and to its estimate, from then on. Before the first time the
    parameter of the same name holds. `mu_hat` is 0.9 × `mu` by default; pass `{}` for an estimate that stays.
    """
    if not isinstance(profile, SpeedProfile):
        raise InputError("profile must come from read_profile(path) or SpeedProfile.from_arrays(time, speed, unit).")
    _check_friction("mu", mu)
    _check_friction("mu_hat", mu_hat)
    if mu and mu_hat is None:
        mu_hat = {time: 0.9 * value for time, value in mu.items()}
    reference = Spline.pchip(profile.time, profile.speed)
    return _cruise(reference, profile.speed[0], 0.0, profile.duration_s, mu, mu_hat, kappa=0.1)


BUILT_IN = {make.__name__: make for make in (acceleration, deceleration, overtaking, set_point, following)}
