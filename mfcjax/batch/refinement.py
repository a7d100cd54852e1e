"""A kernel's runs, each refined until two of its solves agree: on the host, or within a JAX function."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mfcjax.batch.kernel import LEVEL, Kernel
from mfcjax.solve.agreement import Answer, Check, Convergence, budget, levels
from mfcjax.solve.smooth import choose

Row = Sequence[Any]


def _again(kernel: Kernel, row: Row, level: Any, max_steps: Any) -> list[Any]:
    given = dict(zip(kernel.names, row, strict=True))
    return list((given | {LEVEL: given[LEVEL] + level, "max_steps": max_steps}).values())


def _inputs(kernel: Kernel, row: Row, names: Sequence[str]) -> list[Any]:
    return [row[kernel.names.index(name)] for name in names]


def _with_estimate(answer: Answer, estimate: Any) -> Answer:
    return answer[0]._replace(error_estimate=estimate), answer[1]


def _some(tree: Any, runs: np.ndarray) -> Any:
    return jax.tree.map(lambda x: x[..., runs] if np.ndim(x) else x, tree)


def on_host(kernel: Kernel, solve: Callable[[int, Row], Answer], count: int, row: Row, check: Any) -> Answer:
    """`solve(count, row)` calls the kernel. Each further solve is of those runs alone that still need it."""
    best = solve(count, row)
    convergence = Convergence.after_first(np, best, check if best[0].metrics else Check.none)
    if convergence.is_open.any():
        best = jax.tree.map(np.array, best)  # to be written to
    for level in levels(kernel.is_sampled, bool(kernel.request.wrt)):
        runs = np.flatnonzero(convergence.is_open)
        if len(runs) == 0:
            break
        part, before = _some(list(row), runs), _some(best, runs)
        found = solve(len(runs), _again(kernel, part, level, budget(before[0].steps)))
        tolerance, *varied = np.broadcast_arrays(runs, *_inputs(kernel, part, ["tolerance", *kernel.request.wrt]))[1:]
        now, is_better = _some(convergence, runs).after(np, before, found, level, tolerance, np.array(varied))
        convergence.gap[runs], convergence.doubt[runs], convergence.is_open[runs] = now
        for whole, own in zip(jax.tree.leaves(best), jax.tree.leaves(found), strict=True):
            whole[..., runs[is_better]] = own[..., is_better]
    return _with_estimate(best, convergence.estimate(np))


def _refined(kernel: Kernel, solve: Callable[[Row], Answer], row: Row, has_slopes: bool) -> tuple[Answer, Any, Any]:
    """The best solve, its level and its estimate. One loop makes the first solve too, so it is compiled once."""
    turns = jnp.array([0.0, *levels(kernel.is_sampled, has_slopes)])
    tolerance, max_steps, *varied = _inputs(kernel, row, ["tolerance", "max_steps", *kernel.request.wrt])

    def solved(carry: Any) -> Any:
        turn, best, level, convergence = carry
        found = solve(_again(kernel, row, turns[turn], jnp.where(turn == 0, max_steps, budget(best[0].steps))))
        later = convergence.after(jnp, best, found, turns[turn], tolerance, jnp.array(varied))
        convergence, is_better = choose(turn == 0, (Convergence.after_first(jnp, found, Check.always), True), later)
        return turn + 1, *choose(is_better, (found, turns[turn]), (best, level)), convergence

    nothing = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(solve, row))
    start = 0, nothing, jnp.zeros(()), Convergence(jnp.zeros(()), jnp.zeros(()), jnp.array(True))
    _, best, level, convergence = jax.lax.while_loop(lambda c: c[-1].is_open & (c[0] < len(turns)), solved, start)
    return best, level, convergence.estimate(jnp)


def in_jax(kernel: Kernel, solve: Callable[[Row], Answer], row: Row, reverse_mode: bool) -> Answer:
    """Of one run. In `reverse_mode` the best solve is made once more, where backpropagation can reach it."""
    if not kernel.takes_steps:
        return solve(row)
    if not reverse_mode:
        best, _, estimate = _refined(kernel, solve, row, bool(kernel.request.wrt))
        return _with_estimate(best, estimate)
    best, level, estimate = _refined(kernel, solve, jax.lax.stop_gradient(list(row)), True)
    (max_steps,) = _inputs(kernel, row, ["max_steps"])
    max_steps = jnp.where(level > 0, budget(best[0].steps), max_steps)
    return _with_estimate(solve(_again(kernel, row, level, max_steps)), estimate)
