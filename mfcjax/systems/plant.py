"""The plant is the truth. The model is what a controller believes of it."""

import abc
import math
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import equinox as eqx

from mfcjax.base.errors import NoGuarantee
from mfcjax.systems.types import Named, Scalar, Scalars, Tree


class NormalForm(NamedTuple):
    """The terms of y⁽ⁿ⁾ = a + b u at one point, and ξ = (y, …, y⁽ⁿ⁻¹⁾) there."""

    xi: Scalars
    a: Scalar
    b: Scalar


class AbstractPlant(eqx.Module):
    """A plant with one input and one output. Its state is a dict of named scalars.

    `AbstractPhysicalPlant` and `AbstractNormalFormPlant` need less code. Derive from this class when the
    controller measures only part of the state.
    """

    units: ClassVar[dict[str, str]] = {}
    """Units by signal name, for results and figures. `y` and `u` are the output and the input."""

    @abc.abstractmethod
    def initial_state(self) -> Named: ...

    @abc.abstractmethod
    def rate(self, t: Scalar, state: Named, u: Scalar) -> Named:
        """The time derivative of `state` under the input `u`."""

    @abc.abstractmethod
    def external_state(self, t: Scalar, state: Named, order: int) -> Scalars:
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
    def relative_degree(self) -> int:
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
    def normal_form(self, t: Scalar, estimate: Tree, order: int) -> NormalForm: ...

    @abc.abstractmethod
    def nominal_rate(self, t: Scalar, estimate: Tree, u: Scalar) -> Tree:
        """The unperturbed dynamics, which the classical MFC simulates in its model loop."""

    def initial_observer(self, measured: Named) -> Named:
        return {}

    def observer_rate(self, t: Scalar, observer: Named, measured: Named) -> Named:
        return {}

    def sensors_read(self) -> Sequence[str]:
        """The sensors that `estimate` reads, if it declares them. xi1, xi2, … are the plant's y, ẏ, … in any case."""
        return ()

    def believed_breakpoints(self) -> Sequence[Scalar]:
        """The times at which the model's equations jump. A `Schedule` field declares its own."""
        return ()

    def reference_gain(self) -> Scalar:
        """y_d per unit of the reference, where the two are different quantities."""
        return 1.0
