"""Every kind of study on a plant with two inputs, whose metrics have closed forms."""

import drawn
import numpy as np
import pytest
from several import Levels, levels

import mfcjax
from mfcjax import InputError
from mfcjax.exporting import choice
from mfcjax.study.api import read_study
from mfcjax.study.source import Source

K, GOALS, PUSHES = np.array([2.0, 3.0]), np.array([1.0, 2.0]), np.array([1.0, 2.0])
PEAKS, PRECISIONS = ["first.peak_input", "second.peak_input"], ["left.precision", "right.precision"]
METRICS = {"metrics": ["peak_input", "precision"]}
SINGLE = {"controller": "single_loop"}
EPSILONS = [0.05, 0.1, 0.2, 0.4]


def peaks(controller, epsilons):
    """Both laws ask for the most at the start, where MFC's gain is that of its model loop."""
    return Levels.NEEDED @ (K * GOALS / (epsilons if controller == "single_loop" else 1))


def precisions(epsilons, push=0.1):
    return push * PUSHES * epsilons / K


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    out = tmp_path_factory.mktemp("levels")
    mfcjax.sweep(levels(), {"controller": ["mfc", "single_loop"], "epsilon": EPSILONS}, out=out, **METRICS)
    return out


def test_with_epsilon_alone_each_inputs_peak_is_drawn_against_its_outputs_precision(folder):
    figures = drawn.figures(folder)
    for i, (peak, precision) in enumerate(zip(PEAKS, PRECISIONS, strict=True)):
        (ax,) = figures[f"tradeoff_{peak}_{precision}"].axes
        assert drawn.axis_labels(ax) == (f"{precision} ({'mK'[i]})", f"{peak} ({'VA'[i]})")
        for label, controller in (("MFC", "mfc"), ("single loop", "single_loop")):
            expected = [(precisions(epsilon)[i], peaks(controller, epsilon)[i]) for epsilon in EPSILONS]
            np.testing.assert_allclose(drawn.curve(ax, label).T, expected, rtol=1e-3)
    rows = {ax.get_ylabel() for ax in figures["corners"].axes}
    assert {"left.y (m)", "right.y (K)", "left.error (m)", "right.error (K)", "first.u (V)", "second.u (A)"} <= rows


def test_a_parameter_has_the_unit_of_the_channel_that_it_acts_on():
    names = ("second.actuator.max", "right.inconsistency", "right.pid_offset")
    assert [levels().parameters[name].unit for name in names] == ["A", "K", "A"]


def test_the_answer_tells_each_pairs_saving_and_the_margins(folder):
    page = " ".join((folder / "report.html").read_text(encoding="utf-8").split())
    assert "For left.precision = 0.0025 m" in page and "first.peak_input: 5 V against 100 V" in page
    assert "second.peak_input: 12.5 A against 250 A" in page
    assert mfcjax.findings(mfcjax.load(folder))["margins"][0]["phase_margin"] == pytest.approx(90, abs=2)


def test_the_user_names_the_pairs_and_each_output_may_have_its_own_epsilon():
    axes = {"left.epsilon": EPSILONS, "right.epsilon": EPSILONS[:3]}
    plot = {"pairs": [["first.peak_input", "right.precision"]], "at": {"left.epsilon": 0.4}}
    figures = dict(mfcjax.plot.figures(mfcjax.sweep(levels(), axes, set=SINGLE, plot=plot, **METRICS)))
    (name,) = (name for name in figures if name.startswith("tradeoff"))
    assert name == "tradeoff_first.peak_input_right.precision"
    expected = [(precisions(right)[1], peaks("single_loop", np.array([0.4, right]))[0]) for right in EPSILONS[:3]]
    np.testing.assert_allclose(drawn.curve(figures[name].axes[0], "single loop").T, expected, rtol=1e-3)

    figure = figures["map_first.peak_input_left.epsilon_right.epsilon"]
    expected = [[peaks("single_loop", np.array([left, right]))[0] for left in EPSILONS] for right in EPSILONS[:3]]
    np.testing.assert_allclose(drawn.cells(figure.axes[0]), expected, rtol=1e-3)
    assert "contours: right.precision (K)" in drawn.legend(figure)


@pytest.mark.parametrize(
    ("pair", "message"),
    [
        (["left.precision"], "a metric and then a precision, such as.*first.peak_input"),
        (["peak_input", "left.precision"], "each channel has its own peak_input. Choose from: first.peak_input, sec"),
        (["phase_margin", "left.precision"], "a wider phase_margin is better"),
        (["left.iae", "left.precision"], "left.iae, which the study does not measure"),
    ],
)
def test_a_wrong_pair_is_refused(pair, message):
    with pytest.raises(InputError, match=message):
        mfcjax.sweep(levels(), {"epsilon": EPSILONS}, plot={"pairs": [pair]}, **METRICS)


