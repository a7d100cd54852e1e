"""The actuator, the hedge, the observers and the PID."""

import dataclasses
import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from plants import chain_of
from processes import elsewhere
from real_plants import ADRC, CART, LIMITED, METRICS, ROWS, Mass, lag, mass
from scipy.integrate import solve_ivp

import mfcjax
from mfcjax.analysis.stability import Stability
from mfcjax.batch.batch import Batch
from mfcjax.batch.kernel import Request
from mfcjax.study.api import read_study
from mfcjax.study.source import Source
from mfcjax.systems import parameters
from mfcjax.systems.diagnosis import numbers

PID = {"controller": "pid", "pid_kp": 6.0, "pid_ki": 3.0, "pid_kd": 3.0, "pid_filter": 0.02}


def metrics_of(row, backend):
    scenario, values, _ = ROWS[row]
    run = mfcjax.simulate(scenario(), values, metrics=METRICS, options=mfcjax.Options(backend=backend))
    return [float(run.metrics[name]) for name in METRICS]


@pytest.mark.parametrize("row", ROWS)
def test_the_metrics_are_right(row):
    assert metrics_of(row, "native") == pytest.approx(ROWS[row][2], rel=1e-3)


def with_xlas_optimiser(row):
    jax.config.update("jax_disable_most_optimizations", False)
    return metrics_of(row, "xla")


def test_the_metrics_are_right_under_xla_with_its_default_settings(tmp_path):
    found = elsewhere(with_xlas_optimiser, "uphill", folder=tmp_path, XLA_FLAGS="")
    assert found == pytest.approx(ROWS["uphill"][2], rel=1e-3)


@pytest.mark.parametrize("controller", mass().controllers)
def test_every_controller_keeps_the_contract(controller):
    """On a sampled loop with an actuator and a biased sensor, it is stable, keeps the limits and comes to rest.

    At rest the plant gets the input that balances its load. With an exact model, y is then off by the bias.
    """
    values = PID | LIMITED | {"controller": controller, "epsilon": 0.5, "sample_time": 0.005, "t_end": 40}
    values |= {"model.load": 0.2, "bias.x1": 0.1, "actuator.max": 0.5, "hedge": 1, "anti_windup": 1}
    run = mfcjax.simulate(mass(), values, metrics=["stability_margin"], times=401)
    applied = np.asarray(run.signals["u_applied"])
    assert run.status == "ok" and run.metrics["stability_margin"] > 0.3
    assert 0.499 < applied.max() <= 0.5 + 1e-6 and abs(np.diff(applied)).max() <= 5 * 0.1
    assert [run.signals["y"][-1], applied[-1]] == pytest.approx([0.9, 0.2], abs=1e-4)


def test_a_controller_that_knows_nothing_of_commands_works_with_an_actuator():
    class Own(mfcjax.AbstractController):
        def initial_state(self, model, estimate, desired):
            return ()

        def __call__(self, t, state, model, estimate, desired):
            xi, a, b = model.normal_form(t, estimate, 2)
            return (-a + 400 * (desired[0] - xi[0]) - 40 * xi[1]) / b, ()

    options = {"controllers": {"own": Own()}, "model": Mass(load=0.0), "shown": ["y_hat"]}
    scenario = mfcjax.Scenario(Mass(), mfcjax.SetPoint(1.0), t_end=1, **options)
    run = mfcjax.simulate(scenario, CART | {"controller": "own"}, metrics=["iae"])
    assert run.metrics["iae"] == pytest.approx(ROWS["single loop"][2][2], rel=1e-3)


def test_both_forms_of_mfc_hedge_alike():
    _, values, expected = ROWS["hedge"]
    run = mfcjax.simulate(mass(), values | {"controller": "mfc_nonlinear"}, metrics=["peak_input", "iae"])
    assert list(run.metrics.values()) == pytest.approx([expected[0], expected[2]], rel=1e-3)


