"""A kernel: one controller's run, vmapped over a block of runs and looped over blocks."""

import dataclasses
import functools
import uuid
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mfcjax.batch import cache
from mfcjax.scenario import MARGIN, Scenario
from mfcjax.solve.evaluate import evaluate
from mfcjax.solve.options import Options
from mfcjax.systems import parameters
from mfcjax.systems.loop import ClosedLoop
from mfcjax.systems.types import Named

CPU_LANES = 64  # a step's values then stay in the first-level cache, and a slow run holds back few others
CPU_BLOCKS = 16


@dataclasses.dataclass(frozen=True)
class Request:
    """What to compute for each run: metrics, their derivatives with respect to `wrt`, and signals."""

    metrics: tuple[str, ...]
    wrt: tuple[str, ...] = ()
    signals: tuple[str, ...] = ()
    points: int = 0  # even times from 0 to each run's t_end


@dataclasses.dataclass(frozen=True)
class Kernel:
    """`function(rows, data)` solves `rows[block, parameter, lane]`. A block of NaN is invalid, and so takes no step.

    Every parameter is a row, and so are the tolerance and the step limit; the scenario's arrays are `data`.
    So no value and no number of runs is ever compiled in.
    """

    key: str
    function: Callable[..., Any]
    data: list[np.ndarray]
    shape: tuple[int, int, int]

    def on(self, device: Any) -> Any:
        return cache.compiled(self.key, self.function, self.example(), device)

    def example(self) -> tuple[Any, ...]:
        return jax.ShapeDtypeStruct(self.shape, np.float64), self.data


def block_shape(device: Any, request: Request) -> tuple[int, int]:
    """(blocks a call, runs a block). An accelerator wants one block, as wide as a quarter of its memory holds."""
    if device.platform == "cpu":
        # Signals are asked of few runs, and eigenvalues are found one by one. Scalar code compiles twice as fast.
        return (16, 1) if request.points else (64, 1) if request.metrics == (MARGIN,) else (CPU_BLOCKS, CPU_LANES)
    bytes_per_run = 8 * (2_000 + 2 * request.points * len(request.signals)) * (1 + len(request.wrt))
    memory = (device.memory_stats() or {}).get("bytes_limit", 2**32)
    return 1, int(np.clip(2 ** np.floor(np.log2(memory / 4 / bytes_per_run)), 256, 65_536))


def equations_key(scenario: Scenario, template: ClosedLoop, metrics: tuple[str, ...]) -> str:
    """Identifies the equations, whatever the parameters' values and the arrays' contents.

    A user's code can depend on other modules, on files or on anything else. So it is known by what it
    computes: by its lowered equations and their derivatives, which take a small part of a kernel's time.
    """
    arrays, rest = eqx.partition(template, eqx.is_array)
    peaks = [scenario.metrics[name] for name in metrics if name in scenario.metrics]
    optional = {name: str(p.default) for name, p in scenario.parameters.items() if not np.isfinite(p.default)}
    traits = [optional, list(scenario.parameters), metrics, [peak.settled for peak in peaks], template.model.integrates]
    if scenario.packaged:
        blank = parameters.assign(template, dict.fromkeys(scenario.parameters, 0.0))
        signals = [getattr(peak.signal, "__qualname__", peak.signal) for peak in peaks]
        return cache.digest(traits, signals, eqx.tree_pformat(blank))

    def equations(values: Named, t: Any, state: Any, arrays: Any, index: Any) -> Any:
        whole, valid = scenario.configure(eqx.combine(arrays, rest), values)
        loop = whole.piece([index + i for i in range(len(whole.breakpoints()))])
        held = None if loop.unit.sample_time is None else loop.sample(t, state, None, index)
        signals = loop.signals(t, state, held)
        steady = loop.plant.steady_guess(t), loop.plant.steady_reference(t)
        start = valid, whole.breakpoints(), loop.initial_state()
        return start, steady, held, loop.rate(t, state, held), signals, [peak(signals) for peak in peaks]

    def with_derivatives(values: Named, t: Any, state: Any, arrays: Any, index: Any) -> Any:
        point = values, t, state
        return jax.jvp(lambda values, t, state: equations(values, t, state, arrays, index), point, point)

    state = jax.eval_shape(lambda: scenario.configure(template, {})[0].initial_state())
    values = dict.fromkeys(scenario.parameters, np.float64(0))
    lowered = jax.jit(with_derivatives, keep_unused=True).lower(values, np.float64(0), state, arrays, np.int64(0))
    return cache.digest(traits, template.reference.varies_with_time_alone, lowered.as_text())


def make_kernel(
    scenario: Scenario, template: ClosedLoop, request: Request, options: Options, shape: tuple[int, int]
) -> Kernel:
    template = template.padded()
    arrays, rest = eqx.partition(template, eqx.is_array)
    data, structure = jax.tree.flatten(arrays)
    names = list(scenario.parameters)

    def one(row: Float[Array, " parameters"], data: list[Array]) -> tuple[Named, Named]:
        values = dict(zip(names, row, strict=False))
        settings = dataclasses.replace(options, tolerance=row[-2], max_steps=row[-1])
        times = jnp.linspace(0, 1, request.points) * values["t_end"] if request.points else None
        loop = eqx.combine(structure.unflatten(data), rest)
        result = evaluate(scenario, loop, values, request.metrics, settings, times)
        signals = {name: result.signals.get(name, jnp.full(request.points, jnp.nan)) for name in request.signals}
        return result.metrics, {"status": result.status, "steps": result.steps, "signals": signals}

    def block(rows: Float[Array, "parameters lanes"], data: list[Array]) -> Named:
        def solve(moved: Named) -> tuple[Named, Named]:
            columns = [moved.get(name, row) for name, row in zip([*names, "", ""], rows, strict=True)]
            return jax.vmap(lambda row: one(row, data), out_axes=-1)(columns)

        moved = {name: rows[names.index(name)] for name in request.wrt}
        if not moved:
            metrics, rest = solve({})
            return {"metrics": metrics, "gradients": {}, **rest}

        def along(direction: Array) -> Any:
            tangents = {name: jnp.full(shape[1], d) for name, d in zip(moved, direction, strict=True)}
            return jax.jvp(solve, (moved,), (tangents,), has_aux=True)

        # The directions go outside the lanes, so that the lanes stay contiguous in memory.
        metrics, gradients, rest = jax.vmap(along, out_axes=(None, 0, None))(jnp.eye(len(moved)))
        return {"metrics": metrics, "gradients": gradients, **rest}

    def blocks(rows: Float[Array, "blocks parameters lanes"], data: list[Array]) -> Named:
        return jax.lax.map(lambda rows: block(rows, data), rows)

    solver = eqx.tree_pformat(options.solver), _source_of(type(options.solver))
    key = cache.digest(equations_key(scenario, template, request.metrics), request, solver)
    return Kernel(key, blocks, [np.asarray(x) for x in data], (shape[0], len(names) + 2, shape[1]))


@functools.cache
def _source_of(solver: type) -> Any:
    """A solver from outside mfcjax and diffrax is never taken from the disk."""
    return solver.__module__ if solver.__module__.startswith(("mfcjax.", "diffrax.")) else uuid.uuid4()
