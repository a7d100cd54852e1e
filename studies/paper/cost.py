"""The cost of the controller alone: one Euler update of its state and its input, without the plant."""

import time

import jax
import numpy as np

import mfcjax
from mfcjax.compiler.graph import needed
from mfcjax.compiler.program import translated

UPDATES = 200_000


def cost(controller):
    """(scalar operations, seconds) for one update. What depends on parameters alone is not counted."""
    scenario = mfcjax.cruise.acceleration()
    loop, _ = scenario.configure(scenario.template(controller, ()), {})
    start = loop.initial_state()
    estimate = loop.model.estimate(loop.plant.measure(0.0, start.plant), start.observer)

    def update(state, inputs):
        (u,), rate = loop.controller(0.0, state, loop.model, *inputs)
        return jax.tree.map(lambda x, dx: x + 1e-3 * dx, state, rate), u

    inputs = estimate, loop.desired(0.0, start.reference, {})
    inputs = jax.tree.map(np.float64, inputs)
    leaves, structure = jax.tree.flatten((start.controller, inputs))
    _, outputs, _ = translated(lambda row, _: update(*structure.unflatten(row)), len(leaves), [])
    operations = sum(bool(node.args) for node in needed(outputs))  # the parameters are constants here, and fold

    wobble = 1 + 1e-3 * np.random.default_rng(0).normal(size=(2, UPDATES))
    recorded = jax.tree.map(lambda x: x * wobble[0], inputs)
    recorded = recorded[0]._replace(v_x=estimate.v_x * wobble[1]), recorded[1]
    run = jax.jit(lambda recorded: jax.lax.scan(update, start.controller, recorded)[1])
    seconds = []
    for _ in range(9):
        began = time.perf_counter()
        run(recorded).block_until_ready()
        seconds.append(time.perf_counter() - began)
    return operations, min(seconds) / UPDATES