def test_limits_in_any_order_leave_the_pairs_and_one_limited_peak_asks_for_the_least_error():
    limits = {"second.peak_input": 130, "right.precision": 1, "left.precision": 1}
    study = {"set": SINGLE, "metrics": ["peak_input"]}
    found = mfcjax.sweep(levels(), {"epsilon": EPSILONS}, limits=limits, **study)
    assert "tradeoff_first.peak_input_left.precision" in dict(mfcjax.plot.figures(found))
    found = mfcjax.sweep(levels(), {"epsilon": EPSILONS}, limits={"second.peak_input": 130}, **study | METRICS)
    best = mfcjax.findings(found)["best"][0]
    assert (best["best in"], best["epsilon"]) == ("left.precision", 0.1)


def test_a_bare_gain_that_is_not_given_leaves_each_output_its_own():
    with pytest.warns(mfcjax.StudyWarning, match="iterations"):
        design = mfcjax.tune(
            levels(), "first.peak_input", {"k1": [1, 4]}, set=SINGLE, starts=1, iterations=1, **METRICS
        )
    assert design["untuned"] == pytest.approx(peaks("single_loop", 0.15)[0], rel=1e-3)


def test_an_export_judges_each_input_by_its_own_limits():
    """Each loop is ẏ = u with the gain g, sampled: its sensitivity peak is 1 / (1 − g T / 2)."""
    design = SINGLE | {"sample_time": 0.06, "left.epsilon": 0.1, "right.epsilon": 0.15}  # g = 20 for both

    def exported(limits):
        return choice.of_study(Source({"scenario": levels(), "set": design, "limits": limits}), {})

    allowed = exported({"first.sensitivity_peak": 3, "second.sensitivity_peak": 3})
    assert allowed.margins.values["second.sensitivity_peak"] == pytest.approx(2.5, rel=0.01)
    assert not allowed.has_poor_margins and exported({"first.sensitivity_peak": 3}).has_poor_margins
    strict = exported({"second.phase_margin": {"min": 60}})
    assert "breaks the limit second.phase_margin ≥ 60" in " ".join(strict.stability_doubts(strict.stability()))


def test_names_that_miss_their_channel_are_explained():
    def read(values):
        return Source({"scenario": levels(), "set": values | {"sample_time": 0.01}})

    with pytest.raises(InputError, match=r"left is an output, and has no actuator.max. Choose from: first.actuator"):
        read_study(read({"left.actuator.max": 1}))
    own = {"left.epsilon": 0.1, "right.epsilon": 0.2}
    overridden, unread = read_study(read(own | {"epsilon": 1, "left.noise.y": 1})).warnings
    assert "each channel has its own: left.epsilon, right.epsilon" in overridden and "sensors x1, x2" in unread
    with pytest.raises(InputError, match=r"epsilon would change nothing, since the study has left.epsilon and right"):
        choice.of_study(read(own), {"epsilon": 0.3})


def test_a_front_tuned_across_conditions_has_the_largest_epsilons_that_keep_each_limit():
    limits, bounds = [0.01, 0.02], {"left.epsilon": [0.02, 1], "right.epsilon": [0.02, 1]}
    study = {"sweep": {"plant.push": [0.1, 0.2]}, "across": ["plant.push"], "starts": 2, "set": SINGLE, **METRICS}
    front = mfcjax.tune(
        levels(), "first.peak_input", bounds, limits={"left.precision": limits, "right.precision": 0.01}, **study
    )
    expected = np.array([[limit, 0.01] for limit in limits]) / precisions(1, push=0.2)
    np.testing.assert_allclose(front[list(bounds)].to_dataarray().T, expected, rtol=2e-3)
    worst = front["second.peak_input"].max("plant.push")
    np.testing.assert_allclose(worst, [peaks("single_loop", epsilons)[1] for epsilons in expected], rtol=2e-3)
    assert front["feasible"].all() and "pareto_left.precision" in dict(mfcjax.plot.figures(front))


def test_a_bare_limit_holds_for_each_output_in_a_monte_carlo_study():
    study = {"set": SINGLE | {"epsilon": 0.3}, "limits": {"precision": 0.1}, "samples": 1024, **METRICS}
    draws = mfcjax.monte_carlo(levels(), {"plant.push": {"uniform": [0, 1]}}, **study)
    found = {record["event"]: record["probability"] for record in mfcjax.findings(draws)["probabilities"]}
    expected = 1 - 0.1 / precisions(0.3, push=1)
    assert [found[f"{name} > 0.1"] for name in PRECISIONS] == pytest.approx(expected, abs=0.005)
    assert (draws["error_estimate"] < 1).all()
