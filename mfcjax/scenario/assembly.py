"""From a user's plant, model and reference to a closed loop."""

from collections.abc import Sequence
from typing import Any

import jax

from mfcjax.base.errors import InputError
from mfcjax.controllers import MFC
from mfcjax.controllers.feedback import HighGain, ModelLoop, gains_from_poles
from mfcjax.scenario.checks import check_part, inspecting
from mfcjax.systems import linear
from mfcjax.systems.loop import ClosedLoop
from mfcjax.systems.parameters import in_float64
from mfcjax.systems.plant import AbstractModel, AbstractPlant
from mfcjax.systems.references import AbstractReference
from mfcjax.systems.start import Start

MOST_STATES = 500


def assembled(
    plant: Any, model: Any, reference: Any, k: Sequence[float] | None, epsilon: float, t_end: float, settle_time: float
) -> tuple[ClosedLoop, HighGain, tuple[str, ...]]:
    """The loop under MFC with all that is optional switched off, its gain, and the names of its sensors."""
    plant, reference = in_float64(linear.as_plant(plant)), in_float64(reference)
    check_part("plant", plant, AbstractPlant)
    check_part("reference", reference, AbstractReference)
    states, sensors = _states_and_sensors(plant)
    model = plant if model is None else in_float64(linear.as_model(model, plant, sensors))
    check_part("model", model, AbstractModel)
    order, plant_order = _orders(plant, model)
    gain = HighGain(gains_from_poles([-1] * order) if k is None else tuple(map(float, k)), float(epsilon))
    if len(gain.k) != order:
        owner = "plant" if order == plant_order else "model"
        raise InputError(f"The {owner} has relative degree {order}, so k needs {order} entries, but has {len(gain.k)}.")
    xi_sensors = _xi_sensors(model, sensors, order, plant_order)
    controller, start = MFC(ModelLoop.of_order(order), gain), Start(dict.fromkeys(states))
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
