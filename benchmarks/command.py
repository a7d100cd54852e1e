"""`mfcjax run` on the standard workload beside CasADi. They take turns, and each round gives its own ratios."""

import json
import shutil
import tempfile
from pathlib import Path

import numpy as np
import peers
from common import STUDY, standard_rows, table, timed, whole_command

ROUNDS = 5


def casadi_rate(solve):
    rows = standard_rows()[1::3]
    return len(rows) / timed(lambda: solve(rows))[0]


def command(folder, values_of_mu):
    """The seconds of the whole command, and its `run_seconds`."""
    shutil.rmtree(folder / "outputs", ignore_errors=True)
    (folder / "study.toml").write_text(STUDY.format(16, 16, values_of_mu))
    seconds, _ = whole_command("-m", "mfcjax", "run", "study.toml", cwd=folder, MFCJAX_CACHE=str(folder))
    return seconds, json.loads((folder / "outputs" / "study" / "summary.json").read_text())["run_seconds"]


def one_round(solve):
    with tempfile.TemporaryDirectory() as folder:
        before = casadi_rate(solve)
        cold, warm, large = (command(Path(folder), count) for count in (32, 32, 256))
    casadi, rate = (before + casadi_rate(solve)) / 2, 131_072 / large[1]
    return casadi, cold[0], cold[0] * casadi / 16_384, warm[0], warm[0] * casadi / 16_384, rate, rate / casadi


solve = peers.casadi_cvodes()
labels = {
    "CasADi, runs/s": ",.0f",
    "16,384 runs from an empty cache, whole command, s": ".1f",
    "the same, as a part of CasADi's solving time": ".2f",
    "16,384 runs with a warm cache, whole command, s": ".1f",
    "the same, as a part of CasADi's solving time ": ".2f",
    "131,072 runs by `run_seconds`, runs/s": ",.0f",
    "the same, × CasADi": ".0f",
}
spread = np.quantile([one_round(solve) for _ in range(ROUNDS)], [0.5, 0, 1], axis=0).T
rows = ((label, *(f"{x:{form}}" for x in values)) for (label, form), values in zip(labels.items(), spread, strict=True))
table(("", f"median of {ROUNDS} rounds", "least", "most"), *rows)
print(f"`mfcjax --help` takes {whole_command('-m', 'mfcjax', '--help')[0]:.1f} s.")
