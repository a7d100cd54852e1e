"""Linearised loops, by NumPy: what sampling makes of them, their poles, and the stability margin with its slopes."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Complex, Float, Int

from mfcjax.solve.stability.long_delay import slowest_roots

Matrices = Float[np.ndarray, "runs n n"]
PerRun = Complex[np.ndarray, " runs"]
Spectra = Complex[np.ndarray, "runs n"]

_SERIES_NORM = 1 / 32  # a matrix is halved until its norm is under this
_SERIES_TERMS = 8  # so many terms of the exponential's series are then exact

_RUNS_AT_ONCE = 1024  # runs; with the longest delay, their matrices take some tens of megabytes
_LONG_DELAY = 48  # samples of delay, from which on only the slowest poles are sought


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


class OpenLoop(NamedTuple):
    """The arguments of python-control's `ss`. `dt` is the sample time, or 0 for a continuous loop."""

    A: Float[np.ndarray, "n n"]
    B: Float[np.ndarray, "n 1"]
    C: Float[np.ndarray, "1 n"]
    D: Float[np.ndarray, "1 1"]
    dt: float


def closed(system: Any) -> Any:
    """A + B K."""
    return system[..., :-1, :-1] + system[..., :-1, -1:] * system[..., -1:, :-1]


@np.errstate(over="ignore", invalid="ignore")
def _exponential(matrices: Matrices) -> Matrices:
    """By a series and squaring. SciPy's takes one matrix at a time, and longer than a sampled run does.

    It squares exp − I, so that a slow mode loses no digits to the halvings that a fast one needs.
    """
    halvings = np.frexp(np.abs(matrices).sum(-1).max(-1) / _SERIES_NORM)[1].clip(0)[:, None, None]
    small, identity = np.ldexp(matrices, -halvings), np.eye(matrices.shape[-1])
    growth = np.zeros_like(small)
    for power in range(_SERIES_TERMS, 0, -1):
        growth = small @ (identity + growth) / power
    for done in range(halvings.max(initial=0)):
        growth = np.where(done < halvings, 2 * growth + growth @ growth, growth)
    return identity + growth


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return (matrices @ vectors[..., None])[..., 0]


def _outer(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return left[:, :, None] * right[:, None, :]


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
        n = self.gain.shape[1]
        queued = delay + 1 if self.is_split else delay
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
        left, right = _eigenvectors(_bounded(self.transition + _outer(fresh + stale, self.gain)), z)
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


def _flattened(loops: LinearLoop) -> tuple[LinearLoop, tuple[int, ...]]:
    """The loops along one axis, and the shape of their axes before."""
    ranks = LinearLoop(2, loops.sampling and Sampling(2, 2, 0, 0, 0, 0))
    loops = jax.tree.map(np.asarray, loops)
    pairs = list(zip(jax.tree.leaves(loops), jax.tree.leaves(ranks), strict=True))
    shape = np.broadcast_shapes(*(x.shape[: x.ndim - rank] for x, rank in pairs))

    def flat(x: np.ndarray, rank: int) -> np.ndarray:
        own = x.shape[x.ndim - rank :]
        return np.broadcast_to(x, (*shape, *own)).reshape(-1, *own)

    return jax.tree.map(flat, loops, ranks), shape


def _groups(loops: LinearLoop) -> Iterator[tuple[Int[np.ndarray, " runs"], Matrices | Discrete]]:
    """Runs whose matrices have one size. It leaves out the failed ones, whose NaN LAPACK refuses."""
    finite = np.all([np.isfinite(x).reshape(len(x), -1).all(1) for x in jax.tree.leaves(loops)], 0)
    if loops.sampling is None:
        yield np.flatnonzero(finite), loops.system[finite]
        return
    whole = np.minimum(loops.sampling.delay, _LONG_DELAY)
    kinds = np.where(loops.sampling.rest > 0, whole + 0.5, whole)  # a part of a sample takes one more state
    for kind in np.unique(kinds[finite]):
        alike = np.flatnonzero(finite & (kinds == kind))
        for runs in np.split(alike, range(_RUNS_AT_ONCE, len(alike), _RUNS_AT_ONCE)):
            yield runs, Discrete(jax.tree.map(lambda x, runs=runs: x[runs], loops))


@np.errstate(over="ignore", invalid="ignore")
def _discrete_poles(loops: Discrete) -> Spectra:
    """In z."""

    def eigenvalues(matrices: Matrices) -> Spectra:
        return np.linalg.eigvals(_bounded(matrices)).astype(complex)

    delay = loops.sampling.delay
    if delay[0] < _LONG_DELAY:
        return eigenvalues(closed(loops.with_queue(int(delay[0]))))
    prompt = loops.with_queue(0)
    return slowest_roots(eigenvalues(prompt[:, :-1, :-1]), eigenvalues(closed(prompt)), delay)


def _eigenvalues(loops: Matrices | Discrete) -> tuple[Spectra, Spectra]:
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
    found = np.full(len(loops.system), np.nan)
    for runs, alike in _groups(loops):
        found[runs] = -np.real(_eigenvalues(alike)[1]).max(-1)
    return found.reshape(shape)


def _continuous_slopes(system: Matrices, pole: Complex[np.ndarray, " runs"]) -> LinearLoop:
    left, right = _eigenvectors(closed(system), pole)
    overlap = (left * right).sum(-1)[:, None, None]
    right = np.column_stack([right, (system[:, -1, :-1] * right).sum(-1)])
    left = np.column_stack([left, (left * system[:, :-1, -1]).sum(-1)])
    return LinearLoop(-np.real(left[:, :, None] * right[:, None, :] / np.where(overlap == 0, 1e-16, overlap)), None)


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
    """Of one loop. With a long delay they are the slowest ones alone."""
    ((_, alike),) = _groups(_flattened(loop)[0])
    found = _eigenvalues(alike)[1][0]
    found = found[np.isfinite(found)]
    return _with_conjugates(found) if loop.sampling and loop.sampling.delay >= _LONG_DELAY else found


def _with_conjugates(poles: Complex[np.ndarray, " n"]) -> Complex[np.ndarray, " m"]:
    """A search may have found just one of a pair."""
    is_lone = np.abs(poles.conj()[:, None] - poles).min(1) > 1e-4 * np.abs(poles)
    return np.append(poles, poles[is_lone].conj())


def open_loop(loop: LinearLoop) -> OpenLoop:
    """Of one loop, with the sign for negative feedback."""
    ((_, alike),) = _groups(_flattened(loop)[0])
    if isinstance(alike, Discrete):
        (system,), dt = alike.with_queue(int(alike.sampling.delay[0])), float(alike.sampling.time[0])
    else:
        (system,), dt = alike, 0.0
    return OpenLoop(system[:-1, :-1], system[:-1, -1:], -system[-1:, :-1], np.zeros((1, 1)), dt)
