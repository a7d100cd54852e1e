"""How the time to simulate and to compile grows with a speed profile's samples."""

import os
import tempfile

import numpy as np
from common import batch, medians, table, timed

import mfcjax
from mfcjax.batch.batch import prepare

with tempfile.TemporaryDirectory() as os.environ["MFCJAX_CACHE"]:
    prepare(batch(("precision",), controllers=["single_loop"]))  # so that neither pays for JAX's own start
    values, batches, compiling = {"epsilon": np.geomspace(0.01, 0.03, 128)}, {}, {}
    for samples, seconds in ((3_000, 3_000), (30_000, 30_000), (30_000, 3_000)):
        time = np.linspace(0, seconds, samples)
        profile = mfcjax.cruise.SpeedProfile.from_arrays(
            time, 60 + 30 * np.sin(time / 20) + 5 * np.sin(time / 3), "km/h"
        )
        solve = batch(controllers=["mfc"], scenario=mfcjax.cruise.cycle(profile))
        label = f"{samples:,} samples over {seconds:,} s"
        compiling[label], _ = timed(lambda solve=solve: prepare(solve))
        assert not solve(values).status.any()
        batches[label] = lambda solve=solve: solve(values)
    seconds = medians(batches, 5)
base = next(iter(seconds.values()))
table(
    ("128 runs of", "seconds", "times the first", "compilation, s"),
    *((k, f"{s:.2f}", f"{s / base:.1f}", f"{compiling[k]:.1f}") for k, s in seconds.items()),
)
