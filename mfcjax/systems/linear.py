"""Linear plants, from the transfer functions and state spaces of python-control and SciPy. Neither is imported."""

import dataclasses
import re
from collections.abc import Collection
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from mfcjax.base.errors import InputError
from mfcjax.base.text import counted
from mfcjax.systems.channels import Names
from mfcjax.systems.diagnosis import is_singular
from mfcjax.systems.forms import AbstractNormalFormPlant, AbstractPhysicalPlant, Vector
from mfcjax.systems.linear_degree import NO_PATH, state_space_degrees, without_rounding
from mfcjax.systems.plant import channel_names, xi_names
from mfcjax.systems.realisation import Fraction, Matrices, in_normal_form, minimal
from mfcjax.systems.types import Named, Scalar, Scalars

_FEEDTHROUGH = (
    "The input of this linear system acts on its output at once: it has a D, or as many zeros as poles. "
    "Multiply it by the lag of its actuator or sensor, 1/(τ s + 1)."
)


class TransferFunction(AbstractNormalFormPlant):
    """num(s) / den(s), from rest. The coefficients begin with the highest power.

    Its states are ξ and η = (w, ẇ, …), where num(s) w = num₁ y. As a model it measures ξ, and computes η from y. So
    it suits any plant, whatever that has for states.
    """

    num: tuple[float, ...] = eqx.field(kw_only=True)
    den: tuple[float, ...] = eqx.field(kw_only=True)

    def xi0(self) -> list[float]:
        return [0.0] * (len(self.den) - len(self.num))

    def eta0(self) -> list[float]:
        return [0.0] * (len(self.num) - 1)

    def a(self, xi: Vector, eta: Vector) -> Scalar:
        """Long division gives den = quotient · num/num₁ + remainder, and so quotient(s) y + remainder(s) w = num₁ u."""
        terms = list(self.den)
        for i in range(len(xi) + 1):
            for j, coefficient in enumerate(self.num[1:], 1):
                terms[i + j] -= terms[i] * coefficient / self.num[0]
        return -sum(term * x for term, x in zip(terms[:0:-1], [*eta, *xi], strict=True)) / self.den[0]

    def b(self, xi: Vector, eta: Vector) -> Scalar:
        return self.num[0] / self.den[0]

    def q(self, xi: Vector, eta: Vector) -> list[Scalar]:
        last = xi[0] - sum(c * w for c, w in zip(self.num[:0:-1], eta, strict=True)) / self.num[0]
        return [*eta[1:], last] if len(eta) else []

    def sensors_read(self) -> list[str]:
        return self._names()[: self.relative_degree()]

    def initial_observer(self, measured: Named) -> Named:
        return {f"eta{i}_hat": 0.0 for i in range(1, len(self.num))}

    def estimate(self, measured: Named, observer: Named) -> Scalars:
        eta = [observer[name] for name in self.initial_observer(measured)]
        return (*(measured[name] for name in self.sensors_read()), *eta)

    def observer_rate(self, t: Scalar, observer: Named, measured: Named) -> Named:
        rates = self.q(*self._split(self.estimate(measured, observer)))
        return dict(zip(self.initial_observer(measured), rates, strict=True))


