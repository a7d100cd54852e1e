"""Linear systems in any form: their relative degree in spite of rounding, and those with several inputs."""

import control
import numpy as np
import pytest
from scipy import signal
from several import Tanks

import mfcjax
from mfcjax import InputError, SetPoint
from mfcjax.systems.linear import as_plant

s = control.tf("s")
HEAVY = control.ss([[0, 1], [-1000, -2]], [0, 1e-4], [1, 0], 0)
J, FRICTION, K, R, L = 3.2284e-6, 3.5077e-6, 0.0274, 4, 2.75e-6
MOTOR = control.ss([[0, 1, 0], [0, -FRICTION / J, K / J], [0, -K / L, -R / L]], [0, 0, 1 / L], [1, 0, 0], 0)


def test_a_converted_heavy_mass_has_the_peak_of_its_state_space():
    made = mfcjax.Scenario(control.tf(HEAVY), SetPoint(0.01), epsilon=0.1, t_end=10)
    assert mfcjax.simulate(made, metrics=["peak_input"]).metrics["peak_input"] == pytest.approx(99_950, rel=1e-3)


@pytest.mark.parametrize(
    ("system", "degree"),
    [
        (control.tf(MOTOR), 3),
        (control.tf([1, 3, 2], [1, 1e-6, 0, 0]), 1),
        (control.tf([1e-12, 3e-12, 2e-12], [1, 1e-6, 0, 0]), 1),
        (1 / s / (s + 60) / (s + 1e6), 3),
        ((s + 1) / s / (s + 60) / (s + 1e6), 2),
        (control.ss([[0, 1], [-1, -2]], [1e-17, 1], [1, 0], 0), 2),
    ],
)
def test_rounding_is_no_zero_and_a_true_term_is_kept(system, degree):
    assert as_plant(system).relative_degree() == degree


def test_heavy_masses_on_springs_have_degree_two():
    for mass, speed, damping in 10 ** np.random.default_rng(0).uniform([2, -1, -2], [6, 2, 0], (100, 3)):
        system = control.ss([[0, 1], [-(speed**2), -2 * damping * speed]], [0, 1 / mass], [1, 0], 0)
        assert as_plant(control.tf(system)).relative_degree() == 2


@pytest.mark.parametrize(
    ("system", "remedy"),
    [
        (control.tf([1e-8, 1], [1, 2, 1]), r"it is 1 .* but 2 if .* or the numerator \[1.0\]"),
        (control.ss([[0, 1], [-1, -2]], [1e-8, 1], [1, 0], 0), "it is 1, but 2 if .* Set them to 0"),
        (control.tf([2.0**-51, 2.0**-43], [1, 2, 1000]), "Pass the state space itself"),
    ],
)
def test_a_degree_in_doubt_is_refused_with_the_remedy(system, remedy):
    with pytest.raises(InputError, match=f"in doubt.*{remedy}"):
        as_plant(system).relative_degree()


def in_every_form(rng, order, degree):
    """A random system whose gain and speed lie anywhere in twelve decades, with that speed and its b."""
    gain, speed = 10 ** rng.uniform(-6, 6, 2)
    zeros, poles = (-(10 ** rng.uniform(-1, 1, count)).astype(complex) for count in (order - degree, order))
    if order > 1:
        poles[:2] = poles[0] * np.exp(np.array([1j, -1j]) * rng.uniform(0, 1.5))
    a = np.vstack([-np.poly(poles)[1:], np.eye(order - 1, order)])
    c = np.pad(np.atleast_1d(np.poly(zeros)), (degree - 1, 0))
    state_space = control.ss(speed * a, speed * np.eye(order, 1), gain * c, 0)
    zeros, poles, gain = speed * zeros, speed * poles, gain * speed**degree
    typed = control.tf(gain * np.atleast_1d(np.poly(zeros)), np.poly(poles))
    return [state_space, typed, signal.ZerosPolesGain(zeros, poles, gain), control.tf(state_space)], speed, gain


def test_no_form_gain_or_unit_of_time_changes_the_degree():
    rng = np.random.default_rng(1)
    for order in rng.integers(1, 7, 100):
        degree = rng.integers(1, order + 1)
        assert [as_plant(form).relative_degree() for form in in_every_form(rng, order, degree)[0]] == [degree] * 4


@pytest.mark.parametrize("seed", range(3))
def test_every_form_gives_the_same_run(seed):
    """The single loop asks at once for k₁/ε² times the step, over the gain."""
    forms, speed, gain = in_every_form(np.random.default_rng(seed), 3, 2)
    for form in forms:
        made = mfcjax.Scenario(form, SetPoint(1.0), k=[speed**2, 2 * speed], epsilon=0.01, t_end=0.05 / speed)
        run = mfcjax.simulate(made, {"controller": "single_loop"}, metrics=["peak_input"], times=2)
        assert run.metrics["peak_input"] == pytest.approx(1e4 * speed**2 / gain, rel=1e-3)
        assert run.signals["y"][-1] == pytest.approx(1 - 6 * np.exp(-5), rel=1e-3)


