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
from mfcjax.compiler.derivative import derivative, derivatives
from mfcjax.systems.channels import dot
from mfcjax.systems.diagnosis import check_slopes, numbers, relative_degree
from mfcjax.systems.parameters import parameter
from mfcjax.systems.plant import AbstractModel, AbstractPlant, NormalForm, each_channel, for_user, names_given
from mfcjax.systems.signatures import MAY_TAKE_TIME, called, takes_input, takes_time
from mfcjax.systems.types import Named, Scalar, Scalars

Vector = Float[Array, " n"]
Field = Callable[[Vector, Scalar], Scalars]
"""A function of the state and the time, with a value for each output."""

UNEVEN_LIMITS = "For uneven limits, set the parameters actuator.min and actuator.max."
_NAME_THEM = 'For several inputs and outputs, name them in the class: inputs, outputs = ("u1", "u2"), ("y1", "y2").'
_REMEDIES = {
    "g": f" {_NAME_THEM}",
    "h": f" {_NAME_THEM}",
    "b": " A plant with several inputs is written as an AbstractPhysicalPlant.",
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

    With the names of its `inputs` and `outputs`, u is a vector, `g` is states × inputs, and `h` gives each output.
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
        """A number for each input, which is added to it. The controller knows nothing of it."""
        return 0.0

    def _names(self) -> list[str]:
        n = _count(self.x0())
        if self.states and len(self.states) != n:
            raise InputError(f"`states` has {len(self.states)} names, but x0() returns {n} values.")
        return list(self.states) or [f"x{i + 1}" for i in range(n)]

    @property
    def _channels(self) -> int:
        names = names_given(self)
        return len(names[0]) if names else 1

    def _initial_inputs(self) -> Scalars:
        return each_channel(self.initial_input(), self._channels, "initial_input")

    def _driven(self, x: Vector, inputs: Scalars, t: Scalar) -> Vector:
        """Of an f(x, u)."""
        u = jnp.array(inputs, float) if names_given(self) else jnp.asarray(inputs[0], float)
        try:
            return _vector(called(self, "f", x, u, t=t), x, "f")
        except IndexError as error:
            if u.ndim or "0-dimensional" not in str(error):
                raise
            raise InputError(f"{type(self).__name__}.f indexes a number, which may be u. {_NAME_THEM}") from error

    def _f(self, x: Vector, t: Scalar) -> Vector:
        if not takes_input(self):
            return _vector(called(self, "f", x, t=t), x, "f")
        rate, first = self._driven(x, self._initial_inputs(), t), self.initial_input()
        if isinstance(first, float) and first == 0:  # as it mostly is, and the columns take long to compile
            return rate
        return rate - dot(self._columns(x, t), self._initial_inputs())

    def _columns(self, x: Vector, t: Scalar) -> list[Any]:
        """Those of g, one for each input."""
        if takes_input(self):
            at = tuple(jnp.asarray(u, float) for u in self._initial_inputs())
            return list(derivatives(lambda *u: self._driven(x, u, t), at, tuple(np.eye(len(at))))[1])
        g = called(self, "g", x, t=t)
        if not names_given(self) or (self._channels == 1 and np.ndim(jnp.asarray(g)) < 2):
            return [_vector(g, x, "g")]
        if (g := jnp.asarray(g, float)).shape != (len(x), self._channels):
            raise InputError(
                f"g must return {len(x)} rows of {self._channels} values, a row for each state and a column for each "
                f"input, but its shape is {g.shape}."
            )
        return list(g.T)

    def _h(self, x: Vector, t: Scalar) -> Scalars:
        y = called(self, "h", x, t=t)
        if self._channels == 1:
            return (_scalar(y, "h"),)
        if (y := jnp.asarray(y, float)).shape != (self._channels,):
            raise InputError(f"h must return {self._channels} values, one an output, but its shape is {y.shape}.")
        return tuple(y)

    def _lie_derivatives(self, count: int) -> list[Field]:
        """h, and its derivatives in time along f: `count` functions, each of which is traced once."""
        f = jax.jit(lambda x, t: self._f(x, t))

        def along_f(function: Field) -> Field:
            return jax.jit(lambda x, t: derivative(function, (x, t), (f(x, t), np.float64(1))))

        functions: list[Field] = [jax.jit(lambda x, t: self._h(x, t))]
        while len(functions) < count:
            functions.append(along_f(functions[-1]))
        return functions

    def relative_degree(self) -> Any:
        x0, t0 = numbers(lambda: _vector(self.x0())), np.float64(0)
        at_start = [lambda x, f=function: jnp.stack(f(x, t0)) for function in self._lie_derivatives(len(x0))]
        names = names_given(self)
        outputs = names[1] if names else ("the output",)
        degrees = relative_degree(at_start, lambda x: jnp.stack(self._columns(x, t0), 1), x0, outputs)
        return degrees[0] if len(degrees) == 1 else degrees

    def check_slopes(self, counts: Sequence[int]) -> None:
        """Those of the first so many of each output's y, ẏ, … in the state, and that of an f(x, u) in the input."""
        x0, t0, name = numbers(lambda: _vector(self.x0())), np.float64(0), type(self).__name__
        in_state = [
            (f"{name}.f" if level else f"{name}.h", lambda x, f=function, i=i: f(x, t0)[i])
            for level, function in enumerate(self._lie_derivatives(max(counts)))
            for i, count in enumerate(counts)
            if level < max(count, 1)
        ]
        check_slopes(in_state, x0)
        if takes_input(self):
            rates = jax.jit(lambda u: self._driven(jnp.asarray(x0), tuple(u), t0))
            each = [(f"{name}.f", lambda u, i=i: rates(u)[i]) for i in range(len(x0))]
            check_slopes(each, numbers(lambda: _vector(self._initial_inputs())))

    def initial_state(self) -> Named:
        return self._named(_vector(self.x0()))

    def rate(self, t: Scalar, state: Named, u: Any) -> Named:
        x = self._listed(state)
        disturbance = self.disturbance(x=_vector(x), t=t)
        if self._channels == 1:
            inputs = (u + _scalar(disturbance, "disturbance"),)
        else:
            inputs = tuple(u + jnp.array(each_channel(disturbance, self._channels, "disturbance")))
        if takes_input(self):
            return self._named(self._driven(_vector(x), inputs, t))
        return self._named(self.nominal_rate(t, x, for_user(inputs)))

    def external_state(self, t: Scalar, state: Named, order: Any) -> Any:
        x, t, orders = _vector(self._listed(state)), jnp.asarray(t, float), np.ravel(order).tolist()
        levels = [function(x, t) for function in self._lie_derivatives(max(orders))]
        xi = tuple(tuple(level[i] for level in levels[:n]) for i, n in enumerate(orders))
        return xi[0] if len(xi) == 1 else xi

    def normal_form(self, t: Scalar, estimate: Scalars, order: Any) -> NormalForm:
        x, t, orders = _vector(estimate), jnp.asarray(t, float), np.ravel(order).tolist()
        functions = self._lie_derivatives(max(orders) + 1)

        def highest(x: Vector) -> Scalars:
            """Each output's last entry of ξ."""
            levels = {n: functions[n - 1](x, t) for n in set(orders)}
            return tuple(levels[n][i] for i, n in enumerate(orders))

        _, rows = derivatives(highest, (x,), (jnp.stack(self._columns(x, t)),))
        b = tuple(map(tuple, rows))
        levels = [function(x, t) for function in functions]
        xi = tuple(tuple(level[i] for level in levels[:n]) for i, n in enumerate(orders))
        a = tuple(levels[n][i] for i, n in enumerate(orders))
        return NormalForm(xi[0], a[0], b[0][0]) if len(orders) == 1 else NormalForm(xi, a, b)

    def nominal_rate(self, t: Scalar, estimate: Scalars, u: Any) -> Scalars:
        x = _vector(estimate)
        return tuple(self._f(x, t) + dot(self._columns(x, t), each_channel(u, self._channels, "u")))


class AbstractNormalFormPlant(_AbstractMeasuredPlant):
    """ξ̇ = A ξ + B (a + b u + Δ), η̇ = q, y = ξ₁. The states are named xi1, …, eta1, ….

    `a`, `b` and `q` may each take the time as a further argument, named `t`. It has one input and one output.
    """

    def __check_init__(self) -> None:
        if (names := names_given(self)) and len(names[0]) > 1:
            raise InputError(f"{type(self).__name__} names several inputs. Write it as an AbstractPhysicalPlant.")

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