class StateSpace(AbstractPhysicalPlant):
    """ẋ = A x + B u, y = C x, from rest. With one input and one output, B and C are vectors."""

    A: Float[np.ndarray, "n n"] = eqx.field(kw_only=True)
    B: Float[np.ndarray, "n ..."] = eqx.field(kw_only=True)
    C: Float[np.ndarray, "... n"] = eqx.field(kw_only=True)
    labels: tuple[str, ...] = eqx.field(static=True, default=())
    inputs: tuple[str, ...] = eqx.field(static=True, default=())
    outputs: tuple[str, ...] = eqx.field(static=True, default=())

    def _names(self) -> list[str]:
        return list(self.labels) or super()._names()

    def x0(self) -> list[float]:
        return [0.0] * len(self.B)

    def f(self, x: Vector) -> Vector:
        return jnp.dot(self.A, x)

    def g(self, x: Vector) -> Any:
        return self.B

    def h(self, x: Vector) -> Scalar:
        return jnp.dot(self.C, x)

    @property
    def _matrices(self) -> Matrices:
        return Matrices(self.A, np.reshape(self.B, (len(self.B), -1)), np.atleast_2d(self.C))

    def relative_degree(self) -> Any:
        degrees = state_space_degrees(*self._matrices)
        return degrees[0] if len(degrees) == 1 else degrees

    def as_transfer_function(self) -> "TransferFunction | StateSpace":
        """The same system, in states that do not depend on this one's."""
        if self.inputs:
            return _transfer_matrix(self._matrices, self.relative_degree(), self.inputs, self.outputs)
        den = np.poly(self.A).real
        markov = [self.C @ np.linalg.matrix_power(self.A, i) @ self.B for i in range(len(self.B))]
        markov = np.array(markov)[self.relative_degree() - 1 :]
        return _transfer_function(np.convolve(den, markov)[: len(markov)], den)


class TransferMatrix(StateSpace):
    """Several inputs and outputs, in normal form. Its states are each output's ξ, and then η.

    As a model it measures ξ, and computes η from that, as a `TransferFunction` does.
    """

    degrees: tuple[int, ...] = eqx.field(static=True, kw_only=True)

    def _names(self) -> list[str]:
        return [*self.sensors_read(), *(f"eta{i + 1}" for i in range(len(self.B) - sum(self.degrees)))]

    def relative_degree(self) -> Any:
        return self.degrees

    def sensors_read(self) -> list[str]:
        return [name for names in map(xi_names, self.outputs, self.degrees) for name in names]

    def initial_observer(self, measured: Named) -> Named:
        return {f"{name}_hat": 0.0 for name in self._names()[sum(self.degrees) :]}

    def estimate(self, measured: Named, observer: Named) -> Scalars:
        eta = [observer[name] for name in self.initial_observer(measured)]
        return (*(measured[name] for name in self.sensors_read()), *eta)

    def observer_rate(self, t: Scalar, observer: Named, measured: Named) -> Named:
        rates = self.f(jnp.array(self.estimate(measured, observer), float))[sum(self.degrees) :]
        return dict(zip(self.initial_observer(measured), rates, strict=True))


def _library(system: Any) -> str | None:
    modules = [kind.__module__ for kind in type(system).__mro__]
    return next((name for name in ("control", "scipy.signal") if any(m.startswith(f"{name}.") for m in modules)), None)


def _coefficients(values: Any) -> np.ndarray:
    array = np.asarray(values)
    if np.iscomplexobj(array) or not np.isfinite(array).all():
        raise InputError(f"A linear system needs real and finite coefficients, but has {array.tolist()}.")
    return array.astype(float)


def _fraction(num: Any, den: Any) -> Fraction | None:
    """`None` if it is zero."""
    num, den = (np.trim_zeros(_coefficients(part).ravel(), "f") for part in (num, den))
    if len(num) == 0:
        return None
    if len(num) >= len(den):
        raise InputError(_FEEDTHROUGH)
    return without_rounding(num, den), den


def _transfer_function(num: np.ndarray, den: np.ndarray) -> TransferFunction:
    return TransferFunction(num=tuple(num.tolist()), den=tuple(den.tolist()))


def _transfer_matrix(system: Matrices, degrees: tuple[int, ...], inputs: Names, outputs: Names) -> StateSpace:
    """One with a singular decoupling matrix has no normal form, and stays as it is."""
    if is_singular(system.decoupling(degrees)):
        return StateSpace(A=system.a, B=system.b, C=system.c, inputs=inputs, outputs=outputs)
    a, b, c = in_normal_form(system, degrees)
    return TransferMatrix(A=a, B=b, C=c, degrees=degrees, inputs=inputs, outputs=outputs)


def _labels(system: Any, kind: str) -> tuple[str, ...]:
    """Its own, unless they are python-control's x[0], x[1], …."""
    labels = tuple(getattr(system, f"{kind}_labels", ()))
    return labels if all(re.fullmatch(r"\w+", label) for label in labels) else ()


