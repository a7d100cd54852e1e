"""Where the equations jump: at a time that was not declared as a breakpoint, or at a state."""

import dataclasses
import functools
import itertools
import operator
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

from mfcjax.base.errors import InputError
from mfcjax.compiler.analyse import Dependence, dependence
from mfcjax.scenario import MARGIN, Scenario
from mfcjax.systems.control_unit import ControlUnit
from mfcjax.systems.loop import ClosedLoop


def _jumps(
    scenario: Scenario, template: ClosedLoop, names: Sequence[str], metrics: Sequence[str]
) -> tuple[Dependence, int, int]:
    """What the rate and the metrics' signals read; the bits of what the breakpoints read; and the place of the time's.

    The parameters come first, from these `names` on, then the time, and then the states.
    """
    template = dataclasses.replace(template, unit=ControlUnit())
    every = list(dict.fromkeys([*names, *scenario.parameters]))  # a default of zero would hide a term

    def build(values: list[Any]) -> ClosedLoop:
        return scenario.configure(template, dict(zip(every, values, strict=True)))[0]

    def equations(values: list[Any], t: Any, state: Any) -> Any:
        loop = build(values)
        loop = loop.piece([jnp.array(0)] * len(loop.breakpoints()))
        signals = loop.signals(t, state) if metrics else {}
        return loop.rate(t, state), [scenario.all_metrics[name](signals) for name in metrics]

    values = [0.0] * len(every)
    state = jax.eval_shape(lambda values: build(values).initial_state(), values)
    sources = dependence(lambda values: build(values).breakpoints(), values).outputs
    declared = functools.reduce(operator.or_, jax.tree.leaves(sources), 0)
    return dependence(equations, values, 0.0, state), declared, len(every)


def jumps_at_a_state(scenario: Scenario, template: ClosedLoop, metrics: Sequence[str]) -> bool:
    """Whether a comparison or a rounding reads a state. It may still be that nothing jumps there."""
    if scenario.packaged or not (metrics := [name for name in metrics if name != MARGIN]):
        return False
    found, _, time = _jumps(scenario, template, (), metrics)
    return any(reads >> time > 1 for reads in found.jumps)


def check_differentiable(scenario: Scenario, template: ClosedLoop, names: Sequence[str]) -> None:
    """Autodiff sees nothing of τ in `where(t < τ, …)`, and would answer zero. A breakpoint at τ mends that."""
    for name in names:
        if scenario.parameters[name].whole:
            raise InputError(f"{name} is a whole number and has no derivative. Sweep it instead.")
    if scenario.packaged:
        return
    found, declared, time = _jumps(scenario, template, names, ())
    for reads, (i, name) in itertools.product(found.jumps, enumerate(names)):
        if (reads & ~declared) >> i & 1 and reads >> time == 1:  # it reads the time, and no state
            raise InputError(
                f"The equations switch at a time that depends on {name}, so the derivative with "
                "respect to it would be wrong. Return that time from the `breakpoints` method "
                "(`jumps` of a Function), or use a Schedule."
            )
