"""The sampled loop about an equilibrium: the plant's equations, and the very step function that a run calls."""

import jax
import jax.numpy as jnp
import numpy as np

from mfcjax.compiler.derivative import derivatives
from mfcjax.solve.linear import Vector
from mfcjax.solve.sampled.discrete import LinearLoop, Sampling
from mfcjax.solve.sampled.step_function import Inputs, StepFunction
from mfcjax.solve.sampled.unit import DeadTime
from mfcjax.solve.smooth import packed, unpacked
from mfcjax.systems.loop import ClosedLoop, State, as_floats
from mfcjax.systems.singular import traced_once
from mfcjax.systems.types import Scalar


def linear_sampled_loop(loop: ClosedLoop, steady: State, idle: int) -> LinearLoop:
    """`loop` has a constant reference, and rests at `steady`. It has so many `idle` poles at z = 1."""
    step, x = StepFunction(loop), packed(steady)

    def inputs(state: State) -> Inputs:
        sensed = loop.sensed(0.0, state.plant)
        return Inputs(0.0, sensed, loop.desired(0.0, {}, sensed.named))

    def equations(x: Vector, arriving: Scalar, later: Vector) -> tuple[Vector, Scalar, Vector]:
        state, following = unpacked(x, steady), unpacked(later, steady)
        driven = loop.driven_rate(0.0, state, arriving)
        rate = jax.tree.map(jnp.zeros_like, state)._replace(plant=driven.plant, actuator=driven.actuator)
        memory = step.decided(inputs(state), state.observer, state.controller)
        observer, controller = as_floats(step.advanced(memory, inputs(following)))
        return (
            packed(rate),
            memory.command.clipped,
            packed(following._replace(observer=observer, controller=controller)),
        )

    traced, n = traced_once(equations, x, np.float64(0), x), len(x)
    units, arriving = np.eye(2 * n + 1), traced(x, 0.0, x)[1]
    _, (rate, command, following) = derivatives(
        traced, (x, arriving, x), (units[:, :n], units[:, n], units[:, n + 1 :])
    )
    samples, rest = (0.0 if part is None else part for part in DeadTime.of(loop))
    numbers = as_floats((loop.unit.sample_time, samples, rest, idle))
    system = jnp.vstack([rate[: n + 1].T, command[: n + 1]])
    return LinearLoop(system, Sampling(following[:n].T, following[n + 1 :].T, *numbers))
