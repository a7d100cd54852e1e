"""One profile in random layouts always reads the same, and random damage never gives a traceback."""

import datetime as dt
import io
import random

import numpy as np
import openpyxl
import pytest

from mfcjax.base.errors import InputError
from mfcjax.cruise.profile import read_profile

TIME = [0, 0.5, 1.5, 2, 3.25, 4, 5]
SPEED = [0, 1.5, 4.125, 7, 12.25, 13, 11.5]
FACTORS = {"km/h": 1 / 3.6, "kph": 1 / 3.6, "m/s": 1, "mph": 0.44704}
START = dt.datetime(2024, 2, 1, 23, 59, 58)
CLOCKS = {
    "s": lambda t: t + 998,
    "ms": lambda t: int(t * 1000),
    "clock": lambda t: f"{START + dt.timedelta(seconds=t):%H:%M:%S.%f}",
    "iso": lambda t: (START + dt.timedelta(seconds=t)).isoformat(),
    "german": lambda t: f"{START + dt.timedelta(seconds=t):%d.%m.%Y %H:%M:%S.%f}",
}
SIGNS = b'",;\t\n .:-#e09'


def layout(rng):
    """The bytes of a file, the keys that it needs, and the factor from its speeds to m/s."""

    def pick(*choices):
        return rng.choice(choices)

    clock, unit, units_in = pick(*CLOCKS), pick(*FACTORS), pick("name", "row", "key")
    columns = [
        (pick("Time", "t", "Zeit"), "ms" if clock == "ms" else "s", [CLOCKS[clock](t) for t in TIME]),
        (pick("Speed", "v", "Geschwindigkeit", "vehicle_speed"), unit, SPEED),
        *pick([], [("Steigung", "%", [0.5] * 7)], [("Engine_speed", "rpm", [800] * 7), ("Höhe", "m", [9] * 7)]),
    ]
    names, units, values = zip(*rng.sample(columns, len(columns)), strict=True)
    case, form = pick(str, str.upper, str.lower), pick("{} ({})", "{} [{}]", "{}_{}")
    if units_in == "name":
        rows = [[case(form.format(n, u)) for n, u in zip(names, units, strict=True)]]
    else:
        rows = [[case(n) for n in names], *[[f"[{u}]" for u in units]] * (units_in == "row")]
    rows = [*pick([], [["Test drive 7"], []], [["# speed, as logged"]]), *rows, *zip(*values, strict=True)]
    rows.insert(pick(-1, -4), pick([], ["# a remark"]))
    rows += pick([], [[], ["End of log"]])
    keys = {"unit": unit, "time_unit": "ms" if clock == "ms" else None} if units_in == "key" else {}

    separator = pick(",", ", ", ";", "\t", "|", "  ", "xlsx")
    if separator == "xlsx":
        book, stream = openpyxl.Workbook(), io.BytesIO()
        for row in rows:
            book["Sheet"].append(row)
        book.save(stream)
        return stream.getvalue(), keys, FACTORS[unit]
    mark, quoted = pick(".", ","), pick(False, True)

    def write(cell):
        text = cell if isinstance(cell, str) else str(cell).replace(".", mark)
        return f'"{text}"' if quoted or separator[0] == "," in text else text

    end = pick("", separator) + pick("\n", "\r\n", "\r")
    text = "".join(separator.join(map(write, row)) + end for row in rows)
    return (
        text.encode(pick("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")),
        keys,
        FACTORS[unit],
    )


def damaged(data, rng):
    """In up to four places, often at an end, some bytes give way to others."""
    for _ in range(rng.choice([1, 1, 2, 4])):
        at = rng.choice([0, len(data), *rng.choices(range(len(data) + 1), k=6)])
        junk = bytes(rng.choices(rng.choice([SIGNS, SIGNS, range(256)]), k=rng.randint(0, 4)))
        data = data[:at] + junk + data[at + rng.choice([0, 1, rng.randint(0, 30)]) :]
    return data


@pytest.fixture(scope="module")
def layouts():
    """Drawn once for both tests. Hypothesis would take longer to draw a file than the reader takes to read it."""
    return [layout(random.Random(seed)) for seed in range(250)]


def test_every_layout_reads_the_same(tmp_path, layouts):
    for seed, (data, keys, factor) in enumerate(layouts):
        (path := tmp_path / f"cycle {seed}").write_bytes(data)
        profile = read_profile(path, **keys)
        np.testing.assert_allclose(profile.time, TIME, atol=1e-9, err_msg=str(path))
        np.testing.assert_allclose(profile.speed, np.multiply(SPEED, factor), rtol=1e-12, err_msg=str(path))


def test_damage_gives_a_message_or_a_valid_profile(tmp_path, layouts):
    for seed, (data, keys, _) in enumerate(layouts):
        (path := tmp_path / f"cycle {seed}").write_bytes(damaged(data, random.Random(1000 + seed)))
        try:
            profile = read_profile(path, **keys)
        except InputError as error:
            assert str(error).startswith(str(path))
        else:
            assert len(profile.time) == len(profile.speed) >= 2, path
            assert profile.time[0] == 0 and (np.diff(profile.time) > 0).all(), path
            assert np.isfinite([profile.duration_s, profile.distance_km, *profile.speed]).all(), path
