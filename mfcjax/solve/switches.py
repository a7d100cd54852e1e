"""Refuse the derivative with respect to a switching time that was not declared as a breakpoint."""

import dataclasses
import functools
import itertools
import operator
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

from mfcjax.compiler.analyse import dependence
from mfcjax.errors import InputError
from mfcjax.scenario import Scenario
from mfcjax.systems.control_unit import ControlUnit
from mfcjax.systems.loop import ClosedLoop


def check_differentiable(scenario: Scenario, template: ClosedLoop, names: Sequence[str]) -> None:
    for name in names:
        if scenario.parameters[name].whole:
            raise InputError(f"{name} is a whole number and has no derivative. Sweep it instead.")
    if not scenario.packaged:
        _refuse_hidden_switches(scenario, dataclasses.replace(template, unit=ControlUnit()), names)


def _refuse_hidden_switches(scenario: Scenario, template: ClosedLoop, names: Sequence[str]) -> None:
    """Autodiff sees nothing of τ in `where(t < τ, …)`, and would answer zero. A breakpoint at τ mends that."""

    every = list(dict.fromkeys([*names, *scenario.parameters]))  # a default of zero would hide a term

    def build(values: list[Any]) -> ClosedLoop:
        return scenario.configure(template, dict(zip(every, values, strict=True)))[0]

    def rate(values: list[Any], t: Any, state: Any) -> Any:
        loop = build(values)
        return loop.piece([jnp.array(0)] * len(loop.breakpoints())).rate(t, state)

    values, time = [0.0] * len(every), len(every)
    state = jax.eval_shape(lambda values: build(values).initial_state(), values)
    sources = dependence(lambda values: build(values).breakpoints(), values).outputs
    declared = functools.reduce(operator.or_, jax.tree.leaves(sources), 0)
    found = dependence(rate, values, 0.0, state)
    for reads, (i, name) in itertools.product(found.jumps, enumerate(names)):
        if not (reads & ~declared) >> i & 1:
            continue
        if reads >> time == 1:  # it reads the time, and no state
            raise InputError(
                f"The equations switch at a time that depends on {name}, so the derivative with "
                "respect to it would be wrong. Return that time from the `breakpoints` method "
                "(`jumps` of a Function), or use a Schedule."
            )
        if reads >> time and not found.smooth >> i & 1:
            raise InputError(
                f"{name} only says where the equations jump, so the derivative with respect to it would be zero, and "
                "wrong. Smooth the jump, as with jnp.tanh, or sweep it instead."
            )
