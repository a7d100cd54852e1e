"""Sampling, delay, and faulty sensors."""

import control
import numpy as np
import pytest
from plants import chain

import mfcjax

T = 0.01
TIMES = np.arange(201) * T
PLANT = {
    "controller": "single_loop",
    "plant.slope": -3.0,
    "plant.drift": 0.0,
    "model.drift": 0.0,
    "t_end": 2.0,
    "settle_time": 1.0,
}


def sampled(**values):
    values = PLANT | {"sample_time": T, "delay_samples": 0, "noise.xi1": 0.0, "bias.xi1": 0.0} | values
    return mfcjax.simulate(chain(2), values, times=TIMES)


@pytest.mark.parametrize("delay", [0, 1, 3])
def test_the_loop_is_the_exact_discretisation(delay):
    """ÿ = −3y + 2u, under u = (200 (1 − y) − 30 ẏ) / 2."""
    plant = control.c2d(control.ss([[0, 1], [-3, 0]], [[0], [2]], np.eye(2), 0), T, "zoh")
    late = control.ss(control.tf([1], [1] + [0] * delay, T))
    loop = control.feedback(plant * late, np.array([[100, 15]]))
    expected = control.forced_response(loop, TIMES, np.full(len(TIMES), 100.0)).outputs
    found = sampled(delay_samples=delay).signals
    np.testing.assert_allclose([found["xi1"], found["xi2"]], expected, atol=1e-5)


def test_the_loop_tends_to_the_continuous_one():
    continuous = mfcjax.simulate(chain(2), PLANT, times=TIMES).signals["y"]
    errors = [abs(sampled(sample_time=t).signals["y"] - continuous).max() for t in (2e-3, 2e-4, 2e-5)]
    assert np.divide(errors[:-1], errors[1:]) == pytest.approx(10, rel=0.05)


def test_a_bias_moves_the_output_the_other_way():
    assert sampled(**{"bias.xi1": 0.2, "plant.slope": 0.0}).signals["y"][-1] == pytest.approx(0.8, abs=1e-5)


def test_noise_is_seeded_and_has_its_deviation():
    def noise(seed):
        signals = sampled(**{"noise.xi1": 0.01, "noise_seed": seed}).signals
        # The command that is recorded at one sample is the one computed at the sample before.
        return (100 * (1 - signals["xi1"][:-1]) - 15 * signals["xi2"][:-1] - signals["u"][1:]) / 100

    np.testing.assert_array_equal(noise(1), noise(1))
    assert np.std(noise(1)) == pytest.approx(0.01, rel=0.15)
    assert abs(np.corrcoef(noise(1), noise(2))[0, 1]) < 0.25


def test_an_error_in_the_observers_twist_shifts_the_output():
    """It adds −p_c times the error to Δ, and the steady error moves by ε² Δ / k₁."""
    study = {"set": {"epsilon": 0.02, "plant.c_F": 0.0, "settle_time": 24}, "metrics": ["peak_torque", "precision"]}
    found = mfcjax.sweep("acceleration", {"twist_error": [0.01, 0.02]}, **study)
    assert np.diff(found["precision"]).item() == pytest.approx(0.02**2 * 91441.92 * 0.01, rel=2e-3)
