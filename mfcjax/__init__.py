"""A fast batch simulator for high-gain model-following control. Importing it turns on JAX's float64."""

import importlib
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

import mfcjax.base.imported

# The command imports JAX only once it has work for it, so that `--help` answers at once. The process that draws its
# report never does.
_PROGRAMS = (["-m", "mfcjax"], ["-m", "mfcjax.study.report_process"])
if Path(sys.argv[0] if sys.argv else "").stem != "mfcjax" and sys.orig_argv[1:3] not in _PROGRAMS:
    import mfcjax.base.float64  # noqa: F401

_HOMES = {
    "analysis.bounds": ["Guarantee", "guarantee"],
    "batch.compiling.backends": ["use_fast_flags"],
    "controllers.feedback": ["PI", "gains_from_poles"],
    "base.errors": ["InputError", "NoGuarantee", "StudyWarning"],
    "exporting.api": ["export"],
    "scenario": ["Scenario"],
    "solve.options": ["Options"],
    "solve.rodas4": ["Rodas4"],
    "batch.running.simulate": ["Run", "open_loop", "poles", "simulate"],
    "study.api": ["fit", "load", "monte_carlo", "report", "run", "sweep", "tune"],
    "study.summary_records": ["findings"],
    "systems.controller": ["AbstractController"],
    "systems.forms": ["AbstractNormalFormPlant", "AbstractPhysicalPlant"],
    "systems.metrics": ["RMS", "Integral", "Peak"],
    "systems.parameters": ["parameter"],
    "systems.piecewise": ["Schedule"],
    "systems.plant": ["AbstractModel", "AbstractPlant", "NormalForm"],
    "systems.references": ["AbstractReference", "Function", "SetPoint", "Spline"],
}

if TYPE_CHECKING:
    from mfcjax import cruise, plot
    from mfcjax.analysis.bounds import Guarantee, guarantee
    from mfcjax.base.errors import InputError, NoGuarantee, StudyWarning
    from mfcjax.batch.compiling.backends import use_fast_flags
    from mfcjax.batch.running.simulate import Run, open_loop, poles, simulate
    from mfcjax.controllers.feedback import PI, gains_from_poles
    from mfcjax.exporting.api import export
    from mfcjax.scenario import Scenario
    from mfcjax.solve.options import Options
    from mfcjax.solve.rodas4 import Rodas4
    from mfcjax.study.api import fit, load, monte_carlo, report, run, sweep, tune
    from mfcjax.study.summary_records import findings
    from mfcjax.systems.controller import AbstractController
    from mfcjax.systems.forms import AbstractNormalFormPlant, AbstractPhysicalPlant
    from mfcjax.systems.metrics import RMS, Integral, Peak
    from mfcjax.systems.parameters import parameter
    from mfcjax.systems.piecewise import Schedule
    from mfcjax.systems.plant import AbstractModel, AbstractPlant, NormalForm
    from mfcjax.systems.references import AbstractReference, Function, SetPoint, Spline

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


def __getattr__(name: str) -> Any:
    """Import on first use: a single run needs neither xarray nor matplotlib."""
    if name in ("cruise", "plot"):
        return importlib.import_module(f"mfcjax.{name}")
    for home, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"mfcjax.{home}"), name)
    raise AttributeError(f"module 'mfcjax' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
