"""What float32 and a small processor's compiler may do to the exported C."""

import functools
import shutil
import subprocess

import jax.numpy as jnp
import numpy as np
import pytest
import target

import mfcjax
from mfcjax.exporting import api
from mfcjax.exporting.build import Built
from mfcjax.exporting.code import Code
from mfcjax.exporting.law import Law

pytestmark = pytest.mark.skipif(not shutil.which("gcc"), reason="gcc is not installed")


class Oven(mfcjax.AbstractPhysicalPlant):
    def x0(self):
        return [20.0, 20.0]

    def f(self, x, u):
        return [(20 + 1.8 * u - x[0]) / 25, (x[0] - x[1]) / 240]

    def h(self, x):
        return x[1]


class Clamped(mfcjax.AbstractController):
    """An integral that stops at 2."""

    measures_only_y = True

    def initial_state(self, model, estimate, desired):
        return 1.0

    def __call__(self, t, state, model, estimate, desired):
        return state, desired[0] - estimate

    def advanced(self, past, estimate, command):
        return jnp.minimum(past.summed(), 2.0)


class Leaky(Clamped):
    def advanced(self, past, estimate, command):
        return 0.99999 * past.state + 1e-5 * (past.state if estimate is None else estimate)


@functools.cache
def oven():
    own = {"clamped": Clamped(), "leaky": Leaky()}
    return mfcjax.Scenario(Oven(), mfcjax.SetPoint(100.0), k=[1e-4, 0.02], t_end=900, controllers=own)


def written(folder, scenario, values, dtype="float32"):
    code = Code(Law(api.chosen(scenario, values, None, {})), "c", dtype)
    for name, text in code.files().items():
        (folder / name).write_text(text)
    return code


HOLD = """
#include <stdio.h>
#include "c.h"

int main(void)
{
    double element = 20, air = 20;
    c_controller controller;
    c_input input = {.reference = {100}};
    for (long i = 0; i < 5000000; ++i) {
        float u;
        READ;
        if ((i == 0 && c_init(&controller, &c_defaults, &input)) || c_step(&controller, &input, &u)) return 1;
        air += 0.001 * (element - air) / 240;
        element += 0.001 * (20 + 1.8 * u - element) / 25;
    }
    printf("%.6f", air);
    return 0;
}
"""


@pytest.mark.parametrize(
    ("values", "reading"),
    [
        ({"controller": "pid", "pid_kp": 2, "pid_ki": 0.008}, "input.y = air"),
        ({"controller": "mfc_observer", "epsilon": 0.41}, "input.y = air"),
        ({"controller": "mfc_nonlinear", "epsilon": 0.41}, "input.x1 = element, input.x2 = air"),
    ],
)
def test_the_oven_settles_at_its_set_point_over_five_million_steps(values, reading, tmp_path):
    """Near 100, floats are 8e-6 apart. At 1 kHz, a state's increment is less than that long before it has arrived."""
    written(tmp_path, oven(), values | {"sample_time": 0.001, "actuator.min": 0, "actuator.max": 100, "hedge": 1})
    (tmp_path / "main.c").write_text(HOLD.replace("READ", reading))
    target.output("gcc", "-O2", "main.c", "c.c", "-lm", folder=tmp_path)
    assert float(target.output("./a.out", folder=tmp_path)) == pytest.approx(100, abs=0.001)


def test_a_users_integral_under_a_limit_loses_no_increment(tmp_path):
    """Each increment is a twelfth of the distance between floats. What the limit cut off does not come back."""
    built = Built(written(tmp_path, oven(), {"controller": "clamped", "sample_time": 0.001}))
    errors = np.repeat([1e-5, 777.7, -1e-5], [1000, 3, 1001])
    commands = built.replayed(np.outer(errors, [0, 1, 0, 0]))[:, 0, 1]
    assert commands[[1000, -1]] == pytest.approx([1 + 1e-5, 2 - 1e-5], abs=1.2e-7)


