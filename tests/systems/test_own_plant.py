"""Plants in physical form, and references that are made at run time."""

import runpy

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from conftest import ROOT
from plants import Internal, Reactor
from scipy.integrate import solve_ivp

import mfcjax
from mfcjax import cruise


class PhysicalCar(mfcjax.AbstractPhysicalPlant):
    """The paper's five equations without c_F. The tyre's force is a parameter, so that p_r can be read off."""

    force: float = 0.0

    def x0(self):
        return [0.0, 0.0, 340.0, 75.0]

    def f(self, x):
        torque, twist, crank, wheel = x
        shaft = 5300 * twist + 15 * (crank / 4.49 - wheel)
        return [
            -torque / 0.02,
            crank / 4.49 - wheel,
            (torque - 2 * shaft / 4.49) / 0.23,
            (2 * shaft - 0.33 * self.force) / 3,
        ]

    def g(self, x):
        return [1 / 0.02, 0, 0, 0]

    def h(self, x):
        return x[2] / 4.49


def test_the_cars_normal_form_is_found_automatically():
    def coordinates(z):
        xi, a, b = PhysicalCar(force=z[4]).normal_form(0.0, tuple(z[:4]), 2)
        return jnp.array([*xi, z[1], z[3], z[4]]), a, b

    assert PhysicalCar().relative_degree() == 2
    point = jnp.array([30.0, 0.01, 340.0, 75.0, 500.0])
    change, slopes, _ = jax.jit(jax.jacfwd(coordinates))(point)
    p1, p2, p_c, p3, p_r = np.linalg.solve(change.T, slopes)
    assert [p1, p2, p3, p_c, p_r] == pytest.approx(
        [-2544.8459, -56.469947, 2544.8459, -91441.920, -0.71169419], rel=1e-7
    )
    assert jax.jit(coordinates)(point)[2] == pytest.approx(48.416772, rel=1e-7)


class Bilinear(mfcjax.AbstractPhysicalPlant):
    start: float = 0.0
    dead: float = 0.0

    def x0(self):
        return [0.0, self.start]

    def f(self, x):
        return [0.0, -x[1]]

    def g(self, x):
        return [x[1] - self.dead, 0.0]

    def h(self, x):
        return x[0]


@pytest.mark.parametrize(
    ("plant", "warning"),
    [
        (Reactor(), r"Reactor is not minimum phase.*zero at \+2\.817[45]"),
        (Internal(pole=0.5), r"not minimum phase.*zero at \+0\.5\b"),
        (Bilinear(), "relative degree of Bilinear is not well defined"),
        (Bilinear(start=0.01, dead=0.0099), "b is near zero"),
    ],
    ids=["reactor", "normal form", "relative degree", "small b"],
)
def test_an_unsuitable_plant_is_named_as_such(plant, warning):
    with pytest.warns(mfcjax.StudyWarning, match=warning):
        mfcjax.Scenario(plant, mfcjax.SetPoint([1.0]), t_end=1)


def test_gains_from_poles():
    assert mfcjax.gains_from_poles([-1 + 2j, -1 - 2j, -3]) == pytest.approx((15, 11, 5))
    with pytest.raises(mfcjax.InputError, match="conjugate"):
        mfcjax.gains_from_poles([-1 + 2j, -3])


