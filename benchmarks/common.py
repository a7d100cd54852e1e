"""What the benchmarks share: the standard workload, timing, and tables."""

import compileall
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

METRICS = ("peak_torque", "precision")
STUDY = """scenario = "acceleration"
metrics = ["peak_torque", "precision"]
[sweep]
controller = ["mfc", "single_loop"]
epsilon = {{ log = [0.02, 0.25], n = {0} }}
inconsistency_kmh = {{ linear = [-20, 20], n = {1} }}
mu = {{ linear = [0.5, 1], n = {2} }}
"""
"""The standard workload as a study file, with the lengths of its axes left open."""


def standard_axes(scale=1):
    return {
        "controller": ["mfc", "single_loop"],
        "epsilon": np.geomspace(0.02, 0.25, 16),
        "inconsistency_kmh": np.linspace(-20, 20, 16),
        "mu": np.linspace(0.5, 1, 8 * scale),
    }


def standard_rows(scale=1):
    """The 4,096 runs as (single loop?, ε, inconsistency, μ)."""
    return np.stack(np.meshgrid([0.0, 1.0], *list(standard_axes(scale).values())[1:], indexing="ij"), -1).reshape(-1, 4)


def standard_values():
    single_loop, epsilon, inconsistency, mu = standard_rows().T
    controller = np.where(single_loop, "single_loop", "mfc")
    return {"controller": controller, "epsilon": epsilon, "inconsistency_kmh": inconsistency, "mu": mu}


def batch(metrics=METRICS, wrt=(), controllers=("mfc", "single_loop"), scenario=None, given=(), backend="auto"):
    """The path that every study takes from parameter values to metrics."""
    import mfcjax
    from mfcjax.batch.batch import Batch
    from mfcjax.batch.kernel import Request

    scenario, options = scenario or mfcjax.cruise.acceleration(), mfcjax.Options(backend=backend)
    return Batch.of(scenario, controllers, given, Request(metrics, wrt), options)


def timed(function):
    start = time.perf_counter()
    result = function()
    return time.perf_counter() - start, result


def medians(functions, repeats):
    """The median seconds of each. They take turns, so that a drift of the machine meets all alike."""
    seconds = [[timed(function)[0] for function in functions.values()] for _ in range(repeats)]
    return dict(zip(functions, np.median(seconds, 0), strict=True))


def whole_command(*arguments, cwd=None, **env):
    """(seconds, peak memory in MB) of a Python process. mfcjax has its bytecode, as it does after `pip install`."""
    compileall.compile_dir(Path(__file__).parents[1] / "mfcjax", quiet=1)
    start, quiet = time.perf_counter(), {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    process = subprocess.Popen([sys.executable, *map(str, arguments)], cwd=cwd, env=os.environ | env, **quiet)
    _, status, usage = os.wait4(process.pid, 0)
    assert status == 0, arguments
    return time.perf_counter() - start, usage.ru_maxrss / 1e3


def table(*rows):
    for row in (rows[0], ["---"] * len(rows[0]), *rows[1:]):
        print("|", " | ".join(map(str, row)), "|")
    print(flush=True)
