"""From a user's plant, model and reference to a closed loop.

Its optional parts are off, and cost nothing, until one of their parameters is given.
"""

import dataclasses
import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import jax

from mfcjax.base.errors import InputError, unknown
from mfcjax.controllers import built_in
from mfcjax.controllers.feedback import PI, HighGain, gains_from_poles
from mfcjax.scenario.checks import check_part, inspecting
from mfcjax.systems import linear, parameters
from mfcjax.systems.channels import ONLY, Channels, Names, prefixed
from mfcjax.systems.controller import AbstractController, AbstractLaw, Pairwise
from mfcjax.systems.hardware import MAX_DEAD_SAMPLES, Actuator, ControlUnit
from mfcjax.systems.loop import ClosedLoop
from mfcjax.systems.parameters import in_float64
from mfcjax.systems.plant import AbstractModel, AbstractPlant, channel_names, names_given, relative_degrees, xi_names
from mfcjax.systems.references import AbstractReference
from mfcjax.systems.start import Start

MOST_STATES = 500
WHOLE_UNIT = ("sample_time", "delay_samples", "noise.", "bias.", "resolution.")
_DEFAULT_EPSILON = 0.15
NO_DEFAULT = frozenset({"sample_time", "actuator.lag"})
"""Once they are switched on, the loop cannot run without a value for them."""

_GROUPS = ("plant", "model", "reference", "controller", "actuator", "initial", "noise", "bias", "resolution")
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
    plant: Any, model: Any, reference: Any, k: Any, epsilon: Any, t_end: float, settle_time: float
) -> tuple[ClosedLoop, Channels[HighGain], tuple[str, ...]]:
    """The loop under MFC with all that is optional switched off, its gains, and the names of its sensors."""
    plant = in_float64(linear.as_plant(plant))
    check_part("plant", plant, AbstractPlant)
    inputs, outputs = _checked_names(plant)
    references = checked_references(plant, reference)
    states, sensors = _states_and_sensors(plant)
    model = plant if model is None else in_float64(linear.as_model(model, plant, sensors))
    check_part("model", model, AbstractModel)
    orders, plant_orders = _orders(plant, model)
    gains = _gains(plant, k, epsilon, orders, plant_orders)
    xi_sensors = _xi_sensors(model, sensors, outputs, orders, plant_orders)
    loop = ClosedLoop(
        plant,
        model,
        references,
        built_in(gains, None, inputs)["mfc"],
        orders,
        plant_orders,
        float(t_end),
        float(settle_time),
        actuator=Channels.alike(inputs, Actuator()),
        start=Start.of(dict.fromkeys(states), outputs),
        xi_sensors=xi_sensors,
    )
    return loop, gains, (*sensors, *xi_sensors)


def _checked_names(plant: AbstractPlant) -> tuple[Names, Names]:
    inputs, outputs = channel_names(plant)
    names = [] if inputs == ONLY else [*inputs, *outputs]
    if wrong := [name for name in names if not name.isidentifier() or name in _GROUPS or names.count(name) > 1]:
        raise InputError(
            f"{wrong[0]!r} cannot name an input or an output, since it is to stand in front of that channel's "
            "parameters. Give each a name of its own, of letters, digits and underscores, other than "
            f"{', '.join(_GROUPS)}."
        )
    return inputs, outputs


def _by_output(plant: AbstractPlant, given: Any, what: str, is_needed: bool) -> Channels[Any]:
    """From a dict by the outputs' names, or from what a lone output is `given`. `None` stands for what is left out."""
    names, (_, outputs) = names_given(plant), channel_names(plant)
    if given is None or (outputs == ONLY and not (names and isinstance(given, Mapping))):
        return Channels.alike(outputs, given)
    assert names
    if not isinstance(given, Mapping):
        example = ", ".join(f"{name!r}: …" for name in outputs)
        raise InputError(f"The plant has several outputs, so {what} goes by their names: {{{example}}}.")
    if wrong := [name for name in given if name not in names[1]]:
        raise unknown(f"output in {what}:", wrong[0], names[1])
    if is_needed and (missing := [name for name in names[1] if name not in given]):
        raise InputError(f"{what} has no entry for the output {missing[0]!r}. Add one.")
    return Channels(outputs, [given.get(name) for name in names[1]])


def checked_references(plant: AbstractPlant, given: Any) -> Channels[AbstractReference]:
    references = in_float64(_by_output(plant, given, "reference", is_needed=True))
    for reference in references:
        check_part("reference", reference, AbstractReference)
    return references


def _gains(
    plant: AbstractPlant, k: Any, epsilon: Any, orders: Sequence[int], plant_orders: Sequence[int]
) -> Channels[HighGain]:
    each_k = _by_output(plant, k, "k", is_needed=False)
    if isinstance(epsilon, Mapping):
        epsilons = _by_output(plant, epsilon, "epsilon", is_needed=True)
    else:
        epsilons = Channels.alike(each_k.names, _DEFAULT_EPSILON if epsilon is None else epsilon)
    gains = []
    for output, own, scaling, order, plant_order in zip(
        each_k.names, each_k, epsilons, orders, plant_orders, strict=True
    ):
        gain = HighGain(gains_from_poles([-1] * order) if own is None else tuple(map(float, own)), float(scaling))
        if gain.order != order:
            owner = "The plant" if order == plant_order else "The model"
            owner += f"'s output {output}" if output else ""
            raise InputError(f"{owner} has relative degree {order}, so k needs {order} entries, but has {gain.order}.")
        gains.append(gain)
    return each_k.of(gains)


