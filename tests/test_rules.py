"""What the step control's rules are for. Without one, single solves miss the promise, or the check takes more steps."""

import functools

import numpy as np
import pytest
import ruled


@functools.cache
def solver(workload):
    """With the truth, and the misses and the steps under all the rules."""
    solve = ruled.Solver(*ruled.workload(workload, 256))
    truth = solve.tight()
    return solve, truth, misses(solve(checked=False)[0], truth), solve()[1]


def misses(solved, truth):
    return np.sum(ruled.errors(solved, truth) > 1)


ACCURACY = {
    "Cogging": ["the signals' errors", "the reference's drift", "the signal's misfit"],
    "Friction": ["lost stiffness"],
    "Valve": ["jumps in a signal"],
    "hedged car": ["the states' errors", "stricter bounds for many steps", "kinks"],
}
SPEED = {
    "Cogging": ["the floor's share", "the heading", "rounding", "the reference's rounding"],
    "Hill": ["errors within the step", "the dense output's error"],
}


def pairs(rules):
    return [(workload, rule) for workload in rules for rule in rules[workload]]


@pytest.mark.parametrize(("workload", "rule"), pairs(ACCURACY))
def test_single_solves_miss_without(workload, rule):
    solve, truth, with_all, _ = solver(workload)
    assert misses(solve(rule, checked=False)[0], truth) > with_all


@pytest.mark.parametrize(("workload", "rule"), pairs(SPEED))
def test_checked_runs_take_more_steps_without(workload, rule):
    solve, _, _, with_all = solver(workload)
    assert solve(rule)[1] > 1.05 * with_all
