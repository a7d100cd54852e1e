"""What the closed loop asks of a control law."""

import abc
from typing import ClassVar, NamedTuple, Self

import equinox as eqx

from mfcjax.systems.plant import AbstractModel
from mfcjax.systems.types import Named, Scalar, Scalars, Tree


class Command(NamedTuple):
    """The request u, and the command c that the limits leave of it. Under sampling, both are the held ones."""

    requested: Scalar
    clipped: Scalar

    @property
    def shortfall(self) -> Scalar:
        """c − u."""
        return self.clipped - self.requested


class AbstractController(eqx.Module):
    """A control law for any relative degree n.

    It sees its own `model`, the model's `estimate` from the measurements, and
    `desired` = (y_d, …, y_d⁽ⁿ⁾). It never sees the plant.
    """

    measures_only_y: ClassVar[bool] = False
    """If true, the measured y takes the place of `estimate`."""

    @abc.abstractmethod
    def initial_state(self, model: AbstractModel, estimate: Tree, desired: Scalars) -> Tree:
        """The controller's own state at t = 0: a pytree of scalars."""

    @abc.abstractmethod
    def __call__(
        self, t: Scalar, state: Tree, model: AbstractModel, estimate: Tree, desired: Scalars
    ) -> tuple[Scalar, Tree]:
        """The input u, and the time derivative of `state`."""

    def commanded_rate(
        self, t: Scalar, state: Tree, model: AbstractModel, estimate: Tree, rate: Tree, command: Command
    ) -> Tree:
        """`rate`, with the terms that depend on the command: anti-windup, a hedge, an observer's input."""
        return rate

    def with_initial_gain(self, b: Scalar) -> Self:
        """A controller that measures only y is told the model's b at the start, once before the run."""
        return self

    def with_sample_time(self, sample_time: Scalar) -> Self:
        """It is told that too, if the loop is sampled."""
        return self

    def signals(self, t: Scalar, state: Tree, model: AbstractModel, order: int) -> Named:
        return {}
