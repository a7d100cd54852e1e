"""Integrator chains, where everything is known in closed form."""

import math

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from plants import GAINS, Internal, chain, chain_of

import mfcjax

TIMES = np.linspace(0, 30, 61)


def run(order, **values):
    values = {name.replace("__", "."): value for name, value in values.items()}
    return mfcjax.simulate(chain(order), values, times=TIMES)


@pytest.mark.parametrize("order", GAINS)
class TestChain:
    @pytest.mark.parametrize("controller", ["mfc", "single_loop"])
    @pytest.mark.parametrize("epsilon", [0.5, 0.05])
    def test_the_steady_error(self, order, controller, epsilon):
        found = run(order, controller=controller, epsilon=epsilon, plant__push=3000.0)
        assert found.metrics["precision"] == pytest.approx(epsilon**order * 3000 / GAINS[order][0], rel=1e-3)

    @pytest.mark.parametrize("epsilon", [0.5, 0.01])
    def test_the_initial_inputs(self, order, epsilon):
        k1 = GAINS[order][0]
        assert run(order, epsilon=epsilon).signals["u"][0] == pytest.approx((k1 - 0.5) / 2)
        single = run(order, controller="single_loop", epsilon=epsilon)
        assert single.signals["u"][0] == pytest.approx((k1 / epsilon**order - 0.5) / 2)
        assert single.metrics["peak_input"] >= single.signals["u"][0] * (1 - 1e-14)

    def test_the_single_loop_is_mfc_started_at_the_reference(self, order):
        shared = {"epsilon": 0.7, "plant__push": 1.0, "plant__slope": 0.2}
        single = run(order, controller="single_loop", **shared)
        for start in ({"mcl_start": 1.0}, {"mcl_offset1": 1.0}):
            mfc = run(order, **shared, **start)
            np.testing.assert_allclose(mfc.signals["u"], single.signals["u"], rtol=1e-6, atol=1e-7)
        assert abs(run(order, **shared).signals["y"] - single.signals["y"]).max() > 0.05


def test_a_peak_between_steps_is_the_true_supremum():
    """After a step of Δ, the error of a second-order loop overshoots by exp(−πζ/√(1 − ζ²))."""
    zeta, values = (
        0.2,
        {"plant__y0": 1.0, "k1": 1.0, "k2": 0.4, "plant__pulse__times1": 26.0, "plant__pulse__values2": 1e4},
    )
    for epsilon in (0.1, 0.001):
        expected = epsilon**2 * 1e4 * (1 + math.exp(-math.pi * zeta / math.sqrt(1 - zeta**2)))
        assert run(2, epsilon=epsilon, **values).metrics["precision"] == pytest.approx(expected, rel=1e-3)


def test_a_declared_millisecond_pulse_is_not_stepped_over():
    pulse = {"plant__pulse__times1": 28.1, "plant__pulse__times2": 28.101, "plant__pulse__values2": 1000.0}
    assert run(1, **pulse).metrics["precision"] == pytest.approx(1000 / 20 * (1 - math.exp(-0.02)), rel=1e-3)


def test_both_sides_of_a_jump_count():
    """u jumps with the set-point, and then decays."""
    plant = chain_of(1)(drift=0.0, pulse=mfcjax.Schedule([], [0.0]))
    scenario = mfcjax.Scenario(plant, mfcjax.SetPoint([0.0, 3.0], [1.0]), k=[2.0], epsilon=0.001, t_end=2)
    found = mfcjax.simulate(scenario, {"controller": "single_loop"})
    assert found.metrics["peak_input"] == pytest.approx(2 / 0.001 * 3 / 2, rel=1e-9)
    assert found.metrics["precision"] == pytest.approx(3, rel=1e-9)


