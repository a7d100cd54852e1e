"""The EMPS ball-screw axis, as fitted to its public log. At rest its dry friction acts as a strong damper."""

import functools

import jax.numpy as jnp

import mfcjax

RIG = {"controller": "mfc_observer", "sample_time": 1e-3, "delay_samples": 1, "actuator.min": -10, "actuator.max": 10}


class Axis(mfcjax.AbstractPhysicalPlant):
    """The input is in volts."""

    mass: float = 94.097
    viscous: float = 194.43
    dry: float = 21.448
    offset: float = -3.435

    def x0(self):
        return [0.0, 0.0]

    def f(self, x):
        return [x[1], -(self.viscous * x[1] + self.dry * jnp.tanh(x[1] / 1e-3) + self.offset) / self.mass]

    def g(self, x):
        return [0.0, 35.15 / self.mass]

    def h(self, x):
        return x[0]


def _move(t):
    share = jnp.clip(t - 0.1, 0, 1)
    return 0.05 * share**3 * (10 - 15 * share + 6 * share**2)


@functools.cache
def axis():
    """A move of 50 mm in a second."""
    return mfcjax.Scenario(Axis(), mfcjax.Function(_move), k=[100, 20], t_end=1.5, settle_time=0)
