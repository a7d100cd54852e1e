"""The case study against the independent reference values, and against SciPy."""

import json
from pathlib import Path

import diffrax
import independent
import numpy as np
import pytest
from scipy.interpolate import PchipInterpolator

import mfcjax
from mfcjax import cruise
from mfcjax.batch.batch import Batch
from mfcjax.batch.kernel import Request

pytestmark = pytest.mark.usefixtures("no_unasked_margins")

CASES = [json.loads(line) for line in (Path(__file__).parents[1] / "data" / "cruise.jsonl").read_text().splitlines()]
CYCLE = next(case for case in CASES if case["scenario"] == "cycle")
OTHERS = [case for case in CASES if case is not CYCLE]
CLASSICAL = [
    case | {"set": case["set"] | {"controller": "mfc_nonlinear"}}
    for case in OTHERS
    if case["set"]["controller"] == "mfc"
]


def solve(scenario, values):
    request = Request(tuple(scenario.metrics))
    return Batch.of(scenario, [values.get("controller", "mfc")], values, request, mfcjax.Options())(values)


def assert_promise(found, expected):
    for name, value in expected.items():
        assert abs(np.ravel(found[name])[0] - value) <= 1e-3 * value + 1e-6, name


@pytest.mark.parametrize("case", OTHERS + CLASSICAL, ids=lambda case: f"{case['scenario']} {case['set']}")
def test_reference_values(case):
    assert_promise(solve(getattr(cruise, case["scenario"])(), case["set"]).metrics, case["expect"])


def test_the_reference_cycle(cycles):
    results = mfcjax.run(
        {
            "scenario": "cycle",
            "set": CYCLE["set"],
            "reference": CYCLE["reference"] | {"file": str(cycles / CYCLE["reference"]["file"])},
        }
    )
    assert_promise(results, CYCLE["expect"])


@pytest.mark.parametrize("solver", [diffrax.Tsit5(), diffrax.Kvaerno5()], ids=lambda solver: type(solver).__name__)
def test_stock_solvers_give_the_same_metrics(solver):
    case = next(
        c for c in CASES if c["scenario"] == "overtaking" and c["set"] == {"controller": "single_loop", "epsilon": 0.05}
    )
    run = mfcjax.simulate(cruise.overtaking(), case["set"], options=mfcjax.Options(solver, backend="native"))
    assert_promise(run.metrics, case["expect"])


def test_the_normal_form_has_the_papers_coefficients():
    printed = {
        "p1": -2544.8459,
        "p2": -56.469947,
        "p3": 2544.8459,
        "p_c": -91441.920,
        "p_r": -0.71169419,
        "b": 48.416772,
    }
    assert cruise.VehicleModel().coefficients() == pytest.approx(printed, rel=1e-7)


def test_a_profile_from_a_standstill_agrees_with_radau():
    time, kmh = [0, 2, 10, 14, 22, 25], np.array([0, 0, 40, 45, 0, 0])
    expected = independent.follow(PchipInterpolator(time, kmh / 3.6), 0.02, 0.1)
    assert_promise(
        solve(cruise.cycle(cruise.SpeedProfile.from_arrays(time, kmh, "km/h")), {"epsilon": 0.02}).metrics, expected
    )


@pytest.mark.parametrize("file", ["fastsim_wltc_3b.csv", "epa_us06col.txt"])
def test_whole_cycles_finish(cycles, file):
    scenario = cruise.cycle(cruise.read_profile(cycles / file))
    solved = solve(scenario, {"epsilon": np.array([0.02, 0.05])})
    assert solved.status.tolist() == [0, 0]
    assert solved.metrics["precision"][0] < solved.metrics["precision"][1]


@pytest.mark.filterwarnings("ignore:The nominal loop is unstable")
def test_a_road_schedule_is_the_same_as_the_parameter():
    study = {"scenario": "cycle", "reference": {"knots": [[0, 50], [10, 80], [20, 60]], "unit": "km/h"}}
    scheduled = mfcjax.run(study | {"road": {"mu": [[0, 0.6]]}})
    fixed = mfcjax.run(study | {"set": {"mu": 0.6}})
    stale = mfcjax.run(study | {"road": {"mu": [[0, 0.6]]}, "set": {"mu_hat": 0.3}})
    assert scheduled["precision"] == pytest.approx(fixed["precision"].item(), rel=1e-6)
    assert stale["precision"] > 2 * fixed["precision"]
    drawn = mfcjax.run(study | {"road": {"mu": [[0, 0.6]]}, "draws": {"mu_hat": [0.3]}, "samples": 16})
    assert drawn["precision"].values == pytest.approx(stale["precision"].item(), rel=2e-3)


def test_a_cycle_warns_of_the_speed_under_which_it_is_unstable():
    study = {
        "scenario": "cycle",
        "set": {"epsilon": 0.05, "kappa": 1e-6},
        "reference": {"knots": [[0, 1], [12, 50]], "unit": "km/h"},
    }
    with pytest.warns(mfcjax.StudyWarning, match=r"unstable under 2\.9\d km/h.*Set epsilon to 0\.0[23]"):
        mfcjax.run(study)
