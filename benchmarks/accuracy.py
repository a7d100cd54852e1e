"""The promise on plants other than the car: random cases of fifteen families, in random units.

python benchmarks/accuracy.py FOLDER [CASES [FAMILY …]]    # FOLDER keeps SciPy's verdicts for the next time

Our own tight solve judges every case. SciPy judges the first 200, and each that differs from the tight solve.
Errors are parts of the promise, so they must stay under 1.
"""

import sys

import numpy as np
from common import table
from verdicts import FAMILIES, JUDGED, draw, verdicts

TIGHT = {"tolerance": 1e-7, "max_steps": 3e5}
TIGHT_STEPS = 370  # at least


def worst(errors):
    return np.max(list(errors.values()), 0)


def tight_verdicts(name, cases):
    import scaled

    from mfcjax.solve.agreement import Check

    max_step = np.array([case["t_end"] for case in cases]) / TIGHT_STEPS
    found, solved = scaled.solve(name, cases, check=Check.none, max_step=max_step, **TIGHT)
    allowed = {metric: 1e-3 * values + solved.floors[metric] for metric, values in found.items()}
    return [{metric: (found[metric][i], allowed[metric][i]) for metric in found} for i in range(len(cases))]


def row(folder, name, count):
    """Half of the cases ask for all six metrics. The others ask for two, and so get no help from the rest's steps."""
    import scaled

    from mfcjax.solve.agreement import Check

    cases, rng = draw(name, count), np.random.default_rng(5)
    units, truth = [scaled.random_units(name, rng) for _ in cases], tight_verdicts(name, cases)
    asks_for_two = np.arange(count) % 2 == 1

    def solve(check):
        found, six = scaled.solve(name, cases, units, check=check)
        fewer, two = scaled.solve(name, cases, units, scaled.METRICS[:2], check=check)

        def errors():
            return np.where(asks_for_two, worst(scaled.errors(fewer, truth)), worst(scaled.errors(found, truth)))

        return errors, *(np.where(asks_for_two, getattr(two, x), getattr(six, x)) for x in ("error_estimate", "steps"))

    (once, _, first_steps), (checked, estimates, steps) = solve(Check.none), solve(Check.always)
    judged = np.flatnonzero((np.arange(count) < JUDGED) | (checked() > 1))
    for i, verdict in zip(judged, verdicts(folder, name, [cases[i] for i in judged]), strict=True):
        truth[i] = verdict
    errors, is_resolved = checked(), estimates < 1
    for i in np.flatnonzero(is_resolved & (errors > 1)):
        print(f"{name} {i} misses by {errors[i]:.2f}, with an estimate of {estimates[i]:.2f}", file=sys.stderr)
    counts = (once() > 1).sum(), (steps > first_steps).sum(), (~is_resolved).sum(), (errors[is_resolved] > 1).sum()
    return name, f"{first_steps.mean():.0f}", *(f"{n:,}" for n in counts), f"{errors[is_resolved].max():.2f}"


if __name__ == "__main__":
    folder, count, names = sys.argv[1], int(sys.argv[2]) if sys.argv[2:] else 10_000, sys.argv[3:] or FAMILIES
    header = "family", "mean steps", "misses of one solve", "refined", "unresolved", "misses, checked", "worst"
    table(header, *(row(folder, name, count) for name in names))
