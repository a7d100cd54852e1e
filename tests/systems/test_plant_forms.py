"""Plants as people bring them: with the time, as linear systems, with a simpler model, and with mistakes."""

import control
import jax.numpy as jnp
import numpy as np
import pytest
from real_plants import Mass, mass
from scipy import signal

import mfcjax
from mfcjax.systems.diagnosis import numbers

TIMES = np.linspace(0, 4, 9)
FOLLOWED = 1 - (1 + TIMES) * np.exp(-TIMES)  # the model loop's step response, with both poles at −1
ZERO = control.tf([2, 6], [0.5, 2, 3, 1])


def scenario(plant, **options):
    return mfcjax.Scenario(plant, mfcjax.SetPoint(1.0), t_end=4, **options)


def signals(made, values=None):
    return mfcjax.simulate(made, values, metrics=["precision"], times=TIMES).signals


def test_the_model_differentiates_through_the_time():
    class Timed(Mass):
        push: mfcjax.Schedule = mfcjax.Schedule([1.2], [0.0, 3.0])

        def f(self, t, x):
            return [x[1] + jnp.sin(3 * t), self.push(t)]

        def g(self, x, t):
            return [0.0, 2 + jnp.cos(t)]

    made = scenario(Timed(), metrics={"itae": mfcjax.Integral(lambda s: s["t"] * s["error"])})
    run = mfcjax.simulate(made, {"epsilon": 1}, metrics=["itae"], times=TIMES)
    np.testing.assert_allclose(run.signals["y"], FOLLOWED, atol=1e-4)
    assert run.metrics["itae"] == pytest.approx(3 - 31 * np.exp(-4), rel=1e-3)


@pytest.mark.parametrize("system", [ZERO, control.ss(ZERO)], ids=["transfer function", "state space"])
def test_a_linear_system_is_a_plant(system):
    """y follows the model loop, so u is that response through the inverse of the plant."""
    fine, s = np.linspace(0, 4, 4001), control.tf("s")
    found, u = signals(scenario(system)), control.step_response(1 / (s + 1) ** 2 / ZERO, fine).outputs[::500]
    np.testing.assert_allclose([found["y"], found["u"]], [FOLLOWED, u], atol=1e-4)


@pytest.mark.parametrize(
    "system",
    [signal.lti([2, 6], [0.5, 2, 3, 1]), signal.lti([2, 6], [0.5, 2, 3, 1]).to_zpk(), control.tf(control.ss(ZERO))],
)
def test_a_transfer_function_keeps_its_coefficients(system):
    plant = scenario(system).plant
    assert np.divide([*plant.num, *plant.den], plant.den[0]) == pytest.approx([4, 12, 1, 4, 6, 2])


def test_a_state_space_in_other_coordinates_is_a_model_by_its_transfer_function():
    made = scenario(Mass(), model=signal.StateSpace(*signal.tf2ss([2, 6], [0.5, 2, 3, 1])))
    defaults = [p.default for name, p in made.parameters.items() if name.startswith("model.")]
    assert defaults == pytest.approx([4, 12, 1, 4, 6, 2]) and made.sensors == ("x1", "x2", "xi1", "xi2")


class Lagging(mfcjax.AbstractPhysicalPlant):
    states = ("force", "x2", "x1")

    def x0(self):
        return [0.0, 0.0, 0.0]

    def f(self, x):
        return [-x[0] / 0.02, x[0] - x[1] - 0.2, x[1]]

    def g(self, x):
        return [1 / 0.02, 0, 0]

    def h(self, x):
        return x[2]


@pytest.mark.parametrize("model", [Mass(load=0.0), control.tf([1], [1, 1, 0])], ids=["by name", "by ξ"])
def test_a_model_may_be_simpler_than_the_plant(model):
    """It is the mass with a lag of 0.02 s that the model does not know."""
    made = mfcjax.Scenario(Lagging(), mfcjax.SetPoint(1.0), model=model, epsilon=0.05, t_end=10, settle_time=5)
    found = mfcjax.simulate(made, metrics=["peak_input", "precision"]).metrics
    assert made.order == 2 and list(found.values()) == pytest.approx([1.70734, 0.0409273], rel=1e-3)
    with pytest.raises(mfcjax.NoGuarantee, match="relative degree is lower"):
        mfcjax.guarantee(made, delta=1, lipschitz=0)


def start(made, values):
    def state():
        loop, valid = made.configure(made.template("mfc", values), values)
        return loop.initial_state().plant, valid

    return numbers(state)


def test_the_inconsistency_moves_y_and_keeps_its_derivatives():
    class Curved(Mass):
        def h(self, x):
            return jnp.sinh(x[0])

    x, valid = start(scenario(Curved()), {"inconsistency": 3.0, "initial.x2": 0.5})
    assert valid and [np.sinh(x["x1"]), np.cosh(x["x1"]) * x["x2"]] == pytest.approx([-2, 0.5])


