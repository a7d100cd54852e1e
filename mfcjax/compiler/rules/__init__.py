"""What each JAX primitive means, as nodes: a family of primitives to a file."""

from mfcjax.compiler.rules import calls, control, elementwise, indexing, linalg, random, reductions  # noqa: F401
from mfcjax.compiler.translate import RULES

__all__ = ["RULES"]
