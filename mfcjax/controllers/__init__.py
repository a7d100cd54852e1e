"""The control laws, one a file, for any relative degree."""

from mfcjax.controllers.feedback import PI, HighGain, ModelLoop
from mfcjax.controllers.mfc import MFC
from mfcjax.controllers.mfc_nonlinear import NonlinearMFC
from mfcjax.controllers.mfc_observer import MFCObserver
from mfcjax.controllers.mfc_pi import MFCPI
from mfcjax.controllers.observer import Observer
from mfcjax.controllers.pid import PID
from mfcjax.controllers.single_loop import SingleLoop
from mfcjax.controllers.single_loop_observer import SingleLoopObserver
from mfcjax.controllers.single_loop_pi import SingleLoopPI
from mfcjax.systems.controller import AbstractController

__all__ = [
    "MFC",
    "MFCPI",
    "PID",
    "MFCObserver",
    "NonlinearMFC",
    "SingleLoop",
    "SingleLoopObserver",
    "SingleLoopPI",
    "built_in",
]


def built_in(gain: HighGain, pi: PI | None) -> dict[str, AbstractController]:
    """The laws that every scenario has, by name, and the PI designs if there are gains for them."""
    model_loop, observer = ModelLoop.of_order(len(gain.k)), Observer.of_order(len(gain.k))
    return {
        "mfc": MFC(model_loop, gain),
        "mfc_nonlinear": NonlinearMFC(gain, model_loop.k),
        "single_loop": SingleLoop(gain),
        **({"mfc_pi": MFCPI(model_loop, pi), "single_loop_pi": SingleLoopPI(pi)} if pi else {}),
        "mfc_observer": MFCObserver(model_loop, gain, observer),
        "single_loop_observer": SingleLoopObserver(gain, observer),
        "pid": PID(),
    }
