"""Model-following control from y alone."""

import dataclasses
from typing import ClassVar, Self

from mfcjax.controllers.feedback import HighGain, ModelLoop
from mfcjax.controllers.observer import Observer
from mfcjax.systems.controller import AbstractController, Command, Past
from mfcjax.systems.plant import AbstractModel
from mfcjax.systems.types import Named, Scalar, Scalars, Tree


class MFCObserver(AbstractController):
    """u = (−zₙ₊₁ + y_d⁽ⁿ⁾ + v* − k̃ᵀ (z₁…ₙ − ξ*)) / b, with v* as in `MFC`. The state is (ξ*, z)."""

    model_loop: ModelLoop
    process_loop: HighGain
    observer: Observer

    measures_only_y: ClassVar = True
    state_names: ClassVar = ("xi_star", "z")

    def with_initial_gain(self, b: Scalar) -> Self:
        return dataclasses.replace(self, observer=self.observer.with_defaults(b, self.process_loop))

    def initial_state(self, model: AbstractModel, estimate: Scalar, desired: Scalars) -> Tree:
        z = self.observer.initial_state(estimate)
        return self.model_loop.initial_state(z[:-1], desired), z

    def __call__(
        self, t: Scalar, state: Tree, model: AbstractModel, estimate: Scalar, desired: Scalars
    ) -> tuple[Scalar, Tree]:
        xi_star, z = state
        xi, a = z[:-1], z[-1]
        rate = self.model_loop.rate(xi_star, desired)
        u = (-a + rate[-1] + self.process_loop(xi, xi_star)) / self.observer.b
        return u, (rate, self.observer.rate(z, estimate))

    def commanded_rate(
        self, t: Scalar, state: Tree, model: AbstractModel, estimate: Scalar, rate: Tree, command: Command
    ) -> Tree:
        model_rate = self.model_loop.hedged(rate[0], self.observer.b * command.shortfall)
        return model_rate, self.observer.driven(rate[1], command.clipped)

    def advanced(self, past: Past, estimate: Scalar | None, command: Command) -> Tree:
        return past.part(0).integrated(), self.observer.advanced(
            past.state[1], estimate, command.clipped, past.duration
        )

    def absorbing(self, state: Tree, shift: Scalar) -> Tree:
        xi_star, z = state
        return xi_star, (*z[:-1], z[-1] + shift)

    def signals(self, t: Scalar, state: Tree, model: AbstractModel, order: int) -> Named:
        xi_star, z = state
        return {"y_model": xi_star[0], "y_hat": z[0], "a_hat": z[-1]}
