"""One drive in random combinations of loggers' layouts, read by someone who does what each message says."""

import datetime as dt
import io
import random
import re

import numpy as np
import pytest
from scipy.io import savemat

from mfcjax.base.errors import InputError
from mfcjax.cruise import read_profile

TIME = np.arange(15.0)
KMH = np.array([0, 5, 11, 18, 24, 29, 33, 36, 35, 31, 24, 16, 9, 3, 0.0])
PER_KMH = {"km/h": 1, "kph": 1, "m/s": 1 / 3.6, "mph": 1 / 1.609344, "knots": 1 / 1.852}
OTHERS = {  # name: unit, values
    "Battery": ("V", 12.6 + 0 * KMH),
    "Aux 1": ("bar", 2 + KMH / 50),
    "Engine speed": ("rpm", 900 + 40 * KMH),
    "Average speed": ("km/h", np.cumsum(KMH) / (TIME + 1)),
    "Distance": ("km", np.cumsum(KMH) / 3600),
}


def clock_column(pick, clock):
    """The unit and the cells of the time."""
    start = pick([dt.datetime(2024, 3, 5, 10, 15, 53), dt.datetime(2024, 2, 29, 23, 59, 55)])
    forms = {"packed": pick(["%H%M%S", "%H%M%S.00", "%Y%m%d%H%M%S"]), "clock": "%H:%M:%S", "iso": "%Y-%m-%dT%H:%M:%SZ"}
    if clock in forms:
        return "", [f"{start + dt.timedelta(seconds=t):{forms[clock]}}" for t in TIME]
    numbers = {"s": TIME + pick([0, 500, 1.7e9]), "ms": TIME * 1000, "laps": TIME % pick([5, 6])}[clock]
    return "ms" if clock == "ms" else "s", [f"{t:.0f}" for t in numbers]


def text_log(rng, unit):
    """A table, and what only its owner knows."""
    pick = rng.choice
    clock = pick(["s", "ms", "laps", "packed", "clock", "iso", "none"])
    shape = "wide" if clock == "none" else pick(["wide", "wide", "long"])
    units_in, case = pick(["name", "row", "cells", "nowhere"]), pick([str, str.upper, str.lower])
    speed = pick(["Speed", "Vehicle speed", "GPS_Speed", "Geschwindigkeit", "Channel 7"])
    signals = {speed: (unit, KMH * PER_KMH[unit])} | dict(rng.sample(sorted(OTHERS.items()), pick([0, 1, 3])))
    if units_in == "nowhere":
        signals.pop("Aux 1", None)  # nothing would tell it from the speed
    columns = []
    for name, (own, values) in rng.sample(sorted(signals.items()), len(signals)):
        cells = [f"{value:.6f} {own}" if units_in == "cells" else f"{value:.6f}" for value in values]
        columns.append((case(name) + f" ({own})" * (units_in == "name"), own * (units_in == "row"), cells))
    samples = list(range(len(TIME)))
    if clock != "none":
        time_unit, stamps = clock_column(pick, clock)
        samples = sorted(samples + pick([[], [3], [7, 8, 8]]))
        time_name = case("Time") + f" ({time_unit})" * bool(time_unit and units_in == "name")

    if shape == "long":
        rows = [[time_name, *map(case, ["PID", "Value", "Units"])]]
        rows += [[stamps[i], name, cells[i], own] for i in samples for name, own, cells in columns]
    else:
        if clock != "none":
            columns.insert(pick([0, 0, len(columns)]), (time_name, time_unit, stamps))
            columns += pick([[], [("Trip time (whilst moving)", "s", [f"{max(t - 3, 0):.0f}" for t in TIME])]])
        names, units, cells = zip(*columns, strict=True)
        rows = [names] * pick([1, 1, 2]) + [units] * (units_in == "row")
        if len(names) > 1 and clock != "none":
            rows += pick([[], [["gps"] * len(names)], [[str(i + 1) for i in range(len(names))], []]])
        rows += [[column[i] for column in cells] for i in samples]
    rows = pick([[], [["Logger 3000"], ["Date", "05.03.2024", "10:15"], []]]) + rows
    separator, quote = pick([",", ";", "\t"]), pick(["", '"'])
    text = "".join(separator.join(quote + cell + quote for cell in row) + "\n" for row in rows)
    return text.encode(), {"time_step": 1} if clock == "none" else {"time_unit": "ms" if clock == "ms" else "s"}


def wrapped_values(rng, unit):
    cells, width = [f"{value:.6f}" for value in KMH * PER_KMH[unit]], rng.choice([1, 3, 4, 5, 10])
    lines = ("\t".join(cells[i : i + width]) for i in range(0, len(cells), width))
    return "\n".join(lines).encode(), {"time_step": 1}


def segments(rng, unit):
    speeds = KMH * PER_KMH[unit]
    if rng.random() < 0.5:
        rows = ["Acceleration (km/h/s);Duration", *(f"{change:g};1" for change in np.diff(KMH))]
    else:
        rows = ["START_SPEED;END_SPEED;DURATION", *(f"{speeds[i]:.6f};{speeds[i + 1]:.6f};1" for i in range(14))]
    return "\n".join(rows).encode(), {}


def track(rng, _):
    metres = np.append(0, np.cumsum(KMH[1:] + KMH[:-1]) / 7.2)
    stamps = clock_column(rng.choice, "iso")[1]
    points = (
        f'<trkpt lat="0" lon="{metres[i] / 111_319.5:.8f}"><time>{stamps[i]}</time>'
        f"<speed>{KMH[i] / 3.6:.6f}</speed></trkpt>"
        for i in sorted([*range(len(TIME)), rng.randrange(len(TIME))])
    )
    return f"<gpx><trk><trkseg>{''.join(points)}</trkseg></trk></gpx>".encode(), {}


def matlab(rng, unit):
    stream, speeds = io.BytesIO(), KMH * PER_KMH[unit]
    variables = [{"cycle": np.c_[TIME, speeds]}, {"t": TIME, "battery": 12 + 0 * TIME, "speed": speeds}]
    savemat(stream, rng.choice(variables), do_compression=rng.random() < 0.5)
    return stream.getvalue(), {}


def follow_the_advice(path, known, keys):
    """Every profile that the messages lead to. The user knows the units and the step, but takes any column."""
    try:
        return [read_profile(path, **keys)]
    except InputError as error:
        message = str(error)
    asked = [key for key in re.findall(r"(\w+) = ", message) if key not in keys]
    if "over distance" in message:  # the cause, as far as the file tells
        asked = ["time_step"]
    if key := next((key for key in asked if key in known), None):
        return follow_the_advice(path, known, keys | {key: known[key]})
    offered = re.findall(r"'([^']+)'", message.partition("Choose from")[2])
    assert asked and offered, f"{message}\n{keys}\n{path.read_bytes()[:500].decode(errors='replace')}"
    return [found for name in offered for found in follow_the_advice(path, known, keys | {asked[-1]: name})]


@pytest.mark.parametrize("seed", range(4))
def test_each_layout_is_read_right_and_the_advice_leads_nowhere_else(tmp_path, seed):
    rng, path = random.Random(seed), tmp_path / "log"
    for _ in range(100):
        unit = rng.choice(list(PER_KMH))
        data, known = rng.choice([*[text_log] * 12, wrapped_values, segments, track, matlab])(rng, unit)
        path.write_bytes(data)
        for profile in follow_the_advice(path, known | {"unit": unit}, {}):
            np.testing.assert_allclose([profile.time, profile.speed * 3.6], [TIME, KMH], atol=1e-5, err_msg=data)
