"""The control laws.

laws       each law's formula, and the names by which a study asks for them
feedback   the parts that act on one output: the high gain, the PI controller and the model loop
observer   the extended high-gain observer, for one output too
"""

from mfcjax.controllers.feedback import PI, HighGain, ModelLoop
from mfcjax.controllers.laws import PID, LinearisingLaw, NonlinearMFC, OutputLoop, built_in
from mfcjax.controllers.observer import Observer

__all__ = ["PI", "PID", "HighGain", "LinearisingLaw", "ModelLoop", "NonlinearMFC", "Observer", "OutputLoop", "built_in"]