def test_a_hedge_remembers_a_request_that_only_grazes_the_limit():
    """ẏ = u follows 1 − cos t. What the limit cuts off u = sin t stays as an error, since k is tiny."""
    plant = chain_of(1)(drift=0.0, gain=1.0, pulse=mfcjax.Schedule([], [0.0]))
    scenario = mfcjax.Scenario(plant, mfcjax.Function(lambda t: 1 - jnp.cos(t)), k=[1e-4], t_end=3)
    half_widths = np.linspace(0.005, 0.012, 16)
    values = {"hedge": 1.0, "input_limit": np.cos(half_widths)}
    solved = Batch.of(scenario, ["mfc"], values, Request(("precision",)), mfcjax.Options(max_step=1.0))(values)
    lost = 2 * (np.sin(half_widths) - half_widths * np.cos(half_widths))
    np.testing.assert_allclose(solved.metrics["precision"], lost, rtol=1e-3, atol=2e-8)


def saturated_pid(t, x, tracking):
    y, speed, integral, filtered = x
    slope = (y - filtered) / 0.02
    u = 6 * (5 - y) + integral - 3 * slope
    c = np.clip(u, -1, 1)
    return [speed, c - speed - 0.2, 3 * (5 - y) + tracking * (c - u), slope]


def saturated_pi(t, x, tracking):
    y, speed, integral, _ = x
    u = speed - 4 * speed + 6 * (5 - y) + integral
    c = np.clip(u, -1, 1)
    return [speed, c - speed - 0.2, 3 * (5 - y) + tracking * (c - u), 0]


@pytest.mark.parametrize(
    ("equations", "tracking", "values"),
    [
        (saturated_pid, 0.5, PID),
        (saturated_pid, 0.0, PID | {"pid_anti_windup": 0}),
        (saturated_pi, 2.0, {"controller": "single_loop_pi", "anti_windup": 2}),
    ],
)
def test_anti_windup_agrees_with_scipy(equations, tracking, values):
    times = np.linspace(0, 10, 21)
    expected = solve_ivp(equations, (0, 10), np.zeros(4), "LSODA", times, args=(tracking,), rtol=1e-9, atol=1e-11).y[0]
    run = mfcjax.simulate(mass(), values | {"reference.values1": 5, "input_limit": 1}, metrics=["iae"], times=times)
    np.testing.assert_allclose(run.signals["y"], expected, atol=1e-3)


def test_a_sampled_pid_with_a_short_filter_takes_the_backward_difference():
    values = {"controller": "pid", "pid_kp": 1, "pid_kd": 0.3, "pid_filter": 0.001, "sample_time": 0.1}
    signals = mfcjax.simulate(lag(), values, metrics=["iae"], times=np.arange(20) * 0.1).signals
    y = signals["y"][:-1]  # the command at one sample was computed at the one before
    np.testing.assert_allclose(signals["u"][2:], 1 - y[1:] - 0.3 * np.diff(y) / 0.1, rtol=1e-4)


def test_a_sampled_pid_rests_at_its_limit():
    """At rest, k_i e = (u − c) / sample_time."""
    values = {"controller": "pid", "pid_kp": 0, "pid_ki": 1, "sample_time": 0.1, "actuator.max": 0.5, "t_end": 40}
    signals = mfcjax.simulate(lag(), values, metrics=["iae"], times=[40.0]).signals
    np.testing.assert_allclose(signals["u"], 0.5 + 0.1 * (1 - signals["y"]), rtol=1e-4)


def test_the_input_starts_as_given_or_within_the_limits():
    def first(values):
        return mfcjax.simulate(lag(), values, metrics=["iae"], times=[1e-9]).signals["u_applied"]

    assert first({"actuator.min": 0.8, "actuator.lag": 0.1}) == pytest.approx(0.8)
    assert first({"actuator.initial": 0.3, "sample_time": 0.1, "delay_samples": 1}) == pytest.approx(0.3)


def test_noise_on_y_has_its_deviation():
    values = {"controller": "pid", "pid_kp": 1, "sample_time": 0.01, "noise.y": 0.01, "bias.y": 0.5}
    signals = mfcjax.simulate(lag(), values, metrics=["iae"], times=np.arange(500) * 0.01).signals
    errors = 1 - signals["y"][:-1] - signals["u"][1:]  # the command at one sample was computed at the one before
    assert [errors.mean(), errors.std()] == pytest.approx([0.5, 0.01], abs=1.5e-3)


