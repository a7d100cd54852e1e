"""What identifies a loop's equations, whatever the parameters' values and the arrays' contents.

A user's code can depend on other modules, on files or on anything else. So it is known by what it computes, which
takes a small part of a kernel's time to trace.
"""

import uuid
import weakref
from typing import Any

import equinox as eqx
import jax
import numpy as np

from mfcjax.batch.compiling import cache
from mfcjax.compiler.analyse import fingerprint
from mfcjax.scenario import Scenario
from mfcjax.systems.loop import ClosedLoop

Keys = dict[Any, str]
"""The keys that are known already. They hold for as long as the user's code cannot have changed: for one study."""

_PACKAGED = weakref.WeakKeyDictionary[Scenario, Keys]()  # our own code cannot change while it runs


def split(template: ClosedLoop) -> tuple[list[np.ndarray], Any]:
    """The loop's arrays, which all runs share, and the function that puts others in their place."""
    arrays, rest = eqx.partition(template.padded(), eqx.is_array)
    data, structure = jax.tree.flatten(arrays)
    return [np.asarray(x) for x in data], lambda data: eqx.combine(structure.unflatten(data), rest)


def equations_key(scenario: Scenario, controller: str, template: ClosedLoop, known: Keys) -> str:
    known = _PACKAGED.setdefault(scenario, {}) if scenario.packaged else known
    place = controller, jax.tree.structure(template), tuple(scenario.metrics.items())
    if place not in known:
        known[place] = _traced_key(scenario, template)
    return known[place]


def _traced_key(scenario: Scenario, template: ClosedLoop) -> str:
    names, (data, with_data) = list(scenario.parameters), split(template)

    def equations(row: list[Any], data: list[Any]) -> Any:
        *values, t, place = row
        whole, valid = scenario.configure(with_data(data), dict(zip(names, values, strict=True)))
        index, sources = place.astype(int), whole.breakpoints()
        loop = whole.piece([index + i for i in range(len(sources))])
        start = loop.initial_state()
        leaves, structure = jax.tree.flatten(start)
        state = structure.unflatten(t + place * (i + 2) for i in range(len(leaves)))  # each unlike any other
        signals = loop.signals(t, state)
        steady = loop.plant.steady_guess(t), loop.plant.steady_reference(t), loop.plant.initial_input()
        watched = {name: metric(signals) for name, metric in scenario.metrics.items()}
        return valid, sources, start, steady, loop.rate(t, state), signals, watched

    found = fingerprint(equations, len(names) + 2, data) or _lowered_key(equations, len(names) + 2, data)
    kinds = [(name, type(metric).__name__, metric.settled) for name, metric in scenario.metrics.items()]
    shapes = [(x.shape, x.dtype.str) for x in data]
    # The step function is made of the same equations, by our own code: the parts that are on tell which.
    sampling = jax.tree.structure((template.unit, template.actuator)), template.controller.advanced.__qualname__
    traits = template.model.integrates, template.reference.varies_with_time_alone
    return cache.digest(found, names, shapes, kinds, str(sampling), traits)


def _lowered_key(equations: Any, inputs: int, data: list[np.ndarray]) -> str:
    """For equations that only XLA can compile. Nothing tells what Python does behind a callback."""

    def with_derivatives(row: list[Any], data: list[Any]) -> Any:
        return jax.jvp(lambda row: equations(row, data), (row,), (row,))

    def lowered(function: Any) -> str:
        return jax.jit(function, keep_unused=True).lower([np.float64(0)] * inputs, data).as_text()

    return uuid.uuid4().hex if "callback" in lowered(equations) else lowered(with_derivatives)