def response(plant, points):
    return control.ss(plant.A, plant.B, plant.C, 0)(points)


@pytest.mark.parametrize("seed", range(6))
def test_a_matrix_of_transfer_functions_gets_no_more_states_than_it_came_from(seed):
    """Every second one has an integrator, and the poles span four decades."""
    rng, inputs = np.random.default_rng(seed), 2 + seed // 3
    modes, poles = rng.normal(size=(6, 6)), -(10 ** rng.uniform(-2, 2, 6)) * [seed % 2, 1, 1, 1, 1, 1]
    b, c = rng.normal(size=(6, inputs)) * 10 ** rng.uniform(-2, 2, inputs), rng.normal(size=(inputs, 6))
    system, points = control.ss(modes * poles @ np.linalg.inv(modes), b, c, 0), 1j * np.array([0.03, 1, 30])
    plant = as_plant(control.tf(system))
    assert len(plant.A) == 6
    np.testing.assert_allclose(response(plant, points), system(points), rtol=1e-4)


def test_two_masses_on_a_spring_share_their_double_integrator():
    own, other = (s**2 + 1) / (s**4 + 2 * s**2), 1 / (s**4 + 2 * s**2)
    plant = as_plant(control.combine_tf([[own, other], [other, own]]))
    assert plant.relative_degree() == (2, 2) and np.poly(plant.A) == pytest.approx([1, 0, 2, 0, 0], abs=1e-9)


COUPLED = control.combine_tf([[2 / (s + 1), 1 / (s + 1) / (s + 3)], [1 / (s + 2) ** 2, 3 / (s + 2) / (s + 1)]])
POINTS = {"y1": SetPoint(1.0), "y2": SetPoint(2.0)}


def test_a_model_in_other_states_decouples_the_plant():
    """The plant has a state for each pole of each entry. So each output follows its own model loop."""
    entries = control.append(*(control.ss(COUPLED[i, j]) for i, j in np.ndindex(2, 2)))
    plant = np.kron(np.eye(2), [[1, 1]]) * entries * np.kron([[1], [1]], np.eye(2))
    plant = control.ss(plant, inputs=["fuel", "air"], outputs=["heat", "draft"])
    references = {"heat": SetPoint(1.0), "draft": SetPoint(2.0)}
    made, t = mfcjax.Scenario(plant, references, model=COUPLED, epsilon=1, t_end=4), np.linspace(0, 4, 9)
    found = mfcjax.simulate(made, metrics=["fuel.peak_input"], times=t).signals
    expected = [1 - np.exp(-t), 2 - 2 * (1 + t) * np.exp(-t)]
    np.testing.assert_allclose([found["heat.y"], found["draft.y"]], expected, atol=1e-4)


def test_a_state_space_is_a_model_in_its_own_states_only_if_they_are_the_plants():
    plant = control.ss([[-1, 1], [0, -2]], np.eye(2), [[1, 0], [1, 1]], 0)
    turned = control.similarity_transform(plant, [[1, 2], [3, 4]])
    assert mfcjax.Scenario(plant, POINTS, model=plant.copy(), t_end=1).sensors == ("x1", "x2")
    model = mfcjax.Scenario(plant, POINTS, model=turned, t_end=1).bare_loop.model
    assert model.sensors_read() == ["y1_xi1", "y2_xi1"]
    np.testing.assert_allclose(response(model, 2j), plant(2j), atol=1e-12)


@pytest.mark.parametrize(
    ("plant", "model", "message"),
    [
        (control.combine_tf([[1 / (s + 1), 2 / (s + 1)], [1 / (s + 2), 2 / (s + 2)]]), None, "decoupling matrix"),
        (control.combine_tf([[1 / (s + 1), 2 / (s + 1)], [0 * s, 0 * s]]), None, "never reaches"),
        (control.combine_tf([[1 / (s + 1), s / (s + 1)], [0 * s, 1 / s]]), None, "at once"),
        (Tanks(), COUPLED, "relative degree 1 and 2, and the plant only 1 and 1. So the right_xi2"),
    ],
)
def test_refusals_of_a_matrix_name_the_cause(plant, model, message):
    references = dict.fromkeys(Tanks.outputs, SetPoint(1.0)) if model else POINTS
    with pytest.raises(InputError, match=message):
        mfcjax.Scenario(plant, references, model=model, t_end=1)
