"""Solve any number of runs, in blocks, on all the cores or devices of this machine."""

import dataclasses
import functools
import gc
import itertools
import os
import queue
import time
from collections.abc import Callable, Collection, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from mfcjax.batch import grouping
from mfcjax.batch.kernel import Kernel, Request, block_shape, make_kernel
from mfcjax.scenario import Scenario
from mfcjax.solve.options import Options
from mfcjax.solve.simulate import check_differentiable

Values = Mapping[str, Any]
"""Parameters by name, `controller` among them: each one value, or an array with a value a run."""


class Solved(NamedTuple):
    """The run is the last axis throughout."""

    metrics: dict[str, Float[np.ndarray, " runs"]]
    gradients: dict[str, Float[np.ndarray, "wrt runs"]]
    signals: dict[str, Float[np.ndarray, "times runs"]]
    status: Int[np.ndarray, " runs"]
    steps: Float[np.ndarray, " runs"]


class Workers:
    """A thread for each core, or two for each accelerator so that it never waits for Python."""

    def __init__(self) -> None:
        self.devices = jax.local_devices()
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        on_cpu = self.devices[0].platform == "cpu"
        self.count = max(cores, len(self.devices)) if on_cpu else 2 * len(self.devices)
        self.pool = ThreadPoolExecutor(self.count, "mfcjax")
        self.free = queue.SimpleQueue[Any]()
        for device in itertools.islice(itertools.cycle(self.devices), self.count):
            self.free.put(device)
        self.compile_seconds = 0.0


workers = functools.cache(Workers)


@dataclasses.dataclass(eq=False)
class Batch:
    """Call it with parameter values. A run's result depends on its own values alone."""

    kernels: dict[str, Kernel]  # by controller
    defaults: dict[str, float]  # for each row of a kernel
    grouped: bool = True
    _ready: dict[tuple[str, Any], tuple[Any, Any]] = dataclasses.field(default_factory=dict)

    @classmethod
    def of(
        cls,
        scenario: Scenario,
        controllers: Iterable[str],
        given: Collection[str],
        request: Request,
        options: Options,
        shape: tuple[int, int] | None = None,
    ) -> "Batch":
        """`given` names the parameters that will get values: they decide what the control unit holds."""
        shape = shape or block_shape(workers().devices[0], request)
        kernels = {}
        for controller in controllers:
            template = scenario.template(controller, given)
            if request.wrt:
                check_differentiable(scenario, template, list(request.wrt))
            kernels[controller] = make_kernel(scenario, template, request, options, shape)
        defaults = {name: p.default for name, p in scenario.parameters.items()}
        return cls(kernels, defaults | {"tolerance": float(options.tolerance), "max_steps": float(options.max_steps)})

    def __call__(self, values: Values, progress: Callable[[int], None] | None = None) -> Solved:
        prepare(self)
        count = max((np.size(v) for v in values.values()), default=1)
        controller = np.broadcast_to(values.get("controller", next(iter(self.kernels))), count)
        columns = {k: v for k, v in values.items() if k != "controller" and np.ndim(v)}
        fixed = np.array([0.0 if k in columns else values.get(k, v) for k, v in self.defaults.items()])
        rows = [list(self.defaults).index(name) for name in columns]
        varied = np.array([np.broadcast_to(v, count) for v in columns.values()], float).reshape(len(rows), count)

        def call(name: str, runs: np.ndarray) -> tuple[np.ndarray, Any]:
            _, _, lanes = shape = self.kernels[name].shape
            used = -(-len(runs) // lanes)
            padded = np.pad(runs, (0, used * lanes - len(runs)), "edge")
            table = np.full(shape, np.nan)
            table[:used] = fixed[:, None]
            table[:used, rows] = varied[:, padded].reshape(len(rows), used, lanes).swapaxes(0, 1)
            device = workers().free.get()
            try:
                kernel, data = self._ready[name, device]
                results = jax.tree.map(np.asarray, kernel(table, data))
            finally:
                workers().free.put(device)
            if progress:
                progress(len(runs))
            lanes_last = lambda x: np.moveaxis(x[:used], 0, -2).reshape(*x.shape[1:-1], -1)[..., : len(runs)]  # noqa: E731
            return runs, jax.tree.map(lanes_last, results)

        def submit(name: str, runs: np.ndarray) -> list[Any]:
            blocks, _, lanes = self.kernels[name].shape
            size = lanes * int(np.clip(count // lanes // (4 * workers().count), 1, blocks))
            futures = [workers().pool.submit(call, name, runs[i : i + size]) for i in range(0, len(runs), size)]
            submitted.extend(futures)
            return futures

        submitted, waiting = [], []
        try:
            for name, kernel in self.kernels.items():
                runs, lanes = np.flatnonzero(controller == name), kernel.shape[-1]
                if self.grouped and rows and lanes > 1 and len(runs) >= max(grouping.WORTHWHILE, 8 * lanes):
                    first, rest = grouping.pilot(len(runs), lanes)
                    waiting.append((name, runs, first, rest, submit(name, runs[first])))
                else:
                    submit(name, runs)
            for name, runs, first, rest, futures in waiting:
                steps = np.concatenate([future.result()[1]["steps"] for future in futures])
                submit(name, runs[grouping.by_cost(varied[:, runs], first, steps, rest)])
            indices, parts = zip(*(future.result() for future in submitted), strict=True)
        finally:
            for future in submitted:
                future.cancel()
        order = np.argsort(np.concatenate(indices))
        return Solved(**jax.tree.map(lambda *xs: np.concatenate(xs, -1)[..., order], *parts))


def prepare(*batches: Batch) -> None:
    """Compile or load the kernels of these batches, several at a time. Calling a batch does it if need be."""

    def load(task: tuple[Batch, str, Any]) -> None:
        batch, name, device = task
        kernel = batch.kernels[name]
        batch._ready[name, device] = kernel.on(device), jax.device_put(kernel.data, device)

    tasks = [
        (b, name, d)
        for d in workers().devices
        for b in dict.fromkeys(batches)
        for name in b.kernels
        if (name, d) not in b._ready
    ]
    if tasks:
        start, collecting = time.perf_counter(), gc.isenabled()
        gc.disable()  # tracing makes millions of objects, and would spend a third of its time looking for cycles
        try:
            list(workers().pool.map(load, tasks))
        finally:
            if collecting:
                gc.enable()
        workers().compile_seconds += time.perf_counter() - start
