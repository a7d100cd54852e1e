"""L(s) of a linear loop, by an LU over its non-zeros.

Elimination with diagonal pivots does not depend on the states' units, and it keeps its digits where a stiff loop's
polynomials would not. The pivots' product is the open loop's characteristic function, which tells of its stability.

With several inputs, the loop is broken at one, and the others are closed through their dead times. An integrator within
a closed loop would be a tiny pivot that costs all digits at low frequencies. So this LU swaps rows too.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from mfcjax.base.errors import InputError
from mfcjax.solve.linear import Matrix, reachable
from mfcjax.solve.smooth import choose
from mfcjax.solve.stability.poles import LinearLoop
from mfcjax.systems.types import Scalar

_MAX_PRODUCTS = 3000  # complex ones in an LU, as in that of 20 densely coupled states. More take minutes to compile
_MAX_SAMPLED_STATES = 20  # of the plant and its actuator; the exponential's code grows with their cube
_SERIES_NORM = 1 / 16  # a matrix is halved until its norm is under this
_SERIES_TERMS = 7  # so many terms of the exponential's series are then exact
_MAX_HALVINGS = 200
_TINY = 1e-280  # keeps the logarithm of a loop without gain finite

Pattern = Bool[np.ndarray, "n n"]
Index = Int[Array, ""] | int


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Complex:
    """The native compiler has real numbers only."""

    real: Scalar
    imag: Scalar = 0.0

    def __add__(self, other: "Complex") -> "Complex":
        return Complex(self.real + other.real, self.imag + other.imag)

    def __sub__(self, other: "Complex") -> "Complex":
        return Complex(self.real - other.real, self.imag - other.imag)

    def __mul__(self, other: "Complex") -> "Complex":
        real = self.real * other.real - self.imag * other.imag
        return Complex(real, self.real * other.imag + self.imag * other.real)

    @classmethod
    def polar(cls, log_magnitude: Scalar, angle: Scalar) -> "Complex":
        magnitude = jnp.exp(log_magnitude)
        return cls(magnitude * jnp.cos(angle), magnitude * jnp.sin(angle))

    def conjugate(self) -> "Complex":
        return Complex(self.real, -self.imag)

    def squared_magnitude(self) -> Scalar:
        return self.real * self.real + self.imag * self.imag + _TINY

    def size(self) -> Scalar:
        """About the magnitude, and cheaper."""
        return abs(self.real) + abs(self.imag)

    def sum(self) -> "Complex":
        return Complex(jnp.sum(self.real), jnp.sum(self.imag))

    def product(self) -> "Complex":
        factors = map(Complex, jnp.unstack(self.real), jnp.unstack(self.imag))
        return functools.reduce(_product, factors)

    def reciprocal(self) -> "Complex":
        scale = 1 / self.squared_magnitude()
        return Complex(self.real * scale, -self.imag * scale)

    def log(self) -> "Complex":
        return Complex(jnp.log(self.squared_magnitude()) / 2, jnp.arctan2(self.imag, self.real))


Entries = dict[tuple[int, int], Complex]
"""The non-zeros of a matrix, by row and column."""


def _lag(s: Complex, dead_time: Scalar) -> Complex:
    return Complex.polar(-s.real * dead_time, -s.imag * dead_time)


class Factored(NamedTuple):
    """L without its `dead_time`, and the pivots of s I − A or z I − A, as one `Complex` of arrays."""

    rational: Complex
    pivots: Complex


def _held_flow(generator: Float[Array, "n n+m"], time: Scalar) -> Float[Array, "n n+m"]:
    """The upper rows of exp([[A, B], [0, 0]] time) − I, by a series and squaring, as in `poles.py`."""
    norm = jax.lax.stop_gradient(jnp.abs(generator).sum(1).max() * time)
    halvings = jnp.clip(jnp.ceil(jnp.log2(norm / _SERIES_NORM + _TINY)), 0, _MAX_HALVINGS)
    small, n = generator * (time * jnp.exp2(-halvings)), len(generator)

    def with_term(growth: Array, power: Scalar) -> tuple[Array, None]:
        return (small + small[:, :n] @ growth) * (1 / power), None

    def doubled(carry: tuple[Scalar, Array]) -> tuple[Scalar, Array]:
        left, growth = carry
        return left - 1, 2 * growth + growth[:, :n] @ growth

    growth, _ = jax.lax.scan(with_term, jnp.zeros_like(small), jnp.array(range(_SERIES_TERMS, 0, -1), float))
    return jax.lax.while_loop(lambda carry: carry[0] > 0, doubled, (halvings, growth))[1]


def _flow(dynamics: Matrix, links: Pattern, time: Scalar) -> Float[Array, "n n+m"]:
    """Where each state is after this time, from the states and the held commands. Only some of them move."""
    n, size = links.shape
    moving = np.flatnonzero(links.any(1) | links[:, :n].any(0))
    if len(moving) > _MAX_SAMPLED_STATES:
        raise InputError(
            f"A sampled loop has margins only up to {_MAX_SAMPLED_STATES} states of the plant and its actuator, and "
            f"this one has {len(moving)}. Use a reduced plant, or take the margins at rest from mfcjax.open_loop."
        )
    columns = np.append(moving, np.arange(n, size))
    growth = _held_flow(dynamics[np.ix_(moving, columns)], time)
    embedded = np.eye(n)[:, moving] @ growth @ np.eye(size)[columns]
    return jnp.where(_flow_pattern(links), embedded, 0.0) + np.eye(n, size)


def _flow_pattern(links: Pattern) -> Bool[np.ndarray, "n n+m"]:
    n, size = links.shape
    return reachable(np.pad(links, [(0, size - n), (0, 0)]))[:n]


def _broken_pattern(links: Pattern, gain: Pattern) -> Pattern:
    """That of [[A, B], [K, 0]] with one input, whichever is the broken one."""
    m, n = gain.shape
    among_states = links[:, :n] | (links[:, n:] @ gain) if m > 1 else links[:, :n]
    return np.block([[among_states, links[:, n:].any(1, keepdims=True)], [gain.any(0), False]])


def _entries(matrix: Matrix, pattern: Pattern) -> dict[tuple[int, int], Scalar]:
    rows, columns = np.nonzero(pattern)
    return dict(zip(zip(rows.tolist(), columns.tolist(), strict=True), jnp.unstack(matrix[rows, columns]), strict=True))


class _Elimination(NamedTuple):
    """A `state` is taken out of these `rows`, and these `columns` change. One of the `rivals` may give the pivot."""

    state: int
    rows: list[int]
    columns: list[int]
    rivals: list[int]


def _eliminations(pattern: Pattern, swaps_rows: bool) -> list[_Elimination]:
    """The order makes few new non-zeros (Markowitz). Rows are swapped only among states that are on a common loop.

    Without swaps, a state without a diagonal entry waits while that may gain one, since its pivot would be s alone:
    tiny at low frequencies, even if the loop has no integrator.
    """
    pattern, rest, steps = pattern.copy(), list(range(len(pattern) - 1)), []
    paths = np.pad(reachable(pattern[:-1, :-1]), (0, 1))
    may_swap = paths & paths.T & swaps_rows
    while rest:
        waits, is_other = ~np.diagonal(pattern) & (not swaps_rows), ~np.eye(len(pattern), dtype=bool)
        rows = pattern.T & is_other
        rivals = rows & may_swap
        columns = (pattern | (rivals @ pattern) if swaps_rows else pattern) & is_other
        k = min(rest, key=list(zip(waits, rows.sum(1) * columns.sum(1), strict=True)).__getitem__)
        steps.append(_Elimination(k, *(np.flatnonzero(part[k]).tolist() for part in (rows, columns, rivals))))
        pattern |= np.outer(rows[k], columns[k])
        pattern[k] = pattern[:, k] = False
        rest.remove(k)
    if sum(len(step.rows) * len(step.columns) for step in steps) > _MAX_PRODUCTS:
        raise InputError(
            f"This loop's {len(steps)} states are too densely coupled for its margins to be compiled. Use a reduced "
            "plant, or take the margins at rest from mfcjax.open_loop."
        )
    return steps


def _bring_up_pivot(matrix: Entries, weights: list[Scalar], k: int, rivals: list[int], columns: list[int]) -> None:
    """Swap row `k` with that of the `rivals` whose entry in column k is largest beside its row's weight.

    The row that goes down changes its sign, so the determinant keeps its own.
    """
    for row in rivals:
        is_larger = matrix[row, k].size() * weights[k] > matrix[k, k].size() * weights[row]
        weights[k], weights[row] = choose(is_larger, (weights[row], weights[k]), (weights[k], weights[row]))
        for column in (k, *columns):
            upper, lower = (matrix.get((i, column), Complex(0.0)) for i in (k, row))
            matrix[k, column], matrix[row, column] = _swapped(is_larger, upper, lower)


class Response:
    """L(s) = `factored(s).rational` · exp(−s `dead_time`) at the `broken` input, with the sign for negative feedback.

    A sampled loop is taken at z = exp(s T), up to its `nyquist` frequency. A continuous one has none. The rational part
    holds the dead times of the closed inputs, if there are any, and `inner_dead_time` is their sum.
    """

    def __init__(self, loop: LinearLoop, pattern: LinearLoop, broken: Index) -> None:
        inputs, self.states = pattern.gain.shape
        self._is_broken = [broken == i for i in range(inputs)]
        self.period, self.nyquist, self.dead_time, self.inner_dead_time = None, None, 0.0, None
        self._dead_times, self._stale = np.zeros(inputs), {}
        dynamics, links = loop.dynamics, pattern.dynamics
        if loop.sampling is not None:
            dynamics, links = self._sampled(loop, pattern, broken)
        self._dynamics, self._gain = _entries(dynamics, links), _entries(loop.gain, pattern.gain)
        self._swaps_rows = inputs > 1
        self._eliminations = _eliminations(_broken_pattern(links, pattern.gain), self._swaps_rows)
        self.factored = jax.jit(self._factored)

    def delayed(self, rational: Complex, s: Complex) -> Complex:
        """L(s), from its `rational` part."""
        if self.period is None:
            return rational
        return rational * _lag(s, self.dead_time)

    def _sampled(self, loop: LinearLoop, pattern: LinearLoop, broken: Index) -> tuple[Matrix, Pattern]:
        """[Φ, Γ], as `poles.Discrete` has it. Of Γ, the stale part acts a sample later."""
        assert loop.sampling is not None and pattern.sampling is not None
        (m, n), (kept, read, period, samples, rests, _) = pattern.gain.shape, loop.sampling
        self.period, self.nyquist, self._dead_times = period, np.pi / period, samples * period
        self.dead_time = self._dead_times[broken]
        self.inner_dead_time = self._dead_times.sum() - self.dead_time if m > 1 else None
        columns = [(0, 0), (0, m)]
        dynamics = read @ _flow(loop.dynamics, pattern.dynamics, period) + jnp.pad(kept, columns)
        links = (pattern.sampling.read @ _flow_pattern(pattern.dynamics)) | np.pad(pattern.sampling.kept, columns)
        for column, rest in enumerate(() if rests is None else rests, n):
            own = [*range(n), column]
            fresh = read @ _flow(loop.dynamics[:, own], pattern.dynamics[:, own], period - rest)[:, -1]
            stale = dynamics[:, column] - fresh
            self._stale |= {(row, column): stale[row] for row in np.flatnonzero(links[:, column]).tolist()}
        return dynamics, links

    def _broken(self, dynamics: Entries, s: Complex) -> Entries:
        """[[A, B], [K, 0]] of the broken input, with the others' feedback in A."""
        n, zero = self.states, Complex(0.0)
        matrix = {(row, column): entry for (row, column), entry in dynamics.items() if column < n}
        for i, is_broken in enumerate(self._is_broken):
            drives = {row: entry for (row, column), entry in dynamics.items() if column == n + i}
            gains = {column: Complex(entry) for (row, column), entry in self._gain.items() if row == i}
            border = {(row, n): x for row, x in drives.items()} | {(n, column): x for column, x in gains.items()}
            if len(self._is_broken) == 1:
                return matrix | border
            matrix |= {place: choose(is_broken, entry, matrix.get(place, zero)) for place, entry in border.items()}
            wire = Complex(1.0) if self.period is None else _lag(s, self._dead_times[i])
            wire = choose(is_broken, zero, wire)
            for row, drive in drives.items():
                delayed = _product(drive, wire)
                for column, gain in gains.items():
                    matrix[row, column] = _plus_product(matrix.get((row, column), zero), delayed, gain)
        return matrix

    def _factored(self, s: Complex) -> Factored:
        """With the states eliminated from [[A − s I, B], [K, 0]], its corner is K (s I − A)⁻¹ B."""
        n, zero = self.states, Complex(0.0)
        point = s if self.period is None else Complex.polar(s.real * self.period, s.imag * self.period)
        dynamics = {place: Complex(entry) for place, entry in self._dynamics.items()}
        for place, stale in self._stale.items():
            dynamics[place] += Complex(stale) * (point.reciprocal() - Complex(1.0))
        matrix, pivots, weights = self._broken(dynamics, s), [], []
        if self._swaps_rows:
            matrix |= {(k, k): matrix.get((k, k), zero) - point for k in range(n)}
            weights = [sum(matrix[k, column].size() for column in range(n) if (k, column) in matrix) for k in range(n)]
        for k, rows, columns, rivals in self._eliminations:
            _bring_up_pivot(matrix, weights, k, rivals, columns)
            pivots.append((zero if self._swaps_rows else point) - matrix.get((k, k), zero))
            reciprocal = _reciprocal(pivots[-1])
            for row in rows:
                multiplier = _product(matrix[row, k], reciprocal)
                for column in columns:
                    matrix[row, column] = _plus_product(matrix.get((row, column), zero), multiplier, matrix[k, column])
        return Factored(zero - matrix.get((n, n), zero), jax.tree.map(lambda *parts: jnp.stack(parts), *pivots))


# Each is traced once, however many entries the LU has.
_reciprocal = jax.jit(Complex.reciprocal)
_product = jax.jit(Complex.__mul__)
_plus_product = jax.jit(lambda total, a, b: total + a * b)
_swapped = jax.jit(lambda condition, a, b: choose(condition, (b, Complex(0.0) - a), (a, b)))
