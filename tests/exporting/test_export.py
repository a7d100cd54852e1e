"""The exported C: what it computes, what it does with bad input, and what its proof says."""

import functools
import math
import os
import re
import shutil
from pathlib import Path
from types import SimpleNamespace

import cases
import jax
import jax.numpy as jnp
import numpy as np
import pyadrc
import pytest
import target
from real_plants import lag
from typer.testing import CliRunner

import mfcjax
from mfcjax.cli import app
from mfcjax.exporting import api, choice, proof
from mfcjax.exporting.build import Built
from mfcjax.exporting.closed_loop import Outcome
from mfcjax.exporting.code import Code
from mfcjax.exporting.law import Law

pytestmark = [
    pytest.mark.skipif(not shutil.which("gcc"), reason="gcc is not installed"),
    pytest.mark.usefixtures("no_unasked_margins"),
]
needs_the_target = pytest.mark.skipif(bool(target.MISSING), reason=f"not installed: {', '.join(target.MISSING)}")

LIMITED = {"sample_time": 0.01, "actuator.min": -30, "actuator.max": 30, "hedge": 1, "anti_windup": 2}
PID = {"pid_kp": 20, "pid_ki": 30, "pid_kd": 5}
ADRC = {"controller": "single_loop_observer", "sample_time": 0.01, "epsilon": 1, "observer_epsilon": 1 / 30}
PLANT = """
import mfcjax

class Stage(mfcjax.AbstractPhysicalPlant):
    place: float = 0.0
    states = ("class", "θ rate")
    units = {"y": "m */", "u": "N ??/"}

    def x0(self): return [self.place, 0.0]
    def f(self, x): return [x[1], -x[1]]
    def g(self, x): return [0.0, 1.0]
    def h(self, x): return x[0]
    def disturbance(self, x, t): return 1.0

def stage():
    return mfcjax.Scenario(Stage(), mfcjax.SetPoint(0.0), k=[9, 6], t_end=3, settle_time=0.01)
"""
STUDY = """
scenario = "stage.py:stage"
title = "*/ #error \\\\"
metrics = ["precision", "peak_input"]
set = { controller = "mfc_observer", sample_time = 0.001, actuator.max = 50, actuator.min = -50 }
"""


@functools.cache
def pendulum():
    pi = mfcjax.PI(a=(0.0, 10.0), b0=1.0, k_p=40.0, k_i=60.0)
    return mfcjax.Scenario(cases.Pendulum(), mfcjax.SetPoint(1.0), k=[4, 4], t_end=3, pi=pi)


def code(scenario, values, name="c", dtype="float64"):
    return Code(Law(api.chosen(scenario, values, None, {})), name, dtype)


def write(folder, code):
    for name, text in code.files().items():
        (folder / name).write_text(text)


def miswrite(monkeypatch, right, wrong):
    files = Code.files
    monkeypatch.setattr(
        Code, "files", lambda *x: {name: text.replace(right, wrong) for name, text in files(*x).items()}
    )


def invoke(*words):
    return CliRunner().invoke(app, list(map(str, words)))


@pytest.fixture(scope="module")
def stage(tmp_path_factory):
    """A sweep's results, away from its study file."""
    folder = tmp_path_factory.mktemp("stage")
    (folder / "studies").mkdir()
    (folder / "studies" / "stage.py").write_text(PLANT, encoding="utf-8")
    (folder / "studies" / "one.toml").write_text(STUDY)
    sweep = "sweep = { epsilon = [0.1, 0.2, 0.4, 0.8], plant.place = [0, 1] }\nlimits = { precision = 0.0006 }"
    (folder / "studies" / "many.toml").write_text(STUDY + sweep)
    return folder, mfcjax.run(folder / "studies" / "many.toml", out=folder / "out")


