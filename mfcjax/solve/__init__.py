"""One differentiable run: the solver, the running metrics and the loop over breakpoints."""

import mfcjax._float64  # noqa: F401
