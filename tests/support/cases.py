"""Scenarios that are hard in one way each, for tests and benchmarks. Each function gives one."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.ndimage import map_coordinates

import mfcjax


class Integrator(mfcjax.AbstractNormalFormPlant):
    """ẏ = u + Δ, from rest. A subclass gives Δ."""

    def xi0(self):
        return [0.0]

    def a(self, xi, eta):
        return 0.0

    def b(self, xi, eta):
        return 1.0


class Cubic(mfcjax.AbstractPhysicalPlant):
    push: float = 1.0

    def x0(self):
        return [0.1, 0.0]

    def f(self, x):
        return [x[1], self.push * x[1] ** 3]

    def g(self, x):
        return [0.0, 1.0]

    def h(self, x):
        return x[0]


def escape():
    return mfcjax.Scenario(Cubic(), mfcjax.SetPoint(0.0), model=Cubic(0.0), k=[1, 1], t_end=10, settle_time=5)


class Beam(mfcjax.AbstractPhysicalPlant):
    """`spin` is the centrifugal force on the ball, which the textbook's design leaves out."""

    spin: float = 0.0
    coupling: float = 0.0

    def x0(self):
        return [0.5, 0.0, 0.0, 0.0]

    def f(self, x):
        return [x[1], self.spin * x[0] * x[3] ** 2 - 7 * jnp.sin(x[2]), x[3], self.coupling * x[0] * x[3] ** 2]

    def g(self, x):
        return [0.0, 0.0, 0.0, 1.0]

    def h(self, x):
        return x[0]


def beam(plant=None):
    wave = mfcjax.Function(lambda t: jnp.cos(0.2 * np.pi * t))
    return mfcjax.Scenario(plant or Beam(coupling=0.5), wave, model=Beam(), k=[16, 32, 24, 8], t_end=20, settle_time=10)


def power_table():
    ratio, pitch = np.meshgrid(np.arange(2, 13.1, 0.5), np.arange(36.0), indexing="ij")
    inverse = 1 / (ratio + 0.08 * pitch) - 0.035 / (pitch**3 + 1)
    return 0.5176 * (116 * inverse - 0.4 * pitch - 5) * np.exp(-21 * inverse) + 0.0068 * ratio


class Rotor(mfcjax.AbstractPhysicalPlant):
    """A wind turbine whose pitch holds its speed. The table is continuous, but its slope is in a and b."""

    gust: float = 4.0

    def x0(self):
        return [1.2, 8.5]

    def g(self, x):
        return [0.0, 5.0]

    def h(self, x):
        return x[0]

    def f(self, x, t):
        wind = 14 + self.gust * jnp.exp(-(((t - 15) / 3) ** 2))
        share = map_coordinates(
            jnp.asarray(power_table()), [(x[0] * 63 / wind - 2) / 0.5, x[1]], order=1, mode="nearest"
        )
        return [(0.5 * 1.225 * np.pi * 63**2 * wind**3 * share / x[0] - 4.18e6) / 4.38e7, -5 * x[1]]


def rotor():
    return mfcjax.Scenario(
        Rotor(), mfcjax.SetPoint(1.267), model=Rotor(0.0), k=[0.5, 0.5], epsilon=0.6, t_end=40, settle_time=10
    )


class Spool(mfcjax.AbstractPhysicalPlant):
    spring: float = 1e5
    damper: float = 300.0

    def x0(self):
        return [0.0, 0.0]

    def f(self, x):
        return [x[1], -2 * x[1] - jnp.where(x[0] > 0.01, self.spring * (x[0] - 0.01) + self.damper * x[1], 0.0)]

    def g(self, x):
        return [0.0, 1.0]

    def h(self, x):
        return x[0]


def spool():
    dent = mfcjax.Peak(lambda s: jnp.maximum(s["y"] - 0.01, 0), "m")
    return mfcjax.Scenario(
        Spool(),
        mfcjax.SetPoint(0.0102),
        model=Spool(0.0, 0.0),
        k=[100, 12],
        epsilon=0.5,
        t_end=1.5,
        settle_time=0.4,
        metrics={"dent": dent},
    )


