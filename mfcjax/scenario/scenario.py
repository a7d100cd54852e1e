"""A scenario: a plant, a reference and the controllers to try on it, with all their parameters by name."""

import copy
import dataclasses
import functools
import math
import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np

from mfcjax.base.errors import InputError, StudyWarning, unknown
from mfcjax.base.outcomes import LOOP_MARGINS, LOOP_UNITS, MARGIN, bare
from mfcjax.base.process import without_collecting
from mfcjax.controllers.feedback import PI
from mfcjax.scenario import assembly, checks
from mfcjax.scenario.parametric import ParametricLoop
from mfcjax.systems import parameters
from mfcjax.systems.catalogue import Catalogue
from mfcjax.systems.channels import ONLY, by_name, prefixed
from mfcjax.systems.controller import AbstractController
from mfcjax.systems.hardware import MAX_DEAD_SAMPLES
from mfcjax.systems.linear import StateSpace, TransferFunction
from mfcjax.systems.logged import Logged, with_logged
from mfcjax.systems.loop import ClosedLoop
from mfcjax.systems.metrics import RMS, AbstractMetric, Integral, Overshoot, Peak, SettlingTime
from mfcjax.systems.piecewise import in_order
from mfcjax.systems.plant import AbstractModel, AbstractPlant, names_given
from mfcjax.systems.references import AbstractReference

T = TypeVar("T")

