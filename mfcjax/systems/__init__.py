"""Plants, the controller's model of a plant, references and the closed loop."""

import mfcjax.base.float64  # noqa: F401
