"""What each JAX primitive means, as nodes: a family of primitives to a file."""

from mfcjax.compiler.rules import calls, control, elementwise, indexing, linalg, lu, random, reductions, shapes  # noqa: F401
from mfcjax.compiler.rules.registry import RULES

__all__ = ["RULES"]
