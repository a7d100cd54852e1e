"""Layouts of profile files: each gives the right values, or a message with the cause and the remedy."""

import datetime as dt
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pytest

from mfcjax.base.errors import InputError
from mfcjax.cruise.profile import read_profile
from mfcjax.files import formats
from mfcjax.files.formats import workbook

CYCLES = Path(__file__).parents[3] / "shared" / "cycles"
published = pytest.mark.skipif(not CYCLES.is_dir(), reason="the published cycles are not in ../shared/cycles")
KMH = {"unit": "km/h"}


@pytest.fixture
def read(tmp_path):
    def read(text, **keys):
        (tmp_path / "cycle.csv").write_text(text, encoding="utf-8")
        return read_profile(tmp_path / "cycle.csv", **keys)

    return read


def save_workbook(path, **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


@published
@pytest.mark.parametrize(
    ("name", "keys", "seconds", "top", "km"),
    [
        ("epa_us06col.txt", {}, 600, 129.23, 12.888),
        ("epa_hwycol.txt", {}, 765, 96.40, 16.507),
        ("fastsim_wltc_3b.csv", {}, 1800, 131.30, 23.266),
        ("jrc_class3_extrahigh.csv", KMH, 322, 131.30, 8.254),
        ("carculator_car.csv", {"column": "CADC Motorway", **KMH}, 1067, 150.40, 29.545),
        ("vecto_TestTrack.vdri", {}, 1511, 83.53, 10.018),
        ("fastsim_cmap_trip.csv", {}, 42637, 69.44, 6.708),
        ("nedc_segments.csv", KMH, 1180, 120.00, 11.022),
    ],
)
def test_published_cycles(name, keys, seconds, top, km):
    profile = read_profile(CYCLES / name, **keys)
    assert profile.duration_s == seconds
    assert profile.top_speed_kmh == pytest.approx(top, abs=0.005)
    assert profile.distance_km == pytest.approx(km, abs=0.0005)
    if "trip" in name:
        assert "9 gaps" in profile.warnings[0]
        assert "41,847 s" in profile.warnings[0]
    else:
        assert not profile.warnings


@published
@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("jrc_class3_extrahigh.csv", 'unit = "km/h"'),
        ("nedc_segments.csv", 'unit = "km/h"'),
        ("carculator_car.csv", "CADC Motorway.*column = "),
        ("vecto_LongHaul.vdri", "speed over distance"),
    ],
)
def test_published_cycles_that_need_more(name, message):
    with pytest.raises(InputError, match=message):
        read_profile(CYCLES / name)


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        ("sep=;\nZeit [s];Geschwindigkeit [km/h];\n0;0;\n1;4,5;\n2;9;\n", {}),
        ('Title\n"Test Time, secs Target Speed, mph"\t\n0\t0\n1\t2.796170365068\n2\t5.592340730136', {}),
        ("Test Time\tTarget Speed\nsecs\tkm/h\n0\t0\n1\t4.5\n2\t9", {}),
        ("Time\tSpeed (kph)\n0\t\t0\n1\t\t4.5\n2\t\t9", {}),
        ("Elapsed time (s)   Vehicle speed (km/h)\n 0   0\n 1   4,5\n 2   9", {}),
        ("# by hand\n# t v\n0 0\n1 4.5  # moving\n\n2 9\n", KMH),
        ("\tTime\tSpeed\tNote\n0\t5\t0\t\n1\t6\t4.5\t\n2\t7\t9\t", KMH),
        ("2024-01-01,12:00\nt,v\n# s,km/h\n0,0\n1,4.5\n2,9", {}),
        ("Time (h:m:s),Speed,Unit\n0:0:0,0,km/h\n0:0:1,4.5,km/h\n0:0:2,9,km/h", {}),
        ("<t>,<v>,<vair_res>\nc [s],[km/h],[km/h]\n1,0,3\n2,4.5,3\n3,9,3", {}),
        ("s;km/h\n0;0\n1;4,5\n2;9", {}),
        ("Time;WLTC\n0;0\n1;4.5\n2;9\nEnd of file", KMH),
        ('"Time\n(s)","Speed\n(km/h)"\n0,0\n1,"4,5"\n2,9', {}),
        ("Recorded;01.05.2024;12:00\nMass;1500\n\nt;v\ns;km/h\n0;0\n1;4,5\n2;9", {}),
        (
            "time_ms,Engine speed (rpm),wheel_speed_kmh,speed_ms\n0,800,0,0\n1000,900,5,1.25\n2000,950,9,2.5",
            {},
        ),
        ("t;T [°C];Battery (V);v\n0;20;12;0\n1;21;12;4,5\n2;22;12;9", KMH),
        ("t,v\n0,0\n1000,4.5\n2000,9", {"time_unit": "ms", **KMH}),
        ("t;v\n999;0\n1.000;4,5\n1.001;9", KMH),
        ("t [ms];v\n1.000;0\n2.000;4,5\n3.000;9", KMH),
        ("t;v\n999,5;0\n1.000,5;4,500\n1.001,5;9", KMH),
        ("Uhrzeit;v\n23:59:59;0\n00:00:00;4,5\n00:00:01;9", KMH),
        ("time,v\n11:59:59 AM,0\n12:00:00 PM,4.5\n12:00:01 PM,9", KMH),
        ("time,v\n59:59.5,0\n00:00.5,4.5\n00:01.5,9", KMH),
        ("time,v\n0:59,0\n1:00,4.5\n1:01,9", {"time_unit": "s", **KMH}),
        ("Datum;Zeit;v\n01.02.2024;23:59:59;0\n02.02.2024;00:00:00;4,5\n02.02.2024;00:00:01;9", KMH),
        ("Date Time v\n1/2/24 23:59:59 0\n1/3/24 0:00:00 4.5\n1/3/24 0:00:01 9", KMH),
        ("t,v\n2024-03-31T01:59:59+01:00,0\n2024-03-31T03:00:00+02:00,4.5\n2024-03-31T01:00:01Z,9", KMH),
        (
            "GPS Time, Device Time, Speed (OBD)(km/h)\n"
            + "".join(f"Mon Sep 14 10:00:0{i} GMT+02:00 2015,14-Sep-2015 10:00:0{i}.250,{4.5 * i}\n" for i in range(3)),
            {},
        ),
        (",time,speed\n0,5,0\n1,6,4.5\n2,7,9", KMH),
        ("7,0,0\n7,1,4.5\n7,2,9", {"time_column": 2, "column": 3, **KMH}),
        ("t,A (km/h),B (km/h)\n0,1,0\n1,1,4.5\n2,1,9\n3,1,", {"column": "b"}),
        ("v_start;v_end;Dauer\n0;9;2", KMH),
        ("Start (km/h),End (km/h),Duration (s)\n0,9,2", {}),
        ("Duration (s);Acceleration (km/h/s)\n2;4,5", {}),
        ("time,v\n101559,0\n101600,4.5\n101601,9", KMH),
        ("time (s),v\n235959.5,0\n000000.5,4.5\n000001.5,9", KMH),
        ("time,v\n101559000,0\n101600000,4.5\n101601000,9", KMH),
        ("time,v\n20240305235959,0\n20240306000000,4.5\n20240306000001,9", KMH),
        ("date,time,v\n310124,235959,0\n010224,0,4.5\n010224,1,9", KMH),
        ("time,v\n59,0\n100,4.5\n101,9", {"time_unit": "hhmmss", **KMH}),
        ("time,v\n36059,0\n36060,4.5\n36061,9", KMH),
        ("INDEX,TIME,SPEED\n1\0\0,101553,0\0\0\n2\0\0,101554,4.5\n3\0\0,101555,9\0\0", KMH),
        ("Time,Speed\ns,km/h\n1,2\n0,0\n1,4.5\n2,9", {}),
        ("Time,RPM,Speed\ns,rpm,km/h\nRate,10,10\nMax,900,9\n0,800,0\n1,850,4.5\n2,900,9", {}),
        ("s,V,km/h\nTime,ch1,ch2\n0,12,0\n1,12,4.5\n2,12,9", {}),
        (",Wind,Vehicle\nTime,Speed,Speed\ns,km/h,km/h\n0,3,0\n1,3,4.5\n2,3,9", {}),
        (
            "Time,10:15 AM\nBeacon Markers,1.0,2.0\nSegment Times,0:01.0,0:01.0\n\nTime,Speed\ns,km/h\n0,0\n1,4.5\n2,9",
            {},
        ),
        ("[header]\nvelocity kmh\nvertical velocity m/s\n\ntime velocity vert-vel\n0 0 1\n1 4.5 1\n2 9 1", {}),
        ("TIMEMS,MAXSPEED,SPEEDKMH\n0,50,0\n1000,50,4.5\n2000,50,9", {}),
        ("time,0-100 km/h time (s),speed\n0,9,0\n1,9,4.5\n2,9,9", KMH),
        ("time,lap time,v\n0,5,0\n1,0,4.5\n2,1,9", KMH),
        ("time speed\n0 s 0 km/h\n1 s 4.5 km/h\n2 s 9 km/h", {}),
        ("time,speed\n0,0kn\n1,2.429805615551kn\n2,4.859611231102kn", {}),
        ("RPM,Speed,Time\nrpm,km/h,s\n2,1,\n800,0,0\n850,4.5,1\n900,9,2", {}),
        ("t;v\n5.000E+02;0\n5.010E+02;4\n5.010E+02;5\n5.020E+02;9", KMH),
        ("no,t,Speed (3D)\n1,0,0\n2,1,4.5\n3,2,9\nTotal,3,13.5", KMH),
        ("Time,Speed\n,km/h\n10:00:00,0\n10:00:01,4.5\n10:00:02,9", {}),
        ("Date T lat NS v\n2024-01-01 0 48.1 N 0\n2024-01-01 1 48.1 N 4.5\n2024-01-01 2 48.1 N 9", KMH),
        ("t,v\n0,0\n1,4\n1,5\n2,9", KMH),
        ("t,v\n0,0\n1,4.5\nt,v\n2,9", KMH),
        ("t,name,value\n0,rpm,800\n0,speed,0\n1,rpm,900\n1,speed,4.5\n2,speed,9", {"column": "value", **KMH}),
        ("t,PID,value\n0,12,800\n0,13,0\n1,12,900\n1,13,4.5\n2,13,9", {"column": "13", **KMH}),
        ("t,what,value\n0,A,12 V\n0,B,0 km/h\n1,A,12 V\n1,B,4.5 km/h\n2,B,9 km/h", {}),
        ("t,vehicle,speed_kmh\n0,A,0\n1,A,1\n2,A,0\n0,B,0\n1,B,4.5\n2,B,9", {"column": "B"}),
        ("t,v,phase name\n0,0,Low speed\n1,4.5,Low speed\n2,9,High speed", KMH),
        ("Speed (km/h)\n0\n4,5\n9", {"time_step": 1}),
        ("Cycle of 2024\n0,0\n4,5\n9,0", {"time_step": 1, **KMH}),
        ("0, 4.5, 9", {"time_step": 1, **KMH}),
        ("rpm,speed\n800,0\n850,4.5\n900,9", {"time_step": 1, **KMH}),
    ],
)
def test_layouts(read, text, keys):
    profile = read(text, **keys)
    np.testing.assert_allclose(profile.time, [0, 1, 2])
    np.testing.assert_allclose(profile.speed * 3.6, [0, 4.5, 9])
    assert not profile.warnings


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        ("", {}, "empty"),
        ("\0\1\2\3\4\5\6" * 9, {}, "binary"),
        ("speed\n0\n1\n2", KMH, "no column of times.*time_step"),
        ("t,v\n0,0", KMH, "two"),
        ("t,v\n0,0\n1,1", {}, 'unit = "km/h"'),
        ("t,v (mph)\n0,0\n1,1", KMH, "is in mph"),
        ("t,v (knots)\n0,0\n1,1", KMH, "is in knots"),
        ("t,v [0.1 km/h]\n0,0\n1,1", {}, "not km/h"),
        ("t,v\ns,ft/min\n0,0\n1,1", KMH, "ft/min, not km/h"),
        ("t (ms),v\n0,0\n1,1", {"time_unit": "s", **KMH}, "is in ms"),
        ("t,v\n0,0\n100,1\n200,2", KMH, "time_unit"),
        ("t,v\n0:00,0\n0:01,1", KMH, "time_unit"),
        ("t;v\n1.000;0\n2.000;1", KMH, "line 2.*thousands"),
        ("t,v\n01/02/2024 10:00:00,0\n01/05/2024 10:00:00,1", KMH, "day or the month"),
        ("t,GPS speed,OBD speed\n0,0,0\n1,1,1", KMH, "'GPS speed', 'OBD speed'.*column = "),
        ("t,Engine speed\n0,800\n1,900", KMH, "No column holds the speed.*'Engine speed' is another"),
        ("t,speed\n0,0\n1,1", {"column": "sped"}, "Did you mean 'speed'"),
        ("t,v,v\n0,0,0\n1,1,1", {"column": "v"}, "column = 2 or column = 3"),
        ("t,v\n0,0\n1,1", {"column": 3}, "1 to 2"),
        ("t,v\n0,0\n1,1", {"sheet": "A"}, "no sheets"),
        ("time,run time,v\n0,0,0\n1,5,1", KMH, "disagree.*time_column"),
        ("t,value,unit\n0,0,km/h\n1,800,rpm", {"column": 2, **KMH}, "several units"),
        ("t,v_max,v_min\n0,1,0\n1,2,1", KMH, "No column holds the speed"),
        ("time [0.1 s],v\n0,0\n1,1", KMH, "none of s, ms"),
        ("0,0,0\n1,1,1", KMH, "time_column"),
        ("s,v\n0,0\n10,1", KMH, "over distance"),
        ("t,v\n0,0\n1,\n2,2", KMH, "Line 3 has no value"),
        ("t,v\n0,0\n1,NaN\n2,2", KMH, "Line 3 has no value"),
        ("t,v\n,0\n1,1\n2,2", KMH, "Line 2 has no value"),
        ("t,v\n0,0\n#N/A,1\n2,2", KMH, "Line 3 has no value"),
        ("t,v\n0,x\n1,1\n2,2", KMH, "Line 2 has 'x'"),
        ("t,v\n0,0\n1,1_0\n2,2", KMH, "Line 3 has '1_0'"),
        ("t,v\n0,0\n1,1e999\n2,2", KMH, "Line 3"),
        ("t,v\n0,0\n\n0,1", KMH, "line 4.*repeats.*line 2"),
        ("t,v\n10:00:05,0\n10:00:04,1", KMH, "line 3.*backwards"),
        ("t,v\n0,0\n1,4,5\n2,9", KMH, "Line 3 has 3 cells.*semicolons"),
        ("t v gear\n0 0 1\n1 1\n2 9 1", KMH, "Line 3 has 2 cells"),
        ("v_start,v_end,duration\n0,9,2\n8,0,2", KMH, "line 3.*cannot jump"),
        ("speed,duration\n0,2\n9,2", KMH, "start speed and one for the end"),
        ("acceleration,duration\n1,2\n0,2", KMH, 'unit = "m/s²"'),
        ("t,v\n0x,1\n1,1\n2,2", KMH, "Line 2 has '0x'"),
        ("t,v\ninf,0\n1,1\n2,2", KMH, "Line 2 has 'inf'"),
        ("t,signal,value\n0,speed,0\n1,load,1", {"column": 2}, "the name of one"),
        ("t,v\n58,0\n59,1\n100,2", KMH, 'line 4.*time_unit = "hhmmss"'),
        ("t,v\n101500,0\n101501,1\n101730,2", KMH, 'time_unit = "hhmmss"'),
        ("t,v\n59,0\n60,1", {"time_unit": "hhmmss", **KMH}, "Line 3.*hhmmss"),
        ("t,v\n0,0\n1,1\n2,2\n0,3\n4,4", KMH, "line 5.*backwards"),
        ("t,v\n0,0\n1,1\n2,2\n0,800\n1,801", KMH, "line 5.*no further lap"),
        ("t,v\n0,0\n0,800\n1,5\n1,810\n2,9\n2,820", KMH, "several signals"),
        ("t,source,speed\n0,gps,0\n0.5,obd,0\n1,gps,5\n1.5,obd,6", KMH, "several signals.*'gps', 'obd'.*column = "),
        ("t,signal,value,unit\n0,speed,0,km/h\n1,speed,1,mph", {}, "several units"),
        ("t,signal,value,unit\n0,speed,0,km/h\n1,load,1,%", {"column": "load"}, "is %, not km/h"),
        ("t,v\n0,0 km/h\n1,1 km/h\n2,1 mph", {}, "Line 4.*not in mph"),
        ("t,ch1\ns,V\n0,12\n1,12", KMH, "No column holds the speed"),
        ("t,Battery (V)\n0,12\n1,12", {"column": 2, **KMH}, "is V, not km/h"),
        ("t,Battery (V),A,B\n0,12,0,0\n1,12,1,1", KMH, "Choose from 'A', 'B':"),
        ("t,v\n0,0\n1,1", {"time_step": 1, **KMH}, "has a time.*Remove time_step"),
        ("0,0\n1,6\n2,12\n3,18", {"time_step": 1, **KMH}, "column = "),
        ("rpm,v\n800,0\n850,\n900,9", {"time_step": 1, **KMH}, "Line 3 has no value"),
        ("<?xml version='1.0'?><kml/>", {}, "<kml>, not GPX"),
        ("<gpx><trk><trkpt lat='0' lon='0'/><trkpt lat='0' lon='1'/></trk></gpx>", {}, "no track points with times"),
        ("<gpx><trk>", {}, "damaged or cut short"),
    ],
)
def test_refusals(read, text, keys, message):
    with pytest.raises(InputError, match=rf"cycle\.csv: .*{message}"):
        read(text, **keys)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("t,v\n0,0\n1,1\n2,1\n62,1", "60 s before line 5"),
        ("t,v\n0,400\n1,400", "400 km/h"),
        ("t,v\n0,0\n1,-1", "negative, first at line 3"),
        ("t,v\n0,0\n1,100", "100 km/h within a second of line 2"),
        ("t,v\n0,\n1,1\n2,2", "only from line 3"),
        ("t,v\n0,0\n1,1\nMean,0.5", "line 4"),
        ("t;v\n0;0\n1;1\n2 3", "line 4"),
        ("0 0\n1;1\n2;2\n3;3", "only from line 2"),
        ("Speeds in mph\n0,0\n1,1", "mentions mph"),
        ("t,v\n0,9\n1,9\n2,0\n2,18\n3,9\n4,9", "18 apart at line 5"),
    ],
)
def test_warnings(read, text, message):
    (warning,) = read(text, **KMH).warnings
    assert message in warning


