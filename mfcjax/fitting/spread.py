"""How far the fitted values may be off, from the residuals and their slopes at the best fit."""

import dataclasses
import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from mfcjax.analysis.descent import Box
from mfcjax.fitting import noise
from mfcjax.fitting.logs import Pieces
from mfcjax.fitting.noise import Columns, Noise
from mfcjax.fitting.problem import Linear

_RANK_TOLERANCE = 1e-6  # a combination of parameters with this part of their single effects has none that is resolved
_LEAST_NULL_SHARE = 1e-2  # a parameter with this part in such a combination cannot be identified
_BATCHES = 16  # the parts of the log between which a variance is measured
_SIGNIFICANT_RATIO = 3.0  # that variance is seldom so many times too large by chance
_FEWEST_DEGREES = 4.0
_MOST_DEVIATION = 3.0  # a deviation of so many times the bounds' width is as good as none
_SWEEPS = 30  # of Gibbs's sampler
_WIDEST_RATIO = 25.0  # of an interval's ends. Over more, slopes at its middle say nothing


class Cube(Box):
    """Every positive parameter is logarithmic: where a log tells only a product or a ratio, the valley is straight."""

    def is_logarithmic(self, name: str) -> bool:
        return self.bounds[name][0] > 0


class _Basis(NamedTuple):
    """Orthonormal columns for the slopes. Those that a log cannot identify are zero."""

    own: Columns
    shared: Columns
    to_parameters: Float[np.ndarray, "shared shared"]
    null_space: Float[np.ndarray, "shared directions"]
    is_unidentifiable: Bool[np.ndarray, " shared"]

    @classmethod
    def of(cls, linear: Linear) -> "_Basis":
        own = linear.own
        if own.shape[-1]:
            own, sizes, _ = np.linalg.svd(
                own / _or_one(np.linalg.norm(own, axis=1, keepdims=True)), full_matrices=False
            )
            own = np.where((sizes > _RANK_TOLERANCE)[:, None], own, 0.0)
        scales = _or_one(np.linalg.norm(linear.shared, axis=(0, 1)))
        left = (linear.shared - own @ (own.swapaxes(1, 2) @ linear.shared)) / scales
        shared, sizes, axes = np.linalg.svd(left.reshape(-1, len(scales)), full_matrices=False)
        has_effect, directions = sizes > _RANK_TOLERANCE, axes.T / scales[:, None]
        to_parameters = np.where(has_effect, directions, 0.0) / np.maximum(sizes, _RANK_TOLERANCE)
        is_unidentifiable = np.linalg.norm(axes[~has_effect], axis=0) > _LEAST_NULL_SHARE
        null_space = np.linalg.qr(np.where(is_unidentifiable[:, None], directions[:, ~has_effect], 0.0))[0]
        shared = np.where(has_effect, shared, 0.0).reshape(left.shape)
        return cls(own, shared, to_parameters, null_space, is_unidentifiable)

    @property
    def rank(self) -> int:
        return int(self.own.any(1).sum() + self.shared.any((0, 1)).sum())


def _or_one(sizes: np.ndarray) -> np.ndarray:
    return np.where(sizes > 0, sizes, 1.0)


class _OutputNoise(NamedTuple):
    noise: Noise
    variance: float
    widening: float  # of an interval, since that variance is only estimated

    @classmethod
    def of(cls, linear: Linear, time: Float[np.ndarray, "pieces points"]) -> "_OutputNoise":
        """From what is left of one output's residual, had it been fitted alone."""
        from scipy.special import ndtri, stdtrit

        basis, samples = _Basis.of(linear), np.isfinite(time).sum()
        free = max(int(samples) - basis.rank, 1)
        found, variance = noise.estimated(time, basis.own, basis.shared, linear.residual, free)
        degrees = max(found.independent * free / samples, _FEWEST_DEGREES)
        return cls(found, variance, stdtrit(degrees, 0.975) / ndtri(0.975))


def _joint_correlation(
    noises: Sequence[Noise], residual: Float[np.ndarray, "pieces points"], pieces: Pieces
) -> Float[np.ndarray, "outputs outputs"]:
    """Of the outputs' whitened residuals, at the times that they share."""
    each = zip(noises, pieces.parts, strict=True)
    fresh = np.array([pieces.on_grid(part, one.whitened(residual[:, part, None])).ravel() for one, part in each])
    squares = np.where(fresh != 0, 1.0, 0.0) @ (fresh**2).T  # of each output, where each other has a sample
    sizes, axes = np.linalg.eigh(fresh @ fresh.T / _or_one(np.sqrt(squares * squares.T)))
    return axes * np.maximum(sizes, 0) @ axes.T


def _covariances(
    outputs: Sequence[_OutputNoise], basis: _Basis, linear: Linear, pieces: Pieces
) -> dict[tuple[int, int], Float[np.ndarray, "shared shared"]]:
    """What each pair of outputs adds to the covariance in the basis. A common cause may disturb both alike."""
    each = list(zip(outputs, pieces.parts, strict=True))
    found = {(i, i): one.variance * one.noise.covariance(basis.shared[:, part]) for i, (one, part) in enumerate(each)}
    if pairs := list(itertools.permutations(range(len(outputs)), 2)):
        correlation = _joint_correlation([one.noise for one in outputs], linear.residual, pieces)
        loadings = [
            np.sqrt(one.variance) * pieces.on_grid(part, one.noise.loadings(basis.shared[:, part]))
            for one, part in each
        ]
        found |= {(i, j): correlation[i, j] * np.einsum("pta,ptb->ab", loadings[i], loadings[j]) for i, j in pairs}
    return found


