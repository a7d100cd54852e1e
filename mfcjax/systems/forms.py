"""A user's plant in either of the two usual forms. The same class serves as the controller's model."""

import abc
import inspect
import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mfcjax.base.errors import InputError
from mfcjax.compiler.derivative import derivative
from mfcjax.systems.diagnosis import check_slopes, numbers, relative_degree
from mfcjax.systems.parameters import parameter
from mfcjax.systems.plant import AbstractModel, AbstractPlant, NormalForm
from mfcjax.systems.signatures import MAY_TAKE_TIME, called, takes_input, takes_time
from mfcjax.systems.types import Named, Scalar, Scalars

Vector = Float[Array, " n"]
Field = Callable[[Vector, Scalar], Any]
"""A function of the state and the time."""

SISO_ONLY = "One input and one output are the limit."
UNEVEN_LIMITS = "For uneven limits, set the parameters actuator.min and actuator.max."
_REMEDIES = {
    "g": f" {SISO_ONLY} Keep one column, and put the other inputs into f as parameters.",
    "b": f" {SISO_ONLY} Keep one, and put the other inputs into a as parameters.",
    "h": f" {SISO_ONLY} Return the one to control; the others can be signals for metrics.",
}


def _vector(values: Any, like: Vector | None = None, method: str = "") -> Vector:
    vector = jnp.atleast_1d(jnp.asarray(values, float))
    if like is not None and vector.shape != like.shape:
        remedy = _REMEDIES.get(method, "") if vector.ndim > 1 and vector.size > like.size else ""
        raise InputError(
            f"{method} must return {len(like)} values, one a state, but its shape is {vector.shape}.{remedy}"
        )
    return vector


def _count(values: Any) -> int:
    return sum(np.size(leaf) for leaf in jax.tree.leaves(values))


def _scalar(value: Any, method: str) -> Scalar:
    if _count(value) != 1:
        shape = jnp.shape(jnp.asarray(value))
        raise InputError(f"{method} must return one number, but its shape is {shape}.{_REMEDIES.get(method, '')}")
    return jnp.reshape(jnp.asarray(value, float), ())


class _AbstractMeasuredPlant(AbstractPlant, AbstractModel):
    """A plant whose whole state is measured. The model's estimate is that state, as a tuple."""

    input_limit: Scalar = parameter(math.inf, name="input_limit", above=0, kw_only=True)

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        methods = {name for base in cls.__mro__[1:] for name, value in vars(base).items() if callable(value)}
        if clashes := [name for name in inspect.get_annotations(cls) if name in methods]:
            raise InputError(f"The field `{clashes[0]}` has the name of one of a plant's methods. Rename the field.")

    def __check_init__(self) -> None:
        if _count(self.input_limit) != 1:
            raise InputError(
                f"input_limit is one number, and clips to ± it, but is {self.input_limit}. {UNEVEN_LIMITS}"
            )

    @abc.abstractmethod
    def _names(self) -> list[str]: ...

    def _named(self, x: Any) -> Named:
        return dict(zip(self._names(), x, strict=True))

    def _listed(self, state: Named) -> Scalars:
        return tuple(state[name] for name in self._names())

    def sensors_read(self) -> Sequence[str]:
        """Its states, unless a subclass estimates them in a way of its own."""
        return self._names() if type(self).estimate is _AbstractMeasuredPlant.estimate else ()

    def estimate(self, measured: Named, observer: Named) -> Scalars:
        return self._listed(measured)

    def believed_breakpoints(self) -> Sequence[Scalar]:
        return self.breakpoints() if any(takes_time(self, method) for method in MAY_TAKE_TIME) else ()

    def saturation(self) -> Scalar:
        return self.input_limit


