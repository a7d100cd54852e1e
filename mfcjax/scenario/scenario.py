"""A scenario: a plant, a reference and the controllers to try on it, with all their parameters by name."""

import copy
import dataclasses
import functools
import math
import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from mfcjax.base.errors import InputError, StudyWarning, unknown
from mfcjax.base.outcomes import LOOP_UNITS, MARGIN
from mfcjax.base.process import without_collecting
from mfcjax.controllers import built_in
from mfcjax.controllers.feedback import PI
from mfcjax.scenario import assembly, checks
from mfcjax.scenario.parametric import ParametricLoop
from mfcjax.systems import parameters
from mfcjax.systems.catalogue import Catalogue
from mfcjax.systems.controller import AbstractController
from mfcjax.systems.hardware import MAX_DEAD_SAMPLES
from mfcjax.systems.linear import StateSpace, TransferFunction
from mfcjax.systems.loop import ClosedLoop
from mfcjax.systems.metrics import RMS, AbstractMetric, Integral, Overshoot, Peak, SettlingTime
from mfcjax.systems.piecewise import in_order
from mfcjax.systems.plant import AbstractModel, AbstractPlant
from mfcjax.systems.references import AbstractReference

# Signals and parameters that have the unit of a signal.
_LIKE_Y = ("y_d", "y_model", "y_hat", "error", "inconsistency")
_LIKE_U = ("u_applied", "actuator.min", "actuator.max", "actuator.initial", "pid_offset")


class Hazard(NamedTuple):
    """A state of affairs that maps mark: `metric` is above `threshold(parameter values)`."""

    label: str
    metric: str
    threshold: Callable[[Mapping[str, Any]], Any]


class Gauge(NamedTuple):
    """How a study's figures show y and y_d: as `name` in `unit`, which is y times `factor(parameter values)`."""

    name: str
    unit: str
    factor: Callable[[Mapping[str, Any]], Any]


