"""How the time to read a file grows with its rows, and how quickly hostile files are refused under a cap on memory."""

import resource
import struct
import tempfile
import time
import zlib
from pathlib import Path

import numpy as np
from common import table
from scipy.io import savemat

from mfcjax import InputError
from mfcjax.cruise import read_profile

ROWS = (20_000, 200_000)
SPARE_MEMORY = 300_000_000  # bytes, beyond what the imports have taken


def layouts(rows):
    """The lines of a 10 Hz log in each text layout, and the keys that it needs."""
    t = np.arange(rows) / 10
    v = (50 + 30 * np.sin(t / 20)).round(6)
    stamps = np.datetime_as_string(np.datetime64("2024-03-05T10:00:00") + (t * 1000).round().astype("m8[ms]"))
    packed = [stamp[11:].replace(":", "") for stamp in stamps]
    point = '<trkpt lat="0" lon="{:.8f}"><time>{}Z</time></trkpt>'.format
    return {
        "time and speed": (["t,v (km/h)", *map("{:.1f},{}".format, t, v)], {}),
        "packed clock, units in cells": (["time,speed", *map("{},{} km/h".format, packed, v)], {}),
        "laps, repeated times": (["t,v (km/h)", *map("{:.0f},{}".format, t % 60 // 1, v)], {}),
        "a row per signal": (
            ["t;PID;value;unit", *map("{0:.1f};Speed;{1};km/h\n{0:.1f};RPM;900;rpm".format, t, v)],
            {},
        ),
        "no time": (list(map(str, v)), {"unit": "km/h", "time_step": 0.1}),
        "GPX, from positions": (["<gpx><trk>", *map(point, np.cumsum(v) / 4e6, stamps), "</trk></gpx>"], {}),
    }, np.c_[t, v]


def hostile(head):
    packer = zlib.compressobj()
    first, more = (packer.compress(bytes(10**6)) + packer.flush(zlib.Z_FULL_FLUSH) for _ in range(2))
    bomb = first + more * 3999
    entities = "".join(f'<!ENTITY e{i + 1} "{f"&e{i};" * 10}">' for i in range(9))
    yield "XML entities, 2 GB expanded", f'<!DOCTYPE gpx [<!ENTITY e0 "ha">{entities}]><gpx>&e9;</gpx>'.encode()
    yield "GPX, 1,000,000 levels deep", b"<gpx>" + b"<a>" * 10**6
    yield "GPX, 12,000,000 tags in 48 MB", b"<gpx>" + b"<a/>" * 12 * 10**6
    yield "GPX of 150 MB", b"<gpx>".ljust(150 * 10**6)
    yield ".mat, 4 GB unpacked", head + struct.pack("<II", 15, len(bomb)) + bomb


def seconds_to_read(path, keys):
    """Processor time, which other programs on the machine disturb less than the clock's."""
    start = time.process_time()
    read_profile(path, **keys)
    return time.process_time() - start


def scaling(folder):
    files = {}
    for rows in ROWS:
        texts, matrix = layouts(rows)
        for name, (lines, keys) in texts.items():
            (path := folder / f"{name} {rows}").write_text("\n".join(lines))
            files.setdefault(name, []).append((path, keys))
        savemat(path := folder / f"{rows}.mat", {"cycle_kmh": matrix}, do_compression=True)
        files.setdefault(".mat", []).append((path, {}))
    for name, pair in files.items():
        few, many = np.median([[seconds_to_read(*file) for file in pair] for _ in range(5)], axis=0)
        yield name, f"{few:.3f}", f"{many:.2f}", f"{many / few:.1f}"


def refusals(folder):
    paths = {}
    for name, content in hostile((folder / f"{ROWS[0]}.mat").read_bytes()[:128]):
        paths[name] = folder / name
        paths[name].write_bytes(content)
    in_use = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (in_use + SPARE_MEMORY, resource.RLIM_INFINITY))
    for name, path in paths.items():
        start = time.perf_counter()
        try:
            read_profile(path)
        except InputError as error:
            assert "limit" in str(error) or "DOCTYPE" in str(error), error
            yield name, f"{time.perf_counter() - start:.3f}"
        else:
            raise AssertionError(f"{name} was read")


with tempfile.TemporaryDirectory() as temporary:
    table(("layout", *(f"{rows:,} samples, s" for rows in ROWS), "ratio"), *scaling(Path(temporary)))
    table(("file", "refused after, s"), *refusals(Path(temporary)))
