"""The speed of the devices that JAX has here, a GPU among them, with a check of the results.

python benchmarks/device.py [BACKEND]
"""

import sys

import jax
import numpy as np
from common import METRICS, batch, medians, standard_rows, standard_values, timed
from equations import by_scipy

COPIES = 4 if sys.argv[1:] == ["xla"] and jax.default_backend() == "cpu" else 64

solve = batch(backend=sys.argv[1] if sys.argv[1:] else "auto")
values = {name: np.tile(column, COPIES) for name, column in standard_values().items()}
first, solved = timed(lambda: solve(values))
seconds = medians({"all": lambda: solve(values)}, 3)["all"]
checked = np.arange(0, 4096, 257)
exact = np.array([by_scipy(*row) for row in standard_rows()[checked]]).T
error = abs(np.array([solved.metrics[name][checked] for name in METRICS]) / exact - 1).max()
print(f"{jax.local_device_count()} × {jax.local_devices()[0].device_kind}, {solve.backend}")
print(
    f"{COPIES * 4096 / seconds:,.0f} runs/s, after {first - seconds:.0f} s for the kernels. Worst error against SciPy: "
    f"{error:.3%}."
)
