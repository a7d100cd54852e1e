"""The step function, and the run between the samples."""

import functools

import cases
import control
import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pyadrc
import pytest
import sampled_judge
from real_plants import lag
from scipy.interpolate import PchipInterpolator
from several import LAWS

import mfcjax
from mfcjax.batch.batch import Batch
from mfcjax.batch.kernel import Request

METRICS = ["peak_input", "precision", "rms_error", "iae"]
ramp, pendulum = functools.cache(cases.ramp), functools.cache(cases.pendulum)


class Creeping(cases.Pendulum):
    creep: float = 0.1

    def x0(self):
        return [0.5, 0.0, 0.0]

    def f(self, x):
        return [x[1], -12 * jnp.sin(x[0]) - 0.3 * x[1] - 0.5 * x[2], (x[1] - x[2]) / self.creep]

    def g(self, x):
        return [0.0, 2.0, 0.0]


@functools.cache
def creeping():
    pi = mfcjax.PI(a=(0.0, 10.0), b0=1.0, k_p=40.0, k_i=60.0)
    return mfcjax.Scenario(Creeping(), mfcjax.Function(jnp.sin), model=cases.Pendulum(), k=[4, 4], t_end=3, pi=pi)


def design(scenario, **values):
    """With the defaults that the judge needs."""
    names = ["k1", "k2", "pi_a2", "pi_b0", "k_p", "k_i", "t_end"]
    return {name: scenario.parameters[name].default for name in names} | values


ACTUATOR = {"actuator.min": -3.0, "actuator.max": 4.2, "actuator.lag": 0.01, "actuator.delay": 0.013}
WINDUP = {"hedge": 0.7, "anti_windup": 3.0, "pid_anti_windup": 3.0}
GAINS = {"epsilon": 0.4, "observer_epsilon": 0.05, "observer_b": 2.0, "pid_kp": 20, "pid_ki": 30, "pid_kd": 5}
SWINGING = ACTUATOR | WINDUP | GAINS | {"pid_filter": 0.02, "sample_time": 0.01, "settle_time": 1.5}


@pytest.mark.parametrize("creep", [0.1, 1e-6], ids=["slow", "stiff"])
@pytest.mark.parametrize("controller", LAWS)
def test_every_controller_agrees_with_scipy(controller, creep):
    """With limits that bind, a lag, and 1.3 samples of dead time."""
    values = design(creeping(), controller=controller, **SWINGING) | {"plant.creep": creep}
    expected = sampled_judge.judge(sampled_judge.pendulum(creep), values)
    found = mfcjax.simulate(creeping(), values, metrics=METRICS).metrics
    assert {name: float(value) for name, value in found.items()} == pytest.approx(expected, rel=1e-3)
    assert expected["peak_input"] > 4.2


@functools.cache
def setting_off():
    return mfcjax.cruise.cycle(mfcjax.cruise.SpeedProfile.from_arrays([0, 0.2, 0.6, 1.0], [0, 0, 0.5, 1.4], "m/s"))


@pytest.mark.parametrize("controller", LAWS)
def test_the_car_from_a_standstill_agrees_with_scipy(controller):
    """Its tyre's pole starts at −100 a sample. The reference's curvature jumps at the knots."""
    actuator = {"actuator.min": -100.0, "actuator.max": 400.0, "actuator.lag": 0.001, "actuator.delay": 0.0005}
    gains = {"epsilon": 0.03, "observer_epsilon": 0.005, "observer_b": 48.0, "pid_kp": 60, "pid_ki": 200, "pid_kd": 1}
    values = design(setting_off(), controller=controller, sample_time=0.002, settle_time=0.5, pid_filter=0.01)
    values |= actuator | WINDUP | gains
    speed = PchipInterpolator([0, 0.2, 0.6, 1.0], [0, 0, 0.5, 1.4])
    expected = sampled_judge.judge(sampled_judge.car_from_rest(speed), values, points=5)
    found = mfcjax.simulate(setting_off(), values, metrics=METRICS).metrics
    assert {name: float(value) for name, value in found.items()} == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("options", [{"backend": "xla"}, {"solver": diffrax.Tsit5()}], ids=["xla", "Tsit5"])
def test_the_other_back_end_and_a_chosen_solver_agree_with_scipy(options):
    values = design(creeping(), controller="mfc", **SWINGING)
    expected = sampled_judge.judge(sampled_judge.pendulum(0.1), values)["precision"]
    batch = Batch.of(creeping(), ["mfc"], values, Request(("precision",)), mfcjax.Options(**options))
    assert batch(values).metrics["precision"] == pytest.approx(expected, rel=1e-3)


