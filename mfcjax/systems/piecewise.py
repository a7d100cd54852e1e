"""Functions of time that jump. The solver ends a step at each jump and never looks a piece up twice."""

import abc
import decimal
import itertools
import numbers
from collections.abc import Callable, Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from mfcjax.base.errors import InputError
from mfcjax.base.jax_internals import Tracer
from mfcjax.systems.parameters import MOST_ENTRIES, data
from mfcjax.systems.types import Scalar, Tree


class AbstractPiecewise(eqx.Module):
    """A module that is smooth between its breakpoints. The loop finds it anywhere among its parts."""

    @abc.abstractmethod
    def breakpoints(self) -> Any:
        """The times at which one piece ends and the next begins, in ascending order."""

    @abc.abstractmethod
    def piece(self, index: Int[Array, ""]) -> Any:
        """A smooth stand-in for this module, valid once `index` breakpoints have passed."""

    def padded(self) -> Self:
        """The same function, with its arrays grown to a standard length, so that others share its kernel."""
        return self


def _is_piecewise(node: Any) -> bool:
    return isinstance(node, AbstractPiecewise)


def piecewise_parts(tree: Tree) -> list[AbstractPiecewise]:
    return list(filter(_is_piecewise, jax.tree.leaves(tree, is_leaf=_is_piecewise)))


def map_piecewise(function: Callable[[AbstractPiecewise], Any], tree: Tree) -> Tree:
    """`tree` with each piecewise part replaced by what `function` makes of it."""
    return jax.tree.map(lambda node: function(node) if _is_piecewise(node) else node, tree, is_leaf=_is_piecewise)


def in_order(tree: Tree) -> Any:
    """Whether the breakpoints of each piecewise part still ascend, once parameters have moved them. Two may meet."""
    ordered = True
    for part in piecewise_parts(tree):
        times = part.breakpoints()
        if isinstance(times, list | tuple):
            for earlier, later in itertools.pairwise(times):
                ordered &= earlier <= later
        elif 1 < len(times) <= MOST_ENTRIES:  # a longer array is data, and was checked when it was given
            ordered &= (times[:-1] <= times[1:]).all()
    return ordered


def pad(times: Any, per_piece: Any) -> tuple[Any, Any]:
    """Add breakpoints at infinity, and pieces after them that are never reached."""
    next_power_of_two = 2 ** len(times).bit_length()
    extra = max(2048, next_power_of_two) - len(times)
    rows = [(0, extra)] + [(0, 0)] * (per_piece.ndim - 1)
    return np.append(times, np.full(extra, np.inf)), np.pad(per_piece, rows)


def _is_number(value: Any) -> bool:
    if isinstance(value, np.ndarray | jax.Array):
        return value.ndim == 0 and not isinstance(value, Tracer)
    return isinstance(value, numbers.Real | decimal.Decimal)


def floats(values: float | Sequence[Any] | Float[ArrayLike, " n"]) -> Any:
    """A number, or a list or tuple of them, becomes named parameters; an array stays data."""
    items: Any = [values] if _is_number(values) else values
    if isinstance(items, list | tuple):
        return tuple(float(item) if _is_number(item) else item for item in items)
    return items


def check_times(owner: str, times: Any) -> None:
    known = not any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(times))
    if known and not (np.isfinite(times).all() and (np.diff(np.asarray(times, float)) > 0).all()):
        raise InputError(f"The times of {owner} must be finite and ascending, but are {times}.")


class Schedule(AbstractPiecewise):
    """A value that switches: `values[0]` at first, and `values[i + 1]` from `times[i]` on."""

    times: Any = data(converter=floats)
    values: Any = data(converter=floats)

    def __check_init__(self) -> None:
        if len(self.values) != len(self.times) + 1:
            raise InputError(
                f"A Schedule with {len(self.times)} times needs {len(self.times) + 1} values, one before "
                f"each time and one after the last, but has {len(self.values)}."
            )
        check_times("a Schedule", self.times)

    def __call__(self, t: Scalar) -> Scalar:
        if len(self.times) == 0:
            return self.values[0]
        return jnp.asarray(self.values)[jnp.searchsorted(jnp.asarray(self.times), t, side="right")]

    def breakpoints(self) -> Any:
        return self.times

    def piece(self, index: Int[Array, ""]) -> "Schedule":
        return Schedule((), (jnp.asarray(self.values)[index],))

    def padded(self) -> Self:
        if not isinstance(self.times, np.ndarray) or not isinstance(self.values, np.ndarray):
            return self
        return eqx.tree_at(lambda s: (s.times, s.values), self, pad(self.times, self.values))