class AbstractPhysicalPlant(_AbstractMeasuredPlant):
    """ẋ = f(x) + g(x) u, y = h(x). The relative degree, ξ, a and b come from automatic differentiation.

    `f`, `g` and `h` may each take the time as a further argument, named `t`. Or write ẋ = f(x, u), with the input
    named `u`, and no `g`. As a model, that is linearised in u about `initial_input()`.
    """

    states: ClassVar[tuple[str, ...]] = ()
    """Names for the states, as signals and sensors. Without them they are x1, x2, …."""

    def __check_init__(self) -> None:
        name, has_g = type(self).__name__, type(self).g is not AbstractPhysicalPlant.g
        if has_g and takes_input(self):
            raise InputError(
                f"{name}.f takes the input u, and there is a g too. Keep either f(x, u), or f(x) and g(x)."
            )
        if not has_g and not takes_input(self):
            raise InputError(f"{name} has no input. Give it a method g(x), or write f(x, u) with the input named `u`.")

    @abc.abstractmethod
    def x0(self) -> Any:
        """The initial state."""

    @abc.abstractmethod
    def f(self, x: Vector) -> Any: ...

    def g(self, x: Vector) -> Any:
        raise NotImplementedError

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

    def _driven(self, x: Vector, u: Scalar, t: Scalar) -> Vector:
        return _vector(called(self, "f", x, jnp.asarray(u, float), t=t), x, "f")

    def _f(self, x: Vector, t: Scalar) -> Vector:
        if takes_input(self):
            return self._driven(x, self.initial_input(), t) - self._g(x, t) * self.initial_input()
        return _vector(called(self, "f", x, t=t), x, "f")

    def _g(self, x: Vector, t: Scalar) -> Vector:
        if takes_input(self):
            return derivative(lambda u: self._driven(x, u, t), (jnp.asarray(self.initial_input(), float),), (1.0,))
        return _vector(called(self, "g", x, t=t), x, "g")

    def _lie_derivatives(self, count: int) -> list[Field]:
        """h, and its derivatives in time along f: `count` functions, each of which is traced once."""
        f = jax.jit(lambda x, t: self._f(x, t))

        def along_f(function: Field) -> Field:
            return jax.jit(lambda x, t: derivative(function, (x, t), (f(x, t), np.float64(1))))

        functions: list[Field] = [jax.jit(lambda x, t: _scalar(called(self, "h", x, t=t), "h"))]
        while len(functions) < count:
            functions.append(along_f(functions[-1]))
        return functions

    def relative_degree(self) -> int:
        x0, t0 = numbers(lambda: _vector(self.x0())), np.float64(0)
        at_start = [lambda x, function=function: function(x, t0) for function in self._lie_derivatives(len(x0))]
        return relative_degree(at_start, lambda x: self._g(x, t0), x0)

    def check_slopes(self, count: int) -> None:
        """Those of the first `count` of y, ẏ, … in the state, and that of an f(x, u) in the input."""
        x0, t0, name = numbers(lambda: _vector(self.x0())), np.float64(0), type(self).__name__
        by_method = zip([f"{name}.h", *[f"{name}.f"] * count], self._lie_derivatives(count), strict=False)
        check_slopes([(method, lambda x, f=function: f(x, t0)) for method, function in by_method], x0)
        if takes_input(self):
            rates = jax.jit(lambda u: self._driven(jnp.asarray(x0), u[0], t0))
            each = [(f"{name}.f", lambda u, i=i: rates(u)[i]) for i in range(len(x0))]
            check_slopes(each, numbers(lambda: _vector(self.initial_input())))

    def initial_state(self) -> Named:
        return self._named(_vector(self.x0()))

    def rate(self, t: Scalar, state: Named, u: Scalar) -> Named:
        x = self._listed(state)
        u += _scalar(self.disturbance(x=_vector(x), t=t), "disturbance")
        return self._named(self._driven(_vector(x), u, t) if takes_input(self) else self.nominal_rate(t, x, u))

    def external_state(self, t: Scalar, state: Named, order: int) -> Scalars:
        x, t = _vector(self._listed(state)), jnp.asarray(t, float)
        return tuple(function(x, t) for function in self._lie_derivatives(order))

    def normal_form(self, t: Scalar, estimate: Scalars, order: int) -> NormalForm:
        x, t = _vector(estimate), jnp.asarray(t, float)
        *xi, a = self._lie_derivatives(order + 1)
        b = derivative(lambda x: xi[-1](x, t), (x,), (self._g(x, t),))
        return NormalForm(tuple(function(x, t) for function in xi), a(x, t), b)

    def nominal_rate(self, t: Scalar, estimate: Scalars, u: Scalar) -> Scalars:
        x = _vector(estimate)
        return tuple(self._f(x, t) + self._g(x, t) * u)


class AbstractNormalFormPlant(_AbstractMeasuredPlant):
    """ξ̇ = A ξ + B (a + b u + Δ), η̇ = q, y = ξ₁. The states are named xi1, …, eta1, ….

    `a`, `b` and `q` may each take the time as a further argument, named `t`.
    """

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
        x = self._listed(state)
        rate = list(self.nominal_rate(t, x, u))
        rate[self.relative_degree() - 1] += _scalar(self.delta(*self._split(x), t), "delta")
        return self._named(rate)

    def external_state(self, t: Scalar, state: Named, order: int) -> Scalars:
        return self._listed(state)[:order]

    def normal_form(self, t: Scalar, estimate: Scalars, order: int) -> NormalForm:
        xi, eta = self._split(estimate)
        a, b = (_scalar(called(self, method, xi, eta, t=t), method) for method in "ab")
        return NormalForm(estimate[:order], a, b)

    def nominal_rate(self, t: Scalar, estimate: Scalars, u: Scalar) -> Scalars:
        xi, eta = self._split(estimate)
        _, a, b = self.normal_form(t, estimate, len(xi))
        return (*xi[1:], a + b * u, *_vector(called(self, "q", xi, eta, t=t), eta, "q"))
