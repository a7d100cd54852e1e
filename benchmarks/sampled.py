"""Sampled loops through `mfcjax.sweep`, by processor time: beside scalar C, and beside a checkout of a release.

python benchmarks/sampled.py CHECKOUT
"""

import ctypes
import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
from common import table

HERE = Path(__file__).parent
ROUNDS = 3
PENDULUM = {"epsilon": np.geomspace(0.05, 1, 64), "plant.weight": np.linspace(9.5, 12, 64)}
CAR = {"epsilon": np.geomspace(0.03, 0.25, 64), "mu": np.linspace(0.5, 1, 64)}
OBSERVER = {"controller": "mfc_observer", "observer_epsilon": 0.005, "noise.y": 1e-4}
WORKLOADS = {
    "pendulum": (PENDULUM, {}),
    "observer": (PENDULUM, OBSERVER),
    "car": (CAR, {}),
    "dead time": (PENDULUM, {"actuator.delay": 0.0025}),
}


def processor_time(function):
    start = time.process_time()
    result = function()
    return time.process_time() - start, result


def without_avx512():
    from mfcjax.compiler import machine

    features = ",".join(f for f in machine.host().features.split(",") if "avx512" not in f and "evex" not in f)
    target = machine.Target(machine.host().triple, "haswell", features)
    machine.host = lambda: target


def sweep(name, *flags):
    """In a process of its own. The first sweep compiles, and the second is timed."""
    sys.path.append(str(HERE.parent / "tests"))
    import cases

    import mfcjax

    if "avx2" in flags:
        without_avx512()
    warnings.simplefilter("ignore", mfcjax.StudyWarning)
    scenario, (axes, fixed) = "acceleration" if name == "car" else cases.pendulum(), WORKLOADS[name]
    metrics = ["peak_torque" if name == "car" else "peak_input", "precision"]
    study = {"set": fixed | {"sample_time": 1e-3}, "metrics": metrics}
    mfcjax.sweep(scenario, {key: axis[:1] for key, axis in axes.items()}, **study)
    seconds, results = processor_time(lambda: mfcjax.sweep(scenario, axes, **study))
    print(json.dumps([seconds, [results[metric].values.ravel().tolist() for metric in metrics]]))


def by_mfcjax(checkout, *arguments):
    env = os.environ | {"PYTHONPATH": str(checkout)}
    return json.loads(subprocess.check_output([sys.executable, __file__, "--sweep", *arguments], env=env))


def in_c(folder):
    library = Path(folder) / "pendulum.so"
    flags = ["-O3", "-march=native", "-shared", "-fPIC"]
    subprocess.run(["cc", *flags, HERE / "pendulum.c", "-o", library, "-lm"], check=True)
    arrays = np.array([*np.meshgrid(*PENDULUM.values(), indexing="ij"), *np.zeros((2, 64, 64))]).reshape(4, -1)
    pointers = [ctypes.c_void_p(array.ctypes.data) for array in arrays]
    return processor_time(lambda: ctypes.CDLL(str(library)).runs(arrays.shape[1], *pointers))[0], arrays[2:]


def main(release):
    with tempfile.TemporaryDirectory() as folder:
        ours = HERE.parent
        contenders = {
            "C": lambda: in_c(folder),
            "AVX2": lambda: by_mfcjax(ours, "pendulum", "avx2"),
            **{name: lambda name=name: by_mfcjax(ours, name) for name in WORKLOADS},
            **{f"released {name}": lambda name=name: by_mfcjax(release, name) for name in list(WORKLOADS)[:3]},
        }
        rounds = [{name: run() for name, run in contenders.items()} for _ in range(ROUNDS)]
    seconds = {name: np.array([found[name][0] for found in rounds]) for name in contenders}

    def row(label, name, peer):
        ratios = seconds[peer] / seconds[name]
        spread = f"{np.median(ratios):.2g} ({ratios.min():.2g} to {ratios.max():.2g})"
        return label, f"{1e6 * np.median(seconds[name]) / 4096:.0f}", peer, spread

    table(
        ("", "µs a run", "beside", "times as fast"),
        row("pendulum", "pendulum", "C"),
        row("pendulum, AVX2 alone", "AVX2", "C"),
        *(row(name, name, f"released {name}") for name in list(WORKLOADS)[:3]),
        row("pendulum, 2.5 samples of dead time", "dead time", "pendulum"),
    )
    apart = np.abs(np.divide(rounds[0]["pendulum"][1], rounds[0]["C"][1]) - 1).max()
    print(f"The pendulum's metrics and C's differ by up to {100 * apart:.2g} %.")


if __name__ == "__main__":
    sweep(*sys.argv[2:]) if sys.argv[1] == "--sweep" else main(Path(sys.argv[1]).resolve())
