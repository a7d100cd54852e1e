"""What identifies a loop's equations, whatever the parameters' values and the arrays' contents.

A user's code can depend on other modules, on files or on anything else. So it is known by what it computes, which
takes a small part of a kernel's time to trace.
"""

import inspect
import io
import itertools
import pickle
import uuid
import weakref
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np

from mfcjax.base.jax_internals import forget_traced_bodies
from mfcjax.base.process import check_not_forked
from mfcjax.batch.compiling import cache
from mfcjax.compiler.analyse import fingerprint
from mfcjax.scenario import Scenario
from mfcjax.scenario.checks import is_ours
from mfcjax.solve.sampled.step_function import Inputs, StepFunction
from mfcjax.systems.loop import ClosedLoop, State
from mfcjax.systems.metrics import AbstractMetric, Terms
from mfcjax.systems.stretch import FRACTIONS, Stretch

Keys = dict[Any, str]
"""The keys that are known already. They hold for as long as the user's code cannot have changed: for one study."""

_PACKAGED = weakref.WeakKeyDictionary[Scenario, Keys]()  # our own code cannot change while it runs


def split(template: ClosedLoop) -> tuple[list[np.ndarray], Any]:
    """The loop's arrays, which all runs share, and the function that puts others in their place."""
    arrays, rest = eqx.partition(template.padded(), eqx.is_array)
    data, structure = jax.tree.flatten(arrays)
    return [np.asarray(x) for x in data], lambda data: eqx.combine(structure.unflatten(data), rest)


def equations_key(scenario: Scenario, controller: str, template: ClosedLoop, known: Keys) -> str:
    check_not_forked()
    known = _PACKAGED.setdefault(scenario, {}) if scenario.packaged else known
    place = controller, jax.tree.structure(template), tuple(scenario.metrics.items())
    if place not in known:
        known[place] = _packaged_key(scenario, template) if scenario.packaged else _own_key(scenario, template)
    return known[place]


def _own_key(scenario: Scenario, template: ClosedLoop) -> str:
    forget_traced_bodies()
    return _traced_key(scenario, template)


class _Describer(pickle.Pickler):
    """A lambda of ours is known by its place in the source, and by what it has captured."""

    def reducer_override(self, obj: Any) -> Any:
        if not (inspect.isfunction(obj) and "<" in obj.__qualname__ and obj.__module__.startswith("mfcjax.")):
            return NotImplemented
        captured = [cell.cell_contents for cell in obj.__closure__ or ()], obj.__defaults__, obj.__kwdefaults__
        return tuple, ((obj.__module__, list(obj.__code__.co_positions()), captured),)


def _packaged_key(scenario: Scenario, template: ClosedLoop) -> str:
    """Our own classes hide nothing, so the same objects have the same key, and the cache can remember it."""
    try:
        _Describer(description := io.BytesIO()).dump((scenario, template))
    except (pickle.PicklingError, AttributeError, TypeError, RecursionError):
        return _traced_key(scenario, template)
    return cache.remembered(cache.full_key(description.getvalue()), lambda: _traced_key(scenario, template))


def _like(tree: Any, fresh: Iterator[Any]) -> Any:
    return jax.tree.map(lambda _: next(fresh), tree)


def _tallying(metric: AbstractMetric, signals: Any, fresh: Iterator[Any]) -> Any:
    """All that the solver asks of a kind of metric that the user has written."""
    tally, terms, level = _like(metric.start, fresh), Terms(next(fresh), next(fresh)), next(fresh)
    samples = tuple(next(fresh) for _ in FRACTIONS)
    stretch = Stretch(samples, lambda fraction: level * fraction, next(fresh), next(fresh), next(fresh))
    reading, result = metric.follow(tally, stretch, terms), metric.result(tally, next(fresh), terms)
    return metric.start, metric.accumulates, metric.size(signals), reading, result


def _stepping(loop: ClosedLoop, t: Any, state: State, fresh: Iterator[Any]) -> Any:
    """What a user's controller does from sample to sample."""
    step, sensed = StepFunction(loop), loop.sensed(t, state.plant)
    inputs = Inputs(t, sensed, loop.desired(t, state.reference, sensed.named))
    memory = _like(jax.eval_shape(lambda: step.first(inputs)), fresh)
    return step.advanced(memory, inputs), step.expected(memory, inputs)


def _is_own_kind(metric: AbstractMetric) -> bool:
    return not type(metric).__module__.startswith("mfcjax.")


def _traced_key(scenario: Scenario, template: ClosedLoop) -> str:
    names, (data, with_data) = list(scenario.parameters), split(template)
    steps_its_own_way = template.unit.sample_time is not None and not is_ours(template.controller)

    def equations(row: list[Any], data: list[Any]) -> Any:
        *values, t, place = row
        whole, valid = scenario.configure(with_data(data), dict(zip(names, values, strict=True)))
        index, sources = place.astype(int), whole.breakpoints()
        loop = whole.piece([index + i for i in range(len(sources))])
        start = loop.initial_state()
        fresh = (t + place * i for i in itertools.count(2))  # each unlike any other
        state = _like(start, fresh)
        signals = loop.signals(t, state)
        steady = loop.plant.steady_guess(t), loop.plant.steady_reference(t), loop.plant.initial_input()
        watched = {name: metric(signals) for name, metric in scenario.metrics.items()}
        overridden = [_tallying(metric, signals, fresh) for metric in scenario.metrics.values() if _is_own_kind(metric)]
        if steps_its_own_way:
            overridden.append(_stepping(loop, t, state, fresh))
        return valid, sources, start, steady, loop.rate(t, state), signals, watched, overridden

    found = fingerprint(equations, len(names) + 2, data) or _lowered_key(equations, len(names) + 2, data)
    kinds = [(name, type(metric).__name__, metric.settled) for name, metric in scenario.metrics.items()]
    shapes = [(x.shape, x.dtype.str) for x in data]
    # Our own step functions are made of the same equations: the parts that are on tell which.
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
