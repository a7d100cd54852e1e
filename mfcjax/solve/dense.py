"""Dense linear algebra that is safe in a batch.

On CPU, jaxlib spreads a batched LAPACK call over XLA's thread pool and waits for it on one of the pool's own
threads. With a kernel on every core, that deadlocks. So LAPACK gets one matrix at a time.
"""

import jax
import jax.numpy as jnp
from jax.custom_batching import sequential_vmap
from jaxtyping import Array, Complex, Float

Matrix = Float[Array, "n n"]


@jax.custom_jvp
def inverse(matrix: Matrix) -> Matrix:
    """By LU with partial pivoting."""
    return sequential_vmap(jnp.linalg.inv)(matrix)


@inverse.defjvp
def _inverse_jvp(primals: tuple[Matrix], tangents: tuple[Matrix]) -> tuple[Matrix, Matrix]:
    result = inverse(*primals)
    return result, -result @ tangents[0] @ result


@jax.custom_jvp
def eigenvalues(matrix: Matrix) -> Complex[Array, " n"]:
    return sequential_vmap(jnp.linalg.eigvals)(matrix)


@eigenvalues.defjvp
def _eigenvalues_jvp(primals: tuple[Matrix], tangents: tuple[Matrix]) -> tuple[Array, Array]:
    """At a repeated eigenvalue there is no derivative, and this one is huge."""
    values, left, right = sequential_vmap(jax.lax.linalg.eig)(*primals)
    overlap = (left.conj() * right).sum(0)
    return values, (left.conj() * (tangents[0] @ right)).sum(0) / jnp.where(overlap == 0, 1e-16, overlap)
