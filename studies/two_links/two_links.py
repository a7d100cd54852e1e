"""A robot arm with two links in a level plane. It carries a load that its controller does not know of."""

import jax.numpy as jnp

import mfcjax


class TwoLinks(mfcjax.AbstractPhysicalPlant):
    p1: float = mfcjax.parameter(3.473, unit="kg m²")
    p2: float = mfcjax.parameter(0.196, unit="kg m²")
    p3: float = mfcjax.parameter(0.242, unit="kg m²")

    inputs, outputs = ("tau1", "tau2"), ("shoulder", "elbow")
    states = ("q1", "q2", "w1", "w2")
    units = {"tau1": "N m", "tau2": "N m", "shoulder": "rad", "elbow": "rad"}

    def x0(self):
        return [0.0, 0.0, 0.0, 0.0]

    def f(self, x, u):
        _, q2, w1, w2 = x
        bend, swing = self.p3 * jnp.cos(q2), self.p3 * jnp.sin(q2)
        mass = jnp.array([[self.p1 + 2 * bend, self.p2 + bend], [self.p2 + bend, self.p2]])
        losses = jnp.array([5.3 * w1 - swing * w2 * (2 * w1 + w2), 1.1 * w2 + swing * w1**2])
        return [w1, w2, *jnp.linalg.solve(mass, u - losses)]

    def h(self, x):
        return x[:2]


def two_links():
    references = {"shoulder": mfcjax.SetPoint(1.0), "elbow": mfcjax.Function(lambda t: 0.5 * jnp.cos(t))}
    k = {"shoulder": [4, 4], "elbow": [9, 6]}
    return mfcjax.Scenario(TwoLinks(3.9, 0.3, 0.36), references, model=TwoLinks(), k=k, t_end=10, settle_time=7)
