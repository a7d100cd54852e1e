"""The gradients' promise, in the logarithms of ε and the gains: on each family, and on the car as it loses traction.

python benchmarks/accuracy_gradients.py FOLDER [CASES [FAMILY …]]    # FOLDER keeps SciPy's verdicts

Central differences of tight solves judge every case, and those of SciPy each case of a family that differs from them.
Where two step sizes or the two sides disagree, the metric has a corner, and the case is left out.
Errors are parts of the promise.
"""

import sys

import numpy as np
from common import table
from verdicts import FAMILIES, draw, verdicts

STEPS = (2e-3, 5e-4)
TIGHT = {"solver level": 4.0, "max_steps": 3e5}


def differences(solve, values, wrt, step, sides=(1, -1)):
    """By metric, the sensitivities to relative changes. `solve(values)` gives the metrics by name."""
    ends = [[solve(values | {name: values[name] * (1 + side * step)}) for side in sides] for name in wrt]
    return {m: np.array([(high[m] - low[m]) / (np.ptp(sides) * step) for high, low in ends]) for m in ends[0][0]}


def errors(found, truth, solved):
    def error(metric):
        allowed = 0.01 * np.abs(truth[metric]).max(0) + 1e-5 * np.abs(solved.metrics[metric]) + solved.floors[metric]
        return np.abs(found[metric] - truth[metric]).max(0) / allowed

    return np.max([error(metric) for metric in truth], 0)


def row(label, scenario, values, metrics, wrt, by_scipy=None):
    from mfcjax import Options
    from mfcjax.batch.batch import Batch, Checks
    from mfcjax.batch.kernel import Request
    from mfcjax.solve.agreement import Check

    plain, sloped = (Batch.of(scenario, ["mfc"], values, Request(metrics, x), Options()) for x in ((), wrt))
    wide, truth = (differences(lambda v: plain(v | TIGHT).metrics, values, wrt, step) for step in STEPS)
    far, near = (differences(lambda v: plain(v | TIGHT).metrics, values, wrt, step, (1, 0)) for step in STEPS)
    one_sided = {metric: (4 * near[metric] - far[metric]) / 3 for metric in metrics}  # without the curvature
    once, checked = sloped(values), sloped.under(Checks(Check.always))(values)
    point = np.array([values[name] for name in wrt])
    first, found = ({m: point * slopes for m, slopes in solved.gradients.items()} for solved in (once, checked))
    is_judged = (errors(wide, truth, checked) < 0.25) & (errors(one_sided, truth, checked) < 0.5)
    is_resolved = checked.error_estimate < 1
    for i in np.flatnonzero(is_judged & is_resolved & (errors(found, truth, checked) > 1)) if by_scipy else ():
        for metric, slopes in by_scipy(i).items():
            truth[metric][:, i] = slopes
    wrong = errors(found, truth, checked)[is_judged & is_resolved]
    counts = is_judged.sum(), (errors(first, truth, checked)[is_judged] > 1).sum(), (is_judged & ~is_resolved).sum()
    print(label, *counts, (wrong > 1).sum(), wrong.max(), file=sys.stderr, flush=True)
    return label, *(f"{n:,}" for n in (*counts, (wrong > 1).sum())), f"{wrong.max():.2f}"


def family(folder, name, count):
    import scaled

    cases, wrt, metrics = draw(name, count), ("epsilon", "k1"), scaled.METRICS[:2]

    def by_scipy(i):
        def solve(values):
            case = cases[i] | {"epsilon": values["epsilon"], "k": [values["k1"], *cases[i]["k"][1:]]}
            return {metric: verdicts(folder, name, [case])[0][metric][0] for metric in metrics}

        return differences(solve, {"epsilon": cases[i]["epsilon"], "k1": cases[i]["k"][0]}, wrt, STEPS[1])

    return row(name, scaled.scenario(name), scaled.columns(name, cases), metrics, wrt, by_scipy)


def car(count):
    import mfcjax

    rng = np.random.default_rng(0)
    ranges = {"k1": (0.5, 6), "k2": (0.8, 4), "epsilon": (0.02, 0.1), "mu": (0.5, 1)}
    values = {name: np.exp(rng.uniform(*np.log(ends), count)) for name, ends in ranges.items()}
    return row("the car", mfcjax.cruise.acceleration(), values, ("peak_torque", "precision"), ("epsilon", "k1", "k2"))


if __name__ == "__main__":
    folder, count, names = sys.argv[1], int(sys.argv[2]) if sys.argv[2:] else 2000, sys.argv[3:] or ["car", *FAMILIES]
    header = "", "cases judged", "misses of one solve", "unresolved", "misses, checked", "worst"
    table(header, *(car(count) if name == "car" else family(folder, name, count) for name in names))
