"""A signal that drives the plant and is not commanded, such as a load or the room's temperature."""

from collections.abc import Mapping
from typing import Any, Literal, Self, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from mfcjax.base.errors import InputError, unknown
from mfcjax.systems.parameters import data, name_at
from mfcjax.systems.piecewise import AbstractPiecewise, check_times, pad
from mfcjax.systems.types import Scalar, Tree

BetweenSamples = Literal["held", "linear"]
Samples = Float[np.ndarray, " n"]


class Line(eqx.Module):
    origin: Scalar
    value: Scalar
    slope: Scalar

    def __call__(self, t: Scalar) -> Scalar:
        return self.value + self.slope * (t - self.origin)


def straight_lines(times: Samples, values: Samples, is_held: bool) -> tuple[Samples, Samples, Samples]:
    """The start, the value there and the slope of each. Where the signal stays as it is, the solver need not stop."""
    slopes = np.zeros(len(values)) if is_held else np.append(np.diff(values) / np.diff(times), 0)
    is_new = (np.diff(values, prepend=np.nan) != 0) | (slopes != 0) | (np.roll(slopes, 1) != 0)
    return times[is_new], values[is_new], slopes[is_new]


class Logged(AbstractPiecewise):
    """A field of a plant that is called with `t`. A fit's log or a study's [logged] table puts its samples there.

    `Logged(20.0)` is a constant until then, and `Logged(values, times=times)` has samples of its own. The first value
    holds before the first sample, and the last after the last. `between_samples` it goes straight, or is `"held"`.
    """

    times: Float[np.ndarray, " lines"] = data()
    lines: Float[np.ndarray, "lines+1 3"] = data()
    between_samples: BetweenSamples = eqx.field(static=True, default="linear")

    def __init__(self, values: Any, *, times: Any = (0.0,), between_samples: BetweenSamples = "linear") -> None:
        if between_samples not in get_args(BetweenSamples):
            raise unknown("between_samples", between_samples, get_args(BetweenSamples))
        starts, values, slopes = straight_lines(*_checked(times, values), between_samples == "held")
        self.times, self.between_samples = starts, between_samples
        self.lines = np.vstack([[0.0, values[0], 0.0], np.column_stack([starts, values, slopes])])

    def __call__(self, t: Scalar) -> Scalar:
        return self.piece(jnp.searchsorted(jnp.asarray(self.times), t, side="right"))(t)

    def breakpoints(self) -> Any:
        return self.times

    def piece(self, index: Int[Array, ""]) -> Line:
        return Line(*jnp.asarray(self.lines)[index])

    def padded(self) -> Self:
        return eqx.tree_at(lambda signal: (signal.times, signal.lines), self, pad(self.times, self.lines))


def _checked(times: Any, values: Any) -> tuple[Samples, Samples]:
    try:
        times, values = (np.atleast_1d(np.asarray(given, float)) for given in (times, values))
    except (TypeError, ValueError):
        raise InputError(
            "A Logged signal takes plain numbers. To vary it, scale or shift it by a float field."
        ) from None
    if times.ndim != 1 or times.shape != values.shape or not len(times):
        raise InputError(
            f"A Logged signal needs a time for each value, but has {times.size} for {values.size}. Write "
            "Logged(value) for a constant, or Logged(values, times=times) with two rows of numbers."
        )
    if (is_wrong := ~np.isfinite(values)).any():
        i = is_wrong.argmax()
        raise InputError(f"A Logged signal is {values[i]} at index {i}. Correct or remove that sample.")
    check_times("a Logged signal", times)
    return times, values


def _is_logged(node: Any) -> bool:
    return isinstance(node, Logged)


def logged_fields(part: Tree) -> dict[str, Logged]:
    """Those of a plant or a model, by name."""
    leaves = jax.tree.leaves_with_path(part, is_leaf=_is_logged)
    return {name_at(part, path): leaf for path, leaf in leaves if _is_logged(leaf)}


def logged_field(part: Tree, name: str, place: str) -> Logged:
    """`place` is the user's table that names it."""
    fields = logged_fields(part)
    if not fields:
        raise InputError(
            f"{place} names {name!r}, but {type(part).__name__} has no Logged field. Declare "
            f"`{name}: mfcjax.Logged = mfcjax.Logged(0.0)`, and call `self.{name}(t)` in its equations."
        )
    if name not in fields:
        raise unknown(f"signal in {place}:", name, fields)
    return fields[name]


def with_logged(part: Tree, signals: Mapping[str, AbstractPiecewise]) -> Tree:
    """`part` with these in the place of its Logged fields of the same names."""

    def replaced(path: tuple[Any, ...], leaf: Any) -> Any:
        return signals.get(name_at(part, path), leaf) if _is_logged(leaf) else leaf

    return jax.tree.map_with_path(replaced, part, is_leaf=_is_logged) if signals else part
