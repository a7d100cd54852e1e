"""A case of `families` under MFC, by SciPy with bounded steps. Nothing of mfcjax is used."""

import functools
import math
import warnings

import numpy as np
from scipy.integrate import ODEintWarning, odeint, solve_ivp

METRICS = ("peak_input", "precision", "peak_last", "rms_error", "iae", "input_energy")
_SMOOTHSTEP = np.polynomial.Polynomial([0, 0, 0, 0, 35, -84, 70, -20])
_GRID = 20_000


@functools.cache
def _smoothstep(derivative):
    return _SMOOTHSTEP.deriv(derivative).coef[::-1].tolist()


def desired(t, n, level, rise, ramp, swing, omega):
    """The n-th derivative of y_d."""
    during, step = (t < ramp) * 1.0, 0.0
    for coefficient in _smoothstep(n) if rise else ():
        step = step * (t / ramp) + coefficient
    wave = swing and swing * omega**n * np.sin(omega * t + n * math.pi / 2)
    return (n == 0) * (level + rise * (1 - during)) + rise * during * step / ramp**n + wave


def _loop(family, case):
    """(t, z) → the rates and the signals. z is the plant's state, then ξ* − ξ_d."""
    n, k, epsilon = family.order, case["k"], case["epsilon"]
    plant = family.defaults | case["plant"]
    model, reference = plant | case.get("model", {}), {key: case.get(key, x) for key, x in family.reference.items()}
    size, limit = len(family.x0(plant)), case.get("limit", math.inf)

    def loop(t, z):
        x, lag, y_d = z[:size], z[size:], [desired(t, i, **reference) for i in range(n + 1)]
        xi, a, b = family.normal(np, x, model)
        outer = -sum(k[i] * lag[i] for i in range(n))
        inner = -sum(k[i] / epsilon ** (n - i) * (xi[i] - y_d[i] - lag[i]) for i in range(n))
        u = (y_d[n] - a + outer + inner) / b
        applied = u if limit == math.inf else np.clip(u, -limit, limit)
        push = applied + family.disturbance(np, t, plant)
        rates = [f + g * push for f, g in zip(*family.field(np, x, plant), strict=True)]
        return [*rates, *lag[1:], outer], {"u": u, "applied": applied, "y": x[0], "error": x[0] - y_d[0], "last": x[-1]}

    xi = family.normal(np, family.x0(plant), model)[0]
    lag = [(1 - case.get("mcl_start", 0)) * (xi[i] - desired(0.0, i, **reference)) for i in range(n)]
    return loop, np.array([*family.x0(plant), *lag], float)


def _escapes(family, case):
    """Whether a state passes a billion within the run. No stable case's comes near."""
    loop, start = _loop(family, case)

    def far(t, z):
        return np.abs(z).max() - 1e9

    far.terminal = True
    return solve_ivp(lambda t, z: loop(t, z)[0], (0, case["t_end"]), start, "DOP853", events=far, rtol=1e-9).status != 0


def judge(family, case, tolerance=1e-11):
    """Each metric, with what the promise allows for it. They are NaN for a run that escapes."""
    if family.may_escape and _escapes(family, case):
        return dict.fromkeys(METRICS, (math.nan, math.nan))
    (loop, start), t_end, settle_time = _loop(family, case), case["t_end"], case["settle_time"]

    def solve(z, times, sizes, rtol):
        def field(z, t):
            return loop(t, z.tolist())[0]

        def jacobian(z, t):
            """LSODA's own differences underflow when a state dies away."""
            nudges = 1e-9 * sizes
            return (np.array([field(z + nudge, t) for nudge in np.diag(nudges)]) - field(z, t)).T / nudges

        if not family.is_stiff:  # LSODA can get stuck at a jump, or in the rounding of a high gain
            settings = {"rtol": 100 * rtol, "atol": 100 * rtol * sizes, "max_step": t_end / 500}
            return solve_ivp(lambda t, z: field(z, t), times[[0, -1]], z, "RK45", times, **settings).y.T
        with warnings.catch_warnings(action="error", category=ODEintWarning):
            return odeint(field, z, times, Dfun=jacobian, rtol=rtol, atol=rtol * sizes, hmax=t_end / 2000, mxstep=10**6)

    early = t_end * np.geomspace(1e-8, 1e-2, 4000)
    times = np.unique([*np.linspace(0, t_end, _GRID + 1).round(12), *early[:-1], settle_time])
    sizes = np.abs(solve(start, times[::20], np.full(len(start), 1e-3), 1e-5)).max(0)
    sizes = np.maximum(0.1 * sizes, 1e-5)
    states = solve(start, times, sizes, tolerance)
    signals = loop(times, states.T)[1]

    def peak(name, since=0.0):
        """The grid's highest summits, each solved again finely."""
        first = np.searchsorted(times, since)
        values = np.pad(np.abs(signals[name][first:]), 1)
        summits = np.flatnonzero((values[1:-1] >= values[:-2]) & (values[1:-1] >= values[2:]))
        found = [values.max()]
        for i in first + summits[np.argsort(-values[1:-1][summits])[:3]]:
            low, high = max(i - 1, first), min(i + 1, len(times) - 1)
            fine = np.linspace(times[low], times[high], 201)
            found.append(np.abs(loop(fine, solve(states[low], fine, sizes, tolerance).T)[1][name]).max())
        return max(found)

    late, y, u = times >= settle_time, np.abs(signals["y"]).max(), peak("u")
    mean_square = np.trapezoid(signals["error"][late] ** 2, times[late]) / (t_end - settle_time)
    values = {
        "peak_input": (u, u),
        "precision": (peak("error", settle_time), y),
        "peak_last": (peak("last"), peak("last")),
        "rms_error": (math.sqrt(mean_square), y),
        "iae": (np.trapezoid(np.abs(signals["error"]), times), y * t_end),
        "input_energy": (np.trapezoid(signals["applied"] ** 2, times), np.abs(signals["applied"]).max() ** 2 * t_end),
    }
    return {name: (float(value), float(1e-3 * value + 1e-8 * size)) for name, (value, size) in values.items()}
