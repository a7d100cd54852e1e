"""`mfcjax run` beside a release: on the flagship, and on the standard workload beside CasADi too. They take turns.

python benchmarks/command.py CHECKOUT    # CHECKOUT holds commit 2c9d85b
"""

import compileall
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
import peers
from common import STUDY, standard_rows, table, timed, whole_command

ROUNDS = 11
FLAGSHIP = (Path(__file__).parents[1] / "studies" / "peaking_map.toml").read_text(encoding="utf-8")
RELEASE = Path(sys.argv[1]).resolve()


def command(study, folder, **env):
    shutil.rmtree(folder / "outputs", ignore_errors=True)
    (folder / "study.toml").write_text(study, encoding="utf-8")
    return whole_command("-m", "mfcjax", "run", "study.toml", cwd=folder, MFCJAX_CACHE=str(folder), **env)[0]


def cold_and_warm(study, **env):
    with tempfile.TemporaryDirectory() as folder:
        return [command(study, Path(folder), **env) for _ in range(2)]


def casadi_seconds(solve, runs):
    rows = standard_rows()[1::5]
    return runs / len(rows) * timed(lambda: solve(rows))[0]


def rows(label, study, casadi=None):
    rounds = [(cold_and_warm(study), cold_and_warm(study, PYTHONPATH=str(RELEASE))) for _ in range(ROUNDS)]
    for cache, (ours, theirs) in zip(("empty", "warm"), np.transpose(rounds), strict=True):
        ratio = "**{:.2f}** ({:.2f} to {:.2f})".format(*np.quantile(ours / theirs, [0.5, 0, 1]))
        yield label, cache, f"{np.median(ours):.1f}", ratio, f"{np.median(ours) / casadi():.2f}" if casadi else ""


compileall.compile_dir(RELEASE / "mfcjax", quiet=1)
solve = peers.casadi_cvodes()
table(
    ("study", "cache", "seconds", "of 2c9d85b's time", "of CasADi's solving time"),
    *rows("the flagship, 68,880 runs", FLAGSHIP),
    *rows("16,384 runs, all checked", STUDY.format(16, 16, 32), lambda: casadi_seconds(solve, 16_384)),
)
