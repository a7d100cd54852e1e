"""One design across axes of a sweep, what the answer says of a tuning, and designs that are hard to find."""

import re

import drawn
import numpy as np
import pandas as pd
import pytest
from plants import chain

import mfcjax
from mfcjax.reports.report import Report

pytestmark = [
    pytest.mark.filterwarnings("ignore:The nominal loop is unstable", "ignore:Not every run"),
    pytest.mark.usefixtures("no_unasked_margins"),
]

SINGLE = {"controller": "single_loop", "plant.drift": 0.0, "model.drift": 0.0}
PUSHES = {"plant.push": [0.5, 2.0, 1.0]}


def answer(results):
    return " ".join(Report(results, {}).answer)


def printed(results, names):
    """The design, as a reader would copy it from the answer."""
    text = answer(results).replace("ε", "epsilon")
    return {name: float(re.search(rf"{name} = ([\d.e-]+\d|\d)", text)[1]) for name in names}


def tune_chain(scenario=None, **study):
    """The first-order loop has the peak input k₁·|1 − y₀|/(2ε) and the error ε·push/k₁, with ε = 0.1 by default."""
    study = {"set": SINGLE, "metrics": ["peak_input", "precision"]} | study
    return mfcjax.tune(scenario or chain(1), "peak_input", {"k1": [0.1, 100]}, **study)


def test_one_design_serves_an_axis_and_other_axes_get_their_own(tmp_path):
    """The largest push sets the gain, and the furthest start sets the peak."""
    sweep = PUSHES | {"epsilon": [0.1, 0.3], "plant.y0": [0.0, -1.0]}
    across = ["plant.y0", "plant.push"]
    found = tune_chain(sweep=sweep, across=across, limits={"precision": 0.03}, out=tmp_path)
    assert found["k1"].dims == found["feasible"].dims == ("epsilon",) and found["feasible"].all()
    assert found["precision"].dims == found["peak_input"].dims == tuple(sweep)
    np.testing.assert_allclose(found["k1"], [0.2 / 0.03, 0.6 / 0.03], rtol=1e-3)
    np.testing.assert_allclose(found["precision"] / found["plant.push"], 0.015, rtol=1e-3)
    np.testing.assert_allclose(found["peak_input"] / (1 - found["plant.y0"]), 1 / 0.03, rtol=1e-3)
    assert (found["precision"] <= 0.03).all()

    text = answer(mfcjax.load(tmp_path))
    assert "precision ≤ 0.03 at plant.y0 = 0, plant.push = 2 and at plant.y0 = −1, plant.push = 2" in text
    assert "its peak input is 66.7" in text and "Its peak input is worst at plant.y0 = −1" in text
    table = pd.read_csv(tmp_path / "results.csv")
    np.testing.assert_allclose(table["precision"], table["epsilon"] * table["plant.push"] / table["k1"], rtol=1e-3)
    along_push = drawn.figures(tmp_path)["designs_plant.push"].axes[1]
    np.testing.assert_allclose(drawn.curve(along_push, "single loop"), [[0.5, 1, 2], [0.0075, 0.015, 0.03]], rtol=1e-3)


def test_a_gain_that_is_tuned_across_is_no_choice():
    """Each front is that of the larger ε, at which the precision binds, and the smaller, which sets the peak."""
    study = {"set": SINGLE | {"plant.push": 1.0}, "limits": {"precision": [0.02, 0.1]}}
    found = tune_chain(sweep={"epsilon": [0.1, 0.2]}, across=["epsilon"], **study)
    np.testing.assert_allclose(found["k1"], [10, 2], rtol=1e-3)
    assert mfcjax.findings(found)["conditions"] == ["epsilon"]
    assert "best peak input goes from 10 to 50." in answer(found)


def test_across_keeps_the_probability_at_every_point():
    """With the push uniform on [0, 1], the limit is kept with the probability k₁ / (100 ε)."""
    study = {"sample": {"plant.push": {"uniform": [0, 1]}}, "samples": 256, "probability": 0.8, "starts": 2}
    found = tune_chain(sweep={"epsilon": [0.1, 0.2]}, across=["epsilon"], limits={"precision": 0.01}, **study)
    assert 16 <= found["k1"] <= 17.5 and found["feasible"]
    np.testing.assert_allclose(found["kept"], [1, found["k1"] / 20], atol=0.005)
    assert "of the runs at ε = 0.2" in answer(found)


