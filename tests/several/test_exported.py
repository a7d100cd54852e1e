"""The C of controllers with several inputs and outputs."""

import functools
import math
import re
import shutil

import jax.numpy as jnp
import numpy as np
import pytest
import target
from several import LAWS, MIXED, OWN, PID, Fading, arm, both, each_alone

import mfcjax
from mfcjax.exporting import api
from mfcjax.exporting.build import Built
from mfcjax.exporting.code import Code
from mfcjax.exporting.law import Law

pytestmark = [
    pytest.mark.skipif(not shutil.which("gcc"), reason="gcc is not installed"),
    pytest.mark.usefixtures("no_unasked_margins"),
]

T = 0.002
OK, BAD_INPUT, BAD_PARAMETERS, SINGULAR = 0, 1, 2, 5


def law_of(scenario, values):
    return Law(api.chosen(scenario, values, None, {}))


@functools.cache
def of_both(controller):
    """The C, with its inputs mixed unless it is the PID's; that mixing; and each loop's metrics by itself."""
    is_pid = controller == "pid"
    values, expected = each_alone({"controller": controller, "sample_time": T}, PID if is_pid else OWN)
    built = Built(Code(law_of(both(), values if is_pid else values | MIXED), "both", "float64"))
    return built, np.eye(2) if is_pid else np.array([[0, 2], [-1, 0.5]]), expected


def reading(built, t, x):
    sensors = {"x1": x[0], "x2": x[1], "x3": x[2], "angle.y": x[0], "level.y": x[2]}
    references = [math.sin(2 * t), 2 * math.cos(2 * t), -4 * math.sin(2 * t), 2, 0]
    return [*(sensors[name] for name in built.code.law.sensors), *references]


@pytest.mark.parametrize("name", LAWS)
def test_the_c_of_two_mixed_loops_gives_what_each_gives_alone(name):
    """The plant is written again here, and advanced by the midpoint rule."""

    def rate(x, torque, inflow):
        return np.array([x[1], 2 * torque - 3.5 * math.sin(x[0]) - 0.5 * x[1], 0.5 * inflow - 1.2 * x[2]])

    built, mixing, expected = of_both(name)
    x, controller = np.array([0.2, 0, 1] if name == "pid" else [-0.4, 0, 2.2]), built.controller()
    assert built.init(controller, reading(built, 0, x), {}) == OK
    inputs, errors = [], []
    for t in T * np.arange(1501):
        status, commands = built.step(controller, reading(built, t, x))
        assert status == OK
        inputs.append(u := mixing @ commands)
        errors.append([x[0] - math.sin(2 * t), x[2] - 2])
        x = x + T * rate(x + T / 2 * rate(x, *u), *u)
    np.testing.assert_allclose([np.abs(inputs).max(0), np.abs(errors[1000:]).max(0)], expected, rtol=2e-3)


@pytest.mark.parametrize(
    ("name", "changes", "is_bumpless"),
    [
        ("mfc", {"angle.epsilon": 0.2, "level.epsilon": 0.1}, [True, True]),
        ("mfc", {"angle.epsilon": 0.2, "level.epsilon": 0.9}, [True, False]),
        ("single_loop_pi", {"angle.k_p": 5, "level.k_p": 2}, [True, True]),
        ("single_loop_pi", {"angle.k_p": 5, "angle.k_i": 0, "level.k_p": 2}, [False, True]),
        ("mfc_observer", {"angle.epsilon": 0.2, "level.k1": 9}, [True, True]),
        ("pid", {"angle.pid_kp": 5, "level.pid_kp": 2}, [True, True]),
        ("single_loop", {"angle.epsilon": 0.2, "level.epsilon": 0.1}, [False, False]),
    ],
)
def test_each_loop_that_can_takes_up_its_own_bump(name, changes, is_bumpless):
    """So short a sample leaves the states where they are. The next commands then show the bump alone."""
    built, mixing, _ = of_both(name)
    controller, row, brief = built.controller(), reading(built, 0.3, [0.1, 0.2, 1.5]), {"sample_time": 1e-9}
    built.init(controller, reading(built, 0.3, [0.3, 0.2, 1.0]), brief)
    _, before = built.step(controller, row)
    assert built.set_parameters(controller, brief | changes) == OK
    status, after = built.step(controller, row)
    assert status == OK and list(np.isclose(mixing @ after, mixing @ before, rtol=1e-4)) == is_bumpless
    assert max(map(abs, controller.state)) < 1e6


@pytest.mark.parametrize(
    ("name", "entries"),
    [
        ("mfc", ["model.mixing11", "model.mixing12", "model.mixing21", "model.mixing22"]),
        ("mfc_observer", [f"{y}.{u}.observer_b" for y in ("angle", "level") for u in ("first", "second")]),
    ],
)
def test_parameters_that_make_the_matrix_singular_are_refused(name, entries):
    """The rows are in proportion, but rounding leaves a pivot that is not 0."""
    built, _, _ = of_both(name)
    row = reading(built, 0, [0, 0, 0])
    for last, status in ((2.1, BAD_PARAMETERS), (2.2, OK)):
        assert built.init(built.controller(), row, dict(zip(entries, (0.1, 0.3, 0.7, last), strict=True))) == status


