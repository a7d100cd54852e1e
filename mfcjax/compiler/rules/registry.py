"""The table of rules. A rule takes the translator, the equation and its operands, and gives one result or a list."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from mfcjax.compiler.translate import storage

Rule: TypeAlias = Callable[..., Any]
RULES: dict[str, Rule] = {}


def rule(*names: str) -> Callable[[Rule], Rule]:
    def register(function: Rule) -> Rule:
        RULES.update(dict.fromkeys(names, function))
        return function

    return register


def result_type(eqn: Any, index: int = 0) -> np.dtype:
    dtype = storage(eqn.outvars[index].aval.dtype)
    assert dtype is not None
    return dtype
