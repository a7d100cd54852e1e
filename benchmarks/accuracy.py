"""The accuracy of the default settings, over random cases far beyond the reference values.

Each case is compared with the same run at a tolerance a thousand times tighter; the tests tie that solver to
SciPy. The figures are errors as parts of the promise, 0.1 % + 1e-6, so they must stay under 1.
"""

import numpy as np

import mfcjax
from mfcjax.batch.batch import Batch
from mfcjax.batch.kernel import Request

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


def main():
    mfcjax.use_fast_flags()
    scenario = mfcjax.cruise.acceleration()
    print("| scenario | metrics asked for | mean steps | 99th percentile | worst | in |\n" + "| --- " * 6 + "|")
    for name in ("acceleration", "deceleration", "overtaking"):
        scenario, values = getattr(mfcjax.cruise, name)(), cases(np.random.default_rng(0))
        margins = Batch.of(scenario, ["mfc", "single_loop"], values, Request(("stability_margin",)), mfcjax.Options())
        stable = margins(values | {"steady_speed_kmh": 70.0}).metrics["stability_margin"] > 0  # the slowest run
        values = {name: column[stable] for name, column in values.items()}
        for metrics in (("peak_torque", "precision"), tuple(scenario.metrics)):
            batch = Batch.of(scenario, ["mfc", "single_loop"], values, Request(metrics), mfcjax.Options())
            default, tight = batch(values), batch(values | {"tolerance": 1e-6, "max_steps": 1e6})
            assert (default.status == 0).all() and (tight.status == 0).all()
            errors = {m: abs(default.metrics[m] - v) / (1e-3 * v + 1e-6) for m, v in tight.metrics.items()}
            worst, each = max(errors, key=lambda m: errors[m].max()), np.max(list(errors.values()), 0)
            figures = f"{default.steps.mean():.0f} | {np.quantile(each, 0.99):.2f} | {each.max():.2f}"
            print(f"| {name} | {len(metrics)} | {figures} | `{worst}` |")
            print(
                "  ",
                stable.sum(),
                (each > 1).sum(),
                {
                    k: v[each.argmax()].round(4).item() if k != "controller" else str(v[each.argmax()])
                    for k, v in values.items()
                },
                tight.metrics[worst][each.argmax()],
            )


if __name__ == "__main__":
    main()
