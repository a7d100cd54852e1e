"""The sentences, tables and figures of a report, on results whose right answer is known."""

import json
import types

import invented
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from plants import chain

import mfcjax
from mfcjax.plot import wording
from mfcjax.plot.view import View
from mfcjax.reports import explorer, notebook
from mfcjax.reports.report import Report
from mfcjax.reports.tables import tables


def answer(results):
    return Report(results, {}).answer


@pytest.mark.parametrize(
    ("value", "floor", "text"),
    [
        (938.9514, 0, "939"),
        (1109.04, 0, "1,109"),
        (123456.0, 0, "123,500"),
        (-0.0061433, 0, "−0.00614"),
        (4.0318e-13, 0, "4.03e-13"),
        (4.0318e-13, 1e-8, "< 1e-8"),
        (0.0, 2.3e-8, "< 3e-8"),
        (3.4567e-8, 1e-8, "3e-8"),
        (0.0, 0, "0"),
        (np.inf, 1e-8, "∞"),
        (np.nan, 1e-8, "–"),
    ],
)
def test_a_result_has_the_digits_of_the_promise(value, floor, text):
    assert wording.result(value, floor) == text


@given(st.floats(1e-20, 1e20), st.floats(0, 1))
def test_rounding_stays_near_the_promised_error(value, share):
    floor = share * value
    assert abs(float(wording.result(value, floor).replace(",", "")) - value) <= 2.5 * (1e-3 * value + floor)


def test_a_share_is_never_rounded_to_all_or_nothing():
    assert [wording.percent(x) for x in (0, 1e-5, 0.0325, 0.99963, 1)] == [
        "0 %",
        "0.001 %",
        "3.2 %",
        "99.96 %",
        "100 %",
    ]


def test_what_mfc_saves_and_what_matters_most():
    saving, best, influence = answer(invented.peaking())
    assert best.startswith("The design with the lowest peak input is MFC, ε = 0.1, with peak input 13 V")
    assert saving == (
        "For a precision of 0.01 m, the finest that both reach, MFC saves 70 % of the single loop's peak input: "
        "13 V against 43 V (at worst over push)."
    )
    assert "is push for peak input, which it typically moves by 2 V, and ε for precision" in influence


def test_the_saving_is_for_the_limit_on_precision():
    assert "0.2 m, the limit, MFC saves 37 % of the single loop's peak input: 13 V against 20.5 V" in "".join(
        answer(invented.peaking(limits={"precision": 0.2}))
    )


@pytest.mark.parametrize(
    ("limits", "expected"),
    [
        (
            {"precision": 0.2},
            "Of 4 designs, 2 keep the limits at every push. The best in peak input is ε = 0.2, with peak input 15 and "
            "precision 0.12 (at worst over push). What binds it is the limit precision ≤ 0.2: the next value, "
            "ε = 0.4, breaks that.",
        ),
        ({"precision": 5}, "No limit binds it, but it lies at the end of the range of ε"),
        (
            {"precision": 0.025},
            "No design keeps the limits at every push: all break the limit precision ≤ 0.025. The nearest, ε = 0.1, "
            "keeps them in 67 % of its runs. It has precision 0.03 (at worst over push).",
        ),
    ],
)
def test_the_best_design_keeps_the_limits_in_every_condition(limits, expected, monkeypatch):
    monkeypatch.setattr("mfcjax.results.column.SLAB", 5)
    metrics = {"peak_input": lambda p: p.push / p.epsilon, "precision": lambda p: p.push * p.epsilon**2}
    results = invented.results({"push": [3.0, 1.0, 2.0], "epsilon": [0.4, 0.1, 0.8, 0.2]}, metrics, limits=limits)
    assert expected in answer(results)[0]


def test_a_design_that_fails_somewhere_is_not_the_best():
    metrics = {"precision": lambda p: p.epsilon.where((p.epsilon > 0.1) | (p.push < 2))}
    assert "is ε = 0.2," in answer(invented.results({"epsilon": invented.EPSILON, "push": [1.0, 2.0]}, metrics))[0]
    assert answer(invented.results({"epsilon": [0.1]}, {"precision": lambda p: np.nan}))[0].startswith(
        "Every run failed"
    )


def test_a_tuned_design_and_what_binds_it():
    assert answer(invented.tuned({}, lambda p: 15)) == [
        "The best design found that keeps the limits is k1 = 2: its peak input is 15 and its precision is 0.5. Its "
        "peak input is 25 % less than the 20 before tuning, when the limits are not kept.",
        "It is bound by the limit precision ≤ 0.5 and the upper bound on k1.",
    ]


def test_tuned_controllers_are_compared_at_each_grid_point():
    axes = {"push": [1.0, 3.0], "controller": ["single_loop", "mfc"]}
    saving, hardest, best, _ = answer(invented.tuned(axes, lambda p: 4 - 1 / p.push + p.push * (p.controller != "mfc")))
    assert "at best MFC saves 45 % of the single loop's peak input: 3.67 against 6.67 (push = 3)" in saving
    assert "At worst MFC saves 25 %" in saving and hardest.endswith("is push = 3.")
    assert "is MFC, k1 = 2: its peak input is 3.67 and its precision is 0.5." in best


