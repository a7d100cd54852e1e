"""Single runs of plants with several inputs and outputs."""

import control
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from several import LAWS, MIXED, OWN, PID, Arm, Both, Fading, arm, both, each_alone, motor, tanks

import mfcjax
from mfcjax import InputError, SetPoint, StudyWarning

LIMITS = {"tau1.actuator.min": -8, "tau1.actuator.max": 8, "tau2.actuator.min": -3, "tau2.actuator.max": 3}
FREE = {"actuator.min": -np.inf, "actuator.max": np.inf, "hedge": 0}  # so that the runs of MFC share a kernel
SINGLE = {"controller": "single_loop"}

# From SciPy at a tolerance of 1e-11: each input's peak, and each output's precision.
RIGHT = [
    (arm, FREE | {"epsilon": 0.1}, [18.6058, 3.26483], [1.24538e-5, 2.98064e-4]),
    (arm, SINGLE | {"epsilon": 0.1}, [1779.68, 263.302], [3.68962e-6, 2.98065e-4]),
    (arm, FREE | {"epsilon": 0.02}, [20.7024, 3.84702], [1.24447e-5, 1.19298e-5]),
    (arm, SINGLE | {"epsilon": 0.02}, [44497.3, 6584.9], []),
    (arm, FREE | {"shoulder.epsilon": 0.1, "epsilon": 0.02}, [20.1079, 3.76343], [1.24575e-5, 1.19289e-5]),
    (arm, FREE | LIMITS | {"epsilon": 0.1}, [150.249, 2.78734], []),
    (arm, FREE | LIMITS | {"epsilon": 0.1, "hedge": 1}, [18.6218, 3.37318], [1.75982e-5, 2.98064e-4]),
    (motor, {"epsilon": 0.1}, [14.3766, 17.9322], [0.187416, 0.0311089]),
    (motor, SINGLE | {"epsilon": 0.1}, [119.716, 627.556], [0.187416, 0.0309166]),
    (tanks, {"epsilon": 0.1}, [4.18174, 3.22897], [0.0837997, 9.18e-8]),
    (tanks, SINGLE | {"epsilon": 0.2}, [7.74561, 4.18419], [0.167096, 0]),
]


def peaks_and_precisions(scenario, values):
    names = [f"{u}.peak_input" for u in scenario.inputs], [f"{y}.precision" for y in scenario.outputs]
    found = mfcjax.simulate(scenario, values, metrics=[*names[0], *names[1]]).metrics
    return [[float(found[name]) for name in part] for part in names]


@pytest.mark.parametrize(("scenario", "values", "peaks", "precisions"), RIGHT)
def test_the_metrics_are_those_of_an_independent_loop(scenario, values, peaks, precisions):
    found = peaks_and_precisions(scenario(), values)
    floor = 1e-8 * 13 if scenario is tanks else 0  # of the level's size
    assert found[0] == pytest.approx(peaks, rel=1e-3)
    assert found[1][: len(precisions)] == pytest.approx(precisions, rel=1e-3, abs=floor)


def test_the_relative_degrees_may_differ():
    assert (arm().order, motor().order, tanks().order) == ((2, 2), (1, 2), (1, 1))


class Wave(mfcjax.Function):
    frequency: float = 1.0
    omega: float = 0.0

    def __init__(self, frequency):
        super().__init__(jnp.sin)
        self.frequency, self.omega = frequency, 2 * np.pi * frequency


def test_a_bare_name_cannot_vary_what_a_constructor_has_used():
    scenario = mfcjax.Scenario(Fading(), {"y1": Wave(0.5), "y2": Wave(0.5)}, t_end=1)
    with pytest.raises(InputError, match=r"reference.frequency cannot be varied: Wave computes `omega`"):
        mfcjax.simulate(scenario, {"reference.frequency": 2})


