"""The accuracy of the default settings on the car, over random cases far beyond the reference values.

Each case is compared with the same run at a tolerance a thousand times tighter; the tests tie that solver to
SciPy. The figures are errors as parts of the promise, so they must stay under 1.
"""

import numpy as np
from common import METRICS, batch, table

import mfcjax

CASES = 4096


def log_uniform(rng, low, high):
    return np.exp(rng.uniform(np.log(low), np.log(high), CASES))


def cases(rng):
    return {
        "epsilon": log_uniform(rng, 0.001, 0.3),
        "controller": rng.choice(["mfc", "single_loop"], CASES),
        "k1": log_uniform(rng, 0.3, 6),
        "k2": log_uniform(rng, 1, 8),
        "inconsistency_kmh": rng.uniform(-20, 20, CASES),
        "mu": rng.uniform(0.5, 1, CASES),
        "plant.m": rng.uniform(1600, 2300, CASES),
        "plant.k_c": 5300 * (1 + 0.05 * rng.uniform(0, 1, CASES) ** 3),
        "settle_time": rng.uniform(2, 20, CASES),
    }


def saturating(rng):
    """The hedged torque goes in and out of its limit dozens of times, while the shaft rings."""
    return {
        "epsilon": log_uniform(rng, 0.006, 0.1),
        "hedge": np.ones(CASES),
        "torque_limit": rng.uniform(150, 400, CASES),
        "actuator.lag": np.full(CASES, 0.005),
        "settle_time": rng.uniform(8, 20, CASES),
    }


def row(label, scenario, values, metrics):
    margins = batch(("stability_margin",), given=values)(values | {"steady_speed_kmh": 70.0})  # the lowest speed
    values = {key: column[margins.metrics["stability_margin"] > 0] for key, column in values.items()}
    solve = batch(metrics, scenario=scenario, given=values)
    default, tight = solve(values), solve(values | {"tolerance": 1e-6, "max_steps": 1e6})
    errors = np.max([abs(default.metrics[m] - v) / (1e-3 * v + tight.floors[m]) for m, v in tight.metrics.items()], 0)
    figures = f"{default.steps.mean():.0f}", f"{np.quantile(errors, 0.99):.2f}", f"{errors.max():.2f}"
    return label, f"{len(errors):,}", len(metrics), *figures, (errors > 1).sum()


def gradient_rows(rng):
    """By how much a gradient in the logarithms of k1, k2 and ε is off, as a part of its largest entry."""
    values = {
        "k1": rng.uniform(0.5, 2, CASES),
        "k2": rng.uniform(1.5, 3, CASES),
        "epsilon": log_uniform(rng, 0.02, 0.2),
    }
    solve, point = batch(wrt=tuple(values), controllers=("mfc",)), np.array(list(values.values()))
    values["inconsistency_kmh"] = rng.uniform(-20, 20, CASES)
    default, tight = solve(values), solve(values | {"tolerance": 1e-6, "max_steps": 1e6})
    for metric, slopes in tight.gradients.items():
        errors = abs((default.gradients[metric] - slopes) * point).max(0) / abs(slopes * point).max(0)
        yield metric, *(f"{error:.2%}" for error in np.quantile(errors, [0.5, 0.99, 1]))


rows = [("scenario", "stable cases", "metrics asked for", "mean steps", "99th percentile", "worst", "over 1")]
for name in ("acceleration", "deceleration", "overtaking"):
    car = getattr(mfcjax.cruise, name)()
    rows += [row(name, car, cases(np.random.default_rng(0)), metrics) for metrics in (METRICS, tuple(car.metrics))]
car = mfcjax.cruise.acceleration()
table(*rows, row("acceleration, saturating and hedged", car, saturating(np.random.default_rng(0)), METRICS))
table(("gradient of", "median", "99th percentile", "worst"), *gradient_rows(np.random.default_rng(0)))
