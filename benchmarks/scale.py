"""Whole commands: the memory and time of large studies."""

import tempfile
from pathlib import Path

from common import STUDY, table, whole_command

DRAWS = """scenario = "acceleration"
metrics = ["peak_torque", "precision"]
samples = {0}
set.epsilon = 0.05
limits.precision = 0.4
sample = {{ mu.uniform = [0.5, 1], plant.m.normal = [1950, 100], plant.k_c.normal = [5300, 106] }}
"""

with tempfile.TemporaryDirectory() as folder:

    def run(study):
        Path(folder, "study.toml").write_text(study)
        return whole_command("-m", "mfcjax", "run", "study.toml", cwd=folder, MFCJAX_CACHE=folder)

    run(STUDY.format(4, 4, 4))
    run(DRAWS.format(64))  # these two compile the kernels
    large = {
        "sweep, 400,000 runs": run(STUDY.format(100, 100, 20)),
        "sweep, 4,000,000 runs": run(STUDY.format(100, 100, 200)),
        "Monte Carlo, 400,000 runs": run(DRAWS.format(400_000)),
        "Monte Carlo, 4,000,000 runs": run(DRAWS.format(4_000_000)),
    }
    table(("", "seconds", "peak memory, MB"), *((label, f"{s:.0f}", f"{mb:.0f}") for label, (s, mb) in large.items()))