def test_a_users_slow_filter_follows_its_closed_form(tmp_path):
    built = Built(written(tmp_path, oven(), {"controller": "leaky", "sample_time": 0.001}))
    commands = built.replayed(np.tile([1.001, 0, 0, 0], (2001, 1)))[:, 0, 1]
    assert commands[-1] == pytest.approx(1.001 - 0.001 * 0.99999**2000, abs=1.2e-7)


class Rubbing(mfcjax.AbstractPhysicalPlant):
    width: float = 1e-25

    def x0(self):
        return [1.0]

    def f(self, x, u):
        return [u - x[0] / (jnp.abs(x[0]) + 1e-300) - x[0] * self.width**2]

    def h(self, x):
        return x[0]


@pytest.fixture(scope="module")
def rubbing(tmp_path_factory):
    folder, scenario = tmp_path_factory.mktemp("rubbing"), mfcjax.Scenario(Rubbing(), mfcjax.SetPoint(2.0), t_end=1)
    with pytest.warns(mfcjax.StudyWarning) as caught:
        result = mfcjax.export(scenario, {"controller": "single_loop", "sample_time": 0.01}, folder, "c")
    assert result.verdict == "passed"
    return folder, " ".join(str(warning.message) for warning in caught)


AT_REST = """
#include "c.h"

int main(void)
{
    const c_input input = {0};
    c_controller controller;
    float u;
    return c_init(&controller, &c_defaults, &input) || c_step(&controller, &input, &u) || u != 0;
}
"""


def test_a_constant_that_underflows_is_not_silently_0(rubbing):
    folder, said = rubbing
    for text in (said, " ".join((folder / "c.h").read_text().replace(" * ", " ").split())):
        assert "1.18e-38 for 1e-300" in text and "= 1e-50 (from model_width)" in text
    (folder / "main.c").write_text(AT_REST)
    target.sanitised(folder, "main.c", "c.c")


@pytest.mark.parametrize(
    ("flags", "status"), [([], 0), (["-ffinite-math-only", "-U__FINITE_MATH_ONLY__"], 101 + 1)], ids=["ieee", "no NaN"]
)
def test_the_self_test_shows_a_compiler_that_quietly_ignores_nan(rubbing, flags, status):
    """The run has 101 samples, and the one with the NaN comes after them."""
    target.output("gcc", "-O2", *flags, "-DC_SELFTEST_MAIN", "c.c", "c_selftest.c", "-lm", folder=rubbing[0])
    assert subprocess.run(["./a.out"], cwd=rubbing[0]).returncode == status


class Tabled(Rubbing):
    def f(self, x, u):
        return [u - jnp.interp(x[0], np.linspace(0, 3, 40), np.linspace(0, 3, 40) ** 2)]


@pytest.mark.parametrize(
    ("dtype", "flags", "message"),
    [
        ("float64", ["-U__DBL_MANT_DIG__", "-D__DBL_MANT_DIG__=24"], "needs a double of 64 bits"),
        ("float32", ["-U__INT_MAX__", "-D__INT_MAX__=32767"], "needs an int of 32 bits"),
        ("float32", ["-funsafe-math-optimizations"], "would drop the sums' remainders"),
    ],
)
def test_it_does_not_compile_where_it_would_compute_something_else(tabled, dtype, flags, message, tmp_path):
    """The macros are those of avr-gcc."""
    for name, text in Code(tabled, "c", dtype).files().items():
        (tmp_path / name).write_text(text)
    target.output("gcc", *target.STRICT, "-fsyntax-only", "c.c", folder=tmp_path)
    done = subprocess.run(["gcc", *flags, "-E", "c.c"], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode != 0 and message in done.stderr


@pytest.fixture(scope="module")
def tabled():
    return Law(api.chosen(mfcjax.Scenario(Tabled(), mfcjax.SetPoint(2.0), t_end=1), {"sample_time": 0.01}, None, {}))
