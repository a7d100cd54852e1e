"""Plants as people write them, which must run, and slopes that are missing, which must not."""

import cases
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import mfcjax

TWO = ["peak_input", "precision"]


def test_a_plant_may_have_a_lower_relative_degree_than_its_model():
    """The textbook's ball and beam."""
    found = mfcjax.simulate(cases.beam(cases.Beam(spin=0.7143)), {"epsilon": 0.2}, metrics=TWO).metrics
    assert found["peak_input"] == pytest.approx(0.18992, rel=1e-3)
    assert found["precision"] == pytest.approx(1.9844e-5, abs=2e-8 + 1e-8)


class Fan(mfcjax.AbstractPhysicalPlant):
    def x0(self):
        return [1.0]

    def f(self, x, u):
        return u**2 - x

    def h(self, x):
        return x[0]

    def initial_input(self):
        return 1.0


class TimedFan(Fan):
    def f(self, t, x, u):
        return u**2 - x + 0 * t


@pytest.mark.parametrize("plant", [Fan, TimedFan])
def test_a_plant_may_be_written_with_its_input(plant):
    """As a model it is ẏ = 1 + 2 (u − 1) − y."""

    def rate(t, y):
        return ((y + 1 + 10 * (2 - y)) / 2) ** 2 - y

    scenario = mfcjax.Scenario(plant(), mfcjax.SetPoint(2.0), epsilon=0.1, t_end=1)
    found = mfcjax.simulate(scenario, {"controller": "single_loop"}, metrics=["iae"], times=11)
    expected = solve_ivp(rate, (0, 1), [1.0], t_eval=found.time, rtol=1e-9).y[0]
    np.testing.assert_allclose(found.signals["y"], expected, rtol=1e-3)


def test_a_plant_without_an_input_is_told_both_ways():
    class Idle(Fan):
        def f(self, x):
            return -x

    class Stalled(Fan):
        def initial_input(self):
            return 0.0

    with pytest.raises(mfcjax.InputError, match=r"method g\(x\), or write f\(x, u\)"):
        Idle()
    with pytest.raises(mfcjax.InputError, match="initial_input"):
        mfcjax.Scenario(Stalled(), mfcjax.SetPoint(2.0), t_end=1)


def charge(ph, x):
    carbonate = (1 + 2 * 10 ** (ph - 10.25)) / (1 + 10 ** (6.35 - ph) + 10 ** (ph - 10.25))
    return x[0] + 10 ** (ph - 14) - 10**-ph + x[1] * carbonate


class Neutraliser(mfcjax.AbstractPhysicalPlant):
    """Its root finder raises an error wherever the bracket holds no root."""

    def x0(self):
        return [-4.32e-4, 5.28e-4]

    def f(self, x):
        return [(16.6 * (3e-3 - x[0]) - 0.55 * (3e-2 + x[0])) / 2900, (0.55 * (3e-2 - x[1]) - 16.6 * x[1]) / 2900]

    def g(self, x):
        return [(-3.05e-3 - x[0]) / 2900, (5e-5 - x[1]) / 2900]

    def h(self, x):
        bracket = {"lower": 2.0, "upper": 11.0}
        return optimistix.root_find(charge, optimistix.Bisection(1e-12, 1e-13), 7.0, args=x, options=bracket).value


def test_an_output_may_be_a_bracketed_root():
    """The model is exact, so the error dies away as exp(−k t)."""
    scenario = mfcjax.Scenario(Neutraliser(), mfcjax.SetPoint(8.0), k=[0.02], t_end=200, settle_time=100)
    start = brentq(charge, 2, 11, (Neutraliser().x0(),))
    found = mfcjax.sweep(scenario, {"epsilon": [0.1, 0.5]}, metrics=["precision"])
    np.testing.assert_allclose(found["precision"], (8 - start) * np.exp(-2), rtol=1e-3)


def test_a_name_near_one_of_ours_is_no_misspelling_if_it_is_a_parameter_or_in_use():
    class Motor(cases.Servo):
        rated: float = 49.0

        def measures(self):
            return self.rated

        def h(self, x):
            return x[0] / self.measures()

    assert not mfcjax.Scenario(Motor(), mfcjax.SetPoint(1.0), t_end=1).warnings


