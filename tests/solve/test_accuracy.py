"""The promise on plants other than the car, at default settings, and the audit that guards it."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scaled
from cases import Integrator
from families import FAMILIES
from judge import judge
from plants import chain

import mfcjax

pytestmark = pytest.mark.usefixtures("no_unasked_margins")

HILL, FRICTION, BALL = (FAMILIES[name] for name in ("Hill", "Friction", "Ball"))
TEXTBOOK = {  # by LSODA at rtol 1e-11 with short steps, or in closed form
    "hill": ("Hill", [HILL.case(start=s) for s in np.linspace(500, 5400, 50)], [0.83436, 0.351607], 20),
    "friction": ("Friction", [FRICTION.case()], [1.61860, 0.0100041], 0.04),
    "ball": (
        "Ball",
        [BALL.case(e) for e in (0.1, 0.03, 0.01)],
        [None, np.array([8.8435e-7, 2.38775e-8, 8.8438e-10])],
        0.01,
    ),
}


@pytest.mark.parametrize("name", TEXTBOOK)
def test_textbook_cases(name):
    family, cases, (peak_input, precision), size = TEXTBOOK[name]
    found, _ = scaled.solve(family, cases)
    assert np.all(abs(found["precision"] - precision) <= 1e-3 * precision + 1e-8 * size)
    if peak_input:
        np.testing.assert_allclose(found["peak_input"], peak_input, rtol=1e-3)


@pytest.mark.parametrize("name", FAMILIES)
def test_a_random_case_keeps_the_promise_in_any_units(name):
    rng = np.random.default_rng([0, *name.encode()])
    case = FAMILIES[name].draw(rng)
    units = [scaled.own_units(name), *(scaled.random_units(name, rng) for _ in range(15))]
    found, _ = scaled.solve(name, [case] * len(units), units)
    errors = scaled.errors(found, [judge(FAMILIES[name], case)] * len(units))
    assert {metric: error.max() for metric, error in errors.items() if error.max() > 1} == {}


def test_friction_that_breaks_away_at_a_steps_very_end_gives_no_false_peak():
    """Each tolerance puts the steps elsewhere. In some, the last stage is as stiff as the start, and the end is not."""
    case = FRICTION.case(0.228985, 2.178565, coulomb=1.398846, stribeck=0.0069092, creep=1.9897e-7)
    found, _ = scaled.solve(
        "Friction", [case], metrics=("peak_input",), check=0, tolerance=np.linspace(9e-4, 1.1e-3, 2000)
    )
    np.testing.assert_allclose(found["peak_input"], judge(FRICTION, case)["peak_input"][0], rtol=1e-3)


def test_the_ball_is_not_warned_of():
    assert not scaled.scenario("Ball").warnings and not scaled.scenario("Tanks").warnings


class Cancelled(mfcjax.AbstractPhysicalPlant):
    """ÿ = a(y) + u with an exact model. Then y = y_d, and u is ÿ_d − a(y_d)."""

    cogging: float = mfcjax.parameter(0.0, name="cogging")
    bump: float = mfcjax.parameter(0.0, name="bump")

    def x0(self):
        return [0.0, 0.0]

    def f(self, x):
        return [x[1], -self.cogging * jnp.sin(3 * x[0]) - self.bump * jnp.exp(-(((x[0] - 4) / 0.2) ** 2))]

    def g(self, x):
        return [0.0, 1.0]

    def h(self, x):
        return x[0]


def test_a_cancelled_nonlinearity_shows_its_peak_whatever_else_is_asked_for():
    norm = mfcjax.Peak(lambda s: jnp.sqrt(s["y"] ** 2 + s["y_model"] ** 2))  # its slope is infinite at rest
    reference = mfcjax.Spline.smoothstep([0, 10], [0, 6.28])
    scenario = mfcjax.Scenario(Cancelled(), reference, t_end=10, metrics={"norm": norm})
    for values, exact in (({"cogging": 1.0}, 1.24450), ({"bump": 5.0}, 4.93042)):
        alone = mfcjax.simulate(scenario, values, metrics=["peak_input"])
        together = mfcjax.simulate(scenario, values, times=7)
        assert [alone.metrics["peak_input"], together.metrics["peak_input"]] == pytest.approx([exact] * 2, rel=1e-3)
        assert together.status == "ok" and together.metrics["norm"] == pytest.approx(6.28 * 2**0.5, rel=1e-3)


class Dragged(Integrator):
    """ẏ = u − |y|^1.75 + a gust, and the model knows of neither."""

    gust: float = 0.0
    when: float = 7.03
    lasts: float = 0.004

    def delta(self, xi, eta, t):
        return jnp.where(jnp.abs(t - self.when) < self.lasts / 2, self.gust, 0.0) - jnp.abs(xi[0]) ** 1.75


@functools.cache
def dragged():
    return mfcjax.Scenario(Dragged(), mfcjax.SetPoint([1.0]), t_end=8, settle_time=6)


TWO = ["peak_input", "precision"]


def test_a_power_at_rest_has_a_gradient_and_can_be_tuned():
    def precision(epsilon):
        return mfcjax.simulate(dragged(), {"epsilon": epsilon}, metrics=TWO).metrics["precision"]

    assert jax.grad(precision)(0.15) == pytest.approx(0.643, rel=2e-3)
    bounds = {"epsilon": [0.01, 1], "k1": [0.1, 10]}
    design = mfcjax.tune(dragged(), "peak_input", bounds, limits={"precision": 0.05}, metrics=TWO)
    assert design["peak_input"] <= 0.922 and design["feasible"]
    assert mfcjax.findings(design)["audit"]["runs"] == 1
    with pytest.raises(mfcjax.InputError, match="first derivatives only"):
        jax.hessian(precision)(0.15)


@pytest.mark.filterwarnings("error")
def test_the_audit_catches_a_pulse_between_the_steps_and_applies_the_remedy():
    study = {"axes": {"plant.when": np.linspace(7, 7.1, 60)}, "set": {"plant.gust": -100.0}, "metrics": TWO}
    mended, missed = (mfcjax.sweep(dragged(), **study, solver={"audit": runs}) for runs in (None, 0))
    assert (mended["precision"] > 0.5).all() and (missed["precision"] < 0.13).any()  # the gust's area is 0.4
    assert mfcjax.findings(mended)["audit"]["worst_error"] < 1 and mfcjax.findings(missed)["audit"]["runs"] == 0
    assert "missed a narrow feature" in mfcjax.findings(mended)["notes"][0]
    reordered = mfcjax.sweep(dragged(), **study | {"metrics": TWO[::-1]})  # it still names the metric that was missed
    assert mfcjax.findings(reordered)["notes"] == mfcjax.findings(mended)["notes"]


def test_a_design_is_tuned_again_if_the_audit_finds_a_pulse():
    study = {"set": {"plant.gust": -100.0}, "limits": {"precision": 0.4}, "metrics": TWO, "starts": 2}
    design = mfcjax.tune(dragged(), "peak_input", {"epsilon": [0.001, 1]}, **study)
    values, fine = {"plant.gust": -100.0, "epsilon": float(design["epsilon"])}, mfcjax.Options(max_step=0.001)
    assert mfcjax.simulate(dragged(), values, metrics=TWO, options=fine).metrics["precision"] == pytest.approx(
        0.4, rel=2e-3
    )


def test_a_loose_tolerance_is_all_that_the_solves_must_agree_to():
    """With k₁ over k₂ k₃, the loop swings up, and magnifies the errors."""
    values = {"controller": "single_loop", "k1": 68.0}
    loose, usual = (mfcjax.simulate(chain(3), values, options=mfcjax.Options(tolerance=x)) for x in (0.1, 1e-3))
    assert 25 >= loose.error_estimate > 1 > 0.25 >= usual.error_estimate


def test_a_loop_that_rings_for_1400_periods_keeps_its_amplitude():
    rate, damping = 300, 3e-4
    values = {"controller": "single_loop", "epsilon": 1.0, "k1": rate**2, "k2": 2 * damping * rate}
    found = mfcjax.sweep(chain(2), {"settle_time": [2387 * np.pi / rate]}, set=values)  # from a crest on
    assert found["precision"].item() == pytest.approx(np.exp(-damping * 2387 * np.pi), rel=1e-3)


def test_a_value_under_the_floor_is_marked():
    """Without a push, the error dies away to nothing. y reaches 1."""
    found = mfcjax.sweep(chain(2), {"plant.push": [0.0, 1.0]}, set={"t_end": 100, "settle_time": 90})
    assert found["precision"].floor == pytest.approx(1e-8, rel=0.02) and found["precision"][0] < 1e-8
    assert "floor" not in found["peak_input"].attrs


def test_without_float64_the_cause_is_named():
    scenario = chain(2)
    with jax.enable_x64(False), pytest.raises(mfcjax.InputError, match="float64 has been turned off"):
        mfcjax.simulate(scenario)


@pytest.mark.parametrize("kind", [float, np.float32, jnp.array])
@pytest.mark.parametrize(("name", "value"), [("tolerance", 5), ("max_steps", 0), ("max_step", -1)])
def test_an_option_out_of_range_is_refused_in_any_type(name, value, kind):
    with pytest.raises(mfcjax.InputError, match=f"{name} .*must be"):
        mfcjax.Options(**{name: kind(value)})