# Signals and parameters that have the unit of a signal.
_LIKE_Y = ("y_d", "y_model", "y_hat", "error", "inconsistency")
_LIKE_U = ("u_applied", "actuator.min", "actuator.max", "actuator.initial", "pid_offset")
_USUAL_METRICS = ("peak_input", "precision", "state_error")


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
    - `reference`: what the output should do. With several outputs it is a dict by their names, as are `k` and `pi`.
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
        reference: AbstractReference | Mapping[str, AbstractReference],
        *,
        t_end: float,
        settle_time: float = 0.0,
        model: AbstractModel | Any | None = None,
        k: Sequence[float] | Mapping[str, Sequence[float]] | None = None,
        epsilon: float | Mapping[str, float] | None = None,
        metrics: Mapping[str, AbstractMetric] | None = None,
        pi: PI | Mapping[str, PI] | None = None,
        controllers: Mapping[str, AbstractController] | None = None,
        shown: Sequence[str] | None = None,
        hazards: Sequence[Hazard] = (),
        gauge: Gauge | None = None,
    ) -> None:
        checks.check_float64()
        self.bare_loop, gains, self.sensors = assembly.assembled(
            plant, model, reference, k, epsilon, t_end, settle_time
        )
        """`bare_loop` is the loop under MFC, with all that is optional switched off."""
        self.plant, self.orders = self.bare_loop.plant, self.bare_loop.orders
        self.inputs, self.outputs = self.bare_loop.inputs, self.bare_loop.outputs
        """The names of the channels. That of a lone one is empty."""
        self.size = len(self.bare_loop.start.states)
        """The number of the plant's states."""
        self.hazards, self.gauge = tuple(hazards), gauge
        self.controllers = assembly.laws(self.bare_loop, gains, pi, controllers or {})
        self.given_gains = assembly.given_gains(self.bare_loop, k, epsilon, pi, controllers or {})
        """The controllers' parameters whose defaults the user has chosen."""
        self.metrics = dict(metrics or {})
        for name, metric in self.metrics.items():
            checks.check_part(f"metric {name}", metric, AbstractMetric)

        named = [metric.signal for metric in self.metrics.values() if isinstance(metric.signal, str)]
        usual = [prefixed(output, name) for output in self.outputs for name in ("y", "error")]
        usual += [prefixed(input, "u") for input in self.inputs]
        self.shown = tuple(dict.fromkeys(shown or [*usual, *named[:3]]))
        for name, metric in self._channel_metrics().items():
            if bare(name) in _USUAL_METRICS:
                self.metrics.setdefault(name, metric)

        self._list_parameters()
        self.warnings: list[str] = []
        self._missing_slope: str | None = None
        is_linear = any(isinstance(part, TransferFunction | StateSpace) for part in (self.plant, self.bare_loop.model))
        if is_linear or not self.packaged:
            self._check_equations()
            self.warnings = [self._missing_slope] if self._missing_slope else checks.doubts(self.bare_loop)
        for message in self.warnings:
            warnings.warn(message, StudyWarning, stacklevel=3)

    @property
    def order(self) -> Any:
        """The relative degree, or a tuple with that of each output."""
        return self.orders[0] if len(self.orders) == 1 else self.orders

    def with_reference(
        self, reference: AbstractReference | Mapping[str, AbstractReference], *, t_end: float
    ) -> "Scenario":
        """The same plant, controllers and metrics, with another reference and horizon."""
        other = copy.copy(self)
        references = assembly.checked_references(self.plant, reference)
        other.bare_loop = dataclasses.replace(self.bare_loop, reference=references, t_end=float(t_end))
        other._list_parameters()
        other._check_equations()
        if other._missing_slope and other._missing_slope != self._missing_slope:
            warnings.warn(other._missing_slope, StudyWarning, stacklevel=2)
        return other

    def with_logged(self, signals: Mapping[str, Logged], measured: Collection[str] = ()) -> "Scenario":
        """With these in the plant's Logged fields of the same names. The model gets only those that are `measured`."""
        other, loop = copy.copy(self), self.bare_loop
        other.plant = with_logged(loop.plant, signals)
        model = with_logged(loop.model, {name: signals[name] for name in measured})
        other.bare_loop = dataclasses.replace(loop, plant=other.plant, model=model)
        return other

    def _list_parameters(self) -> None:
        """Set everything that depends on the loop's parts."""
        taken = {*self.metrics, *assembly.fixed_names((self.bare_loop, self.controllers))}
        loops = [self._with_unit(controller, assembly.WHOLE_UNIT) for controller in self.controllers]
        self._catalogue = Catalogue.of([parameters.switched_on(loop, lambda name: name not in taken) for loop in loops])
        self.parameters = {name: self._in_unit(name, p) for name, p in self._catalogue.settable.items()}
        """Every real-valued parameter, with its default, unit and range."""
        own = [name for name in self.metrics if name not in self._channel_metrics() or name in self.parameters]
        checks.check_names(own, self.controllers, [*self.parameters, "controller", "status", "sample", MARGIN])
        compiled_in = any(p.by_controller for p in self.parameters.values())
        self.packaged = not compiled_in and checks.is_ours((self.bare_loop, self.controllers, self.metrics))
        """Whether all the equations are mfcjax's own, so that they cannot change."""

    def _in_unit(self, name: str, parameter: parameters.Parameter) -> parameters.Parameter:
        group, _, member = name.partition(".")
        unit = ""
        if group in ("initial", "resolution"):
            unit = self.unit(member)
        elif (parameter.shared or name) in (*_LIKE_Y, *_LIKE_U):
            unit = self.unit(name)
        elif (parameter.shared or name) == "actuator.rate":
            of_input = self.unit(name.removesuffix("rate") + "max")
            unit = f"{of_input}/s" if of_input else ""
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
        return self.metrics | {name: x for name, x in self._channel_metrics().items() if name not in self.metrics}

    def _channel_metrics(self) -> dict[str, AbstractMetric]:
        """Ours, for each input and each output."""

        def of_input(channel: str) -> dict[str, AbstractMetric]:
            u, unit = prefixed(channel, "u"), self.unit(prefixed(channel, "u"))
            energy = Integral(_Squared(f"{u}_applied"), f"({unit})² · s" if unit else "")
            return {"peak_input": Peak(u, unit), "input_energy": energy}

        def of_output(channel: str) -> dict[str, AbstractMetric]:
            error, unit = prefixed(channel, "error"), self.unit(prefixed(channel, "y"))
            return {
                "precision": Peak(error, unit, settled=True),
                "state_error": Peak(prefixed(channel, "state_error"), settled=True),
                "rms_error": RMS(error, unit, settled=True),
                "iae": Integral(error, f"{unit} · s" if unit else ""),
                "settling_time": SettlingTime(error, "s"),
                "overshoot": Overshoot(error, "%"),
            }

        return by_name(self.inputs, map(of_input, self.inputs)) | by_name(self.outputs, map(of_output, self.outputs))

    def unit(self, name: str) -> str:
        """The unit of a signal."""
        units, (channel, _, own) = self.plant.units, name.partition(".")
        if name in units:
            return units[name]
        if channel and channel in self.outputs and own in _LIKE_U:  # of a PID, which drives the input in its place
            channel = self.inputs[self.outputs.index(channel)]
        if channel and channel in (*self.inputs, *self.outputs):
            is_like_it = own in ("y", "u", "reference", *_LIKE_Y, *_LIKE_U)
            is_taken = {"y", "u"} & {*self.inputs, *self.outputs}  # then that unit is one channel's alone
            return units.get(channel, "" if is_taken else self.unit(own)) if is_like_it else ""
        (input, *others), (output, *_) = names_given(self.plant) or (ONLY, ONLY)  # a lone channel may have a name
        if name in ("y", *_LIKE_Y):
            return units.get("y", "" if others else units.get(output, ""))
        if name in ("u", *_LIKE_U):
            return units.get("u", "" if others else units.get(input, ""))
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
        if self._missing_slope and self.controllers[controller].reads_model:
            raise InputError(self._missing_slope)
        loop = self._with_unit(controller, given)
        reached = self.on_channels(dict.fromkeys(given))
        wanted = {name for name in reached if name in self.parameters and self.parameters[name].optional}
        return parameters.switched_on(loop, wanted.__contains__) if wanted else loop

    def on_channels(self, given: Mapping[str, T]) -> dict[str, T]:
        """`given`, and with it each channel's parameter that a bare name sets."""
        bare = {name: p.shared for name, p in self.parameters.items() if p.shared}
        return {name: given[shared] for name, shared in bare.items() if shared in given} | dict(given)

    def _set_by(self, bare_name: str) -> list[str]:
        return [name for name, p in self.parameters.items() if p.shared == bare_name]

    def overriding(self, name: str, given: Collection[str]) -> list[str]:
        """The channels' own parameters, if all are `given` and so leave the bare `name` nothing to set."""
        own = self._set_by(name)
        return own if set(own) <= set(given) else []

    def bare_name(self, name: str) -> str:
        """A parameter's, without any channel's in front."""
        return (self.parameters[name].shared or name) if name in self.parameters else name

    def configure(self, template: ClosedLoop, values: Mapping[str, Any], xp: Any = jnp) -> tuple[ClosedLoop, Any]:
        """`template` with these values, and whether they are all in range. Unless `xp` is NumPy, they may be traced."""
        return _configured(self._catalogue.parameters, template, values, xp)

    def parametric(self, controller: str, given: Collection[str]) -> ParametricLoop:
        """The loop of `template` as a function of its parameters. It does not keep the scenario alive.

        A channel's parameter that a `given` bare name sets has no default of its own.
        """
        left = self.on_channels(dict.fromkeys(given)).keys() - given
        known = self.parameters | {name: dataclasses.replace(self.parameters[name], default=math.nan) for name in left}
        configure = functools.partial(_configured, self._catalogue.parameters)
        template = self.template(controller, given)
        return ParametricLoop(controller, known, template, configure, self.all_metrics, self.packaged)

    def parameter(self, name: str) -> parameters.Parameter:
        if name not in self.parameters:
            raise self.unknown_parameter(name)
        return self.parameters[name]

    def unknown_parameter(self, name: str) -> InputError:
        channel, _, bare_name = name.partition(".")
        if channel in (*self.inputs, *self.outputs) and (own := self._set_by(bare_name)):
            kind = "an input" if channel in self.inputs else "an output"
            return InputError(f"{channel} is {kind}, and has no {bare_name}. Choose from: {', '.join(own)}.")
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
            return bool(
                np.any(
                    np.equal(parameters.assign(self.bare_loop, self.completed({name: probe})).plant.saturation(), probe)
                )
            )

    def check_actuators(self, lowest: Callable[[str], Any], highest: Callable[[str], Any]) -> None:
        """Their limits and their dead times, from each parameter's `lowest` and `highest` value. NaN is not known."""
        for input in self.inputs:
            lower, upper, delay = (prefixed(input, f"actuator.{name}") for name in ("min", "max", "delay"))
            if lowest(lower) > highest(upper):
                raise InputError(f"{lower} ({lowest(lower):g}) lies above {upper} ({highest(upper):g}). Swap them.")
            longest, sample_time = highest(delay), lowest("sample_time")
            if longest > 0 and sample_time > 0 and not assembly.fits_the_queue(longest, sample_time):
                raise InputError(
                    f"{delay} ({longest:g} s) is {longest / sample_time:,.6g} samples of {sample_time:g} s, and the "
                    f"limit is {MAX_DEAD_SAMPLES:,}. Raise sample_time to {longest / MAX_DEAD_SAMPLES:.6g} s or more."
                )

    def check_horizon(self, settle_time: float, t_end: float) -> None:
        if settle_time >= t_end:
            raise InputError(
                f"settle_time ({settle_time:g} s) must lie before t_end ({t_end:g} s), since errors are "
                "judged between the two. Lower settle_time or raise t_end."
            )

    @property
    def known_metrics(self) -> list[str]:
        """The names of `all_metrics`, and of those that come from the linearised loop."""
        at_inputs = [prefixed(input, name) for input in self.inputs if input for name in LOOP_MARGINS]
        return [*self.all_metrics, *LOOP_UNITS, *at_inputs]

    def metric_names(self, asked: Sequence[str] | None) -> tuple[str, ...]:
        """The names `asked` for, checked. By default those of `metrics`, and no margin.

        A bare name that only channels have stands for each one's.
        """
        if asked is None:
            return tuple(self.metrics)
        if isinstance(asked, str) or len(asked) == 0:
            raise InputError(f"metrics must be a list of at least one name, but is {asked!r}.")
        known, of_channels = self.known_metrics, self._channel_metrics()
        asked = [own for name in asked for own in _meant(name, known, of_channels)]
        if wrong := [name for name in asked if name not in known]:
            raise unknown("metric", wrong[0], known)
        return tuple(dict.fromkeys(asked))

    def channel_index(self, name: str) -> int:
        """The place of the input or output that stands in front of `name`, or else 0."""
        channel = name.partition(".")[0]
        return next((names.index(channel) for names in (self.inputs, self.outputs) if channel in names), 0)

    def check_one_metric(self, name: str, place: str) -> None:
        """The channels' units may differ, so their metrics are never joined into one."""
        if (meant := self.metric_names([name])) != (name,):
            raise InputError(
                f"{place} must be one metric, but each channel has its own {name}. Choose from: {', '.join(meant)}."
            )

    def metric_unit(self, name: str) -> str:
        return self.all_metrics[name].unit if name in self.all_metrics else LOOP_UNITS[bare(name)]


def _meant(name: str, known: Collection[str], of_channels: Collection[str]) -> list[str]:
    return [name] if name in known else [own for own in of_channels if bare(own) == name] or [name]


def _configured(
    known: Mapping[str, parameters.Parameter], template: ClosedLoop, values: Mapping[str, Any], xp: Any = jnp
) -> tuple[ClosedLoop, Any]:
    values, valid = parameters.complete(known, values, template, xp)
    loop, can_start = parameters.assign(template, values).prepared()
    valid &= (values["settle_time"] < values["t_end"]) & in_order(loop)
    return loop, valid & (assembly.are_sound(loop) & can_start)


@dataclasses.dataclass(frozen=True)
class _Squared:
    signal: str

    def __call__(self, signals: Mapping[str, Any]) -> Any:
        return signals[self.signal] ** 2