def test_a_built_in_scenario_may_be_named():
    assert mfcjax.simulate("acceleration").metrics["peak_torque"] == pytest.approx(318.8117, rel=1e-3)
    assert mfcjax.poles("acceleration", {"controller": "single_loop"})[0] == pytest.approx(-1.861 + 2.984j, abs=5e-3)
    with pytest.raises(mfcjax.InputError, match="Did you mean 'acceleration'"):
        mfcjax.simulate("aceleration")


BLIND = {
    "bisection": cases.by_bisection,
    "stop_gradient": jax.lax.stop_gradient,
    "fine rounding": lambda x: jnp.round(x, 9),
    "wrong rule": jax.custom_jvp(jnp.sin),
}
BLIND["wrong rule"].defjvps(lambda t, _, x: 3 * t)


@pytest.mark.parametrize("kind", BLIND)
@pytest.mark.parametrize("method", ["f", "h"])
def test_a_missing_slope_is_named(method, kind):
    methods = {"f": lambda self, x: [x[1] + 6 * BLIND[kind](x[0]), 0.0], "h": lambda self, x: x[0] + BLIND[kind](x[0])}
    plant = type("Blind", (cases.Servo,), {method: methods[method]})
    named = rf"Blind\.{method} has a part whose slope .* jax\.lax\.custom_root"
    with pytest.warns(mfcjax.StudyWarning, match=named):
        scenario = mfcjax.Scenario(plant(), mfcjax.SetPoint(0.1), t_end=1)
    for controller in ("mfc", "single_loop_observer"):
        with pytest.raises(mfcjax.InputError, match=named):
            mfcjax.simulate(scenario, {"controller": controller})


def test_a_missing_slope_in_a_reference_is_named():
    with pytest.warns(mfcjax.StudyWarning, match="reference's function has a part whose slope"):
        scenario = mfcjax.Scenario(cases.Servo(), mfcjax.Function(cases.by_bisection), t_end=1)
    with pytest.raises(mfcjax.InputError, match="reference's function has a part whose slope"):
        mfcjax.simulate(scenario)


def test_a_pid_needs_no_slope():
    class Hidden(cases.Servo):
        def f(self, x):
            return [jax.lax.stop_gradient(x[1]) / 2 + x[1] / 2, -2 * x[1]]

        def g(self, x):
            return [0.0, 1.0]

        def x0(self):
            return [0.0, 0.0]

    with pytest.warns(mfcjax.StudyWarning, match="slope"):
        scenario = mfcjax.Scenario(Hidden(), mfcjax.SetPoint(1.0), t_end=30)
    run = mfcjax.simulate(scenario, {"controller": "pid"}, metrics=["iae"])
    assert run.metrics["iae"] == pytest.approx(2, rel=1e-3)  # the error is (1 + t) exp(−t)


def test_a_root_with_its_slope_gives_the_right_run():
    class Mended(cases.Implicit):
        def f(self, x):
            def solve(function, guess):
                return cases.by_bisection(x[0])

            root = jax.lax.custom_root(lambda m: m + m**3 - x[0], 0.0, solve, lambda g, y: y / g(1.0))
            return [x[1] + 6 * root, 0.0]

    scenario = mfcjax.Scenario(Mended(), mfcjax.SetPoint(0.1), k=[1, 2], epsilon=0.5, t_end=10, settle_time=5)
    found = mfcjax.simulate(scenario, metrics=TWO).metrics
    assert [found["peak_input"], found["precision"]] == pytest.approx([0.22258, 0.0040428], rel=1e-3)


def test_a_ripple_far_finer_than_the_differences_is_no_missing_slope():
    class Atomic(cases.Servo):
        def f(self, x):
            return [x[1] + x[0] + 1e-9 * jnp.sin(x[0] / 1e-10), 0.0]

    assert mfcjax.Scenario(Atomic(), mfcjax.SetPoint(1e-9), t_end=1).order == 2
