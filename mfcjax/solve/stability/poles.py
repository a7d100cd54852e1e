"""Linearised loops, by NumPy: what sampling makes of them, their poles, and the stability margin with its slopes."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Complex, Float, Int

from mfcjax.base.errors import InputError
from mfcjax.solve.stability.long_delay import slowest_roots

Matrices = Float[np.ndarray, "runs n n"]
PerRun = Complex[np.ndarray, " runs"]
Spectra = Complex[np.ndarray, "runs n"]

_SERIES_NORM = 1 / 32  # a matrix is halved until its norm is under this
_SERIES_TERMS = 8  # so many terms of the exponential's series are then exact

_ENTRIES_AT_ONCE = 4_000_000  # of the runs' matrices, which then take some tens of megabytes
_RUNS_AT_ONCE = 1024
_LONG_DELAY = 48  # samples of a lone input's delay, from which on only the slowest poles are sought

MOST_QUEUED = 1000
"""The most samples that the dead times of several inputs may add up to. Each is a row of a matrix."""


class Sampling(NamedTuple):
    """The state at a sample is `kept` times that at the sample before, plus `read` times the one that has flowed on."""

    kept: Any
    read: Any
    time: Any
    delay: Any  # of each input, in whole samples
    rest: Any  # of each delay, in seconds
    idle: Any  # how many poles at z = 1 are an observer's constant offset, and do not count


class LinearLoop(NamedTuple):
    """ẋ = A x + B w, where w reaches the actuators, and the commands are K x. `dynamics` is [A, B], and `gain` is K.

    Under `sampling`, the controller's states have no rate. All arrays may have further axes in front, where they
    broadcast.
    """

    dynamics: Any
    gain: Any
    sampling: Sampling | None


class OpenLoop(NamedTuple):
    """The arguments of python-control's `ss`. `dt` is the sample time, or 0 for a continuous loop."""

    A: Float[np.ndarray, "n n"]
    B: Float[np.ndarray, "n m"]
    C: Float[np.ndarray, "m n"]
    D: Float[np.ndarray, "m m"]
    dt: float


def closed(loop: LinearLoop) -> Any:
    """A + B K."""
    n = loop.gain.shape[-1]
    return loop.dynamics[..., :n] + loop.dynamics[..., n:] @ loop.gain


@np.errstate(over="ignore", invalid="ignore")
def _exponential(matrices: Matrices) -> Matrices:
    """By a series and squaring. SciPy's takes one matrix at a time, and longer than a sampled run does.

    It squares exp − I, so that a slow mode loses no digits to the halvings that a fast one needs.
    """
    halvings = np.frexp(np.abs(matrices).sum(-1).max(-1) / _SERIES_NORM)[1].clip(0)[..., None, None]
    small, identity = np.ldexp(matrices, -halvings), np.eye(matrices.shape[-1])
    growth = np.zeros_like(small)
    for power in range(_SERIES_TERMS, 0, -1):
        growth = small @ (identity + growth) / power
    for done in range(halvings.max(initial=0)):
        growth = np.where(done < halvings, 2 * growth + growth @ growth, growth)
    return identity + growth


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return (matrices @ vectors[..., None])[..., 0]