def test_the_observer_agrees_with_pyadrc_in_a_loop_of_its_own():
    built = Built(code(lag(), ADRC))
    theirs = pyadrc.StateSpace(2, 0.01, 1.0, 3.0, 10.0)
    controller, y, rate, u = built.controller(), 0.0, 0.0, 0.0
    assert built.init(controller, [y, 1, 0, 0], {}) == 0
    for _ in range(200):
        expected, (status, (u,)) = theirs(y, u, 1.0), built.step(controller, [y, 1, 0, 0])
        assert (status, u) == (0, pytest.approx(expected, rel=1e-9))
        y, rate = y + 0.01 * rate, rate + 0.01 * (u - 2 * rate - y)


BEHAVIOUR = """
static int behaves_NAME(int is_bumpless)
{
    static NAME_controller never, a, b, c;
    NAME_parameters p = NAME_defaults;
    NAME_input input, bad;
    NAME_real *const fields = (NAME_real *)&input, u, held, other;
    const unsigned count = sizeof input / sizeof u;
    for (unsigned i = 0; i < count; ++i) fields[i] = 0.1f * (float)(i + 1);

    CHECK(NAME_step(&never, &input, &u) != 0 && u == 0 && NAME_set_parameters(&never, &p) != 0);
    CHECK(NAME_init(&a, &p, &input) == 0);
    for (int i = 0; i < 5; ++i) CHECK(NAME_step(&a, &input, &held) == 0);
    memcpy(&b, &a, sizeof a);
    for (unsigned i = 0; i < 2 * count; ++i) {
        bad = input;
        ((NAME_real *)&bad)[i / 2] = i % 2 ? NAN : -INFINITY;
        CHECK(NAME_step(&a, &bad, &u) == 1 && u == held && memcmp(&a, &b, sizeof a) == 0);
        CHECK(NAME_init(&c, &p, &bad) == 1 && NAME_step(&c, &input, &u) != 0);
    }
    p.sample_time = -p.sample_time;
    CHECK(NAME_set_parameters(&a, &p) == 2 && memcmp(&a, &b, sizeof a) == 0);
    for (unsigned i = 0; i < sizeof p / sizeof u * 2; ++i) {
        p = NAME_defaults;
        ((NAME_real *)&p)[i / 2] = i % 2 ? NAN : INFINITY;
        CHECK(NAME_set_parameters(&a, &p) == 2 && memcmp(&a, &b, sizeof a) == 0);
    }

    /* Whatever parameters are taken, the steps can compute with them. */
    for (unsigned i = 0; i < sizeof p / sizeof u * 2; ++i) {
        p = NAME_defaults;
        ((NAME_real *)&p)[i / 2] = i % 2 ? 0.0f : 1e-42f;
        if (NAME_init(&c, &p, &input) == 2) {
            CHECK(NAME_set_parameters(&a, &p) == 2 && memcmp(&a, &b, sizeof a) == 0);
        } else {
            CHECK(NAME_step(&c, &input, &u) == 0 && NAME_step(&c, &input, &u) == 0);
        }
    }
    p = NAME_defaults;
    p.SPARE = 0;
    CHECK(NAME_init(&c, &p, &input) == 0);

    /* So short a sample leaves the states where they are. The next request then shows the bump alone. */
    p = NAME_defaults;
    p.sample_time = 1e-7f;
    CHECK(NAME_set_parameters(&b, &p) == 0 && NAME_step(&b, &input, &u) == 0);
    p.GAIN *= 0.5f;
    CHECK(NAME_set_parameters(&a, &p) == 0 && NAME_step(&a, &input, &other) == 0);
    CHECK((fabsf(a.state.request - b.state.request) < 1e-3f * fabsf(b.state.request)) == is_bumpless);

    /* The manual's way to take over a running rig. */
    p.sample_time = 1e-7f;
    CHECK(NAME_init(&c, &p, &input) == 0 && NAME_step(&c, &input, &u) == 0);
    c.state.request = c.state.command = 0.25f;
    CHECK(NAME_set_parameters(&c, &p) == 0 && NAME_step(&c, &input, &u) == 0);
    CHECK((fabsf(u - 0.25f) < 1e-3f) == is_bumpless);
    return 0;
}
"""


