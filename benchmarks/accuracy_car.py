"""The accuracy of the default settings on the car, over random cases far beyond the reference values.

Each case is checked, and compared with a run at a tolerance ten thousand times tighter; the tests tie that solver to
SciPy. The figures are errors as parts of the promise, so they must stay under 1.
"""

import numpy as np
from common import METRICS, batch, table

import mfcjax
from mfcjax.batch.batch import Checks
from mfcjax.solve.agreement import Check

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
    default, tight = solve.under(Checks(Check.always))(values), solve(values | {"tolerance": 1e-7, "max_steps": 1e6})
    errors = np.max([abs(default.metrics[m] - v) / (1e-3 * v + tight.floors[m]) for m, v in tight.metrics.items()], 0)
    resolved = errors[default.error_estimate < 1]
    figures = len(errors) - len(resolved), (resolved > 1).sum(), f"{resolved.max():.2f}"
    return label, f"{len(errors):,}", len(metrics), *figures


rows = [("scenario", "stable cases", "metrics asked for", "unresolved", "misses", "worst")]
for name in ("acceleration", "deceleration", "overtaking"):
    car = getattr(mfcjax.cruise, name)()
    rows += [row(name, car, cases(np.random.default_rng(0)), metrics) for metrics in (METRICS, tuple(car.metrics))]
car = mfcjax.cruise.acceleration()
table(*rows, row("acceleration, saturating and hedged", car, saturating(np.random.default_rng(0)), METRICS))
