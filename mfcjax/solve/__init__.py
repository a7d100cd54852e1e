"""One differentiable run: the solver, the running metrics and the loop over breakpoints."""

import mfcjax.base.float64  # noqa: F401
