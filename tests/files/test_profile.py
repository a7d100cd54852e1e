"""Profiles from arrays, their windows and their smoothing, and the decoding of text."""

import numpy as np
import pytest

from mfcjax.base.errors import InputError
from mfcjax.base.text import decode
from mfcjax.cruise.profile import SpeedProfile


def profile(time, speed):
    return SpeedProfile.from_arrays(time, speed, "m/s")


@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
def test_decode_unicode(encoding, mark):
    assert decode(f"{mark}ε = 1\r\nHöhe\rend\n".encode(encoding)) == "ε = 1\nHöhe\nend\n"


def test_decode_legacy():
    assert decode("Höhe – 5 °".encode("cp1252")) == "Höhe – 5 °"


@pytest.mark.parametrize(("unit", "kmh"), [("KPH", 1), ("km/h", 1), ("kmh", 1), ("m/s", 3.6), ("mph", 1.609344)])
def test_figures_of_a_triangle(unit, kmh):
    triangle = SpeedProfile.from_arrays([100, 110, 136], [0, 50, 0], unit)
    assert triangle.time.tolist() == [0, 10, 36]
    assert triangle.duration_s == 36
    assert triangle.top_speed_kmh == pytest.approx(50 * kmh)
    assert triangle.distance_km == pytest.approx(0.25 * kmh)


@pytest.mark.parametrize(
    ("time", "speed", "unit", "message"),
    [
        ([0, 1, 1], [0, 1, 2], "m/s", "index 2.*repeats"),
        ([0, 2, 1], [0, 1, 2], "m/s", "index 2.*backwards"),
        ([0, 1, 2], [0, np.nan, 2], "m/s", "speed is nan at index 1"),
        ([0, 1, 2], [0, 1], "m/s", "3 values"),
        ([0], [0], "m/s", "shape"),
        (["a", "b"], [0, 1], "m/s", "real numbers"),
        (np.array([0, 1000], "m8[ms]"), [0, 1], "m/s", "real numbers"),
        ([0, 1], [0, 1], "km/j", "Did you mean 'km/h'"),
    ],
)
def test_bad_arrays(time, speed, unit, message):
    with pytest.raises(InputError, match=message):
        SpeedProfile.from_arrays(time, speed, unit)


def test_window_interpolates_its_ends():
    part = profile([0, 10, 20], [0, 10, 0]).window(5, 12)
    assert part.time.tolist() == [0, 5, 7]
    assert part.speed.tolist() == [5, 10, 8]


@pytest.mark.parametrize("ends", [(-1, 5), (5, 21), (5, 5), (np.nan, 5), (5, np.nan)])
def test_window_outside(ends):
    with pytest.raises(InputError, match="≤ 20 s"):
        profile([0, 10, 20], [0, 10, 0]).window(*ends)


@pytest.mark.parametrize("width", [1e-9, 3, 1e6])
def test_smoothing_keeps_a_ramp_under_uneven_sampling(width):
    time = np.cumsum(np.random.default_rng(0).exponential(0.3, 200))
    ramp = profile(time, 2 + 0.3 * time)
    np.testing.assert_allclose(ramp.smoothed(width).speed, ramp.speed, rtol=1e-9)


def test_smoothing_damps_a_sine_without_delay():
    time, width = np.arange(0, 60, 0.01), 2
    gain = np.sinc(width / np.sqrt(8) / np.pi) ** 2  # of two moving averages, at 1 rad/s
    smooth = profile(time, 10 + np.sin(time)).smoothed(width)
    np.testing.assert_allclose(smooth.speed[300:-300], 10 + gain * np.sin(time[300:-300]), atol=1e-4)


def test_smoothing_removes_noise_up_to_the_ends():
    time = np.arange(0, 60, 0.01)
    noisy = profile(time, 10 + np.random.default_rng(0).normal(0, 1, time.size))
    assert np.abs(noisy.smoothed(3).speed - 10).max() < 0.4


def test_smoothing_keeps_a_parked_car_parked():
    smooth = profile([0, 1, 2, 3, 4000, 4001, 4002], [9, 6, 5, 0, 0, 4, 5]).smoothed(4)
    assert smooth.speed[3:5].tolist() == [0, 0]
    assert smooth.speed.min() == 0


@pytest.mark.parametrize("width", [-1, np.nan, np.inf])
def test_bad_smoothing_width(width):
    with pytest.raises(InputError, match="width"):
        profile([0, 1], [0, 1]).smoothed(width)
