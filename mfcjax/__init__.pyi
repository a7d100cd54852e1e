from . import cruise, plot
from .analysis.bounds import Guarantee, guarantee
from .base.errors import InputError, NoGuarantee, StudyWarning
from .batch.backends import use_fast_flags
from .controllers.feedback import PI, gains_from_poles
from .exporting.api import export
from .results import findings
from .scenario import Scenario
from .single_run import Run, open_loop, poles, simulate
from .solve.options import Options
from .solve.rodas4 import Rodas4
from .study.api import fit, load, monte_carlo, report, run, sweep, tune
from .systems.controller import AbstractController
from .systems.forms import AbstractNormalFormPlant, AbstractPhysicalPlant
from .systems.logged import Logged
from .systems.metrics import RMS, Integral, Peak
from .systems.parameters import parameter
from .systems.piecewise import Schedule
from .systems.plant import AbstractModel, AbstractPlant, NormalForm
from .systems.references import AbstractReference, Function, SetPoint, Spline

__all__ = [
    "PI",
    "RMS",
    "AbstractController",
    "AbstractModel",
    "AbstractNormalFormPlant",
    "AbstractPhysicalPlant",
    "AbstractPlant",
    "AbstractReference",
    "Function",
    "Guarantee",
    "InputError",
    "Integral",
    "Logged",
    "NoGuarantee",
    "NormalForm",
    "Options",
    "Peak",
    "Rodas4",
    "Run",
    "Scenario",
    "Schedule",
    "SetPoint",
    "Spline",
    "StudyWarning",
    "cruise",
    "export",
    "findings",
    "fit",
    "gains_from_poles",
    "guarantee",
    "load",
    "monte_carlo",
    "open_loop",
    "parameter",
    "plot",
    "poles",
    "report",
    "run",
    "simulate",
    "sweep",
    "tune",
    "use_fast_flags",
]
