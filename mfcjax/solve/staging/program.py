"""Hand a graph back to JAX, arranged so that XLA computes each value once."""

import collections
import functools
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap
from jax.custom_derivatives import SymbolicZero

from mfcjax.solve.staging.graph import Node, ordered
from mfcjax.solve.staging.tracing import trace

_WORTH_KEEPING = 3  # a shared value is stored if computing it again would take this many operations
_KEPT_BY_XLA = ("div", "sqrt", "rsqrt", "exp", "log", "tanh")


def _evaluate(outputs: Sequence[Node], known: dict[Node, Any]) -> list[Any]:
    values = dict(known)
    for node in ordered(outputs, lambda n: () if n in known else n.args):
        if node not in values:
            values[node] = node.function(*(values[a] for a in node.args)) if node.function else node.value
    return [values[node] for node in outputs]


def _stored(x: Any) -> Any:
    """`x`, in a form that XLA stores.

    XLA's CPU fusion copies a cheap producer into each of its consumers, and drops optimisation barriers
    first. It does store a quotient, though. So we divide by a 1.0 that XLA cannot see through, and LLVM,
    which can, removes the division.
    """
    bits = lax.bitcast_convert_type(x, np.int64)
    return lax.div(x, lax.neg(lax.convert_element_type(lax.bitwise_or(bits, lax.bitwise_not(bits)), np.float64)))


def _evaluate_fast(outputs: Sequence[Node], known: dict[Node, Any]) -> list[Any]:
    def operands(node: Node) -> tuple[Node, ...]:
        return () if node in known else (node.faster,) if node.faster else node.args

    nodes = ordered(outputs, operands)
    # An output counts as shared: the step's error, for one, decides a select on every part of the state.
    users = collections.Counter([*outputs, *outputs, *(a for node in nodes for a in set(operands(node)))])
    values, cost = dict(known), collections.Counter[Node]()
    for node in nodes:
        if node in known:
            continue
        args = [values[a] for a in operands(node)]
        if node.faster or node.op == "stop_gradient":
            values[node] = args[0]
        else:
            values[node] = node.function(*args) if node.function else node.value
        if node.function and node.op not in _KEPT_BY_XLA:
            cost[node] = (not node.faster and node.op != "neg") + sum(cost[a] for a in set(operands(node)))
        if users[node] > 1 and cost[node] >= _WORTH_KEEPING and (node.dtype, node.shape) == (np.float64, ()):
            values[node], cost[node] = _stored(values[node]), 0
    return [jnp.asarray(values[node]) for node in outputs]


@custom_vmap
def _alike(values: list[Any]) -> list[Any]:
    """The same values, but under `vmap` all scalars are batched if one is.

    JAX transforms a loop's body again for each pattern of batched inputs that it meets on its way to a fixed
    point. With only one pattern, the large body comes from its cache.
    """
    return values


@_alike.def_vmap
def _batch_alike(size: int, batched: list[list[bool]], values: list[Any]) -> tuple[list[Any], list[bool]]:
    spread = [not already and x.ndim == 0 for already, x in zip(batched[0], values, strict=True)]
    values = [jnp.broadcast_to(x, size) if now else x for now, x in zip(spread, values, strict=True)]
    return values, [already or now for already, now in zip(batched[0], spread, strict=True)]


def _optimised(
    groups: list[list[Node]], outputs: list[Node], captured: dict[Node, Any], carried: range = range(0)
) -> Callable[..., list[Any]]:
    """The graph as a function. Its derivative is taken from the plain graph, and then optimised alike.

    The inputs come in `groups` that are batched together: the values, then their tangents.
    """
    inputs = [node for group in groups for node in group]

    def plain(*args: Any) -> list[Any]:
        return _evaluate(outputs, captured | dict(zip(inputs, args, strict=True)))

    @jax.jit
    def body(*args: Any) -> list[Any]:
        return _evaluate_fast(outputs, captured | dict(zip(inputs, args, strict=True)))

    @jax.custom_jvp
    def fast(*args: Any) -> list[Any]:
        rest = iter(args)
        return body(*(x for group in groups for x in _alike([next(rest) for _ in group])))

    @functools.cache
    def derivative(moved: tuple[int, ...]) -> Callable[..., list[Any]]:
        def push_forward(args: list[Any], tangents: list[Any]) -> Any:
            def of_moved(*values: Any) -> list[Any]:
                new = dict(zip(moved, values, strict=True))
                return plain(*(new.get(i, arg) for i, arg in enumerate(args)))

            return jax.jvp(of_moved, [args[i] for i in moved], tangents)

        avals = [jax.ShapeDtypeStruct(node.shape, node.dtype) for node in inputs]
        nodes, results, constants = trace(push_forward, avals, [avals[i] for i in moved])
        return _optimised([nodes[: len(inputs)], nodes[len(inputs) :]], jax.tree.leaves(results), constants)

    def rule(args: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[list[Any], list[Any]]:
        given = {i: t for i, t in enumerate(tangents) if not isinstance(t, SymbolicZero)}
        given = {i: jnp.zeros_like(args[i]) for i in carried} | given  # they will move: one pattern, again
        moved = tuple(sorted(given))
        both = derivative(moved)(*args, *(given[i] for i in moved))
        return both[: len(outputs)], both[len(outputs) :]

    fast.defjvp(rule, symbolic_zeros=True)
    return fast


class Program(eqx.Module):
    """A function that is ready for a loop: call it like the function it was staged from."""

    invariants: list[Any]
    function: Callable[..., list[Any]] = eqx.field(static=True)
    structure: Any = eqx.field(static=True)

    def __call__(self, *args: Any) -> Any:
        return jax.tree.unflatten(self.structure, self.function(*jax.tree.leaves(args), *self.invariants))


def stage(function: Callable[..., Any], times: tuple[Any, ...], *args: Any) -> Program:
    """Optimise `function(*times, *args)` for a loop that carries `args` from one call to the next.

    Whatever does not depend on the arguments is computed now, once.
    """
    inputs, results, captured = trace(function, *times, *args)
    outputs, structure = jax.tree.flatten(results)
    needed = ordered(outputs, lambda node: node.args if node.reads else ())
    invariants = [node for node in needed if not node.reads and node.value is None]
    optimised = _optimised([[*inputs, *invariants]], outputs, {}, range(len(times), len(inputs)))
    return Program(_evaluate(invariants, captured), optimised, structure)