def test_an_output_that_the_plant_cannot_have_is_invalid():
    class Bounded(Mass):
        def h(self, x):
            return jnp.sin(x[0])

    assert not start(scenario(Bounded()), {"inconsistency": 3.0})[1]


def test_the_car_takes_the_inconsistency_of_any_plant():
    car = mfcjax.cruise.acceleration()
    assert start(car, {"inconsistency": 5 / 3.6 / 0.33})[0] == pytest.approx(start(car, {"inconsistency_kmh": 5})[0])


def test_the_single_loops_peak_grows_with_the_inconsistency():
    """It asks for k₁/ε² times that at once. MFC asks for k₁ times it."""
    axes = {"controller": ["mfc", "single_loop"], "inconsistency": [0.5, 2]}
    found = mfcjax.sweep(mass(), axes, set={"epsilon": 0.1, "plant.load": 0}, metrics=["peak_input"])["peak_input"]
    np.testing.assert_allclose(found, [[0.5, 2], [50, 200]], rtol=1e-3)


def test_a_zero_in_the_right_half_plane_is_warned_of():
    with pytest.warns(mfcjax.StudyWarning, match=r"not minimum phase.*\+2\b"):
        scenario(control.tf([-1, 2], [1, 2, 1]))


def mass_with(**methods):
    return type("Wrong", (Mass,), methods)()


def peak_of(function):
    return lambda: scenario(Mass(), metrics={"mine": mfcjax.Peak(function)})


MISTAKES = {
    "two inputs": (lambda: scenario(mass_with(g=lambda self, x: jnp.eye(2))), "name them in the class"),
    "two outputs": (lambda: scenario(mass_with(h=lambda self, x: [x[0], x[1]])), "name them in the class"),
    "two linear inputs": (lambda: scenario(control.rss(2, 1, 2)), "not square: it has 2 inputs and 1 output"),
    "two linear outputs": (lambda: scenario(signal.lti([[1], [2]], [1, 1])), "1 input and 2 outputs"),
    "discrete": (lambda: scenario(control.c2d(ZERO, 0.1)), "set sample_time"),
    "feedthrough": (lambda: scenario(control.tf([1, 1], [1, 2])), "at once"),
    "a pair of limits": (lambda: Mass(input_limit=(0, 1)), "actuator.min and actuator.max"),
    "f(x, u)": (lambda: scenario(mass_with(f=lambda self, x, u: x)), r"either f\(x, u\), or f\(x\) and g"),
    "no self": (lambda: scenario(mass_with(h=lambda x: x[0])), r"Wrong.h takes \(x\), but must take \(self, x\)"),
    "disturbance(t)": (lambda: scenario(mass_with(disturbance=lambda self, t: t)), r"must take \(self, x, t\)"),
    "signals(x)": (lambda: scenario(mass_with(signals=lambda self, x: {})), r"must take \(self, t, state, u\)"),
    "reference": (lambda: mfcjax.Function(lambda t, rate: t), "as a keyword"),
    "two set-points": (lambda: mfcjax.SetPoint([1, 2]), "a reference for each, by its name"),
    "other names": (lambda: scenario(Mass(), model=mass_with(states=("p", "v"))), "matched by name"),
    "higher degree": (lambda: scenario(control.tf([1], [1, 1]), model=ZERO), "xi2 .* depends on the very input"),
    "unknown signal": (peak_of("eror"), "Did you mean 'error'"),
    "unknown signal in a function": (peak_of(lambda s: s["time"]), "Unknown signal 'time'"),
    "two arguments": (peak_of(lambda t, s: t), "takes one argument"),
    "mean": (peak_of(lambda s: jnp.sqrt(jnp.mean(s["error"] ** 2))), "averages.*mfcjax.RMS"),
    "deviation": (peak_of(lambda s: np.std(s["u"])), "averages.*mfcjax.RMS"),
    "integral": (peak_of(lambda s: jnp.trapezoid(s["u"], s["t"])), "mfcjax.Integral"),
    "last value": (peak_of(lambda s: s["error"][-1]), "at one moment"),
}


@pytest.mark.parametrize("mistake", MISTAKES)
def test_a_mistake_names_its_remedy(mistake):
    build, message = MISTAKES[mistake]
    with pytest.raises(mfcjax.InputError, match=message):
        build()


def test_a_mean_over_several_signals_is_no_mistake():
    assert "mine" in peak_of(lambda s: jnp.mean(jnp.array([s["x1"], jnp.linalg.norm(s["x2"])])))().metrics
