"""The car: the paper's five-state powertrain, and the controller's model of it."""

import math
from collections.abc import Mapping
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from mfcjax.base.errors import NoGuarantee
from mfcjax.systems.parameters import data, parameter
from mfcjax.systems.piecewise import Schedule
from mfcjax.systems.plant import AbstractModel, AbstractPlant, NormalForm
from mfcjax.systems.types import Named, Scalar, Scalars

KMH = 1 / 3.6
_POWERTRAIN = ("k_c", "d_c", "tau_m", "i_G", "J_c", "J_r", "r_r")


def road(friction: Mapping[float, float] | None = None) -> Schedule:
    """From each time on, its friction holds. Before the first, and where it is NaN, the car's `mu` does."""
    friction = friction or {}
    return Schedule(np.array(list(friction), float), np.array([math.nan, *friction.values()]))


class AbstractCar(eqx.Module):
    """Table 1 of the paper, and the forces that plant and model compute alike, each from its own copy."""

    c_F: eqx.AbstractVar[Scalar]
    B_r: eqx.AbstractVar[Scalar]
    C_r: eqx.AbstractVar[Scalar]
    mu: eqx.AbstractVar[Scalar]
    tau_m: Scalar = parameter(0.02, unit="s", above=0)
    i_G: Scalar = parameter(4.49, above=0)
    J_c: Scalar = parameter(0.23, unit="kg m²", above=0)
    k_c: Scalar = parameter(5300.0, unit="N m/rad", above=0)
    d_c: Scalar = parameter(15.0, unit="N m s/rad", at_least=0)
    J_r: Scalar = parameter(3.0, unit="kg m²", above=0)
    m: Scalar = parameter(1950.0, unit="kg", above=0)
    g: Scalar = parameter(9.81, unit="m/s²", above=0)
    l_f: Scalar = parameter(1.3, unit="m", above=0)
    l_r: Scalar = parameter(1.4, unit="m", above=0)
    rho_a: Scalar = parameter(1.1, unit="kg/m³", at_least=0)
    r_r: Scalar = parameter(0.33, unit="m", above=0)
    c_w: Scalar = parameter(0.3, at_least=0)
    A_st: Scalar = parameter(2.37, unit="m²", at_least=0)
    kappa: Scalar = parameter(1e-6, name="kappa", unit="m/s", above=0)
    road: Schedule = eqx.field(default_factory=road)

    def friction(self, t: Scalar) -> Scalar:
        return jnp.where(jnp.isnan(self.road(t)), self.mu, self.road(t))

    def slip(self, omega_r: Scalar, v_x: Scalar) -> Scalar:
        def smooth_abs(x: Scalar) -> Scalar:
            return jnp.sqrt(x**2 + self.kappa**2)

        wheel, body = smooth_abs(self.r_r * omega_r), smooth_abs(v_x)
        return (self.r_r * omega_r - v_x) / ((wheel + body + smooth_abs(wheel - body)) / 2)

    def tyre_force(self, mu: Scalar, slip: Scalar) -> Scalar:
        """Pacejka's formula."""
        normal_force = self.m * self.g * self.l_f / (self.l_f + self.l_r)
        return mu * normal_force * jnp.sin(self.C_r * jnp.arctan(self.B_r * slip))

    def shaft_torque(self, y: Scalar, phi_c: Scalar, omega_r: Scalar) -> Scalar:
        return self.k_c * phi_c + self.d_c * (y - omega_r)

    def internal_rate(self, t: Scalar, y: Scalar, phi_c: Scalar, omega_r: Scalar, v_x: Scalar) -> Scalars:
        """q(ξ, η): the rates of the twist, the wheel speed and the car's speed."""
        force = self.tyre_force(self.friction(t), self.slip(omega_r, v_x))
        drag = self.rho_a * self.c_w * self.A_st / 2 * v_x * jnp.abs(v_x)
        axle_torque = 2 * self.shaft_torque(y, phi_c, omega_r) - self.r_r * force
        return y - omega_r, axle_torque / self.J_r, (force - drag) / self.m

    def coefficients(self) -> dict[str, Scalar]:
        """p₁, p₂, p₃, p_c, p_r and b of the normal form, without the friction c_F."""
        tau, d, k, J_r = self.tau_m, self.d_c, self.k_c, self.J_r
        denominator = self.i_G**2 * self.J_c * J_r * tau
        p1 = ((4 * d**2 - 2 * J_r * k) * tau - 2 * J_r * d) / denominator
        return {
            "p1": p1,
            "p2": -(2 * J_r * tau * d + self.i_G**2 * self.J_c * J_r) / denominator,
            "p3": -p1,
            "p_c": (4 * tau * d * k - 2 * J_r * k) / denominator,
            "p_r": -2 * d * self.r_r * tau / denominator,
            "b": 1 / (self.i_G * self.J_c * tau),
        }


