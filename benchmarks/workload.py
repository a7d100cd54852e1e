"""The standard workload beside its peers, and Monte Carlo beside the standard workload."""

import dataclasses
import json
import os
import subprocess
import sys
import tempfile

import numpy as np
import peers
from common import METRICS, batch, medians, standard_axes, standard_rows, standard_values, table, timed
from equations import by_scipy

CHECKED = np.random.default_rng(0).choice(4096, 128, replace=False)  # these are compared with SciPy at 1e-10
PEERS = {
    "casadi_cvodes": "CasADi, CVODES, 2 threads",
    "plain_diffrax": "plain diffrax, Tsit5",
    "heyoka_taylor": "heyoka, batch mode, 2 threads",
    "numba_dopri5": "Numba, Dormand–Prince, `prange`",
    "python_control": "python-control, LSODA, 1 core",
}
CARS = {"mu": {"uniform": [0.5, 1]}, "plant.m": {"normal": [1950, 100]}, "plant.k_c": {"normal": [5300, 106]}}


def peer(name):
    """In a process of its own, so that it does not meet our threads."""
    rows = standard_rows()[CHECKED] if name == "python_control" else standard_rows()
    building, solve = timed(getattr(peers, name))
    first, peaks = timed(lambda: solve(rows))
    seconds = medians({name: lambda: solve(rows)}, 2)[name]
    peaks = peaks if name == "python_control" else peaks[CHECKED]
    print(json.dumps([len(rows) / seconds, max(building + first - seconds, 0), peaks.tolist()]))


def main():
    env = dict(os.environ)
    os.environ["MFCJAX_CACHE"] = (cache := tempfile.TemporaryDirectory()).name
    import mfcjax
    from mfcjax.batch.draws import Distribution, Draws

    values, two = standard_values(), batch()
    eight = batch(tuple(mfcjax.cruise.acceleration().metrics))
    eight.grouped = False
    compiled = {"two": timed(lambda: two(values)), "eight": timed(lambda: eight(values))}
    grouped, two = two, dataclasses.replace(two, grouped=False)
    draws = Draws({k: Distribution.parse(k, v) for k, v in CARS.items()}, 8192, 1, "sobol").values(0, 8192)
    draws |= {"controller": "mfc", "epsilon": 0.05}
    ours = {
        "two": lambda: two(values),
        "eight": lambda: eight(values),
        "sweep": lambda: mfcjax.sweep("acceleration", standard_axes(), metrics=METRICS),
        "draws": lambda: grouped(draws),
        "ungrouped draws": lambda: two(draws),
        "mixed draws": lambda: grouped(draws | {"epsilon": 0.15}),
        "ungrouped mixed draws": lambda: two(draws | {"epsilon": 0.15}),
    }
    ours["sweep"]()
    turns, results = [], {}
    for name, label in PEERS.items():
        turns.append(medians(ours, 5))
        results[label] = json.loads(subprocess.check_output([sys.executable, __file__, name], env=env))
    rate = {k: (8192 if "draws" in k else 4096) / np.median([turn[k] for turn in turns]) for k in ours}

    exact = np.array([by_scipy(*row) for row in standard_rows()[CHECKED]]).T
    for key, label in (("two", "**mfcjax**"), ("eight", "mfcjax, all eight metrics")):
        seconds, solved = compiled[key]
        results[label] = [rate[key], seconds, [solved.metrics[name][CHECKED] for name in METRICS]]
    rows = [("", "runs/s", "× CasADi", "× plain diffrax", "compilation, s", "worst error")]
    casadi, diffrax = (results[label][0] for label in list(PEERS.values())[:2])
    for label, (speed, seconds, peaks) in results.items():
        error = abs(np.atleast_2d(peaks) / exact[: np.ndim(peaks)] - 1).max()
        rows.append(
            (
                label,
                f"{speed:,.0f}",
                f"{speed / casadi:.3g}",
                f"{speed / diffrax:.3g}",
                f"{seconds:.1f}",
                f"{100 * error:.2g} %",
            )
        )
    table(*rows)
    labels = {
        "two": "standard workload",
        "eight": "with all eight metrics",
        "sweep": "as a call of `mfcjax.sweep`, with its checks, audit and labels",
        "draws": "Monte Carlo, 8,192 draws of the reference problem",
        "ungrouped draws": "the same without grouping by cost",
        "mixed draws": "Monte Carlo at ε = 0.15, where a third of the cars are unstable",
        "ungrouped mixed draws": "the same without grouping",
    }
    table(
        ("", "runs/s", "of the standard workload"),
        *((label, f"{rate[k]:,.0f}", f"{rate[k] / rate['two']:.2f}") for k, label in labels.items()),
    )
    cache.cleanup()


if __name__ == "__main__":
    peer(sys.argv[1]) if sys.argv[1:] else main()
