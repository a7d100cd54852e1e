"""The speed of the devices that JAX has here, a GPU among them, with a check of the results."""

import numpy as np
from common import METRICS, batch, medians, standard_rows, standard_values, timed
from equations import by_scipy

from mfcjax.batch.batch import workers

solve = batch()
values = {name: np.tile(column, 64) for name, column in standard_values().items()}
first, solved = timed(lambda: solve(values))
seconds = medians({"all": lambda: solve(values)}, 3)["all"]
checked = np.arange(0, 4096, 257)
exact = np.array([by_scipy(*row) for row in standard_rows()[checked]]).T
error = abs(np.array([solved.metrics[name][checked] for name in METRICS]) / exact - 1).max()
print(f"{len(workers().devices)} × {workers().devices[0].device_kind}, blocks of {solve.kernels['mfc'].shape[-1]} runs")
print(
    f"{64 * 4096 / seconds:,.0f} runs/s, after {first - seconds:.0f} s for the kernels. Worst error against SciPy: "
    f"{error:.3%}."
)
