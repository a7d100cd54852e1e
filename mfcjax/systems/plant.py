"""The plant is the truth. The model is what a controller believes of it.

A user's methods take and give a number for one channel, and a sequence for several. The functions at the end of this
file are the border: they call those methods for the rest of mfcjax, which has a tuple in either case.
"""

import abc
import math
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from mfcjax.base.errors import InputError, NoGuarantee
from mfcjax.systems.channels import ONLY, Names, Rows
from mfcjax.systems.types import Named, Scalar, Scalars, Tree


class NormalForm(NamedTuple):
    """The terms of y⁽ⁿ⁾ = a + b u at one point, and ξ = (y, …, y⁽ⁿ⁻¹⁾) there.

    With several outputs, `xi` and `a` have an entry for each. `b` is then the decoupling matrix, with a row for each.
    """

    xi: Any
    a: Any
    b: Any


class NormalForms(NamedTuple):
    """The same for any number of outputs."""

    xi: Rows
    a: Scalars
    b: Rows


class AbstractPlant(eqx.Module):
    """A plant. Its state is a dict of named scalars.

    It has one input and one output, unless it names several as the tuples `inputs` and `outputs`. Then `u` and `y`
    are vectors, and `order`, the relative degree and ξ have an entry for each output.

    `AbstractPhysicalPlant` and `AbstractNormalFormPlant` need less code. Derive from this class when the
    controller measures only part of the state.
    """

    units: ClassVar[dict[str, str]] = {}
    """Units by signal name, for results and figures. An output or an input without a name is `y` or `u`."""

    @abc.abstractmethod
    def initial_state(self) -> Named: ...

    @abc.abstractmethod
    def rate(self, t: Scalar, state: Named, u: Scalar) -> Named:
        """The time derivative of `state` under the input `u`."""

    @abc.abstractmethod
    def external_state(self, t: Scalar, state: Named, order: Any) -> Any:
        """The true ξ: the output and its first `order − 1` derivatives."""

    def measure(self, t: Scalar, state: Named) -> Named:
        """What the sensors give the controller."""
        return state

    def signals(self, t: Scalar, state: Named, u: Scalar) -> Named:
        """Further signals for metrics and plots. The states are signals already."""
        return {}

    def breakpoints(self) -> Sequence[Scalar]:
        """The times at which the equations jump. A `Schedule` field declares its own."""
        return ()

    def saturation(self) -> Scalar:
        """The input is clipped to ± this before it reaches the plant."""
        return math.inf

    def initial_input(self) -> Scalar:
        """The input that acts until the first delayed command arrives."""
        return 0.0

    def steady_reference(self, start: Scalar) -> Scalar:
        """The constant reference about which the loop is linearised, given the run's first one."""
        return start

    def steady_guess(self, y: Scalar) -> Named:
        """A state near the one at which the output rests at `y`."""
        return self.initial_state()

    @abc.abstractmethod
    def relative_degree(self) -> Any:
        """How often y must be differentiated for u to appear."""

    def perturbation_bound(self, model: Any) -> tuple[float, float]:
        """(δ, L_Δ) with |Δ| ≤ δ + L_Δ ‖ξ‖ under a controller that uses `model`. Further keywords are the `region`."""
        raise NoGuarantee(
            f"{type(self).__name__} states no bound on its perturbation. Give it a method "
            "`perturbation_bound`, or give `delta` and `lipschitz`."
        )


class AbstractModel(eqx.Module):
    """The controller's model of the plant, with an observer for what is not measured.

    An *estimate* is the model's state in coordinates of its own choice: a pytree of scalars.
    """

    integrates: ClassVar[dict[str, str]] = {}
    """Observer states that integrate the rate of a plant state, and so keep a constant offset to it."""

    @abc.abstractmethod
    def estimate(self, measured: Named, observer: Named) -> Tree: ...

    @abc.abstractmethod
    def normal_form(self, t: Scalar, estimate: Tree, order: Any) -> NormalForm: ...

    @abc.abstractmethod
    def nominal_rate(self, t: Scalar, estimate: Tree, u: Scalar) -> Tree:
        """The unperturbed dynamics, which the classical MFC simulates in its model loop."""

    def initial_observer(self, measured: Named) -> Named:
        return {}

    def observer_rate(self, t: Scalar, observer: Named, measured: Named) -> Named:
        return {}

    def sensors_read(self) -> Sequence[str]:
        """The sensors that `estimate` reads, if it declares them. Any plant has those of `xi_names`."""
        return ()

    def believed_breakpoints(self) -> Sequence[Scalar]:
        """The times at which the model's equations jump. A `Schedule` field declares its own."""
        return ()

    def reference_gain(self) -> Scalar:
        """y_d per unit of the reference, where the two are different quantities."""
        return 1.0


def names_given(plant: Any) -> tuple[Names, Names] | None:
    """Its `inputs` and `outputs`, if it has both. Either alone may be something else of a user's."""
    inputs, outputs = getattr(plant, "inputs", None), getattr(plant, "outputs", None)
    for names in (inputs, outputs):
        if not (isinstance(names, tuple | list) and names and all(isinstance(name, str) for name in names)):
            return None
    return tuple(inputs), tuple(outputs)  # pyright: ignore[reportArgumentType]


def channel_names(plant: Any) -> tuple[Names, Names]:
    """Those of the inputs and those of the outputs. A lone channel has none."""
    inputs, outputs = names_given(plant) or (ONLY, ONLY)
    if len(inputs) != len(outputs):
        raise InputError(
            f"{type(plant).__name__} is not square: it has the inputs {', '.join(inputs)} and the outputs "
            f"{', '.join(outputs)}. Give it as many of one as of the other. A spare input can be a parameter, and a "
            "spare output a signal."
        )
    return (inputs, outputs) if len(inputs) > 1 else (ONLY, ONLY)


def for_user(values: Sequence[Scalar]) -> Any:
    """As a user's method takes them."""
    return values[0] if len(values) == 1 else jnp.array(values, float)


def each_channel(value: Any, count: int, method: str) -> Scalars:
    """From what a user's `method` gives: a value for each channel, or one for all."""
    if count == 1 and np.ndim(value) == 0:
        return (value,)
    values = jnp.asarray(value, float)
    if values.shape not in ((), (count,)):
        wanted = "one number" if count == 1 else f"one number or {count}"
        raise InputError(f"{method} must return {wanted}, but its shape is {values.shape}.")
    return tuple(jnp.broadcast_to(values, count))


def relative_degrees(plant: Any) -> tuple[int, ...]:
    return tuple(np.ravel(plant.relative_degree()).tolist())


def xi_names(output: str, order: int) -> list[str]:
    """Of the sensors that measure an output's y, ẏ, …."""
    return [f"{output}_xi{i + 1}" if output else f"xi{i + 1}" for i in range(order)]


def external_states(plant: AbstractPlant, t: Scalar, state: Named, orders: Sequence[int]) -> Rows:
    if len(orders) == 1:
        return (plant.external_state(t, state, orders[0]),)
    return tuple(map(tuple, plant.external_state(t, state, tuple(orders))))


def normal_forms(model: AbstractModel, t: Scalar, estimate: Tree, orders: Sequence[int]) -> NormalForms:
    if len(orders) == 1:
        xi, a, b = model.normal_form(t, estimate, orders[0])
        return NormalForms((xi,), (a,), ((b,),))
    xi, a, b = model.normal_form(t, estimate, tuple(orders))
    return NormalForms(tuple(map(tuple, xi)), tuple(a), tuple(map(tuple, b)))
