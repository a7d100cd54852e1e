"""Refuse the derivative with respect to a switching time that was not declared as a breakpoint."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from mfcjax.errors import InputError
from mfcjax.solve.staging.graph import ordered
from mfcjax.solve.staging.tracing import trace
from mfcjax.systems.loop import ClosedLoop

_JUMPS = {"lt", "le", "gt", "ge", "eq", "ne", "sign", "floor", "ceil", "round", "rem"}


def refuse_hidden_switches(build: Callable[[list[Any]], ClosedLoop], values: list[Any], names: Sequence[str]) -> None:
    """Autodiff sees nothing of τ in `where(t < τ, …)`, and would answer zero. A breakpoint at τ mends that."""

    def equations(values: list[Any], t: Any, state: Any) -> Any:
        loop = build(values)
        sources = loop.breakpoints()
        return sources, loop.piece([jnp.array(0)] * len(sources)).rate(t, state)

    state = jax.eval_shape(lambda values: build(values).initial_state(), values)
    _, (sources, rate), _ = trace(equations, values, 0.0, state)
    time = len(values)
    for node in ordered(jax.tree.leaves(rate)):
        if node.op in _JUMPS and node.reads >> time == 1:  # it reads the time, and no state
            for i, name in enumerate(names):
                if node.reads >> i & 1 and not any(source.reads >> i & 1 for source in sources):
                    raise InputError(
                        f"The equations switch at a time that depends on {name}, so the derivative with "
                        "respect to it would be wrong. Return that time from the `breakpoints` method "
                        "(`jumps` of a Function), or use a Schedule."
                    )