def test_every_controller_bears_bad_input_and_changes_its_gain_without_a_bump(tmp_path):
    lines = ["#include <math.h>", "#include <stdio.h>", "#include <string.h>"]
    lines.append('#define CHECK(x) do { if (!(x)) return printf("%s: %s\\n", __func__, #x); } while (0)')
    names, calls = list(pendulum().controllers), []
    for name in names:
        write(tmp_path, code(pendulum(), LIMITED | PID | {"controller": name}, name, "float32"))
        gain = "pid_kp" if name == "pid" else "k_p" if name.endswith("_pi") else "epsilon"
        spare = "pid_ki" if name == "pid" else "k_i" if name.endswith("_pi") else "actuator_min"
        lines += [f'#include "{name}.h"', BEHAVIOUR.replace("NAME", name).replace("GAIN", gain).replace("SPARE", spare)]
        calls.append(f"behaves_{name}({int(name not in ('single_loop', 'mfc_nonlinear'))});")
    (tmp_path / "main.c").write_text("\n".join([*lines, "int main(void) {", *calls, "}\n"]))
    assert len(names) == 8 and target.sanitised(tmp_path, "main.c", *(f"{name}.c" for name in names)) == ""


def test_the_car_on_a_changing_road_gives_the_studys_metrics(tmp_path):
    """Its model has an observer and a Schedule. The limit binds, and the sensors are noisy and late."""
    values = {"sample_time": 0.003, "torque_limit": 120, "hedge": 1, "noise.v_x": 1e-4, "delay_samples": 1}
    scenario = mfcjax.cruise.cycle(
        mfcjax.cruise.SpeedProfile.from_arrays([0, 1, 2], [14, 17, 15], "m/s"), mu={0.9: 0.6}, mu_hat={0.9: 0.5}
    )
    values |= {"settle_time": 0.5}
    metrics = ["peak_torque", "precision"]
    result = mfcjax.export(scenario, values, tmp_path, dtype="float64", metrics=metrics)
    expected = mfcjax.simulate(scenario, values, metrics=metrics).metrics
    assert result.verdict == "passed" and result.code == pytest.approx(jax.tree.map(float, expected), rel=1e-3)
    assert result.code["peak_torque"] == pytest.approx(120, rel=0.01)
    fields = re.search(r"at a sample. \*/(.*?)controller_input;", (tmp_path / "controller.h").read_text(), re.DOTALL)
    assert re.findall(r"_real (\w+)", fields[1]) == ["y", "dy", "omega_r", "v_x", "t", "reference"]
    target.sanitised(tmp_path, "-DCONTROLLER_SELFTEST_MAIN", "controller.c", "controller_selftest.c")


@pytest.fixture(scope="module")
def exported(stage):
    result = invoke("export", stage[0] / "out", "--set", "plant.place=0")
    assert result.exit_code == 0, result.output
    return stage[0] / "out" / "export", result.output


def test_results_give_the_best_design_that_keeps_the_limits(stage, exported):
    (folder, text), runs = exported, stage[1].sel({"plant.place": 0})
    kept = runs["peak_input"].where(runs["precision"] <= 0.0006)
    assert 1 < kept.count() < 4
    assert f"epsilon = {kept.idxmin().item()}" in text and "Passed in float32" in text
    assert "mfcjax export" in (stage[0] / "out" / "report.html").read_text(encoding="utf-8")
    for file in folder.glob("*.[ch]"):
        assert str(stage[0]) not in file.read_text(encoding="ascii")
    assert re.findall(r"#include (.*)", (folder / "controller.c").read_text()) == ['"controller.h"', "<math.h>"]
    target.sanitised(folder, "-DCONTROLLER_SELFTEST_MAIN", "controller.c", "controller_selftest.c")


