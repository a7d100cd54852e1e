"""Plants with an actuator or with y alone measured. Their right values are from SciPy's LSODA at rtol 1e-11."""

import functools

import control
import jax.numpy as jnp

import mfcjax

METRICS = ["peak_input", "precision", "iae", "rms_error", "input_energy"]


class Mass(mfcjax.AbstractPhysicalPlant):
    damping: float = 1.0
    load: float = 0.2

    def x0(self):
        return [0.0, 0.0]

    def f(self, x):
        return [x[1], -self.damping * x[1] - self.load]

    def g(self, x):
        return [0.0, 1.0]

    def h(self, x):
        return x[0]


@functools.cache
def mass():
    pi = mfcjax.PI(a=(0.0, 4.0), b0=1.0, k_p=6.0, k_i=3.0)
    return mfcjax.Scenario(Mass(), mfcjax.SetPoint(1.0), model=Mass(load=0.0), t_end=10, settle_time=5, pi=pi)


CART = {
    "plant.damping": 0,
    "model.damping": 0,
    "plant.load": 0.05,
    "reference.values1": 5,
    "epsilon": 0.05,
    "t_end": 30,
    "settle_time": 20,
    "actuator.min": -0.3,
    "actuator.max": 0.3,
}


class Car(mfcjax.AbstractPhysicalPlant):
    """Åström and Murray's, in fourth gear."""

    m: float = 2000.0
    grade: float = 4.0

    def x0(self):
        return [20.0]

    def f(self, x, t):
        slope = jnp.radians(self.grade) * jnp.clip(t - 5, 0, 1)
        return -0.098 - 0.4992 * x**2 / self.m - 9.8 * jnp.sin(slope)

    def g(self, x):
        return 2280 * (1 - 0.4 * (12 * x / 420 - 1) ** 2) / self.m

    def h(self, x):
        return x[0]


@functools.cache
def throttle():
    return mfcjax.Scenario(
        Car(), mfcjax.SetPoint(20.0), model=Car(1600.0, 0.0), k=[0.5], epsilon=0.01, t_end=30, settle_time=10
    )


@functools.cache
def lag():
    return mfcjax.Scenario(control.tf([1], [1, 2, 1]), mfcjax.SetPoint(1.0), k=[9, 6], t_end=5, settle_time=3)


LIMITED = {"actuator.lag": 0.02, "actuator.rate": 5, "actuator.min": -2, "actuator.max": 2}
THROTTLE = {"actuator.min": 0, "actuator.max": 1}
ADRC = {"controller": "single_loop_observer", "epsilon": 1, "observer_epsilon": 1 / 30}
ROWS = {
    "lag": (mass, {"epsilon": 0.05, "actuator.lag": 0.02}, [1.70734, 0.0409273, 2.00442, 0.0142300, 1.31589]),
    "rate": (mass, {"epsilon": 0.2, **LIMITED}, [2.15925, 0.0484193, 2.08844, 0.0201497, 1.41864]),
    "uphill": (throttle, THROTTLE, [0.834505, 0.0175803, 0.432977, 0.0175803, 17.1681]),
    "downhill": (throttle, THROTTLE | {"plant.grade": -4}, [363.355, 10.2882, 131.778, 6.78869, 0.179429]),
    "single loop": (mass, CART | {"controller": "single_loop"}, [2000, 4.26980, 79.0052, 2.89213, 2.69982]),
    "windup": (mass, CART | {"hedge": 0}, [1646.82, 4.11580, 77.0548, 2.74435, 2.69981]),
    "hedge": (mass, CART | {"hedge": 1}, [5.02350, 0.000126422, 22.3146, 0.000125146, 0.684359]),
    "adrc": (lag, ADRC, [9, 0.00108700, 0.682316, 0.000453450, 13.1877]),
    "mfc observer": (
        lag,
        {"controller": "mfc_observer", "epsilon": 0.2, "observer_epsilon": 0.005},
        [9, 0.00123243, 0.666742, 0.000373973, 14.2997],
    ),
}