def test_notes_say_what_was_understood(read):
    notes = " ".join(read("cycSecs,cycMps,cycGrade\n0,0,0\n1,1,0").notes)
    assert "'cycSecs', in s" in notes
    assert "'cycMps', in m/s" in notes
    assert "not used: 'cycGrade'" in notes


@pytest.mark.parametrize(
    "times",
    [
        [1.125, 2.125, 3.125],
        [dt.time(23, 59, 59), dt.time(0, 0, 0), dt.time(0, 0, 1)],
        [dt.timedelta(seconds=86399 + i) for i in range(3)],
        [dt.datetime(2024, 1, 1, 23, 59, 59) + dt.timedelta(seconds=i) for i in range(3)],
    ],
)
def test_workbook_times(tmp_path, times):
    rows = [[], [None, "Time", "Speed (m/s)"], *([None, t, 1.125] for t in times)]
    profile = read_profile(save_workbook(tmp_path / "a.xlsx", About=[["A log"]], Log=rows))
    assert profile.time.tolist() == [0, 1, 2]
    assert profile.speed.tolist() == [1.125] * 3
    assert "lines 3 to 5" in " ".join(profile.notes)


def test_several_sheets(tmp_path):
    path = save_workbook(tmp_path / "a.xlsx", Town=[[0, 0], [1, 1]], Road=[[0, 0], [5, 1]])
    with pytest.raises(InputError, match=r"'Town', 'Road'.*sheet = "):
        read_profile(path, unit="km/h")
    assert read_profile(path, unit="km/h", sheet="road").duration_s == 5


def test_unreadable_paths(tmp_path):
    with pytest.raises(InputError, match=r"absent\.csv.*cannot be read"):
        read_profile(tmp_path / "absent.csv")
    with pytest.raises(InputError, match="folder"):
        read_profile(tmp_path)


@pytest.mark.parametrize("limit", ["MAX_BYTES", "MAX_SAMPLES"])
def test_limits_of_text(read, monkeypatch, limit):
    monkeypatch.setattr(formats, limit, 10)
    with pytest.raises(InputError, match="limit"):
        read("0,0\n" * 11)


def test_limits_of_workbooks(tmp_path, monkeypatch):
    book = openpyxl.Workbook()
    book["Sheet"]["A1"] = book["Sheet"]["XFD1048576"] = 1
    book.save(tmp_path / "sparse.xlsx")
    with pytest.raises(InputError, match="spans more than the limit"):
        read_profile(tmp_path / "sparse.xlsx")
    monkeypatch.setattr(workbook, "MAX_UNPACKED_BYTES", 10**6)
    with zipfile.ZipFile(tmp_path / "packed.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sharedStrings.xml", " " * 2 * 10**6)
    with pytest.raises(InputError, match="unpacks to more than the limit"):
        read_profile(tmp_path / "packed.xlsx")
