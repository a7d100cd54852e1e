"""A study says when a swept or drawn parameter moves the controller's model along with the plant."""

import functools
import math
import re
import tomllib

import numpy as np
import pytest
from typer.testing import CliRunner

import mfcjax
from mfcjax.batch.roles import moved_beliefs
from mfcjax.cli import app
from mfcjax.reports.report import Report

pytestmark = pytest.mark.usefixtures("no_unasked_margins")

CAR = """
scenario = "acceleration"
sweep = { mu = [0.5, 1.0] }

[set]
k1 = 4
k2 = 4
epsilon = 0.037
"""


class Cart(mfcjax.AbstractNormalFormPlant):
    """ẏ = (u − weight) / mass + load + drag. The load is a disturbance, which no model has."""

    density: float = 2.0
    mass: float = mfcjax.parameter(6.0, follows=lambda values, _: 3 * values["plant.density"])
    weight: float = mfcjax.parameter(1.0, name="weight")
    load: float = mfcjax.parameter(0.0, name="load")
    drag: float = 0.0

    def xi0(self):
        return [0.0]

    def a(self, xi, eta):
        return self.drag - self.weight / self.mass

    def b(self, xi, eta):
        return 1 / self.mass

    def delta(self, xi, eta, t):
        return self.load


class Feedforward(mfcjax.AbstractController):
    believed_load: float = mfcjax.parameter(math.nan, follows=lambda values, _: values["load"])

    def initial_state(self, model, estimate, desired):
        return ()

    def __call__(self, t, state, model, estimate, desired):
        return -self.believed_load, ()


@functools.cache
def cart():
    options = {"k": [1.0], "epsilon": 0.1, "controllers": {"own": Feedforward()}}
    return mfcjax.Scenario(Cart(), mfcjax.SetPoint(0.0), t_end=10, settle_time=5, **options)


def said(results):
    return " ".join(sentence for sentence in Report(results, {}).answer if "model moves" in sentence)


def test_the_answer_says_that_the_estimate_follows_the_road_and_its_remedy_works(tmp_path):
    (tmp_path / "car.toml").write_text(CAR)
    printed = CliRunner().invoke(app, ["run", str(tmp_path / "car.toml"), "--out", str(tmp_path / "out")]).stdout
    page = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    sentence = r"because mu_hat follows mu\. To hold the model still, put (mu_hat\s=\s0\.9) in \[set\]\."
    assert re.search(sentence, printed) and re.search(sentence, page)
    assert mfcjax.load(tmp_path / "out")["precision"].sel(mu=0.5) == pytest.approx(0.02, abs=0.005)

    held = mfcjax.run(tomllib.loads(CAR + re.search(sentence, printed)[1]))
    assert held["precision"].sel(mu=0.5) == pytest.approx(0.43, abs=0.005) and not said(held)


def test_a_users_field_that_follows_a_drawn_one_is_named_with_the_value_to_hold_it_at():
    """The input is off by the factor g = model.mass / plant.mass, so the load leaves an error of load · ε / g."""
    sample, values = {"plant.density": {"uniform": [1.0, 4.0]}}, {"load": 1.0, "weight": 0.0}
    moving, held = (mfcjax.monte_carlo(cart(), sample, samples=16, set=values | x) for x in ({}, {"model.mass": 6.0}))
    assert "because model.mass follows plant.density. To hold the model still, put model.mass = 6 in" in said(moving)
    np.testing.assert_allclose(moving["precision"], 0.1, rtol=1e-3)
    np.testing.assert_allclose(held["precision"], 0.1 * held["plant.density"] / 2, rtol=1e-3)
    assert not said(held) and "moves_model" not in mfcjax.findings(held)


def test_a_name_that_plant_and_model_share_is_named():
    results = mfcjax.sweep(cart(), {"weight": [1.0, 2.0], "load": [1.0, 2.0], "plant.density": [3.0]})
    assert "because both share weight. To hold the model still, declare that field without `name=`" in said(results)
    assert mfcjax.findings(results)["moves_model"] == [
        {"parameter": "weight", "moves": "weight", "shared": True, "nominal": 1.0}
    ]


@pytest.mark.parametrize(
    ("controller", "moved"),
    [
        ("mfc", {"model.mass", "weight"}),
        ("mfc_observer", {"model.mass"}),
        ("pid", set()),
        ("own", {"controller.believed_load"}),
    ],
)
def test_only_what_the_law_reads_counts(controller, moved):
    """An observer reads b alone, and a PID nothing. The drag of the plant and that of the model are not coupled."""
    varied = ["plant.density", "weight", "load", "plant.drag", "model.drag", "k1"]
    assert {one.moves for one in moved_beliefs(cart().parametric(controller, varied), varied, varied)} == moved


def test_the_cars_observer_does_not_read_the_estimate_of_the_friction():
    assert moved_beliefs(mfcjax.cruise.acceleration().parametric("mfc_observer", ["mu"]), ["mu"], ["mu"]) == []