@pytest.mark.skipif(not shutil.which("g++"), reason="g++ is not installed")
def test_the_header_is_valid_cpp(exported):
    target.output("g++", "-pedantic", "-Werror", "-fsyntax-only", "-x", "c++", "controller.h", folder=exported[0])


def test_the_best_design_is_the_best_at_its_worst(stage):
    study = stage[0] / "studies" / "free.toml"
    study.write_text(STUDY + "sweep = { plant.place = [1, 0], epsilon = [0.1, 0.8, 0.2] }")
    runs = mfcjax.run(study, out=stage[0] / "free")
    for record in mfcjax.findings(runs)["best"]:
        design = api.chosen(stage[0] / "free", {}, record["best in"], {})
        assert design.given["epsilon"] == record["epsilon"] == runs[record["best in"]].max("plant.place").idxmin()
        assert design.given["plant.place"] == 0 and "plant.place = 0" in design.notes[-1]


def test_the_code_says_in_how_many_draws_its_design_keeps_the_limits(stage, monkeypatch):
    """The stage starts at its drawn place, so that is its largest error."""
    monkeypatch.setattr("mfcjax.study.output_files.write_report", lambda *_: None)
    monkeypatch.setattr("mfcjax.analysis.signals.signal_batch", lambda _: None)
    study = stage[0] / "studies" / "drawn.toml"
    draws = "samples = 64\nsample = { plant.place = { uniform = [0, 1] } }\nlimits = { precision = 0.75 }"
    study.write_text(STUDY + draws)
    mfcjax.run(study, out=stage[0] / "drawn")
    with pytest.warns(mfcjax.StudyWarning, match="keeps the limits in 75 % of the draws"):
        export = mfcjax.export(stage[0] / "drawn", out=stage[0] / "drawn" / "c", dtype="float64")
    assert "75 % of the draws" in " ".join(export.files[0].read_text(encoding="utf-8").replace("*", "").split())


def test_a_design_that_was_tuned_across_an_axis_needs_no_pick(stage):
    study = stage[0] / "studies" / "across.toml"
    tune = 'tune = { objective = "precision", bounds = { epsilon = [0.2, 0.8] }, across = ["plant.place"], starts = 1 }'
    study.write_text(f"{STUDY}sweep = {{ plant.place = [1, 0] }}\n{tune}")
    found = mfcjax.run(study, out=stage[0] / "across")
    design = api.chosen(stage[0] / "across", {}, None, {})
    assert design.given["epsilon"] == found["epsilon"] and "plant.place = 0" in design.notes[-1]


@needs_the_target
def test_the_self_test_passes_on_a_cortex_m4f_unless_the_code_is_wrong(exported, tmp_path):
    shutil.copytree(exported[0], tmp_path, dirs_exist_ok=True)
    size, variables, needs = target.for_the_target(tmp_path, "controller.c")
    remainders = (tmp_path / "controller.h").read_text().count("_remainder;")  # each takes up to 8 instructions
    assert remainders == 5 and size - 32 * remainders < 2048 and variables == 0 and needs == ["expm1f", "sqrtf"]
    files = ["-DCONTROLLER_SELFTEST_MAIN", "controller.c", "controller_selftest.c"]
    assert target.emulated(tmp_path, *files) == 0
    text = (tmp_path / "controller.c").read_text()
    (tmp_path / "controller.c").write_text(text.replace(".k2 = 6.0f", ".k2 = 6.05f"))
    assert target.emulated(tmp_path, *files) > 0


