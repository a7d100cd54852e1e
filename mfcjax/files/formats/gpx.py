"""The track in a GPX file, as a table of time and speed."""

import dataclasses
import re
from collections.abc import Iterator
from typing import NoReturn
from xml.parsers import expat

import numpy as np

from mfcjax.base.errors import InputError
from mfcjax.files import times
from mfcjax.files.cells import Cells, number_text
from mfcjax.files.names import Column
from mfcjax.files.signal import Samples
from mfcjax.files.table import Row, TextTable

XML = re.compile(r"\s*<(\?xml|!--|!DOCTYPE|(\w+:)?gpx\b)", re.IGNORECASE)
MAX_BYTES = 50_000_000
MAX_TAGS = 4_000_000
MAX_DEPTH = 32
_OVERLONG = re.compile(r"<[^<]{1000000}")
_EXPORT = "Export the track again, as plain GPX or as CSV."
_RADIUS = 6_378_137.0  # of the Earth's equator in WGS 84, in m
_ECCENTRICITY_SQUARED = 6.69437999014e-3


def load(text: str) -> TextTable:
    if text.count("<") > MAX_TAGS or _OVERLONG.search(text):
        raise InputError(f"The XML is over the limit of {MAX_TAGS:,} tags, or of 1 MB in one. Keep one trip in it.")
    track = _Track(text)
    timed = [i for i, stamp in enumerate(track.fields["time"]) if stamp]
    if len(timed) < 2:
        raise InputError("The GPX file has no track points with times: it is a route. Export a recorded track.")
    stamps, speeds, lat, lon = (
        Cells(f"the GPX field {name}", texts, track.lines)[timed] for name, texts in track.fields.items()
    )
    time, covered = times.read(stamps).seconds, _covered(lat, lon)
    logged = [i for i, speed in enumerate(speeds.texts) if speed]
    if 2 * len(logged) > len(timed):
        stamps, speeds, source = stamps[logged], speeds[logged], "as logged"
        warnings = _disagreement(float(np.trapezoid(speeds.numbers("."), time[logged])), covered[-1])
        texts = speeds.texts
    else:
        source, warnings = "from the positions", ()
        texts = list(map(number_text, _speed(time, covered).tolist()))

    def rows() -> Iterator[Row]:
        return zip(stamps.lines, map(list, zip(stamps.texts, texts, strict=True)), strict=True)

    note = f"A GPX track, with the speed {source}."
    if left_out := len(track.lines) - len(texts):
        note += f" Points without one, or a time: {left_out:,}."
    table = TextTable.of_columns(rows, [Column(0, "time"), Column(1, "speed", ("m/s",))])
    return dataclasses.replace(table, notes=(note,), warnings=warnings)


class _Track:
    """The fields of each track point, and its line. No tree is built, and no entity is expanded."""

    def __init__(self, text: str) -> None:
        self.fields: dict[str, list[str]] = {"time": [], "speed": [], "lat": [], "lon": []}
        self.lines: list[int] = []
        self._open: list[str] = []
        self._text: list[str] = []
        self._parser = parser = expat.ParserCreate()
        parser.buffer_text = True
        parser.StartDoctypeDeclHandler = self._refuse_doctype
        parser.StartElementHandler, parser.EndElementHandler = self._start, self._end
        parser.CharacterDataHandler = self._text.append
        try:
            parser.Parse(text.lstrip(), True)
        except expat.ExpatError as error:
            raise InputError(f"The GPX file is damaged or cut short ({error}). {_EXPORT}") from None

    def _refuse_doctype(self, *_: object) -> NoReturn:
        raise InputError(f"The XML has a DOCTYPE, which can declare entities. GPX needs none. {_EXPORT}")

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        name = tag.rpartition(":")[2].lower()
        if not self._open and name != "gpx":
            raise InputError(f"The file is XML of the kind <{tag[:40]}>, not GPX. Export it as GPX or as CSV.")
        if len(self._open) == MAX_DEPTH:
            raise InputError(f"The XML is nested deeper than the limit of {MAX_DEPTH} levels. {_EXPORT}")
        self._open.append(name)
        self._text.clear()
        if name == "trkpt":
            self.lines.append(self._parser.CurrentLineNumber)
            for field, texts in self.fields.items():
                texts.append(attributes.get(field, "").strip())

    def _end(self, _: str) -> None:
        name = self._open.pop()
        if name in self.fields and "trkpt" in self._open and not self.fields[name][-1]:
            self.fields[name][-1] = "".join(self._text).strip()


def _covered(latitude: Cells, longitude: Cells) -> Samples:
    """The metres along the track up to each point, on the ellipsoid."""
    lat, lon = np.radians(latitude.numbers(".")), np.radians(longitude.numbers("."))
    if (off_the_earth := np.flatnonzero(np.abs(lat) > np.pi / 2)).size:
        raise latitude.refuse(off_the_earth[0], "a latitude")
    across = _RADIUS / np.sqrt(1 - _ECCENTRICITY_SQUARED * np.sin(lat) ** 2)
    x, y = across * np.cos(lat) * np.cos(lon), across * np.cos(lat) * np.sin(lon)
    z = across * (1 - _ECCENTRICITY_SQUARED) * np.sin(lat)
    return np.append(0, np.cumsum(np.linalg.norm(np.diff([x, y, z]), axis=0)))


def _speed(time: Samples, covered: Samples) -> Samples:
    """The mean speed from the time before each point to the time after it. Its integral is the track's length."""
    before = np.maximum(np.searchsorted(time, time, "left") - 1, 0)
    after = np.minimum(np.searchsorted(time, time, "right"), len(time) - 1)
    seconds = time[after] - time[before]
    return np.divide(covered[after] - covered[before], seconds, out=np.zeros_like(time), where=seconds > 0)


def _disagreement(by_speed: float, by_position: float) -> tuple[str, ...]:
    if by_position < 50 or 2 / 3 < by_speed / by_position < 3 / 2:
        return ()
    return (
        f"The logged speed covers {by_speed:,.0f} m, but the positions {by_position:,.0f} m. "
        "Check that the speed is in m/s, as GPX has it.",
    )