def arm_by_scipy(epsilon):
    """The arm under MFC, with its normal form derived by hand."""
    spring, hub, link, friction, drive = 1.61, 0.0021, 0.0059, (0.00767 * 70) ** 2 / 2.6, 0.00767 * 70 / 2.6
    k = np.array([8**4, 4 * 8**3, 6 * 8**2, 4 * 8])

    def loop(x):
        theta, alpha, theta_rate, alpha_rate, *model = x
        y, dy, true, believed = theta + alpha, theta_rate + alpha_rate, -0.403 * 9.81 * 0.06, -0.36 * 9.81 * 0.06
        ddy = (-spring * alpha + believed * np.sin(y)) / link
        xi = [y, dy, ddy, (-spring * alpha_rate + believed * np.cos(y) * dy) / link]
        free = (spring * alpha - friction * theta_rate) / hub
        a = (-spring * (ddy - free) + believed * (np.cos(y) * ddy - np.sin(y) * dy**2)) / link
        outer = k[0] * 0.5 - sum(k[i] * model[i] for i in range(4))
        inner = -sum(k[i] / epsilon ** (4 - i) * (xi[i] - model[i]) for i in range(4))
        u = (-a + outer + inner) / (spring * drive / (link * hub))
        theta_acceleration = free + drive * u / hub
        rates = [
            theta_rate,
            alpha_rate,
            theta_acceleration,
            (-spring * alpha + true * np.sin(y)) / link - theta_acceleration,
        ]
        return [*rates, *model[1:], outer], u, alpha, y - 0.5

    solution = solve_ivp(
        lambda t, x: loop(x)[0], (0, 4), np.zeros(8), "LSODA", rtol=1e-11, atol=1e-12, dense_output=True
    )
    t = np.linspace(0, 4, 40_001)
    _, u, alpha, error = loop(solution.sol(t))
    return {"peak_voltage": abs(u).max(), "peak_deflection": abs(alpha).max(), "precision": abs(error[t >= 2.5]).max()}


def test_the_arm_agrees_with_scipy():
    scenario = runpy.run_path(ROOT / "studies" / "arm.py")["arm"]()
    assert scenario.order == 4 and not scenario.warnings
    for epsilon in (0.3, 0.02):
        expected = arm_by_scipy(epsilon)
        found = mfcjax.simulate(scenario, {"epsilon": epsilon}, metrics=list(expected)).metrics
        for name, value in expected.items():
            assert abs(found[name] - value) <= 1e-3 * value + 1e-6, name


def test_the_gap_to_a_steady_lead_car_settles_at_the_headway():
    """The lead car ends at 70 km/h, and the gap should then be 5 m + 1.5 s × speed."""
    run = mfcjax.simulate(cruise.following(), {"epsilon": 0.05, "t_end": 90}, metrics=["gap_error"], times=[0, 90])
    assert run.signals["v_x"].tolist() == pytest.approx([80 / 3.6, 70 / 3.6], rel=1e-4)
    assert run.signals["gap"].tolist() == pytest.approx([40, 5 + 1.5 * 70 / 3.6], rel=1e-4)


def test_a_jump_of_the_set_point_makes_the_single_loop_peak():
    """The request jumps by k₁ Δy_d / (b ε²) in the single loop."""
    run = mfcjax.simulate(
        cruise.set_point(),
        {"controller": "single_loop", "epsilon": 0.005},
        metrics=["peak_input"],
        times=[5, 5 + 1e-12],
    )
    assert np.diff(run.signals["u"]).item() == pytest.approx(10 / 3.6 / 0.33 / 48.416772 / 0.005**2, rel=1e-5)
    assert run.metrics["peak_input"] >= run.signals["u"][1]


@pytest.mark.parametrize(
    ("disturbance", "message"),
    [
        (lambda x, t: jnp.ones(2), "one number"),
        (lambda x, t: 1.0 if t > 2 else 0.0, r"jnp\.where"),
        (lambda x, t: np.sin(t), r"jax\.numpy"),
    ],
)
def test_a_mistake_in_the_equations_is_refused_at_once(disturbance, message):
    class Disturbed(Bilinear):
        def disturbance(self, x, t):
            return disturbance(x, t)

    with pytest.raises(mfcjax.InputError, match=message):
        mfcjax.Scenario(Disturbed(start=1.0), mfcjax.SetPoint(1.0), t_end=1)


def test_names_that_would_be_ignored_or_would_clash_are_pointed_out():
    class Misspelt(Bilinear):
        def disturbence(self, x, t):
            return 1.0

    with pytest.warns(mfcjax.StudyWarning, match="Did you mean `disturbance`"):
        mfcjax.Scenario(Misspelt(start=1.0), mfcjax.SetPoint(1.0), t_end=1)
    with pytest.raises(mfcjax.InputError, match="Rename the field"):

        class Clashing(Bilinear):
            g: float = 9.81


def test_a_scenario_can_be_built_under_jit():
    order = jax.jit(lambda: mfcjax.Scenario(Bilinear(start=1.0), mfcjax.SetPoint(1.0), t_end=1).order)
    assert order() == 1
