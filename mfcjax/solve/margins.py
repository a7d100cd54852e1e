"""The stability margin of linearised loops, by NumPy: minus the largest real part of the poles, in 1/s."""

import numpy as np
from jaxtyping import Complex, Float

Matrices = Float[np.ndarray, "*runs n n"]


def _usable(jacobians: Matrices) -> tuple[Matrices, np.ndarray]:
    """LAPACK refuses a NaN, which is the matrix of a failed run."""
    finite = np.asarray(np.isfinite(jacobians).all((-2, -1)))
    return np.where(finite[..., None, None], jacobians, np.diag(np.arange(jacobians.shape[-1], dtype=float))), finite


def margins(jacobians: Matrices) -> Float[np.ndarray, "*runs"]:
    jacobians, finite = _usable(jacobians)
    return np.where(finite, -np.linalg.eigvals(jacobians).real.max(-1), np.nan)


def _eigenvector(matrices: Complex[np.ndarray, "*runs n n"], poles: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eig(matrices)
    nearest = np.abs(values - poles[..., None]).argmin(-1)
    return np.take_along_axis(vectors, nearest[..., None, None], -1)[..., 0]


def margin_slopes(jacobians: Matrices) -> Matrices:
    """The margin's derivative in each entry. At a repeated pole there is none, and this one is huge."""
    jacobians, finite = _usable(jacobians)
    values = np.linalg.eigvals(jacobians)
    slowest = np.take_along_axis(values, values.real.argmax(-1)[..., None], -1)[..., 0]
    right, left = _eigenvector(jacobians, slowest), _eigenvector(jacobians.swapaxes(-1, -2), slowest)
    overlap = (left * right).sum(-1)[..., None, None]
    slopes = -(left[..., :, None] * right[..., None, :] / np.where(overlap == 0, 1e-16, overlap)).real
    return np.where(finite[..., None, None], slopes, 0.0)
