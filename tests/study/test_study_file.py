"""Study files as people write them. Nothing here simulates."""

import codecs
import contextlib
import json
import re
import tomllib

import pytest
from conftest import ROOT
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from typer.testing import CliRunner

import mfcjax
from mfcjax.batch import cache
from mfcjax.cli import app
from mfcjax.study.api import read_study
from mfcjax.study.grid import GridStudy
from mfcjax.study.source import Source

HEAD = 'scenario = "acceleration"\n'
TUNE = '[tune]\nobjective = "peak_torque"\n'
CYCLE = 'scenario = "cycle"\n[reference]\n'
MISTAKES = {
    "": "scenario is missing",
    'scenario = "acceleraton"': "Did you mean 'acceleration'",
    'scenario = "nowhere.py:plant"': "does not exist",
    HEAD + "[sweeps]": "Did you mean 'sweep'",
    HEAD + 'metrics = ["peak_tork"]': "Did you mean 'peak_torque'",
    HEAD + "metrics = []": "at least one",
    HEAD + "seed = 1.5": "seed should be a valid integer",
    HEAD + "samples = 100": "samples needs a [sample]",
    HEAD + "[set]\nepsilom = 0.1": "Did you mean 'epsilon'",
    HEAD + "[set]\nplant.kc = 1": "Did you mean 'plant.k_c'",
    HEAD + "[set]\nplnt.k_c = 1": "Did you mean 'plant.k_c'",
    HEAD + "[set]\nm = 1": "Did you mean 'plant.m' or 'model.m'",
    HEAD + '[set]\ncontroller = "single-loop"': "Did you mean 'single_loop'",
    HEAD + "[set]\nepsilon = -0.1": "epsilon must be a finite number above 0, but is -0.1",
    HEAD + "[set]\nmu = nan": "mu must be a finite number above 0, but is nan",
    HEAD + "[set]\nmu_hat = nan": "mu_hat must be",
    HEAD + "[set]\nmu = inf": "mu must be",
    HEAD + "[set]\nmu = true": "mu must be",
    HEAD + '[set]\nmu = "0,5"': "mu must be",
    HEAD + "[set]\nsettle_time = 30": "settle_time (30 s) must lie before t_end (25 s)",
    HEAD + "[sweep]\nt_end = [5, 30]": "settle_time (10 s) must lie before t_end (5 s)",
    HEAD + '[set]\nplant.m = 1\n"plant.m" = 2': "plant.m is given twice",
    HEAD + "[set]\nmu = 1\n[sweep]\nmu = [1]": "mu stands in both [set] and [sweep]",
    HEAD + "[set]\ndelay_samples = 1": "needs a sample_time",
    HEAD + "[set]\nsample_time = 0.1\ndelay_samples = 1.5": "whole number",
    HEAD + "[sweep]\nmu = []": "axis mu is empty",
    HEAD + "[sweep]\nmu = [1, nan]": "axis mu must be a list of numbers",
    HEAD + "[sweep]\nmu = { linear = [-1, 1], n = 3 }": "mu must be a finite number above 0",
    HEAD + "[sweep]\nmu = { lgo = [0.1, 1], n = 3 }": "Did you mean 'log'",
    HEAD + "[sweep]\nmu = { log = [0.1, 1], n = 0 }": "mu.n should be greater",
    HEAD
    + "[sweep]\nmu = { log = [0.1, 1], n = 10000000 }\nk1 = { log = [1, 2], n = 100000 }": "limit is 1,000,000,000",
    HEAD + "[sample]\nmu = { unifrom = [0.5, 1] }": "Did you mean 'uniform'",
    HEAD + "[sample]\nmu = { uniform = [1, 0.5] }": "low under high",
    HEAD + "[sample]\nmu = { normal = [1, 0] }": "deviation above 0",
    HEAD + "[sample]\nmu = { uniform = [-2, -1] }": "its distribution lies from -2 to -1",
    HEAD + "[guarantee]\nregion = { max_slop = 0.1 }": "Did you mean 'max_slip'",
    HEAD + "[guarantee]\nr_d = [1, 2, 3]": "r_d one number or 2",
    HEAD + "[set]\nseed = 1": "Move it to the top",
    HEAD + "[set]\nk = [1, 2]": "entry by entry",
    HEAD + "[set]\nnoise.speed = 1": "choose from: dy, omega_r, v_x, y",
    HEAD + "[limits]\nprecison = 1": "Did you mean 'precision'",
    HEAD + "[limits]\nprecision = [1, 2]": "Add [tune]",
    HEAD + "[limits]\nprecision = nan": "limits.precision must be",
    HEAD + TUNE + "bounds = { k1 = [2, 1] }": "low under high",
    HEAD + TUNE + "bounds = { k3 = [1, 2] }": "Unknown parameter 'k3'",
    HEAD + TUNE + "bonds = { k1 = [1, 2] }": "Did you mean 'bounds'",
    HEAD + '[reference]\nfile = "a.csv"': 'belong to scenario = "cycle"',
    'scenario = "cycle"': "needs a [reference]",
    CYCLE + "knots = [[0, 0], [20, 50]]": "Knots need unit",
    CYCLE + 'knots = [[0, 0], [20, 50]]\nunit = "km/h"\n[road]\nmu = [[5, -1]]': "above 0",
}


