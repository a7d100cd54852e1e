"""Linearised loops, by NumPy: their poles, and the stability margin, which is minus the largest real part, in 1/s."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Complex, Float, Int

Matrices = Float[np.ndarray, "runs n n"]

_AT_ONCE = 1024  # runs; with the longest delay, their matrices take some tens of megabytes


class Sampling(NamedTuple):
    flow: Any  # the Jacobian while the measurements and the command are held
    time: Any
    delay: Any
    idle: Any  # how many poles at z = 1 are an observer's constant offset, and do not count


class LinearLoop(NamedTuple):
    """`system` is [[A, B], [K, 0]]: ẋ = A x + B w, where w reaches the actuator, and the command is K x.

    That is the loop without sampling. All arrays may have further axes in front, where they broadcast.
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


def _exponential(matrices: Matrices) -> Matrices:
    from scipy.linalg import expm  # only a sampled loop pays for the import

    with np.errstate(over="ignore", invalid="ignore"):
        return expm(matrices)


def _transposed(matrices: Matrices) -> Matrices:
    return matrices.swapaxes(-1, -2)


class _Discrete:
    """Sampled loops with the same delay, from one sample to the next. `system` has the form of a `LinearLoop`'s.

    With Γ = ∫₀ᵀ exp(flow t) dt, the state goes to x + Γ (A x + B w). The commands on their way are further states.
    """

    def __init__(self, loops: LinearLoop, delay: int) -> None:
        assert loops.sampling
        self.continuous, self.sampling, self.n = loops.system, loops.sampling, loops.system.shape[-1] - 1
        n, runs = self.n, len(loops.system)
        self.generator = np.zeros((runs, 2 * n, 2 * n))
        self.generator[:, :n, :n], self.generator[:, :n, n:] = self.sampling.flow, np.eye(n)
        exponential = _exponential(self.generator * self.sampling.time[:, None, None])
        self.transition, self.gamma = exponential[:, :n, :n], exponential[:, :n, n:]
        self.columns = [*range(n), n + delay]  # of the state, and of w
        self.system = np.zeros((runs, n + delay + 1, n + delay + 1))
        self.system[:, :n, self.columns] = np.eye(n, n + 1) + self.gamma @ self.continuous[:, :n]
        self.system[:, n, :n] = self.continuous[:, n, :n]
        self.system[:, n + 1 :, n:-1] = np.eye(delay)

    def pulled_back(self, slopes: Matrices) -> LinearLoop:
        """Slopes in the entries of `system`, as slopes in what it is made from."""
        n, time = self.n, self.sampling.time[:, None, None]
        in_rows = slopes[:, :n, self.columns]
        in_system = np.zeros_like(self.continuous)
        in_system[:, :n], in_system[:, n, :n] = _transposed(self.gamma) @ in_rows, slopes[:, n, :n]
        in_gamma = in_rows @ _transposed(self.continuous[:, :n])
        # The adjoint of the exponential's derivative at X, applied to G, is a corner of exp([[Xᵀ, G], [0, Xᵀ]]).
        size = np.abs(in_gamma).max((-2, -1), keepdims=True) + 1e-300
        block = np.kron(np.eye(2), _transposed(self.generator * time))
        block[:, :n, 3 * n :] = in_gamma / size
        in_flow = _exponential(block)[:, :n, 2 * n : 3 * n] * size * time
        in_time, none = (in_gamma * self.transition).sum((-2, -1)), np.zeros(len(slopes))
        return LinearLoop(in_system, Sampling(in_flow, in_time, none, none))


def _flattened(loops: LinearLoop) -> tuple[LinearLoop, tuple[int, ...]]:
    """The loops along one axis, and the shape of their axes before."""
    ranks = LinearLoop(2, loops.sampling and Sampling(2, 0, 0, 0))
    loops = jax.tree.map(np.asarray, loops)
    pairs = list(zip(jax.tree.leaves(loops), jax.tree.leaves(ranks), strict=True))
    shape = np.broadcast_shapes(*(x.shape[: x.ndim - rank] for x, rank in pairs))

    def flat(x: np.ndarray, rank: int) -> np.ndarray:
        own = x.shape[x.ndim - rank :]
        return np.broadcast_to(x, (*shape, *own)).reshape(-1, *own)

    return jax.tree.map(flat, loops, ranks), shape


