"""Logs as loggers write them, GPX and MATLAB files among them, and what is said of each."""

import io
import re
import struct
import tracemalloc
import zlib
from pathlib import Path

import numpy as np
import pytest
from scipy.io import savemat

from mfcjax.base.errors import InputError
from mfcjax.cruise import read_profile
from mfcjax.files.formats import gpx, matlab

LOGS = Path(__file__).parents[1] / "data" / "logs"
KMH = {"unit": "km/h"}
NEEDS = {
    "acceleration_duration.txt": {"unit": "m/s²"},
    "hhmmss_date_tag.csv": KMH,
    "names_units_source_rows.csv": {"column": "speed (1: gps)"},
    "speeds_one_column.txt": {"time_step": 1, **KMH},
    "speeds_wrapped.txt": {"time_step": 1, **KMH},
}
TIME = np.arange(15.0)
SPEED = np.interp(TIME, [0, 6, 8, 14], [0, 36, 36, 0])


@pytest.fixture
def read(tmp_path):
    def read(content, **keys):
        (tmp_path / "log").write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_profile(tmp_path / "log", **keys)

    return read


def csv(time, speed):
    return "time_s,speed_kmh\n" + "".join(f"{t:.4f},{v}\n" for t, v in zip(time, speed, strict=True))


def mat(variables, **options):
    stream = io.BytesIO()
    savemat(stream, variables, **options)
    return stream.getvalue()


@pytest.mark.parametrize("name", sorted(path.name for path in LOGS.iterdir()))
def test_logs_give_their_values_and_ask_only_for_what_they_lack(name):
    keys = NEEDS.get(name, {})
    profile = read_profile(LOGS / name, **keys)
    expected = (32, 36, 0.157) if "acceleration" in name else (14, 36, 0.080)
    assert (profile.duration_s, profile.top_speed_kmh, profile.distance_km) == pytest.approx(expected, rel=1e-4)
    assert not profile.warnings
    for key in keys:
        with pytest.raises(InputError, match=f"{key} = "):
            read_profile(LOGS / name, **{other: value for other, value in keys.items() if other != key})


@pytest.mark.parametrize(
    ("name", "said"),
    [
        ("hhmmss_time.csv", "hhmmss"),
        ("long_format_two_speeds.csv", "not used: 'Average speed'"),
        ("repeated_time.csv", "repeats 2 times, first at line 7"),
        ("time_restarts_each_lap.csv", "starts again at line 10"),
        ("acceleration_duration.txt", "from rest"),
    ],
)
def test_what_was_done_is_said_once(name, said):
    assert sum(said in note for note in read_profile(LOGS / name, **NEEDS.get(name, {})).notes) == 1


def test_laps_that_share_no_sample_are_a_step_apart(read):
    profile = read(csv(TIME % 5, SPEED))
    np.testing.assert_allclose([profile.time, profile.speed * 3.6], [TIME, SPEED])


def test_a_channel_that_is_logged_less_often(read):
    profile = read(csv(TIME, ["" if t % 2 else v for t, v in zip(TIME, SPEED, strict=True)]))
    np.testing.assert_allclose([profile.time, profile.speed * 3.6], [TIME[::2], SPEED[::2]])


def test_one_faulty_clock_time_does_not_turn_the_others_into_seconds(read):
    with pytest.raises(InputError, match=r"Line 12 has '999999\.00'.*hhmmss"):
        read((LOGS / "hhmmss_time.csv").read_text().replace("101603", "999999"))


def test_seconds_that_only_look_like_a_clock_stay_seconds(read):
    assert read(csv([0, 20, 40, 100, 120, 140, 200], [0] * 7)).duration_s == 200
    assert read("t,v\n101558,0\n101559,0\n101600,0", time_unit="s", **KMH).duration_s == 42