class Folding(Fading):
    """B is singular where cos x₁ is 0, and where x₂ is 3. Its inputs and outputs differ in size by `scale`."""

    scale: float = 1e6

    def f(self, x, u):
        first, second = self.scale * u[0], u[1] / self.scale
        return [jnp.cos(x[0]) * (first + 0.1 * x[1] * second), self.scale * (0.7 * first + 0.21 * second)]


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_singular_matrix_gives_a_status_and_holds_the_commands(dtype, folding):
    built = Built(Code(folding, "folding", dtype))
    controller, references = built.controller(), [1.0, 0.0, 1.0, 0.0]
    built.init(controller, [0.0, 0.0, *references], {})
    for regular in ([0.0, 0.0], [1.57, 0.0], [0.0, 2.99], [2.0, 4.0]):
        status, held = built.step(controller, [*regular, *references])
        assert status == OK
    state = bytes(controller)
    for x, status in (([math.pi / 2, 0.0], SINGULAR), ([0.3, 3.0], SINGULAR), ([math.nan, 0.0], BAD_INPUT)):
        assert built.step(controller, [*x, *references]) == (status, held) and bytes(controller) == state


@pytest.fixture(scope="module")
def folding():
    scenario = mfcjax.Scenario(Folding(), dict.fromkeys(Folding.outputs, mfcjax.SetPoint(1.0)), t_end=1)
    return law_of(scenario, {"controller": "single_loop", "sample_time": T})


@pytest.fixture(scope="module")
def exported_arm(tmp_path_factory):
    folder = tmp_path_factory.mktemp("arm")
    values = {"sample_time": T, "epsilon": 0.3, "elbow.epsilon": 0.2, "actuator.max": 8, "hedge": 1}
    return folder, mfcjax.export(arm(), values | {"t_end": 2, "settle_time": 1}, folder, "arm")


def test_the_arm_passes_its_proof_with_a_field_for_each_channel(exported_arm):
    folder, result = exported_arm
    assert result.verdict == "passed" and result.study["tau1.peak_input"] > 8
    assert result.code == pytest.approx(result.study, rel=1e-4)
    defaults = dict(re.findall(r"\.(\w+) = (.*)f,", (folder / "arm.c").read_text()))
    fields = ("shoulder_epsilon", "elbow_epsilon", "elbow_k1", "tau1_actuator_max", "tau2_actuator_max")
    assert [float(defaults[field]) for field in fields] == [0.3, 0.2, 9, 8, 8]


USE = """
#include <stdio.h>
#include "arm.h"

int main(void)
{
    const arm_input input = {.shoulder_reference = {1.0f, 0.0f, 0.0f}, .elbow_reference = {0.5f, 0.0f, -0.5f}};
    arm_controller controller;
    float torques[ARM_COMMANDS];
    if (arm_init(&controller, &arm_defaults, &input) != ARM_OK || arm_step(&controller, &input, torques) != ARM_OK) {
        return 1;
    }
    printf("%f %f ", (double)torques[ARM_COMMAND_TAU1], (double)torques[ARM_COMMAND_TAU2]);
    printf("%f", (double)controller.state.tau1_request);
    return 0;
}
"""


def test_the_arms_first_torques_are_its_mass_matrix_times_the_model_loops_accelerations(exported_arm):
    folder, _ = exported_arm
    (folder / "use.c").write_text(USE)
    tau1, tau2 = np.array([[3.957, 0.438], [0.438, 0.196]]) @ [4 * 1, 9 * 0.5 - 0.5]
    found = list(map(float, target.sanitised(folder, "use.c", "arm.c").split()))
    assert found == pytest.approx([8, tau2, tau1], rel=1e-5)


@pytest.mark.skipif(bool(target.MISSING), reason=f"not installed: {', '.join(target.MISSING)}")
def test_the_self_test_on_a_cortex_m4f_judges_each_input_by_its_own_size(exported_arm, tmp_path):
    """The second torque is spoilt by less than the first one may differ."""
    shutil.copytree(exported_arm[0], tmp_path, dirs_exist_ok=True)
    assert target.for_the_target(tmp_path, "arm.c")[1:] == (0, ["cosf", "sinf"])
    files = ["-DARM_SELFTEST_MAIN", "arm.c", "arm_selftest.c"]
    assert target.emulated(tmp_path, *files) == 0
    first, second = map(float, re.findall(r"_tolerance = (.*)f;", (tmp_path / "arm_selftest.c").read_text()))
    assert second < first / 2
    text = (tmp_path / "arm.c").read_text()
    (tmp_path / "arm.c").write_text(text.replace("= state->tau2_command;", f"= state->tau2_command + {0.8 * first}f;"))
    assert target.emulated(tmp_path, *files) > 0
