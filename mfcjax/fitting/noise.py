"""What the residuals are like: white noise, plus a part whose correlation fades exponentially with time.

That holds at uneven times and across gaps, and every operation with its covariance is linear in the number of samples.
Pieces count as independent.
"""

import dataclasses
import functools
import itertools
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

Columns = Float[np.ndarray, "pieces points columns"]

_SIGNIFICANT = 5.0  # twice the gain in log-likelihood that white noise reaches by chance in one log of twenty
_LONGEST_MEMORY = 2.0  # times a piece's length: no log can tell a slower drift from an offset
_THIN_ABOVE = 0.6  # samples are thinned for as long as their correlation is above this
_FEWEST_SAMPLES = 100  # that thinning leaves
_RIDGE = 1e-12


def _solved(band: Float[np.ndarray, "2 n"], columns: Float[np.ndarray, "n k"], trans: str = "N") -> np.ndarray:
    """With the lower bidiagonal matrix of this band, or its transpose."""
    from scipy.linalg.lapack import dtbtrs  # pyright: ignore[reportAttributeAccessIssue]

    return dtbtrs(band, columns, uplo="L", trans=trans)[0]


@dataclasses.dataclass(frozen=True, eq=False)
class Noise:
    """Of variance 1, at these times. The `white` share of it is independent, and the rest has a `memory` in seconds."""

    time: Float[np.ndarray, "pieces points"]
    white: float = 1.0
    memory: float = 1.0

    @functools.cached_property
    def _carried(self) -> Float[np.ndarray, " n"]:
        """The correlation of each sample's lasting part with that of the sample before."""
        with np.errstate(invalid="ignore"):
            steps = np.diff(self.time, prepend=-np.inf).ravel()
        return np.exp(-np.where(np.isnan(steps), np.inf, steps) / self.memory)

    @functools.cached_property
    def _root(self) -> Float[np.ndarray, "2 n"]:
        """Cholesky's factor for what is left of each sample without the carried part of the one before."""
        from scipy.linalg import cholesky_banded

        carried, white = self._carried, self.white
        diagonal = (1 - white) * (1 - carried**2) + white * (1 + carried**2)
        return cholesky_banded([diagonal, -white * np.roll(carried, -1)], lower=True, check_finite=False)

    def whitened(self, columns: Columns) -> Columns:
        flat = columns.reshape(-1, columns.shape[-1])
        fresh = flat - self._carried[:, None] * np.roll(flat, 1, 0)
        return _solved(self._root, fresh).reshape(columns.shape)

    def _carried_back(self, flat: Float[np.ndarray, "n columns"]) -> Float[np.ndarray, "n columns"]:
        """Each weight with those of the later samples, as far as its sample's lasting part is carried to them."""
        return _solved(np.array([np.ones(len(flat)), -np.roll(self._carried, -1)]), flat, "T")

    def covariance(self, weights: Columns) -> Float[np.ndarray, "columns columns"]:
        """Of the noise's sums with these weights."""
        flat = weights.reshape(-1, weights.shape[-1])
        lasting = np.sqrt(1 - self._carried**2)[:, None] * self._carried_back(flat)
        return self.white * flat.T @ flat + (1 - self.white) * lasting.T @ lasting

    def loadings(self, weights: Columns) -> Columns:
        """The weights that give the same sums of the `whitened` noise."""
        carried, (diagonal, below) = self._carried_back(weights.reshape(-1, weights.shape[-1])), self._root
        return (diagonal[:, None] * carried + below[:, None] * np.roll(carried, -1, 0)).reshape(weights.shape)

    @property
    def independent(self) -> float:
        """About how many independent values the correlated part has taken; all the samples if there is none."""
        is_sample = np.isfinite(self.time).ravel()
        if self.white >= 1:
            return float(is_sample.sum())
        carried = self._carried[is_sample]
        return float(np.sum((1 - carried**2) / (1 + carried**2)))

    def _deviance_and_variance(self, columns: Columns, own: int, free: int) -> tuple[float, float]:
        """Minus twice the restricted log-likelihood, and the variance that goes with it."""
        whitened = self.whitened(columns)
        products = whitened.swapaxes(1, 2) @ whitened
        blocks = products[:, :own, :own] + _RIDGE * np.eye(own)
        rest = (
            products[:, own:, own:] - products[:, own:, :own] @ np.linalg.solve(blocks, products[:, :own, own:])
        ).sum(0)
        shared = rest[:-1, :-1] + _RIDGE * np.eye(len(rest) - 1)
        squares = max(rest[-1, -1] - rest[-1, :-1] @ np.linalg.solve(shared, rest[:-1, -1]), 1e-300)
        volumes = 2 * np.log(self._root[0]).sum() + np.linalg.slogdet(blocks)[1].sum() + np.linalg.slogdet(shared)[1]
        return free * np.log(squares) + volumes, squares / free


def _stride(residual: Float[np.ndarray, "pieces points"], samples: int) -> int:
    """A model's error is smooth, so neighbours in time would overstate how long it lasts. Those so far apart do not."""
    stride, squares = 1, np.sum(residual**2)
    while samples >= 2 * stride * _FEWEST_SAMPLES:
        if np.sum(residual[:, 2 * stride :] * residual[:, : -2 * stride]) < _THIN_ABOVE * squares:
            break
        stride *= 2
    return stride


def estimated(
    every_time: Float[np.ndarray, "pieces points"], own: Columns, shared: Columns, residual: np.ndarray, free: int
) -> tuple[Noise, float]:
    """The noise and its variance, from what a fit along the orthonormal columns `own` and `shared` has left of it.

    A fit absorbs the noise's slowest part, which is the one that matters. The restricted likelihood allows for that.
    """
    from scipy.optimize import minimize

    stride = 1 if own.shape[-1] else _stride(residual, free)  # a window has no samples to spare
    fitted = int(np.isfinite(every_time).sum()) - free
    columns, time = np.concatenate([own, shared, residual[..., None]], -1)[:, ::stride], every_time[:, ::stride]
    is_sample = np.isfinite(time)
    free = max(int(is_sample.sum()) - fitted, 1)
    spans = time.max(1, where=is_sample, initial=0) - time[:, 0]
    step = spans.sum() / max(is_sample.sum() - len(time), 1)
    memories = np.log(step / 2), np.log(_LONGEST_MEMORY * spans.max())

    def noise(x: Sequence[float]) -> Noise:
        return Noise(time, 1 / (1 + np.exp(-x[0])), np.exp(x[1]))

    def deviance(x: Sequence[float]) -> float:
        return noise(x)._deviance_and_variance(columns, own.shape[-1], free)[0]

    start = np.array(min(itertools.product([-6.0, -1.0, 3.0], np.linspace(*memories, 6)[1:-1]), key=deviance))
    settings = {"initial_simplex": start + np.array([[0, 0], [1.5, 0], [0, 0.4]]), "xatol": 1.0, "fatol": 0.05}
    best = minimize(deviance, start, method="Nelder-Mead", bounds=[(-12, 8), memories], options=settings)
    plain = Noise(time)
    is_white = stride == 1 and best.fun > plain._deviance_and_variance(columns, own.shape[-1], free)[0] - _SIGNIFICANT
    found = plain if is_white else noise(best.x)
    return dataclasses.replace(found, time=every_time), found._deviance_and_variance(columns, own.shape[-1], free)[1]
