"""A kernel as a JAX function of one run, which `jit`, `vmap` and `grad` can transform.

A native kernel is reached through `pure_callback`. Under XLA, the kernel's function joins the caller's own.
"""

import copy
import dataclasses
import functools
import warnings
import weakref
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from mfcjax.base.errors import InputError, StudyWarning
from mfcjax.base.jax_internals import SymbolicZero, Tracer, eval_context
from mfcjax.base.process import awaited, without_collecting
from mfcjax.batch.compiling import backends, native
from mfcjax.batch.compiling.kernel import AS_ASKED, Kernel, Request, make_kernel
from mfcjax.batch.running import checked
from mfcjax.batch.running.local import here
from mfcjax.scenario import Scenario
from mfcjax.solve.agreement import Answer, Check
from mfcjax.solve.evaluate import Evaluation
from mfcjax.solve.margins import LinearLoop, margin_slopes, margins
from mfcjax.solve.options import NUMBERS, Options
from mfcjax.solve.switches import check_differentiable, jumps_at_a_state
from mfcjax.systems.loop import ClosedLoop
from mfcjax.systems.types import Named, Scalar

_KEPT = weakref.WeakKeyDictionary[Scenario, tuple[Scenario, dict[Any, "SingleRun"]]]()
"""The runs of each scenario. They refer to a shallow copy of it, or they would keep it alive."""


def is_traced(*trees: Any) -> bool:
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(trees))


def _on_host(function: Callable[..., Any], shapes: Any, *args: Any) -> Any:
    """A NumPy function whose arrays may have further axes in front, where they broadcast."""
    if is_traced(args):
        return jax.pure_callback(function, shapes, *args, vmap_method="expand_dims")
    return function(*args)


def _without_derivative(function: Callable[..., Any]) -> Callable[..., Any]:
    def refuse(*_: Any) -> Any:
        raise InputError(
            "A run has first derivatives only: the second would miss that a peak moves in time. Take finite "
            "differences of jax.grad, with a tight tolerance."
        )

    guarded = jax.custom_jvp(function)
    guarded.defjvp(refuse)
    return guarded


@jax.custom_jvp
def margin(linear: LinearLoop) -> Scalar:
    return _on_host(margins, jax.ShapeDtypeStruct((), np.float64), linear)


@margin.defjvp
def _margin_jvp(primals: Any, tangents: Any) -> tuple[Scalar, Scalar]:
    shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, np.float64), primals[0])
    slopes = _without_derivative(functools.partial(_on_host, margin_slopes, shapes))(*primals)
    return margin(*primals), sum(jax.tree.leaves(jax.tree.map(jnp.vdot, slopes, tangents[0])))


