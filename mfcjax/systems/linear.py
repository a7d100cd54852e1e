"""Linear plants, from the transfer functions and state spaces of python-control and SciPy. Neither is imported."""

import re
from collections.abc import Collection
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from mfcjax.base.errors import InputError
from mfcjax.base.text import counted
from mfcjax.systems.forms import AbstractNormalFormPlant, AbstractPhysicalPlant, Vector
from mfcjax.systems.types import Named, Scalar, Scalars

_FEEDTHROUGH = (
    "The input of this linear system acts on its output at once: it has a D, or as many zeros as poles. "
    "Multiply it by the lag of its actuator or sensor, 1/(τ s + 1)."
)
_NO_PATH = "The input of this linear system never reaches its output. Check its numerator, or B and C."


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

    def relative_degree(self) -> Any:
        degrees = tuple(map(self._degree, np.atleast_2d(self.C)))
        return degrees[0] if len(degrees) == 1 else degrees

    def _degree(self, row: np.ndarray) -> int:
        """The first C Aⁿ⁻¹ B that is more than what rounding leaves, here or where the matrices were made."""
        for n in range(1, len(self.B) + 1):
            rounding = 1e-9 * np.abs(row) @ np.abs(self.B) + 1e-14 * np.abs(row).max() * np.abs(self.B).max(0)
            if np.any(abs(row @ self.B) > rounding):
                return n
            row = row @ self.A
        raise InputError(_NO_PATH)

    def as_transfer_function(self) -> TransferFunction:
        den = np.poly(self.A).real
        markov = [self.C @ np.linalg.matrix_power(self.A, i) @ self.B for i in range(len(self.B))]
        markov = np.array(markov)[self.relative_degree() - 1 :]
        return _transfer_function(np.convolve(den, markov)[: len(markov)], den)


def _library(system: Any) -> str | None:
    modules = [kind.__module__ for kind in type(system).__mro__]
    return next((name for name in ("control", "scipy.signal") if any(m.startswith(f"{name}.") for m in modules)), None)


def _coefficients(values: Any) -> np.ndarray:
    array = np.asarray(values)
    if np.iscomplexobj(array) or not np.isfinite(array).all():
        raise InputError(f"A linear system needs real and finite coefficients, but has {array.tolist()}.")
    return array.astype(float)


def _transfer_function(num: Any, den: Any) -> TransferFunction:
    num, den = (np.trim_zeros(_coefficients(part).ravel(), "f") for part in (num, den))
    if len(num) == 0:
        raise InputError(_NO_PATH)
    if len(num) >= len(den):
        raise InputError(_FEEDTHROUGH)
    # A conversion from a state space leaves rounding errors in place of leading zeros: zeros far beyond every pole.
    fastest = np.abs(np.roots(den)).max() or 1.0
    sizes = np.abs(num) * fastest ** np.arange(len(num) - 1, -1, -1)
    num = num[np.argmax(sizes > 1e-11 * sizes.max()) :]
    return TransferFunction(num=tuple(num.tolist()), den=tuple(den.tolist()))


def _labels(system: Any, kind: str) -> tuple[str, ...]:
    """Its own, unless they are python-control's x[0], x[1], …."""
    labels = tuple(getattr(system, f"{kind}_labels", ()))
    return labels if all(re.fullmatch(r"\w+", label) for label in labels) else ()


def _state_space(system: Any) -> StateSpace:
    if np.any(system.D):
        raise InputError(_FEEDTHROUGH)
    a, b, c = map(_coefficients, (system.A, system.B, system.C))
    if len(c) == 1:
        return StateSpace(A=a, B=b.ravel(), C=c.ravel(), labels=_labels(system, "state"))
    inputs = _labels(system, "input") or tuple(f"u{i + 1}" for i in range(len(c)))
    outputs = _labels(system, "output") or tuple(f"y{i + 1}" for i in range(len(c)))
    return StateSpace(A=a, B=b, C=c, labels=_labels(system, "state"), inputs=inputs, outputs=outputs)


def as_plant(system: Any) -> Any:
    """A linear system of python-control or SciPy as a plant. Anything else comes back as it is."""
    library = _library(system)
    if library is None or isinstance(system, eqx.Module):  # a user's own package may be called `control`
        return system
    if library == "scipy.signal" and not hasattr(system, "A") and hasattr(system, "to_tf"):
        system = system.to_tf()
    if not (hasattr(system, "A") or hasattr(system, "num")):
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
    if inputs > 1 and not hasattr(system, "A"):
        raise InputError("Pass this linear system as a state space.")
    if system.dt:
        raise InputError("This linear system is discrete in time. Pass the continuous one, and set sample_time.")
    return _state_space(system) if hasattr(system, "A") else _transfer_function(system.num, system.den)


def as_model(system: Any, plant: Any, sensors: Collection[str]) -> Any:
    """As `as_plant`. A state space whose unnamed states cannot be the plant's is taken as its transfer function."""
    model = as_plant(system)
    if model is system or not isinstance(model, StateSpace) or model.labels or model.inputs:
        return model
    same_states = set(model.sensors_read()) == set(sensors)
    same_output = not isinstance(plant, StateSpace) or np.array_equal(plant.C, model.C)
    return model if same_states and same_output else model.as_transfer_function()
