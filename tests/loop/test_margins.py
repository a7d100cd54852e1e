"""The phase, gain and delay margins and the sensitivity peak: their values, their moments and their gradients."""

import functools

import control
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from margin_judge import MARGINS, UNSTABLE, by_grid, by_python_control, random_loops, sampled_pid, worst
from scipy.optimize import minimize_scalar
from servo_axis import RIG, axis

import mfcjax
from mfcjax.analysis.margins import margins_of_runs
from mfcjax.base.outcomes import FROZEN_GROWTH
from mfcjax.batch.batch import Batch
from mfcjax.batch.experiment import Experiment
from mfcjax.batch.kernel import Request

s = control.tf("s")
AXIS = {  # (ε, ε₀): the margins, from frequency responses in NumPy
    (0.01, 0.002238): UNSTABLE,
    (0.05531, 0.0006823): [2.797, 1.0645, 7.609e-5, 25.94],
    (0.3, 0.008): [35.38, 3.382, 0.008142, 1.888],
    (0.5, 0.02): [33.53, 3.727, 0.01815, 1.830],
}


def margins(scenario, values):
    run = mfcjax.simulate(scenario, values, metrics=MARGINS)
    return jnp.stack([run.metrics[name] for name in MARGINS])


def with_gradients(scenario, values, varied):
    """The margins, and their derivatives in the `varied` values, from one kernel."""

    def twice(point):
        found = margins(scenario, values | dict(zip(varied, point, strict=True)))
        return found, found

    gradients, found = jax.jacfwd(twice, has_aux=True)(np.array(list(varied.values())))
    return np.array(found), np.array(gradients)


def differences(function, varied, step):
    point = np.array(list(varied.values()))
    ends = [
        [function(dict(zip(varied, point + sign * step * h, strict=True))) for h in np.diag(point)] for sign in (1, -1)
    ]
    return (np.array(ends[0]) - np.array(ends[1])).T / (2 * step * point)


def on_the_axis(epsilon, observer_epsilon):
    return RIG | {"epsilon": epsilon, "observer_epsilon": observer_epsilon}


@pytest.mark.parametrize("design", AXIS)
def test_the_axis_is_judged_at_rest_and_while_it_slides(design):
    assert np.array(margins(axis(), on_the_axis(*design))) == pytest.approx(AXIS[design], rel=5e-4)


def test_a_double_integrator_behind_a_lag():
    scenario = mfcjax.Scenario(1 / s**2, mfcjax.SetPoint(1.0), k=[4, 4], epsilon=0.1, t_end=5)
    expected = [39.28, np.inf, 0.01996, 1.678]
    assert np.array(margins(scenario, {"actuator.lag": 0.02})) == pytest.approx(expected, rel=5e-4)


@functools.cache
def fourth_order():
    """It rests, so that its run ends `ok` even if the loop is unstable."""
    return mfcjax.Scenario((s + 1) / (s + 2) ** 4, mfcjax.SetPoint(0.0), t_end=2)


def of_many(cases):
    names = [name for name in cases[0] if name != "controller"]
    columns = {name: np.array([case[name] for case in cases], float) for name in names}
    return np.array(jax.vmap(lambda values: margins(fourth_order(), values | {"controller": "pid"}))(columns))


def assert_covers_every_kind(plants, expected):
    kinds = [(plant.poles().real.max() > 0, each is UNSTABLE) for plant, each in zip(plants, expected, strict=True)]
    assert min(kinds.count((open, closed)) for open in (False, True) for closed in (False, True)) >= 3


def test_random_continuous_loops_have_python_controls_margins():
    cases, plants, laws = zip(*random_loops(80, seed=0), strict=True)
    expected = [by_python_control(plant * law) for plant, law in zip(plants, laws, strict=True)]
    assert_covers_every_kind(plants, expected)
    assert of_many(cases) == pytest.approx(np.array(expected), rel=5e-3)


