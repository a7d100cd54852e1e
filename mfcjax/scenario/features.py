"""The parts of a loop that are off, and cost nothing, until one of their parameters is given."""

import dataclasses
import math
from collections.abc import Collection, Sequence
from typing import Any

from mfcjax.base.errors import InputError
from mfcjax.systems import parameters
from mfcjax.systems.actuator import MAX_DEAD_SAMPLES
from mfcjax.systems.control_unit import ControlUnit
from mfcjax.systems.loop import ClosedLoop

WHOLE_UNIT = ("sample_time", "delay_samples", "noise.", "bias.", "resolution.")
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
    "actuator.initial": (
        "actuator.lag",
        "actuator.initial is where the actuator's lag starts, so it needs an actuator.lag. Give one, or remove it.",
    ),
}


def with_unit(loop: ClosedLoop, given: Collection[str], sensors: Sequence[str]) -> ClosedLoop:
    """`loop` with those parts of the control unit that the `given` names call for."""
    features = {*given, *(name.partition(".")[0] for name in given)}
    if not any(name.startswith("resolution.") for name in given):  # a user's parameter may have the bare name
        features.discard("resolution")
    if features & {"delay_samples", "actuator.delay"}:  # then it is the command until the first one arrives
        features.discard("actuator.initial")
    for feature, (needed, message) in _NEEDS.items():
        if feature in features and needed not in features:
            raise InputError(message)
    zeros = dict.fromkeys([*sensors, *["y"] * loop.controller.measures_only_y], 0.0)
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
