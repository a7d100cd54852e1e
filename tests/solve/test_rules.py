"""What the step control's rules are for. Without one, single solves miss the promise, or the check takes more steps."""

import functools

import jax.numpy as jnp
import numpy as np
import pytest
import ruled

import mfcjax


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


class Tripped(mfcjax.AbstractPhysicalPlant):
    def x0(self):
        return [0.0, 0.0, 0.0]

    def f(self, x):
        return [0.0, jnp.where(x[0] > 0.5, 1.0, 0.0), x[1]]

    def g(self, x):
        return [1.0, 0.0, 0.0]

    def h(self, x):
        return x[0]


def test_a_jump_that_sets_a_state_in_motion_stops_the_run_without_its_rule():
    """y = 1 − exp(−k t) passes ½ at ln 2 / k, and a mass then falls."""
    scenario = mfcjax.Scenario(Tripped(), mfcjax.SetPoint(1.0), t_end=2, metrics={"fall": mfcjax.Peak("x3")})
    gains = np.array([1.0, 10.0])
    solve = ruled.Solver(scenario, {"k1": gains, "max_steps": 2000}, ["fall"])
    np.testing.assert_allclose(solve()[0].metrics["fall"], (2 - np.log(2) / gains) ** 2 / 2, rtol=1e-3)
    assert np.isnan(solve("jumps in a rate")[0].metrics["fall"]).all()