def _groups(loops: LinearLoop) -> Iterator[tuple[Int[np.ndarray, " runs"], Matrices, _Discrete | None]]:
    """Runs whose systems have one size. It leaves out the failed ones, whose NaN LAPACK refuses."""
    finite = np.all([np.isfinite(x).reshape(len(x), -1).all(1) for x in jax.tree.leaves(loops)], 0)
    if loops.sampling is None:
        yield np.flatnonzero(finite), loops.system[finite], None
        return
    for delay in np.unique(loops.sampling.delay[finite]):
        alike = np.flatnonzero(finite & (loops.sampling.delay == delay))
        for runs in np.split(alike, range(_AT_ONCE, len(alike), _AT_ONCE)):
            discrete = _Discrete(jax.tree.map(lambda x, runs=runs: x[runs], loops), int(delay))
            yield runs, discrete.system, discrete


def _eigenvalues(system: Matrices, discrete: _Discrete | None) -> tuple[np.ndarray, Complex[np.ndarray, "runs n"]]:
    """Those of the closed loop, and the poles in 1/s that they stand for. One that does not count is at −∞."""
    if discrete is None:
        values = np.linalg.eigvals(closed(system))
        return values, values
    values = np.linalg.eigvals(_bounded(system)).astype(complex)
    counts = np.argsort(np.argsort(np.abs(values - 1)), -1) >= discrete.sampling.idle[:, None]
    with np.errstate(divide="ignore"):
        decay = np.where(counts, np.log(np.abs(values)), -np.inf)
    time = discrete.sampling.time[:, None]
    return values, decay / time + 1j * (np.angle(values) / time)


def _bounded(system: Matrices) -> Matrices:
    """The closed loop. One that overflows within a sample is as unstable as a number can say."""
    with np.errstate(over="ignore", invalid="ignore"):
        matrices = closed(system)
    finite = np.isfinite(matrices).all((-2, -1), keepdims=True)
    return np.where(finite, matrices, 1e300 * np.eye(matrices.shape[-1]))


def margins(loops: LinearLoop) -> Float[np.ndarray, "*runs"]:
    loops, shape = _flattened(loops)
    found = np.full(len(loops.system), np.nan)
    for runs, system, discrete in _groups(loops):
        found[runs] = -np.real(_eigenvalues(system, discrete)[1]).max(-1)
    return found.reshape(shape)


def _eigenvector(matrices: Matrices, wanted: Complex[np.ndarray, " runs"]) -> Complex[np.ndarray, "runs n"]:
    values, vectors = np.linalg.eig(matrices)
    nearest = np.abs(values - wanted[:, None]).argmin(-1)
    return np.take_along_axis(vectors, nearest[:, None, None], -1)[..., 0]


def _eigenvalue_slopes(system: Matrices, value: Complex[np.ndarray, " runs"]) -> Complex[np.ndarray, "runs n n"]:
    """The derivative of one of the closed loop's eigenvalues in each entry of `system`."""
    matrices = _bounded(system)
    right, left = _eigenvector(matrices, value), _eigenvector(_transposed(matrices), value)
    overlap = (left * right).sum(-1)[:, None, None]
    right = np.column_stack([right, (system[:, -1, :-1] * right).sum(-1)])
    left = np.column_stack([left, (left * system[:, :-1, -1]).sum(-1)])
    return left[:, :, None] * right[:, None, :] / np.where(overlap == 0, 1e-16, overlap)


def margin_slopes(loops: LinearLoop) -> LinearLoop:
    """The margin's derivative in each entry. At a repeated pole there is none, and this one is huge."""
    loops, shape = _flattened(loops)
    found = jax.tree.map(np.zeros_like, loops)
    for runs, system, discrete in _groups(loops):
        values, poles = _eigenvalues(system, discrete)
        slowest = np.arange(len(runs)), np.real(poles).argmax(-1)
        slopes = _eigenvalue_slopes(system, values[slowest])
        if discrete is None:
            part = LinearLoop(-np.real(slopes), None)
        else:  # the pole is log(z) / T
            time = discrete.sampling.time
            part = discrete.pulled_back(-(slopes / (values[slowest] * time)[:, None, None]).real)
            assert part.sampling
            part.sampling.time[:] += np.real(poles[slowest]) / time
        for whole, own in zip(jax.tree.leaves(found), jax.tree.leaves(part), strict=True):
            whole[runs] = own
    return jax.tree.map(lambda x: x.reshape((*shape, *x.shape[1:])), found)


def poles(loop: LinearLoop) -> Complex[np.ndarray, " n"]:
    """Of one loop."""
    ((_, system, discrete),) = _groups(_flattened(loop)[0])
    found = _eigenvalues(system, discrete)[1][0]
    return found[np.isfinite(found)]


def open_loop(loop: LinearLoop) -> OpenLoop:
    """Of one loop, with the sign for negative feedback."""
    ((_, (system,), discrete),) = _groups(_flattened(loop)[0])
    dt = float(discrete.sampling.time[0]) if discrete else 0.0
    return OpenLoop(system[:-1, :-1], system[:-1, -1:], -system[-1:, :-1], np.zeros((1, 1)), dt)