def _real_outer(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.real(left[..., :, None] * right[..., None, :])


def _eigenvectors(matrices: np.ndarray, value: PerRun) -> tuple[np.ndarray, np.ndarray]:
    """The left and the right one, for the eigenvalue that is nearest to `value`."""

    def right(matrices: np.ndarray) -> np.ndarray:
        values, vectors = np.linalg.eig(matrices)
        nearest = np.abs(values - value[:, None]).argmin(-1)
        return np.take_along_axis(vectors, nearest[:, None, None], -1)[..., 0]

    return right(matrices.mT), right(matrices)


def _bounded(matrices: np.ndarray) -> np.ndarray:
    """A loop that overflows within a sample is as unstable as a number can say."""
    finite = np.isfinite(matrices).all((-2, -1), keepdims=True)
    return np.where(finite, matrices, 1e300 * np.eye(matrices.shape[-1]))


class Discrete:
    """Loops from one sample to the next: x⁺ = `transition` x + `fresh` c₋d + `stale` c₋d₋₁, with c = `gain` x.

    Each input has its own d. Its stale command acts for the `rest` of its delay, and its fresh one for what is left of
    the sample: the late part.
    """

    @np.errstate(over="ignore", invalid="ignore")
    def __init__(self, loops: LinearLoop) -> None:
        assert loops.sampling
        self.sampling = sampling = loops.sampling
        self.gain, self.is_split = loops.gain, sampling.rest.any(0)
        m, n = self.gain.shape[1:]
        self._generator = np.pad(loops.dynamics, [(0, 0), (0, m), (0, 0)])[:, None]

        # The flows of the state and the held commands. There is one over the late part for each input.
        self._whole_time = sampling.time[:, None]
        self._late_times = self._whole_time - sampling.rest
        self._whole = self._flow(self._whole_time)
        self._late = self._flow(self._late_times) if self.is_split.any() else self._whole.repeat(m, 1)
        by_whole, by_late = self._whole[:, 0, :n, n:], np.diagonal(self._late[:, :, :n, n:], axis1=1, axis2=3)
        self.transition = sampling.read @ self._whole[:, 0, :n, :n] + sampling.kept
        self.fresh, self.stale = sampling.read @ by_late, sampling.read @ (by_whole - by_late)

    def _flow(self, times: Float[np.ndarray, "runs k"]) -> Float[np.ndarray, "runs k n+m n+m"]:
        return _exponential(self._generator * times[..., None, None])

    @property
    def has_long_delay(self) -> bool:
        """Whether `slowest_roots` takes the place of eigenvalues. It needs feedback of rank one."""
        return self.gain.shape[1] == 1 and self.sampling.delay[0, 0] >= _LONG_DELAY

    def with_queues(self, delays: Float[np.ndarray, " m"]) -> LinearLoop:
        """x⁺ in the place of ẋ, with the commands on their way as further states."""
        runs, m, n = self.gain.shape
        lengths = np.where(self.is_split, delays + 1, delays).astype(int)
        size = n + lengths.sum()
        dynamics = np.zeros((runs, size, size + m))
        dynamics[:, :n, :n] = self.transition
        for i, queue in enumerate(np.split(np.arange(n, size), lengths.cumsum()[:-1])):
            by_age = np.append(size + i, queue)  # the columns of this input's commands
            dynamics[:, by_age[1:], by_age[:-1]] = 1
            dynamics[:, :n, by_age[int(delays[i])]] = self.fresh[:, :, i]
            dynamics[:, :n, by_age[-1]] += self.stale[:, :, i]
        return LinearLoop(dynamics, np.pad(self.gain, [(0, 0), (0, 0), (0, size - n)]), None)

    @np.errstate(all="ignore")
    def margin_slopes(self, z: PerRun) -> LinearLoop:
        """Those of −ln|z| / T, where z is a pole. It is an eigenvalue of transition + (fresh + stale/z) z⁻ᵈ gain."""
        _, read, time, delay, _, _ = self.sampling
        m, n = self.gain.shape[1:]
        lags, older_lags = z[:, None] ** -delay, z[:, None] ** -(delay + 1)
        fresh, stale = self.fresh * lags[:, None], self.stale * older_lags[:, None]
        left, right = _eigenvectors(_bounded(self.transition + (fresh + stale) @ self.gain), z)
        commands = _times(self.gain, right)
        aged = delay[:, None] * (fresh + stale) + stale
        overlap = (left * (right + _times(aged, commands) / z[:, None])).sum(-1)
        left = left * (-1 / (z * time * np.where(overlap == 0, 1e-16, overlap)))[:, None]

        # The state flows on by the whole sample under the stale commands, and by each late part under one's change.
        for_whole = np.hstack([right, commands * older_lags])[:, None]
        for_late = (commands * (lags - older_lags))[:, :, None] * np.eye(m, n + m, n)
        flowed = (_times(self._whole, for_whole).sum(1) + _times(self._late, for_late).sum(1))[:, :n]
        upstream = np.pad(_times(read.mT, left), [(0, 0), (0, m)])[:, None]
        of_whole, in_whole_time = self._flow_slopes(self._whole, self._whole_time, _real_outer(upstream, for_whole))
        of_late, in_late_times = self._flow_slopes(self._late, self._late_times, _real_outer(upstream, for_late))
        in_dynamics = (of_whole.sum(1) + of_late.sum(1))[:, :n]
        in_gain = _real_outer(_times((fresh + stale).mT, left), right)
        in_time = in_whole_time.sum(1) + in_late_times.sum(1) + np.log(np.abs(z)) / time**2
        in_kept, in_read = _real_outer(left, right), _real_outer(left, flowed)
        in_sampling = Sampling(in_kept, in_read, in_time, np.zeros_like(delay), -in_late_times, np.zeros_like(time))
        return LinearLoop(in_dynamics, in_gain, in_sampling)

    def _flow_slopes(self, flows: np.ndarray, times: np.ndarray, slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`slopes` in the entries of some `flows`, as slopes in their generator and their times.

        The adjoint of the exponential's derivative at X, applied to G, is a corner of exp([[Xᵀ, G], [0, Xᵀ]]).
        """
        n, size = flows.shape[-1], np.abs(slopes).max((-2, -1), keepdims=True) + 1e-300
        block = np.kron(np.eye(2), self._generator.mT * times[..., None, None])
        block[..., :n, n:] = slopes / size
        in_generator = _exponential(block)[..., :n, n:] * size * times[..., None, None]
        return in_generator, (slopes * (self._generator @ flows)).sum((-2, -1))


def _flattened(loops: LinearLoop) -> tuple[LinearLoop, tuple[int, ...]]:
    """The loops along one axis, and the shape of their axes before."""
    ranks = LinearLoop(2, 2, loops.sampling and Sampling(2, 2, 0, 1, 1, 0))
    loops = jax.tree.map(np.asarray, loops)
    pairs = list(zip(jax.tree.leaves(loops), jax.tree.leaves(ranks), strict=True))
    shape = np.broadcast_shapes(*(x.shape[: x.ndim - rank] for x, rank in pairs))

    def flat(x: np.ndarray, rank: int) -> np.ndarray:
        own = x.shape[x.ndim - rank :]
        return np.broadcast_to(x, (*shape, *own)).reshape(-1, *own)

    return jax.tree.map(flat, loops, ranks), shape


def _groups(loops: LinearLoop) -> Iterator[tuple[Int[np.ndarray, " runs"], LinearLoop | Discrete]]:
    """Runs whose matrices have one size. It leaves out the failed ones, whose NaN LAPACK refuses."""

    def of_runs(runs: Int[np.ndarray, " runs"]) -> LinearLoop:
        return jax.tree.map(lambda x: x[runs], loops)

    finite = np.flatnonzero(np.all([np.isfinite(x).reshape(len(x), -1).all(1) for x in jax.tree.leaves(loops)], 0))
    if loops.sampling is None:
        yield finite, of_runs(finite)
        return
    (m, n), delays = loops.gain.shape[1:], loops.sampling.delay[finite]
    whole = np.minimum(delays, _LONG_DELAY) if m == 1 else delays
    kinds = np.where(loops.sampling.rest[finite] > 0, whole + 0.5, whole)  # a part of a sample takes one more state
    for kind in np.unique(kinds, axis=0):
        alike = finite[(kinds == kind).all(1)]
        at_once = int(np.clip(_ENTRIES_AT_ONCE // (n + kind.sum()) ** 2, 1, _RUNS_AT_ONCE))
        for runs in np.split(alike, range(at_once, len(alike), at_once)):
            yield runs, Discrete(of_runs(runs))


@np.errstate(over="ignore", invalid="ignore")
def _discrete_poles(loops: Discrete) -> Spectra:
    """In z."""

    def eigenvalues(matrices: Matrices) -> Spectra:
        return np.linalg.eigvals(_bounded(matrices)).astype(complex)

    delays = loops.sampling.delay
    if loops.has_long_delay:
        prompt = loops.with_queues(np.zeros(1))
        return slowest_roots(eigenvalues(prompt.dynamics[..., :-1]), eigenvalues(closed(prompt)), delays[:, 0])
    if delays[0].sum() > MOST_QUEUED:
        raise InputError(
            f"The inputs' dead times add up to {delays[0].sum():,.0f} samples. With several inputs, the poles and "
            f"stability_margin are found only up to {MOST_QUEUED:,}. Use a longer sample_time, or ask for "
            "sensitivity_peak, which is infinite if the loop is unstable."
        )
    return eigenvalues(closed(loops.with_queues(delays[0])))


def _eigenvalues(loops: LinearLoop | Discrete) -> tuple[Spectra, Spectra]:
    """Those of the closed loop, and the poles in 1/s that they stand for. One that does not count is at −∞."""
    if not isinstance(loops, Discrete):
        values = np.linalg.eigvals(closed(loops))
        return values, values
    values, time = _discrete_poles(loops), loops.sampling.time[:, None]
    counts = np.argsort(np.argsort(np.abs(values - 1)), -1) >= loops.sampling.idle[:, None]
    with np.errstate(divide="ignore"):
        decay = np.where(counts, np.log(np.abs(values)), -np.inf)
    return values, decay / time + 1j * (np.angle(values) / time)


def stability_margins(loops: LinearLoop) -> Float[np.ndarray, "*runs"]:
    """Minus the largest real part of each loop's poles, in 1/s."""
    loops, shape = _flattened(loops)
    found = np.full(len(loops.gain), np.nan)
    for runs, alike in _groups(loops):
        found[runs] = -np.real(_eigenvalues(alike)[1]).max(-1)
    return found.reshape(shape)


def _continuous_slopes(loops: LinearLoop, pole: PerRun) -> LinearLoop:
    left, right = _eigenvectors(closed(loops), pole)
    overlap = (left * right).sum(-1, keepdims=True)
    left = -left / np.where(overlap == 0, 1e-16, overlap)
    commands, at_inputs = _times(loops.gain, right), _times(loops.dynamics.mT, left)[:, right.shape[1] :]
    return LinearLoop(_real_outer(left, np.hstack([right, commands])), _real_outer(at_inputs, right), None)


def stability_margin_slopes(loops: LinearLoop) -> LinearLoop:
    """The margin's derivative in each entry. At a repeated pole there is none, and this one is huge."""
    loops, shape = _flattened(loops)
    found = jax.tree.map(np.zeros_like, loops)
    for runs, alike in _groups(loops):
        values, poles = _eigenvalues(alike)
        slowest = values[np.arange(len(runs)), np.real(poles).argmax(-1)]
        part = alike.margin_slopes(slowest) if isinstance(alike, Discrete) else _continuous_slopes(alike, slowest)
        for whole, own in zip(jax.tree.leaves(found), jax.tree.leaves(part), strict=True):
            whole[runs] = own
    return jax.tree.map(lambda x: x.reshape((*shape, *x.shape[1:])), found)


def poles(loop: LinearLoop) -> Complex[np.ndarray, " n"]:
    """Of one loop. With a long delay of a lone input, they are the slowest ones alone."""
    ((_, alike),) = _groups(_flattened(loop)[0])
    found = _eigenvalues(alike)[1][0]
    found = found[np.isfinite(found)]
    return _with_conjugates(found) if isinstance(alike, Discrete) and alike.has_long_delay else found


def _with_conjugates(poles: Complex[np.ndarray, " n"]) -> Complex[np.ndarray, " m"]:
    """A search may have found just one of a pair."""
    is_lone = np.abs(poles.conj()[:, None] - poles).min(1) > 1e-4 * np.abs(poles)
    return np.append(poles, poles[is_lone].conj())


def open_loop(loop: LinearLoop) -> OpenLoop:
    """Of one loop, with the sign for negative feedback."""
    ((_, alike),) = _groups(_flattened(loop)[0])
    dt = 0.0
    if isinstance(alike, Discrete):
        alike, dt = alike.with_queues(alike.sampling.delay[0]), float(alike.sampling.time[0])
    (dynamics,), (gain,), _ = alike
    m, n = gain.shape
    return OpenLoop(dynamics[:, :n], dynamics[:, n:], -gain, np.zeros((m, m)), dt)
