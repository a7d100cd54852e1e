"""References: what the output should do, with the derivatives that the controller feeds forward."""

import abc
import inspect
import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from mfcjax.base.errors import InputError
from mfcjax.systems.parameters import data
from mfcjax.systems.piecewise import AbstractPiecewise, Schedule, check_times, floats, pad
from mfcjax.systems.types import Named, Scalar, Scalars


def taylor(derivatives: Sequence[Scalar], duration: Scalar) -> Scalar:
    """Where a quantity with this value and these derivatives is after the `duration`."""
    value, *others = derivatives
    return value + sum(duration**power / math.factorial(power) * d for power, d in enumerate(others, 1))


class AbstractReference(eqx.Module):
    """A reference made at run time. It may have a state of its own, driven by the measurements."""

    varies_with_time_alone: ClassVar[bool] = False

    @abc.abstractmethod
    def derivatives(self, t: Scalar, state: Named, measured: Named, order: int) -> Scalars:
        """The reference and its first `order` derivatives."""

    def initial_state(self, measured: Named) -> Named:
        return {}

    def rate(self, t: Scalar, state: Named, measured: Named) -> Named:
        return {}

    def signals(self, t: Scalar, state: Named, measured: Named) -> Named:
        """Further signals for metrics and plots. The states are signals already."""
        return {}

    def breakpoints(self) -> Sequence[Scalar]:
        """The times at which the reference or one of its derivatives jumps."""
        return ()


class SetPoint(AbstractReference, AbstractPiecewise):
    """A constant: `values[0]` at first, and `values[i + 1]` from `times[i]` on."""

    values: Any = data(converter=floats)
    times: Any = data(converter=floats, default=())

    def __check_init__(self) -> None:
        if len(self.times) == 0 and len(self.values) > 1:
            raise InputError(
                f"A SetPoint with {len(self.values)} values needs the times at which each gives way to the next: "
                "SetPoint(values, times). For several outputs, give the Scenario a reference for each, by its name."
            )
        Schedule(self.times, self.values)

    def derivatives(self, t: Scalar, state: Named, measured: Named, order: int) -> Scalars:
        return (Schedule(self.times, self.values)(t), *[0.0] * order)

    def breakpoints(self) -> Sequence[Scalar]:
        return self.times

    def piece(self, index: Int[Array, ""]) -> "SetPoint":
        return SetPoint((jnp.asarray(self.values)[index],))


class Function(AbstractReference):
    """Any JAX function of time, `function(t, **parameters)`. Its derivatives come from autodiff.

    Each keyword becomes the parameter `reference.parameters.NAME`. `jumps` declares the times at which the
    function or a derivative jumps: numbers, or names of keywords.
    """

    function: Callable[..., Scalar] = eqx.field(static=True)
    jumps: tuple[float | str, ...] = eqx.field(static=True)
    parameters: dict[str, Scalar]

    varies_with_time_alone: ClassVar = True

    def __init__(
        self, function: Callable[..., Scalar], *, jumps: Sequence[float | str] = (), **parameters: float
    ) -> None:
        try:
            inspect.signature(function).bind(0.0, **parameters)
        except TypeError as error:
            raise InputError(
                f"A Function is called as function({', '.join(['t', *parameters])}), which fails: {error}. It takes "
                "the time first. Give each further argument as a keyword: Function(lambda t, rate: …, rate=2.0)."
            ) from error
        except ValueError:  # it has no signature to look at
            pass
        self.function, self.jumps = function, tuple(jumps)
        self.parameters = dict(zip(parameters, floats(list(parameters.values())), strict=True))

    def derivatives(self, t: Scalar, state: Named, measured: Named, order: int) -> Scalars:
        def derivative(f: Callable[[Scalar], Scalar]) -> Callable[[Scalar], Scalar]:
            return lambda t: jax.jvp(f, (t,), (1.0,))[1]

        functions = [lambda t: jnp.asarray(self.function(t, **self.parameters), float)]
        for _ in range(order):
            functions.append(derivative(functions[-1]))  # pyright: ignore[reportArgumentType]
        return tuple(f(jnp.asarray(t, float)) for f in functions)

    def breakpoints(self) -> Sequence[Scalar]:
        return [self.parameters[jump] if isinstance(jump, str) else jump for jump in self.jumps]


class _Polynomial(AbstractReference):
    start: Scalar
    coefficients: Scalars  # of (t − start)⁰, (t − start)¹, …

    varies_with_time_alone: ClassVar = True

    def derivatives(self, t: Scalar, state: Named, measured: Named, order: int) -> Scalars:
        def derivative(n: int) -> Scalar:
            total = 0.0
            for power in reversed(range(n, len(self.coefficients))):
                total = total * (t - self.start) + math.perm(power, n) * self.coefficients[power]
            return total

        return tuple(derivative(n) for n in range(order + 1))


