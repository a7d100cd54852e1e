"""Plants, the controller's model of a plant, references and the closed loop."""

import mfcjax._float64  # noqa: F401