def test_a_lone_input_and_output_may_have_names_and_units():
    class Named(Fading):
        inputs, outputs, units = ("valve",), ("level",), {"valve": "%", "level": "m"}

        def f(self, x, u):
            return [u[0], -x[1]]

        def h(self, x):
            return x[0]

    scenario = mfcjax.Scenario(Named(), SetPoint(1.0), t_end=1)
    assert [scenario.metric_unit(name) for name in ("peak_input", "precision")] == ["%", "m"]


RIG = {
    "angle": {"actuator.max": 2.5, "actuator.lag": 0.004, "actuator.rate": 300, "actuator.delay": 0.0027},
    "level": {"actuator.max": 5, "actuator.lag": 0.01, "actuator.rate": 500, "actuator.delay": 0.0063},
}


@pytest.mark.parametrize("sampling", [{}, {"sample_time": 0.002}], ids=["continuous", "sampled"])
@pytest.mark.parametrize("controller", LAWS)
def test_two_loops_that_do_not_touch_give_what_each_gives_alone(controller, sampling):
    """Mixing the inputs changes them, but not the outputs, for any law that has a model."""
    own = PID if controller == "pid" else OWN
    values, expected = each_alone({"controller": controller} | sampling, own)
    np.testing.assert_allclose(peaks_and_precisions(both(), values), expected, rtol=1e-3, atol=3e-8)
    if controller != "pid":
        np.testing.assert_allclose(peaks_and_precisions(both(), values | MIXED)[1], expected[1], rtol=1e-3, atol=3e-8)


def test_each_input_has_its_own_limits_lag_and_dead_time():
    common = {"controller": "mfc_observer", "sample_time": 0.002, "delay_samples": 1, "hedge": 1}
    common["actuator.rate_known"] = 1
    values, expected = each_alone(common, {output: OWN[output] | RIG[output] for output in OWN})
    assert (expected[0] > [2.5, 5]).all()  # so both limits act
    np.testing.assert_allclose(peaks_and_precisions(both(), values), expected, rtol=1e-3)


def test_each_output_has_a_noise_of_its_own():
    """With a gain of 1, a command is minus the reading."""
    values = {"controller": "pid", "sample_time": 0.01, "noise.y": 1.0, "y2.bias.y": 100.0}
    resting = mfcjax.Scenario(Fading(), {"y1": SetPoint(0.0), "y2": SetPoint(0.0)}, t_end=4)
    signals = mfcjax.simulate(resting, values, metrics=["u1.peak_input"], times=np.arange(0.005, 4, 0.01)).signals
    first, second = (-signals[f"u{i}.u"] - signals[f"y{i}.y"] for i in (1, 2))
    assert [first.std(), second.std(), second.mean() - 99] == pytest.approx([1, 1, 1], abs=0.15)
    assert abs(np.corrcoef(first, second)[0, 1]) < 0.15


def test_a_bare_name_has_the_sum_of_its_channels_slopes():
    def peak(values):
        return mfcjax.simulate(motor(), values, metrics=["uq.peak_input"]).metrics["uq.peak_input"]

    each = jax.grad(peak)({"current.epsilon": 0.1, "speed.epsilon": 0.1})
    assert jax.grad(peak)({"epsilon": 0.1})["epsilon"] == pytest.approx(float(sum(each.values())), rel=1e-6)
    assert each["speed.epsilon"] != 0


@pytest.mark.parametrize("sampling", [{}, {"sample_time": 0.01}], ids=["continuous", "sampled"])
def test_a_run_in_which_the_decoupling_matrix_turns_singular_is_not_ok(sampling):
    """The second output rests, so no input grows."""
    scenario = mfcjax.Scenario(Fading(), {"y1": SetPoint(0.9), "y2": SetPoint(0.0)}, t_end=5)
    runs = [mfcjax.simulate(scenario, sampling | {"y1.reference.values1": goal}) for goal in (0.9, 2.0)]
    assert [run.status for run in runs] == ["ok", "diverged"]