def test_a_function_of_time_is_followed_to_the_promise_at_high_gain():
    """With Δ = y and y_d = sin 2t, the error is y_d through 1/(s² + 3s/ε + 2/ε² − 1)."""
    plant = chain_of(2)(slope=1.0, pulse=mfcjax.Schedule([], [0.0]))
    reference = mfcjax.Function(lambda t, size: size * jnp.sin(2 * t), size=1000.0)
    scenario = mfcjax.Scenario(plant, reference, k=GAINS[2], t_end=12, settle_time=8)
    for epsilon in (0.1, 0.001):
        found = mfcjax.simulate(scenario, {"controller": "single_loop", "epsilon": epsilon}, metrics=["precision"])
        assert found.metrics["precision"] == pytest.approx(1000 / abs(-5 + 6j / epsilon + 2 / epsilon**2), rel=1e-3)


def test_both_forms_of_mfc_give_the_same_input_with_internal_dynamics():
    scenario = mfcjax.Scenario(Internal(), mfcjax.Spline.smoothstep([0, 2], [1, 2]), t_end=20, settle_time=19)
    efficient, classical = (
        mfcjax.simulate(scenario, {"controller": c}, times=np.int64(41)) for c in ("mfc", "mfc_nonlinear")
    )
    np.testing.assert_allclose(classical.signals["u"], efficient.signals["u"], atol=1e-5)
    assert efficient.metrics["precision"] == pytest.approx(0.15 * 0.3, rel=1e-3)
    assert efficient.signals["eta1"][-1] == pytest.approx((2 + 0.15 * 0.3) / 2, rel=1e-4)


@pytest.mark.parametrize("flat", [1, 3])
def test_a_smoothstep_joins_its_knots_flatly(flat):
    step = mfcjax.Spline.smoothstep([1, 3], [2, 6], flat)
    at = jax.jit(lambda t: jnp.array(step.derivatives(t, {}, {}, flat)))
    for t, value in ((0.0, 2), (1.0, 2), (3 - 1e-12, 6), (9.0, 6)):
        np.testing.assert_allclose(at(t), [value, *[0] * flat], atol=1e-8)
    assert at(2.0)[0] == pytest.approx(4)


def test_an_implicit_stock_solver_is_native_on_a_plant_with_a_branch():
    class Branching(Internal):
        def delta(self, xi, eta, t):
            return jax.lax.cond(xi[0] > 0.5, lambda: 0.3 * xi[0], lambda: 0.15)

    scenario = mfcjax.Scenario(Branching(), mfcjax.SetPoint([1.0]), epsilon=0.1, t_end=20, settle_time=19)
    options = mfcjax.Options(diffrax.Kvaerno3(), backend="native")
    found = mfcjax.simulate(scenario, metrics=["precision"], options=options)
    assert found.metrics["precision"] == pytest.approx(0.03 / (1 - 0.03), rel=1e-3)  # e = ε · 0.3 (1 + e)


def test_a_run_prints_plots_and_converts():
    found = run(2)
    assert repr(found).startswith("Run: ok") and "precision" in repr(found)
    np.testing.assert_allclose(found.to_pandas()["y"], 1 - 2 * np.exp(-TIMES) + np.exp(-2 * TIMES), atol=1e-5)
    figure = run(2, controller="single_loop").plot(axes=found.plot(label="mfc").axes, label="single_loop")
    assert [text.get_text() for text in figure.axes[0].get_legend().get_texts()] == ["MFC", "single loop"]


def test_twice_the_saved_points_cost_at_most_twice_the_steps():
    few, many = (mfcjax.simulate(chain(1), times=count).steps for count in (2000, 4000))
    assert 2000 <= few < many <= 2 * few


def test_twenty_floats_cause_one_trace():
    traces = []

    class Counting(Internal):
        def delta(self, xi, eta, t):
            traces.append(t)
            return 0.3

    scenario = mfcjax.Scenario(Counting(), mfcjax.SetPoint([1.0]), t_end=20, settle_time=19)
    mfcjax.simulate(scenario, metrics=["precision"])
    traces.clear()
    for epsilon in np.linspace(0.01, 0.2, 20).tolist():
        found = mfcjax.simulate(scenario, {"epsilon": epsilon}, metrics=["precision"])
        assert found.metrics["precision"] == pytest.approx(0.3 * epsilon, rel=1e-3)
    assert not traces
