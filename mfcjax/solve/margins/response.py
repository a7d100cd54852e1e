"""L(s) of a linear loop, by an LU over its non-zeros.

Elimination with diagonal pivots does not depend on the states' units, and it keeps its digits where a stiff loop's
polynomials would not. The pivots' product is the open loop's characteristic function, which tells of its stability.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from mfcjax.base.errors import InputError
from mfcjax.solve.linear import Matrix, reachable
from mfcjax.solve.stability.poles import LinearLoop
from mfcjax.systems.types import Scalar

_MAX_PRODUCTS = 3000  # complex ones in an LU, as in that of 20 densely coupled states. More take minutes to compile
_MAX_SAMPLED_STATES = 20  # of the plant and its actuator; the exponential's code grows with their cube
_SERIES_NORM = 1 / 16  # a matrix is halved until its norm is under this
_SERIES_TERMS = 7  # so many terms of the exponential's series are then exact
_MAX_HALVINGS = 200
_TINY = 1e-280  # keeps the logarithm of a loop without gain finite

Pattern = Bool[np.ndarray, "n n"]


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


class Factored(NamedTuple):
    """L without its `dead_time`, and the pivots of s I − A or z I − A, as one `Complex` of arrays."""

    rational: Complex
    pivots: Complex


def _held_flow(generator: Float[Array, "n n+1"], time: Scalar) -> Float[Array, "n n+1"]:
    """The upper rows of exp([[A, B], [0, 0]] time) − I, by a series and squaring, as in `poles.py`."""
    norm = jax.lax.stop_gradient(jnp.abs(generator).sum(1).max() * time)
    halvings = jnp.clip(jnp.ceil(jnp.log2(norm / _SERIES_NORM + _TINY)), 0, _MAX_HALVINGS)
    small = generator * (time * jnp.exp2(-halvings))

    def with_term(growth: Array, power: Scalar) -> tuple[Array, None]:
        return (small + small[:, :-1] @ growth) * (1 / power), None

    def doubled(carry: tuple[Scalar, Array]) -> tuple[Scalar, Array]:
        left, growth = carry
        return left - 1, 2 * growth + growth[:, :-1] @ growth

    growth, _ = jax.lax.scan(with_term, jnp.zeros_like(small), jnp.array(range(_SERIES_TERMS, 0, -1), float))
    return jax.lax.while_loop(lambda carry: carry[0] > 0, doubled, (halvings, growth))[1]


def _flow(loop: LinearLoop, pattern: LinearLoop, time: Scalar) -> Float[Array, "n n+1"]:
    """Where each state is after this time, from the states and a held command. Only some of them move."""
    n, links = len(pattern.dynamics), pattern.dynamics
    moving = np.flatnonzero(links.any(1) | links[:, :-1].any(0))
    if len(moving) > _MAX_SAMPLED_STATES:
        raise InputError(
            f"A sampled loop has margins only up to {_MAX_SAMPLED_STATES} states of the plant and its actuator, and "
            f"this one has {len(moving)}. Use a reduced plant, or take the margins at rest from mfcjax.open_loop."
        )
    columns = np.append(moving, n)
    growth = _held_flow(loop.dynamics[np.ix_(moving, columns)], time)
    embedded = np.eye(n)[:, moving] @ growth @ np.eye(n + 1)[columns]
    return jnp.where(_flow_pattern(pattern), embedded, 0.0) + np.eye(n, n + 1)


def _flow_pattern(pattern: LinearLoop) -> Bool[np.ndarray, "n n+1"]:
    return reachable(np.pad(pattern.dynamics, [(0, 1), (0, 0)]))[:-1]


def _entries(matrix: Matrix, pattern: Pattern) -> dict[tuple[int, int], Scalar]:
    rows, columns = np.nonzero(pattern)
    return dict(zip(zip(rows.tolist(), columns.tolist(), strict=True), jnp.unstack(matrix[rows, columns]), strict=True))


def _eliminations(pattern: Pattern) -> list[tuple[int, list[int], list[int]]]:
    """For each state in turn: the rows that it is taken out of, and the columns that change.

    The order makes few new non-zeros (Markowitz). A state without a diagonal entry waits while that may gain one,
    since its pivot would be s alone: tiny at low frequencies, even if the loop has no integrator.
    """
    pattern, rest, steps = pattern.copy(), list(range(len(pattern) - 1)), []
    while rest:
        has_diagonal = np.diagonal(pattern).copy()
        others = pattern & ~np.eye(len(pattern), dtype=bool)
        fill = others.sum(0) * others.sum(1)
        k = min(rest, key=list(zip(~has_diagonal, fill, strict=True)).__getitem__)
        steps.append((k, np.flatnonzero(others[:, k]).tolist(), np.flatnonzero(others[k]).tolist()))
        pattern |= np.outer(others[:, k], others[k])
        pattern[k] = pattern[:, k] = False
        rest.remove(k)
    if sum(len(rows) * len(columns) for _, rows, columns in steps) > _MAX_PRODUCTS:
        raise InputError(
            f"This loop's {len(steps)} states are too densely coupled for its margins to be compiled. Use a reduced "
            "plant, or take the margins at rest from mfcjax.open_loop."
        )
    return steps


class Response:
    """L(s) = `factored(s).rational` · exp(−s `dead_time`), with the sign for negative feedback.

    A sampled loop is taken at z = exp(s T), up to its `nyquist` frequency. A continuous one has none.
    """

    def __init__(self, loop: LinearLoop, pattern: LinearLoop) -> None:
        self.states = len(pattern.dynamics)
        self.period, self.nyquist, self.dead_time, self._stale = None, None, 0.0, {}
        upper, nonzero = loop.dynamics, pattern.dynamics
        if loop.sampling is not None:
            upper, nonzero = self._sampled(loop, pattern)
        system = jnp.vstack([upper, jnp.append(loop.gain, 0.0)])
        nonzero = np.vstack([nonzero, np.append(pattern.gain, False)])
        self._system, self._eliminations = _entries(system, nonzero), _eliminations(nonzero)
        self.factored = jax.jit(self._factored)

    def delayed(self, rational: Complex, s: Complex) -> Complex:
        """L(s), from its `rational` part."""
        if self.period is None:
            return rational
        return rational * Complex.polar(-s.real * self.dead_time, -s.imag * self.dead_time)

    def _sampled(self, loop: LinearLoop, pattern: LinearLoop) -> tuple[Matrix, Pattern]:
        """[Φ, Γ], as `poles.Discrete` has it. Of Γ, the stale part acts a sample later."""
        assert loop.sampling is not None and pattern.sampling is not None
        kept, read, period, samples, rest, _ = loop.sampling
        self.period, self.nyquist, self.dead_time = period, np.pi / period, samples[0] * period
        column = [(0, 0), (0, 1)]
        upper = read @ _flow(loop, pattern, period) + jnp.pad(kept, column)
        nonzero = (pattern.sampling.read @ _flow_pattern(pattern)) | np.pad(pattern.sampling.kept, column)
        if rest is not None:
            stale = upper[:, -1] - read @ _flow(loop, pattern, period - rest[0])[:, -1]
            self._stale = {row: stale[row] for row in np.flatnonzero(nonzero[:, -1]).tolist()}
        return upper, nonzero

    def _factored(self, s: Complex) -> Factored:
        """With the states eliminated from [[A − s I, B], [K, 0]], its corner is K (s I − A)⁻¹ B."""
        n, zero = self.states, Complex(0.0)
        point = s if self.period is None else Complex.polar(s.real * self.period, s.imag * self.period)
        matrix = {place: Complex(entry) for place, entry in self._system.items()}
        for row, stale in self._stale.items():
            matrix[row, n] += Complex(stale) * (point.reciprocal() - Complex(1.0))
        pivots = []
        for k, rows, columns in self._eliminations:
            pivots.append(point - matrix.get((k, k), zero))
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
