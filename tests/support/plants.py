"""Small plants whose behaviour has a closed form."""

import functools

import jax.numpy as jnp

import mfcjax

GAINS = {1: (2.0,), 2: (2.0, 3.0), 3: (6.0, 11.0, 6.0), 4: (24.0, 50.0, 35.0, 10.0)}  # poles at −1, −2, …


def chain_of(order):
    class Chain(mfcjax.AbstractNormalFormPlant):
        """y⁽ⁿ⁾ = drift + gain·u + Δ, with Δ = push + slope·y + square·y² + a pulse + a switching part."""

        y0: float = 0.0
        drift: float = 0.5
        gain: float = mfcjax.parameter(2.0, above=0)
        push: float = 0.0
        slope: float = 0.0
        square: float = 0.0
        pulse: mfcjax.Schedule = None

        def xi0(self):
            return [self.y0, *[0.0] * (order - 1)]

        def a(self, xi, eta):
            return self.drift

        def b(self, xi, eta):
            return self.gain

        def delta(self, xi, eta, t):
            return self.push + self.slope * xi[0] + self.square * xi[0] ** 2 + self.pulse(t)

    return Chain


@functools.cache
def chain(order=2):
    plant = chain_of(order)(pulse=mfcjax.Schedule([100.0 + i for i in range(4)], [0.0] * 5))
    return mfcjax.Scenario(plant, mfcjax.SetPoint([1.0]), k=GAINS[order], epsilon=0.1, t_end=30, settle_time=25)


class Reactor(mfcjax.AbstractPhysicalPlant):
    """Van de Vusse's."""

    def x0(self):
        return [3.0, 1.11702]

    def f(self, x):
        return [-5 / 6 * x[0] - x[0] ** 2 / 6, 5 / 6 * x[0] - 5 / 3 * x[1]]

    def g(self, x):
        return [10 - x[0], -x[1]]

    def h(self, x):
        return x[1]


class Internal(mfcjax.AbstractNormalFormPlant):
    """ẏ = η + (2 + cos y) u + 0.3, with the internal dynamics η̇ = pole·η + y."""

    pole: float = -2.0

    def xi0(self):
        return [0.0]

    def eta0(self):
        return [1.0]

    def a(self, xi, eta):
        return eta[0]

    def b(self, xi, eta):
        return 2 + jnp.cos(xi[0])

    def q(self, xi, eta):
        return self.pole * eta + xi[0]

    def delta(self, xi, eta, t):
        return 0.3
