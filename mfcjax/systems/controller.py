"""What the closed loop asks of a control law."""

import abc

import equinox as eqx

from mfcjax.systems.plant import AbstractModel
from mfcjax.systems.types import Named, Scalar, Scalars, Tree


class AbstractController(eqx.Module):
    """A control law for any relative degree n.

    It sees its own `model`, the model's `estimate` from the measurements, and
    `desired` = (y_d, …, y_d⁽ⁿ⁾). It never sees the plant.
    """

    @abc.abstractmethod
    def initial_state(self, model: AbstractModel, estimate: Tree, desired: Scalars) -> Tree:
        """The controller's own state at t = 0: a pytree of scalars."""

    @abc.abstractmethod
    def __call__(
        self, t: Scalar, state: Tree, model: AbstractModel, estimate: Tree, desired: Scalars
    ) -> tuple[Scalar, Tree]:
        """The input u, and the time derivative of `state`."""

    def signals(self, t: Scalar, state: Tree, model: AbstractModel, order: int) -> Named:
        return {}
