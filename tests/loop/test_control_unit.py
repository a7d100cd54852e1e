"""Sampling, delay, and faulty sensors."""

import control
import numpy as np
import pytest
from plants import chain
from real_plants import lag

import mfcjax

pytestmark = pytest.mark.usefixtures("no_unasked_margins")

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


def test_a_reading_is_rounded_after_its_bias_and_its_noise():
    def readings(**values):
        signals = sampled(**{"noise.xi1": 0.01, "bias.xi1": 0.02} | values).signals
        return 1 - (signals["u"][1:] + 15 * signals["xi2"][:-1]) / 100, signals["xi1"][:-1]

    (rounded, outputs), (fine, fine_outputs) = readings(**{"resolution.xi1": 0.125}), readings(**{"resolution.xi1": 0})
    np.testing.assert_allclose(rounded, 0.125 * np.round((outputs + fine - fine_outputs) / 0.125), atol=1e-9)
    assert len(np.unique(np.round(rounded, 6))) > 5 and np.std(fine - fine_outputs) == pytest.approx(0.01, rel=0.15)


def test_a_reading_on_the_edge_of_a_count_is_rounded_the_right_way():
    """ẏ = −y + u under u = 1 − y. The second sample reads 1 − exp(−T), which is a hair from half a count."""
    scenario = mfcjax.Scenario(control.tf([1], [1, 1]), mfcjax.SetPoint(1.0), t_end=0.02, settle_time=0.01)
    counts = 0.5 + np.array([-1e-6, -1e-8, -1e-9, 1e-9, 1e-8, 1e-6])
    steps = -np.expm1(-T) / counts
    values = {"controller": "pid", "pid_kp": 1.0, "sample_time": T}
    found = mfcjax.sweep(scenario, {"resolution.y": steps}, set=values, metrics=["input_energy"])
    np.testing.assert_allclose(found["input_energy"], T * (1 + (1 - steps * np.round(counts)) ** 2), rtol=1e-3)


def test_tuning_finds_its_way_with_a_rounded_reading():
    """A dense grid is the judge. Under high gain each count of the encoder kicks the input."""
    values = {"controller": "single_loop_observer", "sample_time": 0.01, "resolution.y": 0.001, "epsilon": 1}
    study = {"set": values, "metrics": ["iae", "input_energy"], "solver": {"audit": 0}}
    grid = mfcjax.sweep(lag(), {"observer_epsilon": {"log": [0.003, 0.3], "n": 400}}, **study)
    best = grid["iae"].where(grid["input_energy"] <= 14).min()
    tuned = mfcjax.tune(lag(), "iae", {"observer_epsilon": [0.003, 0.3]}, limits={"input_energy": 14}, **study)
    assert tuned["feasible"] and tuned["iae"] <= 1.005 * best < grid["iae"].sel(observer_epsilon=0.1, method="nearest")


@pytest.mark.parametrize(("delay", "samples"), [(0.0, 0), (0.03, 0), (0.025, 2), (0.004, 0), (100.0, 32), (99.9951, 0)])
def test_a_command_arrives_after_the_dead_time(delay, samples):
    values = {"controller": "pid", "pid_kp": 0.5, "sample_time": T, "actuator.initial": 0.3, "t_end": 205}
    values |= {"actuator.delay": delay, "delay_samples": samples}
    total = delay + samples * T
    computed = np.array([0, 0.01, 0.02, 0.5, 101.0, 101.37]) + T / 2
    times = np.concatenate([computed, computed + total - 0.49 * T, computed + total + 0.49 * T, [max(total - 1e-4, 0)]])
    signals = mfcjax.simulate(lag(), values, metrics=["iae"], times=np.sort(times)).signals
    asked, applied = (np.asarray(signals[name])[np.argsort(np.argsort(times))] for name in ("u", "u_applied"))
    np.testing.assert_array_equal(applied[6:-1], np.tile(asked[:6], 2))
    assert applied[-1] == (0.3 if total else 0.5) and len(set(asked[:6])) > 2


def test_the_observer_starts_at_its_offset():
    values = {"controller": "single_loop_observer", "epsilon": 1, "observer_epsilon": 0.01}
    offsets = {"observer_offset1": 0.1, "observer_offset2": -0.2, "observer_offset3": 0.5}
    for sampling in ({}, {"sample_time": T}):
        first = mfcjax.simulate(lag(), values | offsets | sampling, metrics=["iae"], times=[0.0]).signals
        assert [first["y_hat"], first["a_hat"], first["u"]] == pytest.approx([0.1, 0.5, 9 * 0.9 + 6 * 0.2 - 0.5])


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"resolution.y": 0.1, "controller": "pid"}, "needs a sample_time"),
        ({"actuator.delay": 0.1}, "needs a sample_time"),
        ({"actuator.delay": 10.5, "sample_time": 0.001}, "10,500 samples .* Raise sample_time to 0.00105 s"),
        ({"resolution.y": -1, "sample_time": T}, "at least 0"),
        ({"observer_offset4": 1}, "Did you mean 'observer_offset"),
    ],
)
def test_what_cannot_be_is_refused_with_the_remedy(values, message):
    with pytest.raises(mfcjax.InputError, match=message):
        mfcjax.simulate(lag(), values)
    with pytest.raises(mfcjax.InputError, match=message):
        mfcjax.sweep(lag(), {"k1": [1, 2]}, set=values)


def test_a_drawn_dead_time_that_is_too_long_is_refused():
    with pytest.raises(mfcjax.InputError, match="Raise sample_time"):
        mfcjax.monte_carlo(lag(), {"actuator.delay": {"uniform": [1, 11]}}, set={"sample_time": 0.001})