@pytest.mark.parametrize(
    "values",
    [
        LIMITED | {"actuator.min": 0.21, "actuator.max": 0.6, "actuator.initial": 0.1, "hedge": 0.5, "initial.x2": 0.1},
        {"controller": "mfc_observer", "observer_epsilon": 0.03, "observer_b": 1.2, "inconsistency": 0.7},
        PID | {"pid_anti_windup": 2.0, "pid_offset": 0.1, "actuator.max": 1.0},
    ],
    ids=["actuator", "observer", "pid"],
)
def test_gradients_match_central_differences(values):
    names = [name for name in values if name != "controller"]
    point, options = np.array([values[name] for name in names], float), mfcjax.Options(tolerance=1e-7)

    def iae(x):
        given = values | {name: x[i] for i, name in enumerate(names)}
        return mfcjax.simulate(mass(), given, metrics=["iae"], options=options).metrics["iae"]

    steps = 1e-3 * np.diag(point)
    expected = [(float(iae(point + step)) - float(iae(point - step))) / (2 * step.sum()) for step in steps]
    assert np.all(expected) and jax.grad(iae)(point) == pytest.approx(expected, rel=2e-3, abs=1e-6)


def test_what_is_not_given_is_not_in_the_loop():
    scenario = mfcjax.cruise.acceleration()
    plain = parameters.find(scenario.template("mfc", ["epsilon"]))
    optional = {name for name, parameter in scenario.parameters.items() if parameter.optional}
    assert {"actuator.lag", "hedge", "inconsistency", "initial.v_x"} <= optional and not optional & plain.keys()


def test_a_users_parameter_keeps_a_name_that_is_also_ours():
    class Own(Mass):
        offset: float = mfcjax.parameter(0.0, name="inconsistency")

        def x0(self):
            return [self.offset, 0.0]

    scenario = mfcjax.Scenario(Own(), mfcjax.SetPoint(1.0), t_end=1, metrics={"hedge": mfcjax.Peak("u")})
    template = scenario.template("mfc", ["inconsistency"])
    assert numbers(lambda: scenario.configure(template, {"inconsistency": 0.25})[0].initial_state()).plant["x1"] == 0.25


def test_a_scenarios_kernels_do_not_keep_it_alive():
    gc.freeze()  # so that the collection only walks what this test makes
    scenario = lag.__wrapped__()
    mfcjax.simulate(scenario, ADRC, metrics=METRICS)
    remembered = weakref.ref(scenario)
    del scenario
    gc.collect()
    assert remembered() is None


@pytest.mark.parametrize(
    ("values", "reason"),
    [
        ({"actuator.lag": 0.01}, "no actuator"),
        ({"actuator.min": 0}, "limit on the input"),
        *(({"controller": name}, "another law") for name in ("mfc_observer", "single_loop_observer", "pid")),
    ],
)
def test_the_theorem_does_not_cover_them(values, reason):
    with pytest.raises(mfcjax.NoGuarantee, match=reason):
        mfcjax.guarantee(mass(), values, delta=0.2, lipschitz=0)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"actuator.rate": 5}, "needs an actuator.lag"),
        ({"actuator.initial": 5}, "needs an actuator.lag"),
        (CART | {"actuator.min": 1}, "lies above actuator.max"),
        ({"input_limit": (0, 1)}, "actuator.min and actuator.max"),
        ({"actuator.maximum": 1}, "Did you mean 'actuator.max'"),
        ({"hedge": 2}, "at most 1"),
    ],
)
def test_a_wrong_setting_names_its_remedy(values, message):
    with pytest.raises(mfcjax.InputError, match=message):
        mfcjax.simulate(mass(), values)
    with pytest.raises(mfcjax.InputError, match=message):
        mfcjax.sweep(mass(), {"k1": [1, 2]}, set=values)


def test_an_unfair_comparison_is_pointed_out():
    study = {"scenario": mass(), "sweep": {"controller": ["mfc", "pid"]}, "set": {"sample_time": 0.1, "noise.y": 0.1}}
    gains, noise = read_study(Source(study)).warnings
    assert "pid has no gains" in gains and "noise.y does not reach mfc" in noise


def test_only_the_stability_check_leaves_the_studys_site():
    plan = read_study(Source({"scenario": mass(), "set": LIMITED}))
    experiment = dataclasses.replace(plan.experiment, site="cluster")
    assert experiment.batch(Request(("iae",)), experiment.given).site == "cluster"
    assert Stability.of(experiment).batch.site != "cluster"
