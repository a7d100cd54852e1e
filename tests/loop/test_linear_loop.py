"""The loop handed back, and the stability of sampled loops, against python-control."""

import control
import jax
import numpy as np
import pytest
from real_plants import CART, lag, mass
from scipy.special import lambertw

import mfcjax
from mfcjax.solve.stability.long_delay import slowest_roots

s = control.tf("s")
PID = {"controller": "pid", "pid_kp": 6.0, "pid_ki": 3.0, "pid_kd": 3.0, "pid_filter": 0.02, "actuator.lag": 0.05}
SAMPLED = {"controller": "single_loop", "epsilon": 0.3, "sample_time": 0.02, "delay_samples": 0}


def test_the_margins_are_python_controls():
    expected = (6 + 3 / s + 3 * s / (0.02 * s + 1)) / (0.05 * s + 1) / (s + 1) ** 2
    found = control.ss(*mfcjax.open_loop(lag(), PID))
    assert control.margin(found) == pytest.approx(control.margin(expected), rel=1e-6)
    assert mfcjax.poles(lag(), PID) == pytest.approx(np.sort_complex(control.feedback(expected).poles())[::-1])


def sampled_by_python_control(values):
    """ÿ = −2ẏ − y + u, under u = y + 2ẏ − 9 y/ε² − 6 ẏ/ε."""
    time, epsilon = values["sample_time"], values["epsilon"]
    plant = control.ss([[0, 1], [-1, -2]], [[0], [1]], [[9 / epsilon**2 - 1, 6 / epsilon - 2]], 0)
    return control.c2d(plant, time) * control.ss(control.tf([1], [1] + [0] * values["delay_samples"], time))


@pytest.mark.parametrize("delay", [0, 1, 4])
def test_a_sampled_loop_is_python_controls(delay):
    values = SAMPLED | {"delay_samples": delay}
    expected, found = sampled_by_python_control(values), control.ss(*mfcjax.open_loop(lag(), values))
    z, points = control.feedback(expected).poles(), np.exp(1j * np.array([0.01, 0.3, 2]))
    assert found.dt == 0.02 and found(points) == pytest.approx(expected(points))
    assert np.poly(np.exp(0.02 * mfcjax.poles(lag(), values))) == pytest.approx(np.poly(z))
    margin = mfcjax.simulate(lag(), values, metrics=["stability_margin"]).metrics["stability_margin"]
    assert margin == pytest.approx(-np.log(abs(z).max()) / 0.02)


@pytest.mark.parametrize("delay", [0, 2])
def test_the_sampled_margins_gradient(delay):
    names, values = ["epsilon", "sample_time", "plant.den2"], SAMPLED | {"delay_samples": delay}

    def margin(x):
        given = values | {name: x[i] for i, name in enumerate(names)}
        return mfcjax.simulate(lag(), given, metrics=["stability_margin"]).metrics["stability_margin"]

    point = np.array([0.3, 0.02, 2.5])
    expected = [(margin(point + step) - margin(point - step)) / (2 * step.sum()) for step in 1e-6 * np.diag(point)]
    assert jax.grad(margin)(point) == pytest.approx(np.array(expected), rel=1e-5)


def test_the_cars_sampled_margin_tends_to_the_continuous_one():
    """Its observer's constant offset is a pole at z = 1, which must not count."""
    slowest = mfcjax.poles(mfcjax.cruise.acceleration(), {"controller": "single_loop", "sample_time": 1e-7})[0]
    assert slowest == pytest.approx(-1.861 + 2.984j, abs=5e-3)


def test_an_unstable_sampled_loop_is_warned_of():
    """Each of the grid's 1,000 points is checked, and each draw."""
    fixed = {"controller": "single_loop", "epsilon": 0.3, "delay_samples": 1, "t_end": 0.5, "settle_time": 0.1}
    times = np.linspace(0.01, 0.1, 1000)
    edge = next(
        i
        for i in range(400, 1000)
        if abs(control.feedback(sampled_by_python_control(fixed | {"sample_time": times[i]})).poles()).max() > 1
    )
    with pytest.warns(mfcjax.StudyWarning, match=f"unstable .* at {1000 - edge} of 1000 .* shorter sample_time"):
        mfcjax.sweep(lag(), {"sample_time": times}, set=fixed, metrics=["precision"])
    with pytest.warns(mfcjax.StudyWarning, match="sampled loop is unstable in .* of 64 draws"):
        draws = {"sample_time": {"uniform": [0.001, 0.07]}}
        mfcjax.monte_carlo(lag(), draws, samples=64, set=fixed, metrics=["precision"])


def test_the_remedy_for_an_unstable_loop_names_no_epsilon_where_there_is_none():
    """A proportional gain of the wrong sign leaves a pole in the right half-plane."""
    with pytest.warns(mfcjax.StudyWarning, match="unstable.* Try other gains, and map"):
        mfcjax.sweep(lag(), {"pid_kp": [-1e3]}, set={"controller": "pid"}, metrics=["stability_margin"])


def test_an_equilibrium_is_found_from_a_saturated_start():
    """The single loop's poles are both at −1/ε. With less input than the load, the cart has no rest."""
    values = CART | {"controller": "single_loop"}
    assert mfcjax.poles(mass(), values) == pytest.approx([-20, -20], abs=1e-4)
    with pytest.raises(mfcjax.InputError, match="No equilibrium"):
        mfcjax.poles(mass(), values | {"actuator.max": 0.04})


