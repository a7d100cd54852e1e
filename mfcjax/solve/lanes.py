"""Runs step together, so a choice between two states is made without a branch."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

Flag = Bool[Array, ""] | bool


def choose(condition: Flag, a: Any, b: Any) -> Any:
    return jax.tree.map(lambda x, y: jnp.where(condition, x, y), a, b)