def _variance_inflation(basis: _Basis, linear: Linear, pieces: Pieces, covariance: np.ndarray) -> float:
    """By how much parts of the log disagree more than the noise's model allows, if that is beyond chance."""
    in_basis = basis.shared * linear.residual[..., None]
    at_each_time = sum(pieces.on_grid(part, in_basis[:, part]) for part in pieces.parts)
    influences = np.asarray(at_each_time)[np.isfinite(pieces.grid)] @ basis.to_parameters.T
    measured = sum(part.sum(0) ** 2 for part in np.array_split(influences, _BATCHES))
    ratio = float(np.max(measured / _or_one(np.diag(covariance)), where=~basis.is_unidentifiable, initial=0))
    return ratio if ratio > _SIGNIFICANT_RATIO else 1.0


@dataclasses.dataclass(frozen=True, eq=False)
class Spread:
    """In the `cube`, about the fit `z`. 1.96 deviations of the covariance make a 95 % interval."""

    cube: Cube
    z: Float[np.ndarray, " shared"]
    covariance: Float[np.ndarray, "shared shared"]
    is_unidentifiable: Bool[np.ndarray, " shared"]
    noises: tuple[Noise, ...]  # of each output
    chance: float  # by so much a fit's sum of squares may exceed the best by chance

    @classmethod
    def of(cls, cube: Cube, z: np.ndarray, linear: Linear, pieces: Pieces) -> "Spread":
        """The slopes of `linear` are those in the cube."""
        basis = _Basis.of(linear)
        outputs = [_OutputNoise.of(linear.part(part), pieces.time[:, part]) for part in pieces.parts]
        terms = _covariances(outputs, basis, linear, pieces)
        modelled = basis.to_parameters @ sum(terms.values()) @ basis.to_parameters.T
        inflation = _variance_inflation(basis, linear, pieces, modelled)
        widened = [term * inflation * (outputs[i].widening * outputs[j].widening) for (i, j), term in terms.items()]
        in_basis, noises = np.sum(widened, 0), tuple(output.noise for output in outputs)
        covariance = basis.to_parameters @ in_basis @ basis.to_parameters.T
        covariance += _MOST_DEVIATION**2 * basis.null_space @ basis.null_space.T
        return cls(cube, z, covariance, basis.is_unidentifiable, noises, 1.96**2 * np.trace(in_basis) / len(z))

    @property
    def is_correlated(self) -> bool:
        """Whether any output's noise is, in time."""
        return any(one.white < 1 for one in self.noises)

    @property
    def reach(self) -> Float[np.ndarray, " shared"]:
        """Half of each interval."""
        return 1.96 * np.sqrt(np.diag(self.covariance))

    @property
    def correlation(self) -> Float[np.ndarray, "shared shared"]:
        deviations = _or_one(np.sqrt(np.diag(self.covariance)))
        return np.clip(self.covariance / deviations / deviations[:, None], -1, 1)

    @functools.cached_property
    def is_undetermined(self) -> Bool[np.ndarray, " shared"]:
        """Whether the log says less of it than its bounds do, or too little for an interval."""
        spans = [np.log(b / a) if self.cube.is_logarithmic(k) else 0.0 for k, (a, b) in self.cube.bounds.items()]
        return self.is_unidentifiable | (2 * self.reach > 1) | (2 * self.reach * spans > np.log(_WIDEST_RATIO))

    def draws(self, count: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """From the normal distribution, cut off at the bounds. Clipping them instead would leave a narrow valley."""
        variances, axes = np.linalg.eigh(self.covariance)
        steps = axes * np.sqrt(np.clip(variances, 1e-30, _MOST_DEVIATION**2))
        z = self.z + rng.standard_normal((count, len(self.z))) @ steps.T
        outside = ((z < 0) | (z > 1)).any(1)
        if outside.any():
            z[outside] = _within_bounds(self.z, steps, int(outside.sum()), rng)
        return self.cube.values(z)


def _within_bounds(centre: np.ndarray, steps: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Gibbs's sampler along the distribution's axes, with a chain for each draw."""
    from scipy.special import ndtr, ndtri

    margin = min(np.linalg.norm(steps, axis=0).min(), 0.1)  # in a corner, every axis could be blocked both ways
    z = np.tile(np.clip(centre, margin, 1 - margin), (count, 1))
    along = np.tile(np.linalg.solve(steps, z[0] - centre), (count, 1))
    for axis in np.tile(np.arange(len(centre)), _SWEEPS):
        step = np.where(steps[:, axis] == 0, 1e-300, steps[:, axis])
        ends = np.array([-z / step, (1 - z) / step])
        low, high = along[:, axis] + ends.min(0).max(1), along[:, axis] + ends.max(0).min(1)
        drawn = np.clip(ndtri(ndtr(low) + rng.random(count) * (ndtr(high) - ndtr(low))), low, high)
        z = np.clip(z + (drawn - along[:, axis])[:, None] * step, 0, 1)
        along[:, axis] = drawn
    return z
