"""Whole commands: a first and a second start, and the memory and time of large studies."""

import tempfile
from pathlib import Path

from common import table, whole_command

STUDY = """scenario = "acceleration"
metrics = ["peak_torque", "precision"]
[sweep]
controller = ["mfc", "single_loop"]
epsilon = {{ log = [{0}, 0.25], n = {1} }}
inconsistency_kmh = {{ linear = [-20, 20], n = {2} }}
mu = {{ linear = [0.5, 1], n = {3} }}
"""
DRAWS = """scenario = "acceleration"
metrics = ["peak_torque", "precision"]
samples = {0}
set.epsilon = 0.05
limits.precision = 0.4
sample = {{ mu.uniform = [0.5, 1], plant.m.normal = [1950, 100], plant.k_c.normal = [5300, 106] }}
"""
CASADI = "import common, peers; peers.casadi_cvodes()(common.standard_rows(4))"

with tempfile.TemporaryDirectory() as folder:

    def run(study):
        Path(folder, "study.toml").write_text(study)
        return whole_command("-m", "mfcjax", "run", "study.toml", cwd=folder, MFCJAX_CACHE=folder)

    seconds = {
        "`mfcjax --help`": whole_command("-m", "mfcjax", "--help")[0],
        "the first study, 4,096 runs": run(STUDY.format(0.03, 16, 16, 8))[0],
        "a second study with other values, 16,384 runs": run(STUDY.format(0.02, 16, 16, 32))[0],
        "a CasADi script for the second study, without figures": whole_command("-c", CASADI, cwd=Path(__file__).parent)[
            0
        ],
    }
    table(("", "seconds"), *((label, f"{s:.1f}") for label, s in seconds.items()))
    run(DRAWS.format(64))  # compiles the kernel of the bands over time
    large = {
        "sweep, 400,000 runs": run(STUDY.format(0.02, 100, 100, 20)),
        "sweep, 4,000,000 runs": run(STUDY.format(0.02, 100, 100, 200)),
        "Monte Carlo, 400,000 runs": run(DRAWS.format(400_000)),
        "Monte Carlo, 4,000,000 runs": run(DRAWS.format(4_000_000)),
    }
    table(("", "seconds", "peak memory, MB"), *((label, f"{s:.0f}", f"{mb:.0f}") for label, (s, mb) in large.items()))