class Vehicle(AbstractCar, AbstractPlant):
    """The true car, in physical coordinates. u is the requested torque, and y = ω_c / i_G."""

    c_F: Scalar = parameter(0.003, unit="N m s/rad", at_least=0)
    B_r: Scalar = parameter(10.3, above=0)
    C_r: Scalar = parameter(1.8, above=0)
    mu: Scalar = parameter(1.0, name="mu", above=0)
    inconsistency_kmh: Scalar = parameter(0.0, name="inconsistency_kmh", unit="km/h")
    torque_limit: Scalar = parameter(math.inf, name="torque_limit", unit="N m", above=0)
    steady_speed_kmh: Scalar = parameter(math.nan, name="steady_speed_kmh", unit="km/h", at_least=0)
    desired_start: np.ndarray = data(ndim=0, converter=np.asarray, default=0.0)  # v_x,d(0), in m/s

    units: ClassVar = {
        "y": "rad/s",
        "dy": "rad/s²",
        "u": "N m",
        "reference": "m/s",
        "T_m": "N m",
        "phi_c": "rad",
        "phi_c_hat": "rad",
        "omega_c": "rad/s",
        "omega_r": "rad/s",
        "v_x": "m/s",
        "acceleration": "m/s²",
        "gap": "m",
        "gap_error": "m",
    }

    def _rolling_at(self, v_x: Scalar) -> Named:
        """No twist, no slip, and the torque that just balances the crankshaft's friction."""
        omega_r = v_x / self.r_r
        omega_c = self.i_G * omega_r
        return {"T_m": self.c_F * omega_c, "phi_c": 0.0, "omega_c": omega_c, "omega_r": omega_r, "v_x": v_x}

    def initial_state(self) -> Named:
        return self._rolling_at(self.desired_start - self.inconsistency_kmh * KMH)  # pyright: ignore

    def saturation(self) -> Scalar:
        return self.torque_limit

    def steady_reference(self, start: Scalar) -> Scalar:
        return jnp.where(jnp.isnan(self.steady_speed_kmh), start, self.steady_speed_kmh * KMH)

    def initial_input(self) -> Scalar:
        return self.initial_state()["T_m"]

    def steady_guess(self, y: Scalar) -> Named:
        return self._rolling_at(self.r_r * y)

    def _crank_rate(self, x: Named) -> Scalar:
        shaft = self.shaft_torque(x["omega_c"] / self.i_G, x["phi_c"], x["omega_r"])
        return (x["T_m"] - 2 / self.i_G * shaft - self.c_F * x["omega_c"]) / self.J_c

    def rate(self, t: Scalar, state: Named, u: Scalar) -> Named:
        x = state
        phi_c, omega_r, v_x = self.internal_rate(t, x["omega_c"] / self.i_G, x["phi_c"], x["omega_r"], x["v_x"])
        T_m = (u - x["T_m"]) / self.tau_m
        return {"T_m": T_m, "phi_c": phi_c, "omega_c": self._crank_rate(x), "omega_r": omega_r, "v_x": v_x}

    def external_state(self, t: Scalar, state: Named, order: int) -> Scalars:
        return state["omega_c"] / self.i_G, self._crank_rate(state) / self.i_G

    def measure(self, t: Scalar, state: Named) -> Named:
        y, dy = self.external_state(t, state, 2)
        return {"y": y, "dy": dy, "omega_r": state["omega_r"], "v_x": state["v_x"]}

    def signals(self, t: Scalar, state: Named, u: Scalar) -> Named:
        slip = self.slip(state["omega_r"], state["v_x"])
        return {"slip": slip, "acceleration": self.rate(t, state, u)["v_x"], "mu": self.friction(t)}

    def relative_degree(self) -> int:
        return 2

    def perturbation_bound(self, model: "VehicleModel", max_slip: float = 2.0) -> tuple[float, float]:
        """Δ = p_r (F − F̂) + p_c (φ − φ̂) − (c_F − ĉ_F)(ξ₁/τ_m + ξ₂)/J_c, for |slip| ≤ `max_slip`."""
        if differing := [name for name in _POWERTRAIN if getattr(self, name) != getattr(model, name)]:
            raise NoGuarantee(
                f"plant.{differing[0]} differs from model.{differing[0]}, so Δ grows with the internal state η, and no "
                "bound δ + L_Δ ‖ξ‖ covers it. Study the loop's stability_margin instead."
            )
        slip = np.linspace(0, min(max_slip, 2.0), 20_001)  # |slip| ≤ 2 by its definition
        switches = {float(t) for car in (self, model) for t in car.road.times}
        force_error = max(
            jnp.abs(self.tyre_force(self.friction(t), slip) - model.tyre_force(model.friction(t), slip)).max()  # pyright: ignore
            for t in {0.0, *switches}
        )
        p = self.coefficients()
        delta = abs(p["p_r"]) * force_error + abs(p["p_c"] * model.twist_error)
        return float(delta), float(abs(self.c_F - model.c_F) / self.J_c * math.hypot(1 / self.tau_m, 1))


