"""The names of JAX and equinox that may move between their versions. No other module imports them from there."""

import contextlib
import importlib

import jax
from equinox.internal import unvmap_any
from equinox.internal import while_loop as checkpointed_while_loop
from jax.core import ShapedArray, Tracer, eval_context
from jax.custom_derivatives import SymbolicZero
from jax.experimental import serialize_executable
from jax.extend import core
from jax.interpreters import ad, batching, mlir

__all__ = [
    "ShapedArray",
    "SymbolicZero",
    "Tracer",
    "ad",
    "batching",
    "checkpointed_while_loop",
    "core",
    "eval_context",
    "forget_traced_bodies",
    "mlir",
    "serialize_executable",
    "unvmap_any",
]


def forget_traced_bodies() -> None:
    """JAX keeps the trace of a function that `cond` or a loop has called, with the globals that it read then.

    Its public way to forget them also drops all compiled functions, the user's too.
    """
    with contextlib.suppress(ImportError, AttributeError):
        importlib.import_module("jax._src.interpreters.partial_eval").trace_to_jaxpr.cache_clear()
        return
    jax.clear_caches()
