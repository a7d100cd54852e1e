"""What each rule of the step control is worth: the families and the car, with one rule taken out at a time.

python benchmarks/rules.py [CASES]

Every case is checked, and judged by a tight solve under all the rules. `failed` counts the runs that miss the promise,
stay unresolved or end with another status. `work` is the steps of all their solves, as a part of those under all rules.
"""

import sys

import numpy as np
from common import table
from verdicts import FAMILIES

import ruled  # isort: skip


def measure(count):
    failed, once, work = ({rule: {} for rule in ["none", *ruled.WITHOUT]} for _ in range(3))
    for name in [*FAMILIES, "car", "hedged car"]:
        solver = ruled.Solver(*ruled.workload(name, count))
        truth = solver.tight()
        for rule in failed:
            once[rule][name] = int((ruled.errors(solver(rule, checked=False)[0], truth) > 1).sum())
            solved, work[rule][name] = solver(rule)
            failed[rule][name] = int(((ruled.errors(solved, truth) > 1) | (solved.error_estimate >= 1)).sum())
    return failed, once, work


if __name__ == "__main__":
    failed, once, work = measure(int(sys.argv[1]) if sys.argv[1:] else 500)
    rows = [("taken out", "misses of one solve", "failed", "most of them", "work", "for the car", "the most")]
    for rule in failed:
        ratios = {name: steps / work["none"][name] for name, steps in work[rule].items()}
        dearest, worst = max(ratios, key=ratios.get), max(failed[rule], key=failed[rule].get)
        counts = sum(once[rule].values()), sum(failed[rule].values()), worst if failed[rule][worst] else ""
        mean = np.exp(np.mean(np.log(list(ratios.values()))))
        rows.append((rule, *counts, f"{mean:.2f}", f"{ratios['car']:.2f}", f"{ratios[dearest]:.2f}, {dearest}"))
    table(*rows)
