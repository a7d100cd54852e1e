"""From a user's plant, model and reference to a closed loop.

Its optional parts are off, and cost nothing, until one of their parameters is given.
"""

import dataclasses
import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import jax

from mfcjax.base.errors import InputError
from mfcjax.controllers import LinearisingLaw
from mfcjax.controllers.feedback import HighGain, ModelLoop, gains_from_poles
from mfcjax.scenario.checks import check_part, inspecting
from mfcjax.systems import linear, parameters
from mfcjax.systems.hardware import MAX_DEAD_SAMPLES, ControlUnit
from mfcjax.systems.loop import ClosedLoop
from mfcjax.systems.parameters import in_float64
from mfcjax.systems.plant import AbstractModel, AbstractPlant
from mfcjax.systems.references import AbstractReference
from mfcjax.systems.start import Start

MOST_STATES = 500
WHOLE_UNIT = ("sample_time", "delay_samples", "noise.", "bias.", "resolution.")
_DEFAULT_EPSILON = 0.15
NO_DEFAULT = frozenset({"sample_time", "actuator.lag"})
"""Once they are switched on, the loop cannot run without a value for them."""

_NEEDS = {
    "noise": ("sample_time", "noise acts on samples, so it needs a sample_time. Give one."),
    "delay_samples": ("sample_time", "delay_samples acts on samples, so it needs a sample_time. Give one."),
    "resolution": ("sample_time", "resolution rounds the samples, so it needs a sample_time. Give one."),
    "actuator.delay": (
        "sample_time",
        "actuator.delay holds back a sampled controller's commands, so it needs a sample_time. Give one. In a "
        "continuous loop, put a Padé approximation into the plant.",
    ),
    "actuator.rate": (
        "actuator.lag",
        "actuator.rate limits how fast the actuator's lag moves, so it needs an actuator.lag. For a pure rate limit, "
        "give one that is far shorter than the loop's time constants.",
    ),
    "actuator.rate_known": (
        "actuator.rate",
        "actuator.rate_known tells the controller of the rate limit, so it needs an actuator.rate. Give one, or remove "
        "it.",
    ),
    "actuator.initial": (
        "actuator.lag",
        "actuator.initial is where the actuator's lag starts, so it needs an actuator.lag. Give one, or remove it.",
    ),
}


def assembled(
    plant: Any,
    model: Any,
    reference: Any,
    k: Sequence[float] | None,
    epsilon: float | None,
    t_end: float,
    settle_time: float,
) -> tuple[ClosedLoop, HighGain, tuple[str, ...]]:
    """The loop under MFC with all that is optional switched off, its gain, and the names of its sensors."""
    plant, reference = in_float64(linear.as_plant(plant)), in_float64(reference)
    check_part("plant", plant, AbstractPlant)
    check_part("reference", reference, AbstractReference)
    states, sensors = _states_and_sensors(plant)
    model = plant if model is None else in_float64(linear.as_model(model, plant, sensors))
    check_part("model", model, AbstractModel)
    order, plant_order = _orders(plant, model)
    k = gains_from_poles([-1] * order) if k is None else tuple(map(float, k))
    gain = HighGain(k, _DEFAULT_EPSILON if epsilon is None else float(epsilon))
    if len(gain.k) != order:
        owner = "plant" if order == plant_order else "model"
        raise InputError(f"The {owner} has relative degree {order}, so k needs {order} entries, but has {len(gain.k)}.")
    xi_sensors = _xi_sensors(model, sensors, order, plant_order)
    controller, start = LinearisingLaw(ModelLoop.of_order(order), gain), Start(dict.fromkeys(states))
    times = float(t_end), float(settle_time)
    loop = ClosedLoop(
        plant, model, reference, controller, order, plant_order, *times, start=start, xi_sensors=xi_sensors
    )
    return loop, gain, (*sensors, *xi_sensors)