def delayed_by_python_control(time, delay):
    """1/(s + 1)², held and `delay` late. What is left over of a sample acts by the difference of two holds."""
    (whole, rest), plant, z = divmod(delay, time), control.ss(1 / (s + 1) ** 2), control.tf([1, 0], [1], time)
    full, late = control.c2d(plant, time), control.c2d(plant, time - rest)
    a = np.block([[full.A, full.B - late.B], [np.zeros((1, 3))]])
    split = control.ss(a, [*late.B, [1]], [[*full.C[0], 0]], 0, time)
    return split * control.ss(1 / z ** int(whole))


def observer_by_python_control(time, q):
    """From y to −u. The state is the prediction."""
    chain = control.c2d(control.ss(np.eye(3, k=1), [[0], [1], [0]], np.eye(3), 0), time)
    gain = np.array([[1 - q**3], [1.5 * (1 - q) ** 2 * (1 + q) / time], [(1 - q) ** 3 / time**2]])
    law, corrected = np.array([[9, 6, 1]]), np.eye(3) - gain @ np.eye(3)[:1]
    closed = chain.A - chain.B @ law
    return control.ss(closed @ corrected, closed @ gain, law @ corrected, law @ gain, time)


def pid_by_python_control(time):
    derivative = control.c2d(control.ss(3 * s / (0.02 * s + 1)), time, "foh")
    return 6 + control.c2d(control.ss(3 / s), time) + derivative


LAWS = {
    "observer": ({"controller": "single_loop_observer", "epsilon": 1, "observer_epsilon": 0.1}, np.exp(-0.1)),
    "pid": ({name: value for name, value in PID.items() if name != "actuator.lag"}, None),
}


@pytest.mark.parametrize("delay", [0.0, 0.004, 0.037, 0.605, 2.5051])
@pytest.mark.parametrize("law", LAWS)
def test_a_digital_controllers_margins_are_python_controls(law, delay):
    """From 48 samples of dead time on, the poles are not found as eigenvalues."""
    values, q = LAWS[law]
    values = values | {"sample_time": 0.01, "actuator.delay": delay}
    controller = observer_by_python_control(0.01, q) if q else pid_by_python_control(0.01)
    expected, points = controller * delayed_by_python_control(0.01, delay), np.exp(1j * np.array([0.003, 0.05, 0.3]))
    assert control.ss(*mfcjax.open_loop(lag(), values))(points) == pytest.approx(expected(points), rel=1e-6)
    z = control.feedback(expected).poles()
    slowest = np.sort_complex(np.log(z[abs(z) > 1e-9]) / 0.01)[::-1][:2]
    assert mfcjax.poles(lag(), values)[:2].real == pytest.approx(slowest.real, rel=1e-5)
    margin = mfcjax.simulate(lag(), values, metrics=["stability_margin"]).metrics["stability_margin"]
    assert margin == pytest.approx(-slowest[0].real, rel=1e-5)


def test_the_longest_dead_time_has_the_pole_of_lamberts_function():
    """ẏ = −k y(t − τ) has its slowest pole at W(−kτ)/τ. A hold adds half a sample to τ."""
    scenario = mfcjax.Scenario(control.tf([1], [1, 0]), mfcjax.SetPoint(1.0), t_end=1)
    values = {"controller": "pid", "pid_kp": 0.1, "sample_time": 0.001, "actuator.delay": 10.0}
    pole = lambertw(-0.1 * 10.0005) / 10.0005
    assert np.sort_complex(mfcjax.poles(scenario, values)[:2].round(9)) == pytest.approx([pole.conj(), pole], rel=1e-6)


@pytest.mark.parametrize(
    ("delay", "open", "closed"),
    [
        (89, [-0.01 + 0.34j, -0.01 - 0.34j], [2.66, -1.04]),
        (92, [-1.18 + 9.41j, -1.18 - 9.41j], [0.56 + 2.73j, 0.56 - 2.73j]),
        (152, [-0.01 + 1.56j, -0.01 - 1.56j, -0.63], [3.39, -0.56, -3.84]),
    ],
)
def test_a_long_dead_time_hides_no_unstable_pole_beside_a_resonance(delay, open, closed):
    """Against all roots of (zᵈ − 1) p + q. The poles of the loop, open and closed without delay, are per dead time."""
    open, closed = (np.exp(np.array(poles, complex) / delay) for poles in (open, closed))
    polynomial = np.polyadd(np.polymul([1, *[0] * (delay - 1), -1], np.poly(open)), np.poly(closed))
    found = slowest_roots(open[None], closed[None], np.array([float(delay)]))
    assert abs(found).max() - 1 == pytest.approx(abs(np.roots(polynomial)).max() - 1, rel=1e-6)


@pytest.mark.parametrize("delay", [0.037, 0.605])
def test_the_margins_gradient_with_a_dead_time(delay):
    names = ["observer_epsilon", "sample_time", "plant.den2", "actuator.delay", "epsilon"]

    def margin(x):
        given = LAWS["observer"][0] | {name: x[i] for i, name in enumerate(names)}
        return mfcjax.simulate(lag(), given, metrics=["stability_margin"]).metrics["stability_margin"]

    point = np.array([0.1, 0.01, 2.5, delay, 1.0])
    expected = [(margin(point + step) - margin(point - step)) / (2 * step.sum()) for step in 1e-5 * np.diag(point)]
    assert jax.grad(margin)(point) == pytest.approx(np.array(expected), rel=1e-4)