def by_bisection(v):
    """The root of m + m³ = v. JAX gives it no slope."""

    def halved(_, ends):
        middle = sum(ends) / 2
        above = middle + middle**3 > v
        return jnp.where(above, ends[0], middle), jnp.where(above, middle, ends[1])

    return sum(jax.lax.fori_loop(0, 56, halved, (-20.0, 20.0))) / 2


class Implicit(Cubic):
    def x0(self):
        return [0.0, 0.0]

    def f(self, x):
        return [x[1] + 6 * by_bisection(x[0]), 0.0]


def implicit():
    return mfcjax.Scenario(Implicit(), mfcjax.SetPoint(0.1), k=[1, 2], epsilon=0.5, t_end=10, settle_time=5)


def disturbed(delta):
    """ẏ = u + delta(plant, y), where the plant has `level` and `full`, both 49."""

    class Disturbed(Integrator):
        level: float = 49.0
        full: float = 49.0

        def delta(self, xi, eta, t):
            return delta(self, xi[0])

    return mfcjax.Scenario(Disturbed(), mfcjax.SetPoint(1.0), t_end=4, settle_time=3)


def tie():
    return disturbed(lambda p, y: jnp.where(p.level / p.full >= 1, 5.0, 0.0) + y / p.full)


def brim():
    return disturbed(lambda p, y: jnp.sqrt(2 * 9.81 * (1 - p.level / p.full)) + y / p.full)


def newton():
    def root(a):
        return jax.lax.while_loop(lambda x: jnp.abs(x * x - a) > 1e-12 * a, lambda x: (x + a / x) / 2, a + 1)

    return disturbed(lambda p, y: jax.vmap(root)(jnp.stack([1 + y**2, 2 + y**2])).sum())


class Pendulum(mfcjax.AbstractPhysicalPlant):
    weight: float = 9.0

    def x0(self):
        return [0.5, 0.0]

    def f(self, x):
        return [x[1], -self.weight * jnp.sin(x[0]) - 0.3 * x[1]]

    def g(self, x):
        return [0.0, 2.0]

    def h(self, x):
        return x[0]


def pendulum():
    return mfcjax.Scenario(Pendulum(), mfcjax.Function(lambda t: jnp.sin(t)), k=[4, 4], t_end=10, settle_time=5)


class Servo(Cubic):
    def x0(self):
        return [0.0, 0.0]

    def f(self, x):
        return [x[1], -x[1]]


def ramp():
    return mfcjax.Scenario(Servo(), mfcjax.Function(lambda t: 1.0 * t), k=[9, 6], epsilon=1, t_end=10, settle_time=8)


def with_internal(size, flow):
    class Large(mfcjax.AbstractNormalFormPlant):
        pace: float = 1.0

        def xi0(self):
            return [0.0]

        def eta0(self):
            return [0.0] * size

        def a(self, xi, eta):
            return -(xi[0] ** 3)

        def b(self, xi, eta):
            return 1.0

        def q(self, xi, eta):
            return self.pace * flow(eta) + 20 * xi[0] * np.eye(size)[0]

        def delta(self, xi, eta, t):
            return 0.1 * eta[0]

    return mfcjax.Scenario(Large(), mfcjax.SetPoint(1.0), t_end=10, settle_time=5)


def rod(size):
    """Heat in a rod that starts cold."""
    return with_internal(size, lambda eta: 20 * jnp.diff(jnp.pad(eta, 1), 2))


def masses(count):
    """A chain of them on springs, at rest. Its first is pulled by the output, and pulls back."""

    def flow(eta):
        places, speeds = eta[count:], eta[:count]
        return jnp.concatenate([20 * jnp.diff(jnp.pad(places + 0.05 * speeds, 1), 2), speeds])

    return with_internal(2 * count, flow)


def dense(size):
    matrix = np.random.default_rng(0).normal(size=(size, size)) / size**0.5 - 3 * np.eye(size)
    return with_internal(size, lambda eta: matrix @ eta)
