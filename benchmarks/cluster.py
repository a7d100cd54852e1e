"""What coordination costs on a cluster, and from that the number of workers at which the client is the limit.

A scheduler and a worker run on loopback, each in a process of its own, and the worker is held to one core where the
system allows it. So nearly all of the worker's processor time is solving, and all of the others' is coordination. One
process can spend a second of it each second: that is the limit. The network's delay is not in it.
"""

import contextlib
import functools
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil
from common import METRICS, table, timed
from distributed import Client

import mfcjax

RUNS = 3 * 2**17
CARS = {"mu": {"uniform": [0.5, 1]}, "plant.m": {"normal": [1950, 100]}, "plant.k_c": {"normal": [5300, 106]}}
SETTINGS = {"set": {"epsilon": 0.05}, "metrics": METRICS, "solver": {"audit": 0}}


def sweep(size, client):
    axes = {"inconsistency_kmh": {"linear": [-20, 20], "n": 512}, "mu": {"linear": [0.5, 1], "n": size // 512}}
    mfcjax.sweep("acceleration", axes, client=client, **SETTINGS)


def monte_carlo(size, client):
    mfcjax.monte_carlo("acceleration", CARS, samples=size, client=client, **SETTINGS)


def sobol_indices(size, client):
    mfcjax.monte_carlo("acceleration", CARS, samples=size // 6, sensitivity={}, client=client, **SETTINGS)


@contextlib.contextmanager
def process(program, *arguments):
    line = [sys.executable, "-m", f"distributed.cli.dask_{program}", "--host", "127.0.0.1", "--no-dashboard"]
    line += ["--dashboard-address", "127.0.0.1:0", *arguments]
    with subprocess.Popen(line, stderr=subprocess.DEVNULL) as started:
        try:
            yield psutil.Process(started.pid)
        finally:
            started.kill()


def address_in(file):
    for _ in range(600):
        with contextlib.suppress(OSError, ValueError):
            return json.loads(file.read_text())["address"]
        time.sleep(0.1)
    sys.exit("The scheduler did not start.")


def seconds(processes, work):
    """How long the work takes, and the processor time that each of the processes spends meanwhile."""
    before = [sum(each.cpu_times()[:2]) for each in processes]
    elapsed, _ = timed(work)
    return elapsed, np.subtract([sum(each.cpu_times()[:2]) for each in processes], before)


with (
    tempfile.TemporaryDirectory() as folder,
    process("scheduler", "--port", "0", "--scheduler-file", file := Path(folder) / "scheduler.json") as scheduler,
    process("worker", address := address_in(file), "--nthreads", "1", "--no-nanny") as worker,
    Client(address, set_as_default=False) as client,
):
    if hasattr(worker, "cpu_affinity"):
        worker.cpu_affinity(worker.cpu_affinity()[-1:])
    client.wait_for_workers(1, timeout=60)
    sobol_indices(6 * 1024, client)  # imports and compiles
    processes, rows = [psutil.Process(), scheduler, worker], []
    elapsed, spent = seconds(processes, lambda: time.sleep(4))
    idling = spent / elapsed  # dask watches itself, whether or not it has work
    for study in (sweep, monte_carlo, sobol_indices):
        elapsed, spent = seconds(processes, functools.partial(study, RUNS, client))
        ours, schedulers, workers = spent - idling * elapsed
        times = (f"{1e6 * spent / RUNS:.2f}" for spent in (workers, ours, schedulers))
        share = (ours + schedulers) / (ours + schedulers + workers)
        limits = (f"{workers / spent:.0f}" for spent in (ours, schedulers))
        rows.append((study.__name__.replace("_", " "), *times, f"{share:.1%}", *limits))

print(f"{RUNS:,} runs of the car. A worker is one core; longer runs raise both limits in proportion.\n")
times = ("worker, µs a run", "client", "scheduler")
table(("study", *times, "coordination", "workers that fill the client", "and the scheduler"), *rows)
