"""Whole drive cycles from a standstill, and one of them beside SciPy's Radau.

python benchmarks/whole_cycles.py FILE [FILE …]    # the last is compared
"""

import sys
from pathlib import Path

import numpy as np
from common import batch, table, timed
from scipy.interpolate import PchipInterpolator

import mfcjax

sys.path.append(str(Path(__file__).parents[1] / "tests" / "support"))
import independent

rows = [("profile", "kappa", "status at ε = 0.02 and 0.05", "steps", "seconds")]
for file in sys.argv[1:]:
    profile = mfcjax.cruise.read_profile(file)
    scenario = mfcjax.cruise.cycle(profile)
    solve = batch(tuple(scenario.metrics), controllers=["mfc"], scenario=scenario)
    found = solve({"epsilon": 0.02})
    for kappa in (0.1, 1e-6):
        seconds, solved = timed(
            lambda solve=solve, kappa=kappa: solve({"epsilon": np.array([0.02, 0.05]), "kappa": kappa})
        )
        status = ", ".join(("ok", "diverged", "step_limit")[code] for code in solved.status)
        rows.append((Path(file).name, kappa, status, ", ".join(f"{n:,.0f}" for n in solved.steps), f"{seconds:.1f}"))
table(*rows)
exact = independent.follow(PchipInterpolator(profile.time, profile.speed), 0.02, 0.1)
worst = max(abs(found.metrics[m][0] - value) / (1e-3 * value + found.floors[m][0]) for m, value in exact.items())
print(f"Against Radau at ε = 0.02, the worst error of the eight metrics is {worst:.3f} of the promise.")
