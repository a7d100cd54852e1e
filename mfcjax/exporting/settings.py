"""A design's values as the C has them: which are worked out, which follow others, and which may become fields."""

import collections
import math
from collections.abc import Iterator, Mapping

import jax.numpy as jnp
import numpy as np

from mfcjax.compiler.evaluate import at_points
from mfcjax.exporting.design import Design
from mfcjax.systems import parameters
from mfcjax.systems.loop import ClosedLoop
from mfcjax.systems.types import Named

_LONGEST_TUNABLE = 4  # entries of a field. More are a table, which belongs in read-only memory
_RARE = ("mcl_offset", "mcl_start")  # they are for studies of a bad start, and 0 otherwise


def _left_open(design: Design, loop: ClosedLoop) -> Iterator[tuple[str, parameters.Place]]:
    """The parameters of the controller and its model that the design gives no value."""
    values = design.values
    for place in parameters.places(loop):
        if place.path[0].name in ("controller", "model"):
            yield from ((name, place) for name in place.entries if math.isnan(values.get(name, 0.0)))


def _follows(place: parameters.Place) -> bool:
    return place.path[0].name == "controller" and bool(place.spec.follows or place.name == "observer_epsilon")


def settled(design: Design) -> tuple[dict[str, float], list[str]]:
    """The values, with what a run works out from the plant; and the names that go on following the gains."""
    following: dict[str, None] = {}

    def worked_out(_: object) -> Named:
        found = {"sample_time": jnp.asarray(design.values["sample_time"])}
        for name, place in _left_open(design, design.scenario.configure(design.template, design.values)[0]):
            if _follows(place):
                following[name] = None
            else:
                found[name] = jnp.ravel(place.leaf)[list(place.entries).index(name)]
        return found

    found = at_points(worked_out, 1)(np.zeros((1, 1)))
    return design.values | {name: value.item() for name, value in found.items()}, list(following)


def tunable(design: Design, values: Mapping[str, float]) -> list[str]:
    """The parameters that may become fields, the controller's first. All others are constants."""
    places = sorted(parameters.places(design.template), key=lambda place: place.path[0].name != "controller")
    fields = collections.defaultdict(list)
    for place in places:
        if not place.spec.name:
            fields[place.path[0].name, place.field] += place.entries
    fixed = {name for names in fields.values() if len(names) > _LONGEST_TUNABLE for name in names}
    fixed |= {name for name in values if name.startswith(_RARE) and not values[name] and name not in design.given}
    names = dict.fromkeys([*(name for place in places for name in place.entries), *values])
    return [name for name in names if name not in fixed and math.isfinite(values.get(name, math.nan))]