def test_a_design_that_float32_spoils_is_caught(stage, tmp_path):
    """Near 4,000, floats are 0.0002 apart, which is about the error that the design holds."""
    far = {"plant.place": 4000, "reference.values1": 4000}
    with pytest.warns(mfcjax.StudyWarning, match="FAILED in float32.*float64.*it passes"):
        result = mfcjax.export(stage[0] / "studies" / "one.toml", far | {"t_end": 1}, tmp_path)
    assert result.verdict == "failed" and result.code["peak_input"] > 1.5 * result.study["peak_input"]
    assert "FAILED" in (tmp_path / "controller.h").read_text()


def test_an_unstable_loop_fails_though_the_limits_keep_its_run_bounded(stage, tmp_path):
    """The gain on ẏ is 6/ε. Over 2/T, each sample turns an error in ẏ into a larger one of the other sign."""
    chosen = ["--set", "epsilon=0.0025", "--set", "t_end=0.1", "--dtype", "float64"]
    result = invoke("export", stage[0] / "studies" / "one.toml", *chosen, "--out", tmp_path)
    assert result.exit_code == 1 and re.search("FAILED.*UNSTABLE.*The code alone: Passed", result.output)
    assert "UNSTABLE" in (tmp_path / "controller.h").read_text()


def test_a_margin_that_is_too_narrow_or_unknown_is_said(stage):
    """The model loop has both poles at −3. With an input of at least −0.5, a load of 1 allows no rest."""
    (study := stage[0] / "studies" / "margin.toml").write_text(STUDY + "limits.stability_margin.min = 4")
    design = api.chosen(study, {}, None, {})
    narrow, unknown = design.stability(), design.stability({"actuator.min": -0.5})
    assert narrow.margin == pytest.approx(3, rel=1e-3) and not narrow.is_unstable and not unknown.is_unstable
    assert list(design.stability_doubts(narrow)) == ["The design itself breaks the limit stability_margin ≥ 4."]
    assert "stability is unknown" in next(design.stability_doubts(unknown))


def test_an_error_that_is_next_to_nothing_may_move_unless_the_code_is_wrong(stage, tmp_path, monkeypatch):
    """After a step of 1, the study's error dies away. Floats near 1 are 1e-7 apart, so that of the C cannot."""
    one, settled = stage[0] / "studies" / "one.toml", {"reference.values1": 1, "t_end": 8, "settle_time": 7.5}
    with pytest.warns(mfcjax.StudyWarning, match="Passed in float32.*precision goes from.*under 0.001 %.*float64"):
        result = mfcjax.export(one, settled | {"sample_time": 0.01}, tmp_path)
    assert result.verdict == "passed" and 1e-5 > result.code["precision"] > 2 * result.study["precision"]
    miswrite(
        monkeypatch, "const controller_real request = ", "const controller_real request = (controller_real)1e-3 + "
    )
    with pytest.warns(mfcjax.StudyWarning, match="FAILED in float32.*float64 fails too"):
        mfcjax.export(one, settled | {"sample_time": 0.01, "epsilon": 0.25}, tmp_path)


def outcome(y=(0.0, 1.0), **metrics):
    floors = dict.fromkeys(metrics, 1e-8 * max(y))
    return Outcome("ok", metrics, floors, True, {"y": np.array(y)}, 0, np.zeros(0), np.zeros(0))


def test_what_is_negligible_goes_by_the_range_of_y_and_not_by_its_offset():
    for y in ((0.0, 1.0), (100.0, 101.0)):
        assert list(proof.negligible(outcome(y, a=0.0, b=0.0), outcome(y, a=0.9e-5, b=1.1e-5))) == ["a"]


def test_chance_excuses_a_metric_as_far_as_the_study_itself_scatters():
    def loop(**resolutions):
        others = iter([outcome(a=1.0, b=1.0), outcome(a=0.97, b=1.01), *[outcome(a=1.0, b=math.inf)] * 4])
        design = SimpleNamespace(resolutions=resolutions)
        return SimpleNamespace(law=SimpleNamespace(design=design), run=lambda *_: next(others))

    runs = outcome(a=1.0, b=1.0), outcome(a=1.05, b=1.05)
    assert list(proof.by_chance(loop(**{"resolution.y": 0.1}), *runs, ["a", "b"])) == ["a"]
    assert not proof.by_chance(loop(), *runs, ["a", "b"])


