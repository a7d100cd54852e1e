"""A loop of order 2 that is closed sample by sample, in NumPy and SciPy alone. It shares no code with mfcjax."""

import itertools
from typing import NamedTuple

import independent as car
import numpy as np
from scipy.integrate import odeint, simpson
from scipy.signal import cont2discrete, lsim


class System(NamedTuple):
    """`normal(x, twist)` gives ξ, a and b as the controller believes them. `desired(t, side)` gives y_d, ẏ_d, ÿ_d."""

    x0: list
    rate: object
    output: object
    normal: object
    desired: object
    twist_rate: object = lambda x: 0.0


def first_order_hold(a, b, period):
    """(state, input before, input now) → the state one sample on."""
    system, times = (a, b, np.eye(len(a)), np.zeros(np.shape(b))), [0, period]
    units = np.split(np.eye(len(a) + 2 * len(b[0])), [len(a), len(a) + len(b[0])], axis=1)
    weights = [np.reshape(lsim(system, [u0, u1], times, x)[2][1], -1) for x, u0, u1 in zip(*units, strict=True)]
    return lambda *parts: np.hstack(parts) @ weights


class Law:
    """Each of the built-in controllers, as one would program it."""

    def __init__(self, v, system):
        self.v, self.name, self.system, period = v, v["controller"], system, v["sample_time"]
        k1, k2, q = v["k1"], v["k2"], np.exp(-period / v["observer_epsilon"])
        self.model_loop = first_order_hold([[0, 1], [-k1, -k2]], [[0, 0, 0, 0], [k1, k2, 1, 1]], period)
        self.filter = first_order_hold([[-1 / v["pid_filter"]]], [[1 / v["pid_filter"]]], period)
        self.chain = cont2discrete((np.eye(3, k=1), np.eye(3)[:, [1]], np.eye(3), np.zeros((3, 1))), period)[:2]
        self.gain = np.array([1 - q**3, 1.5 * (1 - q) ** 2 * (1 + q) / period, (1 - q) ** 3 / period**2])
        self.last = None

    def _update(self, t, x, y):
        v, period, (x_before, y_before, desired, b, u, c) = self.v, self.v["sample_time"], self.last
        self.twist += period / 2 * (self.system.twist_rate(x_before) + self.system.twist_rate(x))
        held_back = v["hedge"] * b * (c - u)
        self.star = self.model_loop(self.star, desired, held_back, self.system.desired(t, -1), held_back)
        self.filtered = self.filter(self.filtered, y_before, y)
        predicted = self.chain[0] @ self.z + self.chain[1][:, 0] * v["observer_b"] * c
        self.z = predicted + self.gain * (y - predicted[0])
        self.integral += period * self.integral_rate

    def __call__(self, t, x):
        v, name, y, desired = self.v, self.name, self.system.output(x), self.system.desired(t, 1)
        if self.last:
            self._update(t, x, y)
        else:
            self.twist, self.integral, self.filtered, self.z = 0.0, 0.0, [y], np.array([y, 0, 0])
        observes = name.endswith("observer")
        xi, a, b = (self.z[:2], self.z[2], v["observer_b"]) if observes else self.system.normal(x, self.twist)
        if not self.last:
            self.star = np.array(xi)
        target, forward = desired[:2], desired[2]
        if name.startswith("mfc"):
            target, forward = self.star, desired[2] - np.dot([v["k1"], v["k2"]], self.star - desired[:2])
        gap, error = np.subtract(xi, target), desired[0] - y
        if name == "pid":
            u = v["pid_kp"] * error + self.integral
            u += v["pid_kd"] * (desired[1] - (y - self.filtered[0]) / v["pid_filter"])
        elif name.endswith("_pi"):
            u = (forward - a - v["pi_a2"] * gap[1] - v["pi_b0"] * v["k_p"] * gap[0]) / b + self.integral / b
        else:
            u = (forward - a - v["k1"] / v["epsilon"] ** 2 * gap[0] - v["k2"] / v["epsilon"] * gap[1]) / b
        c = min(max(u, v["actuator.min"]), v["actuator.max"])
        if name == "pid":
            self.integral_rate = v["pid_ki"] * error + v["pid_anti_windup"] * (c - u)
        else:
            self.integral_rate = -v["pi_b0"] * v["k_i"] * gap[0] + v["anti_windup"] * b * (c - u)
        self.last = x, y, desired, b, u, c
        return u, c


