"""In a running process: the wait for the first sweep of a new plant, from its class to its results."""

import importlib
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from common import standard_rows, table, timed

ROUNDS = 3
STUDY = {"axes": {"epsilon": {"log": [0.05, 0.5], "n": 64}}, "metrics": ["peak_input", "precision"]}


def cart_pole(mfcjax, jnp):
    class CartPole(mfcjax.AbstractPhysicalPlant):
        """A crane: M(q) q̈ = forces, with the cart's place as the output and a load that hangs from it."""

        cart: float = 1.0
        load: float = 0.3
        length: float = 0.5
        damping: float = 0.05

        def _accelerations(self, x, forces):
            coupling = self.load * self.length * jnp.cos(x[1])
            mass = jnp.array([[self.cart + self.load, coupling], [coupling, self.load * self.length**2]])
            return jnp.linalg.solve(mass, jnp.array(forces))

        def x0(self):
            return [0.0] * 4

        def f(self, x):
            swing = self.load * self.length * jnp.sin(x[1])
            return [*x[2:], *self._accelerations(x, [swing * x[3] ** 2, -9.81 * swing - self.damping * x[3]])]

        def g(self, x):
            return [0.0, 0.0, *self._accelerations(x, [1.0, 0.0])]

        def h(self, x):
            return x[0]

    return mfcjax.Scenario(CartPole(), mfcjax.SetPoint([1.0]), model=CartPole(load=0.25), t_end=10, settle_time=7)


def masses(mfcjax, jnp, count):
    root = np.random.default_rng(0).normal(size=(count, count))
    springs = root @ root.T / count + np.eye(count)

    class Masses(mfcjax.AbstractPhysicalPlant):
        """Every mass is tied to every other by a spring and a damper, and to the ground by a hardening spring."""

        stiffness: float = 1.0
        damping: float = 0.5

        def x0(self):
            return np.zeros(2 * count)

        def f(self, x):
            q, v = x[:count], x[count:]
            return jnp.concatenate([v, -springs @ (self.stiffness * q + self.damping * v) - q**3])

        def g(self, x):
            return np.eye(2 * count)[count]

        def h(self, x):
            return x[0]

    return mfcjax.Scenario(Masses(), mfcjax.SetPoint([1.0]), model=Masses(stiffness=0.9), t_end=10, settle_time=7)


def from_the_tests():
    sys.path.append(str(Path(__file__).parents[1] / "tests" / "support"))
    return importlib.import_module("cases")


PLANTS = {
    "the car": lambda mfcjax, jnp: mfcjax.cruise.acceleration(),
    "a crane of 4 states, with a mass matrix": cart_pole,
    "18 coupled states": lambda *libraries: masses(*libraries, 9),
    "40 coupled states": lambda *libraries: masses(*libraries, 20),
    "`rod(150)`": lambda *_: from_the_tests().rod(150),
    "`dense(80)`": lambda *_: from_the_tests().dense(80),
}
DIFFRAX = "plain diffrax compiles the car"


def measure(name):
    """The libraries are imported, and JAX has computed something."""
    import jax.numpy as jnp
    import peers
    import xarray as xr

    import mfcjax

    assert mfcjax.sweep and mfcjax.cruise and xr.DataArray(np.ones(1), {"x": [0]}) and jnp.ones(1)
    if name == DIFFRAX:
        solve = peers.plain_diffrax()
        return timed(lambda: solve(standard_rows()[:64]))[0] - timed(lambda: solve(standard_rows()[:64]))[0], "xla"
    seconds, results = timed(lambda: mfcjax.sweep(PLANTS[name](mfcjax, jnp), **STUDY))
    assert (results["status"] == "ok").all()
    return seconds, mfcjax.findings(results)["backend"]


def in_a_new_process(name):
    with tempfile.TemporaryDirectory() as cache:
        printed = subprocess.check_output([sys.executable, __file__, name], env=os.environ | {"MFCJAX_CACHE": cache})
    return json.loads(printed)


if __name__ == "__main__" and sys.argv[1:]:
    print(json.dumps(measure(sys.argv[1])))
elif __name__ == "__main__":
    rounds = [{name: in_a_new_process(name) for name in (DIFFRAX, *PLANTS)} for _ in range(ROUNDS)]
    waits = {name: np.median([found[name][0] for found in rounds]) for name in rounds[0]}
    rows = [(name, rounds[0][name][1], f"{s:.2f}", f"{s / waits['the car']:.1f}") for name, s in waits.items()]
    table(("", "back end", "seconds", "times the car's"), *rows)
