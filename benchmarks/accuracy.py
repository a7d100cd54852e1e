"""The promise on plants other than the car: random cases of ten families, in random units, judged by SciPy.

python benchmarks/accuracy.py [FILE]    # SciPy's verdicts take minutes; FILE keeps them for the next time

The figures are errors as parts of the promise, so they must stay under 1.
"""

import multiprocessing
import pickle
import sys
from pathlib import Path

import numpy as np
from common import table

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from families import FAMILIES
from judge import judge

CASES = 200  # of each family


def draw(number, family):
    rng = np.random.default_rng([1, number])
    return [family.draw(rng) for _ in range(CASES)]


def verdicts(kept):
    if kept and kept.exists():
        return pickle.loads(kept.read_bytes())
    found = {}
    with multiprocessing.get_context("spawn").Pool() as pool:
        for number, (name, family) in enumerate(FAMILIES.items()):
            cases = draw(number, family)
            found[name] = cases, pool.starmap(judge, [(family, case) for case in cases])
    if kept:
        kept.write_bytes(pickle.dumps(found))
    return found


def row(name, cases, truth):
    """A metric that is asked for alone gets no help from the steps that the others need."""
    import scaled

    rng = np.random.default_rng(5)
    units = [scaled.random_units(name, rng) for _ in cases]
    found, steps = scaled.solve(name, cases, units)
    together = max(errors.max() for errors in scaled.errors(found, truth).values())
    alone = max(scaled.errors(scaled.solve(name, cases, units, (m,))[0], truth)[m].max() for m in scaled.METRICS)
    own, _ = scaled.solve(name, cases)
    moved = max((abs(found[m] - own[m]) / [verdict[m][1] for verdict in truth]).max() for m in scaled.METRICS)
    return name, len(cases), f"{steps.mean():.0f}", f"{together:.2f}", f"{alone:.2f}", f"{moved:.2f}"


if __name__ == "__main__":
    judged = verdicts(Path(sys.argv[1]) if sys.argv[1:] else None)
    header = "family", "cases", "mean steps", "worst, six metrics together", "worst, each alone", "moved by the units"
    table(header, *(row(name, *both) for name, both in judged.items()))
