"""State spaces by NumPy: the smallest for a matrix of transfer functions, and the coordinates of the normal form."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from mfcjax.systems.linear_degree import Coefficients

_RANK_TOLERANCES = 1e-4, 1e-6, 1e-8, 1e-10, 1e-12
_BAND_RATIO = 1.02  # poles whose magnitudes are closer belong to one band
_AT_REST = 1e-5  # so do all under this part of the fastest, where rounding scatters a chain of integrators
_RESPONSE_RTOL = 1e-7  # a smaller state space must keep the response to this part

Fraction = tuple[Coefficients, Coefficients]
"""A numerator and a denominator, from the highest power."""


class Matrices(NamedTuple):
    a: Float[np.ndarray, "n n"]
    b: Float[np.ndarray, "n m"]
    c: Float[np.ndarray, "m n"]

    @property
    def dual(self) -> "Matrices":
        return Matrices(self.a.T, self.c.T, self.b.T)

    def response(self, points: Complex[np.ndarray, " k"]) -> Complex[np.ndarray, "k m m"]:
        return self.c @ np.linalg.solve(points[:, None, None] * np.eye(len(self.a)) - self.a, self.b[None])

    def chains(self, degrees: Sequence[int]) -> list[Float[np.ndarray, "degree n"]]:
        """For each output, the rows that give y, ẏ, … from the state."""
        each = zip(self.c, degrees, strict=True)
        return [np.array([row @ np.linalg.matrix_power(self.a, k) for k in range(n)]) for row, n in each]

    def decoupling(self, degrees: Sequence[int]) -> Float[np.ndarray, "m m"]:
        return np.array([chain[-1] for chain in self.chains(degrees)]) @ self.b


def _balanced(system: Matrices) -> Matrices:
    """With the states in units that make the entries alike in size."""
    from scipy.linalg import matrix_balance  # slow to import

    a, b, c = system
    bordered = np.block([[a, b], [c, np.zeros((len(c), len(c)))]])
    scales = matrix_balance(bordered, permute=False, separate=True)[1][0][: len(a)]
    return Matrices(a * scales / scales[:, None], b / scales[:, None], c * scales)


def _entry_by_entry(entries: dict[tuple[int, int], Fraction], m: int) -> Matrices:
    """Each entry has states of its own, in companion form."""
    size = sum(len(den) - 1 for _, den in entries.values())
    a, b, c, end = np.zeros((size, size)), np.zeros((size, m)), np.zeros((m, size)), 0
    for (output, input), (num, den) in entries.items():
        start, end = end, end + len(den) - 1
        a[start:end, start:end] = np.eye(end - start, k=-1)
        a[start, start:end] = -den[1:] / den[0]
        b[start, input] = 1
        c[output, end - len(num) : end] = num / den[0]
    return Matrices(a, b, c)


def _bands(system: Matrices) -> Iterator[Matrices]:
    """Systems whose sum it is, each with poles of about one magnitude."""
    from scipy.linalg import schur, solve_sylvester

    a, b, c = system
    speeds = np.sort(np.abs(np.linalg.eigvals(a)))
    speeds = np.maximum(speeds, _AT_REST * speeds[-1])
    for edge in np.sqrt(speeds[:-1] * speeds[1:])[speeds[1:] > _BAND_RATIO * speeds[:-1]]:
        a, turn, n = schur(a, sort=lambda real, imag, edge=edge: np.hypot(real, imag) < edge)  # pyright: ignore
        b, c = turn.T @ b, c @ turn
        coupling = solve_sylvester(a[:n, :n], -a[n:, n:], -a[:n, n:])
        yield Matrices(a[:n, :n], b[:n] - coupling @ b[n:], c[:, :n])
        a, b, c = a[n:, n:], b[n:], c[:, :n] @ coupling + c[:, n:]
    yield Matrices(a, b, c)


def _sum(systems: Iterable[Matrices]) -> Matrices:
    from scipy.linalg import block_diag

    a, b, c = zip(*systems, strict=True)
    return Matrices(np.asarray(block_diag(*a)), np.vstack(b), np.hstack(c))


def _controllable_part(system: Matrices, tolerance: float, least_speed: float) -> Matrices:
    """By the block Arnoldi method. A new direction counts if it is more than this part of B, or of A."""
    a, b, c = system
    basis, latest, scale = np.zeros((len(a), 0)), b, np.linalg.norm(b)
    while latest.size and basis.shape[1] < len(a):
        for _ in range(2):  # the second pass removes the rounding of the first
            latest = latest - basis @ (basis.T @ latest)
        directions, sizes, _ = np.linalg.svd(latest, full_matrices=False)
        new = directions[:, sizes > tolerance * scale]
        basis, latest, scale = np.hstack([basis, new]), a @ new, max(np.linalg.norm(a), least_speed)
    return Matrices(basis.T @ a @ basis, basis.T @ b, c @ basis)


def _reduced(system: Matrices, tolerance: float, least_speed: float) -> Matrices:
    """Its part that is both controllable and observable."""
    return _controllable_part(_controllable_part(system, tolerance, least_speed).dual, tolerance, least_speed).dual


def _is_alike(found: Complex[np.ndarray, "k m m"], wanted: Complex[np.ndarray, "k m m"]) -> bool:
    """Each entry is judged by the largest in its row or its column, whichever is less."""
    sizes = np.minimum(np.abs(wanted).max(1, keepdims=True), np.abs(wanted).max(2, keepdims=True))
    return bool((np.abs(found - wanted) <= _RESPONSE_RTOL * sizes).all())


def minimal(entries: dict[tuple[int, int], Fraction], m: int) -> Matrices:
    """From the `entries` that are not zero, by output and input. A pole that several of them share is one state.

    Rounding blurs which poles are the same. So it is the smallest of several tries that has the right response, off
    the axes and at the speed of each pole and zero. Bands tell poles apart best, but their sum may cancel too far.
    """
    whole = _entry_by_entry(entries, m)
    speeds = np.abs(np.concatenate([np.roots(part) for fraction in entries.values() for part in fraction]))
    speeds = speeds[speeds > 1e-7 * speeds.max()] if speeds.any() else np.ones(1)
    points = np.exp(1j) * speeds

    # Time and the channels get units in which the gains are near 1 at the middle speed.
    speed = np.exp(np.log(speeds).mean())
    gains = np.abs(whole.response(np.exp([1j]) * speed)[0])
    of_outputs = gains.max(1, keepdims=True)
    of_inputs = np.where(gains.any(0), (gains / of_outputs).max(0), 1.0)
    scaled = _balanced(Matrices(whole.a / speed, whole.b / speed / of_inputs, whole.c / of_outputs))

    splits, slowest = ([scaled], list(_bands(scaled))), speeds.min() / speed
    tries = [
        _sum(_reduced(part, tolerance, slowest) for part in parts) for parts in splits for tolerance in _RANK_TOLERANCES
    ]
    wanted = scaled.response(points / speed)
    right = [found for found in tries if _is_alike(found.response(points / speed), wanted)]
    a, b, c = min([*right, scaled], key=lambda found: len(found.a))
    return Matrices(a * speed, b * speed * of_inputs, c * of_outputs)


def in_normal_form(system: Matrices, degrees: Sequence[int]) -> Matrices:
    """The states are each output's ξ in turn, and then η, which no input moves. It needs a regular `decoupling`."""
    system = _balanced(system)
    (a, b, _), chains, order = system, system.chains(degrees), sum(degrees)
    taken = np.vstack([b.T, *(chain[:-1] for chain in chains)])
    internal = np.linalg.svd(taken / np.linalg.norm(taken, axis=1, keepdims=True))[2][order:]
    to_normal = np.vstack([*chains, internal])

    ends = np.cumsum(degrees)
    normal_a, normal_b, identity = np.linalg.solve(to_normal.T, (to_normal @ a).T).T, np.zeros_like(b), np.eye(len(a))
    integrators = np.delete(np.arange(order), ends - 1)
    normal_a[integrators], normal_b[ends - 1] = identity[integrators + 1], system.decoupling(degrees)
    return Matrices(normal_a, normal_b, identity[np.append(0, ends[:-1])])