def _channels(system: Any, count: int) -> tuple[Names, Names]:
    """The names of its inputs and of its outputs."""
    inputs = _labels(system, "input") or tuple(f"u{i + 1}" for i in range(count))
    outputs = _labels(system, "output") or tuple(f"y{i + 1}" for i in range(count))
    return inputs, outputs


def _from_one_fraction(num: Any, den: Any) -> TransferFunction:
    if (fraction := _fraction(num, den)) is None:
        raise InputError(NO_PATH)
    return _transfer_function(*fraction)


def _from_fractions(system: Any, count: int) -> StateSpace:
    fractions = {(i, j): _fraction(system.num[i][j], system.den[i][j]) for i, j in np.ndindex(count, count)}
    entries = {place: fraction for place, fraction in fractions.items() if fraction}
    rows = [[len(den) - len(num) for (i, _), (num, den) in entries.items() if i == row] for row in range(count)]
    if not all(rows):
        raise InputError(NO_PATH)
    return _transfer_matrix(minimal(entries, count), tuple(map(min, rows)), *_channels(system, count))


def _state_space(system: Any) -> StateSpace:
    if np.any(system.D):
        raise InputError(_FEEDTHROUGH)
    a, b, c = map(_coefficients, (system.A, system.B, system.C))
    if len(c) == 1:
        return StateSpace(A=a, B=b.ravel(), C=c.ravel(), labels=_labels(system, "state"))
    inputs, outputs = _channels(system, len(c))
    return StateSpace(A=a, B=b, C=c, labels=_labels(system, "state"), inputs=inputs, outputs=outputs)


def as_plant(system: Any) -> Any:
    """A linear system of python-control or SciPy as a plant. Anything else comes back as it is."""
    library = _library(system)
    if library is None or isinstance(system, eqx.Module):  # a user's own package may be called `control`
        return system
    if not any(hasattr(system, form) for form in ("A", "num", "to_tf")):
        raise InputError(
            f"A {type(system).__name__} cannot be a plant. Pass a transfer function or a state space, or write its "
            "equations as a subclass of mfcjax.AbstractPhysicalPlant."
        )
    if hasattr(system, "A"):
        outputs, inputs = np.shape(system.D)
    else:
        outputs, inputs = (system.noutputs, system.ninputs) if library == "control" else (system.outputs, 1)
    if inputs != outputs:
        raise InputError(
            f"This linear system is not square: it has {counted(inputs, 'input')} and {counted(outputs, 'output')}. "
            "Choose as many of one as of the other, such as system[0, 0] in python-control."
        )
    if system.dt:
        raise InputError("This linear system is discrete in time. Pass the continuous one, and set sample_time.")
    if hasattr(system, "A"):
        return _state_space(system)
    if not hasattr(system, "num"):  # SciPy's own conversion would drop every coefficient under 1e-14
        return _from_one_fraction(system.gain * np.poly(system.zeros), np.poly(system.poles))
    return _from_one_fraction(system.num, system.den) if inputs == 1 else _from_fractions(system, inputs)


def as_model(system: Any, plant: Any, sensors: Collection[str]) -> Any:
    """As `as_plant`. A state space whose unnamed states cannot be the plant's is taken as its transfer function.

    Channels without labels take the names of the plant's.
    """
    model = as_plant(system)
    if model is system or not isinstance(model, StateSpace):
        return model
    inputs, outputs = channel_names(plant)
    if len(model.inputs) == len(inputs):
        inputs, outputs = _labels(system, "input") or inputs, _labels(system, "output") or outputs
        model = dataclasses.replace(model, inputs=inputs, outputs=outputs)
    if model.labels or isinstance(model, TransferMatrix):
        return model
    same_states = set(model.sensors_read()) == set(sensors)
    same_output = not isinstance(plant, StateSpace) or np.array_equal(plant.C, model.C)
    return model if same_states and same_output else model.as_transfer_function()
