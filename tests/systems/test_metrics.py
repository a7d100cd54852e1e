"""Integrals and the metrics of a step response, against closed forms and python-control."""

import functools
import math

import control
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from plants import chain_of
from scipy.optimize import brentq

import mfcjax

pytestmark = pytest.mark.usefixtures("no_unasked_margins")

METRICS = ["input_energy", "settling_time", "overshoot", "iae", "rms_error", "travel", "rms_rate"]


@functools.cache
def stepped():
    """ÿ = u under the single loop with ε = 1: the loop is k₁ / (s² + k₂ s + k₁)."""
    plant = chain_of(2)(drift=0.0, gain=1.0, pulse=mfcjax.Schedule([], [0.0]))
    own = {"travel": mfcjax.Integral("xi2"), "rms_rate": mfcjax.RMS(lambda s: 2 * s["xi2"])}
    return mfcjax.Scenario(plant, mfcjax.SetPoint([1.0]), epsilon=1, t_end=60, metrics=own)


def run(**values):
    values = {name.replace("__", "."): value for name, value in values.items()}
    return mfcjax.simulate(stepped(), {"controller": "single_loop", **values}, metrics=METRICS).metrics


@pytest.mark.parametrize("step", [1.0, -3e-7])
@pytest.mark.parametrize(
    ("k1", "k2", "band"), [(1, 0.4, 0.02), (25, 3, 0.05), (4, 3.2, 0.02), (1, 3, 0.02), (900, 9, 0.1)]
)
def test_step_metrics_are_those_of_python_control(k1, k2, band, step):
    """python-control's own grid is too coarse for 0.1 %, so it gets a fine one."""
    times = np.linspace(0, 30 / math.sqrt(k1), 20_001)
    info = control.step_info(control.tf([k1], [1, k2, k1]), times, SettlingTimeThreshold=band)
    found = run(k1=k1, k2=k2, settling_band=band, reference__values1=step)
    assert found["settling_time"] == pytest.approx(info["SettlingTime"], rel=1e-3)
    assert found["overshoot"] == pytest.approx(info["Overshoot"], rel=1e-3, abs=1e-6)


def closed_forms(k):
    """For a lightly damped loop, whose swings shrink by `ratio`."""
    k1, k2 = k
    ratio = jnp.exp(-jnp.pi * k2 / jnp.sqrt(4 * k1 - k2**2))
    return {
        "input_energy": k1**2 / (2 * k2),
        "overshoot": 100 * ratio,
        "rms_error": jnp.sqrt((k1 + k2**2) / (2 * k1 * k2) / 60),
        "travel": (1 + ratio) / (1 - ratio),
        "rms_rate": 2 * jnp.sqrt(k1 / (2 * k2) / 60),
    }


def settling_time(k1, k2):
    decay, frequency = k2 / 2, math.sqrt(k1 - k2**2 / 4)

    def excess(t):
        return abs(np.exp(-decay * t) * (np.cos(frequency * t) + decay / frequency * np.sin(frequency * t))) - 0.02

    times = np.linspace(0, 60, 6001)
    return brentq(excess, *times[np.flatnonzero(excess(times) > 0)[-1] + np.arange(2)])


def test_integrals_and_their_derivatives_have_their_closed_forms():
    k = np.array([4.0, 0.8])
    found, slopes = run(k1=k[0], k2=k[1]), jax.jacfwd(lambda k: run(k1=k[0], k2=k[1]))(k)
    for name, expected in jax.jit(jax.jacfwd(closed_forms))(k).items():
        assert found[name] == pytest.approx(float(closed_forms(k)[name]), rel=1e-3)
        np.testing.assert_allclose(slopes[name], expected, rtol=2e-3, err_msg=name)
    assert run(k1=1, k2=3)["iae"] == pytest.approx(3, rel=1e-3)  # k₂/k₁, if the error keeps its sign
    nearby = [settling_time(4, k2) for k2 in (0.7999, 0.8001)]
    assert slopes["settling_time"][1] == pytest.approx((nearby[1] - nearby[0]) / 2e-4, rel=3e-3)


def test_a_response_that_never_settles_or_never_moves():
    assert run(k1=1, k2=0.02)["settling_time"] == math.inf
    assert run(k1=1, k2=2, plant__push=0.1)["settling_time"] == math.inf  # an offset of a tenth
    assert {float(value) for value in run(reference__values1=0.0).values()} == {0.0}


def test_they_are_computed_only_when_named():
    assert list(stepped().metric_names(None)) == ["travel", "rms_rate", "peak_input", "precision", "state_error"]


def test_the_least_energy_for_a_settling_time_is_that_of_a_dense_grid():
    study = {"set": {"controller": "single_loop"}, "metrics": METRICS}
    axis = {"log": [0.2, 10], "n": 200}
    grid = mfcjax.sweep(stepped(), {"k1": axis, "k2": axis}, **study)
    bounds = {"k1": [0.2, 10], "k2": [0.2, 10]}
    design = mfcjax.tune(stepped(), "input_energy", bounds, limits={"settling_time": 4}, **study)
    assert design["feasible"] and design["settling_time"] <= 4
    assert design["input_energy"] <= 1.01 * grid["input_energy"].where(grid["settling_time"] <= 4).min()
