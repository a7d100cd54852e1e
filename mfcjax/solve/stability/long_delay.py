"""The slowest poles of a sampled loop with one input, whose dead time has too many samples for a matrix.

With p the characteristic polynomial of the open loop, and q that of the loop closed without the d whole samples,
they are roots of (zᵈ − 1) p + q. All but a few lie on the chain zᵈ = G, with G = 1 − q/p, a turn of zᵈ apart.
The slowest lie on its first turns, where |G| peaks, or beside a root of p or q. Aberth's method starts from all those,
then from the outermost root on the chain's bulges around those of p, and then from the neighbours of the best.
"""

import dataclasses

import numpy as np
from jaxtyping import Complex, Float

Points = Complex[np.ndarray, "runs m"]

_FIRST_TURNS = 6  # of the chain, each of which gets a starting point
_TURNS_AT_PEAK = 2  # and so many on either side of the peak of |G|
_GRID = 48  # points in the search for that peak
_ZOOMS = 4  # times that the grid is narrowed around its best point
_NEWTON_ITERATIONS = 10  # towards a root on a bulge
_NEWTON_RESIDUAL = 1e-2  # the largest |ln(zᵈ/G)| at which one counts as reached
_ABERTH_ITERATIONS = 40
_CONVERGED = 1e-9  # a move, as a part of a turn, under which Aberth's method stops
_ACCEPTED = 1e-5  # a last move under which a point counts as a root


@dataclasses.dataclass(frozen=True)
class _Characteristic:
    open: Points  # the roots of p
    closed: Points  # and of q
    delay: Float[np.ndarray, "runs 1"]

    def of(self, runs: np.ndarray) -> "_Characteristic":
        return _Characteristic(self.open[runs], self.closed[runs], self.delay[runs])

    def gain(self, z: Points) -> Points:
        """G."""
        return 1 - ((z[..., None] - self.closed[:, None]) / (z[..., None] - self.open[:, None])).prod(-1)

    def _ratio(self, z: Points) -> tuple[Points, Points, Points]:
        """q/p, p′/p and q′/q."""
        to_open, from_closed = 1 / (z[..., None] - self.open[:, None]), z[..., None] - self.closed[:, None]
        return (from_closed * to_open).prod(-1), to_open.sum(-1), (1 / from_closed).sum(-1)

    def newton(self, z: Points) -> Points:
        """The polynomial over its slope."""
        (ratio, of_open, of_closed), exponent = self._ratio(z), self.delay * np.log(z)
        power = np.exp(np.minimum(np.real(exponent), 600) + 1j * np.imag(exponent))
        return (power - 1 + ratio) / (self.delay * power / z + (power - 1) * of_open + ratio * of_closed)

    def on_bulges(self) -> Points:
        """Roots, or 0, by Newton's method on ln(zᵈ/G). Aberth's steps on the polynomial may leap away from these."""
        z = np.hstack([self.open * np.exp(offset / self.delay) for offset in (1, 1 + 2j)])
        miss = np.full_like(z, np.inf)
        for _ in range(_NEWTON_ITERATIONS):
            ratio, of_open, of_closed = self._ratio(z)
            miss = self.delay * np.log(z) - np.log(1 - ratio)
            miss -= 2j * np.pi * np.round(np.imag(miss) / (2 * np.pi))
            z = z * np.exp(-miss / (self.delay + z * (of_closed - of_open) * ratio / (1 - ratio)))
        return np.where(np.abs(miss) < _NEWTON_RESIDUAL, z, 0.0)

    def on_chain(self, angles: np.ndarray) -> Points:
        """About where the chain has its roots that are nearest to these angles."""
        logarithm = np.log(self.gain(np.exp(1j * angles)))
        turns = np.round((angles * self.delay - np.imag(logarithm)) / (2 * np.pi))
        return np.exp((logarithm + 2j * np.pi * turns) / self.delay)

    def peak(self) -> Float[np.ndarray, "runs 1"]:
        """The angle beyond the first turns at which |G| is largest."""
        low, high = np.log(2 * np.pi * _FIRST_TURNS / self.delay), np.log(np.pi) + 0 * self.delay
        for _ in range(_ZOOMS):
            grid, spacing = np.linspace(low[:, 0], high[:, 0], _GRID, axis=1), (high - low) / (_GRID - 1)
            highest = np.nan_to_num(np.abs(self.gain(np.exp(1j * np.exp(grid))))).argmax(1, keepdims=True)
            best = np.take_along_axis(grid, highest, 1)
            low, high = np.maximum(best - spacing, low), np.minimum(best + spacing, high)
        return np.exp(low)

    def starts(self) -> Points:
        turn = 2 * np.pi / self.delay
        first = turn * (np.arange(-1, _FIRST_TURNS) + 0.25)
        at_peak = self.peak() + turn * np.arange(-_TURNS_AT_PEAK, _TURNS_AT_PEAK + 1)
        return self.nudged(np.hstack([self.on_chain(np.hstack([first, at_peak])), self.open, self.closed]))

    def nudged(self, points: Points) -> Points:
        """Apart, and off the real axis."""
        nudges = 1e-2 / self.delay * np.exp(1j * np.arange(1, points.shape[1] + 1))
        return np.where(np.isfinite(points), points, 0.0) + nudges


@np.errstate(all="ignore")
def slowest_roots(open: Points, closed: Points, delay: Float[np.ndarray, " runs"]) -> Points:
    """Distinct roots, among them the largest or its conjugate. A search that has found none gives 0."""
    polynomial = _Characteristic(open, closed, delay[:, None])
    roots = _aberth(polynomial, polynomial.starts())
    roots = _extended(polynomial, roots, _largest(polynomial.on_bulges()))
    turns = np.array([-2, -1, 1, 2]) * (2 * np.pi / polynomial.delay)
    return _extended(polynomial, roots, _largest(roots) * np.exp(1j * turns))


def _largest(points: Points) -> Points:
    return np.take_along_axis(points, np.abs(points).argmax(1, keepdims=True), 1)


def _extended(polynomial: _Characteristic, roots: Points, starts: Points) -> Points:
    return _aberth(polynomial, np.hstack([roots, polynomial.nudged(starts)]), starts.shape[1])


def _aberth(polynomial: _Characteristic, z: Points, moving: int = 0) -> Points:
    """All the points move, or the last so many. Each is repelled by the others, so no two find the same root."""
    moves, going = np.zeros(z.shape), np.arange(len(z))
    for _ in range(_ABERTH_ITERATIONS):
        here = z[going, -moving:]
        newton = np.nan_to_num(polynomial.of(going).newton(here))  # it is undefined right on a root of both p and q
        apart = here[:, :, None] - z[going, None, :]
        step = np.nan_to_num(newton / (1 - newton * np.where(apart == 0, 0, 1 / apart).sum(-1)))
        z[going, -moving:], moves[going, -moving:] = here - step, np.abs(step) * polynomial.delay[going] / (2 * np.pi)
        going = going[(moves[going] > _CONVERGED).any(1)]
        if not len(going):
            break
    return np.where(moves < _ACCEPTED, z, 0.0)
