"""Every shipped study on both back ends. XLA is slow on a CPU, so 64 runs of each, spread at random, are compared.

A study that tunes is compared within its bounds, with its gradients. Differences are in parts of the promise.
"""

import dataclasses
import sys
from pathlib import Path

import numpy as np
from common import table

from mfcjax.base.outcomes import MARGIN
from mfcjax.batch.kernel import Request
from mfcjax.study.api import read_study
from mfcjax.study.source import Source

RUNS = 64
SAMPLES = 1000  # at which a sampled run is cut short: XLA takes milliseconds for each


def some_runs(plan):
    experiment, rng = plan.experiment, np.random.default_rng(0)
    count = RUNS if experiment.tuned else min(RUNS, experiment.runs)
    values = experiment.at(rng.choice(experiment.points, count, replace=experiment.points < count))
    values |= experiment.draws.values(0, count) if experiment.draws else {}
    if "sample_time" in values:
        times = {name: values.get(name, experiment.nominal(name)) for name in ("t_end", "settle_time")}
        share = np.minimum(SAMPLES * values["sample_time"] / times["t_end"], 1)
        values |= {name: share * time for name, time in times.items()}
    if experiment.tuned:
        values |= plan.task.box.values(rng.uniform(0.3, 0.8, (count, len(experiment.tuned))))
    return values


def row(path):
    plan = read_study(Source.read(path))
    values, request = some_runs(plan), plan.task.request if plan.experiment.tuned else Request(plan.experiment.metrics)
    on_xla = dataclasses.replace(plan.experiment, options=dataclasses.replace(plan.experiment.options, backend="xla"))
    batch = plan.experiment.batch(request)
    ours, theirs = batch(values), on_xla.batch(request)(values)
    stable = plan.experiment.batch(Request((MARGIN,)))(values).metrics[MARGIN] > 0
    apart = np.array([abs(ours.metrics[m] - x) / (1e-3 * abs(x) + theirs.floors[m]) for m, x in theirs.metrics.items()])
    apart = np.where([ours.metrics[m] == x for m, x in theirs.metrics.items()], 0, apart).max(0)
    slopes = [(abs(ours.gradients[m] - x).max(0) / abs(x).max(0))[stable].max() for m, x in theirs.gradients.items()]
    worst = [f"{np.nanmax(apart[kind]):.1g}" if np.isfinite(apart[kind]).any() else "" for kind in (stable, ~stable)]
    same = (ours.status == theirs.status).all()
    return path.stem, batch.backend, "yes" if same else "no", *worst, f"{max(slopes):.1g}" if slopes else ""


studies = [Path(name) for name in sys.argv[1:]] or sorted((Path(__file__).parents[1] / "studies").glob("*.toml"))
header = "study", "by default", "same statuses", "stable runs", "other runs", "gradients, relative"
table(header, *map(row, studies))
