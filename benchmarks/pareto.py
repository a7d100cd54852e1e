"""A 32-point Pareto front: the whole command, beside SLSQP on finite differences over `solve_ivp`."""

import functools
import json
import sys
import tempfile
from multiprocessing import Pool
from pathlib import Path

import numpy as np
from common import table, whole_command
from equations import by_scipy
from scipy.optimize import minimize

LIMITS = np.geomspace(0.02, 2, 32)
STARTS = [(1, 2), (8, 15), (0.3, 0.8), (3, 4), (0.2, 10), (10, 3), (0.1, 0.2), (2, 0.3)]  # eight is our default
STUDY = f"""scenario = "acceleration"
metrics = ["peak_torque", "precision"]
set.epsilon = 0.05
limits.precision = {LIMITS.tolist()}
[tune]
objective = "peak_torque"
bounds = {{ k1 = [0.05, 20], k2 = [0.05, 20] }}
starts = [{", ".join(f"{{ k1 = {a}, k2 = {b} }}" for a, b in STARTS)}]
"""


def slsqp(limit):
    """On the same logarithmic scales as our tuner. Objective and constraint share each simulation."""

    @functools.cache
    def logs(*z):
        return np.log(by_scipy(0, 0.05, 20, 1, *np.exp(z), rtol=1e-8, points=2501))

    constraint = {"type": "ineq", "fun": lambda z: np.log(limit) - logs(*z)[1]}
    settings = {"bounds": [np.log([0.05, 20])] * 2, "constraints": constraint, "options": {"eps": 1e-4, "ftol": 1e-5}}
    found = [minimize(lambda z: logs(*z)[0], np.log(start), method="SLSQP", **settings).x for start in STARTS]
    return np.exp(min(found, key=lambda z: logs(*z)[0] + 1e3 * (logs(*z)[1] > np.log(limit * 1.001)))).tolist()


def main():
    import mfcjax

    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "front.toml").write_text(STUDY)
        ours, _ = whole_command("-m", "mfcjax", "run", "front.toml", cwd=folder, MFCJAX_CACHE=folder)
        again, _ = whole_command("-m", "mfcjax", "run", "front.toml", "--out", "again", cwd=folder, MFCJAX_CACHE=folder)
        theirs, _ = whole_command(Path(__file__).resolve(), Path(folder, "slsqp.json"), OPENBLAS_NUM_THREADS="1")
        designs = json.loads(Path(folder, "slsqp.json").read_text())
        front = mfcjax.load(Path(folder, "outputs/front"))
        designs = [np.column_stack([front["k1"], front["k2"]]), designs]
    # One judge for both: SciPy at a tight tolerance.
    (peak, precision), (their_peak, their_precision) = (
        np.array([by_scipy(0, 0.05, 20, 1, *k) for k in ks]).T for ks in designs
    )
    table(
        ("", "whole command, s", "times ours", "limit exceeded by at most"),
        ("mfcjax, compilation and report included", f"{ours:.0f}", 1, f"{max((precision / LIMITS).max() - 1, 0):.3%}"),
        ("mfcjax, with its kernels cached", f"{again:.0f}", f"{again / ours:.2f}", ""),
        (
            "SLSQP, 2 processes",
            f"{theirs:.0f}",
            f"{theirs / ours:.1f}",
            f"{max((their_precision / LIMITS).max() - 1, 0):.3%}",
        ),
    )
    print(
        f"Our torque peak against SLSQP's is from {(peak / their_peak).min() - 1:+.3%} to "
        f"{(peak / their_peak).max() - 1:+.3%}."
    )


if __name__ == "__main__" and sys.argv[1:]:
    with Pool(2) as pool:
        Path(sys.argv[1]).write_text(json.dumps(pool.map(slsqp, LIMITS, chunksize=1)))
elif __name__ == "__main__":
    main()
