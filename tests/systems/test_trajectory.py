"""[reference] with a plant of the user's own."""

import re
import runpy

import numpy as np
import pytest
from conftest import ROOT

import mfcjax
from mfcjax.files import Keys, Quantity, read_signal
from mfcjax.plot.view import View
from mfcjax.reports.tables import tables
from mfcjax.study.api import read_study
from mfcjax.study.source import Source

pytestmark = pytest.mark.usefixtures("no_unasked_margins")

ARM = runpy.run_path(ROOT / "studies" / "arm.py")["arm"]()
TIME = np.linspace(0, 6, 61)
WAVE = 0.25 * (1 - np.cos(2 * TIME))


def table(header, *columns):
    return header + "\n" + "".join(",".join(map(str, row)) + "\n" for row in zip(*columns, strict=True))


@pytest.fixture
def plan(tmp_path):
    def plan(text=None, scenario=ARM, **keys):
        if text:
            (tmp_path / "path.csv").write_text(text, encoding="utf-8")
            keys["file"] = "path.csv"
        return read_study(Source({"scenario": scenario, "reference": keys}, folder=tmp_path))

    return plan


def derivative(spline, times, order):
    """Of the piece that begins at or before each time."""
    pieces = np.searchsorted(spline.times, times, side="right")
    curves = (np.polynomial.Polynomial(spline.coefficients[i]).deriv(order) for i in pieces)
    return np.array([curve(t - spline.times[i - 1]) for curve, t, i in zip(curves, times, pieces, strict=True)])


def spline_of(plan):
    return plan.experiment.scenario.template("mfc", []).reference[0]


@pytest.mark.parametrize("smooth", range(1, 7))
def test_a_spline_meets_its_samples_with_continuous_derivatives(smooth):
    rng = np.random.default_rng(smooth)
    times, values = np.cumsum(rng.uniform(0.5, 1.5, 12)), rng.normal(size=12)
    spline = mfcjax.Spline.through(times, values, smooth)
    np.testing.assert_allclose(derivative(spline, times, 0), values, atol=1e-9)
    for order in range(smooth + 1):
        before, after = (derivative(spline, times[1:-1] + side, order) for side in (-1e-9, 0))
        np.testing.assert_allclose(before, after, atol=1e-5)


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        (table("t,h", TIME, WAVE), {}),
        (table("Time (ms),Voltage (V),Link (°)", 1000 * TIME, TIME, np.degrees(WAVE)), {}),
        (table("time,u,theta_deg", TIME, TIME, np.degrees(WAVE)), {}),
        (table("path", np.degrees(WAVE)), {"time_step": 0.1, "unit": "degrees"}),
        (None, {"knots": np.c_[TIME, WAVE]}),
    ],
    ids=["plain", "by its unit", "by its name", "no time", "knots"],
)
def test_the_reference_has_the_plants_unit_and_its_derivatives(plan, text, keys):
    found = plan(text, window=[0.55, 5.25], **keys)
    assert found.experiment.nominal("t_end") == pytest.approx(4.7) and not found.warnings
    times = np.linspace(0, 4.69, 40)
    for order, tolerance in enumerate([1e-8, 1e-6, 1e-4, 1e-3, 2e-2]):
        exact = 0.25 * (order == 0) - 0.25 * 2**order * np.cos(2 * (times + 0.55) + order * np.pi / 2)
        np.testing.assert_allclose(derivative(spline_of(found), times, order), exact, atol=tolerance)


def test_waypoints_are_joined_without_overshoot(plan):
    knots = [[0, 0], [1, 0.5], [3, 0.5], [4, 0], [6, 0], [7, 0.5], [9, 0.5]]
    angles = derivative(spline_of(plan(knots=knots)), np.linspace(0, 9, 91), 0)
    assert (angles.min(), angles.max()) == pytest.approx((0, 0.5), abs=1e-12)
    assert "swings" in plan(table("t,y", *zip(*knots, strict=True))).warnings[0]


