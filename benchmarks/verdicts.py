"""Random cases of the tests' families, and SciPy's verdicts on them. Those take half an hour, so a folder keeps them.

python benchmarks/verdicts.py FOLDER    # works them out ahead of accuracy.py
"""

import hashlib
import multiprocessing
import pickle
import sys
from pathlib import Path

import numpy as np

sys.path.append(str(Path(__file__).parents[1] / "tests" / "support"))
from families import FAMILIES
from judge import judge

JUDGED = 200  # of each family


def draw(name, count):
    rng = np.random.default_rng([1, list(FAMILIES).index(name)])
    return [FAMILIES[name].draw(rng) for _ in range(count)]


def _kept(folder, name, case):
    path = Path(folder) / hashlib.sha256(repr((name, case)).encode()).hexdigest()[:32]
    if not path.exists():
        path.write_bytes(pickle.dumps(judge(FAMILIES[name], case)))
    return pickle.loads(path.read_bytes())


def verdicts(folder, name, cases):
    Path(folder).mkdir(parents=True, exist_ok=True)
    with multiprocessing.get_context("spawn").Pool() as pool:
        return pool.starmap(_kept, [(folder, name, case) for case in cases])


if __name__ == "__main__":
    for family in reversed(FAMILIES):
        verdicts(sys.argv[1], family, draw(family, JUDGED))
        print(family, flush=True)
