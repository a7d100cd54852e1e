"""Files from the test bench: scopes, recorders and robots. Their values are invented, and their layouts real."""

import re

import numpy as np
import pytest
from conftest import ROOT
from scipy.io import savemat

from mfcjax.base.errors import InputError
from mfcjax.cruise import read_profile
from mfcjax.files import Keys, Quantity, read_signal

BENCH = ROOT / "tests" / "data" / "bench"


def read(path, wanted, **keys):
    return read_signal(path, Quantity.in_unit("reference", wanted, 2), Keys(**keys))


def as_advised(path, wanted, **keys):
    """By someone who adds the first key that each message spells out."""
    for _ in range(3):
        try:
            return read(path, wanted, **keys)
        except InputError as error:
            advice = re.search(r'(\w+) = "([^"…]+)"', str(error))
            assert advice, error
            keys[advice[1]] = advice[2]
    raise AssertionError(keys)


@pytest.mark.parametrize(
    ("file", "unit", "keys", "duration", "extremes"),
    [
        ("split_stamp.csv", "m", {}, 10.4, (0, 1)),
        ("split_stamp.csv", "m", {"time_column": ".header.stamp.secs"}, 10.4, (0, 1)),
        ("scope_start_increment.csv", "V", {}, 0.02, (0, 2)),
        ("stamp_us.csv", "", {}, 1, (0, 2)),
        ("epoch_ns.csv", "", {}, 0.5, (0, 2)),
        ("scope_side_header.csv", "mV", {}, 0.002, (0, 2000)),
        ("dead_channel.csv", "km/h", {}, 10, (0, 36)),
        ("labview_one_channel.lvm", "V", {}, 1, (0, 1)),
        ("labview_comma.lvm", "V", {}, 1, (0, 1)),
        ("labview_comma.lvm", "V", {"column": "Sensor"}, 1, (0, 0.5)),
        ("scope_struct.mat", "", {}, 1, (0, 2)),
        ("recorder_struct.mat", "rad", {}, 1, (0, np.pi / 2)),
        ("celsius.csv", "K", {}, 10, (293.15, 313.15)),
        ("celsius.csv", "°F", {}, 10, (68, 104)),
    ],
)
def test_a_bench_file_reads_right(file, unit, keys, duration, extremes):
    signal = as_advised(BENCH / file, unit, **keys)
    assert (signal.time[-1], signal.values.min(), signal.values.max()) == pytest.approx((duration, *extremes), 1e-6)
    assert len(signal.time) == (105 if file == "split_stamp.csv" else 11)


def test_a_name_may_hold_a_space():
    profile = read_profile(BENCH / "name_with_space.vbo")
    assert (profile.duration_s, profile.top_speed_kmh, profile.distance_km) == pytest.approx((14, 36, 0.08))


@pytest.mark.parametrize(
    ("file", "keys", "message"),
    [
        ("binary.mf4", {}, "ASAM MDF.*asammdf"),
        ("stamp_us.csv", {}, 'A guess is time_unit = "us".*last 1 s.*1,000 s with "ms"'),
        ("scope_start_increment.csv", {"time_column": 1}, "0.002 s apart. Remove time_column"),
        ("labview_comma.lvm", {"time_step": 1, "column": "Drive"}, "0.1 s apart. Remove time_step"),
    ],
)
def test_what_is_refused_says_why(file, keys, message):
    with pytest.raises(InputError, match=message):
        read(BENCH / file, "V", **keys)


@pytest.mark.parametrize(("step", "seconds"), [(2e-4, 2e-4), (1 / 86400, 1), (100, 0.1), (2e7, 0.02)])
def test_the_guess_at_a_times_unit(tmp_path, step, seconds):
    (tmp_path / "log.csv").write_text("time,y\n" + "".join(f"{i * step:.10e},{i}\n" for i in range(5)))
    assert as_advised(tmp_path / "log.csv", "").time[1] == pytest.approx(seconds)


def test_a_dead_channel_that_is_chosen_gets_a_warning():
    assert "is 0 throughout" in read_profile(BENCH / "dead_channel.csv", column="Speed_1").warnings[0]


def test_a_coarse_time_gets_a_warning(tmp_path):
    (tmp_path / "log.csv").write_text("time,y\n" + "".join(f"{i // 10},{i}\n" for i in range(100)))
    assert "leaves 10 of 100 samples" in read(tmp_path / "log.csv", "").warnings[0]


def test_channels_of_one_label_stay_apart(tmp_path):
    signals = np.array([(np.arange(4.0) * gain, "angle") for gain in (1, 2)], [("values", "O"), ("label", "O")])
    savemat(tmp_path / "log.mat", {"scope": {"time": np.arange(4.0), "signals": signals}})
    assert [read(tmp_path / "log.mat", "", column=column).values[-1] for column in (2, 3)] == [3, 6]


def test_the_suggested_width_keeps_the_top_speed(tmp_path):
    """One short trip, and a receiver that wanders and sleeps for the rest of the day."""
    rng = np.random.default_rng(0)
    steps, speed = np.where(np.arange(600) % 60, 1, 300), np.abs(rng.normal(0, 2, 600))
    speed[320:340] = 40 * np.sin(np.linspace(0, np.pi, 20))
    rows = zip(np.cumsum(steps), speed, strict=True)
    (tmp_path / "gps.csv").write_text("time (s),speed (km/h)\n" + "".join(f"{t},{v:.2f}\n" for t, v in rows))
    profile = read_profile(tmp_path / "gps.csv")
    (advice,) = (warning for warning in profile.warnings if "smooth = " in warning)
    assert "a guess" in advice and profile.smoothed(float(re.search(r"smooth = (\S+)", advice)[1])).top_speed_kmh > 36
