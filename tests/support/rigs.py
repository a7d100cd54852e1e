"""Rigs to fit, with logs that are simulated without mfcjax: by a closed form, or by Runge and Kutta's method."""

import jax.numpy as jnp
import numpy as np
from scipy.signal import lfilter

import mfcjax


def noise(rng, shape, deviation, correlation):
    """Stationary from the first sample on, along the last axis."""
    fresh = rng.standard_normal(shape)
    fresh[..., 1:] *= np.sqrt(1 - correlation**2)
    return deviation * lfilter([1], [1, -correlation], fresh)


class Heater(mfcjax.AbstractPhysicalPlant):
    gain: float = 0.5
    tau: float = mfcjax.parameter(30.0, unit="s")
    efficiency: float = 1.0

    states = ("T",)
    units = {"y": "°C", "T": "°C", "u": "%"}

    def x0(self):
        return [20.0]

    def f(self, x, u):
        return [(self.efficiency * self.gain * u - (x[0] - 20)) / self.tau]

    def h(self, x):
        return x[0]


HEATER = {"plant.gain": 0.8, "plant.tau": 60.0, "actuator.delay": 7.3, "initial.T": 23.0}
HEATER_BOUNDS = {"plant.gain": [0.1, 5], "plant.tau": [5, 500], "actuator.delay": [0, 30], "initial.T": [10, 40]}


def heater():
    return mfcjax.Scenario(Heater(), mfcjax.SetPoint(40.0), t_end=200, settle_time=100, k=[0.02], epsilon=1.0)


def heater_output(t, input_time, u, truth=HEATER, before=0.0):
    """The sum of the responses to each step of the held input."""
    gain, tau, delay, start = (truth[name] for name in HEATER)
    y = 20 + gain * before + (start - 20 - gain * before) * np.exp(-t / tau)
    for time, step in zip(input_time, np.diff(u, prepend=before), strict=True):
        if step:
            y = y - gain * step * np.expm1(-np.maximum(t - time - delay, 0) / tau)
    return y


def heater_log(seed, correlation=0.0, deviation=0.3, samples=900, truth=HEATER):
    rng, t = np.random.default_rng(seed), np.arange(float(samples))
    u = np.append(0, rng.uniform(0, 60, samples // 75))[(t // 75).astype(int)]
    return {"t": t, "u": u, "y": heater_output(t, t, u, truth) + noise(rng, samples, deviation, correlation)}


class Motor(mfcjax.AbstractPhysicalPlant):
    """With `toppling`, it holds up a pendulum."""

    gain: float = 10.0
    damping: float = 1.0
    friction: float = 1.0
    toppling: float = 0.0
    load: mfcjax.Schedule = mfcjax.Schedule([5.5], [0.0, 0.0])

    states = ("angle", "speed")
    units = {"y": "rad", "u": "V"}

    def x0(self):
        return [0.0, 0.0]

    def f(self, x, u, t):
        losses = self.damping * x[1] + self.friction * jnp.tanh(x[1] / 0.1) + self.load(t)
        return [x[1], self.gain * u + self.toppling * jnp.sin(x[0]) - losses]

    def h(self, x):
        return x[0]


MOTOR = {"plant.gain": 20.0, "plant.damping": 2.0, "plant.friction": 3.0}
MOTOR_BOUNDS = {"plant.gain": [2, 100], "plant.damping": [0.1, 20], "plant.friction": [0, 10]}


def motor():
    return mfcjax.Scenario(Motor(), mfcjax.SetPoint(1.0), t_end=5)


def motor_logs(seed, count, correlation=0.0, deviation=0.005, toppling=0.0, load=0.0, samples=2000):
    """Under a lead controller at 100 Hz, which feeds the sensor's noise into the input."""
    rng, period, substeps = np.random.default_rng(seed), 0.01, 4
    gain, damping, friction = MOTOR.values()
    wanted = np.repeat(rng.uniform(-1, 1, (count, samples // 80 + 1)), 80, 1)
    y, u = noise(rng, (count, samples), deviation, correlation), np.zeros((count, samples))
    x, lagging, h = np.zeros((2, count)), np.zeros(count), period / substeps

    def rate(x, push):
        return np.array([x[1], push + toppling * np.sin(x[0]) - damping * x[1] - friction * np.tanh(x[1] / 0.1)])

    for k in range(samples):
        y[:, k] += x[0]
        lagging += 0.3 * (y[:, k] - lagging)
        u[:, k] = 3 * (wanted[:, k] - y[:, k]) - 15 * (y[:, k] - lagging)
        push = gain * u[:, k] - load * (k >= 550)
        for _ in range(substeps):
            a = rate(x, push)
            b = rate(x + h / 2 * a, push)
            c = rate(x + h / 2 * b, push)
            x = x + h / 6 * (a + 2 * b + 2 * c + rate(x + h * c, push))
    return [{"t": period * np.arange(samples), "u": u[i], "y": y[i]} for i in range(count)]


class Tanks(mfcjax.AbstractPhysicalPlant):
    a: float = 0.1
    b: float = 0.1
    c: float = 0.1
    d: float = 0.5
    e: float = 0.0

    units = {"y": "V", "u": "V"}

    def x0(self):
        return [5.0, 5.0]

    def f(self, x, u):
        spill, root = jnp.maximum(x - 10, 0), jnp.sqrt(jnp.maximum(x, 1e-9))
        lower = self.a * root[0] + self.d * spill[0] - self.b * root[1] + self.e * x[1] - spill[1]
        return [self.c * u - self.a * root[0] - spill[0], lower]

    def h(self, x):
        return x[1]


TANKS_BOUNDS = {f"plant.{name}": [0.01, 0.2] for name in "abc"} | {"plant.d": [0, 1], "plant.e": [-0.02, 0.02]}
TANKS_BOUNDS |= {"initial.x1": [1, 10], "initial.x2": [4, 6]}


def fit_tanks(file, **more):
    log, validation = (
        {"file": str(file), "input": f"u{part}", "output": f"y{part}", "time_step": 4} for part in ("Est", "Val")
    )
    scenario = mfcjax.Scenario(Tanks(), mfcjax.SetPoint(5.0), t_end=1000)
    return mfcjax.fit(scenario, log, TANKS_BOUNDS, validation=validation, **more)