def judge(system, v, points=21):
    """The metrics. The actuator has a lag and a dead time, and starts at 0."""
    period, law, x = v["sample_time"], Law(v, system), np.array([*system.x0, 0.0])
    whole, rest = divmod(v["actuator.delay"], period)
    commands, found = [0.0] * (int(whole) + 1), dict.fromkeys(["peak_input", "precision", "rms_error", "iae"], 0.0)

    def rate(x, t, command):
        return [*system.rate(x[:-1], x[-1]), (command - x[-1]) / v["actuator.lag"]]

    for k in range(round(v["t_end"] / period)):
        u, c = law(k * period, x[:-1])
        commands.append(c)
        found["peak_input"] = max(found["peak_input"], abs(u))
        for (start, end), command in zip(itertools.pairwise([0, rest, period]), commands[k : k + 2], strict=True):
            if end > start:
                times = k * period + np.linspace(start, end, points)
                states = odeint(rate, x, times, (command,), rtol=1e-10, atol=1e-12, mxstep=10**5)
                x, errors = states[-1], np.abs(system.output(states.T) - system.desired(times, -1)[0])
                found["iae"] += simpson(errors, x=times)
                if k >= round(v["settle_time"] / period):
                    found["precision"] = max(found["precision"], errors.max())
                    found["rms_error"] += simpson(errors**2, x=times) / (v["t_end"] - v["settle_time"])
    return found | {"rms_error": found["rms_error"] ** 0.5}


def pendulum(creep):
    """With a damper that the model lacks, whose own state follows the speed within the time `creep`."""

    def rate(x, u):
        return [x[1], -12 * np.sin(x[0]) - 0.3 * x[1] - 0.5 * x[2] + 2 * u, (x[1] - x[2]) / creep]

    def normal(x, twist):
        return x[:2], -9 * np.sin(x[0]) - 0.3 * x[1], 2.0

    return System([0.5, 0, 0], rate, lambda x: x[0], normal, lambda t, _: np.array([np.sin(t), np.cos(t), -np.sin(t)]))


def car_from_rest(speed):
    """`speed` is a SciPy spline. The states are T_m, φ_c, ω_c, ω_r and v_x."""
    load = 1950 * 9.81 * 1.3 / 2.7

    def slip(x):
        wheel, body = np.hypot(car.R * x[3], 0.1), np.hypot(x[4], 0.1)
        return (car.R * x[3] - x[4]) / ((wheel + body + np.hypot(wheel - body, 0.1)) / 2)

    def twist_rate(x):
        return x[2] / car.I_G - x[3]

    def rate(x, u):
        shaft, force = car.K_C * x[1] + car.D_C * twist_rate(x), load * np.sin(1.8 * np.arctan(10.3 * slip(x)))
        crank = (x[0] - 2 * shaft / car.I_G - car.C_F * x[2]) / car.J_C
        drag = 0.5 * 1.1 * 0.3 * 2.37 * x[4] * abs(x[4])
        return [
            (u - x[0]) / car.TAU,
            twist_rate(x),
            crank,
            (2 * shaft - car.R * force) / car.J_R,
            (force - drag) / 1950,
        ]

    def normal(x, twist):
        dy, force = rate(x, 0.0)[2] / car.I_G, 0.9 * load * np.sin(1.9 * np.arctan(11 * slip(x)))
        return [x[2] / car.I_G, dy], car.P1 * twist_rate(x) + car.P2 * dy + car.P_R * force + car.P_C * twist, car.B

    def desired(t, side):
        return np.array([speed(t + side * 1e-12, order) / car.R for order in range(3)])

    return System([0.0] * 5, rate, lambda x: x[2] / car.I_G, normal, desired, twist_rate)