def test_random_sampled_loops_have_python_controls_margins():
    """python-control's own search loses its digits on a sampled loop, so it gets the loop's bilinear image."""
    rng, cases, plants, expected = np.random.default_rng(1), [], [], []
    for values, plant, _ in random_loops(80, seed=1):
        period, delay = 10 ** rng.uniform(-1.7, -1), rng.integers(3)
        cases.append(values | {"sample_time": period, "delay_samples": delay, "actuator.delay": 0.0})
        late = control.tf([1], [1] + [0] * delay, period)
        plants.append(plant)
        expected.append(by_python_control(control.c2d(plant, period) * sampled_pid(cases[-1]) * late))
    assert_covers_every_kind(plants, expected)
    assert of_many(cases) == pytest.approx(np.array(expected), rel=5e-3)


@pytest.mark.parametrize(
    ("num", "den", "gains", "period", "delay"),
    [
        ([273.9, 25040], [1, 8.755, 4357, 20893, -23785], [1.476, 0.02491, 0.4599, 0.1566], 0.04525, 0),
        ([-669.2, 16512], [1, 73.31, 225.7, 16403, -6957], [0.5442, 0.007427, 0.01763, 0.04381], 0.03134, 2),
    ],
    ids=["beside the Nyquist frequency", "too small to show in L"],
)
def test_the_search_does_not_step_over_a_resonance(num, den, gains, period, delay):
    """If it did, it would miscount the turns, and take these loops for unstable."""
    values = {f"plant.num{i}": c for i, c in enumerate(num, 1)} | {f"plant.den{i}": c for i, c in enumerate(den, 1)}
    values |= dict(zip(["pid_kp", "pid_ki", "pid_kd", "pid_filter"], gains, strict=True))
    values |= {"sample_time": period, "delay_samples": delay, "actuator.delay": 0.0}
    late = control.tf([1], [1] + [0] * delay, period)
    expected = by_python_control(control.c2d(control.tf(num, den), period) * sampled_pid(values) * late)
    assert expected is not UNSTABLE and of_many([values])[0] == pytest.approx(expected, rel=5e-3)


def test_a_dead_time_of_hundreds_of_samples_and_a_part_of_one():
    """With samples so short, the hold is a dead time of half a sample."""
    period, values = 1e-3, next(random_loops(1, seed=0))[0] | {"delay_samples": 0}
    values |= {
        "plant.num1": 1.0,
        "plant.num2": 20.0,
        "pid_kp": 0.5,
        "pid_ki": 0.3,
        "pid_kd": 0.0,
        "sample_time": period,
    }
    den = np.polymul([1, 21, 20], [0.01, 0.02, 1])
    values |= {f"plant.den{i}": c for i, c in enumerate(den, 1)}
    delays = [0.2004, 0.7777, 9.0]

    def response(delay, w):
        law = 0.5 + 0.3 * period / (np.exp(1j * w * period) - 1)
        return law * (1j * w + 20) / np.polyval(den, 1j * w) * np.exp(-1j * w * (delay + period / 2))

    expected = [by_grid(functools.partial(response, delay), np.geomspace(1e-3, 100, 20_000)) for delay in delays[:2]]
    found = of_many([values | {"actuator.delay": delay} for delay in delays])
    assert found == pytest.approx(np.array([*expected, UNSTABLE]), rel=1e-3)


def test_the_axis_gradients_are_those_of_differences():
    varied = {"epsilon": 0.5, "observer_epsilon": 0.02, "plant.mass": 94.0}
    expected = differences(lambda values: margins(axis(), RIG | values), varied, 1e-3)
    assert with_gradients(axis(), RIG, varied)[1] == pytest.approx(expected, rel=5e-3)


class Rubbing(mfcjax.AbstractPhysicalPlant):
    """Its friction has a slope of 50/s where it reverses, and the law cancels it. So no state shows that moment."""

    def x0(self):
        return [0.0, 1.0]

    def f(self, x):
        return [x[1], -jnp.tanh(x[1] / 0.02)]

    def g(self, x):
        return [0.0, 1.0]

    def h(self, x):
        return x[0]