def _states_and_sensors(plant: AbstractPlant) -> tuple[list[str], list[str]]:
    states, sensors = [], []

    def read() -> None:
        states.extend(state := plant.initial_state())
        sensors.extend(plant.measure(0.0, state))

    with inspecting():
        jax.eval_shape(read)
    if len(states) > MOST_STATES:
        raise InputError(
            f"The plant has {len(states):,} states, and the limit is {MOST_STATES}. Use a coarser grid, or reduce it "
            "first, as control.balred does."
        )
    return states, sensors


def _orders(plant: AbstractPlant, model: Any) -> tuple[int, int]:
    """The relative degrees of the model and of the plant. A model that states none has the plant's."""
    with inspecting():
        plant_order = plant.relative_degree()
        order = model.relative_degree() if model is not plant and hasattr(model, "relative_degree") else plant_order
    return order, plant_order


def _xi_sensors(model: AbstractModel, sensors: Sequence[str], order: int, plant_order: int) -> tuple[str, ...]:
    with inspecting():
        lacking = [name for name in model.sensors_read() if name not in sensors]
    if unknown := [name for name in lacking if name not in (f"xi{i + 1}" for i in range(order))]:
        raise InputError(
            f"The model reads {', '.join(unknown)}, but the plant's sensors are {', '.join(sensors)}. They are matched "
            "by name: give the model's `states` the names of the plant's."
        )
    if direct := [name for name in lacking if int(name.removeprefix("xi")) > plant_order]:
        raise InputError(
            f"The model has relative degree {order}, and the plant only {plant_order}. So the {direct[0]} that the "
            "model reads depends on the very input that is computed from it. Simplify the model, add the lag that the "
            "plant lacks, or write both in states of the same names."
        )
    return tuple(lacking)


def with_unit(loop: ClosedLoop, given: Collection[str], sensors: Sequence[str]) -> ClosedLoop:
    """`loop` with those parts of the control unit that the `given` names call for."""
    features = {*given, *(name.partition(".")[0] for name in given)}
    if not any(name.startswith("resolution.") for name in given):  # a user's parameter may have the bare name
        features.discard("resolution")
    if features & {"delay_samples", "actuator.delay"}:  # then it is the command until the first one arrives
        features.discard("actuator.initial")
    lacking = [
        message for feature, (needed, message) in _NEEDS.items() if feature in features and needed not in features
    ]
    if lacking:
        raise InputError(lacking[0])
    zeros = dict.fromkeys(sensors, 0.0)
    if loop.controller.measures_only_y:
        zeros["y"] = 0.0
    unit = ControlUnit(
        sample_time=math.nan if "sample_time" in features else None,
        delay=0.0 if "delay_samples" in features else None,
        noise=zeros if "noise" in features else None,
        seed=0.0 if "noise" in features else None,
        bias=zeros if "bias" in features else None,
        resolution=zeros if "resolution" in features else None,
    )
    return dataclasses.replace(loop, unit=unit)


def fixed_names(parts: Any) -> set[str]:
    """The parameters that are not optional. Where a user has named one like an optional one of ours, that stays off."""
    return {name for place in parameters.places(parts) if not place.spec.optional for name in place.entries}


def given_gains(k: Sequence[float] | None, epsilon: float | None, pi: Any, controllers: Mapping[str, Any]) -> set[str]:
    """The parameters that a scenario's arguments give values to."""
    names = fixed_names((pi, parameters.in_float64(dict(controllers))))
    if k is not None:
        names |= {f"k{i + 1}" for i in range(len(k))}
    if epsilon is not None:
        names.add("epsilon")
    return names


def are_sound(loop: ClosedLoop) -> Any:
    """Whether the parts that are on have the values that they cannot do without. NaN stands for "not given"."""
    sound, actuator = True, loop.actuator
    for duration in (loop.unit.sample_time, actuator.lag):
        if duration is not None:
            sound &= duration > 0
    if actuator.min is not None and actuator.max is not None:
        sound &= actuator.min <= actuator.max
    if actuator.delay is not None and loop.unit.sample_time is not None:
        sound &= fits_the_queue(actuator.delay, loop.unit.sample_time)
    return sound


def fits_the_queue(delay: Any, sample_time: Any) -> Any:
    return delay <= MAX_DEAD_SAMPLES * (1 + 1e-9) * sample_time
