"""Where the equations jump: at a time that was not declared as a breakpoint, or at a state."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax

from mfcjax.base.errors import InputError
from mfcjax.base.outcomes import MARGIN
from mfcjax.compiler.analyse import dependence
from mfcjax.scenario.parametric import Equations, ParametricLoop
from mfcjax.systems.hardware import ControlUnit
from mfcjax.systems.loop import State


class _Jump(NamedTuple):
    """What a comparison or a rounding reads."""

    parameters: set[str]
    reads_time: bool
    reads_state: bool


def _continuous(loop: ParametricLoop) -> ParametricLoop:
    """Without the control unit, whose samples and rounded readings the solver knows of."""
    return loop.with_template(dataclasses.replace(loop.template, unit=ControlUnit()))


def _parameters_in(loop: ParametricLoop, bits: int) -> set[str]:
    """`dependence` gives a set of inputs as bits. Here the parameters are the first inputs."""
    return {name for place, name in enumerate(loop.parameters) if bits & (1 << place)}


def _jumps(loop: ParametricLoop, metrics: Sequence[str]) -> list[_Jump]:
    """Those in the rate and in the metrics' signals. All parameters are traced: a default of zero would hide a term."""

    def outputs(values: list[Any], t: Any, state: State) -> Any:
        equations = Equations(loop, loop.named(values), t, state=lambda start: state)
        return equations.rate, [loop.metrics[name](equations.signals) for name in metrics]

    values = [0.0] * len(loop.parameters)
    state = jax.eval_shape(lambda values: Equations(loop, loop.named(values), 0.0).start, values)
    time_bit = 1 << len(values)  # the states' bits are all higher
    return [
        _Jump(_parameters_in(loop, bits), reads_time=bool(bits & time_bit), reads_state=bits >= 2 * time_bit)
        for bits in dependence(outputs, values, 0.0, state).jumps
    ]


def _in_breakpoints(loop: ParametricLoop) -> set[str]:
    """The parameters that the declared breakpoints read."""
    values = [0.0] * len(loop.parameters)
    found = dependence(lambda values: Equations(loop, loop.named(values), 0.0).breakpoints, values)
    return {name for bits in set(jax.tree.leaves(found.outputs)) for name in _parameters_in(loop, bits)}


def jumps_at_a_state(loop: ParametricLoop, metrics: Sequence[str]) -> bool:
    """Whether a comparison or a rounding reads a state. It may still be that nothing jumps there."""
    metrics = [name for name in metrics if name != MARGIN]
    if loop.packaged or not metrics:
        return False
    metrics = [name for name in metrics if name in loop.metrics]  # a margin has no signal
    return any(jump.reads_state for jump in _jumps(_continuous(loop), metrics))


def check_derivatives_exist(loop: ParametricLoop, names: Sequence[str]) -> None:
    """Autodiff sees nothing of τ in `where(t < τ, …)`, and would answer zero. A breakpoint at τ mends that."""
    if whole := [name for name in names if loop.parameters[name].whole]:
        raise InputError(f"{whole[0]} is a whole number and has no derivative. Sweep it instead.")
    if loop.packaged:
        return
    loop = _continuous(loop)
    in_time = [jump for jump in _jumps(loop, ()) if jump.reads_time and not jump.reads_state]
    undeclared = {name for jump in in_time for name in jump.parameters} - _in_breakpoints(loop)
    if wrong := [name for name in names if name in undeclared]:
        raise InputError(
            f"The equations switch at a time that depends on {wrong[0]}, so the derivative with "
            "respect to it would be wrong. Return that time from the `breakpoints` method "
            "(`jumps` of a Function), or use a Schedule."
        )
