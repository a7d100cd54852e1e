"""A scenario: a plant, a reference and the controllers to try on it, with all their parameters by name."""

import contextlib
import copy
import dataclasses
import difflib
import math
import numbers
import warnings
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import eval_context

from mfcjax.controllers import MFC, MFCPI, NonlinearMFC, SingleLoop, SingleLoopPI
from mfcjax.controllers.feedback import PI, HighGain, ModelLoop, gains_from_poles
from mfcjax.errors import InputError, StudyWarning, unknown
from mfcjax.systems import parameters
from mfcjax.systems.catalogue import Catalogue
from mfcjax.systems.control_unit import ControlUnit
from mfcjax.systems.controller import AbstractController
from mfcjax.systems.diagnosis import concerns, misspellings
from mfcjax.systems.loop import ClosedLoop
from mfcjax.systems.metrics import RMS, AbstractMetric, Integral, Peak
from mfcjax.systems.piecewise import in_order
from mfcjax.systems.plant import AbstractModel, AbstractPlant
from mfcjax.systems.references import AbstractReference
from mfcjax.systems.step_response import Overshoot, SettlingTime

MARGIN = "stability_margin"
_KINDS = {AbstractMetric: "Peak, Integral or RMS"}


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


@contextlib.contextmanager
def _inspecting() -> Iterator[None]:
    """Look at the user's equations with real numbers, even if the scenario is being built under `jit`."""
    try:
        with eval_context():
            yield
    except jax.errors.JAXTypeError as error:
        raise InputError(
            "JAX cannot trace these equations. Use jax.numpy in place of numpy and math, and jnp.where in place of "
            "`if`. For a jump in time, use a Schedule or declare it in `breakpoints`."
        ) from error


