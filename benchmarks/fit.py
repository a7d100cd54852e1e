"""Fits: the cascaded tanks beside SciPy, how often the intervals cover the truth, and a long log.

python benchmarks/fit.py [tanks] [coverage] [several] [length]

Without an argument it runs all four. `tanks` needs ../shared/rigs/cascaded_tanks.csv. `coverage` takes about ten
minutes and `several` three, and they do not depend on the clock.
"""

import math
import multiprocessing
import os
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
from common import table, timed
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

ROOT = Path(__file__).parents[1]
sys.path.insert(0, str(ROOT / "tests" / "support"))
TANKS = ROOT.parent / "shared" / "rigs" / "cascaded_tanks.csv"
MOST_SECONDS = 60  # for SciPy
LOGS = 200
TANK_LOGS = 100


def fresh(function, *arguments):
    """In a process of its own with an empty cache, so that it compiles."""
    with tempfile.TemporaryDirectory() as cache:
        os.environ["MFCJAX_CACHE"] = cache
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            return pool.apply(function, arguments)


def our_tanks():
    import rigs

    import mfcjax

    assert mfcjax.fit  # the imports are not timed, on either side
    seconds, results = timed(lambda: rigs.fit_tanks(TANKS))
    bounds = results["lower_bound"].values, results["upper_bound"].values
    return seconds, mfcjax.findings(results), results["starts"].values.T, bounds


def tanks_residual(p, u, y):
    """In plain floats, and with two even steps a sample. Adaptive ones would spoil the finite differences."""
    (a, b, c, d, e, *start), t = p.tolist(), 4.0 * np.arange(len(y))

    def rate(time, x):
        upper, lower = x.tolist()
        spill, flow = max(upper - 10, 0), a * math.sqrt(max(upper, 1e-9))
        drain = b * math.sqrt(max(lower, 1e-9)) - e * lower + max(lower - 10, 0)
        return c * u[int(time / 4)] - flow - spill, flow + d * spill - drain

    return solve_ivp(rate, (0, t[-1]), start, t_eval=t, first_step=2, max_step=2, atol=1e3).y[1] - y


def scipy_search(start, bounds):
    u, y = np.genfromtxt(TANKS, delimiter=",", skip_header=1, usecols=(0, 2)).T
    return least_squares(tanks_residual, start, bounds=bounds, x_scale=bounds[1] - bounds[0], args=(u.tolist(), y)).x


def tanks():
    ours, found, starts, bounds = fresh(our_tanks)
    with multiprocessing.get_context("spawn").Pool() as pool:
        pool.map(abs, range(100))
        began, searches = time.perf_counter(), [pool.apply_async(scipy_search, (x, bounds)) for x in starts]
        for search in searches:
            search.wait(max(began + MOST_SECONDS - time.perf_counter(), 0))
        theirs, ends = time.perf_counter() - began, [search.get() for search in searches if search.ready()]
    data = np.genfromtxt(TANKS, delimiter=",", skip_header=1).T

    def rms(p, part):
        return np.sqrt(np.mean(tanks_residual(p, data[part].tolist(), data[2 + part]) ** 2))

    best, over = min(ends, key=lambda p: rms(p, 0)), "over " * (len(ends) < len(starts))
    table(
        ["", "seconds", "starts finished", "residual, V", "on the validation data, V"],
        ["SciPy, on all cores", f"{over}{theirs:.0f}", len(ends), f"{rms(best, 0):.4f}", f"{rms(best, 1):.4f}"],
        ["mfcjax, with compilation", f"{ours:.1f}", len(starts), *(f"{r['rms']:.4f}" for r in found["residuals"])],
    )
    print(f"mfcjax is {over}{theirs / ours:.0f} times as fast.\n")


def covered(results, truth):
    """A parameter without an interval counts as missed."""
    results = results.sel(parameter=list(truth))
    return (results["low"].values <= list(truth.values())) & (results["high"].values >= list(truth.values()))


