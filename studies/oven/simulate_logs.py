"""Write the example's two logs. They are simulated, by SciPy, from the true values below: no rig was measured."""

from pathlib import Path

import numpy as np
from scipy import signal

GAIN, AIR_LAG, ELEMENT_LAG, DEAD_TIME, SENSOR_OFFSET = 1.8, 240.0, 25.0, 6.4, 0.7
SAMPLES, FINE = 900, 10  # at 2 s, each simulated in so many steps


def write(name: str, rng: np.random.Generator) -> None:
    time = 2.0 * np.arange(SAMPLES)
    power = np.append(0, rng.integers(10, 80, 12))[((time + 100) // 160).astype(int)]
    arriving = np.append(np.zeros(round(DEAD_TIME * FINE / 2)), np.repeat(power, FINE))[: SAMPLES * FINE]
    oven = signal.lti([GAIN], np.polymul([AIR_LAG, 1], [ELEMENT_LAG, 1]))
    rise = signal.lsim(oven, arriving, np.arange(len(arriving)) * 2 / FINE, interp=False)[1][::FINE]
    draught = signal.lfilter([0.1], [1, -0.97], rng.standard_normal(SAMPLES))
    measured = 20 + rise + SENSOR_OFFSET + draught + 0.1 * rng.standard_normal(SAMPLES)
    rows = (f"{t:g},{u},{y:.2f}\n" for t, u, y in zip(time, power, measured, strict=True))
    header = "# Simulated by simulate_logs.py\ntime (s),power (%),temperature (degC)\n"
    Path(__file__).with_name(name).write_text(header + "".join(rows), encoding="utf-8")


if __name__ == "__main__":
    for seed, name in enumerate(["first_test.csv", "second_test.csv"]):
        write(name, np.random.default_rng(seed))