def test_a_limit_that_only_the_c_breaks_fails_the_proof(stage, tmp_path):
    """The limit lies between the study's value and that of the C, which are within 1 % of each other."""
    one, short = stage[0] / "studies" / "one.toml", {"t_end": 0.5}
    free = mfcjax.export(one, short, tmp_path)
    study, narrow = free.study["precision"], free.code["precision"]
    side = "max" if narrow > study else "min"
    (limited := one.with_stem("limited")).write_text(f"{STUDY}limits.precision.{side} = {(study + narrow) / 2}")
    with pytest.warns(mfcjax.StudyWarning, match="the limit precision . [0-9.e-]+ breaks.*sits on its limit"):
        assert mfcjax.export(limited, short, tmp_path).verdict == "failed"


@pytest.mark.parametrize(("wrong", "said"), [("9.2", "FAILED in float64"), ("nine", "does not compile this code")])
def test_wrong_c_fails_the_proof(stage, tmp_path, monkeypatch, wrong, said):
    miswrite(monkeypatch, ".k1 = 9.0", f".k1 = {wrong}")
    chosen = ["--set", "t_end=0.5", "--dtype", "float64"]
    result = invoke("export", stage[0] / "studies" / "one.toml", *chosen, "--out", tmp_path)
    assert result.exit_code == 1 and said in result.output


def test_without_a_compiler_the_code_is_unchecked_and_no_file_is_lost(stage, exported, tmp_path, monkeypatch):
    shutil.copytree(exported[0], tmp_path, dirs_exist_ok=True)
    (tmp_path / "controller.c").write_text("mine")
    with monkeypatch.context() as patch, pytest.warns(mfcjax.StudyWarning) as caught:
        patch.setenv("PATH", os.devnull)
        patch.delenv("CC", raising=False)
        result = mfcjax.export(stage[0] / "studies" / "one.toml", out=tmp_path)
    assert [str(warning.message)[:20] for warning in caught] == ["UNCHECKED: no C comp", "The folder holds fil"]
    assert (result.verdict, result.code) == ("unchecked", {}) and not (tmp_path / "controller_proof.png").exists()
    assert [file.read_text() for file in tmp_path.glob("previous/*/*")] == ["mine"]
    target.sanitised(tmp_path, "-DCONTROLLER_SELFTEST_MAIN", "controller.c", "controller_selftest.c")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["out"], "No design of these results keeps the limits.*under every condition.*--set epsilon=0.1`"),
        (["out", "--set", "plant.place=0.5"], "no such plant.place.*has 0, 1"),
        (["out", "--set", "plant.place=1"], "No design of these results keeps the limits"),
        (["out", "--set", "epsilom=1"], "Did you mean 'epsilon'"),
        (["out", "--set", "epsilon"], "NAME=VALUE"),
        (["out", "--best", "precison"], "Did you mean 'precision'"),
        (["studies/many.toml"], "several designs.*--set epsilon=0.1"),
        (["studies/one.toml", "--name", "a-b"], "letters, digits"),
        (["studies/one.toml", "--dtype", "half"], "float32, float64"),
        (["studies/one.toml", "--name", "time"], "hide the C library's own"),
        ([Path(__file__).parents[2] / "studies" / "oven" / "oven_fit.toml", "--set", "sample_time=1"], "no controller"),
        (["nowhere"], "does not exist"),
    ],
)
def test_it_says_what_to_give(stage, words, message, monkeypatch):
    monkeypatch.chdir(stage[0])
    result = invoke("export", *words)
    assert result.exit_code == 2 and re.search(message, result.output), result.output


