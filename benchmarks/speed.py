"""Every kind of loop through `mfcjax.sweep`, with its checks, beside its peer.

python benchmarks/speed.py CHECKOUT [WORKLOAD …]    # CHECKOUT holds commit 2e28237, which is the peer of some

Each measurement has a process of its own, and comes after a first call that compiles. They take turns.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path
from typing import NamedTuple

import more_peers
import numpy as np
import peers
from common import standard_axes, standard_rows, table

HERE = Path(__file__).parent
ROUNDS = 3
PENDULUM = {"epsilon": np.geomspace(0.05, 1, 64), "plant.weight": np.linspace(9.5, 12, 64)}
CAR = {"epsilon": np.geomspace(0.03, 0.25, 64), "mu": np.linspace(0.5, 1, 64)}
LARGE = {"epsilon": np.geomspace(0.01, 1, 8192)}
SAMPLED = {"sample_time": 1e-3}
OBSERVER = SAMPLED | {"controller": "mfc_observer", "observer_epsilon": 0.005, "noise.y": 1e-4}


class Workload(NamedTuple):
    scenario: tuple  # a function of tests/support/cases.py and its arguments, or the car's name
    axes: dict
    fixed: dict
    peers: tuple
    clock: str = "run_seconds"


WORKLOADS = {
    "standard": Workload(("acceleration",), standard_axes(32), {}, ("CasADi", "2e28237")),
    "smooth": Workload(("pendulum",), PENDULUM, {}, ("heyoka",)),
    "sampled": Workload(("pendulum",), PENDULUM, SAMPLED, ("scalar C",), "processor"),
    "sampled, AVX2 alone": Workload(("pendulum",), PENDULUM, SAMPLED, ("scalar C",), "processor"),
    "sampled observer": Workload(("pendulum",), PENDULUM, OBSERVER, ("2e28237",), "processor"),
    "sampled car": Workload(("acceleration",), CAR, SAMPLED, ("2e28237",), "processor"),
    **{f"rod({size})": Workload(("rod", size), LARGE, {}, ("CasADi",)) for size in (15, 40, 90, 150)},
    "masses(20)": Workload(("masses", 20), LARGE, {}, ("CasADi",)),
    "dense(40)": Workload(("dense", 40), LARGE, {}, ("CasADi",)),
}


def clocked(function):
    wall, processor = time.perf_counter(), time.process_time()
    result = function()
    return {"run_seconds": time.perf_counter() - wall, "processor": time.process_time() - processor}, result


def without_avx512():
    from mfcjax.compiler import machine

    features = ",".join(f for f in machine.host().features.split(",") if "avx512" not in f and "evex" not in f)
    target = machine.Target(machine.host().triple, "haswell", features)
    machine.host = lambda: target


def by_mfcjax(name):
    """The clocks, and the precision of each run."""
    sys.path.append(str(HERE.parent / "tests" / "support"))
    import cases

    import mfcjax

    if "AVX2" in name:
        without_avx512()
    warnings.simplefilter("ignore", mfcjax.StudyWarning)
    (kind, *arguments), axes, fixed, *_ = WORKLOADS[name]
    scenario = kind if kind == "acceleration" else getattr(cases, kind)(*arguments)
    study = {"set": fixed, "metrics": ["peak_torque" if kind == "acceleration" else "peak_input", "precision"]}
    mfcjax.sweep(scenario, {key: axis[:2] for key, axis in axes.items()}, **study)
    clocks, results = clocked(lambda: mfcjax.sweep(scenario, axes, **study))
    return clocks | {"run_seconds": mfcjax.findings(results)["run_seconds"]}, results["precision"].values.ravel()


def by_peer(name, peer):
    """CasADi solves evenly spread runs of the workload, and its time is scaled up."""
    workload = WORKLOADS[name]
    if peer == "CasADi" and name == "standard":
        solve, rows = peers.casadi_cvodes(), standard_rows()[1::5]
        return clocked(lambda: solve(rows))[0], np.full(len(rows), np.nan)
    if peer == "CasADi":
        solve = more_peers.by_casadi(*workload.scenario)
        return clocked(lambda: solve(LARGE["epsilon"][::16])[1])
    with tempfile.TemporaryDirectory() as folder:
        solve = more_peers.pendulum_by_heyoka() if peer == "heyoka" else more_peers.sampled_pendulum_in_c(folder)
        return clocked(lambda: solve(*(x.ravel() for x in np.meshgrid(*PENDULUM.values(), indexing="ij"))))


def measured(name, who, release):
    """The seconds a run, and the precisions."""
    env = os.environ | {"PYTHONPATH": str(release if who == "2e28237" else HERE.parent)}
    clocks, values = json.loads(subprocess.check_output([sys.executable, __file__, "--one", name, who], env=env))
    return clocks[WORKLOADS[name].clock] / len(values), np.array(values)


def rows(name, release):
    workload = WORKLOADS[name]
    rounds = [{who: measured(name, who, release) for who in ("mfcjax", *workload.peers)} for _ in range(ROUNDS)]
    ours, values = np.array([found["mfcjax"][0] for found in rounds]), rounds[0]["mfcjax"][1]
    for peer in workload.peers:
        ratios, theirs = np.array([found[peer][0] for found in rounds]) / ours, rounds[0][peer][1]
        apart = np.abs(values[:: len(values) // len(theirs)][: len(theirs)] / theirs - 1).max()
        speed = f"**{np.median(ratios):.3g}** ({ratios.min():.3g} to {ratios.max():.3g})"
        timing = f"{len(values):,}", workload.clock, f"{1e6 * np.median(ours):.3g}"
        yield name, *timing, peer, speed, "" if np.isnan(apart) else f"{100 * apart:.2g} %"


if __name__ == "__main__" and sys.argv[1] == "--one":
    name, who = sys.argv[2:]
    clocks, values = by_mfcjax(name) if who in ("mfcjax", "2e28237") else by_peer(name, who)
    print(json.dumps([clocks, values.tolist()]))
elif __name__ == "__main__":
    found = [row for name in sys.argv[2:] or WORKLOADS for row in rows(name, Path(sys.argv[1]).resolve())]
    table(("workload", "runs", "clock", "µs a run", "peer", "times as fast", "`precision` differs by"), *found)
