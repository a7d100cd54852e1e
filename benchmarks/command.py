"""`mfcjax run` on the standard workload, beside CasADi and a release. They take turns, and each round has its ratios.

python benchmarks/command.py CHECKOUT    # CHECKOUT holds commit 2c9d85b
"""

import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
import peers
from common import STUDY, standard_rows, table, timed, whole_command

ROUNDS = 3


def casadi_rate(solve):
    rows = standard_rows()[1::5]
    return len(rows) / timed(lambda: solve(rows))[0]


def command(folder, **env):
    shutil.rmtree(folder / "outputs", ignore_errors=True)
    (folder / "study.toml").write_text(STUDY.format(16, 16, 32))
    return whole_command("-m", "mfcjax", "run", "study.toml", cwd=folder, MFCJAX_CACHE=str(folder), **env)[0]


def cold_and_warm(**env):
    with tempfile.TemporaryDirectory() as folder:
        return [command(Path(folder), **env) for _ in range(2)]


def one_round(solve):
    ours, casadi = cold_and_warm(), 16_384 / casadi_rate(solve)
    release = cold_and_warm(PYTHONPATH=str(Path(sys.argv[1]).resolve()))
    return [x for own, then in zip(ours, release, strict=True) for x in (own, own / casadi, own / then)]


solve = peers.casadi_cvodes()
labels = {
    "16,384 runs from an empty cache, s": ".1f",
    "as a part of CasADi's solving time": ".2f",
    "as a part of 2c9d85b's time": ".2f",
    "with a warm cache, s": ".1f",
    "as a part of CasADi's solving time ": ".2f",
    "as a part of 2c9d85b's time ": ".2f",
}
spread = np.quantile([one_round(solve) for _ in range(ROUNDS)], [0.5, 0, 1], axis=0).T
rows = ((label, *(f"{x:{form}}" for x in values)) for (label, form), values in zip(labels.items(), spread, strict=True))
table(("", f"median of {ROUNDS} rounds", "least", "most"), *rows)
print(f"`mfcjax --help` takes {whole_command('-m', 'mfcjax', '--help')[0]:.1f} s.")