def test_a_runs_result_does_not_depend_on_when_its_neighbours_need_care():
    values = design(creeping(), controller="mfc", **SWINGING)
    batch = Batch.of(creeping(), ["mfc"], values, Request(tuple(METRICS)), mfcjax.Options())
    creeps, periods = np.geomspace(1e-4, 1, 32), np.tile([0.01, 0.003, 0.0071, 0.02], 8)
    together = batch(values | {"plant.creep": creeps, "sample_time": periods}).metrics["iae"]
    alone = [
        batch(values | {"plant.creep": c, "sample_time": t}).metrics["iae"][0]
        for c, t in zip(creeps, periods, strict=True)
    ]
    np.testing.assert_array_equal(together, alone)


@pytest.mark.parametrize("creep", [0.1, 1e-6], ids=["slow", "stiff"])
def test_gradients_match_central_differences(creep):
    values = SWINGING | {"controller": "mfc_observer", "plant.creep": creep, "observer_offset2": 0.5}
    values |= {"actuator.delay": 0.033, "sample_time": 0.0107, "observer_epsilon": 0.1}
    names = ["epsilon", "observer_epsilon", "actuator.delay", "actuator.max", "observer_offset2", "sample_time"]
    point = np.array([values[name] for name in names])

    def iae(x, tolerance=1e-7):
        given, options = values | dict(zip(names, x, strict=True)), mfcjax.Options(tolerance=tolerance)
        return mfcjax.simulate(creeping(), given, metrics=["iae"], options=options).metrics["iae"]

    expected = [
        (float(iae(point + step)) - float(iae(point - step))) / (2 * step.sum()) for step in 1e-4 * np.diag(point)
    ]
    assert jax.grad(iae)(point, 1e-3) == pytest.approx(expected, rel=2e-3)


def test_a_fast_mode_at_rest_leaves_the_gradient_whole():
    """Nothing moves, so no estimate shows the mode. A bias of b makes the output rest at −b."""
    scenario = mfcjax.Scenario(Creeping(), mfcjax.SetPoint(0.0), model=cases.Pendulum(12.0), k=[4, 4], t_end=6)
    values = {"controller": "single_loop", "plant.creep": 1e-6, "initial.x1": 0.0, "sample_time": 0.01, "epsilon": 0.5}

    def last_output(bias):
        return mfcjax.simulate(scenario, values | {"bias.x1": bias}, metrics=["iae"], times=[6.0]).signals["y"][0]

    assert jax.grad(last_output)(0.0) == pytest.approx(-(16 - 12) / 16, rel=1e-3)


@functools.cache
def first_order_lag():
    return mfcjax.Scenario(control.tf([1], [1, 1]), mfcjax.SetPoint(1.0), k=[3], t_end=5)


@pytest.mark.parametrize("limits", [(-np.inf, np.inf), (0.2, 1.5)], ids=["free", "limited"])
@pytest.mark.parametrize("order", [1, 2])
def test_the_single_loop_with_an_observer_gives_pyadrcs_commands(order, limits):
    """pyadrc gets the run's own readings, so that the plant's integration does not come into it."""
    values = {"controller": "single_loop_observer", "epsilon": 1, "observer_epsilon": 1 / 30, "observer_b": 1.3}
    values |= {"sample_time": 0.01, "actuator.min": limits[0], "actuator.max": limits[1]}
    scenario = lag() if order == 2 else first_order_lag()
    signals = mfcjax.simulate(scenario, values, metrics=["iae"], times=np.arange(401) * 0.01).signals
    law, commands = pyadrc.StateSpace(order, 0.01, b0=1.3, w_cl=3, k_eso=10, m_lim=limits), [0.0]
    for y in np.asarray(signals["y"][:-1]):
        commands.append(law(y, commands[-1], 1.0))
    np.testing.assert_allclose(signals["u_applied"][1:], commands[1:], rtol=0, atol=1e-9)
    assert max(commands) >= 1.5


@pytest.mark.parametrize("observer_epsilon", [0.05, 0.02, 0.01])
def test_the_observer_has_no_error_on_a_ramp(observer_epsilon):
    values = {"controller": "single_loop_observer", "sample_time": 0.01, "observer_epsilon": observer_epsilon}
    found = mfcjax.simulate(ramp(), values, metrics=["precision", "stability_margin"]).metrics
    assert found["precision"] < 1e-8 * 10 and found["stability_margin"] > 1


def test_the_pid_has_no_error_on_a_ramp():
    values = {"controller": "pid", "pid_kp": 27, "pid_ki": 27, "pid_kd": 8, "pid_filter": 0.02, "sample_time": 0.01}
    run = mfcjax.simulate(ramp(), values | {"t_end": 20, "settle_time": 18}, metrics=["precision"])
    assert run.metrics["precision"] < 1e-8 * 20


def test_the_model_loop_is_not_held_back_by_the_samples():
    values = {"plant.weight": 12, "epsilon": 0.05, "sample_time": 0.001}
    found = mfcjax.simulate(pendulum(), values, metrics=["peak_input", "precision"]).metrics
    assert [found["peak_input"], found["precision"]] == pytest.approx([4.6795, 0.0015754], rel=1e-4)