class Scenario:
    """Everything that a study varies and measures.

    - `model`: the controller's belief. By default a copy of `plant`, with parameters `model.*` of its own.
    - `k`, `epsilon`: the unscaled gain (by default all poles at −1) and the scaling.
    - `metrics`: your own, by name. The first is the effort that maps set against precision.
    - `pi`: the gains of `mfc_pi` and `single_loop_pi`, which exist only if it is given.
    - `controllers`: further control laws, by name.
    - `shown`: the signals that figures over time show. By default y, the error, u and those of your metrics.
    - `hazards`: what maps should mark.
    - `gauge`: the unit in which figures show the output, if it is not its own.
    """

    def __init__(
        self,
        plant: AbstractPlant,
        reference: AbstractReference,
        *,
        t_end: float,
        settle_time: float = 0.0,
        model: AbstractModel | None = None,
        k: Sequence[float] | None = None,
        epsilon: float = 0.15,
        metrics: Mapping[str, AbstractMetric] | None = None,
        pi: PI | None = None,
        controllers: Mapping[str, AbstractController] | None = None,
        shown: Sequence[str] | None = None,
        hazards: Sequence[Hazard] = (),
        gauge: Gauge | None = None,
    ) -> None:
        _check_float64()
        plant, model, reference, controllers = map(parameters.in_float64, (plant, model, reference, controllers))
        belief: Any = plant if model is None else model
        kinds = {
            "plant": (plant, AbstractPlant),
            "model": (belief, AbstractModel),
            "reference": (reference, AbstractReference),
        }
        kinds |= {f"metric {name}": (metric, AbstractMetric) for name, metric in (metrics or {}).items()}
        for role, (part, kind) in kinds.items():
            if isinstance(part, type):
                raise InputError(f"The scenario's {role} is a class. Pass an instance: {part.__name__}(…).")
            if not isinstance(part, kind):
                raise InputError(
                    f"The scenario's {role} must be an instance of mfcjax.{_KINDS.get(kind, kind.__name__)}, "
                    f"but is {part!r}."
                )
        with _inspecting():
            self.order = n = plant.relative_degree()
        gain = HighGain(gains_from_poles([-1] * n) if k is None else tuple(map(float, k)), float(epsilon))
        if len(gain.k) != n:
            raise InputError(f"The plant has relative degree {n}, so k needs {n} entries, but has {len(gain.k)}.")
        model_loop = ModelLoop.of_order(n)
        self.controllers: dict[str, AbstractController] = {
            "mfc": MFC(model_loop, gain),
            "mfc_nonlinear": NonlinearMFC(gain, model_loop.k),
            "single_loop": SingleLoop(gain),
            **({"mfc_pi": MFCPI(model_loop, pi), "single_loop_pi": SingleLoopPI(pi)} if pi else {}),
            **(controllers or {}),
        }
        named = [metric.signal for metric in (metrics or {}).values() if isinstance(metric.signal, str)]
        self.shown = tuple(dict.fromkeys(shown or ["y", "error", "u", *named[:3]]))
        self.plant, self.hazards, self.gauge = plant, tuple(hazards), gauge
        self._loop = ClosedLoop(plant, belief, reference, self.controllers["mfc"], n, float(t_end), float(settle_time))
        self.metrics = dict(metrics or {})
        self.metrics.setdefault("peak_input", Peak("u", self.unit("u")))
        self.metrics.setdefault("precision", Peak("error", self.unit("y"), settled=True))
        self.metrics.setdefault("state_error", Peak("state_error", settled=True))
        self.sensors = _sensors(plant)
        self._take_stock()
        self.warnings: list[str] = []
        if not self.packaged:
            with _inspecting():
                self._check_equations()
                self.warnings = [*misspellings(plant), *misspellings(reference), *concerns(plant, n)]
        for message in self.warnings:
            warnings.warn(message, StudyWarning, stacklevel=2)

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
            "iae": Integral("error", y and f"{y} · s"),
            "input_energy": Integral(_input_squared, u and f"({u})² · s"),
            "settling_time": SettlingTime("error", "s"),
            "overshoot": Overshoot("error", "%"),
        }
        return self.metrics | {name: metric for name, metric in named.items() if name not in self.metrics}

    def with_reference(self, reference: AbstractReference, *, t_end: float) -> "Scenario":
        """The same plant, controllers and metrics, with another reference and horizon."""
        other = copy.copy(self)
        other._loop = dataclasses.replace(self._loop, reference=reference, t_end=float(t_end))
        other._take_stock()
        with _inspecting():
            other._check_equations()
        return other

    def _take_stock(self) -> None:
        """Set everything that depends on the loop's parts."""
        loop = self._loop
        parts = (loop.plant, loop.model, loop.reference, *self.controllers.values(), *self.metrics.values())
        self.packaged = all(map(_is_ours, parts))
        """Whether all the equations are mfcjax's own, so that they are sound and cannot change."""
        self.keys: dict[Any, str] = {}
        self.single_runs: dict[Any, Any] = {}
        whole_unit = ["sample_time", "delay_samples", "noise.", "bias."]
        self._catalogue = Catalogue.of([self.template(controller, whole_unit) for controller in self.controllers])
        self.parameters = self._catalogue.settable
        """Every real-valued parameter, with its default, unit and range."""
        self.packaged &= not any(p.by_controller for p in self.parameters.values())  # such values are compiled in
        self._check_names()

    def _check_names(self) -> None:
        for name in (*self.metrics, *self.controllers):
            if not (isinstance(name, str) and name.isidentifier()):
                raise InputError(f"The name {name!r} must consist of letters, digits and underscores.")
        for name in self.metrics.keys() & {*self.parameters, "controller", "status", "sample", MARGIN}:
            raise InputError(f"The metric {name!r} needs another name: that one is taken.")

    def _check_equations(self) -> None:
        """Trace them once, so that a mistake shows here and not in the middle of a study."""

        def equations(t: Any) -> None:
            whole = self.configure(self.template("mfc", []), {})[0]
            loop = whole.piece([jnp.zeros((), int) for _ in whole.breakpoints()])
            state = loop.initial_state()
            loop.rate(t, state)
            signals = loop.signals(t, state)
            for metric in (*self.metrics.values(), *map(Peak, self.shown)):
                metric(signals)

        jax.eval_shape(equations, 0.0)

    def unit(self, name: str) -> str:
        """The unit of a signal."""
        alike = {"y_d": "y", "y_model": "y", "error": "y", "u_applied": "u"}
        return self.plant.units.get(alike.get(name, name), "")

    def template(self, controller: str, given: Collection[str]) -> ClosedLoop:
        """The loop at its defaults, with those parts of the control unit that the `given` names call for."""
        _check_float64()
        if controller not in self.controllers:
            if controller in ("mfc_pi", "single_loop_pi"):
                raise InputError(
                    f"{controller} needs gains for this plant: Scenario(…, pi=mfcjax.PI(a, b0, k_p, k_i))."
                )
            raise unknown("controller", controller, self.controllers)
        features = {name.partition(".")[0] for name in given}
        for feature in features & {"noise", "delay_samples"}:
            if "sample_time" not in features:
                raise InputError(f"{feature} acts on samples, so it needs a sample_time. Give one.")
        zeros = dict.fromkeys(self.sensors, 0.0)
        unit = ControlUnit(
            sample_time=math.nan if "sample_time" in features else None,
            delay=0.0 if "delay_samples" in features else None,
            noise=zeros if "noise" in features else None,
            seed=0.0 if "noise" in features else None,
            bias=zeros if "bias" in features else None,
        )
        return dataclasses.replace(self._loop, controller=self.controllers[controller], unit=unit)

    def configure(self, template: ClosedLoop, values: Mapping[str, Any], xp: Any = jnp) -> tuple[ClosedLoop, Any]:
        """`template` with these values, and whether they are all in range. Unless `xp` is NumPy, they may be traced."""
        values, valid = parameters.complete(self._catalogue.parameters, values, template, xp)
        if template.unit.sample_time is not None:
            valid &= values["sample_time"] > 0
        loop = parameters.assign(template, values)
        return loop, valid & (values["settle_time"] < values["t_end"]) & in_order(loop)

    def parameter(self, name: str) -> parameters.Parameter:
        if name not in self.parameters:
            raise self.unknown_parameter(name)
        return self.parameters[name]

    def unknown_parameter(self, name: str) -> InputError:
        """Within a group, only the part after the dot says what was meant."""
        if refusal := self._catalogue.refusal(name):
            return refusal
        group, dot, field = name.rpartition(".")
        members = [
            known.removeprefix(group + dot) for known in self.parameters if dot and known.startswith(group + dot)
        ]
        if f"{name}1" in self.parameters:
            return InputError(f"{name} is given entry by entry: {name}1, {name}2, ….")
        if not members:
            return unknown("parameter", name, ["controller", *self.parameters])
        folded = {member.lower(): member for member in members}
        for nearest in difflib.get_close_matches(field.lower(), folded, n=1):
            return InputError(f"Unknown parameter {name!r}. Did you mean '{group}.{folded[nearest]}'?")
        declare = "" if self.packaged or group in ("noise", "bias") else " A parameter is a field `NAME: float = …`."
        return InputError(f"Unknown parameter {name!r}. After '{group}.' choose from: {', '.join(members)}.{declare}")

    def check(self, name: str, value: Any) -> float:
        """`value` as a float, if the parameter can take it."""
        parameter = self.parameter(name)
        quoted = " Write a number, without quotes." if isinstance(value, str) else ""
        is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
        if not (is_number and (abs(value) < 1e308 or value == math.inf) and parameter.admits(float(value))):  # pyright: ignore
            raise InputError(f"{name} must be {parameter.rule}, but is {np.asarray(value, object).tolist()!r}.{quoted}")
        return float(value)

    def check_horizon(self, settle_time: float, t_end: float) -> None:
        if settle_time >= t_end:
            raise InputError(
                f"settle_time ({settle_time:g} s) must lie before t_end ({t_end:g} s), since errors are "
                "judged between the two. Lower settle_time or raise t_end."
            )

    def metric_names(self, names: Sequence[str] | None) -> tuple[str, ...]:
        """`names`, checked. By default every metric but the stability margin."""
        if names is None:
            return tuple(self.metrics)
        if isinstance(names, str) or len(names) == 0:
            raise InputError(f"metrics must be a list of at least one name, but is {names!r}.")
        for name in names:
            if name != MARGIN and name not in self.all_metrics:
                raise unknown("metric", name, [*self.all_metrics, MARGIN])
        return tuple(dict.fromkeys(names))

    def metric_unit(self, name: str) -> str:
        return "1/s" if name == MARGIN else self.all_metrics[name].unit


def _sensors(plant: AbstractPlant) -> tuple[str, ...]:
    names: list[str] = []
    with _inspecting():
        jax.eval_shape(lambda: names.extend(plant.measure(0.0, plant.initial_state())))
    return tuple(names)


def _input_squared(signals: Mapping[str, Any]) -> Any:
    return signals["u_applied"] ** 2


def _check_float64() -> None:
    if not jax.config.jax_enable_x64:  # pyright: ignore[reportAttributeAccessIssue]
        raise InputError(
            "JAX's float64 has been turned off, and a high-gain loop cannot be solved without it. Call "
            'jax.config.update("jax_enable_x64", True), or use mfcjax within `with jax.enable_x64(True):`.'
        )


def _is_ours(part: Any) -> bool:
    """Whether `part` holds no class and no function from outside mfcjax."""
    if dataclasses.is_dataclass(part):
        fields = (getattr(part, field.name) for field in dataclasses.fields(part))
        return type(part).__module__.startswith("mfcjax.") and all(map(_is_ours, fields))
    if isinstance(part, tuple | list | dict):
        return all(map(_is_ours, part.values() if isinstance(part, dict) else part))
    return not callable(part) or getattr(part, "__module__", "").startswith("mfcjax.")
