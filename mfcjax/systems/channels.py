"""A *channel* is one input of a plant, or one output. Inside mfcjax, a plant with one of each is the case of one.

A channel's parameters, signals and metrics have its name in front, as in `elbow.epsilon`. The only channel of a plant
has the empty name, so its own are bare.
"""

import dataclasses
import functools
import operator
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from mfcjax.systems.types import Scalar, Scalars

T = TypeVar("T")
U = TypeVar("U")

Names = tuple[str, ...]
Rows = tuple[Scalars, ...]
"""A row of numbers for each output: a matrix, or each output's ξ."""

ONLY: Names = ("",)


@dataclasses.dataclass(frozen=True)
class ChannelKey:
    """A step into `Channels`, on the path to a leaf."""

    channel: str


class Channels(tuple[T, ...]):
    """A tuple with an entry for each channel. As a pytree it gives its `names` to the parameters within."""

    names: Names

    def __new__(cls, names: Names, entries: Iterable[T]) -> Self:
        channels = super().__new__(cls, entries)
        channels.names = names
        return channels

    def __getnewargs__(self) -> tuple[Names, tuple[T, ...]]:  # pyright: ignore[reportIncompatibleMethodOverride]
        return self.names, tuple(self)

    @classmethod
    def alike(cls, names: Names, entry: T) -> Self:
        return cls(names, [entry for _ in names])

    def of(self, entries: Iterable[U]) -> "Channels[U]":
        """Other entries for the same channels."""
        return Channels(self.names, entries)


jax.tree_util.register_pytree_with_keys(
    Channels,
    lambda channels: (list(zip(map(ChannelKey, channels.names), channels, strict=True)), channels.names),
    Channels,
    lambda channels: (tuple(channels), channels.names),
)


def channels_on(path: Sequence[Any]) -> list[str]:
    """The names that stand in front of that of the leaf at this `path`."""
    return [key.channel for key in path if isinstance(key, ChannelKey) and key.channel]


def prefixed(channel: str, name: str) -> str:
    return f"{channel}.{name}" if channel else name


def by_name(names: Names, each: Iterable[Mapping[str, T]]) -> dict[str, T]:
    """One dict from each channel's own."""
    return {prefixed(channel, k): x for channel, own in zip(names, each, strict=True) for k, x in own.items()}


def dot(row: Sequence[Scalar], values: Sequence[Scalar]) -> Scalar:
    first, *others = (a * b for a, b in zip(row, values, strict=True))
    return sum(others, first)


def _eliminated(matrix: Sequence[Sequence[Scalar]], right: Sequence[Scalar]) -> tuple[list[list[Any]], Scalar]:
    """[matrix | right] in upper triangular form, and the sign that the swaps of rows give its determinant.

    The pivot is the entry that is largest beside the rest of its row, so the outputs' units do not matter. There is
    no branch and no loop in what is traced, so it suits every back end and the exported C.
    """
    rows, size, sign = [[*row, x] for row, x in zip(matrix, right, strict=True)], len(matrix), 1.0
    for k in range(size - 1):
        weights = [functools.reduce(jnp.maximum, map(jnp.abs, row[k:size])) for row in rows[k:]]
        for i in range(k + 1, size):
            is_larger = jnp.abs(rows[i][k]) * weights[0] > jnp.abs(rows[k][k]) * weights[i - k]
            swapped = rows[i][k:], rows[k][k:], weights[i - k], -sign
            kept = rows[k][k:], rows[i][k:], weights[0], sign
            rows[k][k:], rows[i][k:], weights[0], sign = jax.tree.map(
                functools.partial(jnp.where, is_larger), swapped, kept
            )
        for i in range(k + 1, size):
            factor = rows[i][k] / rows[k][k]
            rows[i][k + 1 :] = [x - factor * pivot for x, pivot in zip(rows[i][k + 1 :], rows[k][k + 1 :], strict=True)]
    return rows, sign


def solved(matrix: Sequence[Sequence[Scalar]], right: Sequence[Scalar]) -> Scalars:
    """The x with matrix · x = right, by Gaussian elimination with pivoting. For one channel it is a division."""
    rows, _ = _eliminated(matrix, right)
    x: list[Scalar] = []
    for k, row in reversed(list(enumerate(rows))):
        rest = row[-1] - dot(row[k + 1 : -1], x) if x else row[-1]
        x.insert(0, rest / row[k])
    return tuple(x)


def inverse_columns(matrix: Sequence[Sequence[Scalar]]) -> Rows:
    return tuple(solved(matrix, unit) for unit in np.eye(len(matrix)).tolist())


def determinant(matrix: Sequence[Sequence[Scalar]]) -> Scalar:
    rows, sign = _eliminated(matrix, [0.0] * len(matrix))
    return functools.reduce(operator.mul, (row[k] for k, row in enumerate(rows)), sign)
