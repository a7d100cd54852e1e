"""The exported C: what it takes of a Cortex-M4F, and every controller's proof on four plants.

    python benchmarks/export.py [cost] [proofs [PLANT ...]]

The counts come from arm-none-eabi-gcc and QEMU, and do not depend on this machine's clock.
"""

import re
import shutil
import sys
import tempfile
import warnings
from pathlib import Path

import control
import equinox as eqx
import jax.numpy as jnp
import numpy as np

import mfcjax

HERE = Path(__file__).parent
sys.path[:0] = [str(HERE.parent / "tests" / "support"), str(HERE.parent / "studies")]

import target  # noqa: E402
from arm import Arm  # noqa: E402
from servo import Servo  # noqa: E402

STEPS = 200
DRIVER = """
{declarations}
static volatile float sink;
int main(void)
{{
    static {name}_controller controller;
    {name}_input input = {{0}};
    float command;
    {init};
    for (int i = 0; i < {steps}; ++i) {{
        for (unsigned j = 0; j < sizeof input / sizeof(float); ++j) {{
            ((float *)&input)[j] = 1e-5f * (float)((i + j) % 7);
        }}
        if ({name}_step(&controller, &input, &command)) {{
            return 255;
        }}
        sink = command;
    }}
    return sizeof controller / 4;
}}
"""


class Tabled(Servo):
    """Its friction is measured, and lies in a table."""

    speeds: np.ndarray = eqx.field(default=None)
    frictions: np.ndarray = eqx.field(default=None)

    def f(self, x):
        return [x[1], -jnp.interp(x[1], self.speeds, self.frictions)]


def pi(order, pole):
    k = mfcjax.gains_from_poles([-pole] * (order + 1))
    return mfcjax.PI(a=(0.0, *k[2:]), b0=1.0, k_p=k[1], k_i=k[0])


def limited(low, high, period, **more):
    return {"sample_time": period, "actuator.min": low, "actuator.max": high, "hedge": 1, "anti_windup": 3, **more}


def plants():
    """Each with limits that bind, and the hedge."""
    speeds = np.linspace(-2, 2, 201)
    table = Tabled(speeds=speeds, frictions=speeds + 0.3 * np.tanh(5 * speeds))
    arm = {"model": Arm(m=0.36), "k": mfcjax.gains_from_poles([-8] * 4), "epsilon": 0.3, "pi": pi(4, 20)}
    second = {"k": [9, 6], "t_end": 6, "settle_time": 2, "pi": pi(2, 8)}
    pid = {"pid_kp": 30, "pid_ki": 30, "pid_kd": 8}
    return {
        "car": (mfcjax.cruise.acceleration(), limited(-200, 250, 0.001, pid_kp=20, pid_ki=10)),
        "arm": (
            mfcjax.Scenario(Arm(), mfcjax.SetPoint([0.5]), t_end=2, settle_time=1, **arm),
            limited(-0.6, 0.6, 0.0005, pid_kp=2, pid_ki=3),
        ),
        "table": (mfcjax.Scenario(table, mfcjax.SetPoint(1), **second), limited(-2, 2, 0.002, **pid)),
        "transfer": (
            mfcjax.Scenario(control.tf([1, 3], [1, 3, 4, 2]), mfcjax.SetPoint(1), **second),
            limited(-2, 2, 0.002, delay_samples=1, **pid),
        ),
    }


def instructions(folder, name, source):
    """The mean of those from a step's call to its return, with what it calls, and the bytes of the controller."""
    words = target.emulated(
        folder, "-std=c99", "driver.c", source, logging=["-singlestep", "-d", "exec,nochain", "-D", "log"]
    )
    assert 0 < words < 255
    count, is_inside = 0, False
    for line in (folder / "log").read_text().splitlines():
        function = line.rpartition(" ")[2]
        is_inside = function == f"{name}_step" or (is_inside and function != "main")
        count += is_inside
    return round(count / STEPS), 4 * words


def cost(folder):
    scenario = mfcjax.Scenario(Servo(), mfcjax.Spline.smoothstep([0, 3], [0, 1]), k=[9, 6], t_end=6, pi=pi(2, 8))
    design = {"sample_time": 0.001, "actuator.min": -3, "actuator.max": 3, "pid_kp": 30, "pid_ki": 30, "pid_kd": 8}
    cases = {name: (scenario, design | {"controller": name}) for name in scenario.controllers}
    cases["mfc_observer, hedged"] = scenario, design | {"controller": "mfc_observer", "hedge": 1}
    cases["mfc, the car"] = mfcjax.cruise.acceleration(), {"sample_time": 0.001, "torque_limit": 400}
    print(
        "| controller | code, -O2 | code, -Os | state | instructions a step | needs | self-test |\n"
        + "| --- " * 7
        + "|"
    )

    def row(label, name, source, passed):
        (fast, _, needs), (small, _, _) = (target.for_the_target(folder, source, level) for level in ("-O2", "-Os"))
        count, state = instructions(folder, name, source)
        print(f"| {label} | {fast:,} | {small:,} | {state} | {count} | {', '.join(needs)} | {passed} |", flush=True)

    for label, (scenario, values) in cases.items():
        mfcjax.export(scenario, values, folder, "c")
        passed = target.emulated(folder, "-DC_SELFTEST_MAIN", "c.c", "c_selftest.c") == 0
        init = "c_init(&controller, &c_defaults, &input)"
        (folder / "driver.c").write_text(DRIVER.format(name="c", declarations='#include "c.h"', init=init, steps=STEPS))
        row(label, "c", "c.c", "passes" if passed else "FAILS")

    shutil.copy(HERE / "mfc_observer.c", folder / "hand.c")
    text = (folder / "hand.c").read_text()
    declared = re.sub(r"(?ms)^\{.*?^\}", ";", text)  # without the functions' bodies
    init = "hand_init(&controller, &input, 0.001f, 9.0f, 6.0f, 0.15f, 1.0f, 3.0f)"
    (folder / "driver.c").write_text(DRIVER.format(name="hand", declarations=declared, init=init, steps=STEPS))
    row("mfc_observer by hand", "hand", "hand.c", "")


def proofs(folder, asked):
    """The C in float64 against `simulate`, and its self-test under the strict flags and the sanitisers."""
    print("| plant | controller | verdict | largest change, in parts of the promise |\n" + "| --- " * 4 + "|")
    for plant, (scenario, values) in plants().items():
        for controller in scenario.controllers if plant in asked or not asked else ():
            design = values | {"controller": controller}
            result = mfcjax.export(scenario, design, folder, "c", "float64")
            studied = mfcjax.simulate(scenario, design).metrics
            worst = max(abs(result.code.get(name, np.nan) / value - 1) / 1e-3 for name, value in studied.items())
            if result.code:
                target.sanitised(folder, "-DC_SELFTEST_MAIN", "c.c", "c_selftest.c")
            print(f"| {plant} | {controller} | {result.verdict} | {worst:.1g} |", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", mfcjax.StudyWarning)
    words = sys.argv[1:] or ["cost", "proofs"]
    with tempfile.TemporaryDirectory() as scratch:
        if "cost" in words:
            cost(Path(scratch))
        if "proofs" in words:
            proofs(Path(scratch), set(words) - {"cost", "proofs"})
