"""The accuracy of the default settings, over random cases far beyond the reference values.

Each case is compared with the same run at a tolerance a thousand times tighter; the tests tie that solver to
SciPy. The figures are errors as parts of the promise, 0.1 % + 1e-6, so they must stay under 1.
"""

import numpy as np
from common import METRICS, batch, table

import mfcjax

CASES = 4096


def cases(rng):
    def log_uniform(low, high):
        return np.exp(rng.uniform(np.log(low), np.log(high), CASES))

    epsilon = log_uniform(0.001, 0.3)
    return {
        "controller": rng.choice(["mfc", "single_loop"], CASES),
        "epsilon": epsilon,
        "k1": log_uniform(0.3, 6),
        "k2": log_uniform(1, 8),
        "inconsistency_kmh": rng.uniform(-20, 20, CASES),
        "mu": rng.uniform(0.5, 1, CASES),
        "plant.m": rng.uniform(1600, 2300, CASES),
        "plant.k_c": 5300 * (1 + 0.05 * rng.uniform(0, 1, CASES) ** 3),
        "settle_time": rng.uniform(2, 20, CASES),
    }


rows = [("scenario", "stable cases", "metrics asked for", "mean steps", "99th percentile", "worst")]
margins = batch(("stability_margin",))
for name in ("acceleration", "deceleration", "overtaking"):
    scenario, values = getattr(mfcjax.cruise, name)(), cases(np.random.default_rng(0))
    stable = margins(values | {"steady_speed_kmh": 70.0}).metrics["stability_margin"] > 0  # at the lowest speed
    values = {key: column[stable] for key, column in values.items()}
    for metrics in (METRICS, tuple(scenario.metrics)):
        solve = batch(metrics, scenario=scenario)
        default, tight = solve(values), solve(values | {"tolerance": 1e-6, "max_steps": 1e6})
        errors = np.max([abs(default.metrics[m] - v) / (1e-3 * v + 1e-6) for m, v in tight.metrics.items()], 0)
        figures = f"{default.steps.mean():.0f}", f"{np.quantile(errors, 0.99):.2f}", f"{errors.max():.2f}"
        rows.append((name, stable.sum(), len(metrics), *figures))
table(*rows)
