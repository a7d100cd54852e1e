"""A user's plant in either of the two usual forms. The same class serves as the controller's model."""

import abc
import inspect
import math
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mfcjax.compiler.derivative import derivative
from mfcjax.errors import InputError
from mfcjax.systems.diagnosis import numbers, relative_degree
from mfcjax.systems.parameters import parameter
from mfcjax.systems.plant import AbstractModel, AbstractPlant, NormalForm
from mfcjax.systems.types import Named, Scalar, Scalars

Vector = Float[Array, " n"]


def _vector(values: Any, like: Vector | None = None, method: str = "") -> Vector:
    vector = jnp.atleast_1d(jnp.asarray(values, float))
    if like is not None and vector.shape != like.shape:
        raise InputError(f"{method} must return {len(like)} values, one a state, but its shape is {vector.shape}.")
    return vector


def _count(values: Any) -> int:
    return sum(np.size(leaf) for leaf in jax.tree.leaves(values))


def _scalar(value: Any, method: str) -> Scalar:
    if np.size(value) != 1:
        raise InputError(f"{method} must return one number, but its shape is {np.shape(value)}.")
    return jnp.reshape(jnp.asarray(value, float), ())


class _AbstractMeasuredPlant(AbstractPlant, AbstractModel):
    """A plant whose whole state is measured. The model's estimate is that state, as a tuple."""

    input_limit: Scalar = parameter(math.inf, name="input_limit", above=0, kw_only=True)

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        for name in inspect.get_annotations(cls):
            if any(callable(vars(base).get(name)) for base in cls.__mro__[1:]):
                raise InputError(f"The field `{name}` has the name of one of a plant's methods. Rename the field.")

    @abc.abstractmethod
    def _names(self) -> list[str]: ...

    def _named(self, x: Any) -> Named:
        return dict(zip(self._names(), x, strict=True))

    def estimate(self, measured: Named, observer: Named) -> Scalars:
        return tuple(measured[name] for name in self._names())

    def saturation(self) -> Scalar:
        return self.input_limit


class AbstractPhysicalPlant(_AbstractMeasuredPlant):
    """ẋ = f(x) + g(x) u, y = h(x). The relative degree, ξ, a and b come from automatic differentiation."""

    states: ClassVar[tuple[str, ...]] = ()
    """Names for the states, as signals and sensors. Without them they are x1, x2, …."""

    @abc.abstractmethod
    def x0(self) -> Any:
        """The initial state."""

    @abc.abstractmethod
    def f(self, x: Vector) -> Any: ...

    @abc.abstractmethod
    def g(self, x: Vector) -> Any: ...

    @abc.abstractmethod
    def h(self, x: Vector) -> Scalar: ...

    def disturbance(self, x: Vector, t: Scalar) -> Scalar:
        """One number, added to the plant's input. The controller knows nothing of it."""
        return 0.0

    def _names(self) -> list[str]:
        n = _count(self.x0())
        if self.states and len(self.states) != n:
            raise InputError(f"`states` has {len(self.states)} names, but x0() returns {n} values.")
        return list(self.states) or [f"x{i + 1}" for i in range(n)]

    def _lie_derivatives(self, count: int) -> list[Callable[[Vector], Scalar]]:
        """h, L_f h, …: `count` functions, each of which is traced once."""
        f = jax.jit(lambda x: _vector(self.f(x), x, "f"))

        def along_f(function: Callable[[Vector], Scalar]) -> Callable[[Vector], Scalar]:
            return jax.jit(lambda x: derivative(function, (x,), (f(x),)))

        functions: list[Callable[[Vector], Scalar]] = [jax.jit(lambda x: _scalar(self.h(x), "h"))]
        while len(functions) < count:
            functions.append(along_f(functions[-1]))
        return functions

    def relative_degree(self) -> int:
        x0 = numbers(lambda: _vector(self.x0()))
        return relative_degree(self._lie_derivatives(len(x0)), lambda x: _vector(self.g(x), x, "g"), x0)

    def initial_state(self) -> Named:
        return self._named(_vector(self.x0()))

    def rate(self, t: Scalar, state: Named, u: Scalar) -> Named:
        x = self.estimate(state, {})
        return self._named(self.nominal_rate(t, x, u + _scalar(self.disturbance(x=_vector(x), t=t), "disturbance")))

    def external_state(self, t: Scalar, state: Named, order: int) -> Scalars:
        x = _vector(self.estimate(state, {}))
        return tuple(function(x) for function in self._lie_derivatives(order))

    def normal_form(self, t: Scalar, estimate: Scalars, order: int) -> NormalForm:
        x = _vector(estimate)
        *xi, a = self._lie_derivatives(order + 1)
        b = derivative(xi[-1], (x,), (_vector(self.g(x), x, "g"),))
        return NormalForm(tuple(function(x) for function in xi), a(x), b)

    def nominal_rate(self, t: Scalar, estimate: Scalars, u: Scalar) -> Scalars:
        x = _vector(estimate)
        return tuple(_vector(self.f(x), x, "f") + _vector(self.g(x), x, "g") * u)


class AbstractNormalFormPlant(_AbstractMeasuredPlant):
    """ξ̇ = A ξ + B (a + b u + Δ), η̇ = q, y = ξ₁. The states are named xi1, …, eta1, …."""

    @abc.abstractmethod
    def xi0(self) -> Any:
        """The initial external state. Its length is the relative degree."""

    @abc.abstractmethod
    def a(self, xi: Vector, eta: Vector) -> Scalar: ...

    @abc.abstractmethod
    def b(self, xi: Vector, eta: Vector) -> Scalar: ...

    def eta0(self) -> Any:
        """The initial internal state, if there are internal dynamics."""
        return ()

    def q(self, xi: Vector, eta: Vector) -> Any:
        return ()

    def delta(self, xi: Vector, eta: Vector, t: Scalar) -> Scalar:
        """The perturbation Δ. The controller knows nothing of it."""
        return 0.0

    def relative_degree(self) -> int:
        return _count(self.xi0())

    def _names(self) -> list[str]:
        sizes = {"xi": self.relative_degree(), "eta": _count(self.eta0())}
        return [f"{name}{i + 1}" for name, size in sizes.items() for i in range(size)]

    def _split(self, estimate: Scalars) -> tuple[Vector, Vector]:
        n = self.relative_degree()
        return _vector(estimate[:n]), _vector(estimate[n:])

    def initial_state(self) -> Named:
        return self._named([*_vector(self.xi0()), *_vector(self.eta0())])

    def rate(self, t: Scalar, state: Named, u: Scalar) -> Named:
        x = self.estimate(state, {})
        rate = list(self.nominal_rate(t, x, u))
        rate[self.relative_degree() - 1] += _scalar(self.delta(*self._split(x), t), "delta")
        return self._named(rate)

    def external_state(self, t: Scalar, state: Named, order: int) -> Scalars:
        return self.estimate(state, {})[:order]

    def normal_form(self, t: Scalar, estimate: Scalars, order: int) -> NormalForm:
        xi, eta = self._split(estimate)
        return NormalForm(estimate[:order], _scalar(self.a(xi, eta), "a"), _scalar(self.b(xi, eta), "b"))

    def nominal_rate(self, t: Scalar, estimate: Scalars, u: Scalar) -> Scalars:
        xi, eta = self._split(estimate)
        _, a, b = self.normal_form(t, estimate, len(xi))
        return (*xi[1:], a + b * u, *_vector(self.q(xi, eta), eta, "q"))