class Spline(AbstractReference, AbstractPiecewise):
    """Polynomials between knots. The first value holds before the first knot, the last after the last."""

    times: Float[np.ndarray, " knots"] = data()
    coefficients: Float[np.ndarray, "knots+1 powers"] = data()

    @classmethod
    def smoothstep(cls, times: ArrayLike | Sequence[float], values: Any, flat: int = 1) -> Self:
        """Join the knots by steps whose first `flat` derivatives vanish at both ends.

        `flat=1` is the paper's 3s² − 2s³. A plant of relative degree n follows `flat=n − 1` without a jolt.
        """
        times, values = _knots(times, values)
        step = np.zeros(2 * flat + 2)
        for j in range(flat + 1):
            step[flat + 1 + j] = (-1) ** j * math.comb(flat + j, j) * math.comb(2 * flat + 1, flat - j)
        pieces = np.diff(values)[:, None] * step / np.diff(times)[:, None] ** np.arange(len(step))
        pieces[:, 0] = values[:-1]
        return cls._with_ends(times, values, pieces)

    @classmethod
    def pchip(cls, times: ArrayLike | Sequence[float], values: Any) -> Self:
        """Join samples by the monotone cubic interpolant, which never overshoots them."""
        from scipy.interpolate import PchipInterpolator  # half a second to import

        times, values = _knots(times, values)
        return cls._with_ends(times, values, PchipInterpolator(times, values).c[::-1].T)

    @classmethod
    def through(cls, times: ArrayLike | Sequence[float], values: Any, smooth: int = 2) -> Self:
        """Join samples by a spline whose first `smooth` derivatives are continuous. It may overshoot them.

        With `smooth=n`, the input that a plant of relative degree n needs is continuous.
        """
        from scipy.interpolate import make_interp_spline  # half a second to import

        times, values = _knots(times, values)
        degree = cls.degree_for(smooth)
        if len(times) <= degree:
            raise InputError(f"{smooth} continuous derivatives need over {degree} samples. Add some.")
        curve = make_interp_spline(times, values, degree)
        pieces = np.stack([curve(times[:-1], power) / math.factorial(power) for power in range(degree + 1)], axis=1)
        return cls._with_ends(times, values, pieces)

    @staticmethod
    def degree_for(smooth: int) -> int:
        """The degree of `through`. It is odd, so that the pieces meet at the samples."""
        return max(3, smooth + 1 + smooth % 2)

    @classmethod
    def _with_ends(cls, times: np.ndarray, values: np.ndarray, pieces: np.ndarray) -> Self:
        constant = np.eye(1, pieces.shape[1])
        return cls(times, np.vstack([values[0] * constant, pieces, values[-1] * constant]))

    def window(self, start: float, end: float) -> Self:
        """The same curve from `start` to `end`, both within the knots, moved to start at 0."""
        first, last = np.searchsorted(self.times, start, "right"), np.searchsorted(self.times[:-1], end)
        curves = [np.polynomial.Polynomial(self.coefficients[i]) for i in (first, last)]
        pieces = self.coefficients[first : last + 1].copy()
        pieces[0] = [
            curves[0].deriv(n)(start - self.times[first - 1]) / math.factorial(n) for n in range(len(pieces[0]))
        ]
        ends = np.array([pieces[0, 0], curves[1](end - self.times[last - 1])])
        return self._with_ends(np.concatenate([[start], self.times[first:last], [end]]) - start, ends, pieces)

    def breakpoints(self) -> Any:
        return self.times

    def padded(self) -> Self:
        return type(self)(*pad(self.times, self.coefficients))

    def piece(self, index: Int[Array, ""]) -> AbstractReference:
        start = jnp.asarray(self.times)[jnp.maximum(index - 1, 0)]
        return _Polynomial(start, tuple(jnp.asarray(self.coefficients)[index]))

    def derivatives(self, t: Scalar, state: Named, measured: Named, order: int) -> Scalars:
        piece = self.piece(jnp.searchsorted(self.times, t, side="right"))
        return piece.derivatives(t, state, measured, order)


def _knots(times: Any, values: Any) -> tuple[np.ndarray, np.ndarray]:
    times, values = np.asarray(times, float), np.asarray(values, float)
    if times.ndim != 1 or times.shape != values.shape or len(times) < 2 or not np.isfinite(values).all():
        raise InputError(
            f"A spline needs at least two times and a finite value for each, but has {times} and {values}."
        )
    check_times("a spline", times)
    return times, values
