"""High-gain feedback from y alone. It is linear active disturbance rejection control (ADRC)."""

import dataclasses
from typing import ClassVar, Self

from mfcjax.controllers.feedback import HighGain
from mfcjax.controllers.observer import Observer
from mfcjax.systems.controller import AbstractController, Command, Past
from mfcjax.systems.plant import AbstractModel
from mfcjax.systems.types import Named, Scalar, Scalars


class SingleLoopObserver(AbstractController):
    """u = (−zₙ₊₁ + y_d⁽ⁿ⁾ − k̃ᵀ (z₁…ₙ − ξ_d)) / b. The state is the observer's z."""

    feedback: HighGain
    observer: Observer

    measures_only_y: ClassVar = True
    state_names: ClassVar = "z"

    def with_initial_gain(self, b: Scalar) -> Self:
        return dataclasses.replace(self, observer=self.observer.with_defaults(b, self.feedback))

    def initial_state(self, model: AbstractModel, estimate: Scalar, desired: Scalars) -> Scalars:
        return self.observer.initial_state(estimate)

    def __call__(
        self, t: Scalar, state: Scalars, model: AbstractModel, estimate: Scalar, desired: Scalars
    ) -> tuple[Scalar, Scalars]:
        xi, a = state[:-1], state[-1]
        return (-a + desired[-1] + self.feedback(xi, desired)) / self.observer.b, self.observer.rate(state, estimate)

    def commanded_rate(
        self, t: Scalar, state: Scalars, model: AbstractModel, estimate: Scalar, rate: Scalars, command: Command
    ) -> Scalars:
        return self.observer.driven(rate, command.clipped)

    def advanced(self, past: Past, estimate: Scalar | None, command: Command) -> Scalars:
        return self.observer.advanced(past.state, estimate, command.clipped, past.duration)

    def absorbing(self, state: Scalars, shift: Scalar) -> Scalars:
        return (*state[:-1], state[-1] + shift)

    def signals(self, t: Scalar, state: Scalars, model: AbstractModel, order: int) -> Named:
        return {"y_hat": state[0], "a_hat": state[-1]}
