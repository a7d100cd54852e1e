"""What identifies a loop's equations, whatever the parameters' values and the arrays' contents.

A user's code can depend on other modules, on files or on anything else. So it is known by what it computes, which
takes a small part of a kernel's time to trace.
"""

import inspect
import io
import itertools
import pickle
import uuid
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np

from mfcjax.base.jax_internals import forget_traced_bodies
from mfcjax.base.process import check_not_forked
from mfcjax.batch import cache
from mfcjax.compiler.analyse import fingerprint
from mfcjax.scenario.checks import is_ours
from mfcjax.scenario.parametric import Equations, ParametricLoop
from mfcjax.solve.sampled.step_function import Inputs, StepFunction
from mfcjax.systems.loop import ClosedLoop, State
from mfcjax.systems.metrics import AbstractMetric, Terms
from mfcjax.systems.plant import for_user
from mfcjax.systems.stretch import FRACTIONS, Stretch

Keys = dict[Any, str]
"""The keys that are known already. They hold for as long as the user's code cannot have changed: for one study."""


def split(template: ClosedLoop) -> tuple[list[np.ndarray], Any]:
    """The loop's arrays, which all runs share, and the function that puts others in their place."""
    arrays, rest = eqx.partition(template.padded(), eqx.is_array)
    data, structure = jax.tree.flatten(arrays)
    return [np.asarray(x) for x in data], lambda data: eqx.combine(structure.unflatten(data), rest)


def loop_key(loop: ParametricLoop, known: Keys | None = None) -> str:
    check_not_forked()
    known = {} if known is None else known
    place = loop.name, jax.tree.structure(loop.template), tuple(loop.metrics.items())
    if place not in known:
        known[place] = _packaged_key(loop) if loop.packaged else _users_key(loop)
    return known[place]


def _users_key(loop: ParametricLoop) -> str:
    forget_traced_bodies()
    return _traced_key(loop)


class _Describer(pickle.Pickler):
    """A lambda of ours is known by its place in the source, and by what it has captured."""

    def reducer_override(self, obj: Any) -> Any:
        if not (inspect.isfunction(obj) and "<" in obj.__qualname__ and obj.__module__.startswith("mfcjax.")):
            return NotImplemented
        captured = [cell.cell_contents for cell in obj.__closure__ or ()], obj.__defaults__, obj.__kwdefaults__
        return tuple, ((obj.__module__, list(obj.__code__.co_positions()), captured),)


def _packaged_key(loop: ParametricLoop) -> str:
    """Our own classes hide nothing, so the same objects have the same key, and the cache can remember it."""
    description = io.BytesIO()
    try:
        _Describer(description).dump(loop)
    except (pickle.PicklingError, AttributeError, TypeError, RecursionError):
        return _traced_key(loop)
    return cache.remembered(cache.full_key(description.getvalue()), lambda: _traced_key(loop))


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


def _is_users_kind(metric: AbstractMetric) -> bool:
    return not type(metric).__module__.startswith("mfcjax.")


def _everything(loop: ParametricLoop, values: list[Any], t: Any, other: Any) -> Any:
    """All that a run asks of the loop's code. The piece, the state and the tallies are made of `t` and one `other`."""
    fresh = (t + other * i for i in itertools.count(2))  # each unlike any other
    index = other.astype(int)
    equations = Equations(loop, loop.named(values), t, lambda source: index + source, lambda start: _like(start, fresh))
    signals, plant = equations.signals, equations.piece.plant
    outputs = for_user([t + i for i in range(len(loop.template.outputs))])
    steady = plant.steady_guess(outputs), plant.steady_reference(outputs), plant.initial_input()
    watched = {name: metric(signals) for name, metric in loop.metrics.items()}
    overridden = [_tallying(metric, signals, fresh) for metric in loop.metrics.values() if _is_users_kind(metric)]
    if loop.is_sampled and not is_ours(loop.template.controller):
        overridden.append(_stepping(equations.piece, t, equations.state, fresh))
    return equations.valid, equations.breakpoints, equations.start, steady, equations.rate, signals, watched, overridden


def _traced_key(loop: ParametricLoop) -> str:
    template, inputs = loop.template, len(loop.parameters) + 2
    data, with_data = split(template)

    def equations(row: list[Any], data: list[Any]) -> Any:
        *values, t, other = row
        return _everything(loop.with_template(with_data(data)), values, t, other)

    found = fingerprint(equations, inputs, data) or _lowered_key(equations, inputs, data)
    kinds = [(name, type(metric).__name__, metric.settled) for name, metric in loop.metrics.items()]
    shapes = [(x.shape, x.dtype.str) for x in data]
    # Our own step functions are made of the same equations: the parts that are on tell which.
    sampling = jax.tree.structure((template.unit, template.actuator)), template.controller.advanced.__qualname__
    traits = template.model.integrates, [one.varies_with_time_alone for one in template.reference]
    return cache.digest(found, list(loop.parameters), shapes, kinds, str(sampling), traits)


def _lowered_key(equations: Any, inputs: int, data: list[np.ndarray]) -> str:
    """For equations that only XLA can compile. Nothing tells what Python does behind a callback."""

    def with_derivatives(row: list[Any], data: list[Any]) -> Any:
        return jax.jvp(lambda row: equations(row, data), (row,), (row,))

    def lowered(function: Any) -> str:
        return jax.jit(function, keep_unused=True).lower([np.float64(0)] * inputs, data).as_text()

    return uuid.uuid4().hex if "callback" in lowered(equations) else lowered(with_derivatives)