@pytest.mark.parametrize("step", [0, -1, np.nan, np.inf, True, "1"])
def test_bad_time_step(read, step):
    with pytest.raises(InputError, match="time_step must be"):
        read("0\n1", time_step=step, **KMH)


@pytest.mark.parametrize(("rate", "noise", "digits"), [(1, 0, 0), (10, 0, 0), (100, 0, 0), (10, 0.3, 4)])
def test_smoothing_is_suggested_and_helps(read, rate, noise, digits):
    time = np.arange(0, 100, 1 / rate)
    speed, acceleration = 50 + 20 * np.sin(time / 10), 2 * np.cos(time / 10)
    assert not read(csv(time, speed.round(6))).warnings
    rough = read(csv(time, np.random.default_rng(0).normal(speed, noise).round(digits)))
    (warning,) = rough.warnings
    assert ("noisy" if noise else "rounded to steps of 1") in warning
    smooth = rough.smoothed(float(re.search(r"smooth = (\S+)", warning)[1]))
    before, after = (np.std(np.gradient(p.speed * 3.6, time) - acceleration) for p in (rough, smooth))
    assert after < before / 2 and not smooth.warnings


def test_gpx_speed_from_positions(read):
    track = re.sub("<speed>.*</speed>", "", (LOGS / "track.gpx").read_text())
    profile = read(track)
    assert profile.distance_km == pytest.approx(0.080, rel=1e-3) and "from the positions" in profile.notes[0]
    np.testing.assert_allclose(profile.speed[1:-1] * 3.6, np.convolve(SPEED, [0.25, 0.5, 0.25], "valid"), atol=0.03)


@pytest.mark.parametrize(
    ("points", "metres"),  # the length of a degree on WGS 84, at 45° north and across the date line
    [([(44.9995, 7), (45.0005, 7)], 111.132), ([(45, 179.9995), (45, -179.9995)], 78.847)],
)
def test_gpx_distances(read, points, metres):
    track = "".join(
        f'<trkpt lat="{lat}" lon="{lon}"><time>2024-01-01T00:00:{10 * i:02}Z</time></trkpt>'
        for i, (lat, lon) in enumerate(points)
    )
    text = f'<gpx xmlns="x"><metadata><time>2020-01-01T00:00:00Z</time></metadata><trk>{track}</trk></gpx>'
    assert read(text.encode("utf-16")).distance_km * 1000 == pytest.approx(metres, rel=1e-5)


def test_gpx_speed_in_another_unit_is_doubted(read):
    track = (LOGS / "track.gpx").read_text()
    in_kmh = re.sub("<speed>(.*)</speed>", lambda m: f"<e><x:speed>{float(m[1]) * 3.6:.2f}</x:speed></e>", track)
    assert "288 m, but the positions 80 m" in read(in_kmh).warnings[0]


@pytest.mark.parametrize(
    ("content", "keys"),
    [
        (mat({"cyc_mph": np.c_[TIME, SPEED / 1.609344], "cyc_grade": np.c_[TIME, TIME], "about": "text"}), {}),
        (mat({"cyc_kph": np.c_[TIME, SPEED]}, format="4"), {}),
        (mat({"ans": [TIME, SPEED]}, do_compression=True), KMH),
        (mat({"rpm": SPEED * 40, "v": SPEED.astype("u1"), "t": TIME, "mass": 1500}), KMH),
        (mat({"log": {"time": TIME, "signals": {"values": SPEED, "label": "v"}}}), KMH),
        (mat({"tout": TIME, "yout": np.c_[TIME, SPEED]}), {"column": "yout #2", **KMH}),
        (mat({"town": np.c_[TIME, TIME], "road": np.c_[TIME, SPEED]}), {"sheet": "road", **KMH}),
        (mat({"v_kmh": SPEED}), {"time_step": 1}),
    ],
    ids=["ADVISOR", "version 4", "rows", "vectors", "struct", "Simulink", "several", "no time"],
)
def test_matlab_layouts(read, content, keys):
    profile = read(content, **keys)
    np.testing.assert_allclose([profile.time, profile.speed * 3.6], [TIME, SPEED], atol=1e-12)


