"""What the closed loop asks of a control law."""

import abc
from typing import ClassVar, NamedTuple, Protocol, Self

import equinox as eqx

from mfcjax.systems.plant import AbstractModel
from mfcjax.systems.types import Named, Scalar, Scalars, Tree


class Command(NamedTuple):
    """The request u, and the command c that the limits leave of it. A rate limit counts if the law is told of it."""

    requested: Scalar
    clipped: Scalar

    @property
    def shortfall(self) -> Scalar:
        """c − u."""
        return self.clipped - self.requested


class Past(Protocol):
    """A sampled controller's `state` at the sample before, and the ways to bring it up to this one."""

    @property
    def state(self) -> Tree: ...

    @property
    def duration(self) -> Scalar: ...

    def part(self, key: int | str) -> "Past":
        """That of `state[key]`, whose rate must not depend on the other parts."""
        ...

    def integrated(self) -> Tree:
        """The state, had it followed its rate while the readings went straight from one sample to the next."""
        ...

    def summed(self) -> Tree:
        """The state, had it kept the rate of the sample before."""
        ...


class AbstractController(eqx.Module):
    """A control law for any relative degree n.

    It sees its own `model`, the model's `estimate` from the measurements, and
    `desired` = (y_d, …, y_d⁽ⁿ⁾). It never sees the plant.
    """

    measures_only_y: ClassVar[bool] = False
    """If true, the measured y takes the place of `estimate`."""

    state_names: ClassVar[str | tuple[str, ...]] = "x"
    """What exported code calls the state, or each of its parts. The keys of a dict need no other names."""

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

    def advanced(self, past: Past, estimate: Tree | None, command: Command) -> Tree:
        """Under sampling, the state at this sample. `command` has acted since the last one.

        Without an `estimate`, it is the state that is expected before the sensors are read.
        """
        return past.integrated()

    def absorbing(self, state: Tree, shift: Scalar) -> Tree:
        """`state`, with `shift` added to the entry that takes up the bump when exported code changes its gains."""
        return state

    def with_initial_gain(self, b: Scalar) -> Self:
        """A controller that measures only y is told the model's b at the start, once before the run."""
        return self

    def with_sample_time(self, sample_time: Scalar) -> Self:
        """It is told that too, if the loop is sampled."""
        return self

    def signals(self, t: Scalar, state: Tree, model: AbstractModel, order: int) -> Named:
        return {}
