"""Margins that owe nothing to ours: by python-control, and from a frequency response on a dense grid."""

import control
import numpy as np
from scipy.optimize import brentq, minimize_scalar

MARGINS = ["phase_margin", "gain_margin", "delay_margin", "sensitivity_peak"]
UNSTABLE = [0, 1, 0, np.inf]


def _from_crossings(crossovers, at_crossovers, on_the_negative_axis, least_distance):
    lags = np.mod(np.angle(at_crossovers) + np.pi, 2 * np.pi)
    gain = np.exp(np.abs(np.log(np.abs(on_the_negative_axis))).min(initial=np.inf))
    return [
        np.degrees(np.minimum(lags, 2 * np.pi - lags).min(initial=np.inf)),
        gain if gain < 1e6 else np.inf,
        (lags / crossovers).min(initial=np.inf),
        1 / min(least_distance, 1),
    ]


def _bilinear_image(loop):
    """L at z = (1 + w)/(1 − w), as a continuous loop in w. Its margins are the same, but at other frequencies."""
    order = len(loop.den[0][0]) - 1

    def image(coefficients):
        powers = enumerate(coefficients[::-1])
        return sum(c * (-1) ** (order - k) * np.poly([-1] * k + [1] * (order - k)) for k, c in powers)

    return control.tf(image(loop.num[0][0]), image(loop.den[0][0]))


def by_python_control(loop):
    """`stability_margins` leaves out the two ends of the frequency axis, where L is real."""
    period, loop = loop.dt, _bilinear_image(loop) if loop.dt else loop
    if control.feedback(loop).poles().real.max() > 0:
        return UNSTABLE
    gains, phases, distances, _, crossovers, _ = control.stability_margins(loop, returnall=True, epsw=1e-7)
    crossovers = 2 / period * np.arctan(crossovers) if period else crossovers
    ends = loop(np.array([1e-9, 1e9])).real
    on_the_axis = [*(-1 / gains[(gains > 0) & (gains < np.inf)]), *ends[ends < 0]]
    least_distance = min([*distances, *np.abs(1 + ends)])
    return _from_crossings(crossovers, -np.exp(1j * np.radians(phases)), on_the_axis, least_distance)


def by_grid(response, frequencies):
    """Of a stable loop, whose `response` is L at any frequency."""
    values = response(frequencies)

    def roots(function, counts):
        signs = np.sign(function(values))
        changes = np.flatnonzero((signs[1:] != signs[:-1]) & counts[1:])
        return np.array([brentq(lambda w: function(response(w)), *frequencies[i : i + 2]) for i in changes])

    crossovers = roots(lambda loop: np.abs(loop) - 1, np.ones(len(values), bool))
    ends = values[[0, -1]]
    ends = ends[(ends.real < 0) & (np.abs(ends.imag) < 1e-4 * np.abs(ends))]
    on_the_axis = [*response(roots(np.imag, values.real < 0)), *ends]
    nearest = np.abs(1 + values).argmin()
    bounds = frequencies[max(nearest - 1, 0)], frequencies[min(nearest + 1, len(values) - 1)]
    least = minimize_scalar(lambda w: abs(1 + response(w)), bounds=bounds, options={"xatol": 1e-10 * bounds[1]})
    return _from_crossings(crossovers, response(crossovers), on_the_axis, least.fun)


def worst(each):
    """Of the margins at several moments."""
    each = np.array(each, float)
    return [*each[:, :3].min(0), each[:, 3].max()]


def random_loops(count, seed):
    """Plants of order 4 with a zero, under PIDs, as our parameters and as python-control's transfer functions.

    Each has a pole pair of any damping, which may be a resonance, and every second one has an unstable pole.
    """
    rng, s = np.random.default_rng(seed), control.tf("s")
    for i in range(count):
        slow, fast, frequency, zero = 10 ** rng.uniform([-1, 0.7, 0.7, 0], [0, 2, 2, 2])
        pair = [1, 2 * 10 ** rng.uniform(-2.5, 0) * frequency, frequency**2]
        den = np.polymul(np.poly([slow if i % 2 else -slow, -fast]), pair)
        num = np.array([rng.choice([1, 1, -0.2]) / zero, 1]) * fast * frequency**2
        k_p = 10 ** rng.uniform(-0.7, 0.7)
        k_i, k_d, filter = k_p * 10 ** rng.uniform([-2, -2.5, -1.7], [0, -0.5, -0.7]) / [1, 1, k_p]
        values = {f"plant.num{j}": c for j, c in enumerate(num, 1)} | {f"plant.den{j}": c for j, c in enumerate(den, 1)}
        values |= {"controller": "pid", "pid_kp": k_p, "pid_ki": k_i, "pid_kd": k_d, "pid_filter": filter}
        yield values, control.tf(num, den), k_p + k_i / s + k_d * s / (filter * s + 1)


def sampled_pid(values):
    """With a summed integral, and a filter that takes y to go straight from sample to sample."""
    period, filter = values["sample_time"], values["pid_filter"]
    derivative = control.c2d(control.tf([1, 0], [filter, 1]), period, "foh")
    return values["pid_kp"] + control.tf([values["pid_ki"] * period], [1, -1], period) + values["pid_kd"] * derivative