class Reversing(Fading):
    """Both inputs reverse between two samples. B turns by `turning` rad/s besides, which is no harm."""

    when: float = 1.003
    turning: float = 0.0

    def f(self, x, u, t):
        cos, sin = jnp.cos(self.turning * t), jnp.sin(self.turning * t)
        return (self.when - t) * jnp.array([[cos, -sin], [sin, cos]]) @ u


def test_two_inputs_that_reverse_together_are_seen_although_the_determinant_keeps_its_sign():
    scenario = mfcjax.Scenario(Reversing(), {"y1": SetPoint(0.0), "y2": SetPoint(0.0)}, t_end=2)
    turning = {f"{part}.{name}": x for part in ("plant", "model") for name, x in (("when", 9), ("turning", 3))}
    runs = [mfcjax.simulate(scenario, {"sample_time": 0.01} | values) for values in (turning, {})]
    assert [run.status for run in runs] == ["ok", "diverged"]


def test_a_zero_in_the_right_half_plane_warns():
    """The tanks have one if the pumps' splits add up to less than 1."""
    with pytest.warns(StudyWarning, match=r"not minimum phase.*zero at \+0\.01"):
        tanks.__wrapped__((0.43, 0.34))


class Unicycle(Fading):
    def x0(self):
        return [0.0, 0.0, 0.3]

    def h(self, x):
        return x[:2]

    def f(self, x, u):
        return [u[0] * jnp.cos(x[2]), u[0] * jnp.sin(x[2]), u[1]]


class Overdriven(Fading):
    inputs = ("u1", "u2", "u3")


class Unnamed(mfcjax.AbstractPhysicalPlant):
    x0, f = Fading.x0, Fading.f

    def h(self, x):
        return x[0]


class Misnamed(Fading):
    inputs = ("plant", "u2")


class OneColumn(Arm):
    def g(self, x):
        return np.ones(4)


POINTS = {"y1": SetPoint(0.5), "y2": SetPoint(0.5)}
JOINTS = {"shoulder": SetPoint(0.5), "elbow": SetPoint(0.5)}


@pytest.mark.parametrize(
    ("plant", "reference", "keys", "message"),
    [
        (Unicycle(), POINTS, {}, "Unicycle is singular at the initial state.*for y1 by 0.955 u1, for y2 by 0.296 u1"),
        (Overdriven(), POINTS, {}, "not square: it has the inputs u1, u2, u3 and the outputs y1, y2"),
        (control.ss(-np.eye(2), np.eye(2), [1, 1], 0), POINTS, {}, "not square: it has 2 inputs and 1 output"),
        (Unnamed(), SetPoint(1.0), {}, "name them in the class: inputs, outputs ="),
        (Misnamed(), POINTS, {}, "'plant' cannot name an input"),
        (OneColumn(), JOINTS, {}, "g must return 4 rows of 2 values"),
        (Fading(), SetPoint(1.0), {}, r"reference goes by their names: \{'y1': …, 'y2': …\}"),
        (Fading(), {"y1": SetPoint(1.0)}, {}, "no entry for the output 'y2'"),
        (Arm(), JOINTS, {"k": {"elbo": [1, 2]}}, "Did you mean 'elbow'"),
        (Arm(), JOINTS, {"k": {"elbow": [1]}}, "output elbow has relative degree 2"),
        (Arm(), JOINTS, {"model": Both(None, None)}, "must have the plant's inputs and outputs"),
    ],
)
def test_refusals_name_the_cause(plant, reference, keys, message):
    with pytest.raises(InputError, match=message):
        mfcjax.Scenario(plant, reference, t_end=1, **keys)


def test_the_theorems_give_no_guarantee():
    with pytest.raises(mfcjax.NoGuarantee, match="about one input and one output"):
        mfcjax.guarantee(arm(), delta=1, lipschitz=0)
