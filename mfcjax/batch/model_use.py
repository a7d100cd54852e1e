"""Which of the model's parameters cannot change a controller's runs, although its loop holds them."""

import dataclasses
from collections.abc import Collection
from typing import Any

import jax

from mfcjax.base.jax_internals import core
from mfcjax.scenario import Scenario
from mfcjax.scenario.parametric import Equations
from mfcjax.systems.parameters import places
from mfcjax.systems.types import Tree


def _needed(jaxpr: core.Jaxpr) -> set[core.Var]:
    """What the outputs are computed from. Each result of an operation counts as needing all of its operands."""
    needed = {var for var in jaxpr.outvars if isinstance(var, core.Var)}
    for equation in reversed(jaxpr.eqns):
        if equation.effects or not needed.isdisjoint(equation.outvars):
            needed.update(var for var in equation.invars if isinstance(var, core.Var))
    return needed


def unread(scenario: Scenario, controller: str, given: Collection[str], varied: Collection[str]) -> set[str]:
    """Those `varied` parameters of the model from which nothing in the loop is computed.

    A law without a model still meets it: in the reference's gain, the observer, or the times of its jumps. So the
    equations are traced. That takes time, and is done only for a law that measures only y.
    """
    asked = {name for name in varied if name.startswith("model.")}
    if not asked or not scenario.controllers[controller].measures_only_y:
        return set()
    loop, names = scenario.parametric(controller, given), list(scenario.parameters)

    def equations(t: Any, *values: Any) -> Tree:
        """All that a run is made of: its other parts, its jumps, its start, its rates and its signals."""
        found = Equations(loop, loop.named(values), t, passed=lambda source: t.astype(int))
        parts = [part.leaf for part in places(dataclasses.replace(found.whole, model=None))]
        return parts, found.breakpoints, found.start, found.rate, found.signals

    jaxpr = jax.make_jaxpr(equations)(0.0, *[0.0] * len(names)).jaxpr
    needed = _needed(jaxpr)
    return asked - {name for name, var in zip(names, jaxpr.invars[1:], strict=True) if var in needed}