HEAD = mat({})


def element(kind, body):
    return struct.pack("<II", kind, len(body)) + body + bytes(0 if kind == 15 else -len(body) % 8)


def matrix(kind, shape, content):
    flags, size = element(6, struct.pack("<II", kind, 0)), element(5, struct.pack("<II", *shape))
    return element(14, flags + size + element(1, b"x") + content)


def nested_structs(depth):
    field = element(5, struct.pack("<I", 2)) + element(1, b"a\0")
    return matrix(2, (1, 1), field + nested_structs(depth - 1)) if depth else element(14, b"")


def zeros_packed(megabytes):
    packer = zlib.compressobj()
    pieces = [packer.compress(bytes(10**6)) + packer.flush(zlib.Z_FULL_FLUSH) for _ in range(2)]
    return element(15, pieces[0] + pieces[1] * (megabytes - 1))


LAUGHS = "".join(f'<!ENTITY e{i + 1} "{f"&e{i};" * 10}">' for i in range(9))
HOSTILE = {
    "DOCTYPE": lambda: f'<?xml version="1.0"?><!DOCTYPE gpx [<!ENTITY e0 "ha">{LAUGHS}]><gpx>&e9;</gpx>',
    "nested deeper than the limit of 32": lambda: "<gpx>" + "<a>" * 10**6,
    "limit of 4,000,000 tags": lambda: "<gpx>" + "<a/>" * gpx.MAX_TAGS,
    "1 MB in one": lambda: "<gpx" + ' a=""' * 10**6 + "/>",
    "unpacks to more than the limit": lambda: HEAD + zeros_packed(4000),
    "more parts than the limit": lambda: HEAD + matrix(1, (1, 1), element(14, b"") * 10**6),
    "nested deeper than the limit of 16": lambda: HEAD + nested_structs(200),
    "damaged.*40000": lambda: HEAD + matrix(6, (40_000, 40_000), element(9, bytes(8))),
    "damaged": lambda: HEAD + matrix(6, (1, 1), element(8, bytes(8))),
    "cut short": lambda: mat({"v": SPEED})[:-9],
    "format 7.3": lambda: HEAD[:124] + b"\0\2IM",
    "no array of numbers": lambda: HEAD + matrix(1, (40_000, 40_000), b""),
    "Several variables.*sheet = ": lambda: mat({"town": np.c_[TIME, TIME], "road": np.c_[TIME, SPEED]}),
}


@pytest.mark.parametrize("cause", HOSTILE)
def test_a_hostile_or_unclear_file_is_refused_in_little_memory(read, monkeypatch, cause):
    monkeypatch.setattr(matlab, "MAX_ELEMENTS", 1000)  # tracing each allocation is slow
    content = HOSTILE[cause]()
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=cause):
            read(content)
        assert tracemalloc.get_traced_memory()[1] < 1.5 * matlab.MAX_UNPACKED_BYTES
    finally:
        tracemalloc.stop()


def test_a_damaged_matlab_file_gives_a_message_or_a_profile(read):
    whole, rng = mat({"about": "text", "log": {"time": TIME[:3], "v": SPEED[:3]}}), np.random.default_rng(0)
    refused = 0
    for at in range(128, len(whole)):
        try:
            assert len(read(whole[:at] + rng.bytes(1) + whole[at + 1 :], **KMH).time) >= 2
        except InputError:
            refused += 1
    assert refused > 50


def test_a_huge_gpx_is_refused_unread(tmp_path):
    with (tmp_path / "huge.gpx").open("wb") as file:
        file.write(b"<gpx>".ljust(5000))
        file.truncate(gpx.MAX_BYTES + 1)
    with pytest.raises(InputError, match="limit of 50 MB"):
        read_profile(tmp_path / "huge.gpx")
