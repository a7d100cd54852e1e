"""`mfcjax run` beside a release: on the flagship, and on the standard workload. They take turns.

python benchmarks/command.py CHECKOUT    # CHECKOUT holds commit 2e28237
"""

import compileall
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from common import STUDY, table

ROUNDS = 7
OURS, RELEASE = Path(__file__).resolve().parents[1], Path(sys.argv[1]).resolve()


def command(checkout, folder):
    """The seconds until the answer is printed, and until the command ends."""
    shutil.rmtree(folder / "outputs", ignore_errors=True)
    env = os.environ | {"PYTHONPATH": str(checkout), "MFCJAX_CACHE": str(folder)}
    arguments, start = [sys.executable, "-m", "mfcjax", "run", "study.toml"], time.perf_counter()
    with subprocess.Popen(arguments, cwd=folder, env=env, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as process:
        process.stdout.readline()
        answer = time.perf_counter() - start
        process.stdout.read()
    assert process.returncode == 0
    return answer, time.perf_counter() - start


def cold_and_warm(checkout, study):
    with tempfile.TemporaryDirectory() as folder:
        (Path(folder) / "study.toml").write_text(study, encoding="utf-8")
        return [command(checkout, Path(folder)) for _ in range(2)]


def rows(label, study):
    seconds = np.array([[cold_and_warm(checkout, study) for checkout in (OURS, RELEASE)] for _ in range(ROUNDS)])
    for i, cache in enumerate(("empty", "warm")):
        cells = []
        for ours, theirs in seconds[:, :, i].T:  # the answer, then the whole command
            ratio = "**{:.2f}** ({:.2f} to {:.2f})".format(*np.quantile(ours / theirs, [0.5, 0, 1]))
            cells += [f"{np.median(ours):.1f}", ratio]
        yield label, cache, *cells


for checkout in (OURS, RELEASE):
    compileall.compile_dir(checkout / "mfcjax", quiet=1)
table(
    ("study", "cache", "answer, s", "of 2e28237's time", "whole command, s", "of 2e28237's time"),
    *rows("the flagship, 68,880 runs", (OURS / "studies" / "peaking_map.toml").read_text(encoding="utf-8")),
    *rows("16,384 runs, all checked", STUDY.format(16, 16, 32)),
)