@pytest.fixture(autouse=True)
def no_stability_check(request, monkeypatch):
    """It compiles a kernel for each scenario and controller, so only the test that is about it has it."""
    if "standstill" not in request.node.name:
        monkeypatch.setattr("mfcjax.study.sweep.Sweep.described", GridStudy.described)


def check(path, content, *options):
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return CliRunner().invoke(app, ["check", str(path), *options], catch_exceptions=False)


@pytest.mark.parametrize("text", MISTAKES, ids=lambda text: text.removeprefix(HEAD))
def test_a_mistake_is_refused_by_name_and_alike_from_python(tmp_path, text):
    before = cache.counts.copy()
    result = check(tmp_path / "study.toml", text)
    assert result.exit_code == 2 and MISTAKES[text] in result.stderr
    with pytest.raises(mfcjax.InputError) as error:
        mfcjax.run(tomllib.loads(text))
    assert str(error.value) in result.stderr or "nowhere" in text
    assert cache.counts == before


def test_broken_and_oversized_files(tmp_path):
    assert "line 3" in check(tmp_path / "a.toml", HEAD + "[set]\nmu = 0,5").stderr
    assert "over the limit of 10 MB" in check(tmp_path / "a.toml", "#" * 10_000_001).stderr


STUDY = (
    HEAD
    + 'title = "Größe"\n[sweep]\nplant.m = [1900, 2000]\nepsilon = { log = [0.1, 0.2], n = 3 }\nplant.k_c = [5300]\n'
)


@pytest.mark.parametrize(
    "content",
    [
        STUDY.encode(),
        codecs.BOM_UTF8 + STUDY.encode(),
        STUDY.replace("\n", "\r\n").encode("utf-16"),
        STUDY.encode("cp1252"),
        STUDY.replace(" ", "\u00a0").replace("[sweep]", "\u200b[sweep]"),
        STUDY.replace('"acceleration"', "“acceleration”").replace('"Größe"', "„Größe“"),
        f"```toml\n{STUDY}```\n",
    ],
    ids=["plain", "BOM", "UTF-16 with CRLF", "legacy", "no-break spaces", "typographic quotes", "code fence"],
)
def test_the_encoding_makes_no_difference_and_axes_keep_their_order(tmp_path, content):
    found = json.loads(check(tmp_path / "a.toml", content, "--json").stdout)
    assert found["runs"] == 6 and list(found["sweep"]) == ["plant.m", "epsilon", "plant.k_c"]


def test_pasted_characters_stay_within_strings(tmp_path):
    title = "a\u00a0“b”\n```\n"
    (tmp_path / "a.toml").write_text(f"```\n{HEAD}title\u00a0= '''{title}''' # it’s\n```", encoding="utf-8")
    assert Source.read(tmp_path / "a.toml").tables["title"] == title


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (HEAD + "[set]\ninconsistency_kmh = −5", "minus sign (U+2212)"),
        ('scenario = "acceleration”\n', "typographic quote"),
        (STUDY.encode("cp037"), "encoding is not UTF-8"),
        (f'{HEAD}title = "表"'.encode("shift_jis"), "encoding is not UTF-8"),
        ("{\\rtf1\\ansi " + HEAD, "rich text"),
        (CYCLE + 'file = "C:\\Users\\log.csv"', "backslash"),
    ],
)
def test_what_cannot_be_read_is_named(tmp_path, content, cause):
    assert cause in check(tmp_path / "a.toml", content).stderr