def test_the_model_loop_follows_a_smooth_reference_to_second_order():
    """From y* = 0.5 at rest, y* − sin t is 0.5 exp(−2t)."""
    times = np.linspace(0, 10, 138)

    def error(sample_time):
        found = mfcjax.simulate(pendulum(), {"sample_time": sample_time}, metrics=["iae"], times=times).signals
        return abs(found["y_model"] - np.sin(times) - 0.5 * np.exp(-2 * times)).max()

    assert error(0.02) < 0.02**2 and error(0.002) < 0.002**2


@pytest.mark.parametrize("controller", ["mfc", "mfc_nonlinear", "mfc_observer"])
def test_the_model_loop_stays_continuous_where_a_set_point_jumps(controller):
    """It sets off at the first sample that sees the jump, as the continuous one would from there."""
    scenario = mfcjax.Scenario(cases.Servo(), mfcjax.SetPoint([0.0, 1.0], [0.493]), k=[4, 4], t_end=2)
    times = np.arange(201) * 0.01
    found = mfcjax.simulate(scenario, {"controller": controller, "sample_time": 0.01}, times=times).signals
    since = np.maximum(times - 0.5, 0)
    np.testing.assert_allclose(found["y_model"], 1 - (1 + 2 * since) * np.exp(-2 * since), atol=1e-8)
    assert found["u"][51] == pytest.approx(4)


class Own(mfcjax.AbstractController):
    """A PID with a filter, whose integral may leak in a way that is not linear."""

    filter: float = mfcjax.parameter(0.02, name="own_filter")
    leak: float | None = mfcjax.parameter(None, name="own_leak")

    measures_only_y = True

    def initial_state(self, model, estimate, desired):
        return {"integral": 0.0, "filtered": estimate}

    def __call__(self, t, state, model, estimate, desired):
        error, slope = desired[0] - estimate, (estimate - state["filtered"]) / self.filter
        leak = 0.0 if self.leak is None else self.leak * state["integral"] ** 3
        return 27 * (error + state["integral"]) + 8 * (desired[1] - slope), {
            "integral": error - leak,
            "filtered": slope,
        }


@functools.cache
def own():
    laws = {"linear": Own(), "nonlinear": Own(leak=0.0)}
    return mfcjax.Scenario(
        cases.Servo(), mfcjax.Function(lambda t: 1.0 * t), t_end=20, settle_time=18, controllers=laws
    )


@pytest.mark.parametrize("filter", [0.02, 1e-7])
@pytest.mark.parametrize("controller", ["linear", "nonlinear"])
def test_a_users_law_has_no_error_on_a_ramp_however_stiff_it_is(controller, filter):
    values = {"controller": controller, "own_filter": filter, "sample_time": 0.01}
    assert mfcjax.simulate(own(), values, metrics=["precision"]).metrics["precision"] < 1e-8 * 20


@pytest.mark.parametrize(("controller", "within"), [("linear", 1e-9), ("nonlinear", 1e-4)])
def test_a_users_law_gets_python_controls_first_order_hold(controller, within):
    s = control.tf("s")
    law, plant = control.ss(27 + 27 / s + 8 * s / (0.02 * s + 1)), control.ss(1 / (s * (s + 1)))
    expected, points = control.c2d(law, 0.01, "foh") * control.c2d(plant, 0.01), np.exp(1j * np.array([0.01, 0.3, 2]))
    found = control.ss(*mfcjax.open_loop(own(), {"controller": controller, "sample_time": 0.01}))
    assert found(points) == pytest.approx(expected(points), rel=within)


def test_a_reference_with_a_state_tends_to_the_continuous_one():
    car, metrics = mfcjax.cruise.following(), ["gap_error", "peak_torque"]
    settings = {}, {"sample_time": 1e-4}, {"sample_time": 2e-4}
    continuous, fine, coarse = (
        np.array([*mfcjax.simulate(car, x, metrics=metrics).metrics.values()]) for x in settings
    )
    np.testing.assert_allclose(2 * fine - coarse, continuous, rtol=1e-3)  # the hold's delay is of first order


@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_the_observers_poles_are_all_at_one_place(order):
    """On its own chain of integrators they separate from the loop's."""
    scenario = mfcjax.Scenario(control.tf([1], [1] + [0] * order), mfcjax.SetPoint(1.0), t_end=1)
    values = {"controller": "single_loop_observer", "epsilon": 5, "observer_epsilon": 0.2, "sample_time": 0.1}
    fastest = np.exp(0.1 * mfcjax.poles(scenario, values)[order:])
    assert np.poly(fastest) == pytest.approx(np.poly([np.exp(-0.5)] * (order + 1)), rel=1e-6)
