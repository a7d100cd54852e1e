"""Type aliases. States are pytrees of scalars, so that a batch of runs is a set of contiguous vectors."""

from typing import Any, TypeAlias

from jaxtyping import Array, Float

Scalar: TypeAlias = Float[Array, ""] | float
Scalars: TypeAlias = tuple[Scalar, ...]
Tree: TypeAlias = Any
Named: TypeAlias = dict[str, Any]
"""Scalars by name: measurements, signals, metrics."""
