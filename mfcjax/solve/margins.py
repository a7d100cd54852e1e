"""Linearised loops, by NumPy: their poles, and the stability margin, which is minus the largest real part, in 1/s."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Complex, Float, Int

from mfcjax.solve.sampled.discrete import Discrete, LinearLoop, Matrices, Sampling, bounded, eigenvectors
from mfcjax.solve.sampled.long_delay import slowest_roots

Spectra = Complex[np.ndarray, "runs n"]

_AT_ONCE = 1024  # runs; with the longest delay, their matrices take some tens of megabytes
_LONG = 48  # samples of delay, from which on only the slowest poles are sought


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
    kinds = np.minimum(loops.sampling.delay, _LONG) + 0.5 * (loops.sampling.rest > 0)
    for kind in np.unique(kinds[finite]):
        alike = np.flatnonzero(finite & (kinds == kind))
        for runs in np.split(alike, range(_AT_ONCE, len(alike), _AT_ONCE)):
            yield runs, Discrete(jax.tree.map(lambda x, runs=runs: x[runs], loops))


@np.errstate(over="ignore", invalid="ignore")
def _discrete_poles(loops: Discrete) -> Spectra:
    """In z."""

    def eigenvalues(matrices: Matrices) -> Spectra:
        return np.linalg.eigvals(bounded(matrices)).astype(complex)

    delay = loops.sampling.delay
    if delay[0] < _LONG:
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


def margins(loops: LinearLoop) -> Float[np.ndarray, "*runs"]:
    loops, shape = _flattened(loops)
    found = np.full(len(loops.system), np.nan)
    for runs, alike in _groups(loops):
        found[runs] = -np.real(_eigenvalues(alike)[1]).max(-1)
    return found.reshape(shape)


def _continuous_slopes(system: Matrices, pole: Complex[np.ndarray, " runs"]) -> LinearLoop:
    left, right = eigenvectors(closed(system), pole)
    overlap = (left * right).sum(-1)[:, None, None]
    right = np.column_stack([right, (system[:, -1, :-1] * right).sum(-1)])
    left = np.column_stack([left, (left * system[:, :-1, -1]).sum(-1)])
    return LinearLoop(-np.real(left[:, :, None] * right[:, None, :] / np.where(overlap == 0, 1e-16, overlap)), None)


def margin_slopes(loops: LinearLoop) -> LinearLoop:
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
    return _with_conjugates(found) if loop.sampling and loop.sampling.delay >= _LONG else found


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