def test_too_few_digits_are_pointed_out_and_smoothed_away(plan):
    time = np.linspace(0, 6, 601)
    text = table("t,y", time, (0.25 * (1 - np.cos(2 * time))).round(6))
    (warning,) = plan(text).warnings
    smooth = plan(text, smooth=float(re.search(r"smooth = (\S+)", warning)[1]))
    np.testing.assert_allclose(derivative(spline_of(smooth), time[:-1], 4), -4 * np.cos(2 * time[:-1]), atol=0.4)
    assert not smooth.warnings


@pytest.mark.parametrize(
    ("header", "keys", "message"),
    [
        ("t,Motor (V)", {}, "No column holds the reference"),
        ("t,y (mm)", {}, "is mm, not rad"),
        ("t,y_mm", {}, 'unit = "rad"'),
        ("t,y (deg/min)", {}, "is deg/min, not rad"),
        ("t,y (turns)", {}, 'unit = "rad"'),
        ("t,y", {"unit": "km/h"}, "Unknown unit of reference"),
        ("t,y", {"window": [0, 2]}, r"settle_time \(2.5 s\) must lie before t_end \(2 s\)"),
    ],
)
def test_refusals(plan, header, keys, message):
    with pytest.raises(mfcjax.InputError, match=message):
        plan(table(header, TIME, WAVE), **keys)


@pytest.mark.parametrize(
    ("unit", "header", "factor"),
    [
        ("m", "h", 1),
        ("m", "x_mm", 1e-3),
        ("V", "out_mV", 1e-3),
        ("bar", "p (kPa)", 0.01),
        ("mol/L", "c (mol/L)", 1),
        ("", "T (K)", 1),
    ],
)
def test_any_quantity_is_read_in_its_unit(tmp_path, unit, header, factor):
    (tmp_path / "a.csv").write_text(table(f"t,{header}", TIME, TIME + 5))
    signal = read_signal(tmp_path / "a.csv", Quantity.in_unit("reference", unit, 1), Keys())
    np.testing.assert_allclose(signal.values, factor * (TIME + 5))


def test_a_car_of_ones_own_follows_a_speed_and_not_its_wheels(plan):
    found = plan(table("t,v (km/h)", [0, 10, 20, 30], [72, 90, 108, 126]), scenario=mfcjax.cruise.acceleration())
    assert found.subject.reference == pytest.approx({"duration_s": 30, "smallest": 20, "largest": 35, "unit": "m/s"})


def test_the_arm_follows_a_trajectory_from_a_csv_file():
    """With a true model and a start on the trajectory, the error is zero and u is the inverse of the plant."""
    study = {"reference": {"file": str(ROOT / "studies" / "arm_trajectory.csv")}, "set": {"model.m": 0.403}}
    results = mfcjax.run({"scenario": ARM, "metrics": ["peak_voltage", "precision"], **study})
    assert "0.698" in str(list(tables(View(results), most_rows=9)))  # the largest angle, 40°

    # The file samples two steps of the ninth degree: up 40° in 2.5 s, and from 3 s on down 55° in 3 s.
    step, t = np.polynomial.Polynomial([0, 0, 0, 0, 0, 126, -420, 540, -315, 70]), np.linspace(0, 6, 60_001)
    up, down = np.clip(t / 2.5, 0, 1), np.clip(t / 3 - 1, 0, 1)
    y, ddy = (np.radians(40 * step.deriv(n)(up) / 2.5**n - 55 * step.deriv(n)(down) / 3**n) for n in (0, 2))
    arm = ARM.plant
    alpha = (arm.m * arm.gravity * arm.height * np.sin(y) - arm.J_l * ddy) / arm.K_s
    hub_rate, motor = np.gradient(y - alpha, t), arm.K_m * arm.K_g
    voltage = arm.R_m / motor * (arm.J_h * np.gradient(hub_rate, t) - arm.K_s * alpha) + motor * hub_rate
    assert results["precision"] < 1e-6
    assert results["peak_voltage"] == pytest.approx(np.abs(voltage).max(), rel=1e-3)