def test_a_value_near_a_grid_point_means_itself_unless_it_is_a_rounding(stage):
    assert api.chosen(stage[0] / "out", {"plant.place": 0, "epsilon": 0.2001}, None, {}).given["epsilon"] == 0.2001
    assert [choice._index("k1", np.array([1 / 3, 2 / 3]), x) for x in (0.6667, 0.666667, 0.667)] == [1, 1, None]


def test_a_value_that_does_nothing_is_pointed_out(stage):
    design = api.chosen(stage[0] / "studies" / "one.toml", {"pid_kp": 3}, None, {})
    assert design.notes == ("pid_kp has no effect on mfc_observer in this study.",)


def test_a_continuous_design_needs_a_sample_time(tmp_path):
    with pytest.raises(mfcjax.InputError, match="no sample_time"):
        mfcjax.export(lag(), {"epsilon": 0.1}, tmp_path)
    assert not list(tmp_path.iterdir())


class Own(mfcjax.AbstractController):
    """A lag on a saturating error: ṡ = (tanh(gain · e) − s) / 0.1, and u = s."""

    gain: float = 2.0
    measures_only_y = True

    def initial_state(self, model, estimate, desired):
        return {"int": 0.0}

    def __call__(self, t, state, model, estimate, desired):
        return state["int"], {"int": (self.shaped(self.gain * (desired[0] - estimate)) - state["int"]) / 0.1}

    def shaped(self, error):
        return jnp.tanh(error)


class Searching(Own):
    def shaped(self, error):
        return jax.lax.while_loop(lambda x: x > 1, lambda x: x - 1, error)


class Probit(Own):
    def shaped(self, error):
        return jax.scipy.special.erfinv(error / 9)


class Scheduled(Own):
    """Its own guard lets the `width` be 0."""

    level: mfcjax.Schedule = None
    width: float = 1.0
    teeth: float = mfcjax.parameter(3.0, whole=True)

    def __call__(self, t, state, model, estimate, desired):
        soft = jnp.where(self.width > jnp.abs(estimate), estimate / self.width, 1.0)
        return self.level(t) * soft / (self.teeth * jnp.cos(estimate)), {"int": 0.0}


def with_own(law):
    return mfcjax.Scenario(cases.Pendulum(), mfcjax.SetPoint(1.0), t_end=1, controllers={"own": law})


def test_a_users_own_law_follows_its_closed_form():
    built = Built(code(with_own(Own()), {"controller": "own", "sample_time": 0.01}))
    commands = built.replayed(np.tile([0.25, 1.0, 0.0, 0.0], (30, 1)))[:, 0, 1]
    np.testing.assert_allclose(commands, np.tanh(1.5) * -np.expm1(-0.1 * np.arange(30)), rtol=1e-12)


def test_the_c_refuses_the_parameters_that_python_does_and_those_that_it_must_divide_by():
    law = Scheduled(level=mfcjax.Schedule([0.2, 0.4], [1.0, 2.0, 3.0]))
    built = Built(code(with_own(law), {"controller": "own", "sample_time": 0.01}))
    cases = [("width", 0, 0), ("teeth", 4, 0), ("teeth", 0, 2), ("teeth", 2.5, 2), ("level.times1", 0.4, 0)]
    for name, value, status in [*cases, ("level.times1", 0.5, 2)]:
        (key,) = (key for key in built.code.law.parameters if key.endswith(name))
        assert built.init(built.controller(), [0.0] * 5, {key: value}) == status, (name, value)


@pytest.mark.parametrize(("law", "what"), [(Searching, "`while`, a loop without a fixed"), (Probit, "`erf_inv`")])
def test_what_c_cannot_say_is_refused_with_the_users_line(law, what):
    line = law.shaped.__code__.co_firstlineno + 1
    with pytest.raises(mfcjax.InputError, match=rf"{what}.*\(test_export.py, line {line}\)"):
        code(with_own(law()), {"controller": "own", "sample_time": 0.01})
