"""The control laws, one a file, for any relative degree."""

from mfcjax.controllers.mfc import MFC
from mfcjax.controllers.mfc_nonlinear import NonlinearMFC
from mfcjax.controllers.mfc_pi import MFCPI
from mfcjax.controllers.single_loop import SingleLoop
from mfcjax.controllers.single_loop_pi import SingleLoopPI

__all__ = ["MFC", "MFCPI", "NonlinearMFC", "SingleLoop", "SingleLoopPI"]
