"""The margins at each input, against python-control's loops."""

import jax
import numpy as np
import pytest
from margin_judge import MARGINS, worst
from square_loops import growth, margins_at_each_input, random_loop, response_at, scenario

import mfcjax
from mfcjax.analysis.margins import margins_of_runs
from mfcjax.base.limits import badness
from mfcjax.base.outcomes import FROZEN_GROWTH
from mfcjax.batch.batch import Batch
from mfcjax.batch.experiment import Experiment
from mfcjax.batch.kernel import Request
from mfcjax.solve.margins.response import Complex, Response
from mfcjax.solve.stability.poles import LinearLoop


def stacked(cases):
    return {name: np.array([case[name] for case in cases]) for name in cases[0]}


def test_continuous_inputs_have_their_own_margins_and_gradients():
    cases, loops = zip(*(random_loop(seed, 2) for seed in range(10)), strict=True)
    names = [f"{input}.{name}" for input in scenario(2).inputs for name in MARGINS]
    request, values = Request((*names, *MARGINS, FROZEN_GROWTH), ("y2.pid_kp",)), stacked(cases)
    batch = Batch.of(scenario(2), ["pid"], values.keys() - {"controller"}, request, mfcjax.Options())
    solved, expected = batch(values), np.array([margins_at_each_input(loop) for loop in loops])

    assert 1 <= np.isinf(expected[:, 0, 3]).sum() <= 5
    np.testing.assert_allclose([solved.metrics[name] for name in names], expected.reshape(10, -1).T, rtol=1e-3)
    np.testing.assert_allclose([solved.metrics[name] for name in MARGINS], np.transpose([*map(worst, expected)]), 1e-3)
    assert solved.metrics[FROZEN_GROWTH] == pytest.approx([max(growth(loop), 0) for loop in loops], rel=0.02)

    for seed in np.flatnonzero(expected[:, 0, 0] > 0):
        higher, lower = (margins_at_each_input(random_loop(seed, 2, more_gain=step)[1]) for step in (1e-5, -1e-5))
        counts = np.isfinite(higher)
        found = np.reshape([solved.gradients[name][0, seed] for name in names], (2, 4))
        assert found[counts] == pytest.approx((higher[counts] - lower[counts]) / 2e-5, rel=2e-3, abs=1e-6)


def test_sampled_inputs_close_through_their_own_dead_times_and_the_worst_is_named():
    delays = 0.01 * np.random.default_rng(0).uniform(0, [3, 20], (8, 2))
    cases, loops = zip(*(random_loop(seed, 2, 0.01, own) for seed, own in enumerate(delays)), strict=True)
    experiment = Experiment(scenario(2), cases[0], {}, None, (), mfcjax.Options(solver=None))
    runs = margins_of_runs(experiment, stacked(cases))

    assert {run.input for run in runs if run.values["phase_margin"] > 0} == {"u1", "u2"}
    for run, loop in zip(runs, loops, strict=True):
        expected = margins_at_each_input(loop)
        assert [run.values[name] for name in MARGINS] == pytest.approx(worst(expected), rel=1e-3)
        input = scenario(2).inputs.index(run.input)
        assert expected[input, 3] == expected[:, 3].max()
        assert run.response == pytest.approx(response_at(loop, input)(run.frequencies), rel=1e-6)


def test_integrators_within_a_closed_input_cost_no_digits_at_low_frequencies():
    """The second input closes three integrators to (s + 1)³. As under sampling, the LU takes the diagonal as given."""
    dynamics = np.hstack([np.eye(3, k=1), [[0.3, 0], [0.7, 0], [0.9, 1]]])
    loop = LinearLoop(dynamics, -np.array([[1.0, 0.3, 0.7], [1, 3, 3]]), None)
    pattern = LinearLoop(np.ones((3, 5), bool), np.ones((2, 3), bool), None)
    closed = dynamics[:, :3] + np.outer(dynamics[:, 4], loop.gain[1])
    with jax.disable_jit():
        found = Response(loop, pattern, 0).factored(Complex(1e-9, 1e-9)).rational
    assert found.real == pytest.approx(loop.gain[0] @ np.linalg.solve(closed, dynamics[:, 3]), rel=1e-7)


def test_a_margin_at_an_input_is_a_margin_by_any_other_measure():
    made = scenario(2)
    assert made.metric_names(["u2.phase_margin", "gain_margin"]) == ("u2.phase_margin", "gain_margin")
    assert (made.metric_unit("u2.delay_margin"), badness("u2.delay_margin")) == ("s", -1)
    with pytest.raises(mfcjax.InputError, match=r"Unknown metric 'y2.phase_margin'. Did you mean 'u2.phase_margin'"):
        made.metric_names(["y2.phase_margin"])