def test_a_reversal_that_lasts_for_a_hundredth_of_the_run_is_seen():
    scenario = mfcjax.Scenario(Rubbing(), mfcjax.Function(jnp.sin), k=[4, 4], t_end=4)

    def judged(values):
        stiffness, damping = 4 / values["epsilon"] ** 2, 4 / values["epsilon"]
        return worst([by_python_control((stiffness + (damping - c) * s) / (s * (s + c))) for c in (1e-9, 10, 25, 50)])

    found, gradients = with_gradients(scenario, {}, {"epsilon": 0.2})
    assert found[1] == pytest.approx(50 / (50 - 20), rel=1e-3)
    assert found == pytest.approx(judged({"epsilon": 0.2}), rel=1e-3)
    assert gradients == pytest.approx(differences(judged, {"epsilon": 0.2}, 1e-4), rel=1e-2)


class Passing(mfcjax.AbstractPhysicalPlant):
    """An integrator behind an all-pass, which sets the margins, and two modes. One falls from 2,400 to 150 rad/s,
    and so passes the other at 600.
    """

    def x0(self):
        return np.zeros(6)

    def f(self, x, u, t):
        def mode(frequency, place, speed, driven):
            return [speed, frequency**2 * (driven - place) - 0.06 * frequency * speed]

        return [x[1], *mode(600, x[1], x[2], x[3]), *mode(2400 / 16**t, x[3], x[4], 2 * x[5] - u), 20 * (u - x[5])]

    def h(self, x):
        return x[0]


@pytest.mark.filterwarnings("ignore::mfcjax.StudyWarning")  # of the all-pass's zero
def test_a_mode_that_passes_another_is_seen_by_a_single_solve_although_the_margins_are_flat_around_it():
    def is_stable(frequency):
        modes = [w**2 / (s**2 + 0.06 * w * s + w**2) for w in (600, frequency)]
        return control.feedback(7 / s * (20 - s) / (20 + s) * modes[0] * modes[1]).poles().real.max() < 0

    assert [is_stable(frequency) for frequency in (2400, 800, 600, 400, 150)] == [True, True, False, True, True]
    scenario = mfcjax.Scenario(Passing(), mfcjax.SetPoint(0.0), t_end=1)
    study = {"set": {"controller": "pid", "pid_kp": 7}, "metrics": ["sensitivity_peak"], "solver": {"audit": 0}}
    assert mfcjax.sweep(scenario, {}, **study)["sensitivity_peak"] == np.inf


class Drifting(Rubbing):
    """Its gain and its damping go round a circle, so each margin is worst where neither is at an extreme."""

    phase: float = 0.3

    def x0(self):
        return [0.0, 0.0]

    def f(self, x, t):
        return [x[1], -(2 + 1.5 * jnp.cos(t + self.phase)) * x[1]]

    def g(self, x, t):
        return [0.0, 1 + 0.5 * jnp.sin(t)]


def test_the_worst_moment_may_lie_between_all_extremes():
    scenario = mfcjax.Scenario(Drifting(), mfcjax.SetPoint(0.0), t_end=6)
    varied = {"pid_kp": 2.0, "plant.phase": 0.3}

    def judged(values):
        def badness(t, index):
            def response(w):
                damping, gain = 2 + 1.5 * np.cos(t + values["plant.phase"]), 1 + 0.5 * np.sin(t)
                return values["pid_kp"] * gain / (1j * w * (1j * w + damping) * (0.05j * w + 1))

            return by_grid(response, np.geomspace(0.1, 100, 100))[index] ** (-1 if index == 3 else 1)

        least = [minimize_scalar(badness, bounds=(1, 4), args=(index,)).fun for index in range(4)]
        return [*least[:3], 1 / least[3]]

    found, gradients = with_gradients(scenario, {"controller": "pid", "actuator.lag": 0.05}, varied)
    assert found == pytest.approx(judged(varied), rel=1e-3)
    assert gradients == pytest.approx(differences(judged, varied, 1e-3), rel=2e-2)


class Upright(Rubbing):
    """A pendulum that is held at 2.5 rad, where it would fall. It starts a milliradian off."""

    push: float = 1.0

    def x0(self):
        return [2.501, 0.0]

    def f(self, x):
        return [x[1], -9 * jnp.sin(x[0]) - 0.3 * x[1]]

    def g(self, x):
        return [0.0, self.push]