class _Estimate(NamedTuple):
    y: Scalar
    dy: Scalar
    phi_c: Scalar
    omega_r: Scalar
    v_x: Scalar


class VehicleModel(AbstractCar, AbstractModel):
    """What the controller believes: no crankshaft friction, another tyre, and an observer for the twist."""

    c_F: Scalar = parameter(0.0, unit="N m s/rad", at_least=0)
    B_r: Scalar = parameter(11.0, above=0)
    C_r: Scalar = parameter(1.9, above=0)
    mu: Scalar = parameter(math.nan, name="mu_hat", at_least=0, follows=lambda values, _: 0.9 * values["mu"])
    twist_error: Scalar = parameter(0.0, name="twist_error", unit="rad")  # the observer's, at the start

    integrates: ClassVar = {"phi_c_hat": "phi_c"}

    def initial_observer(self, measured: Named) -> Named:
        return {"phi_c_hat": self.twist_error}

    def observer_rate(self, t: Scalar, observer: Named, measured: Named) -> Named:
        return {"phi_c_hat": measured["y"] - measured["omega_r"]}

    def estimate(self, measured: Named, observer: Named) -> _Estimate:
        return _Estimate(phi_c=observer["phi_c_hat"], **measured)

    def normal_form(self, t: Scalar, estimate: _Estimate, order: int) -> NormalForm:
        y, dy, phi_c, omega_r, v_x = estimate
        p = self.coefficients()
        force = self.tyre_force(self.friction(t), self.slip(omega_r, v_x))
        a = p["p1"] * (y - omega_r) + p["p2"] * dy + p["p_r"] * force + p["p_c"] * phi_c  # p₃ = −p₁
        return NormalForm((y, dy), a - self.c_F / self.J_c * (y / self.tau_m + dy), p["b"])

    def nominal_rate(self, t: Scalar, estimate: _Estimate, u: Scalar) -> _Estimate:
        y, dy, *eta = estimate
        _, a, b = self.normal_form(t, estimate, 2)
        return _Estimate(dy, a + b * u, *self.internal_rate(t, y, *eta))

    def reference_gain(self) -> Scalar:
        return 1 / self.r_r