def test_check_reports_a_cycle(tmp_path):
    (tmp_path / "log.csv").write_text("Zeit [s];Geschwindigkeit [km/h];Steigung\n0;0;1\n10;36,0;1\n30;36;2\n40;0;2\n")
    text = CYCLE + 'file = "log.csv"\nwindow = [0, 30]'
    found = json.loads(check(tmp_path / "a.toml", text, "--json").stdout)
    assert found["reference"] == pytest.approx({"duration_s": 30, "top_speed_kmh": 36, "distance_km": 0.25})
    assert "Steigung" in check(tmp_path / "a.toml", text).stdout


def test_check_warns_of_a_standstill_as_run_does(tmp_path):
    text = CYCLE + 'unit = "km/h"\nknots = [[0, 0], [20, 50]]\n[set]\nepsilon = '
    result = check(tmp_path / "a.toml", text + "0.15", "--json")
    (warning,) = json.loads(result.stdout)["warnings"]
    assert "The loop is unstable under" in warning and warning in result.stderr and result.exit_code == 0
    advised = re.search(r"Set epsilon to (\S+) or less", warning)[1]
    assert not check(tmp_path / "a.toml", text + advised).stderr


def test_a_parameter_without_effect_is_pointed_out(tmp_path):
    assert "k_p has no effect on mfc" in check(tmp_path / "a.toml", HEAD + "[set]\nk_p = 1").stderr


def test_a_mistake_in_the_users_code_names_its_line(tmp_path):
    (tmp_path / "plant.py").write_text("def scenario():\n    return 1 / 0\n")
    result = check(tmp_path / "a.toml", 'scenario = "plant.py:scenario"')
    assert result.exit_code == 2 and "plant.py, line 2: ZeroDivisionError" in result.stderr


SHIPPED = sorted((ROOT / "studies").glob("*.toml"))


@pytest.mark.parametrize("path", SHIPPED, ids=lambda path: path.stem)
def test_the_shipped_studies_are_valid(path):
    plan = read_study(Source.read(path))
    assert not plan.warnings
    assert plan.experiment.runs >= (50_000 if path.stem == "peaking_map" else 1)


def test_new_writes_a_valid_study_and_overwrites_nothing(tmp_path):
    arguments = ["new", str(tmp_path / "demo")]
    assert CliRunner().invoke(app, arguments).exit_code == 0
    assert read_study(Source.read(tmp_path / "demo.toml")).experiment.runs == 2 * 16 * 17
    (tmp_path / "demo.toml").write_text("mine")
    assert CliRunner().invoke(app, arguments).exit_code == 2
    assert (tmp_path / "demo.toml").read_text() == "mine"


TEXTS = [path.read_text() for path in SHIPPED if "arm" not in path.stem]
VALUES = [
    "nan",
    "-inf",
    "0",
    "-1",
    "1e400",
    "9" * 400,
    "[]",
    "{}",
    '""',
    "true",
    "[[1]]",
    '["a", 1]',
    "1979-05-27",
    "{ a = 1 }",
    "[0, 0]",
    "[1e308, -1e308]",
]


@settings(max_examples=400, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(data=st.data())
def test_random_damage_gives_a_message_or_a_valid_study(tmp_path_factory, data):
    lines = data.draw(st.sampled_from(TEXTS)).splitlines()
    place = data.draw(st.integers(0, len(lines) - 1))
    line, cut = lines[place], data.draw(st.integers(0, len(lines[place])))
    changes = [st.just(""), st.text(max_size=3).map(lambda text: line[:cut] + text + line[cut + 1 :])]
    changes += [
        st.sampled_from(VALUES).map(lambda value, head=head: f"{head}= {value}" + " }" * head.count("{"))
        for head in (line.partition("=")[0], line.rpartition("=")[0])
    ]
    lines[place] = data.draw(st.one_of(changes))
    with contextlib.suppress(UnicodeEncodeError):
        result = check(tmp_path_factory.getbasetemp() / "damaged.toml", "\n".join(lines), "--json")
        assert json.loads(result.stdout)["runs"] >= 1 if result.exit_code == 0 else result.stderr.startswith("Error: ")