@pytest.mark.parametrize(("k_p", "direction"), [(40.0, 1), (12.0, -1)])
def test_the_loop_settles_just_within_a_margin_and_not_just_beyond(k_p, direction):
    """The first design is nearer to too much gain, and the second to too little."""
    design = {"controller": "pid", "pid_kp": k_p, "pid_ki": 0.0, "pid_kd": 12.0, "sample_time": 0.01}

    def run(push=1.0, delay=0.0):
        holding = 9 * np.sin(2.5) / push
        values = {
            "plant.push": push,
            "actuator.delay": 0.02 + delay,
            "pid_offset": holding,
            "actuator.initial": holding,
        }
        return mfcjax.simulate(upright(), design | values, metrics=[*MARGINS, "precision"]).metrics

    gain, delay = float(run()["gain_margin"]), float(run()["delay_margin"])
    assert run(push=(0.95 * gain) ** direction)["precision"] < 1e-4
    assert run(delay=0.95 * delay)["precision"] < 1e-4
    assert not run(push=(1.05 * gain) ** direction)["precision"] < 1e-2
    assert not run(delay=1.05 * delay)["precision"] < 1e-2


@functools.cache
def upright():
    return mfcjax.Scenario(Upright(), mfcjax.SetPoint(2.5), t_end=120, settle_time=110)


def test_the_growth_of_an_unstable_loop_is_that_of_its_poles():
    """Most of these runs diverge, and have a growth and its gradient all the same."""
    cases, plants, laws = zip(*random_loops(40, seed=2), strict=True)
    values = {name: np.array([case[name] for case in cases]) for name in cases[0]}
    values |= {"reference.values1": 1.0, "t_end": 100.0}
    given = values.keys() - {"controller"}
    solved = Batch.of(fourth_order(), ["pid"], given, Request((FROZEN_GROWTH,), ("pid_kp",)), mfcjax.Options())(values)

    def growth(more_gain):
        loops = (control.feedback(plant * (law + more_gain)) for plant, law in zip(plants, laws, strict=True))
        return np.array([max(loop.poles().real.max(), 0) for loop in loops])

    assert (solved.status != 0).sum() >= 5 and (growth(0) == 0).sum() >= 5
    assert solved.metrics[FROZEN_GROWTH] == pytest.approx(growth(0), rel=0.02)
    assert solved.gradients[FROZEN_GROWTH][0] == pytest.approx((growth(1e-6) - growth(-1e-6)) / 2e-6, rel=0.1)


def design_margins(scenario, values, options=None):
    experiment = Experiment(scenario, values, {}, None, (), options or mfcjax.Options(solver=None))
    return margins_of_runs(experiment, values)[0]


def test_a_designs_margins_come_with_their_times_and_its_response():
    """The axis rests until 0.1 s and from 1.1 s on. Just after each of those times, its friction still damps it."""
    found = design_margins(axis(), on_the_axis(0.5, 0.02))
    assert [found.values[name] for name in MARGINS] == pytest.approx(AXIS[0.5, 0.02], rel=5e-4)
    assert not 0.12 < found.times["phase_margin"] < 1.08 and 0.12 < found.times["gain_margin"] < 1.08
    assert found.poor_duration == 0 and not found.reason

    sliding = control.ss(*mfcjax.open_loop(axis(), on_the_axis(0.5, 0.02) | {"plant.dry": 0.0}))
    assert found.response == pytest.approx(sliding(np.exp(1e-3j * found.frequencies)), rel=1e-3, abs=1e-9)
    assert np.abs(1 / (1 + found.response)).max() == pytest.approx(1.830, rel=5e-4)

    unstable = design_margins(axis(), on_the_axis(0.01, 0.002238))
    assert [unstable.values[name] for name in MARGINS] == UNSTABLE and 0.12 < unstable.times["gain_margin"] < 1.08
    assert unstable.unstable_duration == pytest.approx(0.92, abs=0.05)
    assert unstable.poor_duration == pytest.approx(1.5)


def test_a_design_without_margins_gets_the_reason():
    found = design_margins(axis(), on_the_axis(0.5, 0.02), mfcjax.Options(max_steps=10))
    assert found.values == {} and "step_limit" in found.reason


def test_reverse_mode_is_refused():
    with pytest.raises(mfcjax.InputError, match="cannot follow the search for a margin"):
        mfcjax.simulate(fourth_order(), metrics=MARGINS, options=mfcjax.Options(reverse_mode=True))