def laws(loop: ClosedLoop, gains: Channels[HighGain], pi: Any, own: Mapping[str, Any]) -> dict[str, AbstractLaw]:
    """The built-in ones, and the user's `own`. With several outputs, each pair gets a copy of one of those."""
    designs: Channels[PI] | None = None if pi is None else _by_output(loop.plant, pi, "pi", is_needed=True)
    found = built_in(gains, designs, loop.inputs)
    for name, law in own.items():
        if not isinstance(law, AbstractLaw):
            check_part(f"controller {name}", law, AbstractController)
            if loop.outputs != ONLY and not law.measures_only_y:
                raise InputError(
                    f"The controller {name} is for one input, and the plant has {len(loop.inputs)}. Each pair of an "
                    "input and an output can have a copy of it, if it sets measures_only_y = True."
                )
            law = Pairwise(Channels.alike(loop.outputs, law))
        found[name] = in_float64(law)
    return found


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


def _orders(plant: AbstractPlant, model: Any) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The relative degrees of the model and of the plant. A model that states none has the plant's."""
    has_own = model is not plant and hasattr(model, "relative_degree")
    if has_own and channel_names(model) != channel_names(plant):
        raise InputError(
            "The model must have the plant's inputs and outputs, in the same order, but they are "
            f"{names_given(model) or 'one of each'} in the model, and "
            f"{names_given(plant) or 'one of each'} in the plant."
        )
    with inspecting():
        plant_orders = relative_degrees(plant)
        orders = relative_degrees(model) if has_own else plant_orders
    if len(orders) != len(outputs := channel_names(plant)[1]):
        raise InputError(f"relative_degree must give {len(outputs)} numbers, one an output, but gives {orders}.")
    return orders, plant_orders


def _xi_sensors(
    model: AbstractModel, sensors: Sequence[str], outputs: Names, orders: Sequence[int], plant_orders: Sequence[int]
) -> tuple[str, ...]:
    with inspecting():
        lacking = [name for name in model.sensors_read() if name not in sensors]
    of_model, of_plant = ([n for names in map(xi_names, outputs, own) for n in names] for own in (orders, plant_orders))
    if foreign := [name for name in lacking if name not in of_model]:
        raise InputError(
            f"The model reads {', '.join(foreign)}, but the plant's sensors are {', '.join(sensors)}. They are matched "
            "by name: give the model's `states` the names of the plant's."
        )
    if direct := [name for name in lacking if name not in of_plant]:
        order, plant_order = (" and ".join(map(str, own)) for own in (orders, plant_orders))
        raise InputError(
            f"The model has relative degree {order}, and the plant only {plant_order}. So the {direct[0]} that the "
            "model reads depends on the very input that is computed from it. Simplify the model, add the lag that the "
            "plant lacks, or write both in states of the same names."
        )
    return tuple(lacking)


def _features(loop: ClosedLoop, given: Collection[str], input: str) -> set[str]:
    """The bare names and the groups of what is `given` for this input, for any output or for the whole loop."""
    names = set()
    for name in given:
        channel, _, bare = name.partition(".")
        names.add(bare if channel and channel in (input, *loop.outputs) else name)
    features = {*names, *(name.partition(".")[0] for name in names)}
    if not any(name.startswith("resolution.") for name in names):  # a user's parameter may have the bare name
        features.discard("resolution")
    if features & {"delay_samples", "actuator.delay"}:  # then it is the command until the first one arrives
        features.discard("actuator.initial")
    if lacking := [
        text for feature, (needed, text) in _NEEDS.items() if feature in features and needed not in features
    ]:
        raise InputError(f"At {input}: {lacking[0]}" if input else lacking[0])
    return features


def with_unit(loop: ClosedLoop, given: Collection[str], sensors: Sequence[str]) -> ClosedLoop:
    """`loop` with those parts of the control unit that the `given` names call for."""
    features = {feature for input in loop.inputs for feature in _features(loop, given, input)}
    zeros: dict[str, Any] = dict.fromkeys(sensors, 0.0)
    if loop.controller.measures_only_y and "y" not in sensors:
        zeros["y"] = Channels.alike(loop.outputs, 0.0)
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


def given_gains(loop: ClosedLoop, k: Any, epsilon: Any, pi: Any, controllers: Mapping[str, Any]) -> set[str]:
    """The parameters that a scenario's arguments give values to, by their bare names too."""
    of_own, names = fixed_names(in_float64(dict(controllers))), set()
    each = zip(
        loop.outputs, _by_output(loop.plant, k, "k", False), _by_output(loop.plant, pi, "pi", False), strict=True
    )
    for output, own_k, own_pi in each:
        bare = of_own | fixed_names([own_pi])
        if own_k is not None:
            bare |= {f"k{i + 1}" for i in range(len(own_k))}
        if epsilon is not None:
            bare.add("epsilon")
        names |= bare | {prefixed(output, name) for name in bare}
    return names


def are_sound(loop: ClosedLoop) -> Any:
    """Whether the parts that are on have the values that they cannot do without. NaN stands for "not given"."""
    sound, sample_time = True, loop.unit.sample_time
    for duration in (sample_time, *(actuator.lag for actuator in loop.actuator)):
        if duration is not None:
            sound &= duration > 0
    for actuator in loop.actuator:
        if actuator.min is not None and actuator.max is not None:
            sound &= actuator.min <= actuator.max
        if actuator.delay is not None and sample_time is not None:
            sound &= fits_the_queue(actuator.delay, sample_time)
    return sound


def fits_the_queue(delay: Any, sample_time: Any) -> Any:
    return delay <= MAX_DEAD_SAMPLES * (1 + 1e-9) * sample_time