def coverage():
    import rigs

    import mfcjax

    heater, motor, rows = rigs.heater(), rigs.motor(), []
    for correlation in (0.0, 0.95):
        logs = (rigs.heater_log(seed, correlation) for seed in range(LOGS))
        of_heater = (mfcjax.fit(heater, log, rigs.HEATER_BOUNDS) for log in logs)
        closed = rigs.motor_logs(0, LOGS, correlation)
        of_motor = (mfcjax.fit(motor, log, rigs.MOTOR_BOUNDS, window_length=1) for log in closed)
        for rig, fits, truth in (("heater", of_heater, rigs.HEATER), ("motor", of_motor, rigs.MOTOR)):
            shares = 100 * np.mean([covered(results, truth) for results in fits], 0)
            rows.append([rig, correlation, ", ".join(f"`{k}` {x:.1f}" for k, x in zip(truth, shares, strict=True))])
    loud = (mfcjax.fit(motor, log, rigs.MOTOR_BOUNDS, window_length=1) for log in rigs.motor_logs(0, LOGS, 0.95, 0.05))
    shares = 100 * np.mean([covered(results, rigs.MOTOR) for results in loud], 0)
    rows.append(["motor, ten times the noise", 0.95, ", ".join(f"{x:.1f}" for x in shares)])
    table(["rig", "correlation of the noise", f"% of {LOGS} logs whose interval covers the truth"], *rows)


def several():
    """The four tanks. The right level is read half as often as the left, and has five times its noise."""
    import rigs

    import mfcjax

    noises = {
        "white": {},
        "correlated by 0.9 in time": {"correlation": 0.9},
        "correlated by 0.9 between the levels": {"common": 0.9},
    }
    rows = []
    for seed, (name, noise) in enumerate(noises.items()):
        logs = rigs.four_tank_logs(seed, TANK_LOGS, **noise)
        fits = (mfcjax.fit(rigs.four_tanks(), log, rigs.FOUR_TANKS_BOUNDS, starts=4) for log in logs)
        shares = 100 * np.mean([covered(results, rigs.FOUR_TANKS) for results in fits], 0)
        rows.append([name, *(f"{share:.1f}" for share in (*shares, shares.mean()))])
    table(
        [f"% of {TANK_LOGS} logs covered, with noise that is", *(f"`{name}`" for name in rigs.FOUR_TANKS), "all"], *rows
    )


def long_log(samples):
    """The input changes at every sample, as a closed loop's does, so the solver stops twice a sample."""
    import rigs
    from scipy.signal import lfilter

    import mfcjax

    rng, (gain, tau, delay, start) = np.random.default_rng(0), rigs.HEATER.values()
    t, u = np.arange(float(samples)), np.repeat(rng.uniform(0, 60, samples // 50), 50) + rng.normal(0, 1, samples)
    whole, fading, early = int(delay), np.exp(-1 / tau), np.exp((delay % 1 - 1) / tau)
    rise = lfilter(gain * np.array([0] * (whole + 1) + [1 - early, early - fading]), [1, -fading], u)
    y = 20 + (start - 20) * np.exp(-t / tau) + rise + rigs.noise(rng, samples, 0.3, 0.95)
    assert mfcjax.fit
    seconds, results = timed(lambda: mfcjax.fit(rigs.heater(), {"t": t, "u": u, "y": y}, rigs.HEATER_BOUNDS))
    return seconds, mfcjax.findings(results)["run_seconds"], results["value"].sel(parameter="plant.tau").item()


def length():
    found = {samples: fresh(long_log, samples) for samples in (10_000, 100_000)}
    rows = [[f"{n:,}", f"{whole:.1f}", f"{running:.1f}", f"{tau:.2f}"] for n, (whole, running, tau) in found.items()]
    short, long = found.values()
    ratios = ["ratio", f"{long[0] / short[0]:.1f}", f"{long[1] / short[1]:.1f}", ""]
    table(["samples", "seconds", "without compilation", "τ, truly 60 s"], *rows, ratios)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parts = {part.__name__: part for part in (tanks, coverage, several, length)}
    for name in sys.argv[1:] or parts:
        parts[name]()