def _interruptibly(kernel: Kernel, runner: native.NativeRunner, rows: np.ndarray, data: list[np.ndarray]) -> Answer:
    """On all cores, and in other threads than this one, which is then free to hear Ctrl-C."""
    stop = np.zeros(1, np.uint8)

    def solve(block: np.ndarray) -> Answer:
        call = functools.partial(runner, data=data, stop=stop)
        return checked.on_host(kernel, call, len(block), list(block.T), Check.always)

    blocks = np.array_split(rows, min(-(-len(rows) // runner.lanes), here().threads))
    try:
        futures = [here().pool.submit(solve, block) for block in blocks]
        answer = jax.tree.map(lambda *parts: np.concatenate(parts, -1), *(awaited(future) for future in futures))
    finally:
        stop[0] = 1
    if kernel.request.wrt:
        _tell_of_gradients(answer[0].error_estimate)
    return answer


def _tell_of_gradients(estimates: Any) -> None:
    """`jax.grad` shows nothing else of a run."""
    if np.any(np.asarray(estimates) >= 1):
        warnings.warn(
            "A gradient may be wrong: ever finer solves did not agree on it, and the run's error_estimate is "
            f"{np.nanmax(estimates):.2g}. The loop may be unstable, or a metric may have a corner or a jump here. Try "
            "a point nearby, or sweep the parameter.",
            StudyWarning,
            stacklevel=2,
        )


def _xla_function(kernel: Kernel, reverse_mode: bool) -> Callable[[Any, Any], Answer]:
    def solve(row: Any, times: Any) -> Answer:
        once = jax.jit(lambda row: kernel.function(row, _data(kernel, times)))
        answer = checked.in_jax(kernel, once, row, reverse_mode)
        if kernel.request.wrt or reverse_mode:
            jax.debug.callback(_tell_of_gradients, answer[0].error_estimate)
        return answer

    return jax.jit(solve)


def _native_function(kernel: Kernel, runner: native.NativeRunner) -> Callable[[Any, Any], Any]:
    shapes = jax.tree.map(lambda result: jax.ShapeDtypeStruct(result.shape, result.dtype), runner.results)

    def solve(rows: Any, times: Any) -> Any:
        batch = np.broadcast_shapes(np.shape(rows)[:-1], np.shape(times)[:-1])
        rows = np.broadcast_to(rows, (*batch, kernel.inputs)).reshape(-1, kernel.inputs)
        if times is None or np.size(times) == np.shape(times)[-1]:
            results = _interruptibly(kernel, runner, rows, _data(kernel, None if times is None else np.ravel(times)))
        else:  # runs share their arrays, so those with times of their own go one by one
            own = np.broadcast_to(times, (*batch, np.shape(times)[-1])).reshape(len(rows), -1)
            parts = [
                _interruptibly(kernel, runner, row[None], _data(kernel, t)) for row, t in zip(rows, own, strict=True)
            ]
            results = jax.tree.map(lambda *parts: np.concatenate(parts, -1), *parts)
        return jax.tree.map(lambda x: np.moveaxis(x, -1, 0).reshape((*batch, *x.shape[:-1])), results)

    return lambda row, times: _on_host(solve, shapes, (jnp if is_traced(row) else np).array(row, float), times)


def _data(kernel: Kernel, times: Any) -> list[Any]:
    return kernel.data if times is None else [*kernel.data[:-1], times]


def _moved(names: list[str], row: Any, times: Any = None) -> Named:
    """Of these tangents, those of the parameters that are differentiated."""
    moved = {name: t for name, t in zip(names, row, strict=True) if not isinstance(t, SymbolicZero)}
    if moved.keys() & NUMBERS or not isinstance(times, SymbolicZero | None):
        raise InputError("Only parameters can be differentiated, not `times` or `options`. Pass fixed ones.")
    return moved


@dataclasses.dataclass(eq=False)
class SingleRun:
    """Call it with a value for every parameter and for the solver's numbers, and with the times to record."""

    scenario: Scenario
    controller: str
    template: ClosedLoop
    request: Request
    options: Options
    _functions: dict[tuple[str, ...], Callable[[Any, Any], Any]] = dataclasses.field(default_factory=dict)

    @classmethod
    def of(
        cls, scenario: Scenario, controller: str, template: ClosedLoop, request: Request, options: Options
    ) -> "SingleRun":
        """It is kept for as long as the scenario lives, so that the equations are traced once."""
        options = dataclasses.replace(options, solver=options.other_solver, **Options(solver=None).numbers())
        key = controller, jax.tree.structure(template), request, eqx.tree_pformat(options, short_arrays=False)
        if scenario not in _KEPT:
            _KEPT[scenario] = copy.copy(scenario), {}
        twin, runs = _KEPT[scenario]
        return runs.setdefault(key, cls(twin, controller, template, request, options))

    @functools.cached_property
    def _backpropagates(self) -> bool:
        """Backpropagation would not see that a jump moves."""
        metrics = self.request.metrics
        with eval_context():
            return self.options.reverse_mode and not jumps_at_a_state(self.scenario, self.template, metrics)

    def _function(self, wrt: tuple[str, ...]) -> Callable[[Any, Any], Any]:
        if wrt not in self._functions:
            with without_collecting(), eval_context():
                if wrt:
                    check_differentiable(self.scenario, self.template, wrt)
                request = dataclasses.replace(self.request, wrt=wrt)
                kernel = make_kernel(self.scenario, self.controller, self.template, request, self.options, {})
                attempt = functools.partial(native.begin, kernel.key, functools.partial(native.source, kernel))
                finish, note = backends.natively(kernel, jax.default_backend(), attempt)
                runner, note = backends.natively(kernel, jax.default_backend(), finish) if finish else (None, note)
            if note and not self._functions:
                warnings.warn(note, StudyWarning, stacklevel=2)
            by_xla = _xla_function(kernel, self.options.reverse_mode)
            self._functions[wrt] = _native_function(kernel, runner) if runner else by_xla
        return self._functions[wrt]

    def __call__(self, values: Named, times: Any) -> Evaluation:
        values = values | AS_ASKED
        row = [value if isinstance(value, Tracer) else np.float64(value) for value in values.values()]
        if not is_traced(row, times):
            return self._run(row, times)
        if self._backpropagates:
            vetted = jax.custom_jvp(lambda row: row)
            vetted.defjvp(functools.partial(self._vetted_tangents, list(values)), symbolic_zeros=True)
            return self._run(vetted(row), times)
        differentiable = jax.custom_jvp(self._run)
        differentiable.defjvp(functools.partial(self._with_tangents, list(values)), symbolic_zeros=True)
        return differentiable(row, times)

    def _run(self, row: Any, times: Any) -> Evaluation:
        return self._function(())(row, times)[0]

    def _vetted_tangents(self, names: list[str], primals: Any, tangents: Any) -> tuple[Any, Any]:
        """The row and its tangents as they are, unless backpropagation would answer a false zero for one."""
        with eval_context():
            check_differentiable(self.scenario, self.template, list(_moved(names, tangents[0])))
        return primals[0], tangents[0]

    def _with_tangents(self, names: list[str], primals: Any, tangents: Any) -> tuple[Evaluation, Evaluation]:
        """The derivative is taken in forward mode and applied as a matrix, which `jax.grad` can transpose."""
        moved = _moved(names, *tangents)
        result, slopes = _without_derivative(self._function(tuple(moved)))(*primals)
        direction = jnp.stack(list(moved.values()))
        changes = jax.tree.map(lambda slope: jnp.tensordot(direction, slope, 1), slopes[:3])
        return result, Evaluation(*changes, *jax.tree.map(jnp.zeros_like, result[3:]))
