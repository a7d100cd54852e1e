"""What the closed loop asks of a control law.

A user's own is an `AbstractController`, for one input and one output. The loop itself knows only the `AbstractLaw`,
for any number, and `Pairwise` makes one of the other.
"""

import abc
import dataclasses
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import equinox as eqx

from mfcjax.systems.channels import Channels, Rows, by_name
from mfcjax.systems.parameters import parameter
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


Commands = tuple[Command, ...]
"""One for each input."""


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


class AbstractLaw(eqx.Module):
    """A control law for any number of inputs. Its methods are those of `AbstractController`, on tuples.

    `desired` has a row for each output. If it `measures_only_y`, the `estimate` has an entry for each.
    """

    @property
    def measures_only_y(self) -> bool:
        return False

    @property
    def reads_model(self) -> bool:
        """Whether it needs the model's normal form, if only at the start."""
        return True

    @property
    @abc.abstractmethod
    def state_names(self) -> str | tuple[str, ...]:
        """Of the state, or of each channel's."""

    @abc.abstractmethod
    def initial_state(self, model: AbstractModel, estimate: Tree, desired: Rows) -> Tree: ...

    @abc.abstractmethod
    def __call__(
        self, t: Scalar, state: Tree, model: AbstractModel, estimate: Tree, desired: Rows
    ) -> tuple[Scalars, Tree]: ...

    @abc.abstractmethod
    def commanded_rate(
        self, t: Scalar, state: Tree, model: AbstractModel, estimate: Tree, rate: Tree, commands: Commands
    ) -> Tree: ...

    def advanced(self, past: Past, estimate: Tree | None, commands: Commands) -> Tree:
        return past.integrated()

    def absorbing(self, state: Tree, shifts: Scalars) -> Tree:
        return state

    def inverted(self, t: Scalar, state: Tree, model: AbstractModel, estimate: Tree) -> Sequence[Rows]:
        """The decoupling matrices that it solves with. The first one leads from the inputs to the outputs' loops."""
        return ()

    def with_initial_gain(self, b: Rows) -> Self:
        return self

    def with_sample_time(self, sample_time: Scalar) -> Self:
        return self

    @abc.abstractmethod
    def signals(self, t: Scalar, state: Tree, model: AbstractModel, orders: Sequence[int]) -> Named: ...


class Pairwise(AbstractLaw):
    """A controller for each pair of an input and the output in the same place. None knows of the others.

    With several pairs, the controllers must measure only y.
    """

    controllers: Channels[AbstractController] = parameter(name="controller")

    @property
    def measures_only_y(self) -> bool:
        return self.controllers[0].measures_only_y

    @property
    def reads_model(self) -> bool:
        first = self.controllers[0]
        return not first.measures_only_y or first.with_initial_gain(1.0) is not first

    @property
    def state_names(self) -> str | tuple[str, ...]:
        return self.controllers[0].state_names

    def _pairs(self, estimate: Tree, *columns: Sequence[Any]) -> list[tuple[Any, ...]]:
        """For each pair: its controller, its estimate, and its entry of each column."""
        has_own = self.measures_only_y and estimate is not None
        estimates: Any = estimate if has_own else [estimate for _ in self.controllers]
        return list(zip(self.controllers, estimates, *columns, strict=True))

    def initial_state(self, model: AbstractModel, estimate: Tree, desired: Rows) -> Tree:
        return self.controllers.of(law.initial_state(model, y, row) for law, y, row in self._pairs(estimate, desired))

    def __call__(
        self, t: Scalar, state: Tree, model: AbstractModel, estimate: Tree, desired: Rows
    ) -> tuple[Scalars, Tree]:
        each = [law(t, x, model, y, row) for law, y, x, row in self._pairs(estimate, state, desired)]
        return tuple(u for u, _ in each), self.controllers.of(rate for _, rate in each)

    def commanded_rate(
        self, t: Scalar, state: Tree, model: AbstractModel, estimate: Tree, rate: Tree, commands: Commands
    ) -> Tree:
        pairs = self._pairs(estimate, state, rate, commands)
        return self.controllers.of(law.commanded_rate(t, x, model, y, own, c) for law, y, x, own, c in pairs)

    def advanced(self, past: Past, estimate: Tree | None, commands: Commands) -> Tree:
        pairs = enumerate(self._pairs(estimate, commands))
        return self.controllers.of(law.advanced(past.part(i), y, command) for i, (law, y, command) in pairs)

    def absorbing(self, state: Tree, shifts: Scalars) -> Tree:
        return self.controllers.of(law.absorbing(x, shift) for law, _, x, shift in self._pairs(None, state, shifts))

    def with_initial_gain(self, b: Rows) -> Self:
        told = self.controllers.of(law.with_initial_gain(b[i][i]) for i, law in enumerate(self.controllers))
        return dataclasses.replace(self, controllers=told)

    def with_sample_time(self, sample_time: Scalar) -> Self:
        told = self.controllers.of(law.with_sample_time(sample_time) for law in self.controllers)
        return dataclasses.replace(self, controllers=told)

    def signals(self, t: Scalar, state: Tree, model: AbstractModel, orders: Sequence[int]) -> Named:
        each = (law.signals(t, x, model, order) for law, _, x, order in self._pairs(None, state, orders))
        return by_name(self.controllers.names, each)
