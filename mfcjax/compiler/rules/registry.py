"""The table of rules. A rule takes the translator, the equation and its operands, and gives one result or a list."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeAlias

import jax
import numpy as np

from mfcjax.compiler.graph import U64

if TYPE_CHECKING:
    from mfcjax.compiler.translate import Translator

Context: TypeAlias = "Translator"
Rule: TypeAlias = Callable[..., Any]
RULES: dict[str, Rule] = {}


class Unhandled(Exception):
    """This use of a primitive has no native form. The message goes after the primitive's name."""


def rule(*names: str) -> Callable[[Rule], Rule]:
    def register(function: Rule) -> Rule:
        RULES.update(dict.fromkeys(names, function))
        return function

    return register


@functools.cache
def storage(dtype: Any) -> np.dtype | None:
    """The type of the nodes for a JAX type, if there is one. A random key's two words share a node."""
    if isinstance(dtype, np.dtype):
        return dtype if dtype.kind in "biu" or dtype in (np.float32, np.float64) else None
    is_key = dtype is not None and jax.numpy.issubdtype(dtype, jax.dtypes.prng_key)
    return U64 if is_key and str(dtype) == "key<fry>" else None


def result_type(eqn: Any, index: int = 0) -> np.dtype:
    dtype = storage(eqn.outvars[index].aval.dtype)
    assert dtype is not None
    return dtype
