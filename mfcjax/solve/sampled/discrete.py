"""Linearised loops, and what sampling makes of them, by NumPy."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float

Matrices = Float[np.ndarray, "runs n n"]
PerRun = Complex[np.ndarray, " runs"]

_SMALL, _TERMS = 1 / 32, 8  # so many terms of the exponential's series are exact for a norm under the first


class Sampling(NamedTuple):
    """The state at a sample is `kept` times that at the sample before, plus `read` times the one that has flowed on."""

    kept: Any
    read: Any
    time: Any
    delay: Any  # in whole samples
    rest: Any  # of the delay, in seconds
    idle: Any  # how many poles at z = 1 are an observer's constant offset, and do not count


class LinearLoop(NamedTuple):
    """`system` is [[A, B], [K, 0]]: ẋ = A x + B w, where w reaches the actuator, and the command is K x.

    Under `sampling`, the controller's states have no rate. All arrays may have further axes in front, where they
    broadcast.
    """

    system: Any
    sampling: Sampling | None


@np.errstate(over="ignore", invalid="ignore")
def _exponential(matrices: Matrices) -> Matrices:
    """By a series and squaring. SciPy's takes one matrix at a time, and longer than a sampled run does.

    It squares exp − I, so that a slow mode loses no digits to the halvings that a fast one needs.
    """
    halvings = np.frexp(np.abs(matrices).sum(-1).max(-1) / _SMALL)[1].clip(0)[:, None, None]
    small, identity = np.ldexp(matrices, -halvings), np.eye(matrices.shape[-1])
    growth = np.zeros_like(small)
    for power in range(_TERMS, 0, -1):
        growth = small @ (identity + growth) / power
    for done in range(halvings.max(initial=0)):
        growth = np.where(done < halvings, 2 * growth + growth @ growth, growth)
    return identity + growth


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return (matrices @ vectors[..., None])[..., 0]


def _outer(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return left[:, :, None] * right[:, None, :]


def eigenvectors(matrices: np.ndarray, value: PerRun) -> tuple[np.ndarray, np.ndarray]:
    """The left and the right one, for the eigenvalue that is nearest to `value`."""

    def right(matrices: np.ndarray) -> np.ndarray:
        values, vectors = np.linalg.eig(matrices)
        nearest = np.abs(values - value[:, None]).argmin(-1)
        return np.take_along_axis(vectors, nearest[:, None, None], -1)[..., 0]

    return right(matrices.mT), right(matrices)


def bounded(matrices: np.ndarray) -> np.ndarray:
    """A loop that overflows within a sample is as unstable as a number can say."""
    finite = np.isfinite(matrices).all((-2, -1), keepdims=True)
    return np.where(finite, matrices, 1e300 * np.eye(matrices.shape[-1]))


class Discrete:
    """Loops from one sample to the next: x⁺ = `transition` x + `fresh` c₋d + `stale` c₋d₋₁, with c = `gain` x.

    The stale command acts for the `rest` of the delay, and the fresh one for what is left of the sample.
    """

    @np.errstate(over="ignore", invalid="ignore")
    def __init__(self, loops: LinearLoop) -> None:
        assert loops.sampling
        self.sampling = sampling = loops.sampling
        self.gain, self.is_split = loops.system[:, -1, :-1], bool(sampling.rest.any())
        self._generator = loops.system.copy()
        self._generator[:, -1] = 0
        self._whole = self._flow(sampling.time)
        self._late = self._flow(sampling.time - sampling.rest) if self.is_split else self._whole
        self.transition = sampling.read @ self._whole[:, :-1, :-1] + sampling.kept
        self.fresh = _times(sampling.read, self._late[:, :-1, -1])
        self.stale = _times(sampling.read, (self._whole - self._late)[:, :-1, -1])

    def _flow(self, time: np.ndarray) -> Matrices:
        """Of the state and a held command."""
        return _exponential(self._generator * time[:, None, None])

    def with_queue(self, delay: int) -> Matrices:
        """In the form of a `LinearLoop`'s system, with the commands on their way as further states."""
        n, queued = self.gain.shape[1], delay + self.is_split
        system = np.zeros((len(self.gain), n + queued + 1, n + queued + 1))
        by_age = np.array([-1, *range(n, n + queued)])  # the commands' columns
        system[:, :n, :n], system[:, -1, :n] = self.transition, self.gain
        system[:, by_age[1:], by_age[:-1]] = 1
        system[:, :n, by_age[delay]] = self.fresh
        system[:, :n, by_age[-1]] += self.stale
        return system

    @np.errstate(all="ignore")
    def margin_slopes(self, z: PerRun) -> LinearLoop:
        """Those of −ln|z| / T, where z is a pole. It is an eigenvalue of transition + (fresh + stale/z) gain / zᵈ."""
        _, read, time, delay, rest, _ = self.sampling
        lag = (z**-delay)[:, None]
        fresh, stale = self.fresh * lag, self.stale * (lag / z[:, None])
        left, right = eigenvectors(bounded(self.transition + _outer(fresh + stale, self.gain)), z)
        command = (self.gain * right).sum(-1, keepdims=True)
        aged = delay[:, None] * (fresh + stale) + stale
        overlap = (left * (right + aged * command / z[:, None])).sum(-1)
        left = left * (-1 / (z * time * np.where(overlap == 0, 1e-16, overlap)))[:, None]

        # The state flows on by the whole sample under the stale command, and by the late part under the change.
        old = command * lag / z[:, None]
        for_whole, for_late = np.hstack([right, old]), np.hstack([0 * right, command * lag - old])
        flowed = (_times(self._whole, for_whole) + _times(self._late, for_late))[:, :-1]
        upstream = np.pad(_times(read.mT, left), [(0, 0), (0, 1)])
        of_whole, in_whole_time = self._flow_slopes(self._whole, time, np.real(_outer(upstream, for_whole)))
        of_late, in_late_time = self._flow_slopes(self._late, time - rest, np.real(_outer(upstream, for_late)))
        in_system = of_whole + of_late
        in_system[:, -1] = np.pad(((left * (fresh + stale)).sum(-1, keepdims=True) * right).real, [(0, 0), (0, 1)])
        in_time, none = in_whole_time + in_late_time + np.log(np.abs(z)) / time**2, np.zeros(len(z))
        in_matrices = np.real(_outer(left, right)), np.real(_outer(left, flowed))
        return LinearLoop(in_system, Sampling(*in_matrices, in_time, none, -in_late_time, none))

    def _flow_slopes(self, flow: Matrices, time: np.ndarray, slopes: Matrices) -> tuple[Matrices, np.ndarray]:
        """`slopes` in the entries of a `flow`, as slopes in its generator and its time.

        The adjoint of the exponential's derivative at X, applied to G, is a corner of exp([[Xᵀ, G], [0, Xᵀ]]).
        """
        n, size = flow.shape[-1], np.abs(slopes).max((-2, -1), keepdims=True) + 1e-300
        block = np.kron(np.eye(2), self._generator.mT * time[:, None, None])
        block[:, :n, n:] = slopes / size
        in_generator = _exponential(block)[:, :n, n:] * size * time[:, None, None]
        return in_generator, (slopes * (self._generator @ flow)).sum((-2, -1))
