"""Rigs to fit, with logs that are simulated without mfcjax: by a closed form, or by Runge and Kutta's method."""

import functools

import jax.numpy as jnp
import numpy as np
import several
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


class FourTanks(several.Tanks):
    """A `tap` runs into the lower left tank. The right level is read in units of 1/`scale` cm."""

    scale: float = 1.0
    tap: mfcjax.Logged = mfcjax.Logged(0.0)

    units = {"left": "cm", "right": "cm", "pump1": "V", "pump2": "V", "tap": "ml/s"}

    def f(self, x, t):
        return super().f(x).at[0].add(self.tap(t) / 28)

    def h(self, x):
        return [x[0], self.scale * x[1]]


FOUR_TANKS = {"plant.leak": 1.1, "plant.split1": 0.65, "plant.split2": 0.55, "pump1.actuator.delay": 3.0}
FOUR_TANKS |= {"pump2.actuator.lag": 8.0, "initial.x3": 2.5, "right.bias.y": 0.4}
FOUR_TANKS_BOUNDS = {"plant.leak": [0.5, 2], "plant.split1": [0.3, 0.9], "plant.split2": [0.3, 0.9]}
FOUR_TANKS_BOUNDS |= {"pump1.actuator.delay": [0, 10], "pump2.actuator.lag": [1, 40], "initial.x3": [0.5, 6]}
FOUR_TANKS_BOUNDS |= {"right.bias.y": [-2, 2]}


@functools.cache
def four_tanks():
    references = {"left": mfcjax.SetPoint(14.0), "right": mfcjax.SetPoint(13.0)}
    return mfcjax.Scenario(FourTanks(), references, k={"left": [0.05], "right": [0.05]}, t_end=400, settle_time=300)


def four_tank_logs(seed, count, correlation=0.0, common=0.0, deviations=(0.03, 0.15), samples=400, truth=FOUR_TANKS):
    """A sample every 2 s, and of the right level only every other one. The two noises correlate by `common`.

    Both pumps are off before a log. It is integrated in steps of 1 s, of which the dead time is a whole number.
    """
    rng, (leak, first, second, delay, lag, start, bias) = np.random.default_rng(seed), truth.values()
    t, seconds = 2.0 * np.arange(samples), np.arange(2 * samples)
    pumps = rng.uniform(2, 4.5, (2, count, len(seconds)))
    pump1, pump2 = pumps[0][:, seconds // 50], pumps[1][:, seconds // 70]
    tap = np.array([np.interp(seconds, 40 * np.arange(99), rng.uniform(0, 2, 99)) for _ in range(count)])
    outlets = np.array([[0.071 * leak], [0.057], [0.071], [0.057]])

    def rate(x, v1, v2, inflow):
        out, q1, q2 = outlets * np.sqrt(2 * 981 * x[:4]), 3.33 * v1, 3.35 * x[4]
        lower = (out[2] - out[0] + first * q1 + inflow) / 28, (out[3] - out[1] + second * q2) / 32
        return np.array(
            [*lower, ((1 - second) * q2 - out[2]) / 28, ((1 - first) * q1 - out[3]) / 32, (v2 - x[4]) / lag]
        )

    states = [np.tile([[12.4], [12.7], [start], [1.4], [0.0]], count)]
    for k in seconds[:-1]:
        x, inputs = states[-1], (pump1[:, k - int(delay)] if k >= delay else 0.0, pump2[:, k])
        a = rate(x, *inputs, tap[:, k])
        b = rate(x + a / 2, *inputs, tap[:, k : k + 2].mean(1))
        c = rate(x + b / 2, *inputs, tap[:, k : k + 2].mean(1))
        states.append(x + (a + 2 * b + 2 * c + rate(x + c, *inputs, tap[:, k + 1])) / 6)
    levels, (one, other) = np.transpose(states[::2], (1, 2, 0)), noise(rng, (2, count, samples), 1.0, correlation)
    left = levels[0] + deviations[0] * one
    right = levels[1] + bias + deviations[1] * (common * one + np.sqrt(1 - common**2) * other)
    right[:, 1::2] = np.nan
    return [
        {
            "t": t,
            "u": {"pump1": pump1[i, ::2], "pump2": pump2[i, ::2]},
            "y": {"left": left[i], "right": right[i]},
            "logged": {"tap": tap[i, ::2]},
        }
        for i in range(count)
    ]