class Scenario:
    """Everything that a study varies and measures.

    - `plant`: the truth. It and the model may be a transfer function or a state space of python-control or SciPy.
    - `model`: the controller's belief. By default a copy of `plant`, with parameters `model.*` of its own. It may have
      fewer states, which are matched to the plant's by name, and another relative degree, which is the controller's.
    - `k`, `epsilon`: the unscaled gain (by default all poles at −1) and the scaling (by default 0.15).
    - `metrics`: your own, by name. The first is the effort that maps set against precision.
    - `pi`: the gains of `mfc_pi` and `single_loop_pi`, which exist only if it is given.
    - `controllers`: further control laws, by name.
    - `shown`: the signals that figures over time show. By default y, the error, u and those of your metrics.
    - `hazards`: what maps should mark.
    - `gauge`: the unit in which figures show the output, if it is not its own.
    """

    @without_collecting()
    def __init__(
        self,
        plant: AbstractPlant | Any,
        reference: AbstractReference,
        *,
        t_end: float,
        settle_time: float = 0.0,
        model: AbstractModel | Any | None = None,
        k: Sequence[float] | None = None,
        epsilon: float | None = None,
        metrics: Mapping[str, AbstractMetric] | None = None,
        pi: PI | None = None,
        controllers: Mapping[str, AbstractController] | None = None,
        shown: Sequence[str] | None = None,
        hazards: Sequence[Hazard] = (),
        gauge: Gauge | None = None,
    ) -> None:
        checks.check_float64()
        self.bare_loop, gain, self.sensors = assembly.assembled(plant, model, reference, k, epsilon, t_end, settle_time)
        """`bare_loop` is the loop under MFC, with all that is optional switched off."""
        self.plant, self.order = self.bare_loop.plant, self.bare_loop.order
        self.size = len(self.bare_loop.start.states)
        """The number of the plant's states."""
        self.hazards, self.gauge = tuple(hazards), gauge
        self.controllers = built_in(gain, pi) | parameters.in_float64(dict(controllers or {}))
        self.given_gains = assembly.given_gains(k, epsilon, pi, controllers or {})
        """The controllers' parameters whose defaults the user has chosen."""
        self.metrics = dict(metrics or {})
        for name, controller in (controllers or {}).items():
            checks.check_part(f"controller {name}", controller, AbstractController)
        for name, metric in self.metrics.items():
            checks.check_part(f"metric {name}", metric, AbstractMetric)

        named = [metric.signal for metric in self.metrics.values() if isinstance(metric.signal, str)]
        self.shown = tuple(dict.fromkeys(shown or ["y", "error", "u", *named[:3]]))
        self.metrics.setdefault("peak_input", Peak("u", self.unit("u")))
        self.metrics.setdefault("precision", Peak("error", self.unit("y"), settled=True))
        self.metrics.setdefault("state_error", Peak("state_error", settled=True))

        self._list_parameters()
        self.warnings: list[str] = []
        self._missing_slope: str | None = None
        is_linear = any(isinstance(part, TransferFunction | StateSpace) for part in (self.plant, self.bare_loop.model))
        if is_linear or not self.packaged:
            self._check_equations()
            self.warnings = [self._missing_slope] if self._missing_slope else checks.doubts(self.bare_loop)
        for message in self.warnings:
            warnings.warn(message, StudyWarning, stacklevel=3)

    def with_reference(self, reference: AbstractReference, *, t_end: float) -> "Scenario":
        """The same plant, controllers and metrics, with another reference and horizon."""
        other = copy.copy(self)
        other.bare_loop = dataclasses.replace(self.bare_loop, reference=reference, t_end=float(t_end))
        other._list_parameters()
        other._check_equations()
        if other._missing_slope and other._missing_slope != self._missing_slope:
            warnings.warn(other._missing_slope, StudyWarning, stacklevel=2)
        return other

    def _list_parameters(self) -> None:
        """Set everything that depends on the loop's parts."""
        taken = {*self.metrics, *assembly.fixed_names((self.bare_loop, self.controllers))}
        loops = [self._with_unit(controller, assembly.WHOLE_UNIT) for controller in self.controllers]
        self._catalogue = Catalogue.of([parameters.switched_on(loop, lambda name: name not in taken) for loop in loops])
        self.parameters = {name: self._in_unit(name, p) for name, p in self._catalogue.settable.items()}
        """Every real-valued parameter, with its default, unit and range."""
        checks.check_names(self.metrics, self.controllers, [*self.parameters, "controller", "status", "sample", MARGIN])
        compiled_in = any(p.by_controller for p in self.parameters.values())
        self.packaged = not compiled_in and checks.is_ours((self.bare_loop, self.controllers, self.metrics))
        """Whether all the equations are mfcjax's own, so that they cannot change."""

    def _in_unit(self, name: str, parameter: parameters.Parameter) -> parameters.Parameter:
        group, _, member = name.partition(".")
        unit = ""
        if group in ("initial", "resolution"):
            unit = self.unit(member)
        elif name in (*_LIKE_Y, *_LIKE_U):
            unit = self.unit(name)
        elif name == "actuator.rate" and self.unit("u"):
            unit = f"{self.unit('u')}/s"
        return dataclasses.replace(parameter, unit=parameter.unit or unit)

    def _check_equations(self) -> None:
        self._missing_slope = None
        metrics = [*self.metrics.values(), *map(Peak, self.shown)]
        checks.check_equations(lambda controller: self.parametric(controller, ()), self.controllers, metrics)
        self._missing_slope = checks.missing_slope(self.bare_loop)

    def __repr__(self) -> str:
        return (
            f"Scenario({type(self.plant).__name__}, relative degree {self.order})\n"
            f"  controllers: {', '.join(self.controllers)}\n  metrics: {', '.join(self.metrics)}\n"
            f"  parameters: {', '.join(self.parameters)}"
        )

    @property
    def all_metrics(self) -> dict[str, AbstractMetric]:
        """`metrics`, and those that are computed only when they are named."""
        y, u = self.unit("y"), self.unit("u")
        named = {
            "rms_error": RMS("error", y, settled=True),
            "iae": Integral("error", f"{y} · s" if y else ""),
            "input_energy": Integral(_input_squared, f"({u})² · s" if u else ""),
            "settling_time": SettlingTime("error", "s"),
            "overshoot": Overshoot("error", "%"),
        }
        return self.metrics | {name: metric for name, metric in named.items() if name not in self.metrics}

    def unit(self, name: str) -> str:
        """The unit of a signal."""
        units = self.plant.units
        if name in units:
            return units[name]
        if name in _LIKE_Y:
            return units.get("y", "")
        if name in _LIKE_U:
            return units.get("u", "")
        return "s" if name == "t" else ""

    def _with_unit(self, controller: str, given: Collection[str]) -> ClosedLoop:
        loop = dataclasses.replace(self.bare_loop, controller=self.controllers[controller])
        return assembly.with_unit(loop, given, self.sensors)

    def template(self, controller: str, given: Collection[str]) -> ClosedLoop:
        """The loop at its defaults, with those of its optional parts that the `given` names call for."""
        checks.check_float64()
        if controller not in self.controllers:
            if controller in ("mfc_pi", "single_loop_pi"):
                raise InputError(
                    f"{controller} needs gains for this plant: Scenario(…, pi=mfcjax.PI(a, b0, k_p, k_i))."
                )
            raise unknown("controller", controller, self.controllers)
        if self._missing_slope and checks.needs_slopes(self.controllers[controller]):
            raise InputError(self._missing_slope)
        loop = self._with_unit(controller, given)
        wanted = {name for name in given if name in self.parameters and self.parameters[name].optional}
        return parameters.switched_on(loop, wanted.__contains__) if wanted else loop

    def configure(self, template: ClosedLoop, values: Mapping[str, Any], xp: Any = jnp) -> tuple[ClosedLoop, Any]:
        """`template` with these values, and whether they are all in range. Unless `xp` is NumPy, they may be traced."""
        return _configured(self._catalogue.parameters, template, values, xp)

    def parametric(self, controller: str, given: Collection[str]) -> ParametricLoop:
        """The loop of `template` as a function of its parameters. It does not keep the scenario alive."""
        configure = functools.partial(_configured, self._catalogue.parameters)
        template = self.template(controller, given)
        return ParametricLoop(controller, self.parameters, template, configure, self.all_metrics, self.packaged)

    def parameter(self, name: str) -> parameters.Parameter:
        if name not in self.parameters:
            raise self.unknown_parameter(name)
        return self.parameters[name]

    def unknown_parameter(self, name: str) -> InputError:
        return self._catalogue.refusal(name) or checks.unknown_parameter(name, self.parameters, not self.packaged)

    def check(self, name: str, value: Any) -> float:
        """`value` as a float, if the parameter can take it."""
        parameter = self.parameter(name)
        if not checks.can_take(parameter, value):
            raise checks.wrong_value(name, parameter, value, self.is_input_limit(name))
        return float(value)

    def completed(self, given: Mapping[str, float]) -> dict[str, Any]:
        """A value for every parameter. Those that follow others, and are not `given`, are worked out."""
        with checks.inspecting(), np.errstate(all="ignore"):
            return parameters.complete(self._catalogue.parameters, given, self.bare_loop, np)[0]

    def is_input_limit(self, name: str) -> bool:
        """Whether the plant clips its input to ± this parameter."""
        probe = math.pi  # no plant's own limit
        with checks.inspecting():
            return bool(parameters.assign(self.bare_loop, self.completed({name: probe})).plant.saturation() == probe)

    def check_actuator(self, lowest: float, highest: float) -> None:
        if lowest > highest:
            raise InputError(f"actuator.min ({lowest:g}) lies above actuator.max ({highest:g}). Swap them.")

    def check_dead_time(self, delay: float, sample_time: float) -> None:
        if sample_time > 0 and not assembly.fits_the_queue(delay, sample_time):
            raise InputError(
                f"actuator.delay ({delay:g} s) is {delay / sample_time:,.6g} samples of {sample_time:g} s, and the "
                f"limit is {MAX_DEAD_SAMPLES:,}. Raise sample_time to {delay / MAX_DEAD_SAMPLES:.6g} s or more."
            )

    def check_horizon(self, settle_time: float, t_end: float) -> None:
        if settle_time >= t_end:
            raise InputError(
                f"settle_time ({settle_time:g} s) must lie before t_end ({t_end:g} s), since errors are "
                "judged between the two. Lower settle_time or raise t_end."
            )

    def metric_names(self, asked: Sequence[str] | None) -> tuple[str, ...]:
        """The names `asked` for, checked. By default those of `metrics`, and no margin."""
        if asked is None:
            return tuple(self.metrics)
        if isinstance(asked, str) or len(asked) == 0:
            raise InputError(f"metrics must be a list of at least one name, but is {asked!r}.")
        known = [*self.all_metrics, *LOOP_UNITS]
        if wrong := [name for name in asked if name not in known]:
            raise unknown("metric", wrong[0], known)
        return tuple(dict.fromkeys(asked))

    def metric_unit(self, name: str) -> str:
        return self.all_metrics[name].unit if name in self.all_metrics else LOOP_UNITS[name]


def _configured(
    known: Mapping[str, parameters.Parameter], template: ClosedLoop, values: Mapping[str, Any], xp: Any = jnp
) -> tuple[ClosedLoop, Any]:
    values, valid = parameters.complete(known, values, template, xp)
    loop, can_start = parameters.assign(template, values).prepared()
    valid &= (values["settle_time"] < values["t_end"]) & in_order(loop)
    return loop, valid & (assembly.are_sound(loop) & can_start)


def _input_squared(signals: Mapping[str, Any]) -> Any:
    return signals["u_applied"] ** 2
