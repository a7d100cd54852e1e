"""A call from a compiled function back into Python, with floats for arguments and a float for its result.

To either back end it is a pure function. So it may be called early, twice or in vain, and must allow for that.
"""

import contextlib
import ctypes
import functools
import math
import threading
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from mfcjax.base.jax_internals import ShapedArray, core, mlir
from mfcjax.compiler import arrays, machine
from mfcjax.compiler.ops import Op
from mfcjax.compiler.translate import Translator, rule

_foreign = core.Primitive("foreign")
_lock = threading.Lock()
_answering: list[Callable[..., float]] = []


def ask(*arguments: ArrayLike) -> Array:
    """What the function that is `answering` gives for them."""
    return _foreign.bind(*(jnp.asarray(argument, float) for argument in arguments))


@contextlib.contextmanager
def answering(function: Callable[..., float], arity: int) -> Iterator[np.ndarray]:
    """Load and call the machine code within this. Gives its flag to stop, which an exception sets on its way out."""
    stop, errors = np.zeros(1, np.uint8), []

    def guarded(*arguments: float) -> float:
        try:
            return function(*arguments)
        except BaseException as error:  # it cannot pass through machine code
            errors.append(error)
            stop[0] = 1
            return math.nan

    with _lock:
        _entry(arity)
        _answering[:] = [guarded]
        try:
            yield stop
        finally:
            _answering.clear()
    if errors:
        raise errors[0]


@functools.cache
def _entry(arity: int) -> Any:
    """It lives as long as the process, since the kernels that were loaded keep its address."""
    entry = ctypes.CFUNCTYPE(*[ctypes.c_double] * (arity + 1))(lambda *arguments: _answering[0](*arguments))
    if machine.is_available():
        from llvmlite import binding

        binding.add_symbol(f"mfcjax.foreign{arity}", ctypes.cast(entry, ctypes.c_void_p).value)
    return entry


@rule("foreign")
def _natively(context: Translator, eqn: Any, *operands: arrays.Value) -> arrays.Value:
    return context.graph.apply(Op.LIBRARY, *map(arrays.scalar, operands), detail=f"foreign{len(operands)}")


def _by_callback(*arguments: Array) -> Array:
    def call(values: np.ndarray) -> np.float64:
        return np.float64(_answering[0](*np.asarray(values).tolist()))

    return jax.pure_callback(call, jax.ShapeDtypeStruct((), np.float64), jnp.stack(arguments))


_foreign.def_abstract_eval(lambda *_: ShapedArray((), np.float64))
mlir.register_lowering(_foreign, mlir.lower_fun(_by_callback, multiple_results=False), cacheable=False)
