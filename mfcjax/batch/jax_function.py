"""A kernel as a JAX function of one run, which `jit`, `vmap` and `grad` can transform.

Under XLA, the kernel's function joins the caller's own. Any other back end is reached through `pure_callback`.
"""

import dataclasses
import functools
import math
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
from mfcjax.batch import backends, refinement
from mfcjax.batch.kernel import AS_ASKED, Kernel, Request, Runner, make_kernel
from mfcjax.batch.keys import loop_key
from mfcjax.batch.local import this_machine
from mfcjax.scenario import Scenario
from mfcjax.scenario.parametric import ParametricLoop
from mfcjax.solve.agreement import Answer, Check
from mfcjax.solve.evaluate import Evaluation
from mfcjax.solve.options import NUMBERS, Options
from mfcjax.solve.stability.poles import LinearLoop, stability_margin_slopes, stability_margins
from mfcjax.solve.switches import check_derivatives_exist, jumps_at_a_state
from mfcjax.systems.types import Named, Scalar

_KEPT = weakref.WeakKeyDictionary[Scenario, dict[Any, "RunFunction"]]()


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
    return _on_host(stability_margins, jax.ShapeDtypeStruct((), np.float64), linear)


@margin.defjvp
def _margin_jvp(primals: Any, tangents: Any) -> tuple[Scalar, Scalar]:
    shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, np.float64), primals[0])
    slopes = _without_derivative(functools.partial(_on_host, stability_margin_slopes, shapes))(*primals)
    return margin(*primals), sum(jax.tree.leaves(jax.tree.map(jnp.vdot, slopes, tangents[0])))


def _interruptibly(kernel: Kernel, runner: Runner, rows: np.ndarray, data: list[np.ndarray]) -> Answer:
    """On all cores, and in other threads than this one, which is then free to hear Ctrl-C."""
    stop = np.zeros(1, np.uint8)

    def solve(block: np.ndarray) -> Answer:
        call = functools.partial(runner, data=data, stop=stop)
        return refinement.on_host(kernel, call, len(block), list(block.T), Check.always)

    blocks = np.array_split(rows, min(math.ceil(len(rows) / runner.lanes), this_machine().threads))
    try:
        futures = [this_machine().pool.submit(solve, block) for block in blocks]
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
        answer = refinement.in_jax(kernel, once, row, reverse_mode)
        if kernel.request.wrt or reverse_mode:
            jax.debug.callback(_tell_of_gradients, answer[0].error_estimate)
        return answer

    return jax.jit(solve)


def _callback_function(kernel: Kernel, runner: Runner) -> Callable[[Any, Any], Any]:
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
class RunFunction:
    """Call it with a value for every parameter and for the solver's numbers, and with the times to record."""

    loop: ParametricLoop
    request: Request
    options: Options
    _functions: dict[tuple[str, ...], Callable[[Any, Any], Any]] = dataclasses.field(default_factory=dict)

    @classmethod
    def of(cls, scenario: Scenario, loop: ParametricLoop, request: Request, options: Options) -> "RunFunction":
        """It is kept for as long as the loop's scenario lives, so that the equations are traced once."""
        options = dataclasses.replace(options, solver=options.other_solver, **Options(solver=None).numbers())
        key = loop.name, jax.tree.structure(loop.template), request, eqx.tree_pformat(options, short_arrays=False)
        return _KEPT.setdefault(scenario, {}).setdefault(key, cls(loop, request, options))

    @functools.cached_property
    def _backpropagates(self) -> bool:
        """Backpropagation would not see that a jump moves."""
        with eval_context():
            return self.options.reverse_mode and not jumps_at_a_state(self.loop, self.request.metrics)

    def _function(self, wrt: tuple[str, ...]) -> Callable[[Any, Any], Any]:
        if wrt not in self._functions:
            with without_collecting(), eval_context():
                request = dataclasses.replace(self.request, wrt=wrt)
                kernel = make_kernel(self.loop, loop_key(self.loop), request, self.options)
                finish, note = backends.begin(kernel)
                runner = finish()
            if note and not self._functions:
                warnings.warn(note, StudyWarning, stacklevel=2)
            if runner.backend == "xla":
                self._functions[wrt] = _xla_function(kernel, self.options.reverse_mode)
            else:
                self._functions[wrt] = _callback_function(kernel, runner)
        return self._functions[wrt]

    def __call__(self, values: Named, times: Any) -> Evaluation:
        values = values | AS_ASKED
        row = [value if isinstance(value, Tracer) else np.float64(value) for value in values.values()]
        if not is_traced(row, times):
            return self._run(row, times)
        if self._backpropagates:
            checked = jax.custom_jvp(lambda row: row)
            checked.defjvp(functools.partial(self._checked_tangents, list(values)), symbolic_zeros=True)
            return self._run(checked(row), times)
        differentiable = jax.custom_jvp(self._run)
        differentiable.defjvp(functools.partial(self._with_tangents, list(values)), symbolic_zeros=True)
        return differentiable(row, times)

    def _run(self, row: Any, times: Any) -> Evaluation:
        return self._function(())(row, times)[0]

    def _checked_tangents(self, names: list[str], primals: Any, tangents: Any) -> tuple[Any, Any]:
        """The row and its tangents as they are, unless backpropagation would answer a false zero for one."""
        with eval_context():
            check_derivatives_exist(self.loop, list(_moved(names, tangents[0])))
        return primals[0], tangents[0]

    def _with_tangents(self, names: list[str], primals: Any, tangents: Any) -> tuple[Evaluation, Evaluation]:
        """The derivative is taken in forward mode and applied as a matrix, which `jax.grad` can transpose."""
        moved = _moved(names, *tangents)
        result, slopes = _without_derivative(self._function(tuple(moved)))(*primals)
        direction = jnp.stack(list(moved.values()))
        changes = jax.tree.map(lambda slope: jnp.tensordot(direction, slope, 1), slopes[:3])
        return result, Evaluation(*changes, *jax.tree.map(jnp.zeros_like, result[3:]))