@pytest.mark.parametrize(
    ("study", "message"),
    [
        ({"across": ["epsilon"]}, "epsilon stands in tune.across, but is not swept"),
        ({"across": ["plant.psuh"], "sweep": PUSHES}, "Did you mean 'plant.push'"),
        ({"across": ["controller"], "sweep": {"controller": ["mfc", "pid"]}, "set": {}}, "a design of its own"),
        ({"across": ["plant.push"], "sweep": PUSHES, "choices": ["plant.push"]}, "both choices and tune.across"),
    ],
)
def test_across_names_conditions_of_the_sweep(study, message):
    with pytest.raises(mfcjax.InputError, match=message):
        tune_chain(**study)


def test_without_a_design_the_answer_says_how_near_it_came_and_what_it_searched():
    told = r"with k1 = 100, precision is 0.002 against a limit of 0.0016\. The search covered k1 from 0.1 to 100"
    with pytest.warns(mfcjax.StudyWarning, match=told):
        found = tune_chain(sweep=PUSHES, across=["plant.push"], limits={"precision": 0.0016})
    assert not found["feasible"] and found["converged"]
    assert "It misses the limit precision ≤ 0.0016 by 25 % at plant.push = 2." in answer(found)
    assert "The search covered k1 from 0.1 to 100, from 8 starts." in answer(found)


@pytest.mark.parametrize("k", [None, [4.0]])
def test_a_saving_is_told_only_against_a_design_that_the_user_gave(k):
    given = chain(1)
    scenario = mfcjax.Scenario(given.plant, mfcjax.SetPoint([1.0]), k=k, epsilon=0.1, t_end=30, settle_time=25)
    found = tune_chain(scenario, set=SINGLE | {"plant.push": 1.0}, limits={"precision": 0.2})
    assert found["peak_input"] == pytest.approx(2.5, rel=1e-3) and found["untuned"] > 4.9
    if k:
        assert "less than the 20 before tuning" in answer(found)
    else:
        assert "before" not in answer(found)


def tune_car(least_epsilon, mu=None, **study):
    """Its best designs lie in a narrow valley, where two humps of the error are equally high."""
    bounds = {"k1": [0.05, 20], "k2": [0.05, 20], "epsilon": [least_epsilon, 0.25]}
    values = {"mu_hat": 0.9} | ({"mu": mu} if mu else {})
    study |= {"set": values, "limits": {"precision": 0.02}, "metrics": ["peak_torque", "precision"]}
    return mfcjax.tune("acceleration", "peak_torque", bounds, **study)


def typed_in(found, frictions):
    """The precision of the printed design, in a study of its own."""
    values = printed(found, ["k1", "k2", "epsilon"])
    assert values == {name: found[name] for name in values}
    study = {"set": values | {"mu_hat": 0.9}, "metrics": ["peak_torque", "precision"]}
    return mfcjax.sweep("acceleration", {"mu": frictions}, **study)["precision"]


def test_the_narrow_valley_is_found_from_four_starts():
    found = tune_car(0.002, mu=0.75, starts=4)
    assert found["peak_torque"] == pytest.approx(256.6, abs=0.1) and found["feasible"] and found["converged"]
    assert [found["k1"], found["k2"], found["epsilon"]] == pytest.approx([0.380, 1.122, 0.002], rel=5e-3)
    assert typed_in(found, [0.75]) <= 0.02
    assert "before" not in answer(found)  # the paper's gains are not the user's


def test_one_design_for_eleven_frictions():
    frictions = np.linspace(0.5, 1, 11)
    found = tune_car(0.001, sweep={"mu": frictions}, across=["mu"])
    assert found["feasible"] and found["peak_torque"].max() < 266
    assert (typed_in(found, frictions) <= 0.02).all()


def test_few_draws_give_a_design_that_keeps_its_promise_as_it_is_printed():
    """64 draws miss both ends of the friction's range, where the limit binds."""
    found = tune_car(0.001, sample={"mu": {"uniform": [0.5, 1]}}, samples=64, statistic="cvar")
    assert found["feasible"] and found["peak_torque"] < 266
    kept = (typed_in(found, np.linspace(0.5, 1, 1001)) <= 0.02).mean()
    assert kept >= 0.95 and kept == pytest.approx(found["kept"].item(), abs=0.005)
