"""The bounds of Theorem 1, the peak-to-peak bounds, and Theorem 2 by simulation."""

import math

import drawn
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from plants import chain

import mfcjax
from mfcjax.analysis.bounds import METHODS, impulse_norms
from mfcjax.batch.batch import Batch
from mfcjax.cruise import acceleration
from mfcjax.study.api import read_study
from mfcjax.study.source import Source
from mfcjax.study.theorems import compare_peaks

pytestmark = pytest.mark.usefixtures("no_unasked_margins")


@pytest.mark.parametrize(
    ("region", "delta", "largest"),
    [({}, 1194.1, [0.000232, 0.00108, 0.0282]), ({"max_slip": 0.03}, 17.86, [0.00346, 0.0160, 0.108])],
)
def test_the_table_of_bounds(region, delta, largest):
    own = mfcjax.guarantee(acceleration(), region=region)
    assert (own.delta, own.lipschitz) == pytest.approx((delta, 0.6523), rel=2e-4)
    assert own.r_d == pytest.approx((120 / 3.6 / 0.33, 1.5 * 30 / 15 / 3.6 / 0.33))
    found = mfcjax.guarantee(acceleration(), r_d=(102, own.r_d[1]), region=region)
    assert [found.epsilon(1.0, method) for method in METHODS] == pytest.approx(largest, rel=0.01)
    assert [found.precision(found.epsilon(0.3, method), method) for method in METHODS] == pytest.approx([0.3] * 3)


def test_the_tables_simulated_row():
    found = mfcjax.sweep("acceleration", {"epsilon": [0.128 * 0.99, 0.128 * 1.01]})["state_error"]
    assert found[0] < 1 < found[1]


def test_impulse_norms():
    np.testing.assert_allclose(impulse_norms(np.array([1.0, 2.0])), [1, 2 / math.e], rtol=1e-5)
    zeta = 0.05
    expected = 1 / math.tanh(math.pi * zeta / 2 / math.sqrt(1 - zeta**2))
    assert impulse_norms(np.array([1, 2 * zeta]))[0] == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(
    ("values", "reason"),
    [
        ({"plant.k_c": 5200}, "k_c differs"),
        ({"torque_limit": 400}, "limit on the input"),
        ({"sample_time": 0.01}, "sampled"),
        ({"controller": "mfc_pi"}, "another law"),
    ],
)
def test_no_guarantee_where_the_assumption_fails(values, reason):
    with pytest.raises(mfcjax.NoGuarantee, match=reason):
        mfcjax.guarantee(acceleration(), values)


@st.composite
def poles(draw, order):
    found = []
    while len(found) < order:
        real = -draw(st.floats(0.7, 3))
        paired = len(found) + 2 <= order and draw(st.booleans())
        imaginary = draw(st.floats(0.1, 4)) if paired else 0
        found += [complex(real, imaginary), complex(real, -imaginary)] if paired else [real]
    return found


@pytest.mark.parametrize("order", [1, 2, 3, 4])
@settings(max_examples=40)
@given(data=st.data())
def test_no_simulated_error_exceeds_a_bound(order, data):
    """Δ = slope·y + a signal that switches between ±δ, at the pace of the loop, inside the window."""
    k = mfcjax.gains_from_poles(data.draw(poles(order)))
    delta, slope = data.draw(st.floats(0.1, 100)), data.draw(st.floats(-3, 3))
    guarantee = mfcjax.Guarantee(k, delta, abs(slope), data.draw(st.sampled_from([1.0, (1.0, *[0.0] * (order - 1))])))
    method = data.draw(st.sampled_from(METHODS))
    largest = guarantee.epsilon(data.draw(st.floats(0.01, 10)), method)
    epsilon = np.clip(largest, (k[0] / 1e11) ** (1 / order), 0.5)  # beyond that gain, float64 gives out
    gaps = np.cumsum(data.draw(st.lists(st.floats(0.2, 2.4), min_size=4, max_size=4)))
    values = {"controller": "single_loop", "epsilon": epsilon, "plant.slope": slope, "plant.y0": 1.0}
    values |= {f"k{i + 1}": gain for i, gain in enumerate(k)}
    values |= {f"plant.pulse.times{i + 1}": 25 + epsilon * gap for i, gap in enumerate(gaps)}
    values |= {f"plant.pulse.values{i + 1}": delta * (-1) ** i for i in range(5)}
    found = mfcjax.simulate(chain(order), values, times=np.linspace(0, 30, 61)).metrics
    for method, metric in zip(METHODS, ["state_error", "state_error", "precision"], strict=True):
        assert found[metric] <= guarantee.precision(epsilon, method) * (1 + 1e-3) + 1e-6  # the solver's accuracy


def test_the_theorems_from_a_study(tmp_path):
    """The initial inputs are |k₁* e| / b and |k₁ e / ε| / b, so with k₁* = 4 k₁ they cross at ε = 1/4."""
    study = {
        "set": {"plant.drift": 0.0, "model.drift": 0.0, "mcl_k1": 8.0},
        "guarantee": {"delta": 3.0, "lipschitz": 0.0, "precision": 0.3},
        "peaking": {"initial": {"plant.y0": [0, 0.5, 1.5]}},
    }
    found = mfcjax.findings(mfcjax.sweep(chain(1), {"epsilon": [0.1, 0.2, 0.4]}, out=tmp_path, **study))
    assert [row["largest epsilon"] for row in found["bounds"]] == pytest.approx([0.3 * 2 / 3] * 3)
    assert found["peaking"]["epsilon"] == pytest.approx(0.25, rel=0.012)
    assert "simulation" in found["peaking"]["statement"]
    figures = drawn.figures(tmp_path)
    epsilon, bound = drawn.curve(figures["guarantee"].axes[0], "Theorem 1")
    np.testing.assert_allclose(bound, 3 * epsilon / 2, rtol=1e-3)
    epsilon, peak = drawn.curve(figures["peaking"].axes[0], "single loop")
    np.testing.assert_allclose(peak, 1 / epsilon, rtol=1e-3)


def test_unresolved_runs_support_no_claim_about_peaking(monkeypatch):
    solve = Batch.__call__
    monkeypatch.setattr(Batch, "__call__", lambda *call: (x := solve(*call))._replace(error_estimate=x.steps + 1.0))
    experiment = read_study(Source({"scenario": chain(1), "set": {"mcl_k1": 8.0}})).experiment
    found, _ = compare_peaks(experiment, {"plant.y0": np.array([0, 1.5])}, (0.01, 0.1))
    assert found["epsilon"] is None and "not resolved" in found["statement"]


def test_a_guarantee_beside_another_law_says_whose_it_is():
    study = {"guarantee": {"delta": 3.0, "lipschitz": 0.0}, "metrics": ["stability_margin"], "set": {"pid_kp": 2}}
    found = mfcjax.findings(mfcjax.sweep(chain(1), {"controller": ["mfc", "pid"]}, **study))
    assert found["guarantee"]["at"] == "controller = mfc"
