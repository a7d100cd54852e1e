"""A map of 65,536 runs with the four margins and without, beside python-control's `stability_margins`.

Arguments choose among the workloads. python-control gets the loop at rest, ready made: one moment, and no simulation.
"""

import functools
import sys
import warnings
from pathlib import Path

import control
import numpy as np
from common import medians, table, timed

import mfcjax

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))
from cases import pendulum
from servo_axis import RIG, axis

MARGINS = ["phase_margin", "gain_margin", "delay_margin", "sensitivity_peak"]
SIDE = 256
WORKLOADS = {  # the scenario, its fixed values, the map's axes, and the input's peak
    "car": (
        mfcjax.cruise.acceleration,
        {},
        {"epsilon": np.geomspace(0.02, 0.25, SIDE), "inconsistency_kmh": np.linspace(-20, 20, SIDE)},
        "peak_torque",
    ),
    "axis": (
        axis,
        RIG,
        {"epsilon": np.geomspace(0.02, 1, SIDE), "observer_epsilon": np.geomspace(5e-4, 0.05, SIDE)},
        "peak_input",
    ),
    "pendulum": (
        pendulum,
        {"actuator.lag": 0.01},
        {"epsilon": np.geomspace(0.05, 1, SIDE), "plant.weight": np.linspace(6, 12, SIDE)},
        "peak_input",
    ),
}


def python_control(scenario, fixed, axes):
    """Seconds a loop, along the map's diagonal."""
    points = [{name: values[i] for name, values in axes.items()} for i in range(0, SIDE, 16)]
    loops = [control.ss(*mfcjax.open_loop(scenario, fixed | point)) for point in points]
    return timed(lambda: [control.stability_margins(loop) for loop in loops])[0] / len(loops)


def row(name):
    make, fixed, axes, peak = WORKLOADS[name]
    scenario, plain = make(), [peak, "precision"]
    maps = {
        kind: functools.partial(mfcjax.sweep, scenario, axes, set=fixed, metrics=metrics)
        for kind, metrics in (("without", plain), ("with", plain + MARGINS))
    }
    medians(maps, 1)  # it compiles
    seconds, peer = medians(maps, 3), python_control(scenario, fixed, axes) * SIDE**2
    ratio = seconds["with"] / seconds["without"]
    return name, f"{seconds['without']:.2f}", f"{seconds['with']:.2f}", f"**{ratio:.1f}**", f"{peer:.0f}"


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    heading = "map", "without margins, s", "with all four, s", "ratio", "python-control at rest alone, s"
    table(heading, *map(row, sys.argv[1:] or WORKLOADS))