def test_the_best_of_designs_that_were_tuned_for_each_condition_is_one_of_them():
    """The peak is worst at the larger push, and the precision at the smaller."""
    results = invented.tuned({"push": [1.0, 3.0], "epsilon": [0.1, 0.2]}, lambda p: p.push / p.epsilon)
    results["k1"].values *= [[1, 2], [3, 4]]
    results["precision"].values /= [[1], [2]]
    assert Report(results, {}).view.findings["best"] == [
        {"best in": "peak_input", "epsilon": 0.2, "push": 3, "k1": 8, "peak_input": 15, "precision": 0.25}
    ]


def test_the_front_of_an_earlier_release_has_its_limit_as_a_choice():
    results = invented.tuned({"precision_limit": [0.5, 1.0]}, lambda p: 1 / p.precision_limit)
    layout = json.loads(results.layout) | {"limits": [{"metric": "precision", "value": None, "lower": False}]}
    summary = json.loads(results.summary) | {"choices": [], "ignored": {}, "best": []}
    report = Report(results.assign_attrs(layout=json.dumps(layout), summary=json.dumps(summary)), {})
    assert "is precision limit = 1, k1 = 2: its peak input is 1 and its precision is 0.5." in report.answer[-2]


def test_a_design_shows_the_side_of_a_metric_that_is_limited():
    metrics = {"peak_input": lambda p: 1 / p.epsilon, "flow": lambda p: p.push / p.epsilon}
    results = invented.results({"epsilon": invented.EPSILON, "push": [1.0, 3.0]}, metrics, limits={"flow": {"min": 4}})
    assert "is ε = 0.2, with peak input 5 and flow 5 to 15 (at worst over push)." in answer(results)[0]


def test_the_safest_grid_point_and_the_parameter_behind_it():
    draws = {"a": (np.arange(1000) + 0.5) / 1000, "b": np.random.default_rng(0).random(1000)}
    metrics = {"precision": lambda p: p.a + abs(p.epsilon - 0.4)}
    report = Report(
        invented.results({"epsilon": invented.EPSILON}, metrics, draws=draws, limits={"precision": 0.9}), {}
    )
    assert report.answer[0].startswith("The safest of the 4 grid points is ε = 0.4: 10 % of 1,000 draws break a limit")
    assert "matters most there is a for precision" in report.answer[-1] and report.view.held() == "ε = 0.4"


@pytest.mark.parametrize(
    ("error", "expected"),
    [(0.25, "agrees: the largest difference is 25 %"), (7.3, "precision differs by 7.3 times"), (None, "disagrees")],
)
def test_the_audit_has_the_last_word(error, expected):
    audit = {"runs": 8, "worst_error": error, "metric": "precision", "at": "epsilon = 0.1"}
    last = answer(invented.peaking(audit=audit))[-1]
    assert expected in last and ("epsilon = 0.1" in last) == (error != 0.25)


def test_infinity_failure_and_the_floor_are_told_apart_in_words():
    awkward = invented.awkward()
    (table,) = tables(View(awkward), 10)
    assert table.columns[-1] == "precision (m)" and table.rows == [["ok", "∞", "0", "< 1e-8"], ["diverged", *"–––"]]
    assert "The error never settles in 17 % of MFC's runs." in answer(awkward)
    assert "matters most is ε for settling time, which it typically makes infinite" in answer(awkward)[-1]


def test_a_large_study_is_thinned_to_its_own_values(monkeypatch):
    monkeypatch.setattr(explorer, "MOST_BYTES", 4000)
    monkeypatch.setattr("mfcjax.results.column.SLAB", 1000)
    axes = {"epsilon": np.linspace(1, 0.1, 300).tolist(), "push": [55.5, *range(100)], "mass": [1.0, 2.0]}
    view = View(invented.results(axes, {"precision": lambda p: p.epsilon + 10 * p.push + 1e4 * p["mass"]}))
    grid = view.thinned(["precision"], 1000)
    xr.testing.assert_equal(grid["precision"], view.data["precision"].sel(grid.coords))
    assert 800 < grid["precision"].size <= 1000 and {0, 55.5, 99} < set(grid["push"].values)
    explored = explorer.explorable(view)
    assert "of 300 values of ε" in explored["thinning"] and len(json.dumps(explored)) < 12_000


@pytest.fixture
def cell(monkeypatch):
    """A notebook's formatter, and what is sent to the cell."""
    formatters = pytest.importorskip("IPython.core.formatters")
    shell, sent = types.SimpleNamespace(kernel=None, display_formatter=formatters.DisplayFormatter()), []

    def display(bundle, **_):
        sent.append(bundle["text/html"])
        return types.SimpleNamespace(update=display)

    monkeypatch.setattr(notebook, "_shell", lambda: shell)
    monkeypatch.setattr("IPython.display.display", display)
    return lambda value: shell.display_formatter.format(value)[0], sent


def test_a_notebook_shows_progress_results_and_figures(cell):
    shown, sent = cell
    results = mfcjax.sweep(chain(2), {"epsilon": [0.1, 0.2]}, set={"plant.push": 1.0})
    assert any('value="2" max="2"' in markup for markup in sent) and sent[-1] == ""
    page = shown(results)["text/html"]
    assert type(results) is xr.Dataset and "finest precision is ε = 0.1" in page and "data:image/png" in page
    assert "data:image/png" not in shown(results.isel(epsilon=[1]))["text/html"]
    axes = mfcjax.plot.tradeoff(results)
    assert "image/png" in shown(axes) and "image/png" in shown(axes.figure)
