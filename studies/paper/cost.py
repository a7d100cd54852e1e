"""The cost of the controller alone: one Euler update of its state and its input, without the plant."""

import time

import jax
import numpy as np

import mfcjax
from mfcjax.solve.staging.graph import ordered
from mfcjax.solve.staging.tracing import trace

UPDATES = 200_000


def cost(controller):
    """(scalar operations, seconds) for one update. What depends on parameters alone is not counted."""
    scenario = mfcjax.cruise.acceleration()
    loop, _ = scenario.configure(scenario.template(controller, ()), {})
    start = loop.initial_state()
    estimate = loop.model.estimate(loop.plant.measure(0.0, start.plant), start.observer)

    def update(state, inputs):
        u, rate = loop.controller(0.0, state, loop.model, *inputs)
        return jax.tree.map(lambda x, dx: x + 1e-3 * dx, state, rate), u

    inputs = estimate, loop.desired(0.0, {}, {})
    inputs = jax.tree.map(np.float64, inputs)
    nodes = ordered(jax.tree.leaves(trace(update, start.controller, inputs)[1]))
    operations = sum(bool(node.reads and node.function) for node in nodes)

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
